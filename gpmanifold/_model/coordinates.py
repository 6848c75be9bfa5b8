"""The scales on which a search moves the parameters, and how far it may."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from gpmanifold._field.densities.density import dim_of
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._laplacian.metrics import LocalRange
from gpmanifold._likelihoods.likelihood import Limit
from gpmanifold._model.start import Scales
from gpmanifold._model.state import Parameter

_SMOOTHNESS = 0.02, 12.0
_LOG_RATIO = math.log(100)
_LOG_RANGES = 15.0


class Coordinate(NamedTuple):
    """One entry of θ. It moves the `parameters`, which are two for the entries of a planar anisotropy.

    `scale` is "log" where a step of 1 is a factor of about e, "variance" for the same where the covariance is linear
    in the parameter, "plain" for a bounded number of size 1, and "raw" for a number of unknown size.
    """

    parameters: tuple[Parameter, ...]
    scale: str
    read: Callable[[], float]
    write: Callable[[float], None]
    lower: float
    upper: float


def limit_of(parameter: Parameter, scales: Scales) -> Limit | None:
    """For the parameters of a term that are positive numbers of a known size."""
    lengths = scales.edge / 20, 100 * scales.extent
    if parameter.role == "variance":
        return Limit(0, math.inf, 1e-7 * scales.variance, 1e7 * scales.variance)
    if isinstance(parameter.owner, Matern) and parameter.name == "kappa":
        return Limit(0, math.inf, 1 / lengths[1], 1 / lengths[0])
    if isinstance(parameter.owner, Matern) and parameter.name == "beta":
        floor = (dim_of(parameter.owner) or 0) / 4
        return Limit(floor, math.inf, floor + _SMOOTHNESS[0] / 2, floor + _SMOOTHNESS[1] / 2)
    return (
        Limit(0, math.inf, *lengths) if isinstance(parameter.owner, Heat) and parameter.name == "lengthscale" else None
    )


def _allowed(parameter: Parameter, prior: Any, lower: float, upper: float) -> tuple[float, float]:
    """Far enough inside the constraint and the prior's support for finite differences."""
    try:
        support = getattr(prior, "support", None)
    except NotImplementedError:
        support = None
    for allowed in (parameter.constraint, support):
        low, high = (torch.as_tensor(getattr(allowed, f"{side}_bound", end)) for side, end in _ENDS)
        lower, upper = max(lower, low.max().item() * (1 + 1e-3)), min(upper, high.min().item() * (1 - 1e-3))
    return lower, max(upper, lower * 1.0001)


_ENDS = ("lower", 0.0), ("upper", math.inf)


def positive(parameter: Parameter, limit: Limit, prior: Any) -> Coordinate:
    """log(value − floor), or the logit of its place between the floor and a ceiling."""
    floor, ceiling, start = limit.floor, limit.ceiling, parameter.value.item()

    def forward(value: float) -> float:
        return math.log((value - floor) / (1 if math.isinf(ceiling) else ceiling - value))

    def write(entry: float) -> None:
        share = math.exp(entry) if math.isinf(ceiling) else (ceiling - floor) / (1 + math.exp(-entry))
        parameter.set(floor + share)

    ends = _allowed(parameter, prior, min(limit.lower, start), max(limit.upper, start))
    scale = "variance" if parameter.role == "variance" or parameter.name == "noise" else "log"
    return Coordinate((parameter,), scale, lambda: forward(parameter.value.item()), write, *map(forward, ends))


def rate(parameter: Parameter, gap: float, span: float, prior: Any) -> Coordinate:
    """log(−log rho), from a correlation that hardly falls over all the times to one that is gone after one gap."""
    values, (least, most) = parameter.owner, _allowed(parameter, prior, 0.0, 1.0)
    lower = max(1e-5 / span, -math.log(most) if most < 0.999 else 0)
    upper = min(10 / gap, -math.log(least) if least else math.inf)

    def write(entry: float) -> None:
        values.rate = math.exp(entry)

    return Coordinate((parameter,), "log", lambda: math.log(values.rate), write, math.log(lower), math.log(upper))


def _entry(parameters: tuple[Parameter, ...], index: int, scale: str, ends: tuple, unit: float = 1.0) -> Coordinate:
    raw = parameters[0].raw
    assert raw is not None

    def write(entry: float) -> None:
        raw.data.view(-1)[index] = entry / unit

    return Coordinate(parameters, scale, lambda: raw.flatten()[index].item() * unit, write, *ends)


def unscaled(parameter: Parameter) -> list[Coordinate]:
    """The entries of a module's own tensor."""
    constraint, ends = parameter.constraint, (-math.inf, math.inf)
    if isinstance(parameter.owner, LocalRange):  # As the largest change in a log range.
        units = parameter.owner.covariates.abs().amax(0).clamp_min(1e-300).tolist()
        return [_entry((parameter,), j, "plain", (-_LOG_RANGES, _LOG_RANGES), unit) for j, unit in enumerate(units)]
    if constraint is not None and not constraint.enforced:
        ends = constraint.lower_bound.max().item(), constraint.upper_bound.min().item()
    return [_entry((parameter,), index, "raw", ends) for index in range(parameter.value.numel())]


def stretch(free: tuple[Parameter, ...], prior: Any) -> list[Coordinate]:
    """For the free ones of an anisotropy's ratio and angle. `prior` is that of the ratio."""
    first, raw = free[0], free[0].raw
    assert raw is not None
    if len(free) == 2:  # The angle means nothing at isotropy, but log(ratio) · (cos 2θ, sin 2θ) does.
        return [_entry(free, index, "plain", (-_LOG_RATIO, _LOG_RATIO)) for index in range(2)]
    least, most = map(math.log, _allowed(first, prior, 1 / 100, 100))
    if raw.numel() == 1:
        return [_entry(free, 0, "plain", (least, most))]
    polar = [math.log(first.owner.ratio), math.radians(2 * first.owner.angle)]
    moved = int(first.attribute == "angle")

    def write(entry: float) -> None:
        polar[moved] = entry
        raw.data.copy_(raw.new_tensor([math.cos(polar[1]), math.sin(polar[1])]) * polar[0])

    ends = (-math.inf, math.inf) if moved else (max(least, 2e-3), most)
    return [Coordinate(free, "plain", lambda: polar[moved], write, *ends)]
