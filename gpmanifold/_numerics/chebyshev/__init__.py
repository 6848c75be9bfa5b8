"""Chebyshev series of a sparse symmetric matrix, applied to vectors."""

from gpmanifold._numerics.chebyshev.matrix import ChebyshevMatrix

__all__ = ["ChebyshevMatrix"]
