"""Chebyshev series of a sparse symmetric matrix, applied to vectors.

`matrix.py` is the interface. On the CPU, `cpu.py` stores the matrix as `layout.py` says, and runs the loops of
`kernel.py` in the order that `schedule.py` plans. On other devices, `portable.py` does the work in plain torch.
`terms.py` is a plainer recurrence for those who need each term by itself.
"""

from gpmanifold._numerics.chebyshev.matrix import ChebyshevMatrix
from gpmanifold._numerics.chebyshev.terms import ChebyshevTerms

__all__ = ["ChebyshevMatrix", "ChebyshevTerms"]
