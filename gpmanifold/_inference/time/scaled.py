"""A full table at any number of places, whose problems in space are left to the other routes.

After the rotation, row k of the table is a problem in space alone, with each term scaled by its k-th eigenvalue in
time. For replicates, beside terms that they all share, the rotation parts their mean from the rest, and the rest are
one problem with many right-hand sides. For one field over time the problems differ by one scale, so a few of them,
which scale_nodes.py chooses, serve all the rows.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inference.system import Evaluation, System
from gpmanifold._inference.time.full_table import Correction, FullTable, eigenpairs_at, in_time, is_permutation
from gpmanifold._inference.time.scale_nodes import FOR_EXACT, FOR_PROBES, scale_nodes
from gpmanifold._inference.time.separable import paired_products
from gpmanifold._inference.time.timetable import Timetable
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Change
from gpmanifold._latent.product import OfTime, Product, ProductSites
from gpmanifold._latent.stack import Stack, StackSites
from gpmanifold._numerics.conjugate_gradients import conjugate_gradients

# Gaps are taken exactly up to about the number of solves that probes would need, while their tables are small.
_EXACT_GAPS, _EXACT_ENTRIES = 100, 2**25
# About how many products with a term one solve takes.
_PRODUCTS_PER_SOLVE = 20
# What is this small beside the rest of its column, in squares, is rounding.
_NEGLIGIBLE_SQUARE = 1e-26
# A term needs a positive scale, so smaller eigenvalues in time are raised to this share of the largest.
_LEAST_EIGENVALUE = 1e-14
# A quadratic form has the square of a solve's error, so these leave 1e-8 in a likelihood and 1e-3 in a curvature.
_LIKELIHOOD_TOLERANCE, _CURVATURE_TOLERANCE = 1e-4, 3e-2
_EXACT_TOLERANCE = 1e-8  # Beside exact solvers, where the solution itself enters exact gradients.
_TINY = 1e-300


class InSpace(NamedTuple):
    """How the problems in space are solved."""

    # A system from the terms, the sites, the noise, the problem's number, and how many rows it stands for.
    build: Callable[[Stack, StackSites, Tensor, int, int], System]
    is_exact: Callable[[Stack, StackSites, Tensor], bool]


def are_replicates(prior: Stack) -> bool:
    return all(isinstance(term.time, Effects) for term in prior.terms if isinstance(term, Product))


def can_scale(prior: Stack, timetable: Timetable) -> bool:
    """Whether one rotation makes every term's covariance in time diagonal."""
    each_once = all(times is None or is_permutation(times) for times in timetable.times)
    return each_once and (are_replicates(prior) or len(prior.terms) == 1)


def has_few_gaps(timetable: Timetable) -> bool:
    return timetable.gap_count <= min(_EXACT_GAPS, _EXACT_ENTRIES // math.prod(timetable.shape))


def scaled_table(prior: Stack, timetable: Timetable, noise: Tensor, in_space: InSpace) -> FullTable:
    """`noise` has a variance for each place."""
    return (_Replicates if are_replicates(prior) else _TiedTimes)(prior, timetable, noise, in_space)


def _at_one_time(places: Sites, factors: np.ndarray | None = None) -> ProductSites:
    once = Sites.at_vertices(np.zeros(len(places), dtype=np.int64), 1)
    return ProductSites(once if factors is None else once.scaled(factors), places)


class _Part(NamedTuple):
    """One problem in space."""

    rows: np.ndarray  # Those of the rotated table that it solves.
    weight: float  # How many rows it stands for in a sum over all.
    terms: list[int]
    system: System


class _ScaledTable(FullTable):
    """What replicates and tied times share."""

    _parts: list[_Part]
    _interpolation_error = 0.0

    def __init__(self, prior: Stack, timetable: Timetable, noise: Tensor) -> None:
        self._prior, self.timetable, self._noise = prior, timetable, noise
        self._spatial = [term.space if isinstance(term, Product) else term for term in prior.terms]
        self._places = [_at_one_time(places) for places in timetable.places]

    def _problem(self, scales: dict[int, float]) -> tuple[Stack, StackSites, Tensor]:
        """The problem in space with these terms at these scales."""
        terms = [Product(Effects(1, scale), self._spatial[term]) for term, scale in scales.items()]
        return Stack(terms), StackSites([self._places[term] for term in scales]), self._noise

    def _take(self, parts: list[_Part]) -> None:
        self._parts, systems = parts, [part.system for part in parts]
        self.route, self.degrees = f"table ({systems[-1].route} in space)", systems[0].degrees
        self.has_cheap_slopes = any(system.has_cheap_slopes for system in systems)
        self.is_exact = all(system.is_exact for system in systems)

    @property
    def has_few_gaps(self) -> bool:
        return has_few_gaps(self.timetable)

    @property
    def solve_seconds(self) -> float:
        return _PRODUCTS_PER_SOLVE * sum(term.product_price(1) for term in self._prior.terms)

    def _by_parts(self, modes: Tensor, solve: Callable[[_Part, np.ndarray, Tensor], Tensor]) -> Tensor:
        """`solve` takes a part, the row of each of its columns, and the columns."""
        solved, squares = torch.zeros_like(modes), modes.square().sum(1)
        for part in self._parts:
            # What is the same in all replicates, like the intercept, has nothing but its mean.
            rows, columns = np.nonzero((squares[part.rows] > _NEGLIGIBLE_SQUARE * squares.sum(0)).numpy())
            rows = part.rows[rows]
            solved[rows, :, columns] = solve(part, rows, modes[rows, :, columns].T.contiguous()).T
        return solved

    def _evaluate(self, part: _Part, rows: np.ndarray, columns: Tensor) -> Evaluation:
        return part.system.evaluate(columns)

    def evaluate(self, modes: Tensor) -> Evaluation:
        logdets, errors = [], [0.0 if self.is_exact else self._interpolation_error]

        def solve(part: _Part, rows: np.ndarray, columns: Tensor) -> Tensor:
            solution, logdet, error = self._evaluate(part, rows, columns)
            logdets.append(part.weight * logdet)
            errors.append(part.weight * error)
            return solution

        return Evaluation(self._by_parts(modes, solve), sum(logdets), math.hypot(*errors))

    def product(self, term: int, change: Change, table: Tensor) -> Tensor:
        cells = self.timetable.all_cells.parts[term]
        products = cells.gather(self._prior.terms[term].slope(change, cells.scatter(table.flatten(0, 1))))
        return products.reshape(len(products), *table.shape)

    def _trace(self, term: int, change: Change, cheap: bool) -> Tensor:
        parts = [part for part in self._parts if term in part.terms]
        traces = [part.weight * part.system.trace(part.terms.index(term), change, cheap=cheap) for part in parts]
        return torch.stack(traces).sum(0)

    def slopes(
        self, term: int, change: Change, table: Tensor, correction: Correction, cheap: bool
    ) -> tuple[Tensor, Tensor]:
        traces = self._trace(term, change, cheap)
        if self.timetable.gap_count:
            cells = self.timetable.all_cells.parts[term]
            left, right = (cells.scatter(self.table(side).flatten(0, 1)) for side in correction[:2])
            traces = traces - self._prior.terms[term].slope_form(change, left, right)
        return traces, self.product(term, change, table)

    @abstractmethod
    def _over_times(self, diagonals: Tensor, are_positive: bool) -> Tensor:
        """diag F, from the diagonal of each part's inverse, (parts, places)."""

    @cached_property
    def _diagonal(self) -> Tensor:
        return self._over_times(torch.stack([part.system.inverse_diagonal() for part in self._parts]), True)

    def diagonal(self) -> Tensor:
        return self._diagonal

    def noise_slopes(self, cheap: bool) -> Tensor:
        return self._over_times(torch.stack([part.system.noise_slopes(cheap=cheap) for part in self._parts]), False)

    def mean(self, solved: Tensor) -> Callable[[StackSites], Tensor]:
        fields = self._prior.multiply(self.timetable.all_cells.scatter(self.table(solved).flatten(0, 1)))
        return lambda targets: targets.gather(fields)

    def _rotated_weights(self, term: int, wanted: Timetable) -> Tensor:
        """The weights that make a term at the wanted times out of the rotated rows, (rows, wanted times)."""
        fitted, times, count = self.timetable.times[term], wanted.times[term], self.timetable.shape[0]
        if fitted is None or times is None:
            return self.modes(torch.full((count, wanted.shape[0]), 1 / count, dtype=torch.float64))
        return self.modes(fitted.gather(times.dense().T))


class _Replicates(_ScaledTable):
    """The rotation is the reflection that takes the first replicate to the direction of their mean."""

    def __init__(self, prior: Stack, timetable: Timetable, noise: Tensor, in_space: InSpace) -> None:
        super().__init__(prior, timetable, noise)
        count, own = timetable.shape[0], {}
        for number, term in enumerate(prior.terms):
            if isinstance(term, Product) and isinstance(term.time, Effects):
                own[number] = term.time.scale
        groups = [(np.arange(count), own)]
        if len(own) < len(prior.terms):
            with_shared = {term: own.get(term, float(count)) for term in range(len(prior.terms))}
            groups = [(np.arange(1), with_shared), (np.arange(1, count), own)]
        self._take(
            [
                _Part(rows, len(rows), list(scales), in_space.build(*self._problem(scales), number, len(rows)))
                for number, (rows, scales) in enumerate(groups)
            ]
        )

    def modes(self, table: Tensor) -> Tensor:
        mirror = torch.full((len(table),), len(table) ** -0.5, dtype=torch.float64)
        mirror[0] -= 1
        along = in_time(mirror[None], table) * (2 / mirror.square().sum())
        return table - mirror.reshape(-1, *[1] * (table.ndim - 1)) * along

    def table(self, modes: Tensor) -> Tensor:
        return self.modes(modes)

    def solve(self, modes: Tensor, tolerance: float) -> Tensor:
        return self._by_parts(modes, lambda part, _, columns: part.system.solve(columns, tolerance))

    def approximate_solve(self, modes: Tensor) -> Tensor:
        return self._by_parts(modes, lambda part, _, columns: part.system.approximate_solve(columns))

    def _over_times(self, diagonals: Tensor, are_positive: bool) -> Tensor:
        count = self.timetable.shape[0]
        return (diagonals.new_tensor([part.weight / count for part in self._parts]) @ diagonals).expand(count, -1)

    def variance(self, targets: StackSites) -> Tensor:
        wanted = Timetable.of(targets)
        weights = [self._rotated_weights(term, wanted) for term in range(len(self._prior.terms))]
        variance = self._noise.new_zeros(len(targets))
        for part in self._parts:
            # A target mixes the terms in one way in each of the part's rows, which are independent and alike. The rows
            # of a QR factor are fewer mixes with the same sum of variances.
            mixes = torch.stack([weights[term][part.rows].T for term in part.terms], 2).detach()
            for mix in torch.linalg.qr(mixes, mode="r")[1].unbind(1):
                variance = variance + self._variance_of_mix(part, wanted, mix.numpy())
        return variance

    def _variance_of_mix(self, part: _Part, wanted: Timetable, mix: np.ndarray) -> Tensor:
        """The variance in one of a part's rows, of the targets with these weights on its terms at each time."""
        variance, largest = self._noise.new_zeros(len(wanted.when)), mix[np.arange(len(mix)), np.abs(mix).argmax(1)]
        rows = np.flatnonzero(largest[wanted.when] ** 2 > _NEGLIGIBLE_SQUARE)
        if not len(rows):
            return variance
        # Times that weigh the terms in the same proportions ask the same questions.
        proportions = (mix / np.where(largest == 0, 1, largest)[:, None]).round(12) + 0.0
        kinds, kind = np.unique(proportions, axis=0, return_inverse=True)
        questions = kind.ravel()[wanted.when[rows]] * wanted.shape[1] + wanted.where[rows]
        questions, numbers = np.unique(questions, return_inverse=True)
        which, where = np.divmod(questions, wanted.shape[1])
        sites = [_at_one_time(wanted.places[term][where], kinds[which, at]) for at, term in enumerate(part.terms)]
        answers = part.system.posterior_variance(StackSites(sites))[numbers]
        return variance.index_copy(
            0, torch.from_numpy(rows), torch.from_numpy(largest[wanted.when[rows]] ** 2) * answers
        )


class _TiedTimes(_ScaledTable):
    """One field, rotated by the eigenvectors of its covariance in time. Each row is solved by its nearest node."""

    def __init__(self, prior: Stack, timetable: Timetable, noise: Tensor, in_space: InSpace) -> None:
        super().__init__(prior, timetable, noise)
        (term,), (times,) = prior.terms, timetable.times
        assert isinstance(term, Product) and times is not None
        self._axis, self._times = term.time, times
        values, self._vectors = eigenpairs_at(term.time, times)
        self._scales = values.clamp_min(max(_LEAST_EIGENVALUE * values.max().item(), _TINY**0.5))
        is_exact = in_space.is_exact(*self._problem({0: self._scales.median().item()}))
        nodes = scale_nodes(self._scales.numpy(), timetable.shape[1], FOR_EXACT if is_exact else FOR_PROBES)
        self._nodes, self._weights = torch.from_numpy(nodes.scales), torch.from_numpy(nodes.weights)
        nearest = (self._scales.log()[:, None] - self._nodes.log()).abs().argmin(1)
        self._ratios, self._interpolation_error = (self._scales / self._nodes[nearest]).numpy(), nodes.logdet_error
        parts = []
        for number, (scale, weight) in enumerate(
            zip(nodes.scales.tolist(), nodes.weights.sum(0).tolist(), strict=True)
        ):
            system = in_space.build(*self._problem({0: scale}), number, math.ceil(weight))
            parts.append(_Part(np.flatnonzero(nearest == number), weight, [0], system))
        self._take(parts)

    def modes(self, table: Tensor) -> Tensor:
        return in_time(self._vectors.T, table)

    def table(self, modes: Tensor) -> Tensor:
        return in_time(self._vectors, modes)

    def _is_at_node(self, part: _Part) -> bool:
        return bool((self._ratios[part.rows] == 1).all())

    def _solve(self, part: _Part, rows: np.ndarray, columns: Tensor, tolerance: float) -> Tensor:
        """Conjugate gradients at each column's own scale, with the node's problem as the preconditioner."""
        if not len(rows):
            return columns
        if self._is_at_node(part):
            return part.system.solve(columns, tolerance)
        system, ratios = part.system, torch.from_numpy(self._ratios[rows])

        # The columns have different matrices, so they are scaled alike and iterated as one long column.
        def multiply(vector: np.ndarray) -> np.ndarray:
            vectors = torch.from_numpy(vector).reshape(columns.shape)
            return (ratios * system.signal(vectors) + self._noise[:, None] * vectors).reshape(-1, 1).numpy()

        def precondition(vector: np.ndarray) -> np.ndarray:
            return system.approximate_solve(torch.from_numpy(vector).reshape(columns.shape)).reshape(-1, 1).numpy()

        with torch.no_grad():
            sizes = (columns * system.approximate_solve(columns)).sum(0).abs().sqrt().clamp_min(_TINY)
            rhs = (columns / sizes).reshape(-1, 1).numpy()
            solution = conjugate_gradients(multiply, precondition, rhs, tolerance)[0]
        return torch.from_numpy(solution).reshape(columns.shape) * sizes

    def solve(self, modes: Tensor, tolerance: float) -> Tensor:
        return self._by_parts(modes, lambda part, rows, columns: self._solve(part, rows, columns, tolerance))

    def approximate_solve(self, modes: Tensor) -> Tensor:
        def solve(part: _Part, rows: np.ndarray, columns: Tensor) -> Tensor:
            if self._is_at_node(part):
                return part.system.approximate_solve(columns)
            return self._solve(part, rows, columns, _CURVATURE_TOLERANCE)

        return self._by_parts(modes, solve)

    def _evaluate(self, part: _Part, rows: np.ndarray, columns: Tensor) -> Evaluation:
        if self._is_at_node(part):
            return part.system.evaluate(columns)
        solution = self._solve(part, rows, columns, _EXACT_TOLERANCE if self.is_exact else _LIKELIHOOD_TOLERANCE)
        return part.system.evaluate(columns[:, :0])._replace(solution=solution)

    def _at_rows(self, positive: Tensor) -> Tensor:
        """Positive values at the nodes, interpolated in logarithms to every row."""
        return (self._weights @ positive.clamp_min(_TINY).log()).exp()

    def _trace(self, term: int, change: Change, cheap: bool) -> Tensor:
        if not isinstance(change, OfTime):
            return super()._trace(term, change, cheap)
        unit = OfTime(self._noise.new_ones(1))
        in_scale = self._at_rows(torch.cat([part.system.trace(0, unit, cheap=cheap) for part in self._parts]))
        blocks = self._axis.block(self._times, repeated=False).slope(change.change)
        return (blocks @ self._vectors * self._vectors).sum(1) @ in_scale

    def _over_times(self, diagonals: Tensor, are_positive: bool) -> Tensor:
        return self._vectors.square() @ (self._at_rows(diagonals) if are_positive else self._weights @ diagonals)

    def variance(self, targets: StackSites) -> Tensor:
        wanted = Timetable.of(targets)
        places = StackSites([_at_one_time(wanted.places[0])])
        at_nodes = torch.stack([part.system.posterior_variance(places) for part in self._parts])
        by_row = self._scales[:, None] * self._at_rows(at_nodes / self._nodes[:, None])
        by_time = self._rotated_weights(0, wanted).T.square()[..., None]
        return paired_products(by_time, by_row.T, wanted.when, wanted.where)[:, 0]
