"""The large route: conjugate gradients on the Chebyshev covariance, preconditioned by a Markov field.

Every trace is the Markov field's own, which its factors give exactly, plus a small difference that fixed probes
estimate.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import Expansion
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.planner import expand
from gpmanifold._inference.markov import Markov, build_structure
from gpmanifold._inference.markov_design import Design, Designer
from gpmanifold._inference.system import Evaluation, Problem, Slopes, System
from gpmanifold._inference.whitening import lumped_noise
from gpmanifold._laplacian.sites import Sites, multiply
from gpmanifold._memo import Memo
from gpmanifold._numerics.cholesky import NotPositiveDefinite
from gpmanifold._numerics.conjugate_gradients import conjugate_gradients

_EXPECTED_ITERATIONS = 8
_DEVIATION_ERROR = 0.01
# On a large mesh, draws are dear, and the error is an average over many independent regions.
_LARGE, _LARGE_DEVIATION_ERROR = 50_000, 0.015
_CLOSE_MISMATCH = 0.3
_EXACT_TARGETS = 16
_DRAWS_AT_ONCE = 16


class Probed(NamedTuple):
    probes: np.ndarray
    preconditioned: np.ndarray
    solved: np.ndarray


class IterativeSystem(System):
    def __init__(self, problem: Problem, structures: Memo, seed: int, least_degree: int = 1) -> None:
        super().__init__(problem)
        if not self.noise.all():
            raise _limits.extreme_parameters(
                'The iterative route needs a positive noise. Add some, or pass solver="dense".'
            )
        self._seed = seed
        size = max(self.discretisation.size, len(self.sites))
        self._probe_count = int(np.clip(2**20 // size // 16 * 16, 16, 64)) - 4  # The data fill the last four columns.
        self._probed: Probed | None = None
        self._designer = Designer(
            self.discretisation, self.power, self.sites.matrix.scipy.power(2).T @ (1 / self.noise.numpy())
        )
        failure = _limits.AccuracyError('No preconditioner could be factored. Raise the noise, or pass solver="dense".')
        for design in self._designer.designs(least_degree):
            try:
                self.markov = self._precondition(design, structures)
            except NotPositiveDefinite:
                continue
            except _limits.AccuracyError as too_large:
                failure = too_large
                continue
            self.preconditioner_degree = len(design.coefficients) - 1
            return
        raise failure

    def _precondition(self, design: Design, structures: Memo) -> Markov:
        shape = len(design.coefficients) - 1, design.cap
        structure = structures.get(
            (self.sites.key, *shape), lambda: build_structure(self.discretisation, self.sites, *shape)
        )
        return Markov(structure, design, self.sites, self.noise.numpy())

    @cached_property
    def _covariance(self) -> Expansion:
        return self.expansion(_EXPECTED_ITERATIONS * self._probe_count)

    def prior_product(self, loads: Tensor) -> Tensor:
        # One expansion throughout: a solve with one and a product with another would not cancel.
        return self._covariance.multiply(loads)

    @torch.no_grad()
    def _multiply(self, vectors: np.ndarray) -> np.ndarray:
        product = self.sites.gather(self.fields(torch.from_numpy(vectors)))
        return product.addcmul_(self.noise[:, None], torch.from_numpy(vectors)).numpy()

    def _iterate(self, rhs: np.ndarray, tolerance: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return conjugate_gradients(self._multiply, self.markov.solve, rhs, tolerance)

    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        return torch.from_numpy(self._iterate(rhs.detach().numpy(), tolerance)[0])

    def smooth(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Tensor]:
        # What an early stop leaves unexplained is smoothed by the Markov field, which is nearly as good at it.
        weights = self.solve(values, tolerance)
        fields = self.fields(weights)
        left = values - self.sites.gather(fields) - self.noise[:, None] * weights
        return weights, fields + torch.from_numpy(self.markov.smooth(left.numpy()))

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        if self.markov.design.mismatch > _CLOSE_MISMATCH:
            return super().approximate_solve(rhs)
        return torch.from_numpy(self.markov.solve(rhs.numpy()))

    def evaluate(self, rhs: Tensor) -> Evaluation:
        if self.markov.design.exact:
            return Evaluation(torch.from_numpy(self.markov.solve(rhs.numpy())), self.markov.logdet, 0.0)
        count, width = self._probe_count, rhs.shape[1]
        probes = self.markov.probes(count, self._seed)
        # An unfinished solve biases a trace by about its tolerance times m, against a sampling error of √m.
        tolerance = 0.15 / math.sqrt(len(rhs))
        tolerances = np.repeat([min(tolerance, 1e-4 * max(1, len(rhs) / 2e4)), min(tolerance, 1e-3)], [width, count])
        solutions, logs = self._iterate(np.hstack([rhs.numpy(), probes]), tolerances)
        self._probed = Probed(probes, self.markov.solve(probes), solutions[:, width:])
        rests = len(rhs) * logs[width:]
        return Evaluation(
            torch.from_numpy(solutions[:, :width].copy()),
            self.markov.logdet + float(rests.mean()),
            float(rests.std(ddof=1)) / math.sqrt(count),
        )

    def _probes(self) -> Probed:
        if self._probed is None and self.markov.design.exact:
            probes = self.markov.probes(self._probe_count, self._seed)
            self._probed = Probed(probes, *[self.markov.solve(probes)] * 2)
        elif self._probed is None:
            self.evaluate(torch.zeros(len(self.sites), 0, dtype=torch.float64))
        assert self._probed is not None
        return self._probed

    def product(self, power: Function, vectors: Tensor) -> Tensor:
        basis = self._covariance.basis
        return self.sites.gather(Expansion(basis, basis.coefficients(power)).multiply(self.sites.scatter(vectors)))

    def slopes(self, change: Function, vectors: Tensor, *, rough: bool = False) -> Slopes:
        probes, preconditioned, solved = self._probes()
        basis = self._covariance.basis
        coefficients = basis.coefficients(change)
        # The trace is linear in the coefficients, so one pass gives it for every change at once.
        left, right = (self.sites.scatter(torch.from_numpy(side)) for side in (solved, preconditioned))
        trace = coefficients @ basis.moments(left, right) / probes.shape[1]
        diagonal = np.einsum("ij,ij->i", solved, preconditioned) / probes.shape[1]
        if not rough:
            follows = self._designer.polynomial_change(self.markov.design.coefficients, change)
            trace = trace + follows @ torch.from_numpy(self.markov.trace_errors(probes))
            diagonal += self.markov.inverse_diagonal() - np.square(preconditioned).mean(1)
        return Slopes(trace, self.product(change, vectors), torch.from_numpy(diagonal))

    def inverse_diagonal(self) -> Tensor:
        _, preconditioned, solved = self._probes()
        # As a ratio of squares it is positive, and no less accurate while K is near M.
        ratio = np.sqrt(np.square(solved).sum(1) / np.square(preconditioned).sum(1))
        return torch.from_numpy(self.markov.inverse_diagonal() * ratio)

    def posterior_variance(self, targets: Sites) -> Tensor:
        if len(targets) <= _EXACT_TARGETS:
            return self.variance_by_solves(targets).clamp_min(0)
        forms, wide = targets.quadratic_forms(self.markov.structure.pattern)
        variance = multiply(forms, torch.from_numpy(self.markov.posterior_covariance)[:, None])[:, 0]
        if not self.markov.design.exact:
            variance = variance * self._variance_ratio(targets)
        if len(wide):
            variance = variance.index_copy(0, torch.from_numpy(wide), self.variance_by_solves(targets[wide]))
        return variance.clamp_min(0)

    @torch.no_grad()
    def _variance_ratio(self, targets: Sites) -> Tensor:
        """The true variance over the Markov one, from draws of both posteriors that share their random numbers."""
        generator = torch.Generator().manual_seed(self._seed)
        sums = torch.zeros(5, len(targets), dtype=torch.float64)
        for count in range(_DRAWS_AT_ONCE, _limits.PROBES + 1, _DRAWS_AT_ONCE):
            white, errors = self._draw(_DRAWS_AT_ONCE, generator)
            true = targets.gather(self._condition(white, errors, rough=True)).square()
            markov = targets.gather(self._condition_markov(white, errors)).square()
            sums += torch.stack([part.sum(1) for part in (true, markov, true * true, true * markov, markov * markov)])
            varies = sums[1] > 0
            ratio = torch.where(varies, sums[0] / sums[1], 1.0)
            scatter = (sums[2] - 2 * ratio * sums[3] + ratio**2 * sums[4]) / sums[0].square()
            # The standard deviation has half the relative error, and few draws understate it.
            error = (scatter[varies].sum() / varies.sum().clamp_min(1) * count / (count - 5)).clamp_min(0).sqrt() / 2
            if error <= (_DEVIATION_ERROR if self.discretisation.size < _LARGE else _LARGE_DEVIATION_ERROR):
                return ratio
        raise _limits.AccuracyError(
            f"After the limit of {_limits.PROBES} draws, the posterior standard deviations are only known to "
            f'{error:.1%}. Pass solver="dense", or predict at up to {_EXACT_TARGETS} points at a time, which is exact.'
        )

    @cached_property
    def _markov_root(self) -> Expansion:
        lumped, typical = self.markov.structure.lumped, self.discretisation.spectrum.typical

        def root(eigenvalues: np.ndarray) -> Tensor:
            polynomial = np.polynomial.polynomial.polyval(eigenvalues / typical, self.markov.design.coefficients)
            return torch.from_numpy(polynomial**-0.5)

        return expand(lumped, Goal(root, lumped.spectrum, 100 * self.power.tol, "sample"), 4 * _DRAWS_AT_ONCE)

    def _condition_markov(self, white: Tensor, errors: Tensor) -> Tensor:
        prior = self._markov_root.multiply(self.markov.structure.lumped.load(lumped_noise(self.discretisation, white)))
        return prior - torch.from_numpy(self.markov.smooth((self.sites.gather(prior) + errors).numpy()))
