"""The observations of a fit, checked and in float64."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inputs import as_array, list_rows, read_column, require_finite, warn
from gpmanifold._laplacian.matrices import is_sparse
from gpmanifold._laplacian.sites import Sites

# A covariate is redundant if the others leave less than this share of its spread.
_COLLINEAR = 1e-7


@dataclass(frozen=True, eq=False)
class Data:
    sites: Sites
    y: np.ndarray
    covariates: np.ndarray
    known_noise: np.ndarray

    @cached_property
    def mixing(self) -> np.ndarray:
        """T such that [1, covariates − their means] T has orthonormal columns. Redundant covariates get zero rows."""
        columns = self._centred(self.covariates)
        sizes = np.linalg.norm(np.column_stack([np.ones(len(self.y)), self.covariates]), axis=0)
        kept: list[int] = []
        for column in range(min(columns.shape[1], len(self.y))):
            left = abs(np.diagonal(np.linalg.qr(columns[:, [*kept, column]], "r"))[-1])
            if left > _COLLINEAR * np.linalg.norm(columns[:, column]) + 1e-14 * sizes[column]:
                kept.append(column)
        mixing = np.zeros((columns.shape[1], len(kept)))
        mixing[kept] = np.linalg.inv(np.linalg.qr(columns[:, kept], "r"))
        return mixing

    def _centred(self, covariates: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(covariates)), covariates - self.covariates.mean(0)])

    def design(self, covariates: np.ndarray) -> Tensor:
        return torch.from_numpy(self._centred(covariates) @ self.mixing)

    @cached_property
    def trend(self) -> tuple[Tensor, Tensor]:
        """The least-squares coefficients on the design, and what they leave. Solvers see only the latter."""
        design, offset = self.design(self.covariates), self.y.mean()
        centred = torch.from_numpy(self.y - offset)
        coefficients = design.T @ centred
        return coefficients + offset * design.sum(0), centred - design @ coefficients

    @cached_property
    def spread(self) -> float:
        """The variance that the field and the noise have to explain; 0 if only rounding is left."""
        variance = self.trend[1].square().mean().item()
        return variance if variance > (1e-14 * np.abs(self.y).max()) ** 2 else 0.0

    def natural(self, coefficients: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """From coefficients on the design to the user's intercept and slopes, with their standard errors."""
        change = self.mixing.copy()
        change[0] -= self.covariates.mean(0) @ change[1:]
        matrix = torch.from_numpy(change)
        errors = (matrix @ covariance * matrix).sum(1).sqrt()
        return matrix @ coefficients, torch.where(matrix.any(1), errors, torch.inf)


def read_covariates(covariates: Any, count: int) -> np.ndarray:
    if covariates is None:
        return np.zeros((count, 0))
    values = as_array(covariates, "covariates").astype(np.float64)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != count:
        raise ValueError(f"`covariates` needs one row for each of the {count} rows of `x`, not shape {values.shape}.")
    require_finite(values, "covariates")
    return values


def read_points(x: Any, inputs: str) -> Any:
    """Without gradients, and with a column of coordinates on a line made a matrix."""
    if is_sparse(x):
        return x.detach() if hasattr(x, "detach") else x
    points = as_array(x, "x")
    require_finite(points, "x")
    return points[:, None] if points.ndim == 1 and inputs == "coordinates" else points


def read_data(sites: Sites, y: Any, covariates: Any, known_noise: Any) -> Data:
    count = len(sites)
    y, covariates = read_column(y, "y", count), read_covariates(covariates, count)
    if np.isinf(y).any():
        raise ValueError(f"`y` is infinite in {list_rows(np.flatnonzero(np.isinf(y)))}. Use NaN for a missing value.")
    noise = as_array(0.0 if known_noise is None else known_noise, "known_noise")
    noise = read_column(np.full(count, noise) if noise.ndim == 0 else noise, "known_noise", count)
    seen = ~np.isnan(y)
    if (wrong := seen & ~((noise >= 0) & np.isfinite(noise))).any():
        rows = list_rows(np.flatnonzero(wrong))
        raise ValueError(f"`known_noise` is a variance, but is negative or not finite in {rows}. Correct those rows.")
    if seen.sum() < 2:
        raise ValueError(f"`y` has {seen.sum()} values that are not NaN. A fit needs at least two.")
    if not seen.all():
        warn(f"`y` is NaN in {count - seen.sum()} of {count} rows ({list_rows(np.flatnonzero(~seen))}): left out.")
        sites = sites[np.flatnonzero(seen)]
    return Data(sites, y[seen], covariates[seen], noise[seen])
