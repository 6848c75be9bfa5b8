"""One member of a batch, observed with noise: on a route if its formula has one, and otherwise by a Cholesky factor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._gpytorch.context import is_tracked
from gpmanifold._gpytorch.formula import ENTRIES_AT_ONCE, Formula
from gpmanifold._gpytorch.keys import fingerprint
from gpmanifold._gpytorch.summands import Summand, TimedSummand, summands_of
from gpmanifold._inference.router import DENSE_OBSERVATIONS, Offer, Router, is_small
from gpmanifold._inference.system import System
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Change, Latent
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._numerics.autograd import apply_linear


class Problem(ABC):
    """Observations of a formula's field at the inputs x, with these noise variances.

    Its methods give the posterior at other inputs, and are differentiable in those. `is_dense` says that small blocks
    of the posterior covariance are cheap.
    """

    is_dense = True

    def __init__(self, formula: Formula, x: Tensor, noise: Tensor) -> None:
        self.formula, self.x, self.noise = formula, x, noise

    @abstractmethod
    def smooth(self, values: Tensor) -> Callable[[Tensor], Tensor]:
        """The function from inputs to the posterior means, for each column of observed values."""

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor:
        """The posterior variance at each input."""

    @abstractmethod
    def covariance(self, x: Tensor) -> Tensor:
        """The posterior covariance among the inputs."""

    def product(self, x: Tensor, vectors: Tensor) -> Tensor:
        """That covariance times vectors."""
        return self.covariance(x) @ vectors

    def deviations(self, x: Tensor, count: int) -> Tensor:
        """Draws less the mean, (points, count)."""
        return psd_safe_cholesky(self.covariance(x)) @ torch.randn(len(x), count, dtype=torch.float64)


class FactoredProblem(Problem):
    """A problem of any formula, by the dense Cholesky factor L of the observations' covariance."""

    @cached_property
    @torch.no_grad()
    def _factor(self) -> Tensor:
        return psd_safe_cholesky(self.formula.block(self.x, self.x) + torch.diag(self.noise))

    def smooth(self, values: Tensor) -> Callable[[Tensor], Tensor]:
        weights = torch.cholesky_solve(values, self._factor)
        return lambda x: self.formula.product(x, self.x, weights)

    def _whitened_cross(self, x: Tensor) -> Tensor:
        """L⁻¹ times the covariance between the observations and x."""
        return torch.linalg.solve_triangular(self._factor, self.formula.block(self.x, x), upper=False)

    def variance(self, x: Tensor) -> Tensor:
        explained = [
            self._whitened_cross(piece).square().sum(0) for piece in x.split(1 + ENTRIES_AT_ONCE // (1 + len(self.x)))
        ]
        return (self.formula.diagonal(x, x) - torch.cat(explained)).clamp_min(0)

    def covariance(self, x: Tensor) -> Tensor:
        seen = self._whitened_cross(x)
        return self.formula.block(x, x) - seen.T @ seen


class RoutedProblem(Problem):
    """A problem whose formula is a sum of latent terms, on one of the routes.

    A route computes values without autograd. The gradient is then attached by an expression that is linear in the
    tracked parameters and has the right slope. A problem that `is_fixed` is asked for no gradient in those.
    """

    def __init__(self, formula: Formula, x: Tensor, noise: Tensor, summands: list[Summand], is_fixed: bool) -> None:
        super().__init__(formula, x, noise)
        self._summands, self._timed = summands, [each for each in summands if isinstance(each, TimedSummand)]
        router, self._units = router_of(formula), self._even_out_noise()
        # A covariance in time has no sparse inverse, which the iterative route needs.
        solver = "auto" if self._timed and router.solver == "iterative" else router.solver
        self._router = router.varied(solver=solver, needs_logdet=not is_fixed)
        self._variances = noise.detach() if self._units is None else noise.new_ones(len(noise))
        self._prior = Stack([each.term(self._variances.median().item(), is_fixed) for each in summands])
        key = fingerprint(x), *(each.key for each in summands)
        self._sites = formula.fields[0].context.stacked.get(key, self._observed_sites)

    def _even_out_noise(self) -> Tensor | None:
        """The noise's standard deviations if the observations are to be divided by them, and otherwise None.

        Routes for tables need the same noise at all times. Where it differs only by time or task, it is made 1 in this
        way, and the term's covariance in time is divided to match.
        """
        noise = self.noise.detach()
        if len(self._summands) == len(self._timed) == 1 and noise.all() and (noise != noise[0]).any():
            (timed,), by_time = self._timed, torch.empty_like(self._timed[0].units)
            by_time[timed.when] = noise
            if torch.equal(by_time[timed.when], noise):
                timed.units = by_time.sqrt()
                return noise.sqrt()[:, None]
        return None

    def _evened(self, columns: Tensor) -> Tensor:
        return columns if self._units is None else columns / self._units

    def _observed_sites(self) -> StackSites:
        sites = (each.observed_sites if isinstance(each, TimedSummand) else each.sites for each in self._summands)
        return StackSites([at(self.x.detach()) for at in sites])

    @property
    def offer(self) -> Offer:
        """The route that the router would choose."""
        return self._router.choice(self._prior, self._sites, self._variances)

    @property
    def is_served(self) -> bool:
        """Whether a route suits it. Dense algebra, the router's last resort, suits no large problem over time."""
        return not self._timed or self._router.solver == "dense" or is_small(self._sites) or not self.offer.is_dense

    @property
    def is_dense(self) -> bool:  # type: ignore[override]
        is_free_choice = self._router.solver == "auto" and len(self.x) <= DENSE_OBSERVATIONS
        return self.system.is_dense or (self.system.is_exact and is_free_choice)

    @cached_property
    def system(self) -> System:
        stays = not any(field.freedom.geometry for field in self.formula.fields)
        with torch.no_grad():
            return self._router.system(self._prior, self._sites, self._variances, repeated=stays)

    def _changes(self) -> Iterator[tuple[int, Change]]:
        """Each change that autograd follows, with the number of its term."""
        if torch.is_grad_enabled():
            yield from ((term, change) for term, each in enumerate(self._summands) for change in each.changes())

    def solve(self, rhs: Tensor) -> Tensor:
        """K⁻¹ rhs, with a graph that is right to first order: δ(K⁻¹ rhs) is K⁻¹ (δrhs − δK K⁻¹ rhs)."""
        solution = apply_linear(self.system.solve, self._evened(rhs))
        products = self._evened(self._evened(self.noise[:, None])) * solution.detach()
        products = sum((self.system.product(*change, solution.detach())[0] for change in self._changes()), products)
        if products.requires_grad:
            solution = solution - apply_linear(self.system.solve, products - products.detach())
        return self._evened(solution)

    def quadratics_and_logdet(self, rhs: Tensor) -> Tensor:
        """The rows yᵀ K⁻¹ y and log det K, for each column y, with a graph that is right to first order."""
        system, rhs, variances = self.system, self._evened(rhs), self._evened(self._evened(self.noise[:, None]))
        solution, logdet, _ = system.evaluate(rhs.detach())
        logdet += 0.0 if self._units is None else 2 * self._units.log().sum().item()
        traces, products = (
            system.noise_slopes() @ variances if is_tracked(variances) else rhs.new_zeros(1),
            variances * solution,
        )
        for term, change in self._changes():
            trace, product = system.slopes(term, change, solution)
            traces, products = traces + trace, products + product[0]
        values = _two_rows((solution * rhs.detach()).sum(0), rhs.new_full((), logdet))
        surrogate = _two_rows((solution * (2 * rhs - products)).sum(0), traces)
        return values + (surrogate - surrogate.detach())

    def _targets(self, x: Tensor) -> StackSites:
        return StackSites([each.sites(x) for each in self._summands])

    def _remainders(self, x: Tensor) -> list[tuple[Latent, Sites]]:
        """The parts of the field at x that no observation informs, because their times are new."""
        pairs = zip(self._summands, self._prior.terms, strict=True)
        found = (each.remainder(term, x) for each, term in pairs if isinstance(each, TimedSummand))
        return [remainder for remainder in found if remainder is not None]

    def _in_pieces(self, compute: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if not self._timed:
            return compute(x)
        return torch.cat([compute(piece) for piece in x.split(min(each.points_at_once(x) for each in self._timed))])

    def smooth(self, values: Tensor) -> Callable[[Tensor], Tensor]:
        means = self.system.smooth(self._evened(values))[1]
        return lambda x: self._in_pieces(lambda piece: means(self._targets(piece)), x)

    def variance(self, x: Tensor) -> Tensor:
        def variances(piece: Tensor) -> Tensor:
            unseen = (term.variance(sites).clamp_min(0) for term, sites in self._remainders(piece))
            return sum(unseen, self.system.posterior_variance(self._targets(piece)))

        return self._in_pieces(variances, x)

    def covariance(self, x: Tensor) -> Tensor:
        unseen = (term.cross(sites, sites) for term, sites in self._remainders(x))
        return sum(unseen, self.system.posterior_covariance(self._targets(x)))

    def product(self, x: Tensor, vectors: Tensor) -> Tensor:
        unseen = (sites.gather(term.multiply(sites.scatter(vectors))) for term, sites in self._remainders(x))
        return sum(unseen, self.system.posterior_product(self._targets(x), vectors))

    def deviations(self, x: Tensor, count: int) -> Tensor:
        remainders = self._remainders(x)
        if remainders and (x.requires_grad or sum(term.size for term, _ in remainders) * count > len(x) ** 2):
            return super().deviations(x, count)
        unseen = (sites.gather(term.draw(torch.randn(term.size, count, dtype=x.dtype))) for term, sites in remainders)
        return sum(unseen, self.system.posterior_deviations(self._targets(x), count))


def _two_rows(quadratics: Tensor, logdet: Tensor) -> Tensor:
    return torch.stack([quadratics, logdet.expand_as(quadratics)])


def quadratics_and_logdet(factor: Tensor, rhs: Tensor) -> Tensor:
    """The rows yᵀ K⁻¹ y and log det K for each column y, from the Cholesky factor of K."""
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return _two_rows(half.square().sum(0), 2 * factor.diagonal().log().sum())


def router_of(formula: Formula) -> Router:
    """The router of the first field that names a solver, or else of the first field."""
    routers = [field.context.router for field in formula.fields]
    return min(routers, key=lambda router: router.solver == "auto", default=None) or Router("auto")


def problem_for(formula: Formula, x: Tensor, noise: Tensor, *, is_fixed: bool) -> Problem:
    """The problem on a route if one serves, and otherwise by a dense factor. It raises if that is too large."""
    weights, variances = [weight.item() for weight, _ in formula.monomials], noise.detach().numpy()
    if not (min(weights) > 0 and (variances >= 0).all() and math.isfinite(sum(weights) + variances.sum())):
        raise _limits.extreme_parameters(
            "The kernel's scale must be positive, the noise non-negative, and both finite."
        )
    summands = summands_of(formula, x) if len(x) else None
    if summands and (problem := RoutedProblem(formula, x, noise, summands, is_fixed)).is_served:
        return problem
    if len(x) > DENSE_OBSERVATIONS and router_of(formula).solver != "dense":
        raise _limits.AccuracyError(
            f"This kernel needs dense algebra on {len(x):,} observations, past the limit of {DENSE_OBSERVATIONS:,}. "
            "Any size is served for sums of ManifoldKernels with linear and constant kernels as addends or factors, "
            "and for one ManifoldKernel times kernels of other columns on a table of sites × times. Use such a "
            'kernel or a variational model, or pass solver="dense" to the ManifoldKernel to lift the limit.'
        )
    _limits.require_dense_block(4 * len(x) ** 2, f"Dense algebra on {len(x):,} observations", "Use fewer.")
    return FactoredProblem(formula, x, noise)
