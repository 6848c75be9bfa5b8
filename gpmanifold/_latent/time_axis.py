"""The time of a field over time: its covariance T, the eigenvectors of T, and the process at new times.

At a time t that was not fitted, the process is its regression k(t, times) T⁺ on the fitted times, plus a *remainder*
that is independent of them, and so of all the data. `KernelAxis` does this for any kernel k, and `Chain`, in
chain.py, in closed form for the Markov processes.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.explicit import Dense, Explicit
from gpmanifold._latent.latent import Latent, Unseen

# Smaller eigenvalues of T, relative to its largest, are left out of T⁺. Their weights would be so large that rounding
# would spoil the remainder.
_RANK_TOLERANCE = 1e-12


class TimeAxis(Explicit):
    """A process at the fitted times."""

    @abstractmethod
    def targets(self, wanted: Any) -> tuple[Sites, Unseen | None]:
        """The sites that give the regression of any times on the fitted ones, and the remainder if some are new."""

    @cached_property
    def eigenpairs(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues of T, none negative, and its eigenvectors as columns."""
        return eigenpairs_of(self.covariance)

    @property
    def largest_eigenvalue(self) -> float:
        """An upper bound on the largest eigenvalue of T."""
        return self.covariance.abs().sum(1).max().item()


def eigenpairs_of(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of a covariance in time, none negative, and its eigenvectors as columns."""
    if covariance.count_nonzero() == covariance.diagonal().count_nonzero():
        return covariance.diagonal().clamp_min(0), torch.eye(len(covariance), dtype=torch.float64)
    values, vectors = torch.linalg.eigh(covariance)
    return values.clamp_min(0), vectors


def noise_in_space(time: Latent, noise: float) -> float:
    """The noise that the spatial factor of a field over `time` must be accurate against.

    Along an eigenvector of T with the eigenvalue λ, the data have the covariance λ Σ + noise. So Σ competes with
    noise / λ, whatever the unit of time.
    """
    if isinstance(time, Effects):
        return noise / time.scale
    assert isinstance(time, TimeAxis)
    return noise / (time.largest_eigenvalue or 1.0)


def distinct_rows(values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of a matrix first stands, in sorted order, and each row's number among those."""
    numbers = np.zeros(len(values), np.int64)
    for column in values.detach().numpy().T:
        ranks = np.unique(column, return_inverse=True)[1]
        _, firsts, numbers = np.unique(numbers * len(values) + ranks, return_index=True, return_inverse=True)
    return firsts, numbers


class KernelAxis(Dense, TimeAxis):
    """A process with any kernel, which may be singular. A change is that of T, (k, size, size).

    A time is a row of inputs, of which the kernel reads the `columns`. The process at the fitted times is `units`
    times this term's vector.

    Attributes:
        tracked_covariance: T with the kernel's gradients.
    """

    def __init__(
        self, kernel: Callable[[Tensor, Tensor], Tensor], times: Tensor, columns: list[int], units: Tensor
    ) -> None:
        self._kernel, self._times, self._columns, self._units = kernel, times, columns, units
        self.tracked_covariance = kernel(times, times) / torch.outer(units, units)
        super().__init__(self.tracked_covariance.detach())

    @cached_property
    def _inverse_root(self) -> Tensor:
        values, vectors = self.eigenpairs
        kept = values > _RANK_TOLERANCE * values.max()
        return vectors[:, kept] * values[kept].rsqrt()

    def _fitted_numbers(self, times: Tensor) -> np.ndarray:
        """Each time's number among the fitted ones, or −1."""
        joint = distinct_rows(torch.cat([self._times, times])[:, self._columns])[1]
        numbers = np.full(len(joint), -1)
        numbers[joint[: self.size]] = np.arange(self.size)
        return numbers[joint[self.size :]]

    def _regression(self, wanted: Tensor) -> tuple[Tensor, np.ndarray, Sites, np.ndarray]:
        """The distinct wanted times, each row's number among them, their weights, and which of them are new."""
        if wanted.requires_grad and torch.is_grad_enabled():
            # Each row has its own gradient, which only the regression has a formula for.
            times, numbers, known = wanted, np.arange(len(wanted)), np.full(len(wanted), -1)
        else:
            firsts, numbers = distinct_rows(wanted[:, self._columns])
            times = wanted[firsts]
            known = self._fitted_numbers(times)
        old, new = np.flatnonzero(known >= 0), np.flatnonzero(known < 0)
        values = self._units[known[old]]
        if len(new):
            cross = self._kernel(times[new], self._times) / self._units
            values = torch.cat([values, (cross @ self._inverse_root @ self._inverse_root.T).flatten()])
        rows = np.concatenate([old, new.repeat(self.size)])
        columns = np.concatenate([known[old], np.tile(np.arange(self.size), len(new))])
        return times, numbers, Sites(Matrix.from_entries(rows, columns, values, (len(times), self.size))), known < 0

    def regression(self, wanted: Tensor) -> Sites:
        """The sites of `targets` alone."""
        _, numbers, weights, _ = self._regression(wanted)
        return weights[numbers]

    def targets(self, wanted: Tensor) -> tuple[Sites, Unseen | None]:
        times, numbers, weights, is_new = self._regression(wanted)
        if not is_new.any():
            return weights[numbers], None
        # The regression's variance is computed as the routes compute it, so that its rounding cancels in their sum.
        remainder = self._kernel(times, times) - self.cross(weights, weights)
        remainder = remainder * torch.from_numpy(np.outer(is_new, is_new))
        return weights[numbers], Unseen(Dense(remainder), Sites.at_vertices(numbers, len(times)))
