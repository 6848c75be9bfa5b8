"""Supernodal sparse Cholesky factorisation, with block solves and the selected inverse.

`factor.py` is the interface. A pattern is ordered (`ordering.py`, `separators.py`) and analysed (`symbolic.py`) once.
Each matrix is then factored (`numeric.py`), solved with (`sweeps.py`, `blocks.py`) or inverted on its pattern
(`inverse.py`). The other files hold the dense loops and the division among threads.

A block is a run of columns of L that share their rows, and so are stored as a dense matrix. A panel is a few columns of
a block, which a solve takes at once. A strip is a few columns of a dense product, copied together.
"""

from gpmanifold._numerics.cholesky.blocks import inverse_blocks
from gpmanifold._numerics.cholesky.factor import Analysis, Factor
from gpmanifold._numerics.cholesky.numeric import NotPositiveDefinite
from gpmanifold._numerics.cholesky.ordering import estimate_entries

__all__ = ["Analysis", "Factor", "NotPositiveDefinite", "estimate_entries", "inverse_blocks"]
