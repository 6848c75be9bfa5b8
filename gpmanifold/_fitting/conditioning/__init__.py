"""Conditioning on the data at given parameters: exactly for Gaussian data, and otherwise by Laplace's method."""
