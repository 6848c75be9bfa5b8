"""The route for a whole table of times × places, however many places: a rotation in time splits it.

If one orthogonal U makes every term's covariance in time diagonal, row k of Uᵀ y is a problem in space alone, with the
terms scaled by their k-th eigenvalues. For one field over time, U holds its eigenvectors. For replicates, beside terms
that they all share, U parts their mean from the rest, and the rest are one problem with many right-hand sides.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._inference.system import Evaluation, Slopes, System
from gpmanifold._inference.time.timetable import Timetable
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Change
from gpmanifold._latent.product import OfTime, Product, ProductSites
from gpmanifold._latent.stack import Stack, StackSites

# From a problem in space, its number, and how many rows share it.
Build = Callable[[Stack, StackSites, Tensor, int, int], System]


def are_replicates(prior: Stack) -> bool:
    return all(isinstance(term.time, Effects) for term in prior.terms if isinstance(term, Product))


def can_rotate(prior: Stack, timetable: Timetable) -> bool:
    times, places = timetable.shape
    each_once = all(
        part is None or (part.size == len(part.support) == len(part.matrix.columns) == times and part.is_selection)
        for part in timetable.times
    )
    return times * places == len(timetable.when) and each_once and (are_replicates(prior) or len(prior.terms) == 1)


class _Part(NamedTuple):
    rows: slice
    terms: list[int]
    system: System


class RotatedSystem(System):
    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, timetable: Timetable, build: Build) -> None:
        super().__init__(prior, sites, noise)
        self._timetable, self._vectors, (count, places) = timetable, None, timetable.shape
        scales = torch.zeros(len(prior.terms), count, dtype=torch.float64)
        for row, term, times in zip(scales, prior.terms, timetable.times, strict=True):
            if times is None or not isinstance(term, Product):
                row[0] = count
            elif isinstance(term.time, Effects):
                row[:] = term.time.scale
            else:
                self._time = term.time.block(times, repeated=False)
                values, self._vectors = torch.linalg.eigh(self._time.value)
                row[:] = values.clamp_min(1e-14 * values.max())
        shared = len(timetable.moving) < len(prior.terms)
        ends = range(count + 1) if self._vectors is not None else [0, 1, count] if shared else [0, count]
        spatial = [term.space if isinstance(term, Product) else term for term in prior.terms]
        once, variances = Sites.at_vertices(np.zeros(places, dtype=np.int64), 1), timetable.by_place(noise)
        assert variances is not None
        self._parts, every = [], [ProductSites(once, part) for part in timetable.places]
        for number, rows in enumerate(map(slice, ends, ends[1:])):
            terms = scales[:, rows.start].nonzero()[:, 0].tolist()
            stack = Stack([Product(Effects(1, scales[term, rows.start].item()), spatial[term]) for term in terms])
            system = build(
                stack, StackSites([every[term] for term in terms]), variances, number, rows.stop - rows.start
            )
            self._parts.append(_Part(rows, terms, system))
        self.route, self.degrees = f"{system.route} (rotated in time)", self._parts[0].system.degrees
        self.has_cheap_slopes = any(part.system.has_cheap_slopes for part in self._parts)
        self.is_exact = all(part.system.is_exact for part in self._parts)

    def _rotate(self, table: Tensor, *, back: bool = False) -> Tensor:
        if self._vectors is not None:
            return torch.tensordot(self._vectors if back else self._vectors.T, table, 1)
        mirror = torch.full((len(table),), len(table) ** -0.5, dtype=torch.float64)
        mirror[0] -= 1
        along = torch.tensordot(mirror, table, 1) * (2 / mirror.square().sum())
        return table - mirror.reshape(-1, *[1] * along.ndim) * along

    def _by_parts(self, rhs: Tensor, solve: Callable[[_Part, Tensor], Tensor]) -> Tensor:
        table = self._rotate(self._timetable.table(rhs.detach()))
        sizes = table.square().sum(1)
        for part in self._parts:
            # What is the same in all replicates, like the intercept, has nothing but its mean.
            rows, columns = (sizes[part.rows] > 1e-26 * sizes.sum(0)).nonzero().T
            solved = solve(part, table[part.rows][rows, :, columns].T.contiguous())
            table[part.rows] = 0
            table[part.rows][rows, :, columns] = solved.T
        return self._timetable.columns(self._rotate(table, back=True))

    def solve(self, rhs: Tensor, tolerance: float = 1e-7) -> Tensor:
        return self._by_parts(rhs, lambda part, columns: part.system.solve(columns, tolerance))

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        return self._by_parts(rhs, lambda part, columns: part.system.approximate_solve(columns))

    def evaluate(self, rhs: Tensor) -> Evaluation:
        logdets, errors = [], []

        def evaluate(part: _Part, columns: Tensor) -> Tensor:
            solution, logdet, error = part.system.evaluate(columns)
            logdets.append(logdet * (part.rows.stop - part.rows.start))
            errors.append(error * (part.rows.stop - part.rows.start))
            return solution

        return Evaluation(self._by_parts(rhs, evaluate), sum(logdets), math.hypot(*errors))

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        changes, traces = [change] * len(self._parts), []
        if isinstance(change, OfTime) and self._vectors is not None:
            changes = list(map(OfTime, (self._time.slope(change.change) @ self._vectors * self._vectors).sum(1).T))
        for (rows, terms, system), own in zip(self._parts, changes, strict=True):
            if term in terms:
                traces.append((rows.stop - rows.start) * system.trace(terms.index(term), own, cheap=cheap))
        return Slopes(torch.stack(traces).sum(0), self.product(term, change, vectors))

    def _shares(self, weights: Tensor) -> list[Tensor]:
        """How much of each column of weights over the times falls to each part."""
        rotated = self._rotate(weights)
        return [rotated[rows][0] if len(rotated[rows]) == 1 else rotated[rows].norm(dim=0) for rows, *_ in self._parts]

    def _diagonal(self, of: Callable[[System], Tensor]) -> Tensor:
        count = self._timetable.shape[0]
        if self._vectors is None:
            shares = (
                torch.tensor([rows.stop - rows.start for rows, *_ in self._parts]).double().expand(count, -1) / count
            )
        else:
            shares = self._vectors.square()
        return self._timetable.columns((shares @ torch.stack([of(part.system) for part in self._parts]))[..., None])[
            :, 0
        ]

    def inverse_diagonal(self) -> Tensor:
        return self._diagonal(lambda system: system.inverse_diagonal())

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        return self._diagonal(lambda system: system.noise_slopes(cheap=cheap))

    def posterior_variance(self, targets: StackSites) -> Tensor:
        timetable, count = Timetable.of(targets), self._timetable.shape[0]
        shares = [
            self._shares(
                torch.full((count, timetable.shape[0]), 1 / count, dtype=torch.float64)
                if old is None or new is None
                else old.gather(new.dense().T)
            )
            for old, new in zip(self._timetable.times, timetable.times, strict=True)
        ]
        variance = torch.zeros(len(targets), dtype=torch.float64)
        for number, (_, terms, system) in enumerate(self._parts):
            # Times that weigh the terms in the same proportions ask the same questions of a part.
            weights = torch.stack([shares[term][number] for term in terms], 1)
            largest = weights.gather(1, weights.abs().argmax(1, keepdim=True))
            kinds, kind = np.unique((weights / largest).nan_to_num().numpy().round(12), axis=0, return_inverse=True)
            asked, places = np.unique(
                kind.ravel()[timetable.when] * timetable.shape[1] + timetable.where, return_inverse=True
            )
            which, where = np.divmod(asked, timetable.shape[1])
            once = Sites.at_vertices(np.zeros(len(asked), dtype=np.int64), 1)
            parts = [
                ProductSites(once.scaled(kinds[which, j]), timetable.places[t][where]) for j, t in enumerate(terms)
            ]
            variance = (
                variance + largest[timetable.when, 0].square() * system.posterior_variance(StackSites(parts))[places]
            )
        return variance
