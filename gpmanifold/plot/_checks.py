"""Checks of a fitted model: what the data added to the priors, and what they left unexplained."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from gpmanifold._fitting.bayes.posterior import Posterior, priors_and_draws
from gpmanifold._fitting.fitted import Fit
from gpmanifold._fitting.results.outcomes import outcome_named
from gpmanifold._likelihoods.prediction import Prediction
from gpmanifold.plot._common import get_axes, require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 4


def _panels(axes: Any, count: int, height: float) -> list["Axes"]:
    if axes is not None:
        if len(axes := list(np.ravel(axes))) != count:
            raise ValueError(f"`axes` must be {count} matplotlib Axes, one for each panel, not {len(axes)}.")
        return [get_axes(ax) for ax in axes]
    from matplotlib import pyplot

    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    figure = pyplot.figure(figsize=(1.2 * height * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _prior_density(prior: Any, values: np.ndarray, draw: Tensor, entry: int) -> np.ndarray:
    """NaN where the prior is a joint one of several entries."""

    def density(value: float) -> float:
        try:
            logs = prior.log_prob(draw.flatten().index_fill(0, torch.tensor(entry), value).reshape(draw.shape))
        except ValueError:  # Outside the support.
            return 0.0
        return logs.flatten()[entry].exp().item() if logs.numel() == draw.numel() else math.nan

    return np.array([density(value) for value in values])


@torch.no_grad()
def posterior(model: Posterior, *, names: Sequence[str] | None = None, axes: Any = None) -> list["Axes"]:
    """Draws a histogram of each free parameter's posterior with its prior, and returns a list of the panels' axes.

    A panel shows the quantity that has the prior, such as the range in place of κ. Where the histogram looks like the
    prior, the data have said little about that parameter.

    Args:
        model: The result of `Fit.posterior`.
        names: The parameters to draw, named as `Posterior.summary` lists them under its priors. By default, all are
            drawn.
        axes: Matplotlib axes to draw on, one for each panel. By default, a new figure is made.
    """
    require_matplotlib()
    if not isinstance(model, Posterior):
        raise ValueError(f"`model` must be a Posterior, from `fit.posterior()`, not a {type(model).__name__}.")
    stated = {statement.prior.name: (statement, draws) for statement, draws in priors_and_draws(model)}
    names = list(stated) if names is None else [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(stated):
        raise ValueError(f"`names` must be some of the free parameters with priors, {list(stated)}, not {names}.")
    panels = [(*stated[name], entry) for name in names for entry in range(stated[name][1][0].numel())]
    axes = _panels(axes, len(panels), 2.3)
    for ax, (statement, draws, entry) in zip(axes, panels, strict=True):
        values = draws.reshape(len(draws), -1)[:, entry].numpy()
        is_log = values.min() > 0 and values.max() > 10 * values.min() and not statement.prior.name.endswith("angle")
        straight = np.log(values) if is_log else values
        low, high = np.quantile(straight, [0.002, 0.998])
        grid, edges = np.linspace(1.5 * low - high / 2, 1.5 * high - low / 2, 200), np.linspace(low, high, 26)
        heights = np.histogram(straight, edges)[0] / len(values) / np.diff(edges)
        grid, edges = (np.exp(each) if is_log else each for each in (grid, edges))
        prior = _prior_density(statement.prior.distribution, grid, draws[0], entry) * (grid if is_log else 1)
        ax.stairs(heights, edges, fill=True, alpha=0.6, label="posterior")
        ax.plot(grid[~(prior == 0)], prior[~(prior == 0)], color="black", linewidth=1.2, label="prior")
        label = statement.label + f"[{entry}]" * (draws[0].numel() > 1)
        ax.set(xlabel=label, xscale="log" if is_log else "linear", yticks=[], ylim=(0, 1.3 * heights.max()))
        ax.spines[["left", "right", "top"]].set_visible(False)
    axes[0].legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
    return axes


def residuals(
    model: Fit | Posterior | Prediction, y: Any = None, *, response: str | None = None, axes: Any = None, seed: int = 0
) -> list["Axes"]:
    """Draws quantile residuals against normal quantiles and against the predictions, and returns the two axes.

    If the model is right, the residuals are standard normal, also for counts and censored rows. In the first panel, the
    band holds each sorted residual with a probability of 95% if the residuals are independent. In the second, each bar
    is the mean ± one standard deviation of the residuals in a group of similar predictions, and should be about 0 ± 1.

    Args:
        model: A `Fit` or a `Posterior`, whose leave-one-out predictions are used, or a `Prediction` that was made with
            `noise=True`.
        y: The observed values, (m,). Give them with a `Prediction` only.
        response: The name of the response, if a `Fit` or a `Posterior` has several.
        axes: Two matplotlib axes to draw on. By default, a new figure is made.
        seed: The seed for the residuals of counts and censored values, as in `Prediction.quantile_residuals`.
    """
    require_matplotlib()
    if not isinstance(model, Fit | Posterior | Prediction):
        raise ValueError(f"`model` must be a Fit, a Posterior or a Prediction, not a {type(model).__name__}.")
    if (y is None) == isinstance(model, Prediction):
        raise ValueError("`y` goes with a Prediction, which needs it. A Fit or a Posterior has its own.")
    if isinstance(model, Prediction):
        if response is not None:
            raise ValueError("`response` goes with a Fit or a Posterior. A Prediction is of one response already.")
        prediction = model
    else:
        prediction, y = model.leave_one_out(response=response), outcome_named(model._record.data, response).y
    scores = prediction.quantile_residuals(y, seed=seed).numpy()
    means, scores = prediction.mean.numpy()[~np.isnan(scores)], scores[~np.isnan(scores)]
    if not (count := len(scores)):
        raise ValueError("`y` has no value that is not NaN.")
    left, right = axes = _panels(axes, 2, 3.4)
    ranks = np.arange(1, count + 1)
    dots: dict[str, Any] = {"s": np.clip(4000 / count, 1, 12), "linewidths": 0, "rasterized": True}
    expected = stats.norm.ppf((ranks - 0.5) / count)
    band = (stats.norm.ppf(stats.beta.ppf(level, ranks, ranks[::-1])) for level in (0.025, 0.975))
    left.fill_between(expected, *band, color="0.88", linewidth=0)
    left.plot(expected, expected, color="0.4", linewidth=0.8)
    left.scatter(expected, np.sort(scores), zorder=3, **dots)
    left.set(xlabel="normal quantile", ylabel="quantile residual")
    groups = np.array_split(np.argsort(means), int(np.clip(count // 25, 1, 10)))
    bars = np.array([(np.median(means[rows]), scores[rows].mean(), scores[rows].std()) for rows in groups])
    right.axhspan(-1, 1, color="0.93", linewidth=0, zorder=0)
    right.axhline(0, color="0.4", linewidth=0.8)
    right.scatter(means, scores, alpha=0.6, **dots)
    right.errorbar(bars[:, 0], bars[:, 1], bars[:, 2], fmt="o", color="black", markersize=3, linewidth=1)
    is_log = means.min() > 0 and means.max() > 30 * means.min() and means.mean() > 1.3 * np.median(means)
    right.set(xlabel="predicted mean", ylabel="quantile residual", xscale="log" if is_log else "linear")
    return axes
