"""Answers from joint draws of the linear predictor, given one set of parameters or mixed over several."""

from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from gpmanifold._fitting.conditional import Conditional
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.targets import Request
from gpmanifold._inputs import read_each, require_finite
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._likelihoods.prediction import Prediction
from gpmanifold._model.data import Data

_ENTRIES = 2**24

# For a number of draws: each set of parameters' conditional, and the rows that it is to fill.
Shares = Callable[[int], Iterable[tuple[Conditional, Tensor]]]


def alone(conditional: Conditional) -> Shares:
    return lambda count: [(conditional, torch.arange(count))]


def require_whole_number(value: Any, name: str, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")


def read_request(
    record: Record,
    x: Any,
    known_noise: Any = None,
    /,
    *,
    covariates: Any = None,
    terms: Any = None,
    scale: str = "link",
    **extras: Any,
) -> tuple[Request, str]:
    """From the options of `sample`."""
    known = {"offset": None, "exposure": None, "trials": None}
    if unknown := sorted(extras.keys() - known.keys()):
        raise TypeError(f"There is no option {unknown}. See `Fit.predict` and `Fit.sample` for those that there are.")
    return Request(record, x, covariates, terms, scale, known_noise=known_noise, **known | extras), scale


def pieces(
    shares: Shares, count: int, request: Request | None, scale: str
) -> Iterator[tuple[Tensor, Tensor, Likelihood]]:
    """Rows, their draws and their likelihood, a bounded number at a time. With no request, at the observations."""
    for conditional, rows in shares(count):
        likelihood = conditional.state.likelihood
        targets = conditional.observed() if request is None else request.targets(conditional.state, conditional.prior)
        for part in rows.split(max(16, _ENTRIES // max(len(targets.offset), 1))):
            draws = conditional.draws(targets, len(part))
            if request is not None and scale == "response":
                draws = likelihood.mean(draws, request.exposure, request.trials)
            yield part, draws, likelihood
        del conditional, targets  # Before the next one is built.


def observe(data: Data, eta: Tensor, likelihood: Likelihood) -> Tensor:
    y = likelihood.sample(eta, data.response.exposure, data.response.trials)
    return y + data.known_noise.sqrt() * torch.randn_like(y) if data.known_noise.any() else y


def simulate(shares: Shares, data: Data, count: int) -> Tensor:
    require_whole_number(count, "count", 0)
    result = torch.empty(count, len(data), dtype=torch.float64)
    for rows, eta, likelihood in pieces(shares, count, None, "link") if count else ():
        result[rows] = observe(data, eta, likelihood)
    return result


def excursion(
    shares: Shares,
    request: Request,
    predict: Callable[[], Prediction],
    threshold: Any,
    above: bool,
    scale: str,
    count: int,
) -> Tensor:
    """Points join the set in the order of their own chances, as in Bolin and Lindgren (2015). That order owes nothing
    to the draws, so the share of draws that hold up to each point is an unbiased estimate."""
    require_whole_number(count, "count", 1)
    if above not in (True, False):
        raise ValueError(f"`above` must be True or False, not {above!r}.")
    require_finite(levels := read_each(threshold, "threshold", request.count), "threshold")
    limits, sign = torch.tensor(levels), 1 if above else -1
    order = (sign * predict().exceedance(limits)).argsort(descending=True, stable=True)
    held = torch.zeros(request.count, dtype=torch.float64)
    for _, draws, _ in pieces(shares, count, request, scale) if request.count else ():
        held[order] += (sign * (draws - limits) > 0)[:, order].cummin(1).values.sum(0)
    return held / count
