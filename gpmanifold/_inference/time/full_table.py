"""What the table route needs to know of a table without gaps, whose covariance has the inverse F.

A rotation in time makes every term's covariance in time diagonal, and so splits the table into one problem in space
for each row. eigen.py solves those by the eigenvectors of the places' covariance, and scaled.py by the other routes.
The *modes* of a table (times, places, k) are its coordinates after the rotation and any change of basis in space.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inference.system import Evaluation
from gpmanifold._inference.time.separable import AnchoredTerm
from gpmanifold._inference.time.timetable import Timetable
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Change, Latent
from gpmanifold._latent.stack import StackSites
from gpmanifold._latent.time_axis import TimeAxis, eigenpairs_of


class Correction(NamedTuple):
    """What gaps change. They take left rightᵀ from F, exactly or on average, and add to the log-determinant."""

    left: Tensor  # Modes.
    right: Tensor
    logdet: float
    logdet_error: float


def in_time(matrix: Tensor, table: Tensor) -> Tensor:
    """A matrix over the times, times a table."""
    return (matrix @ table.flatten(1)).reshape(len(matrix), *table.shape[1:])


def is_permutation(times: Sites) -> bool:
    """Whether the sites pick each of an axis's times once."""
    return times.is_selection and len(times) == times.size == len(times.support)


def eigenpairs_at(time: Latent, times: Sites) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the covariance among a table's times."""
    if isinstance(time, TimeAxis) and is_permutation(times):
        values, vectors = time.eigenpairs
        return values, vectors[times.matrix.columns]
    return eigenpairs_of(time.cross(times, times))


class FullTable(ABC):
    """Attributes are as for a `System`."""

    route: str
    timetable: Timetable
    degrees: tuple[int, ...] = ()
    is_exact, has_cheap_slopes = True, False

    @abstractmethod
    def modes(self, table: Tensor) -> Tensor: ...

    @abstractmethod
    def table(self, modes: Tensor) -> Tensor:
        """The transpose of `modes`."""

    def modes_of_gaps(self, loads: Tensor) -> Tensor:
        """The modes of the tables that have these columns in their gaps, and zeros elsewhere."""
        table = loads.new_zeros(*self.timetable.shape, loads.shape[1])
        table[self.timetable.gaps] = loads
        return self.modes(table)

    def at_gaps(self, modes: Tensor) -> Tensor:
        """The transpose of `modes_of_gaps`."""
        return self.table(modes)[self.timetable.gaps]

    def factor_among_gaps(self) -> np.ndarray:
        """The Cholesky factor of a banded matrix near F among the gaps, as LAPACK stores a lower band."""
        return self.diagonal()[self.timetable.gaps].sqrt().numpy()[None]

    @property
    @abstractmethod
    def has_few_gaps(self) -> bool:
        """Whether a solve for each gap is affordable, which makes their correction exact."""

    @property
    @abstractmethod
    def solve_seconds(self) -> float:
        """About how long F takes for one column."""

    @abstractmethod
    def solve(self, modes: Tensor, tolerance: float) -> Tensor:
        """F, from the modes of a table to those that `table` takes."""

    def approximate_solve(self, modes: Tensor) -> Tensor:
        """A solve that is good enough for a curvature."""
        return self.solve(modes, 1e-3)

    @abstractmethod
    def evaluate(self, modes: Tensor) -> Evaluation:
        """A solve, with the log-determinant of the full table."""

    @abstractmethod
    def product(self, term: int, change: Change, table: Tensor) -> Tensor:
        """δK times a table, with a leading dimension for the changes."""

    @abstractmethod
    def slopes(
        self, term: int, change: Change, table: Tensor, correction: Correction, cheap: bool
    ) -> tuple[Tensor, Tensor]:
        """The traces of δK times the corrected F, and `product`."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """diag F, as (times, places)."""

    def noise_slopes(self, cheap: bool) -> Tensor:
        """diag F without bias, though single cells may be poor."""
        return self.diagonal()

    def pieces(self, targets: StackSites) -> Iterator[np.ndarray]:
        """The targets' numbers, in groups that `variance` and `mean` can take at once."""
        yield np.arange(len(targets))

    @abstractmethod
    def mean(self, solved: Tensor) -> Callable[[StackSites], Tensor]:
        """The map from targets to their covariance with the table, times the tables of these solved modes."""

    @abstractmethod
    def variance(self, targets: StackSites) -> Tensor:
        """The posterior variance at each target, given the full table."""

    def anchored_terms(self) -> Sequence[AnchoredTerm] | None:
        """The terms at the filled cells, if their dense blocks are at hand."""
        return None


def no_correction(timetable: Timetable) -> Correction:
    nothing = torch.zeros(*timetable.shape, 0, dtype=torch.float64)
    return Correction(nothing, nothing, 0.0, 0.0)
