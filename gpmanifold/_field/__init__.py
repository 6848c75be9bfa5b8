"""Spectral densities, and the fields that they define on a Laplacian."""
