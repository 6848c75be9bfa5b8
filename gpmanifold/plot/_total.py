"""Totals with their intervals, such as an index of abundance by year."""

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from gpmanifold._fitting.results.total import Total, label_text
from gpmanifold.plot._common import LEVEL_CHARACTERS, get_axes, require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12  # Up to this many numbers or dates each get a tick of their own.


def total(
    total: Total, *, level: float = 0.95, label: str | None = None, color: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draws the mean of each total as a dot on its interval, and returns the axes.

    If the totals' labels are numbers or dates, the dots lie at those values and are joined by a line. Other labels are
    evenly spaced.

    Args:
        total: The result of `Fit.total` or `Posterior.total`, for one response.
        level: The probability that each interval holds, between 0 and 1.
        label: The text for a legend, which tells several calls on the same axes apart.
        color: A matplotlib colour. The default is the next in the axes' cycle.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
    """
    require_matplotlib()
    if not isinstance(total, Total):
        raise ValueError(f"`total` must be what `fit.total(...)` returns for one response, not {type(total).__name__}.")
    (lower, upper), ax = (end.numpy() for end in total.interval(level=level)), get_axes(ax)
    texts, kinds = [label_text(each) for each in total.labels], {type(each) for each in total.labels}
    is_ordered = kinds <= {int, float} or kinds == {datetime.datetime}
    places = np.array(total.labels if is_ordered else texts)
    style = {"marker": "o", "markersize": 5, "linewidth": 1, "linestyle": "-" if is_ordered else "none"}
    (line,) = ax.plot(places, total.mean.numpy(), color=color, label=label, **style)  # type: ignore[arg-type]
    # A mean that is ruled by the far tail can lie outside its interval, which an error bar could not show.
    ax.vlines(places, lower, upper, color=line.get_color(), linewidth=2, alpha=0.6)
    if not is_ordered:
        ax.set_xmargin(0.5 / len(texts))
    elif len(texts) <= _MOST_TICKS:
        ax.set_xticks(places, texts)
    if (not is_ordered or len(texts) <= _MOST_TICKS) and len(texts) * max(map(len, texts)) > LEVEL_CHARACTERS:
        ax.tick_params("x", labelrotation=90)
    ax.set(xlabel="" if total._by == ["label"] else ", ".join(total._by), ylabel=total._quantity)
    if total._quantity.startswith("total") and (lower >= 0).all():
        ax.update_datalim([(0, 0)], updatex=False)
        ax.autoscale_view()
    ax.spines[["right", "top"]].set_visible(False)
    if label is not None:
        ax.legend()
    return ax
