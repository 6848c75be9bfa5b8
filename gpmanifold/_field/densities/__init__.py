"""Spectral densities, and priors on their parameters."""
