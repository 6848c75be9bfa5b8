"""A full table with one field over time at up to some thousands of places, beside terms that stand still.

Its covariance is K = T ⊗ S + 11ᵀ ⊗ S₀ + I ⊗ D. Let T = U Λ Uᵀ, and let R hold the eigenvectors of S relative to D:
RᵀSR = diag(s) and RᵀDR = I. In the modes Uᵀ y R of a table y, K is the diagonal Δₖᵢ = λₖ sᵢ + 1 plus u uᵀ ⊗ RᵀS₀R, with
u = Uᵀ1. Woodbury's identity gives F y = y / Δ − E ∘ C Σₖ (E ∘ y)ₖ, where

    E = u / Δ                                is the solved constant,
    h = Σₖ uₖ Eₖ                             is the precision that the table has for what stands still,
    C = (I + RᵀS₀R diag(h))⁻¹ RᵀS₀R          is the posterior covariance of that.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import LinAlgError, cholesky_banded
from torch import Tensor

from gpmanifold._inference.dense import inner_products
from gpmanifold._inference.system import Evaluation
from gpmanifold._inference.time.full_table import Correction, FullTable, eigenpairs_at, in_time
from gpmanifold._inference.time.separable import PIECE_ENTRIES, AnchoredTerm, Extent, groups_of_places, paired_products
from gpmanifold._inference.time.timetable import Timetable
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Change
from gpmanifold._latent.product import OfTime, Product, block_at_sites
from gpmanifold._latent.stack import Stack, StackSites

# Gaps are taken exactly while a table for each holds no more numbers than this, and takes no more operations.
_EXACT_ENTRIES, _EXACT_FLOPS = 2**25, 1e10
_SECONDS_PER_FLOP = 1e-10
# The band among the gaps spans up to this many steps in time, until its entries fall to this share of the diagonal's.
_MOST_LAGS, _NEGLIGIBLE_LAG = 4, 0.01
# Past this many numbers it spans one time only, and past the second only its diagonal is kept.
_BAND_ENTRIES, _MOST_BAND_ENTRIES = 2**25, 2**28
# The rows of R at the gaps are kept, up to this many numbers.
_KEPT_ENTRIES = 2**26
# Patterns in time that are this much weaker than the first are left out of the static terms' share of diag F.
_PATTERN_TOLERANCE = 1e-6


def has_few_gaps(timetable: Timetable) -> bool:
    times, places = timetable.shape
    entries = timetable.gap_count * times * places
    return entries <= _EXACT_ENTRIES and entries * (times + places) <= _EXACT_FLOPS


def solve_seconds(timetable: Timetable) -> float:
    """About how long one column takes, into the modes and back."""
    times, places = timetable.shape
    return _SECONDS_PER_FLOP * times * places * (times + places)


def _in_space(matrix: Tensor, table: Tensor) -> Tensor:
    return (table.mT.flatten(0, 1) @ matrix.T).reshape(len(table), table.shape[2], len(matrix)).mT


def _both_ways(time: Tensor, space: Tensor, table: Tensor) -> Tensor:
    """(time ⊗ space) times a table."""
    return in_time(time, _in_space(space, table))


class _Gradients(NamedTuple):
    """The gradients of a log-determinant in T, S and S₀."""

    time: Tensor
    space: Tensor
    static: Tensor | None


class _Cross(NamedTuple):
    """The modes of some targets' covariances with the table: time[when] ⊗ space[where] + u ⊗ static[where]."""

    targets: StackSites
    when: np.ndarray
    where: np.ndarray
    time: Tensor
    space: Tensor
    static: Tensor | None


class EigenTable(FullTable):
    route = "table"

    def __init__(self, prior: Stack, timetable: Timetable, noise: Tensor, repeated: bool) -> None:
        """`noise` has a variance for each place."""
        self._prior, self.timetable, (self._moving,) = prior, timetable, timetable.moving
        product, times = prior.terms[self._moving], timetable.times[self._moving]
        assert isinstance(product, Product) and times is not None
        self._axis, self._times, self._time = product.time, times, block_at_sites(product.time, times, repeated)
        self._spatial = [product.space if term is product else term for term in prior.terms]
        self._blocks = [block_at_sites(*pair, repeated) for pair in zip(self._spatial, timetable.places, strict=True)]
        self._time_values, self._time_vectors = eigenpairs_at(product.time, times)
        root = noise.rsqrt()[:, None]
        self._space_values, vectors = torch.linalg.eigh(root * self._blocks[self._moving].value * root.T)
        self._space_vectors = root * vectors
        self._inverse = 1 / (torch.outer(self._time_values, self._space_values).clamp_min(0) + 1)  # 1 / Δ
        self._logdet = (len(times) * noise.log().sum() - self._inverse.log().sum()).item()
        self._constant = self._time_vectors.sum(0)  # u
        self._solved_constant = self._constant[:, None] * self._inverse  # E
        self._static_precision = self._constant @ self._solved_constant  # h
        self._static_covariance: Tensor | None = None  # C
        if (static := self._static([block.value for block in self._blocks])) is not None:
            root = self._static_precision.sqrt()[:, None]
            scaled = root * (self._space_vectors.T @ static @ self._space_vectors) * root.T
            factor = torch.linalg.cholesky(scaled + torch.eye(len(scaled)))
            self._static_covariance = torch.cholesky_solve(scaled, factor) / root / root.T
            self._logdet += 2 * factor.diagonal().log().sum().item()
        self._last_cross: _Cross | None = None
        self._last_gradients: tuple[Correction, _Gradients] | None = None

    def _static(self, blocks: list[Tensor]) -> Tensor | None:
        """The sum of the blocks of the terms that stand still, if there are any."""
        others = [block for term, block in enumerate(blocks) if term != self._moving]
        return torch.stack(others).sum(0) if others else None

    @property
    def has_few_gaps(self) -> bool:
        return has_few_gaps(self.timetable)

    @property
    def solve_seconds(self) -> float:
        return solve_seconds(self.timetable)

    def modes(self, table: Tensor) -> Tensor:
        return _both_ways(self._time_vectors.T, self._space_vectors.T, table)

    def table(self, modes: Tensor) -> Tensor:
        return _both_ways(self._time_vectors, self._space_vectors, modes)

    def _over_time(self, modes: Tensor) -> Tensor:
        """uᵀ modes, (places, k)."""
        return in_time(self._constant[None], modes)[0]

    def solve(self, modes: Tensor, tolerance: float = 0.0) -> Tensor:
        solved = self._inverse[..., None] * modes
        if self._static_covariance is not None:
            solved = solved - self._solved_constant[..., None] * (self._static_covariance @ self._over_time(solved))
        return solved

    def evaluate(self, modes: Tensor) -> Evaluation:
        return Evaluation(self.solve(modes), self._logdet, 0.0)

    # The gaps. Only their own rows of R are needed, which is much cheaper than a whole change of basis.

    @cached_property
    def _gap_starts(self) -> list[int]:
        """The number of the first gap at each time, and the number of gaps."""
        return np.searchsorted(self.timetable.gaps[0], np.arange(len(self._times) + 1)).tolist()

    @cached_property
    def _kept_gap_vectors(self) -> Tensor | None:
        where = self.timetable.gaps[1]
        return self._space_vectors[where] if len(where) * len(self._space_vectors) <= _KEPT_ENTRIES else None

    def _gap_run(self, time: int) -> slice:
        return slice(self._gap_starts[time], self._gap_starts[time + 1])

    def _gap_vectors(self, time: int) -> Tensor:
        """The rows of R at the gaps of one time."""
        run, kept = self._gap_run(time), self._kept_gap_vectors
        return self._space_vectors[self.timetable.gaps[1][run]] if kept is None else kept[run]

    def modes_of_gaps(self, loads: Tensor) -> Tensor:
        table = loads.new_empty(*self._inverse.shape, loads.shape[1])
        for time, row in enumerate(table):
            torch.matmul(self._gap_vectors(time).T, loads[self._gap_run(time)], out=row)
        return in_time(self._time_vectors.T, table)

    def at_gaps(self, modes: Tensor) -> Tensor:
        return torch.cat([self._gap_vectors(time) @ row for time, row in enumerate(in_time(self._time_vectors, modes))])

    def _band_height(self, lags: int) -> int:
        starts = np.array(self._gap_starts)
        return int((starts[np.minimum(np.arange(len(starts) - 1) + lags + 1, len(starts) - 1)] - starts[:-1]).max())

    def _lagged_inverses(self) -> list[Tensor]:
        """For lags of 0, 1, … steps: F between each time and a later one in each mode of space, (times, places)."""
        vectors, count = self._time_vectors, self.timetable.gap_count
        lagged = [vectors.square() @ self._inverse]
        for lag in range(1, min(_MOST_LAGS, len(vectors) - 1) + 1):
            following = (vectors[:-lag] * vectors[lag:]) @ self._inverse
            if count * self._band_height(lag) > _BAND_ENTRIES or following.norm() < _NEGLIGIBLE_LAG * lagged[0].norm():
                break
            lagged.append(following)
        return lagged

    def _band(self, lagged: list[Tensor]) -> np.ndarray:
        """The lower band of F among the gaps up to these lags, without the share of the terms that stand still."""
        times = len(self._times)
        band = np.zeros((self._band_height(len(lagged) - 1), self.timetable.gap_count), order="F")
        for time in range(times):
            own = self._gap_vectors(time)
            blocks = [
                own * each[time] @ self._gap_vectors(time + lag).T for lag, each in enumerate(lagged[: times - time])
            ]
            for number, row in enumerate(torch.cat(blocks, 1).numpy()):
                band[: len(row) - number, self._gap_starts[time] + number] = row[number:]
        return band

    def factor_among_gaps(self) -> np.ndarray:
        lagged = self._lagged_inverses()
        if self.timetable.gap_count * self._band_height(0) <= _MOST_BAND_ENTRIES:
            # Cutting a band out of a positive definite matrix may spoil it, but a triangular taper does not.
            for taper in (0.0, 1 / len(lagged)):
                band = self._band([(1 - taper * lag) * each for lag, each in enumerate(lagged)])
                try:
                    return cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
                except LinAlgError:
                    continue
        return (lagged[0] @ self._space_vectors.square().T)[self.timetable.gaps].sqrt().numpy()[None]

    # Slopes.

    @cached_property
    def _diagonal(self) -> Tensor:
        vectors = self._space_vectors
        diagonal = self._time_vectors.square() @ self._inverse @ vectors.square().T
        if self._static_covariance is None:
            return diagonal
        # A few patterns in time span U E, each at the cost of one product of matrices.
        root = self._static_precision.sqrt()
        patterns, sizes, loadings = torch.linalg.svd(self._time_vectors @ self._solved_constant / root, False)
        rank = int((sizes > _PATTERN_TOLERANCE * sizes[0]).sum())
        loadings, patterns = sizes[:rank, None] * loadings[:rank] * root, patterns[:, :rank]
        for first in range(rank):
            pairs = (vectors * loadings[first]) @ self._static_covariance * vectors @ loadings.T
            diagonal -= patterns[:, first, None] * (patterns @ pairs.T)
        return diagonal

    def diagonal(self) -> Tensor:
        return self._diagonal

    def _gradients(self, correction: Correction) -> _Gradients:
        if self._last_gradients is not None and self._last_gradients[0] is correction:
            return self._last_gradients[1]
        times, values, solved = self._time_values, self._space_values, self._solved_constant
        left, right = correction.left, correction.right
        time = torch.diag(self._inverse @ values) - (left * values[:, None]).flatten(1) @ right.flatten(1).T
        by_place = (left * times[:, None, None]).mT.flatten(0, 1).T @ right.mT.flatten(0, 1)
        space, static = torch.diag(times @ self._inverse) - by_place, None
        if (covariance := self._static_covariance) is not None:
            precision = self._static_precision
            time -= (solved * values * covariance.diagonal()) @ solved.T
            space -= covariance * (solved.T * times @ solved)
            static = torch.diag(precision) - precision[:, None] * covariance * precision
            static -= self._over_time(left) @ self._over_time(right).T
            static = self._space_vectors @ static @ self._space_vectors.T
        time = self._time_vectors @ time @ self._time_vectors.T
        self._last_gradients = correction, _Gradients(time, self._space_vectors @ space @ self._space_vectors.T, static)
        return self._last_gradients[1]

    def _changed(self, term: int, change: Change, table: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes of the one block that changes, and δK times the table."""
        time, space = self._time.value, self._blocks[term].value
        if isinstance(change, OfTime):
            blocks = self._time.slope(change.change)
            return blocks, torch.stack([_both_ways(block, space, table) for block in blocks])
        blocks, time = self._blocks[term].slope(change), time if term == self._moving else torch.ones_like(time)
        return blocks, torch.stack([_both_ways(time, block, table) for block in blocks])

    def product(self, term: int, change: Change, table: Tensor) -> Tensor:
        return self._changed(term, change, table)[1]

    def slopes(
        self, term: int, change: Change, table: Tensor, correction: Correction, cheap: bool
    ) -> tuple[Tensor, Tensor]:
        blocks, products = self._changed(term, change, table)
        time, space, static = self._gradients(correction)
        gradient = time if isinstance(change, OfTime) else space if term == self._moving else static
        assert gradient is not None
        return inner_products(blocks, gradient), products

    # Predictions.

    def pieces(self, targets: StackSites) -> Iterator[np.ndarray]:
        places = [self._extent(term).sites(part)[1] for term, part in enumerate(targets.parts)]
        return groups_of_places(places, self.timetable.shape[1])

    def _extent(self, term: int) -> Extent:
        return Extent.TIME_AND_SPACE if term == self._moving else Extent.SPACE

    def _cross(self, targets: StackSites) -> _Cross:
        """The last result is kept, because every round of probes asks for it again."""
        if (last := self._last_cross) is not None and last.targets is targets:
            return last
        wanted = Timetable.of(targets)
        times = wanted.times[self._moving]
        assert times is not None
        parts = zip(self._spatial, wanted.places, self.timetable.places, strict=True)
        blocks = [term.cross(new, old) @ self._space_vectors for term, new, old in parts]
        time = self._axis.cross(times, self._times) @ self._time_vectors
        cross = _Cross(targets, wanted.when, wanted.where, time, blocks[self._moving], self._static(blocks))
        self._last_cross = None if targets.wants_gradient else cross
        return cross

    def _mean(self, cross: _Cross, solved: Tensor) -> Tensor:
        values = paired_products(in_time(cross.time, solved), cross.space, cross.when, cross.where)
        return values if cross.static is None else values + (cross.static @ self._over_time(solved))[cross.where]

    def mean(self, solved: Tensor) -> Callable[[StackSites], Tensor]:
        def at(targets: StackSites) -> Tensor:
            values = solved.new_zeros(len(targets), solved.shape[2])
            for rows in self.pieces(targets):
                cross = self._cross(targets if len(rows) == len(targets) else targets[rows])
                values = values.index_copy(0, torch.from_numpy(rows), self._mean(cross, solved))
            return values

        return at

    def variance(self, targets: StackSites) -> Tensor:
        cross, covariance = self._cross(targets), self._static_covariance
        by_time = (cross.time.square() @ self._inverse)[..., None]
        variance = self._prior.variance(targets)
        variance = variance - paired_products(by_time, cross.space.square(), cross.when, cross.where)[:, 0]
        if cross.static is None or covariance is None:
            return variance
        through_constant, explained = cross.time @ self._solved_constant, []
        for rows in np.array_split(np.arange(len(targets)), 1 + 2 * len(targets) * len(covariance) // PIECE_ENTRIES):
            static = cross.static[cross.where[rows]]
            shared = cross.space[cross.where[rows]] * through_constant[cross.when[rows]]
            loads = shared + static * self._static_precision
            explained.append((static * (shared + loads) - loads @ covariance * loads).sum(1))
        return variance - torch.cat(explained)

    def anchored_terms(self) -> Sequence[AnchoredTerm]:
        timetable, terms = self.timetable, []
        weights = Sites.at_vertices(timetable.where, timetable.shape[1])
        for number, (term, places, block) in enumerate(
            zip(self._prior.terms, timetable.places, self._blocks, strict=True)
        ):
            times = self._times[timetable.when] if number == self._moving else Extent.SPACE.sites(weights)[0]
            terms.append(AnchoredTerm(term, self._extent(number), times, places, weights, block))
        return terms
