"""Which fold each row is in: as the user labels them, at random, or by place."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpmanifold._fitting.results.answers import require_whole_number
from gpmanifold._inputs import as_array, is_sparse, require_finite
from gpmanifold._tables.columns import plain_values
from gpmanifold._tables.levels import Levels
from gpmanifold._tables.table import Table, read_points

# A compact fold in a plane touches about six others. The borders mostly stop moving within ten sweeps.
_NEIGHBOURS, _MOST_SWEEPS = 6, 20


class Folds(NamedTuple):
    """The number of each table row's fold, which is −1 where the row was not fitted, and the folds' names."""

    numbers: np.ndarray
    names: list[str]


def read_folds(folds: Any, is_fitted: np.ndarray, forward: bool, seed: int) -> Folds:
    """From the argument `folds`. `is_fitted` marks the table's fitted rows. With `forward`, they are in their order."""
    numbers, count = np.full(len(is_fitted), -1), int(is_fitted.sum())
    if isinstance(folds, Integral):
        if forward:
            raise ValueError("With `forward`, `folds` must give each row's time, such as `table.year`, not a number.")
        if not 2 <= int(folds) <= count:
            raise ValueError(f"`folds` must be from 2 to the {count} fitted rows, not {folds}.")
        # A stream of its own: data that were simulated from the same seed must not line up with it.
        numbers[is_fitted] = np.random.default_rng(seed).spawn(1)[0].permutation(count) % int(folds)
        return Folds(numbers, [str(fold) for fold in range(int(folds))])
    if isinstance(folds, str) or not hasattr(folds, "__len__") or getattr(folds, "ndim", 1) == 0:
        raise ValueError(
            f"`folds` must be a whole number or a label for each row, not {folds!r}. A fit does not keep its table, so "
            'pass a column itself, as in `table["year"]`.'
        )
    table = Table({"folds": folds}, "folds")
    if len(table) not in (len(is_fitted), count):
        of_table = f"the table's {len(is_fitted)} rows, or of " * (len(is_fitted) > count)
        raise ValueError(f"`folds` needs a label for each of {of_table}the {count} fitted rows, not {len(table)}.")
    rows = is_fitted if len(table) == len(is_fitted) else np.ones(count, bool)
    labels, declared = table.labels("folds"), table.declared("folds")
    order = np.zeros(0) if declared is None else declared
    levels = Levels.of(labels, "folds", rows=rows, order=order)
    if len(levels) < 2:
        raise ValueError(f"`folds` needs at least two different labels in the fitted rows, not only {levels.names}.")
    ranks = _ranks_in_time(levels) if forward and not len(order) else np.arange(len(levels))
    numbers[is_fitted] = ranks[levels.codes(labels, rows=rows)[rows]]
    return Folds(numbers, [levels.names[level] for level in np.argsort(ranks)])


def _ranks_in_time(levels: Levels) -> np.ndarray:
    """Each level's place in time. Text is read as numbers or dates, since "10" comes before "9" in the alphabet."""
    if not any(isinstance(key, str) for key in levels.keys):
        return np.arange(len(levels))
    try:
        times = Table({"folds": plain_values(levels.names)}).times("folds")
    except ValueError:
        raise ValueError(
            f"With `forward`, `folds` needs an order, which {levels.names[:5]} do not have. Give numbers, dates, or a "
            "categorical whose levels are in order."
        ) from None
    return np.argsort(np.argsort(times))


def spatial_folds(points: Any, count: int, *, seed: int = 0) -> np.ndarray:
    """Returns a fold label from 0 to `count` − 1 for each point, as a NumPy array (m,), for `Fit.cross_validate`.

    The folds are compact, and each holds about the same number of points. Points at the same place are in the same
    fold. Distances are straight lines, so give longitudes and latitudes as `from_lonlat(lon, lat)`.

    Args:
        points: Coordinates (m, D), as an array, a data frame or point geometries.
        count: The number of folds, 2 or more.
        seed: Chooses among the many possible divisions. The global random streams of torch and NumPy are not used.

    Examples:
        >>> points = np.random.default_rng(0).random((100, 2))
        >>> folds = gm.spatial_folds(points, 4)
        >>> folds.shape, np.bincount(folds).tolist()
        ((100,), [25, 25, 25, 25])
    """
    require_whole_number(count, "count", 2)
    require_whole_number(seed, "seed", 0)
    if is_sparse(points := read_points(points, "points")) or np.ndim(points) not in (1, 2):
        raise ValueError("`points` must be coordinates of shape (m, D).")
    points = as_array(points, "points").astype(np.float64)
    require_finite(points, "points")
    places, place_of_row, weights = np.unique(
        points[:, None] if points.ndim == 1 else points, axis=0, return_inverse=True, return_counts=True
    )
    if len(places) < count:
        raise ValueError(f"`count` is {count}, but `points` has only {len(places)} different places. Ask for fewer.")
    places -= places.mean(0)
    members = _bisect(places, weights, np.arange(len(places)), int(count), np.random.default_rng(seed))
    for _ in range(_MOST_SWEEPS):
        if not _straighten_borders(places, weights, members):
            break
    labels = np.empty(len(places), np.int64)
    for label, own in enumerate(members):
        labels[own] = label
    return labels[place_of_row.ravel()]


def _cut(heights: np.ndarray, weights: np.ndarray, below: int, above: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the higher places, with their weights as `below` to `above`, and at least that many of each."""
    order = np.argsort(heights, kind="stable")
    totals = np.cumsum(weights[order])
    size = np.abs(totals - totals[-1] * below / (below + above)).argmin() + 1
    size = np.clip(size, below, len(order) - above)
    return order[:size], order[size:]


def _bisect(
    places: np.ndarray, weights: np.ndarray, members: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The members in `count` groups, by cuts in random directions that favour the longer way."""
    if count == 1:
        return [members]
    centred = places[members] - places[members].mean(0)
    direction = centred.T @ (centred @ rng.standard_normal(places.shape[1]))
    counts = count // 2, count - count // 2
    halves = zip(_cut(centred @ direction, weights[members], *counts), counts, strict=True)
    return [group for half, own in halves for group in _bisect(places, weights, members[half], own, rng)]


def _straighten_borders(places: np.ndarray, weights: np.ndarray, members: list[np.ndarray]) -> bool:
    """Whether any place changes its group, when each two neighbours are cut anew across the line between their centres.

    This is a step of k-means that keeps the groups' weights equal.
    """

    def centre(group: np.ndarray) -> np.ndarray:
        return np.average(places[group], 0, weights[group])

    centres, has_changed = np.array([centre(group) for group in members]), False
    neighbours = KDTree(centres).query(centres, min(_NEIGHBOURS + 1, len(members)))[1]
    pairs = {(min(own, other), max(own, other)) for own, others in enumerate(neighbours) for other in others}
    for first, second in sorted(pair for pair in pairs if pair[0] != pair[1]):
        both, size = np.concatenate([members[first], members[second]]), len(members[first])
        lower, higher = _cut(places[both] @ (centres[second] - centres[first]), weights[both], 1, 1)
        has_changed |= len(lower) != size or bool(lower.max() >= size)
        members[first], members[second] = both[lower], both[higher]
        centres[first], centres[second] = centre(members[first]), centre(members[second])
    return has_changed
