"""The order in which a Kalman filter meets the rows, and which terms move on the way.

The filter goes through *steps*. At each, every term is at one of its times, and the rows that see it at that time are
taken. Terms may have different times, such as days and years, and a row need not see them all.
"""

from typing import NamedTuple

import numpy as np

from gpmanifold._inference.time.separable import Extent
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.chain import Chain
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Latent
from gpmanifold._latent.product import Product, ProductSites
from gpmanifold._latent.stack import Stack, StackSites

# Rows whose directions agree to this many decimals are multiples of each other, but for rounding.
_DIRECTION_DECIMALS = 12


class Track(NamedTuple):
    """One term's part in a schedule. The rows are `times` in time, and `weights` on the `anchors` in space."""

    extent: Extent
    times: Sites
    anchors: Sites
    weights: Sites
    current: np.ndarray  # The number of its time at each step.

    def steps_at(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last step at which it is at each of these times. Both are −1 for a time that it skips."""
        first, last = np.full((2, self.times.size), -1)
        starts = np.flatnonzero(np.diff(self.current, prepend=-1))
        first[self.current[starts]], last[self.current[starts]] = starts, np.append(starts[1:], len(self.current)) - 1
        return first[entries], last[entries]


class Schedule(NamedTuple):
    """Each term's track, and the step at which each row is taken."""

    tracks: list[Track]
    steps: np.ndarray

    @property
    def step_count(self) -> int:
        return len(self.tracks[0].current)

    @property
    def state_size(self) -> int:
        return sum(len(track.anchors) for track in self.tracks)


def time_of(term: Latent) -> Latent:
    """A product's factor in time, or any other term itself."""
    return term.time if isinstance(term, Product) else term


def has_markov_time(term: Latent) -> bool:
    """Whether a filter can be built around this term."""
    return isinstance(time_of(term), Chain) or (isinstance(term, Product) and isinstance(term.time, Effects))


def schedule_of(prior: Stack, sites: StackSites, most_state: int) -> Schedule | None:
    """The schedule of these sites. None if its state would be larger, or no order of the rows suits all the chains.

    Independent effects move too, if each level has a run of steps to itself. Otherwise they stand still.
    """
    if sum(_least_anchors(part.space) for part in sites.parts if isinstance(part, ProductSites)) > most_state:
        return None
    extents, times = {}, {}
    for number, (term, part) in enumerate(zip(prior.terms, sites.parts, strict=True)):
        if has_markov_time(term) or isinstance(term, Effects):
            extent = Extent.TIME_AND_SPACE if isinstance(term, Product) else Extent.TIME
            if (when := _times_of_rows(*extent.sites(part))) is not None:
                extents[number], times[number] = extent, when
    axes = {number: extent.factors(prior.terms[number])[0] for number, extent in extents.items()}
    leading = [number for number, axis in axes.items() if isinstance(axis, Chain)]
    if not leading:
        replicated = [number for number, extent in extents.items() if extent is Extent.TIME_AND_SPACE]
        leading = sorted(replicated, key=lambda number: axes[number].size)[-1:]
    if not leading:
        return None
    merged = _merge([times[number] for number in leading], [axes[number].size for number in leading])
    if merged is None:
        return None
    steps, current = merged
    tracks = []
    for number, part in enumerate(sites.parts):
        own = None
        if number in leading:
            own = current[:, leading.index(number)]
        elif number in times:
            own = _runs(times[number], steps, len(current))
        extent = Extent.SPACE if own is None else extents[number]
        in_time, in_space = extent.sites(part)
        tracks.append(Track(extent, in_time, *_anchors(in_space), np.zeros(len(current), int) if own is None else own))
    schedule = Schedule(tracks, steps)
    return schedule if schedule.state_size <= most_state else None


def _least_anchors(places: Sites) -> float:
    """A quick lower bound on the number of anchors."""
    return len(places.support) / np.diff(places.matrix.indptr).max(initial=1)


def _times_of_rows(times: Sites, places: Sites) -> np.ndarray | None:
    """The number of each row's time, with −1 where it does not see the term. None if a row sees several times."""
    if (np.diff(times.matrix.indptr) > 1).any():
        return None
    when = np.full(len(times), -1)
    when[times.has_entries] = times.matrix.columns
    return np.where(places.has_entries, when, -1)


def _merge(times: list[np.ndarray], sizes: list[int]) -> tuple[np.ndarray, np.ndarray] | None:
    """The step of each row, and each axis's time at each step. None if the axes order some rows differently.

    An axis moves on as soon as all the rows at its time are taken. A row is taken when all its axes have arrived.
    """
    if all(np.array_equal(each, times[0]) for each in times) and len(set(sizes)) == 1:
        return times[0].clip(0), np.tile(np.arange(sizes[0])[:, None], len(times))
    kinds, kind_of_row = np.unique(np.column_stack(times), axis=0, return_inverse=True)
    kinds_at: list[list[list[int]]] = [[[] for _ in range(size)] for size in sizes]
    for kind, axis in zip(*np.nonzero(kinds >= 0), strict=True):
        kinds_at[axis][kinds[kind, axis]].append(kind)
    awaited, step_of_kind = (kinds >= 0).sum(1), np.zeros(len(kinds), int)
    now, left = [-1] * len(sizes), np.zeros(len(sizes), int)  # Each axis's time, and the kinds of row still at it.
    current: list[list[int]] = []
    while moving := [axis for axis, size in enumerate(sizes) if not left[axis] and now[axis] + 1 < size]:
        for axis in moving:
            now[axis] += 1
            left[axis] += len(kinds_at[axis][now[axis]])
            for kind in kinds_at[axis][now[axis]]:
                awaited[kind] -= 1
                if not awaited[kind]:
                    step_of_kind[kind] = len(current)
                    left -= kinds[kind] >= 0
        current.append(list(now))
    return None if awaited.any() else (step_of_kind[kind_of_row.ravel()], np.array(current))


def _runs(levels: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray | None:
    """The level that is current at each step, or None unless each level has one run of steps to itself."""
    seen = levels >= 0
    current = np.full(count, -1)
    current[steps[seen]] = levels[seen]
    known = np.flatnonzero(current >= 0)
    if not len(known) or (current[steps[seen]] != levels[seen]).any():
        return None
    current = current[known[(np.searchsorted(known, np.arange(count), side="right") - 1).clip(0)]]
    return current if np.count_nonzero(np.diff(current)) + 1 == len(np.unique(current)) else None


def _anchors(places: Sites) -> tuple[Sites, Sites]:
    """The fewest anchors that are easy to find, and the rows' weights on them.

    A covariate that multiplies a field makes every row at a station different, but they all have one direction.
    """
    anchors, weights = places.reduced
    if weights is None:
        weights = Sites.at_vertices(np.arange(len(places)), len(places))
    if isinstance(places, ProductSites) or places.is_zero:
        return anchors, weights
    # Each row is divided by its size and by the sign of its first entry, and rows that then project alike are equal.
    matrix = places.matrix.scipy
    factors = abs(matrix) @ np.ones(places.size)
    rows = np.flatnonzero(factors)
    factors[rows] *= np.where(matrix.data[matrix.indptr[rows]] < 0, -1.0, 1.0)
    projected = (matrix @ np.random.default_rng(0).standard_normal((places.size, 2)))[rows] / factors[rows, None]
    directions = projected.round(_DIRECTION_DECIMALS) @ [1, 1j]
    _, examples, numbers = np.unique(directions, return_index=True, return_inverse=True)
    if not 0 < len(examples) < len(anchors):
        return anchors, weights
    picks = np.full(len(places), -1)
    picks[rows] = numbers
    anchors = places[rows[examples]].scaled(1 / factors[rows[examples]])
    return anchors, Sites.picking(picks, len(examples)).scaled(factors)
