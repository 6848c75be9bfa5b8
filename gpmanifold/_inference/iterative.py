"""The large route: conjugate gradients on K, preconditioned by the model M whose precisions are sparse.

log det K = log det M + tr log(M⁻¹K). The factors give the first part. For probes z with covariance M, the second is the
mean of zᵀ M⁻¹ log(K M⁻¹) z, which the iteration's own coefficients give, and it varies little because M is near K.
Likewise tr(K⁻¹ δK) is the mean of (K⁻¹z)ᵀ δK M⁻¹z. The same expression for M is known exactly, so its error is
subtracted, and only the difference between the two models is left to chance.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.markov import Markov
from gpmanifold._inference.ratios import RatioOfSums, VarianceRatios
from gpmanifold._inference.sparse import DEVIATION_ERROR, SparseSystem, too_few_draws
from gpmanifold._inference.system import Evaluation, Slopes, System
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Change
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._numerics.arnoldi import arnoldi
from gpmanifold._numerics.conjugate_gradients import Map, conjugate_gradients
from gpmanifold._numerics.patterns import outer_on

# On a large mesh, draws are expensive, and the error is an average over many independent regions.
_LARGE, _LARGE_DEVIATION_ERROR = 50_000, 0.015
# The relative standard errors of diag K⁻¹ that are accepted: in root mean square over the rows, and in any one row.
_DIAGONAL_ERROR, _WORST_DIAGONAL_ERROR = 0.025, 0.06
_CLOSE_MISMATCH = 0.3  # Up to this, M⁻¹ may stand in for K⁻¹ in a curvature, which only sets the length of a step.
_DRAWS_AT_ONCE = 16  # The compiled kernels work on this many columns together.
_DATA_COLUMNS = 4  # A solve has room for this many columns beside the probes.
_PROBE_ENTRIES = 2**20  # Small problems take more probes, until these fill so many numbers.
_PROBE_TOLERANCE = 1e-3  # The loosest for a probe's solve, whose error must stay far below that of sampling.
_LOOSE = 5e-5  # A tolerance that cannot tell a product by way of the sparse precisions from an exact one.
_COARSE_ERROR = 0.1  # Of the mismatch, in a product whose error counts little.


class _Probed(NamedTuple):
    """For the two sets of probes z and z′: K⁻¹z, M⁻¹z, M⁻¹z′, and the posterior means that z and z′ give under M."""

    solved: np.ndarray
    preconditioned: np.ndarray
    partners: np.ndarray
    fields: tuple[np.ndarray, np.ndarray]


def _product_error(rows: int) -> float:
    """The error of a product, as a share of the mismatch, that moves a trace less than the probes do.

    It biases a trace in proportion to the number of rows, and the probes' error grows as the root of that.
    """
    return 0.1 / math.sqrt(max(rows, 10_000))


def probe_count(size: int) -> int:
    """The number of probes for vectors of this size. With the data they fill 16, 32, 48 or 64 columns."""
    return int(np.clip(_PROBE_ENTRIES // size // 16 * 16, 16, 64)) - _DATA_COLUMNS


class IterativeSystem(SparseSystem):
    """K for terms whose precisions are only nearly sparse. Whatever is exact for M is corrected by probes."""

    route = "iterative"
    solves_cheaply = False
    has_cheap_slopes = True
    _added_variance = 0.0

    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, markov: Markov, probes: int, seed: int) -> None:
        super().__init__(prior, sites, noise, markov)
        self.is_exact, self._probe_count, self._seed = False, probes, seed
        self._probed: _Probed | None = None

    def adding(self, variance: float) -> "IterativeSystem":
        twin = copy.copy(self)
        twin._added_variance = variance
        return twin

    def reweighted(self, noise: Tensor) -> "IterativeSystem":
        markov = super().reweighted(noise).markov
        return IterativeSystem(self.prior, self.sites, noise, markov, self._probe_count, self._seed)

    @torch.no_grad()
    def _multiply(self, error: float, vectors: np.ndarray) -> np.ndarray:
        """K vectors. An `error` above 0, as a share of the mismatch, allows the way by the sparse precisions."""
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
            error = _product_error(len(rhs))

        def relaxed(fraction: float) -> Map:
            """The product for a residual that has shrunk to this fraction. A smaller one bears a larger error."""
            return partial(self._multiply, min(error * max(1, 0.5 / max(fraction, 1e-9)), _COARSE_ERROR))

        multiply = relaxed(1.0)
        if (self.noise < 0).any():
            return arnoldi(multiply, self.markov.solve, rhs, 1 / self.noise.abs().numpy(), tolerance)
        return conjugate_gradients(multiply, self.markov.solve, rhs, tolerance, relaxed)

    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        return torch.from_numpy(self._iterate(rhs.detach().numpy(), tolerance)[0])

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        return self.solve(rhs, 1e-3) if self.markov.mismatch > _CLOSE_MISMATCH else super().approximate_solve(rhs)

    def respond(self, scores: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        return System.respond(self, scores, tolerance)

    def _keep(self, probes: np.ndarray, others: np.ndarray, solved: np.ndarray | None) -> _Probed:
        """What slopes need of the probes, which is also kept. Without `solved`, K is M."""

        def under_markov(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            fields = self.markov.smooth(columns)
            return self.markov.alpha_of(columns, fields), fields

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
        for_data = min(tolerance, 1e-4 * max(1, len(rhs) / 2e4))
        tolerances = np.repeat([for_data, min(tolerance, _PROBE_TOLERANCE)], [width, count])
        solutions, logs = self._iterate(np.hstack([rhs.numpy(), probes]), tolerances)
        partners = self._keep(probes, others, solutions[:, width:]).partners
        remainders = len(rhs) * logs[width:] if logs.ndim == 1 else np.einsum("ij,ij->j", partners, logs[:, width:])
        return Evaluation(
            torch.from_numpy(solutions[:, :width].copy()),
            markov.logdet + float(remainders.mean()),
            math.hypot(markov.logdet_error, remainders.std(ddof=1) / math.sqrt(count)),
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
        return self._with_control_variate(estimate, term, change, cheap)

    def _with_control_variate(self, estimate: Tensor, term: int, change: Change, cheap: bool) -> Tensor:
        """The probes' estimate of a trace, less the error that the same probes make in that trace under M."""
        return estimate if cheap else estimate + self._markov_trace(term, change, self._corrected_covariance)

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        slope = self.markov.precisions[term].ratio_slope(change)
        if slope is None:
            return super().slopes(term, change, vectors, cheap=cheap)
        probed, sites = self._probes(), self.sites.parts[term]
        # The posterior mean under M is Q⁻¹ Aᵀ M⁻¹z′ already.
        form = slope.form(sites.matrix.scipy.T @ probed.solved, probed.fields[1][self.prior.spans[term]])
        product = sites.gather(slope.multiply(sites.scatter(vectors)))
        return Slopes(self._with_control_variate(form / self._probe_count, term, change, cheap), product)

    def row_scale_gradient(self, term: int, *, cheap: bool = False) -> Tensor:
        probed, span = self._probes(), self.prior.spans[term]
        scaled, unscaled = self.sites.parts[term], self.sites.unscaled.parts[term]
        solved, preconditioned, partners = map(torch.from_numpy, probed[:3])

        def estimate(left: Tensor, left_fields: Tensor, right_fields: Tensor) -> Tensor:
            """The mean of leftᵀ δK M⁻¹z′ for a change in each row's scale, given Σ Aᵀ times each side."""
            return (left * unscaled.gather(right_fields) + partners * unscaled.gather(left_fields)).mean(1)

        loads = scaled.scatter(torch.cat([solved, partners], 1)).numpy()
        fields = self.markov.precisions[term].covariance(loads, _product_error(len(self.sites)))
        gradient = estimate(solved, *torch.from_numpy(fields).chunk(2, 1))
        if cheap:
            return gradient
        under_markov = estimate(preconditioned, *(torch.from_numpy(each[span]) for each in probed.fields))
        return gradient - under_markov + super().row_scale_gradient(term)

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        solved, preconditioned, partners, _ = self._probes()
        estimate = np.einsum("ij,ij->i", solved if cheap else solved - preconditioned, partners) / self._probe_count
        return torch.from_numpy(estimate if cheap else estimate + self.markov.inverse_diagonal())

    def inverse_diagonal(self) -> Tensor:
        """diag M⁻¹ times a ratio for each row, from as many probes as it needs.

        The mean of (K⁻¹z)ᵢ (M⁻¹z′)ᵢ is K⁻¹ᵢᵢ, and that of (M⁻¹z)ᵢ (M⁻¹z′)ᵢ is M⁻¹ᵢᵢ. The ratio of the two sums varies
        little while K is near M. The few rows where it varies most get a solve of their own.
        """
        under_markov = super().inverse_diagonal()
        if not self.markov.mismatch:
            return under_markov
        ratios = RatioOfSums(len(self.sites))
        for solved, preconditioned, partners in self._probe_batches():
            ratios.add(solved * partners, preconditioned * partners)
            errors = ratios.relative_errors()
            poor = np.flatnonzero(~(errors <= _WORST_DIAGONAL_ERROR))
            errors[poor] = 0
            if len(poor) <= ratios.count and np.sqrt(np.mean(errors**2)) <= _DIAGONAL_ERROR:
                diagonal = under_markov * torch.from_numpy(ratios.values)
                return diagonal.index_copy(0, torch.from_numpy(poor), self._inverse_diagonal_by_solves(poor))
        raise _limits.AccuracyError(
            f"After the limit of {_limits.PROBES} probes, the leave-one-out variances are not known to "
            f'{_DIAGONAL_ERROR:.1%}. The noise is very small for so smooth a field. Pass solver="dense".'
        )

    def _probe_batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """K⁻¹z, M⁻¹z and M⁻¹z′: first for the probes that are at hand, then for new ones, up to the limit."""
        yield self._probes()[:3]
        markov, width = self.markov, self._probe_count + _DATA_COLUMNS
        for batch in range(1, _limits.PROBES // width):
            probes, others = markov.probes(width, (self._seed, batch))
            preconditioned = markov.solve(probes)
            partners = preconditioned if others is probes else markov.solve(others)
            yield self._iterate(probes, _PROBE_TOLERANCE)[0], preconditioned, partners

    def _inverse_diagonal_by_solves(self, rows: np.ndarray) -> Tensor:
        entries, width = [self.noise.new_zeros(0)], self._probe_count + _DATA_COLUMNS
        for start in range(0, len(rows), width):
            units = Sites.at_vertices(rows[start : start + width], len(self.sites))
            entries.append(units.gather(self.solve(units.dense().T.contiguous(), _PROBE_TOLERANCE)).diagonal())
        return torch.cat(entries)

    @torch.no_grad()
    def _variance_ratio(self, targets: StackSites, under_markov: Tensor) -> Tensor | float:
        """From draws of both posteriors that share their random numbers."""
        if not self.markov.mismatch:
            return 1.0
        generator, squares = torch.Generator().manual_seed(self._seed), targets.matrix.scipy.power(2)
        # The ratio depends mostly on how fine the mesh is at a target, and on how much the data say there.
        variances = [under_markov.numpy(), *(squares @ (1 / diagonal) for diagonal in self.markov.diagonals())]
        ratios = VarianceRatios(np.column_stack(variances), self._added_variance)
        allowed = DEVIATION_ERROR if self.prior.size < _LARGE else _LARGE_DEVIATION_ERROR
        for _ in range(_limits.PROBES // _DRAWS_AT_ONCE):
            ratios.add(*(targets.gather(torch.from_numpy(each)).numpy() for each in self._twin_deviations(generator)))
            values, error = ratios.estimate()
            if error <= allowed:
                return torch.from_numpy(values)
        raise too_few_draws(error)

    def _twin_deviations(self, generator: torch.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws less the mean from both posteriors, by Matheron's rule.

        M smooths what a short solve leaves, and is nearly as good at it.
        """
        white, errors = (part.numpy() for part in self._white_noise(_DRAWS_AT_ONCE, generator))
        markov = self.markov
        true, near = markov.twin_draws(white)
        alpha = self._iterate(markov.gather(true) + errors, 0.05, _COARSE_ERROR)[0]
        true = true - markov.true_fields(alpha, _COARSE_ERROR)
        left = markov.gather(true) + errors - self.noise.numpy()[:, None] * alpha
        return true - markov.smooth(left), near - markov.smooth(markov.gather(near) + errors)
