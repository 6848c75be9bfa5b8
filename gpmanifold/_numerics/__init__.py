"""Chebyshev recurrences, sparse Cholesky factors and conjugate gradients."""
