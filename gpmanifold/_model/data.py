"""The observations of a fit, checked and in float64."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpmanifold._latent.stack import StackSites
from gpmanifold._likelihoods.likelihood import Observations
from gpmanifold._model.components import Component, Placement
from gpmanifold._model.team import Team

# A covariate is redundant if the others leave less than this share of its spread.
_COLLINEAR = 1e-7


@dataclass(frozen=True, eq=False)
class Trend:
    """The design [1, covariates − centre] · mixing has orthonormal columns. Redundant covariates have zero rows.

    Without an intercept there is no column of ones, and the centre is 0.
    """

    intercept: bool
    centre: np.ndarray
    mixing: np.ndarray

    @classmethod
    def learn(cls, covariates: np.ndarray, intercept: bool, team: Team) -> "Trend":
        count, sums, squares = team.total(len(covariates), covariates.sum(0), np.square(covariates).sum(0))
        bare = cls(intercept, sums / count * intercept, np.zeros(0))
        sizes = np.sqrt(np.append([count] * intercept, squares))
        columns = np.vstack(team.gather(np.linalg.qr(bare._centred(covariates), "r")))
        kept: list[int] = []
        for column in range(columns.shape[1]):
            left = np.abs(np.diagonal(np.linalg.qr(columns[:, [*kept, column]], "r"))[len(kept) :]).sum()
            if left > _COLLINEAR * np.linalg.norm(columns[:, column]) + 1e-14 * sizes[column]:
                kept.append(column)
        mixing = np.zeros((columns.shape[1], len(kept)))
        mixing[kept] = np.linalg.inv(np.linalg.qr(columns[:, kept], "r"))
        return cls(intercept, bare.centre, mixing)

    def _centred(self, covariates: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones((len(covariates), int(self.intercept))), covariates - self.centre])

    def design(self, covariates: np.ndarray) -> Tensor:
        return torch.from_numpy(self._centred(covariates) @ self.mixing)

    @property
    def to_natural(self) -> Tensor:
        """From coefficients on the design to the user's intercept and slopes."""
        change = self.mixing.copy()
        if self.intercept:
            change[0] -= self.centre @ change[1:]
        return torch.from_numpy(change)

    def errors(self, covariance: Tensor) -> Tensor:
        """The standard errors of the user's coefficients."""
        matrix = self.to_natural
        return torch.where(matrix.any(1), (matrix @ covariance * matrix).sum(1).sqrt(), torch.inf)

    def regress(self, design: Tensor, values: Tensor, team: Team) -> tuple[Tensor, Tensor]:
        """The least-squares coefficients on the design, and what they leave."""
        count, total, ones = team.total(len(values), values.sum(), design.sum(0))
        level = total / count * self.intercept  # Taken off first, so that a large one costs no digits.
        (coefficients,) = team.total(design.T @ (values - level))
        return coefficients + level * ones, values - level - design @ coefficients


@dataclass(frozen=True, eq=False)
class Data:
    components: tuple[Component, ...]
    placements: tuple[Placement, ...]
    response: Observations
    offset: Tensor
    known_noise: Tensor
    covariates: np.ndarray
    trend: Trend

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def y(self) -> Tensor:
        return self.response.y

    @cached_property
    def sites(self) -> StackSites:
        return StackSites([each.sites(place) for each, place in zip(self.components, self.placements, strict=True)])

    @cached_property
    def design(self) -> Tensor:
        return self.trend.design(self.covariates)
