"""The route for one field over time at up to some thousands of places, beside terms that stand still."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inference.dense import CROSS_ENTRIES, BlockSystem, inner_products
from gpmanifold._inference.kronecker import Correction, Gaps, Weights, Whole, both_ways
from gpmanifold._inference.sparse import settled_mean
from gpmanifold._inference.system import Evaluation, Slopes
from gpmanifold._inference.time.timetable import Timetable
from gpmanifold._latent.latent import Change
from gpmanifold._latent.product import OfTime, Product, whole_block
from gpmanifold._latent.stack import Stack, StackSites

_PAIR_ENTRIES = 2**23


class _Cross(NamedTuple):
    """The modes of some targets' covariances with the table: time[when] ⊗ space[where] + u ⊗ static[where]."""

    rows: np.ndarray
    when: np.ndarray
    where: np.ndarray
    time: Tensor
    space: Tensor
    static: Tensor | None

    def pairs(self, by_time: Tensor, by_place: Tensor) -> Tensor:
        """For each target, by_place[where] @ by_time[when], from (times, places, k) and (targets' places, places)."""
        if len(by_time) * len(by_place) <= 8 * len(self.when):
            return (by_place @ by_time)[self.when, self.where]
        order = np.argsort(self.when, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(self.when[order])) + 1)
        return torch.cat([by_place[self.where[run]] @ by_time[self.when[run[0]]] for run in runs])[np.argsort(order)]


class GridSystem(BlockSystem):
    route = "grid"

    def __init__(
        self, prior: Stack, sites: StackSites, noise: Tensor, timetable: Timetable, repeated: bool, seed: int
    ) -> None:
        super().__init__(prior, sites, noise)
        self._timetable, self._seed, (self._moving,) = timetable, seed, timetable.moving
        product, times, variances = prior.terms[self._moving], timetable.times[self._moving], timetable.by_place(noise)
        assert isinstance(product, Product) and times is not None and variances is not None
        self._product, self._times, self._time = product, times, whole_block(product.time, times, repeated)
        self._spatial = [product.space if term is product else term for term in prior.terms]
        self._blocks = [whole_block(*pair, repeated) for pair in zip(self._spatial, timetable.places, strict=True)]
        static = self._static([block.value for block in self._blocks])
        self._whole = Whole(self._time.value, self._blocks[self._moving].value, static, variances)
        empty = np.flatnonzero(np.bincount(timetable.cells, minlength=timetable.shape[0] * timetable.shape[1]) == 0)
        self._gaps = Gaps(self._whole, *np.divmod(empty, timetable.shape[1]))
        self.is_exact = self._gaps.are_few

    def _static(self, blocks: list[Tensor]) -> Tensor | None:
        others = [block for term, block in enumerate(blocks) if term != self._moving]
        return torch.stack(others).sum(0) if others else None

    def _solved_modes(self, rhs: Tensor, tolerance: float) -> Tensor:
        return self._gaps.solve(self._whole.modes(self._timetable.table(rhs.detach())), tolerance)

    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        return self._timetable.columns(self._whole.table(self._solved_modes(rhs, tolerance)))

    @cached_property
    def _correction(self) -> Correction:
        return self._gaps.correction(self._seed)

    def evaluate(self, rhs: Tensor) -> Evaluation:
        return Evaluation(self.solve(rhs), self._whole.logdet + self._correction.logdet, self._correction.logdet_error)

    @cached_property
    def _weights(self) -> Weights:
        return self._whole.weights(*self._correction[:2])

    def _changed(self, term: int, change: Change, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes of the one block that changes, and δK vectors."""
        table, time, space = self._timetable.table(vectors), self._time.value, self._blocks[term].value
        if isinstance(change, OfTime):
            blocks = self._time.slope(change.change)
            tables = [both_ways(block, space, table) for block in blocks]
        else:
            blocks, time = self._blocks[term].slope(change), time if term == self._moving else torch.ones_like(time)
            tables = [both_ways(time, block, table) for block in blocks]
        return blocks, self._timetable.columns(torch.stack(tables))

    def product(self, term: int, change: Change, vectors: Tensor) -> Tensor:
        return self._changed(term, change, vectors)[1]

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        blocks, products = self._changed(term, change, vectors)
        time, space, static = self._weights
        weights = time if isinstance(change, OfTime) else space if term == self._moving else static
        assert weights is not None
        return Slopes(inner_products(blocks, weights), products)

    def _diagonal(self, correction: Correction) -> Tensor:
        left = self._whole.table(correction.left)
        right = left if correction.right is correction.left else self._whole.table(correction.right)
        return self._timetable.columns((self._whole_diagonal - (left * right).sum(2))[..., None])[:, 0]

    @cached_property
    def _whole_diagonal(self) -> Tensor:
        return self._whole.diagonal()

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        return self._diagonal(self._correction)

    def _settled(self, estimate: Callable[[Correction], Tensor]) -> Tensor:
        if self.is_exact:
            return estimate(self._correction)
        return settled_mean(lambda seed: estimate(self._gaps.correction(self._seed + seed)))

    def inverse_diagonal(self) -> Tensor:
        return self._settled(self._diagonal)

    def _crosses(self, targets: StackSites) -> Iterator[_Cross]:
        timetable, whole = Timetable.of(targets), self._whole
        times = timetable.times[self._moving]
        assert times is not None
        time, height = self._product.time.cross(times, self._times) @ whole.time_vectors, self._timetable.shape[1]
        for start in range(0, timetable.shape[1], height := CROSS_ENTRIES // (4 * height)):
            parts = zip(self._spatial, timetable.places, self._timetable.places, strict=True)
            blocks = [term.cross(new[start : start + height], old) @ whole.space_vectors for term, new, old in parts]
            rows = np.flatnonzero((timetable.where >= start) & (timetable.where < start + height))
            where = timetable.where[rows] - start
            yield _Cross(rows, timetable.when[rows], where, time, blocks[self._moving], self._static(blocks))

    def _against(self, cross: _Cross, modes: Tensor) -> Tensor:
        """The targets' covariances with the table, times the columns that have these modes."""
        values = cross.pairs(torch.tensordot(cross.time, modes, 1), cross.space)
        if cross.static is None:
            return values
        return values + (cross.static @ torch.tensordot(self._whole.ones, modes, 1))[cross.where]

    def _at_targets(self, targets: StackSites, width: int, compute: Callable[[_Cross], Tensor]) -> Tensor:
        values = torch.zeros(len(targets), width, dtype=torch.float64)
        for cross in self._crosses(targets):
            values = values.index_copy(0, torch.from_numpy(cross.rows), compute(cross))
        return values

    def smooth(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Callable[[StackSites], Tensor]]:
        modes = self._solved_modes(values, 1e-7)
        return (
            self._timetable.columns(self._whole.table(modes)),
            lambda targets: self._at_targets(targets, values.shape[1], lambda cross: self._against(cross, modes)),
        )

    def _explained(self, cross: _Cross) -> Tensor:
        """The variance that the whole table would explain."""
        whole = self._whole
        explained = cross.pairs((cross.time.square() @ whole.inverse)[..., None], cross.space.square())[:, 0]
        if cross.static is None or whole.coupling is None:
            return explained
        reach, pieces = cross.time @ whole.reach, []
        for rows in np.array_split(
            np.arange(len(explained)), 1 + len(explained) * len(whole.strength) // _PAIR_ENTRIES
        ):
            static, shared = cross.static[cross.where[rows]], cross.space[cross.where[rows]] * reach[cross.when[rows]]
            loads = shared + static * whole.strength
            pieces.append((static * (shared + loads) - loads @ whole.coupling * loads).sum(1))
        return explained + torch.cat(pieces)

    def posterior_variance(self, targets: StackSites) -> Tensor:
        prior = self.prior.variance(targets)

        def variances(cross: _Cross) -> Tensor:
            if_whole = prior[cross.rows] - self._explained(cross)

            def with_gaps(correction: Correction) -> Tensor:
                left = self._against(cross, correction.left)
                right = left if correction.right is correction.left else self._against(cross, correction.right)
                return if_whole + (left * right).sum(1)

            return self._settled(with_gaps)[:, None]

        return self._at_targets(targets, 1, variances)[:, 0].clamp_min(0)
