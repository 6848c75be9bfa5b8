"""How a response changes with one column: a smooth, a group's effects, or a covariate."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from gpmanifold._fitting.bayes.posterior import Posterior
from gpmanifold._fitting.fitted import Fit
from gpmanifold._fitting.results.outcomes import Outcome, outcome_named
from gpmanifold._fitting.results.request import Request
from gpmanifold._inputs import require_choice
from gpmanifold._model.data import Data, ResponseData
from gpmanifold._model.rows import Rows
from gpmanifold._model.terms.kind import Abscissa
from gpmanifold._tables.table import Table
from gpmanifold.plot._common import LEVEL_CHARACTERS, get_axes, require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 200  # Evenly spaced, and half as many more at quantiles of the data, which resolves a narrow bulk.
_MOST_MARKS = 1000  # More marks for the data's places would merge.
_MOST_TICKS = 30  # Labels that fit under a figure of the default size, when they stand upright.
_SECONDS_IN_A_DAY = 86_400


class _Effect(NamedTuple):
    """What is drawn. `rows(response, places)` gives the rows of one response at some places along the abscissa."""

    abscissa: Abscissa
    rows: Callable[[ResponseData, np.ndarray], Rows]


@torch.no_grad()
def effect(
    model: Fit | Posterior,
    name: str,
    *,
    response: str | None = None,
    scale: str = "link",
    level: float = 0.95,
    limits: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the effect of a smooth, of groups or of a covariate, with its uncertainty, and returns the axes.

    A curve has a band around it, and marks along the bottom show where the data lie. For groups or categories, each
    level is a dot on an interval, with its number of rows below.

    Args:
        model: A `Fit`, or a `Posterior`, whose band includes the uncertainty of the parameters.
        name: The name of a `Smooth` or `Groups` term, of that term's column, or of a covariate.
        response: The name of the response, if the model has several. For a hurdle, `"presence"` or `"positive"` chooses
            one part.
        scale: `"link"` draws the effect alone. A term is then as `predict(terms=...)` gives it, with its `by` column at
            1, and a covariate's effect is measured from the covariate's mean. `"response"` draws the mean of y, with
            the other covariates at their means, the other terms and the offset at 0, and an exposure of 1.
        level: The probability that the band holds at each point by itself.
        limits: The ends (low, high) of a curve, as numbers or dates. By default, the curve spans the data.
        label: The text for a legend, which tells several calls on the same axes apart.
        color: A matplotlib colour. The default is the next in the axes' cycle.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require_matplotlib()
    if not isinstance(model, Fit | Posterior):
        raise ValueError(f"`model` must be a Fit or a Posterior, not a {type(model).__name__}.")
    require_choice(scale, "scale", ("link", "response"))
    data, is_whole = model._record.data, scale == "response"
    outcome = outcome_named(data, response)
    if len(outcome.responses) > 1 and not is_whole:
        parts = " or ".join(repr(data.responses[index].name) for index in outcome.responses)
        raise ValueError(f'A hurdle has two linear predictors. Pass scale="response", or `response` as {parts}.')
    abscissa, rows_at = _find(data, outcome, name, is_whole)
    places = _places(abscissa, limits)
    rows = [rows_at(data.responses[index], places) for index in outcome.responses]
    prediction = model._answers._prediction(Request(data, [outcome], [rows], scale=scale, with_trend=is_whole), False)
    band, ax = [end.numpy() for end in prediction.interval(level=level)], get_axes(ax)
    draw = _draw_curve if abscissa.labels is None else _draw_levels
    draw(ax, abscissa, places, prediction.mean.numpy(), band, {"label": label, "color": color})
    if is_whole:
        quantity = f"mean of {outcome.name or 'the response'}"
    else:
        quantity = f"effect on {outcome.name}" if outcome.name else "effect"
        ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set(xlabel=abscissa.title, ylabel=quantity)
    ax.spines[["right", "top"]].set_visible(False)
    if label is not None:
        ax.legend(frameon=False)
    return ax


def _find(data: Data, outcome: Outcome, name: str, is_whole: bool) -> _Effect:
    """The effect that has this name. A term's own name comes first, then a covariate's, and then a term's column."""
    responses = [data.responses[index] for index in outcome.responses]
    terms = {index: data.terms[index] for response in responses for index in response.reader.terms}
    covariates = [source.name for source in responses[0].reader.encoding.sources]
    chosen = [index for index, term in terms.items() if name and name in (term.name, term.given_name)]
    if not chosen and name in covariates:
        return _of_covariate(responses[-1], covariates.index(name), is_whole)
    abscissas = {
        index: terms[index].abscissa(response.used_rows.placements[index])
        for response in reversed(responses)  # A hurdle's presence has all the rows, and so has the last word.
        for index in response.reader.terms
    }
    drawable = [index for index in terms if abscissas[index] is not None]
    chosen = chosen or [index for index in drawable if terms[index].columns[0] == name]
    if len({terms[index].given_name for index in chosen}) != 1:
        known = [terms[index].given_name or terms[index].columns[0] for index in drawable] + covariates
        raise ValueError(f"`name` must be one of {list(dict.fromkeys(known))}, not {name!r}.")
    if (abscissa := abscissas[chosen[0]]) is None:
        raise ValueError(
            f"{name!r} is a field. Predict it with `terms=[{name!r}]`, and draw that with `plot.field`. "
            "For a slope that varies, that is the field alone: add the covariate's coefficient to get the whole slope."
        )
    return _of_term(data, chosen, abscissa, is_whole)


def _rows(covariates: np.ndarray, placements: dict) -> Rows:
    """Rows without an offset or a known noise, for an exposure of 1 and one trial."""
    zeros = torch.zeros(len(covariates), dtype=torch.float64)
    return Rows(placements, covariates, zeros, zeros + 1, zeros + 1, zeros)


def _background(response: ResponseData, count: int, is_whole: bool) -> np.ndarray:
    """`Rows.covariates` with the user's at their means, or at 0 for an effect alone. The terms' own columns are 0."""
    fitted, width = response.rows.covariates, len(response.reader.encoding.names)
    covariates = np.zeros((count, fitted.shape[1]))
    covariates[:, :width] = is_whole * fitted[:, :width].mean(0)
    return covariates


def _of_term(data: Data, copies: list[int], abscissa: Abscissa, is_whole: bool) -> _Effect:
    """`copies` are the indices of a term, or of its copies in the parts of a hurdle."""

    def rows(response: ResponseData, places: np.ndarray) -> Rows:
        covariates, names = _background(response, len(places), is_whole), response.reader.encoding.names
        placement, column, placements = abscissa.placement(places), len(names), {}
        for index in response.reader.terms:
            term = data.terms[index]
            if index in copies:
                placements[index] = placement
                for offset, values in enumerate(term.trend_columns(placement)):
                    covariates[:, column + offset] = values
                if is_whole and term.kind.by in names:
                    covariates[:, names.index(term.kind.by)] = 1
            column += len(term.trend_names)
        return _rows(covariates, placements)

    return _Effect(abscissa, rows)


def _of_covariate(fitted: ResponseData, number: int, is_whole: bool) -> _Effect:
    """The parts of a hurdle have the same covariates, so one of them is enough to place the data."""
    sources = fitted.reader.encoding.sources
    source, start = sources[number], sum(len(each.names) for each in sources[:number])
    columns = slice(start, start + len(source.names))
    if source.width > 1:
        raise ValueError(f"The covariate {source.name!r} has {source.width} numbers in a row, so it is not one axis.")
    # Only the positive part by itself is drawn for the rows above 0 alone.
    values = fitted.rows.covariates[:, columns] if is_whole else fitted.used_rows.covariates[:, columns]
    if source.levels is None:
        abscissa = Abscissa(source.name, values[:, 0], lambda places: {}, dated=source.dated)
    else:
        codes = values @ np.arange(source.first, len(source.levels))
        abscissa = Abscissa(source.name, codes.round().astype(int), lambda places: {}, labels=source.levels.names)

    def rows(response: ResponseData, places: np.ndarray) -> Rows:
        covariates, own = _background(response, len(places), is_whole), places[:, None]
        if source.levels is not None:
            own = own == np.arange(source.first, len(source.levels))
        covariates[:, columns] = own - (0 if is_whole else values.mean(0))
        return _rows(covariates, {})

    return _Effect(abscissa, rows)


def _places(abscissa: Abscissa, limits: Any) -> np.ndarray:
    """Where the effect is worked out."""
    if abscissa.labels is not None:
        if limits is not None:
            raise ValueError(f"`limits` are the ends of a curve, and {abscissa.title!r} has levels. Leave them out.")
        return np.arange(len(abscissa.labels))
    low, high = abscissa.ends or (abscissa.observed.min(), abscissa.observed.max())
    if limits is not None:
        given = Table({"limits": limits}, "limits") if np.shape(limits) == (2,) else None
        if given is None or given.is_dated("limits") != abscissa.dated or not np.diff(given.times("limits")) > 0:
            kind = "dates" if abscissa.dated else "numbers"
            raise ValueError(f"`limits` must be two rising {kind}, (low, high), not {limits!r}.")
        low, high = given.times("limits")
    quantiles = np.quantile(abscissa.observed, np.linspace(0, 1, _CURVE_POINTS // 2), method="nearest")
    return np.union1d(np.linspace(low, high, _CURVE_POINTS), quantiles.clip(low, high))


def _draw_curve(
    ax: "Axes", abscissa: Abscissa, places: np.ndarray, mean: np.ndarray, band: list[np.ndarray], style: dict
) -> None:
    def shown(values: np.ndarray) -> np.ndarray:
        return (values * _SECONDS_IN_A_DAY).round().astype("datetime64[s]") if abscissa.dated else values

    (line,) = ax.plot(shown(places), mean, **style)
    ax.fill_between(shown(places), band[0], band[1], color=line.get_color(), alpha=0.2, linewidth=0)
    marks = np.unique(abscissa.observed[(places[0] <= abscissa.observed) & (abscissa.observed <= places[-1])])
    if len(marks) > _MOST_MARKS:
        marks = np.quantile(marks, np.linspace(0, 1, _MOST_MARKS), method="nearest")
    foot = {"transform": ax.get_xaxis_transform(), "linewidth": 0.7, "alpha": 0.5}
    limits = ax.dataLim.intervaly.copy()
    ax.vlines(shown(marks), 0, 0.03, color=line.get_color(), **foot)  # type: ignore[arg-type]
    ax.dataLim.intervaly = limits  # The marks' heights are shares of the axes, and must not count as data.
    if abscissa.dated:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _draw_levels(
    ax: "Axes", abscissa: Abscissa, places: np.ndarray, mean: np.ndarray, band: list[np.ndarray], style: dict
) -> None:
    labels, is_crowded = abscissa.labels or [], len(places) > _MOST_TICKS
    (dots,) = ax.plot(places, mean, marker="o", markersize=2 if is_crowded else 5, linestyle="none", **style)
    ax.vlines(places, band[0], band[1], color=dots.get_color(), linewidth=0.7 if is_crowded else 2, alpha=0.6)
    ax.set_xmargin(0.5 / len(places))
    counts = np.bincount(abscissa.observed, minlength=len(labels))
    is_upright = len(labels) * max(len(str(counts.max())) + 2, *map(len, labels)) > LEVEL_CHARACTERS
    texts = [f"{label}{' ' if is_upright else chr(10)}({count})" for label, count in zip(labels, counts, strict=True)]
    step = -(-len(labels) // _MOST_TICKS)
    ax.set_xticks(places[::step], texts[::step], rotation=90 * is_upright)
