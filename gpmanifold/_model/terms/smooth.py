"""A smooth function of one column: a cubic spline with the log prior −∫f″² / (2 variance).

That prior makes f″ white noise, and leaves a constant and a straight line open. The constant is the intercept's. The
line is a column of the trend. The term's own vector holds the coefficients of B-splines for the rest, which has neither
a mean nor a slope over the fitted rows, so the line's coefficient is the least-squares slope of the whole curve.

Past the last knot, f″ is still white noise, but no row has seen it. The curve there is its tangent, plus an independent
part whose variance at the distance d is variance · d³ / 3.
"""

import copy
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from scipy import sparse, special
from scipy.interpolate import BSpline

from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Latent, Unseen
from gpmanifold._latent.penalised import Penalised, Penalty
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.scales import TermScales
from gpmanifold._model.state import TermValues
from gpmanifold._model.terms.axes import read_times
from gpmanifold._model.terms.kind import (
    Abscissa,
    Misfit,
    Placement,
    Residuals,
    Setup,
    TermKind,
    Workspace,
    column_name,
    optional_column_name,
)
from gpmanifold._tables.table import Table

# A cubic has four coefficients. The penalty is a dense matrix, whose condition grows as the fourth power of the knots.
_FEWEST_VALUES, _FEWEST_KNOTS, _MOST_KNOTS = 4, 4, 500
# Enough for about four waves. Each knot adds a dense row to a sparse factor.
_USUAL_KNOTS = 60
# Values this many interquartile ranges beyond the quartiles are far out, by Tukey's rule. The others are the *bulk*.
_FAR_OUT = 3
# Fitted values more than this many widths of the bulk from its middle are drawn in, on a log scale. The prior variance
# across a gap grows as its cube, and would otherwise drown the bulk's in rounding. The bulk's curve hardly changes.
_FARTHEST_WIDTHS = 20
# This share of the knots follows the values' quantiles. The rest is even, so that gaps in the bulk have knots too.
_QUANTILE_SHARE = 0.5
# The least gap between knots, as a share of the even gap. Closer ones add rounding, and nothing that the prior allows.
_CLOSEST_KNOTS, _CLOSEST_GIVEN_KNOTS = 0.05, 1e-3
# ∫f″² is (4π)⁴ for two waves of unit variance on a unit length, and a fit gives those about ten degrees of freedom.
_TYPICAL_ROUGHNESS = (4 * math.pi) ** 4 / 10
# A curve with more waves starts from the best of these multiples of that.
_ROUGHER = np.logspace(0, 7, 15)
# Where a fit uses this share of the basis, twice the knots move simulated curves by up to a fifth of their error.
_MOST_USED_SHARE = 0.45
# The chance that a sufficient basis leaves residuals which pass for a sign of too few knots.
_FALSE_ALARM = 1e-4
# Past an end, f″ is taken to be linear on this many pieces, each half as long as the next.
_PIECES_BEYOND = 12


class Smooth(TermKind):
    """A smooth function f of a column, as a term of a model for `fit`.

    f is a cubic spline with the log prior −∫f″² / (2 `variance`), and has a mean of 0 over the fitted rows. The linear
    part of f is not penalised. Its slope is a coefficient under the column's name, so the column must not be a
    covariate too. Beyond the data, f continues as a straight line, with a growing standard deviation.

    Args:
        at: The name of the column. It holds numbers, or dates, which are counted in days.
        by: The name of a column that multiplies f. Make that column a covariate too, since f has no constant part.
        period: The length after which f repeats itself, in the column's units. A periodic f has no linear part.
        knots: The number of knots, from 4 to 500, or a list of their places. The default is 60 knots, which lie closer
            together where the data do. The fit has a note if the knots are too few.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> table = {"depth": rng.uniform(0, 6, 100)}
        >>> table["value"] = np.sin(table["depth"]) + rng.normal(0, 0.2, 100)
        >>> fit = gm.fit({"curve": gm.Smooth("depth")}, table, "value")
        >>> fit.predict({"depth": [1.6, 4.7]}).mean.round().tolist()
        [1.0, -1.0]
    """

    # What `_learn` adds. A *position* is a value measured from the origin, and within one period if there is one.
    _origin: float
    _ends: list[float]  # The least and the greatest fitted value.
    _width: float  # Of their bulk, or the period.
    _mean: float  # Of their positions.
    _knots: np.ndarray  # As positions. Those of a cyclic smooth run from 0 to the period.
    _constraints: np.ndarray  # The mean over the fitted rows of each B-spline, and of it times the line.
    _dated: bool
    _zone: str | None

    def __init__(self, at: str, *, by: str | None = None, period: float | None = None, knots: Any = None) -> None:
        if period is not None and not (isinstance(period, Real) and 0 < float(period) < math.inf):
            raise ValueError(f"`period` must be a positive number, in days for a column of dates, not {period!r}.")
        if knots is not None:
            count = knots if isinstance(knots, Integral) else len(knots) if np.ndim(knots) == 1 else 0
            if not _FEWEST_KNOTS <= int(count) <= _MOST_KNOTS:
                raise ValueError(
                    f"`knots` must be a whole number from {_FEWEST_KNOTS} to {_MOST_KNOTS}, or a list of that many "
                    f"places, not {knots!r}."
                )
        self.at, self.by = column_name(at, "at"), optional_column_name(by, "by")
        self.period, self.knots = None if period is None else float(period), knots

    def __repr__(self) -> str:
        options = {name: getattr(self, name) for name in ("by", "period", "knots")}
        given = "".join(f", {name}={value!r}" for name, value in options.items() if value is not None)
        return f"Smooth({self.at!r}{given})"

    def _columns(self) -> list[str]:
        return [self.at]

    # Learning the basis.

    def _learn(self, table: Table, setup: Setup) -> Self:
        learnt, values = copy.copy(self), read_times(table, self.at)[table.rows_in_use]
        learnt._dated, learnt._zone = table.is_dated(self.at), table.time_zone(self.at)
        learnt._origin = float(np.quantile(values, 0.5, method="lower"))
        learnt._ends = [float(values.min()), float(values.max())]
        distinct = self._distinct(values - learnt._origin)
        low, high = _bulk(distinct) if self.period is None else (0.0, self.period)
        learnt._width = high - low
        if self.knots is None or isinstance(self.knots, Integral):
            count = int(self.knots or _USUAL_KNOTS) + (self.period is not None)
            places = np.unique(learnt._positions(values)) if self.period is None else np.append(distinct, self.period)
            learnt._knots = _thinned(_spread_knots(places, low, high, count), _CLOSEST_KNOTS * learnt._width / count)
        else:
            learnt._take_given_knots()
        learnt._mean = float(learnt._positions(values).mean())
        columns = np.column_stack([np.ones(len(values)), *learnt._trend_columns({"values": values})])
        learnt._constraints = (learnt._basis(values).T @ columns).T / len(values)
        return learnt

    def _distinct(self, values: np.ndarray) -> np.ndarray:
        """The different values, or their different places within the period, if there are enough of them."""
        if self.period is not None:  # Values that are whole periods apart differ by rounding.
            values = (values / self.period % 1).round(6) % 1 * self.period
        if len(distinct := np.unique(values)) < _FEWEST_VALUES:
            raise ValueError(
                f"A smooth needs at least {_FEWEST_VALUES} different values, but `x[{self.at!r}]` has {len(distinct)}"
                f"{'' if self.period is None else ' within its period'}. Make that column a covariate."
            )
        return distinct

    def _take_given_knots(self) -> None:
        """The ends of the fitted values become knots too, if the given ones do not enclose them."""
        given = Table({"knots": self.knots}, "Smooth")
        if given.is_dated("knots") != self._dated:
            raise ValueError(f"`knots` must hold {'dates' if self._dated else 'numbers'}, as `x[{self.at!r}]` does.")
        given.require_zone("knots", self._zone)
        if not np.isfinite(places := given.times("knots")).all():
            raise ValueError(f"`knots` must be finite, not {self.knots!r}.")
        if self.period is None:
            ends = self._positions(np.array([min(self._ends[0], places.min()), max(self._ends[1], places.max())]))
        else:
            self._origin, ends = float(places.min()), np.array([0.0, self.period])
        knots = np.union1d(self._positions(places), ends)
        self._knots = _thinned(knots, _CLOSEST_GIVEN_KNOTS * self._width / len(places))
        if len(self._knots) < _FEWEST_KNOTS:
            raise ValueError(f"`knots` must hold at least {_FEWEST_KNOTS} different places, not {self.knots!r}.")

    # The basis.

    def _positions(self, values: np.ndarray) -> np.ndarray:
        """The values on the scale of the knots."""
        if self.period is not None:
            return (values - self._origin) % self.period
        inside, farthest = values.clip(self._ends[0], self._ends[1]), _FARTHEST_WIDTHS * self._width
        offsets = inside - self._origin
        near = offsets.clip(-farthest, farthest)
        drawn_in = np.sign(offsets) * self._width * np.log1p(np.abs(offsets - near) / self._width)
        return near + drawn_in + (values - inside)

    @property
    def _padded_knots(self) -> np.ndarray:
        """With the three more at each end that the outer B-splines need."""
        knots = self._knots
        if self.period is None:
            return np.pad(knots, 3, "edge")
        return np.concatenate([knots[-4:-1] - self.period, knots, knots[1:4] + self.period])

    @property
    def _size(self) -> int:
        return len(self._knots) + (2 if self.period is None else -1)

    @property
    def _wrapping(self) -> sparse.csr_array:
        """From the term's vector to the B-splines' coefficients. If it is cyclic, the last three repeat the first."""
        return sparse.csr_array(np.eye(self._size)[np.arange(len(self._knots) + 2) % self._size])

    def _derivatives(self, positions: np.ndarray, order: int) -> np.ndarray:
        """Those of each basis function, (positions, size)."""
        return BSpline(self._padded_knots, self._wrapping.toarray(), 3)(positions, order)

    def _distances_beyond(self, values: np.ndarray) -> np.ndarray:
        """How far each value lies below the first knot and above the last, (m, 2)."""
        positions = self._positions(values)
        return np.column_stack([self._knots[0] - positions, positions - self._knots[-1]]).clip(0)

    def _basis(self, values: np.ndarray) -> sparse.csr_array:
        """The basis functions at these values, with four entries a row. Past the ends they follow their tangents."""
        if not len(values):
            return sparse.csr_array((0, self._size))
        ends = self._knots[[0, -1]]
        inside = BSpline.design_matrix(self._positions(values).clip(*ends), self._padded_knots, 3) @ self._wrapping
        outward_slopes = sparse.csr_array(self._derivatives(ends, 1) * [[-1], [1]])
        return sparse.csr_array(inside + sparse.csr_array(self._distances_beyond(values)) @ outward_slopes)

    def _penalty(self) -> Penalty:
        # f″ is linear between knots, so two Gauss points in each interval integrate its square exactly.
        halves = np.diff(self._knots)[:, None] / 2
        points = self._knots[:-1, None] + halves * (1 + np.array([-1, 1]) / math.sqrt(3))
        root = np.sqrt(halves).repeat(2, 0) * self._derivatives(points.ravel(), 2)
        free = [np.ones(self._size)]
        if self.period is None:  # A line's coefficients are its values at the means of three knots in a row.
            free.append(np.convolve(self._padded_knots[1:-1], np.ones(3) / 3, "valid") - self._mean)
        return Penalty(root, np.column_stack(free), self._constraints)

    # The hooks of a learnt term.

    def _read(self, table: Table) -> Placement:
        if len(table) and table.is_dated(self.at) != self._dated:
            raise ValueError(f"`x[{self.at!r}]` must hold {'dates' if self._dated else 'numbers'}, as in the fit.")
        table.require_zone(self.at, self._zone)
        return {"values": read_times(table, self.at)}

    def _sites(self, placement: Placement) -> Sites:
        return Sites.from_scipy(self._basis(placement["values"]))

    def _targets(self, placement: Placement, values: TermValues, latent: Latent) -> tuple[Sites, Unseen | None]:
        if not (distances := self._distances_beyond(placement["values"])).any():
            return self._sites(placement), None
        beyond = sparse.csr_array(sparse.hstack([_twice_integrated_noise(side) for side in distances.T], format="csr"))
        return self._sites(placement), Unseen(Effects(beyond.shape[1], values.variance), Sites.from_scipy(beyond))

    def _trend_names(self) -> list[str]:
        return [self.at] if self.period is None else []

    def _trend_columns(self, placement: Placement) -> list[np.ndarray]:
        return [self._positions(placement["values"]) - self._mean] if self.period is None else []

    def _latent(self, values: TermValues, workspace: Workspace) -> Latent:
        if "penalty" not in workspace.kept:
            workspace.kept["penalty"] = self._penalty()
        return Penalised(workspace.kept["penalty"], values.variance)

    def _measure(self, placement: Placement, residuals: Residuals) -> TermScales:
        """From a scan of the likelihood of this term alone. A search that starts too smooth ends at a straight line."""
        factors = placement.get("by", np.ones(len(residuals.values)))
        basis = sparse.diags_array(factors / (np.sqrt(np.mean(factors**2)) or 1)) @ self._basis(placement["values"])
        root, typical = self._penalty().root, _TYPICAL_ROUGHNESS / self._width**3
        sizes, waves = np.linalg.eigh(root.T @ (basis.T @ basis @ root))
        seen = np.square(waves.T @ root.T @ (basis.T @ residuals.values))
        # Each ratio of the variance to the noise's has a best noise, which is the mean of the squares that it leaves.
        ratios, count = typical * _ROUGHER[:, None], len(factors)
        inflations = 1 + ratios * sizes.clip(0)
        noises = (1 - (ratios * seen / inflations).sum(1) / count).clip(1 / _ROUGHER[-1])
        best = np.argmin(count * np.log(noises) + np.log(inflations).sum(1))
        return TermScales(residuals.variance * max(typical, float(ratios[best, 0] * noises[best])))

    def _basis_notes(self, name: str, placement: Placement, misfit: Callable[[], Misfit]) -> list[FitWarning]:
        left, count = misfit(), len(self._knots) - (self.period is not None)
        if left.degrees_of_freedom > _MOST_USED_SHARE * self._size:
            sign = f"it uses {left.degrees_of_freedom:.0f} degrees of freedom"
        elif self._residuals_need_more_knots(placement["values"], left):
            sign = f"the residuals vary with {self.at} between them"
        else:
            return []
        remedy = f"Try `knots={min(2 * count, _MOST_KNOTS)}`" if count < _MOST_KNOTS else "Add a `Term` on a line"
        message = (
            f"The smooth {f'{name!r}' if name else f'of {self.at}'} may need more than its {count} knots: {sign}. "
            f"{remedy}. If the curve changes fast in a small part of the column's range, transform the column."
        )
        return [FitWarning(message, code="few_knots", term=name)]

    def _residuals_need_more_knots(self, values: np.ndarray, misfit: Misfit) -> bool:
        """Score tests against the present basis, of ever finer ones that halve each interval between its knots."""
        finer, (coarse_gain, coarse_rank) = copy.copy(self), _explained(self._basis(values), misfit)
        while True:
            finer._knots = np.union1d(finer._knots, (finer._knots[1:] + finer._knots[:-1]) / 2)
            gain, rank = _explained(finer._basis(values), misfit)
            by_chance = special.chdtri(rank - coarse_rank, _FALSE_ALARM) if rank > coarse_rank else math.inf
            if gain - coarse_gain > max(misfit.dispersion, 1) * by_chance:
                return True
            if len(finer._knots) > _USUAL_KNOTS:
                return False

    def _abscissa(self, placement: Placement) -> Abscissa:
        axis = Abscissa(self.at, placement["values"], lambda places: {"values": places}, dated=self._dated)
        if self.period is None:
            return axis
        # One period is drawn. It starts at 0, unless the data lie within a period of their own, such as −π to π.
        low, high = self._ends
        if high - low <= self.period and (self._dated or low < 0 or high > self.period):
            return axis._replace(ends=(low, low + self.period))
        title = self.at if low >= 0 and high <= self.period else f"{self.at}, within the period"
        return Abscissa(title, axis.observed % self.period, axis.placement, ends=(0.0, self.period))

    def _summary(self, values: TermValues) -> str:
        if self.period is None:
            return f"a smooth of {self.at} with {len(self._knots)} knots"
        return f"a smooth of {self.at} with {self._size} knots and the period {self.period:g}"

    def _describe(self) -> dict[str, Any]:
        """The user's own `knots` are left out: `_knots` stands for them."""
        return vars(self) | {"knots": None}


def _bulk(distinct: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of the rising values that are not far out."""
    lower, upper = distinct[len(distinct) // 4], distinct[-1 - len(distinct) // 4]
    margin = _FAR_OUT * (upper - lower)
    near = distinct[(lower - margin <= distinct) & (distinct <= upper + margin)]
    return float(near[0]), float(near[-1])


def _spread_knots(distinct: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """`count` rising knots. The ends of the values are among them, and so are those of the bulk, `low` and `high`."""
    # The knots are even in a blend of each value's rank and its place within the bulk.
    blend = _QUANTILE_SHARE * np.linspace(0, 1, len(distinct))
    blend += (1 - _QUANTILE_SHARE) * (distinct.clip(low, high) - low) / (high - low)
    start, end = np.interp([low, high], distinct, blend)
    below, above = (math.ceil(share * (count - _FEWEST_KNOTS + 1) - 1e-12) for share in (start, 1 - end))
    steps = [
        np.linspace(0, start, below + 1)[:-1],
        np.linspace(start, end, count - below - above),
        np.linspace(end, 1, above + 1)[1:],
    ]
    knots = np.interp(np.concatenate(steps), blend, distinct)
    knots[[0, -1]] = distinct[[0, -1]]
    return knots


def _thinned(knots: np.ndarray, least_gap: float) -> np.ndarray:
    """The rising knots without those that are too near an earlier one or the last."""
    kept = [knots[0]]
    for knot in knots[1:-1]:
        if min(knot - kept[-1], knots[-1] - knot) >= least_gap:
            kept.append(knot)
    return np.array([*kept, knots[-1]])


def _twice_integrated_noise(distances: np.ndarray) -> sparse.csr_array:
    """Rows that turn standard normals into ∫₀ᵈ (d − s) dW(s) at each distance d. A distance of 0 has an empty row.

    The noise is expanded in a constant and a slope on each piece. That is exact for the pieces before d. The one that
    holds d lacks a little, so each row is scaled to the exact variance d³ / 3.
    """
    rows = np.flatnonzero(distances)
    breaks = np.append(0, (distances.max() or 1) / 2.0 ** np.arange(_PIECES_BEYOND)[::-1])
    ahead, lengths = distances[rows, None] - breaks[:-1], np.diff(breaks)
    within = ahead.clip(0, lengths)
    of_constant, of_ramp = within * (ahead - within / 2), within**2 * (ahead / 2 - within / 3) / lengths
    entries = np.hstack([of_constant, math.sqrt(3) * (2 * of_ramp - of_constant)]) / np.sqrt(np.tile(lengths, 2))
    entries *= np.sqrt(distances[rows] ** 3 / 3 / np.square(entries).sum(1))[:, None]
    return Sites.from_scipy(sparse.csr_array(entries)).placed(rows, len(distances)).matrix.scipy


def _explained(basis: sparse.csr_array, misfit: Misfit) -> tuple[float, int]:
    """Twice what an unpenalised step in this basis would add to the log-likelihood, and the rank of the basis."""
    information = (basis.T @ (sparse.diags_array(misfit.weights) @ basis)).toarray()
    step, _, rank, _ = np.linalg.lstsq(information, score := basis.T @ misfit.scores, rcond=1e-10)
    return float(score @ step), int(rank)
