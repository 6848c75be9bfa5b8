"""What both routes offer for observations y = A z + ε, whose covariance is K = A Σ Aᵀ + diag(noise)."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import Function, squared
from gpmanifold._field.expansions.basis import Expansion
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.passes import chunks
from gpmanifold._field.expansions.planner import expand
from gpmanifold._laplacian.sites import Sites
from gpmanifold._numerics.autograd import apply_linear

_TIGHTEST = 1e-9
_SAMPLE_ENTRIES = 2**24


class Problem(NamedTuple):
    """One unbatched model at fixed parameters. `gamma` includes the field's scale, and nothing carries gradients."""

    covariances: BlockStore
    gamma: Function
    sites: Sites
    noise: Tensor
    tol: float | None
    repeated: bool  # Whether the same sites will come again with other parameters.


class Evaluation(NamedTuple):
    solution: Tensor
    logdet: float
    logdet_error: float


class Slopes(NamedTuple):
    """For a change δ in γ², with δK = A δ(S) Aᵀ: tr(K⁻¹ δK), δK times given vectors, and diag K⁻¹."""

    trace: Tensor
    product: Tensor
    inverse_diagonal: Tensor


class System(ABC):
    """Tensors are float64 columns on the CPU. Results are differentiable in the sites that they are asked at."""

    preconditioner_degree = 0

    def __init__(self, problem: Problem) -> None:
        self.store, self.gamma, self.sites, self.noise, tol, _ = problem
        self.discretisation = self.store.discretisation
        self.power = Goal(squared(self.gamma), self.discretisation.spectrum, tol or 1e-6)
        if tol is None:
            self.power.tol = self._needed_tolerance()
        self._expansions: dict[tuple[float | None, int], Expansion] = {}

    def _needed_tolerance(self) -> float:
        """The series must stay well below K's smallest eigenvalues: the noise, plus the field's finest detail."""
        model = self.discretisation.spectrum
        finest = self.power.profile[0, model.nodes <= 3 * model.typical].min() * self.discretisation.size / model.volume
        ratio = 1e-4 * (self.noise.median().item() + finest) / self.power.variance.item()
        return min(1e-6, 10 ** math.floor(math.log10(max(ratio, _TIGHTEST))))

    def expansion(self, columns: int, *, root_tol: float | None = None) -> Expansion:
        """Of γ², or of γ to `root_tol`, planned for about this many columns."""
        key = root_tol, 8 ** math.ceil(math.log(max(columns, 1), 8))
        if key not in self._expansions:
            target = Goal(self.gamma, self.power.spectrum, root_tol, "sample") if root_tol else self.power
            self._expansions[key] = expand(self.discretisation, target, key[1])
        return self._expansions[key]

    def prior_product(self, loads: Tensor) -> Tensor:
        """Σ loads."""
        return self.expansion(loads.shape[1]).multiply(loads)

    @abstractmethod
    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        """K⁻¹ rhs, to at least this relative error in K's norm."""

    @abstractmethod
    def evaluate(self, rhs: Tensor) -> Evaluation:
        """K⁻¹ rhs and log det K, with the latter's Monte Carlo standard error."""

    @abstractmethod
    def product(self, power: Function, vectors: Tensor) -> Tensor:
        """A power(S) Aᵀ vectors, linear and differentiable in `power`, which must resemble γ² or a slope of it."""

    @abstractmethod
    def slopes(self, change: Function, vectors: Tensor, *, rough: bool = False) -> Slopes:
        """Linear and differentiable in `change`, which may be batched. `rough` allows noisier, cheaper traces."""

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """diag K⁻¹."""

    @abstractmethod
    def posterior_variance(self, targets: Sites) -> Tensor:
        """The field's posterior variance at each target."""

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        """A solve that is good enough for a curvature."""
        return self.solve(rhs, 1e-3)

    def fields(self, weights: Tensor) -> Tensor:
        """Σ Aᵀ weights: for weights K⁻¹ y, the posterior mean at the vertices."""
        return self.prior_product(self.sites.scatter(weights))

    def posterior_product(self, targets: Sites, vectors: Tensor) -> Tensor:
        """The posterior covariance of the targets, times vectors."""
        prior = self.prior_product(targets.scatter(vectors))
        return targets.gather(prior - self.fields(apply_linear(self.solve, self.sites.gather(prior))))

    def posterior_covariance(self, targets: Sites) -> Tensor:
        priors = (self.prior_product(chunk.dense().T) for chunk in chunks(targets))
        among, cross = zip(*((targets.gather(prior), self.sites.gather(prior)) for prior in priors), strict=True)
        seen = torch.cat(cross, 1)
        covariance = torch.cat(among, 1) - seen.T @ apply_linear(self.solve, seen)
        return (covariance + covariance.T) / 2

    def variance_by_solves(self, targets: Sites) -> Tensor:
        return torch.cat([self.posterior_covariance(chunk).diagonal() for chunk in chunks(targets, most=128)])

    def posterior_deviations(self, targets: Sites, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draws from the posterior less its mean, (targets, count)."""
        width = max(16, _SAMPLE_ENTRIES // max(self.discretisation.size, len(self.sites)))
        pieces = [torch.zeros(len(targets), 0, dtype=torch.float64)]
        for start in range(0, count, width):
            white, errors = self._draw(min(width, count - start), generator)
            pieces.append(targets.gather(self._condition(white, errors)))
        return torch.cat(pieces, 1)

    def _draw(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """White noise at the vertices, and errors of observation."""
        size = self.discretisation.size
        normal = torch.randn(size + len(self.sites), count, dtype=torch.float64, generator=generator)
        return normal[:size], normal[size:] * self.noise.sqrt()[:, None]

    @torch.no_grad()
    def _condition(self, white: Tensor, errors: Tensor, *, rough: bool = False) -> Tensor:
        """Matheron's rule: a prior draw, less what noisy observations of it would reveal.

        A `rough` draw is only good for its variance, to a few parts in a thousand.
        """
        root = self.expansion(white.shape[1], root_tol=100 * self.power.tol if rough else 1e-6)
        prior = root.multiply(self.discretisation.load(white))
        return prior - self.smooth(self.sites.gather(prior) + errors, 0.05 if rough else 1e-3)[1]

    def smooth(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Tensor]:
        """K⁻¹ values, and the posterior mean that they give, to about this fraction of the posterior's spread."""
        weights = self.solve(values)
        return weights, self.fields(weights)
