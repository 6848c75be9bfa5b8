"""Priors on a model's parameters and coefficients: collecting them, keeping a search inside them, and saving them."""
