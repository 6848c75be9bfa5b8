"""The large route: conjugate gradients on K, preconditioned by the model M whose precisions are sparse.

log det K = log det M + tr log(M⁻¹K). The factors give the first part. For probes z with covariance M, the second is the
mean of zᵀ M⁻¹ log(K M⁻¹) z, which the iteration's own coefficients give, and it varies little because M is near K.
Likewise tr(K⁻¹ δK) is the mean of (K⁻¹z)ᵀ δK M⁻¹z. The same expression for M is known exactly, so its error is
subtracted, and only the difference between the two models is left to chance.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.markov import Markov
from gpmanifold._inference.sparse import DEVIATION_ERROR, SparseSystem, too_few_draws
from gpmanifold._inference.system import Evaluation, Slopes, System
from gpmanifold._latent.latent import Change
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._numerics.arnoldi import arnoldi
from gpmanifold._numerics.conjugate_gradients import Map, conjugate_gradients
from gpmanifold._numerics.patterns import outer_on

# On a large mesh, draws are dear, and the error is an average over many independent regions.
_LARGE, _LARGE_DEVIATION_ERROR = 50_000, 0.015
_CLOSE_MISMATCH = 0.3
_DRAWS_AT_ONCE = 16
_LOOSE = 5e-5  # A tolerance that cannot tell a product by way of the sparse precisions from an exact one.
_ROUGH_ERROR = 0.1  # Of the mismatch, in a product whose error counts little.


class _Probed(NamedTuple):
    """For the two sets of probes z and z′: K⁻¹z, M⁻¹z, M⁻¹z′, and the posterior means that z and z′ give under M."""

    solved: np.ndarray
    preconditioned: np.ndarray
    partners: np.ndarray
    fields: tuple[np.ndarray, np.ndarray]


def probe_count(size: int) -> int:
    """The data fill four more columns."""
    return int(np.clip(2**20 // size // 16 * 16, 16, 64)) - 4


class IterativeSystem(SparseSystem):
    route = "iterative"
    solves_cheaply = False
    has_cheap_slopes = True

    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, markov: Markov, probes: int, seed: int) -> None:
        super().__init__(prior, sites, noise, markov)
        self.is_exact, self._probe_count, self._seed = False, probes, seed
        self._probed: _Probed | None = None

    def reweighted(self, noise: Tensor) -> "IterativeSystem":
        markov = super().reweighted(noise).markov
        return IterativeSystem(self.prior, self.sites, noise, markov, self._probe_count, self._seed)

    @torch.no_grad()
    def _multiply(self, error: float, vectors: np.ndarray) -> np.ndarray:
        if error:
            product = self.markov.gather(self.markov.true_fields(vectors, error))
            product += self.noise.numpy()[:, None] * vectors
            return product
        return self.signal(torch.from_numpy(vectors)).addcmul_(self.noise[:, None], torch.from_numpy(vectors)).numpy()

    def _iterate(
        self, rhs: np.ndarray, tolerance: float | np.ndarray, error: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solutions, and log(K M⁻¹): its spectral means or, with negative noise, its products.

        By default, the `error` of a product moves a log-determinant less than the probes do.
        """
        if not error and np.min(tolerance, initial=1) >= _LOOSE:
            error = 0.1 / math.sqrt(max(len(rhs), 10_000))

        def relaxed(fraction: float) -> Map:
            return partial(self._multiply, min(error * max(1, 0.5 / max(fraction, 1e-9)), _ROUGH_ERROR))

        multiply = relaxed(1.0)
        if (self.noise < 0).any():
            return arnoldi(multiply, self.markov.solve, rhs, 1 / self.noise.abs().numpy(), tolerance)
        return conjugate_gradients(multiply, self.markov.solve, rhs, tolerance, relaxed)

    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        return torch.from_numpy(self._iterate(rhs.detach().numpy(), tolerance)[0])

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        return self.solve(rhs, 1e-3) if self.markov.mismatch > _CLOSE_MISMATCH else super().approximate_solve(rhs)

    def respond(self, pulls: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        return System.respond(self, pulls, tolerance)

    def _keep(self, probes: np.ndarray, others: np.ndarray, solved: np.ndarray | None) -> _Probed:
        def under_markov(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            fields = self.markov.smooth(columns)
            return self.markov.weights_of(columns, fields), fields

        own = under_markov(probes)
        other = own if others is probes else under_markov(others)
        self._probed = _Probed(own[0] if solved is None else solved, own[0], other[0], (own[1], other[1]))
        return self._probed

    def evaluate(self, rhs: Tensor) -> Evaluation:
        markov = self.markov
        if not markov.mismatch:
            return Evaluation(self.approximate_solve(rhs), markov.logdet, markov.logdet_error)
        count, width = self._probe_count, rhs.shape[1]
        probes, others = markov.probes(count, self._seed)
        # An unfinished solve biases a trace by about its tolerance times m, against a sampling error of √m.
        tolerance = 0.15 / math.sqrt(len(rhs))
        tolerances = np.repeat([min(tolerance, 1e-4 * max(1, len(rhs) / 2e4)), min(tolerance, 1e-3)], [width, count])
        solutions, logs = self._iterate(np.hstack([rhs.numpy(), probes]), tolerances)
        partners = self._keep(probes, others, solutions[:, width:]).partners
        rests = len(rhs) * logs[width:] if logs.ndim == 1 else np.einsum("ij,ij->j", partners, logs[:, width:])
        return Evaluation(
            torch.from_numpy(solutions[:, :width].copy()),
            markov.logdet + float(rests.mean()),
            math.hypot(markov.logdet_error, rests.std(ddof=1) / math.sqrt(count)),
        )

    def _probes(self) -> _Probed:
        if self._probed is None and self.markov.mismatch:
            self.evaluate(torch.zeros(len(self.sites), 0, dtype=torch.float64))
        return self._probed or self._keep(*self.markov.probes(self._probe_count, self._seed), None)

    @cached_property
    def _corrected_covariance(self) -> np.ndarray:
        """With this in place of H⁻¹, the slope of log det M comes less the probes' estimate of it."""
        estimate = outer_on(self.markov.joint.pattern, *self._probes().fields) / self._probe_count
        return self.markov.posterior_covariance + estimate

    def trace(self, term: int, change: Change, *, cheap: bool = False) -> Tensor:
        probed, latent = self._probes(), self.prior.terms[term]
        is_markov = math.isfinite(latent.rounding) and not cheap  # Then δK is δM, and only K⁻¹ − M⁻¹ is left to chance.
        sides = probed.solved - probed.preconditioned if is_markov else probed.solved, probed.partners
        left, right = (self.sites.parts[term].scatter(torch.from_numpy(side)) for side in sides)
        estimate = latent.slope_form(change, left, right) / self._probe_count
        if is_markov:
            return estimate + self._markov_trace(term, change, self.markov.posterior_covariance)
        return self._steadied(estimate, term, change, cheap)

    def _steadied(self, estimate: Tensor, term: int, change: Change, cheap: bool) -> Tensor:
        return estimate if cheap else estimate + self._markov_trace(term, change, self._corrected_covariance)

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        slope = self.markov.precisions[term].ratio_slope(change)
        if slope is None:
            return super().slopes(term, change, vectors, cheap=cheap)
        probed, sites = self._probes(), self.sites.parts[term]
        # The posterior mean under M is Q⁻¹ Aᵀ M⁻¹z′ already.
        form = slope.form(sites.matrix.scipy.T @ probed.solved, probed.fields[1][self.prior.spans[term]])
        product = sites.gather(slope.multiply(sites.scatter(vectors)))
        return Slopes(self._steadied(form / self._probe_count, term, change, cheap), product)

    def row_scale_gradient(self, term: int, *, cheap: bool = False) -> Tensor:
        probed, span = self._probes(), self.prior.spans[term]
        scaled, unscaled = self.sites.parts[term], self.sites.unscaled.parts[term]
        solved, preconditioned, partners = map(torch.from_numpy, probed[:3])

        def estimate(left: Tensor, left_fields: Tensor, right_fields: Tensor) -> Tensor:
            """The mean of leftᵀ δK M⁻¹z′ for a change in each row's scale, given Σ Aᵀ times each side."""
            return (left * unscaled.gather(right_fields) + partners * unscaled.gather(left_fields)).mean(1)

        fields = self.prior.terms[term].multiply(scaled.scatter(torch.cat([solved, partners], 1)))
        gradient = estimate(solved, *fields.chunk(2, 1))
        if cheap:
            return gradient
        under_markov = estimate(preconditioned, *(torch.from_numpy(each[span]) for each in probed.fields))
        return gradient - under_markov + super().row_scale_gradient(term)

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        solved, preconditioned, partners, _ = self._probes()
        estimate = np.einsum("ij,ij->i", solved if cheap else solved - preconditioned, partners) / self._probe_count
        return torch.from_numpy(estimate if cheap else estimate + self.markov.inverse_diagonal())

    def inverse_diagonal(self) -> Tensor:
        solved, preconditioned, *_ = self._probes()
        # As a ratio of squares it keeps its sign, and is no less accurate while K is near M.
        ratio = np.sqrt(np.square(solved).sum(1) / np.square(preconditioned).sum(1))
        return super().inverse_diagonal() * torch.from_numpy(ratio)

    @torch.no_grad()
    def _variance_ratio(self, targets: StackSites) -> Tensor | float:
        """From draws of both posteriors that share their random numbers."""
        if not self.markov.mismatch:
            return 1.0
        generator = torch.Generator().manual_seed(self._seed)
        sums = torch.zeros(5, len(targets), dtype=torch.float64)
        for count in range(_DRAWS_AT_ONCE, _limits.PROBES + 1, _DRAWS_AT_ONCE):
            true, markov = (
                targets.gather(torch.from_numpy(each)).square() for each in self._twin_deviations(generator)
            )
            sums += torch.stack([part.sum(1) for part in (true, markov, true * true, true * markov, markov * markov)])
            varies = sums[1] > 0
            ratio = torch.where(varies, sums[0] / sums[1], 1.0)
            scatter = (sums[2] - 2 * ratio * sums[3] + ratio**2 * sums[4]) / sums[0].square()
            # The standard deviation has half the relative error, and few draws understate it.
            error = (scatter[varies].sum() / varies.sum().clamp_min(1) * count / (count - 5)).clamp_min(0).sqrt() / 2
            if error <= (DEVIATION_ERROR if self.prior.size < _LARGE else _LARGE_DEVIATION_ERROR):
                return ratio
        raise too_few_draws(float(error))

    def _twin_deviations(self, generator: torch.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Matheron's rule for both models. M smooths what a short solve leaves, and is nearly as good at it."""
        white, errors = (part.numpy() for part in self._white_noise(_DRAWS_AT_ONCE, generator))
        markov = self.markov
        true, near = markov.twin_draws(white)
        weights = self._iterate(markov.gather(true) + errors, 0.05, _ROUGH_ERROR)[0]
        true = true - markov.true_fields(weights, _ROUGH_ERROR)
        left = markov.gather(true) + errors - self.noise.numpy()[:, None] * weights
        return true - markov.smooth(left), near - markov.smooth(markov.gather(near) + errors)
