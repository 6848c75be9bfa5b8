"""What every route offers for observations y = A z + ε, whose covariance is K = A Σ Aᵀ + diag(noise).

The noise is the reciprocal of a weight. Under the Laplace approximation it may be huge, and in a few rows negative, as
long as the posterior precision Σ⁻¹ + Aᵀ diag(1 / noise) A stays positive definite.

Three words recur. *Loads* are what a covariance multiplies, and *fields* are values of z. *Alpha* is K⁻¹ times some
values at the rows, as is usual for Gaussian processes: the posterior mean of z is Σ Aᵀ alpha.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field.expansions.passes import chunks
from gpmanifold._latent.changes import OfRowScales
from gpmanifold._latent.latent import Change
from gpmanifold._latent.stack import Stack, StackSites, row_sums
from gpmanifold._numerics.autograd import apply_linear

_SAMPLE_ENTRIES = 2**24  # Draws are made in batches of about this many numbers, which is 128 MiB.
# Sweeps for negative alpha end when this share of their start is left, or fail after so many.
_FORGOTTEN, _MOST_SWEEPS = 1e-5, 200
_SOLVES_AT_ONCE = 128  # Each batch also forms the covariances among its own targets, which are not needed.
_FEW_TARGETS = 8  # Enough to tell the size of a posterior variance, and few enough for a solve each.


class Evaluation(NamedTuple):
    """What a log-likelihood needs: K⁻¹ rhs, and log |det K| with its Monte Carlo standard error."""

    solution: Tensor
    logdet: float
    logdet_error: float


class Slopes(NamedTuple):
    """For k changes δK: tr(K⁻¹ δK), (k,), and δK times given vectors, (k, m, columns)."""

    trace: Tensor
    product: Tensor


def _or_row_scales(method: Callable[..., Any]) -> Callable[..., Any]:
    """A route's `slopes`, `trace` or `product`, which leaves a change of row scales to `System`'s own."""

    @wraps(method)
    def dispatch(system: "System", term: int, change: Change, *arguments: Any, **options: Any) -> Any:
        chosen = getattr(System, method.__name__) if isinstance(change, OfRowScales) else method
        return chosen(system, term, change, *arguments, **options)

    return dispatch


class System(ABC):
    """The covariance K of some observations, ready to solve with, and the posterior of the terms given those.

    Tensors are float64 columns on the CPU. Results are differentiable in the targets that they are asked at.

    Attributes:
        route: Its name, for people.
        degrees: Of each term's sparse precision, if it has one.
        is_dense: Whether it is dense algebra on all the rows or on their anchors.
        is_exact: Whether the log-determinant and the traces are free of Monte Carlo error.
        solves_cheaply: Whether a solve costs much less than `reweighted` does.
        has_cheap_slopes: Whether `cheap=True` saves time, at the price of more Monte Carlo error in the slopes.
    """

    route: str
    has_cheap_slopes = is_dense = False
    degrees: tuple[int, ...] = ()
    is_exact = solves_cheaply = True

    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor) -> None:
        self.prior, self.sites, self.noise = prior, sites, noise

    def __init_subclass__(cls) -> None:
        """A route writes its slopes for changes in a term's covariance. Those in its row scales are answered here."""
        for name in {"slopes", "trace", "product"} & vars(cls).keys():
            setattr(cls, name, _or_row_scales(vars(cls)[name]))

    @abstractmethod
    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        """K⁻¹ rhs, to at least this relative error in K's norm."""

    @abstractmethod
    def evaluate(self, rhs: Tensor) -> Evaluation:
        """K⁻¹ rhs and log det K, with the latter's Monte Carlo standard error."""

    @abstractmethod
    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        """tr(K⁻¹ δK) and δK vectors, for a change in one term. `cheap` allows noisier, cheaper traces."""
        return Slopes(self.trace(term, change, cheap=cheap), self.product(term, change, vectors))

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """diag K⁻¹, with a small relative error in each row."""

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        """diag K⁻¹ as the gradient of log det K: without bias, though single rows may be poor."""
        return self.inverse_diagonal()

    @abstractmethod
    def posterior_variance(self, targets: StackSites) -> Tensor:
        """The posterior variance of the terms' sum at each target."""

    def adding(self, variance: float) -> "System":
        """The same for a caller who adds this to every posterior variance. Monte Carlo error is judged in the sum."""
        return self

    def reweighted(self, noise: Tensor) -> "System":
        """The same system for other noise, with no new set-up. `Router.system(..., reweighted=True)` has this."""
        raise NotImplementedError(f"The {self.route} route needs the same noise at every time.")

    def trace(self, term: int, change: Change, *, cheap: bool = False) -> Tensor:
        """tr(K⁻¹ δK) alone."""
        if isinstance(change, OfRowScales):
            return change.slopes @ self.row_scale_gradient(term, cheap=cheap)
        return self.slopes(term, change, self.noise.new_zeros(len(self.noise), 0), cheap=cheap).trace

    def product(self, term: int, change: Change, vectors: Tensor) -> Tensor:
        """δK vectors alone."""
        if isinstance(change, OfRowScales):
            return self._row_scale_product(term, change.slopes, vectors)
        sites = self.sites.parts[term]
        return sites.gather(self.prior.terms[term].slope(change, sites.scatter(vectors)))

    def _row_scale_product(self, term: int, slopes: Tensor, vectors: Tensor) -> Tensor:
        """δK vectors, where the term adds S C S to K for its diagonal scales S, so that δK = δS C S + S C δS."""
        given = self.sites.row_scales[term] if self.sites.row_scales else None
        scales = vectors.new_ones(len(vectors), 1) if given is None else torch.as_tensor(given)[:, None]
        loads = torch.cat([scales, slopes.T], 1)[:, :, None] * vectors[:, None]
        products = self.unscaled_signal(term, loads.flatten(1)).reshape(loads.shape).movedim(1, 0)
        return slopes[:, :, None] * products[0] + scales * products[1:]

    def unscaled_signal(self, term: int, vectors: Tensor) -> Tensor:
        """U Σ Uᵀ vectors for one term, where U is its sites before their row scales."""
        sites = self.sites.unscaled.parts[term]
        return sites.gather(self.prior.terms[term].multiply(sites.scatter(vectors)))

    def row_scale_gradient(self, term: int, *, cheap: bool = False) -> Tensor:
        """The gradient of log det K in the scales of one term's rows, (m,).

        At row i it is 2 Cov(uᵢ, ηᵢ | y) / noiseᵢ, for the unscaled term u and the sum η of all the scaled ones. The
        covariance is (Var(η + c u) − Var(η − c u)) / 4c for any c, and η ± c u are the sites with other scales.
        """
        sites = self.sites.unscaled
        scales = list(self.sites.row_scales or [None] * len(sites.parts))
        own = np.ones(len(sites)) if (given := scales[term]) is None else given
        step, variances = max(float(np.abs(own).max()), 1.0), []
        for sign in (1, -1):
            scales[term] = own + sign * step
            variances.append(self.posterior_variance(sites.with_row_scales(scales)))
        return (variances[0] - variances[1]) / (2 * step * self.noise) * torch.from_numpy(sites.parts[term].has_entries)

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        """A solve that is good enough for a curvature."""
        return self.solve(rhs, 1e-3)

    def signal(self, alpha: Tensor) -> Tensor:
        """A Σ Aᵀ alpha."""
        return self.sites.gather(self.fields(alpha))

    def respond(self, scores: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """A Newton step for the scores, which are the gradient of a log density in the rows' values A z.

        It returns alpha = K⁻¹ diag(noise) scores, and the step itself, A Σ Aᵀ alpha. That is the posterior covariance
        of the rows times the scores.
        """
        alpha = self.solve(self.noise[:, None] * scores, tolerance)
        return alpha, self.signal(alpha)

    def fields(self, alpha: Tensor) -> Tensor:
        """Σ Aᵀ alpha: for alpha = K⁻¹ y, the posterior mean of z."""
        return self.prior.multiply(self.sites.scatter(alpha))

    def mean_at(self, alpha: Tensor) -> Callable[[StackSites], Tensor]:
        """The map from targets to their values of Σ Aᵀ alpha. A route may find those without forming all of z."""
        fields = self.fields(alpha)
        return lambda targets: targets.gather(fields)

    def smooth(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Callable[[StackSites], Tensor]]:
        """K⁻¹ values, and the posterior mean that they give, to about this fraction of the posterior's spread."""
        alpha, fields = self.smoothed_fields(values, tolerance)
        return alpha, lambda targets: targets.gather(fields)

    def smoothed_fields(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Tensor]:
        """K⁻¹ values, and the posterior mean of z itself."""
        alpha = self.solve(values)
        return alpha, self.fields(alpha)

    def posterior_fields(self, loads: Tensor) -> Tensor:
        """The posterior covariance of z, times loads."""
        prior = self.prior.multiply(loads)
        return prior - self.fields(apply_linear(self.solve, self.sites.gather(prior)))

    def posterior_product(self, targets: StackSites, vectors: Tensor) -> Tensor:
        """The posterior covariance of the targets, times vectors."""
        return targets.gather(self.posterior_fields(targets.scatter(vectors)))

    def _prior_blocks(self, targets: StackSites) -> tuple[Tensor, Tensor]:
        """The prior covariance among the targets, and from the sites to them."""
        priors = (self.prior.multiply(chunk.dense().T) for chunk in chunks(targets))
        among, cross = zip(*((targets.gather(prior), self.sites.gather(prior)) for prior in priors), strict=True)
        return torch.cat(among, 1), torch.cat(cross, 1)

    def posterior_covariance(self, targets: StackSites) -> Tensor:
        """The posterior covariance matrix of the targets."""
        among, seen = self._prior_blocks(targets)
        covariance = among - seen.T @ apply_linear(self.solve, seen)
        return (covariance + covariance.T) / 2

    def variance_by_solves(self, targets: StackSites) -> Tensor:
        """The posterior variances without Monte Carlo error, at the cost of a solve for each target."""
        return torch.cat([self.posterior_covariance(chunk).diagonal() for chunk in chunks(targets, _SOLVES_AT_ONCE)])

    def posterior_cross(self, first: StackSites, second: StackSites) -> Tensor:
        """The posterior covariance between row i of `first` and row i of `second`, (rows,).

        It is (Var(a + c b) − Var(a − c b)) / 4c for any c. If the variances have a Monte Carlo error, that is least
        for the c that makes a and c b vary alike.
        """
        if first.is_zero or second.is_zero:
            return self.noise.new_zeros(len(first))
        factor = 1.0
        if not self.is_exact:
            some = np.linspace(0, len(first) - 1, _FEW_TARGETS).astype(np.int64)
            spreads = [self.posterior_variance(targets[some]).sum().item() for targets in (first, second)]
            factor = (spreads[0] / spreads[1]) ** 0.5 if min(spreads) > 0 else 1.0
        sums, differences = row_sums(first, second, factor), row_sums(first, second, -factor)
        if sums is not None and differences is not None:
            return (self.posterior_variance(sums) - self.posterior_variance(differences)) / (4 * factor)
        pairs = zip(chunks(first, _SOLVES_AT_ONCE), chunks(second, _SOLVES_AT_ONCE), strict=True)
        return torch.cat([left.gather(self.posterior_fields(right.dense().T)).diagonal() for left, right in pairs])

    def posterior_deviations(self, targets: StackSites, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draws from the posterior less its mean, (targets, count)."""
        width = int(max(16 / self.prior.copies, 1, _SAMPLE_ENTRIES // max(self.prior.size, len(self.sites))))
        pieces = [torch.zeros(len(targets), 0, dtype=torch.float64)]
        for start in range(0, count, width):
            with torch.no_grad():
                fields = self._deviations(min(width, count - start), generator)
            pieces.append(targets.gather(fields))
        return torch.cat(pieces, 1)

    def _deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws of z from the posterior less its mean, (size, count)."""
        if (self.noise < 0).any():
            return self._deviations_by_sweeps(count, generator)
        # Matheron's rule: a prior draw, less what noisy observations of it would reveal.
        white, errors = self._white_noise(count, generator)
        prior = self.prior.draw(white)
        return prior - self.smoothed_fields(self.sites.gather(prior) + errors, 1e-3)[1]

    def _white_noise(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """White noise for the terms, and errors of observation."""
        size = self.prior.size
        normal = torch.randn(size + len(self.sites), count, dtype=torch.float64, generator=generator)
        return normal[:size], normal[size:] * self.noise.abs().sqrt()[:, None]

    def _deviations_by_sweeps(self, count: int, generator: torch.Generator | None) -> Tensor:
        """The same draws, where some rows have negative weights −N and so no errors to draw.

        If P is the posterior covariance without those rows, the sweep z ← draw(P) + P Aᵀ (N A z + √N w), for white
        noise w, has the whole posterior as its limit.
        """
        negative = self.noise < 0
        rest = self.reweighted(torch.where(negative, 1e9 * self.noise.abs(), self.noise))
        magnitudes = torch.where(negative, -1 / self.noise, 0.0)[:, None]
        fields = rest._deviations(count, generator)
        trail = fields[:, :1]  # What is left of the start.
        start = (magnitudes * self.sites.gather(trail).square()).sum()
        for _ in range(_MOST_SWEEPS):
            loads = magnitudes * self.sites.gather(torch.cat([trail, fields], 1))
            white = torch.randn(len(magnitudes), count, dtype=torch.float64, generator=generator)
            loads[:, 1:] += magnitudes.sqrt() * white
            trail, moved = rest.posterior_fields(self.sites.scatter(loads)).split([1, count], 1)
            fields = rest._deviations(count, generator) + moved
            if (magnitudes * self.sites.gather(trail).square()).sum() <= _FORGOTTEN * start:
                return fields
        raise _limits.AccuracyError(
            "The posterior is nearly flat between an outlier and its neighbours, so it cannot be sampled. Hold `df` "
            "at a larger value."
        )
