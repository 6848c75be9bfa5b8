"""Supernodal sparse Cholesky factorisation, with block solves and the selected inverse."""

from gpmanifold._numerics.cholesky.factor import Analysis, Factor
from gpmanifold._numerics.cholesky.numeric import NotPositiveDefinite

__all__ = ["Analysis", "Factor", "NotPositiveDefinite"]
