"""The normal posterior of the predictor η that is nearest to the true one, for data that are not Gaussian.

Laplace's normal has the curvature at the mode. Where zeros cut off the true posterior's upper tail, that normal keeps
the tail, and exp(mean + variance / 2) can be thousands of times too large. The normal q with the least divergence
KL(q ‖ posterior) instead averages the log-likelihood's derivatives over itself (Opper and Archambeau, 2009). With the
trend μ and the terms' covariance K₀, its mean m and the variances v of the rows solve

    m = μ + K₀α,   α = E[ℓ′],        v = diag (K₀⁻¹ + W)⁻¹,   W = E[−ℓ″],

where each expectation is over N(mᵢ, vᵢ). The coefficients are a part of K₀, so with a flat prior Xᵀα = 0. For Poisson
data with an intercept, this says that the expected total is the observed one.

This q is the exact posterior of the Gaussian *working data* m + α / W, with the noise 1 / W. A *sweep* reads v from the
system of the present weights, moves m by Newton's steps on that system, and then reweights it. The first sweep starts
at the mode. Ordinary data end in the first or the second, and sparse data usually within twenty.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.mode import find_mode
from gpmanifold._fitting.conditioning.with_trend import WithTrend
from gpmanifold._inference.system import System
from gpmanifold._limits import AccuracyError
from gpmanifold._model.stacking import StackedLogLikelihood

MOST_SWEEPS = 600  # A variance of 1,000 under a log link takes some hundreds.
# The relative change in the weights at which the sweeps end, in root mean square. That in a standard deviation is at
# most half as large. Variances with Monte Carlo error need no less than 1%. They also jump where their number of draws
# changes, which can keep the weights from ever agreeing, so from a late sweep on they are held to the third figure.
_EXACT_CHANGE, _INEXACT_CHANGE, _LATE_INEXACT_CHANGE, _LATE_SWEEP = 0.004, 0.01, 0.04, 15
_WORST_ROW = 5.0  # No single row may change by more than this many times as much.
_LEAST_LEVERAGE = 1e-10  # A smaller weight is raised to this. It changes nothing, and a variance keeps six digits.
_NEGLIGIBLE_LEVERAGE = 0.01  # Of all the rows together.
# New variances may change a row's curvature by this factor, so that Newton's steps on the old system still gain.
# A row's share of its step falls by the second factor when it turns back, and otherwise rises by the third. All three
# were chosen by trial on clustered points, sparse counts and rare presences, with variances from 30 to 1,000.
_MOST_GROWTH, _SHARE_DOWN, _SHARE_UP = 10.0, 0.5, 1.5
_STEPS_IN_SWEEP = 4  # Steps on an old system are cheap, but gain less and less.
# Later steps mend the error of one: the usual tolerance of its solve, its largest relative error, and a floor.
_STEP_TOLERANCE, _STEP_ERROR, _TIGHTEST_SOLVE = 1e-2, 0.05, 1e-8
_MOST_CUTS = 40  # Of the length of a step. So many leave nothing of it.
_SOLVE_TOLERANCE = 1e-3  # Of K⁻¹X. It only places the point about which ℓ is expanded, and spares a refinement.


class WorkingData(NamedTuple):
    """Gaussian data, with the system's noise, that give the same normal posterior as the true ones."""

    system: System
    values: Tensor
    alpha: Tensor


class _Normal(NamedTuple):
    """A normal for each row's η, the α of its mean, and under it E[ℓ′] and E[−ℓ″]."""

    mean: Tensor
    variance: Tensor
    alpha: Tensor
    slope: Tensor
    curvature: Tensor


class _Sweeps:
    """The iteration. A row's *leverage* |W| v is the share of its own precision that it provides."""

    def __init__(
        self,
        rows: StackedLogLikelihood,
        system: WithTrend,
        mean: Tensor,
        alpha: Tensor,
        extra_variance: Callable[[System], Tensor],
    ) -> None:
        self._rows, self._extra_variance = rows, extra_variance
        self._use(system)
        self._normal = _Normal(mean, torch.zeros_like(mean), alpha, alpha, self._weights)
        self._shares, self._last_gaps = torch.ones_like(mean), torch.zeros_like(mean)

    def _use(self, system: WithTrend) -> None:
        """Take this system, and read its variances. It raises if its posterior is not proper."""
        inner, noise = system.inner, system.noise
        if inner.is_exact:
            of_terms = noise * (1 - noise * inner.inverse_diagonal())
        else:  # The subtraction would magnify Monte Carlo error in the rows of small weights.
            of_terms = inner.posterior_variance(inner.sites)
        variance = of_terms + system.variance_from_coefficients() + self._extra_variance(inner)
        if not variance.isfinite().all() or ((noise < 0).any() and (variance < -1e-6 * noise.abs()).any()):
            raise AccuracyError("The posterior precision is not positive definite.")
        self._system, self._weights, self._variance = system, 1 / noise, variance.clamp_min(0)
        leverage = self._weights.abs() * self._variance
        # Many rows of little leverage matter together, so a change in such a row is judged against the mean leverage.
        self._mean_leverage = max(leverage.mean().item(), _NEGLIGIBLE_LEVERAGE / len(noise))
        self._leverage = leverage.clamp_min(self._mean_leverage)

    def _at(self, mean: Tensor, variance: Tensor, alpha: Tensor) -> _Normal:
        counts = [len(part.observations.y) for part in self._rows.parts]
        slopes, curvatures = [], []
        for part, *moments in zip(self._rows.parts, mean.split(counts), variance.split(counts), strict=True):
            # A row that is left out has a weight of 0, which would turn an overflow into NaN.
            counted = 1 if part.weights is None else part.weights > 0
            slope, curvature = part.expected(*(moment * counted for moment in moments))
            slopes.append(slope)
            curvatures.append(curvature)
        return _Normal(mean, variance, alpha, torch.cat(slopes), torch.cat(curvatures))

    def _take_variances(self, tolerance: float) -> bool:
        """Move each row's variance toward the system's. True if all got there.

        Larger variances give larger weights, and those give smaller variances, so whole steps can swing for ever. Each
        row therefore takes its own share of the step.
        """
        old, variance = self._normal, self._variance
        gaps = variance - old.variance
        shares = (self._shares * torch.where(gaps * self._last_gaps < 0, _SHARE_DOWN, _SHARE_UP)).clamp_max(1)
        for _ in range(_MOST_CUTS):
            self._normal = self._at(old.mean, old.variance + shares * gaps, old.alpha)
            before, after = (each.curvature.abs() * variance + self._mean_leverage for each in (old, self._normal))
            excess = (after / before).log().abs().nan_to_num(math.inf) / math.log(_MOST_GROWTH)
            if (excess <= 1).all():
                break
            # The log of the curvature is about linear in the share.
            shares = torch.where(excess <= 1, shares, shares * (0.9 / excess).clamp(0.1, 0.7))
        # The first step, from no variance at all, says nothing of a swing.
        self._shares, self._last_gaps = shares, gaps * (old.variance > 0)
        if (shares == 1).all():
            return True
        # At the fixed point the variances are the system's own, so the rest of the step is taken once it is small.
        if self._is_within(self._relative(self._normal.curvature - old.curvature) / shares, tolerance):
            whole = self._at(old.mean, variance, old.alpha)
            if self._is_within(self._relative(whole.curvature - old.curvature), 2 * tolerance):
                self._normal = whole
                return True
        return False

    def _relative(self, change: Tensor) -> Tensor:
        """A change in the weights over the weights themselves, or over a typical one where they are smaller."""
        return change * self._variance / self._leverage

    def _is_within(self, relative: Tensor, tolerance: float) -> bool:
        mean_square = (self._leverage @ relative.square() / self._leverage.sum()).item()
        return mean_square <= tolerance**2 and relative.abs().max().item() <= _WORST_ROW * tolerance

    def _newton_step(self) -> tuple[Tensor, Tensor]:
        """The changes in α and in the mean.

        A solve's error is relative to Σ gradient² / W, which rows of tiny weight can rule. The tolerance is tightened
        until the error is small beside the step itself, whose squared length is about Σ gradient² v.
        """
        gradient = self._normal.slope - self._normal.alpha
        of_step, of_solve = (gradient.square() @ each for each in (self._variance, self._system.noise.abs()))
        tolerance = min(_STEP_TOLERANCE, _STEP_ERROR * (of_step / of_solve).nan_to_num(1).sqrt().item())
        change, move = self._system.respond(gradient[:, None], max(tolerance, _TIGHTEST_SOLVE))
        return change[:, 0], move[:, 0]

    def _step(self, change: Tensor, move: Tensor) -> None:
        """Go along a Newton step for as far as surely gains, which the slope and the curvature on that line tell."""

        def on_line(normal: _Normal) -> tuple[float, float]:
            return ((normal.slope - normal.alpha) @ move).item(), ((normal.curvature * move + change) @ move).item()

        start, length = self._normal, 1.0
        first_slope, first_curvature = on_line(start)
        for _ in range(_MOST_CUTS if first_slope > 0 else 0):
            end = self._at(start.mean + length * move, start.variance, start.alpha + length * change)
            slope, curvature = on_line(end)
            # Past the maximum, the step has still gained if the slope has fallen about evenly, or mostly at the end.
            if slope >= 0 or (slope >= -first_slope / 2 and curvature >= first_curvature / 2):
                self._normal = end
                return
            # The secant's root, within bounds, since an exponential can put it far too near or too far.
            length *= min(max(first_slope / (first_slope - slope), 0.2), 0.5) if math.isfinite(slope) else 0.2

    def sweep(self, tolerance: float) -> bool:
        """Move the mean, and then the weights. True, with the weights as they were, if neither needs to move."""
        has_variances = self._take_variances(tolerance)
        for step in range(_STEPS_IN_SWEEP):
            change, move = self._newton_step()
            in_deviations = move * (self._weights.abs() / self._leverage).sqrt()
            # Conditioning on the working data takes one more step, so a short one can be left to that.
            if has_variances and self._is_within(in_deviations, 2 * tolerance):
                if self._is_within(self._relative(self._normal.curvature - self._weights), tolerance):
                    return True
                if step and self._is_within(in_deviations, tolerance):
                    break
            self._step(change, move)
        self._reweight()
        return False

    def _reweight(self) -> None:
        """Take the curvature as the weights. If negative ones leave no proper posterior, go only part of the way."""
        least = torch.where(self._variance > 0, _LEAST_LEVERAGE / self._variance, self._weights.abs())
        weights = self._normal.curvature
        for cuts_left in reversed(range(_MOST_CUTS)):
            try:
                return self._use(self._system.reweighted(1 / torch.where(weights.abs() < least, least, weights)))
            except AccuracyError:
                if (weights >= 0).all() or not cuts_left:
                    raise
                weights = (weights + self._weights) / 2

    def working_data(self) -> WorkingData:
        normal = self._normal
        return WorkingData(self._system.inner, normal.mean + self._system.noise * normal.slope, normal.slope)


def working_data(
    build: Callable[[Tensor], System],
    rows: StackedLogLikelihood,
    trend: Tensor,
    guess: Tensor,
    design: Tensor,
    prior_precision: Tensor,
    known_spread: Tensor,
) -> WorkingData:
    """The working data at the fixed point.

    Args:
        build: Makes the first system from its noise. Later ones are reweighted.
        trend: At the coefficients' prior mean. Under a flat prior, it may be at any coefficients.
        guess: At the mode of η.
        design: The columns whose coefficients move, with the `prior_precision`.
        known_spread: (rows, k): X C^½, for coefficients that stay as they are, but have the covariance C.
    """

    def with_trend(noise: Tensor) -> WithTrend:
        return WithTrend(build(noise), design, prior_precision, tolerance=_SOLVE_TOLERANCE)

    def known_variance(system: System) -> Tensor:
        if not known_spread.shape[1]:
            return torch.zeros_like(trend)
        return (system.noise[:, None] * system.solve(known_spread, _SOLVE_TOLERANCE)).square().sum(1)

    mean, alpha, system = find_mode(with_trend, rows, trend, guess, as_start=True)
    sweeps, is_exact = _Sweeps(rows, system, mean, alpha, known_variance), system.is_exact
    del system  # Only one factor lives at a time, beside the one that replaces it.
    for count in range(MOST_SWEEPS):
        inexact = _INEXACT_CHANGE if count < _LATE_SWEEP else _LATE_INEXACT_CHANGE
        if sweeps.sweep(_EXACT_CHANGE if is_exact else inexact):
            return sweeps.working_data()
    raise AccuracyError(
        f"The posterior of the predictor was not found in {MOST_SWEEPS} sweeps, because the data say too little about "
        'it. Hold the variances with `fixed`, or give them and `"coefficients"` some `priors`.'
    )
