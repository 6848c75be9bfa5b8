"""Supernodal sparse Cholesky factorisation, with block solves and the selected inverse."""

from gpmanifold._numerics.cholesky.blocks import inverse_blocks
from gpmanifold._numerics.cholesky.factor import Analysis, Factor
from gpmanifold._numerics.cholesky.numeric import NotPositiveDefinite
from gpmanifold._numerics.cholesky.ordering import estimate_entries

__all__ = ["Analysis", "Factor", "NotPositiveDefinite", "estimate_entries", "inverse_blocks"]
