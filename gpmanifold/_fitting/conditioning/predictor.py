"""The normal posterior of the linear predictor at given parameters. The coefficients are uncertain too.

Given the coefficients b, the terms have the posterior that the system gives. Their mean falls by S δ when b moves by δ,
where S is the design, smoothed as if it were data. So a target with the design row x has the variance that the system
gives it, plus (x − s)ᵀ C (x − s) for the coefficients' covariance C.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inference.system import System
from gpmanifold._latent.explicit import LARGEST_DENSE_ROOT, dense_root
from gpmanifold._latent.latent import Unseen
from gpmanifold._latent.stack import StackSites
from gpmanifold._model.data import Data
from gpmanifold._model.state import State

_DRAW_ENTRIES = 2**24  # Numbers in one batch of draws of a whole term: 128 MiB.
_ROUNDING = 1e-6  # A row of the design has less than this share in a direction only by rounding.
_DESIGN_ERROR = 1e-8  # The design's columns are orthonormal to better than this, even for nearly collinear covariates.


class Targets(NamedTuple):
    """A linear predictor at some rows. Without the trend, the design and the offset are 0."""

    sites: StackSites
    unseen: list[Unseen]
    design: Tensor
    offset: Tensor

    def at(self, rows: slice | np.ndarray) -> "Targets":
        unseen = [Unseen(term, sites[rows]) for term, sites in self.unseen]
        return Targets(self.sites[rows], unseen, self.design[rows], self.offset[rows])


@dataclass(frozen=True, eq=False)
class PredictorPosterior:
    """What the functions of predicting.py return.

    Attributes:
        coefficients: Their mean, on the design.
        covariance: Theirs.
        undetermined: Orthonormal directions of the coefficients. A target that depends on any has NaN moments.
        alpha: K⁻¹ times the residuals of the data, or of the Gaussian data that stand in for them.
        solved_design: K⁻¹ X.
        smoothed: At any sites, the terms' mean in a first column, and S in the others.
        has_flat_prior: Whether the coefficients have.
    """

    data: Data
    state: State
    system: System
    coefficients: Tensor
    covariance: Tensor
    undetermined: Tensor
    alpha: Tensor
    solved_design: Tensor
    smoothed: Callable[[StackSites], Tensor]
    has_flat_prior: bool

    def moved(self, step: Tensor) -> "PredictorPosterior":
        """The same with the coefficients' mean moved by a step, which the terms follow."""
        mix, smoothed = torch.eye(len(step) + 1, dtype=torch.float64), self.smoothed
        mix[1:, 0] = -step
        alpha, coefficients = self.alpha - self.solved_design @ step, self.coefficients + step
        return replace(self, coefficients=coefficients, alpha=alpha, smoothed=lambda sites: smoothed(sites) @ mix)

    def _mean_and_leverage(self, targets: Targets) -> tuple[Tensor, Tensor]:
        """The mean, and how it moves with the coefficients' standardised errors."""
        values = self.smoothed(targets.sites)
        mean = targets.offset + targets.design @ self.coefficients + values[:, 0]
        return mean, (targets.design - values[:, 1:]) @ dense_root(self.covariance)

    def adding(self, variance: float) -> "PredictorPosterior":
        """The same for a caller who adds this to every variance, so that Monte Carlo error is judged in the sum."""
        return replace(self, system=self.system.adding(variance))

    def moments(self, targets: Targets) -> tuple[Tensor, Tensor]:
        """The mean and the variance at each target."""
        mean, variance = self.cheap_moments(targets)
        return mean, variance + self.system.posterior_variance(targets.sites)

    def cheap_moments(self, targets: Targets) -> tuple[Tensor, Tensor]:
        """The mean, and all of the variance but the system's own part, which takes most of the time."""
        mean, leverage = self._mean_and_leverage(targets)
        variance = leverage.square().sum(1)
        variance = sum((term.variance(sites) for term, sites in targets.unseen), variance)
        is_unknown = (targets.design @ self.undetermined).norm(dim=1) > _ROUNDING * targets.design.norm(dim=1)
        return mean.masked_fill(is_unknown, torch.nan), variance.masked_fill(is_unknown, torch.nan)

    def cross(self, first: Targets, second: Targets) -> Tensor:
        """The covariance between row i of two halves of the same targets, for each i."""
        covariance = self.system.posterior_cross(first.sites, second.sites)
        covariance = covariance + (self._mean_and_leverage(first)[1] * self._mean_and_leverage(second)[1]).sum(1)
        for (term, left), (_, right) in zip(first.unseen, second.unseen, strict=True):
            if not (left.is_zero or right.is_zero):
                # Both are the same rows of the table, so they differ by a loading, and are perfectly correlated.
                sign = left.matrix.scipy.multiply(right.matrix.scipy).sum(axis=1)
                covariance += torch.from_numpy(sign).sign() * (term.variance(left) * term.variance(right)).sqrt()
        return covariance

    def sampler(self, targets: Targets, generator: torch.Generator | None = None) -> Callable[[int], Tensor]:
        """A function that makes some joint draws (count, targets). By default it uses torch's global stream."""
        mean, leverage = self._mean_and_leverage(targets)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, dtype=torch.float64, generator=generator)

        def draw(count: int) -> Tensor:
            # The targets run down the columns, as the routes give them, which spares a transposed copy.
            draws = torch.addmm(mean[:, None], leverage, normal(count, leverage.shape[1]).T)
            draws += self.system.posterior_deviations(targets.sites, count, generator)
            for term, sites in targets.unseen:
                if term.copies > 1 and len(sites) < min(count * term.copies, LARGEST_DENSE_ROOT):
                    draws += dense_root(term.cross(sites, sites)) @ normal(count, len(sites)).T
                    continue
                for part in draws.split(max(1, _DRAW_ENTRIES // term.size), 1) if count else ():
                    part += sites.gather(term.draw(normal(term.size, part.shape[1])))
            return draws.T

        return draw

    def draws(self, targets: Targets, count: int) -> Tensor:
        """Joint draws (count, targets), from torch's global random stream."""
        return self.sampler(targets)(count)

    @property
    def observed(self) -> Targets:
        """The stacked observations as targets."""
        return Targets(self.system.sites, [], self.data.design, self.data.offset)

    def left_out(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance that all the other rows give each stacked row's predictor.

        For Gaussian data it is the variance plus the noise that is accurate, so where the noise rules, a route with
        Monte Carlo error may give a variance a little below 0. Both are NaN for a row that alone determines a
        coefficient, as the only row of a level does.
        """
        solved, noise = self.solved_design, self.system.noise
        precision = self.system.inverse_diagonal() - (solved @ self.covariance * solved).sum(1)
        if self.data.log_likelihood(self.state).is_gaussian:
            total = 1 / precision.clamp_min(1e-300)
            mean, variance = self.data.y - self.alpha * total, total - noise
        else:
            # This is 1 / precision − noise too, which would cancel where the weight is small.
            fitted, given_all = self.moments(self.observed)
            variance = given_all / (noise * precision).clamp_min(1e-8)
            mean = fitted - self.alpha * variance
        # The design's columns are orthonormal, so a row of length 1 is the only one with a share in its direction.
        is_alone = (self.data.design.square().sum(1) > 1 - _DESIGN_ERROR) & self.has_flat_prior
        return mean.masked_fill(is_alone, torch.nan), variance.masked_fill(is_alone, torch.nan)
