"""A proper prior for every free parameter, as a density in θ. The limits of the search cut it off."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal, StudentT, Uniform

from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._fitting.objective import Objective
from gpmanifold._fitting.record import Record
from gpmanifold._laplacian.metrics import Anisotropy, LocalRange
from gpmanifold._model.axes import Times
from gpmanifold._model.coordinates import Coordinate
from gpmanifold._model.priors import Belief, describe_prior
from gpmanifold._model.state import Parameter

_STEP = 1e-4
_STAND_INS = {"kappa": "range", "lengthscale": "range", "beta": "nu"}
_LOG_SPREADS = {"df": 1.0}


class _Density(NamedTuple):
    log_prob: Callable[[Tensor], Tensor]


class Statement(NamedTuple):
    """A prior on what `read` gives: the parameter `name`, or for a default perhaps a function of it, the `label`."""

    name: str
    label: str
    prior: Any
    read: Callable[[], Tensor]
    text: str


def _double(*values: Any) -> list[Any]:
    return [torch.as_tensor(value, dtype=torch.float64) for value in values]


def _log_normal(median: float, spread: float) -> tuple[Any, str]:
    low, high = (median * math.exp(side * 1.96 * spread) for side in (-1, 1))
    return LogNormal(*_double(math.log(median), spread)), f"log-normal, 95% from {low:.3g} to {high:.3g}"


def _between(low: float, high: float) -> tuple[Any, str]:
    return _log_normal(math.sqrt(low * high), max(math.log(high / low) / 3.92, 1.0))


def _normal(spread: Tensor) -> tuple[Any, str]:
    return Normal(0 * spread, spread), f"normal about 0, standard deviation up to {spread.max():.3g}"


def _half_t(variance: float) -> tuple[Any, str]:
    root = StudentT(*_double(3, 0, 2.5 * math.sqrt(variance)))
    text = f"its root is half-t, 3 degrees of freedom, scale {root.scale:.3g}"
    return _Density(lambda value: root.log_prob(value.sqrt()) - value.log() / 2), text


def _round_ratio(ratio: Tensor) -> Tensor:
    """With a uniform angle, θ is standard normal."""
    return ratio.log().log() - ratio.log().square() / 2 - ratio.log()


def _of_likelihood(name: str, record: Record) -> tuple[Any, str]:
    likelihood, data = record.state.likelihood, record.data
    if name == "noise":
        return _half_t(record.search.spread)
    if name == "power":
        return Uniform(*_double(1, 2)), "uniform from 1 to 2"
    values = likelihood.start(data.response, data.offset)[0].values if name == "dispersion" else likelihood.defaults
    return _log_normal(values[name], _LOG_SPREADS.get(name, 2.0))


def _floor(one: Parameter) -> float | None:
    """Of a module's parameter that is bounded below only, by one number."""
    allowed: Any = one.constraint
    if allowed is None or not allowed.enforced or allowed.lower_bound.numel() > 1:
        return None
    return allowed.lower_bound.item() if allowed.lower_bound.isfinite() and allowed.upper_bound.isinf().all() else None


def _logarithmic(one: Parameter, index: int, floor: float) -> Coordinate:
    """A softplus is linear above 1, where a posterior's tail would be long."""
    raw: Any = one.raw

    def read() -> float:
        return math.log(max(one.value.flatten()[index].item() - floor, 1e-8 * abs(floor), 1e-30))

    def write(entry: float) -> None:
        raw.data.view(-1)[index] = one.constraint.inverse_transform(*_double(floor + math.exp(entry)))  # type: ignore[union-attr]

    lower = max(min(read(), 0) - 12, math.log(1e-8 * abs(floor) or 1e-300))
    return Coordinate((one,), "log", read, write, lower, max(read(), 0) + 12)


def _rescale(objective: Objective) -> None:
    """Coordinates that suit an integral better than those of the search."""
    parameters = objective.parameters
    for place, each in enumerate(old := list(parameters.coordinates)):
        one = each.parameters[0]
        if each.scale == "raw" and (floor := _floor(one)) is not None:
            each = _logarithmic(one, sum(other.parameters[0] is one for other in old[:place]), floor)
        elif isinstance(one.owner, Anisotropy) and math.isinf(each.lower):  # One turn of an angle.
            each = each._replace(lower=each.read() - math.pi, upper=each.read() + math.pi)
        else:
            continue
        parameters.coordinates[place], objective.scales[place] = each, each.scale
        for holder in (parameters, objective):
            holder.lower[place], holder.upper[place] = each.lower, each.upper


def _default(one: Parameter, shown: Parameter, record: Record, is_pair: bool) -> Statement:
    """`shown` is the range for κ, and ν for β, where they exist."""
    name = label = shown.names(record.data.components)[0]
    scales, raw, read = record.search.scales[(*one.terms, 0)[0]], one.raw, lambda: shown.value
    if one.role == "variance":
        prior, text = _half_t(scales.variance)
    elif one.role == "likelihood" and raw is None:
        prior, text = _of_likelihood(one.name, record)
    elif one.role == "rate":
        times = record.data.components[one.terms[0]].axis
        assert isinstance(times, Times)
        label, read = f"−1 / log({name})", lambda: _double(1 / one.owner.rate)[0]
        prior, text = _between(times.gap / 4, 4 * (np.ptp(times.values) + times.gap))
    elif isinstance(one.owner, Matern) and one.name == "beta":
        prior, text = _log_normal(1.0, 0.75)
    elif isinstance(one.owner, Matern | Heat) and one.name in _STAND_INS:
        ends = scales.edge, 2 * scales.extent
        prior, text = _between(1 / ends[1], 1 / ends[0]) if shown.name == "kappa" else _between(*ends)
    elif isinstance(one.owner, Anisotropy) and one.attribute == "angle":
        prior, text = _Density(lambda angle: (((angle >= 0) & (angle <= 180)).double() / 180).log()), "uniform"
    elif isinstance(one.owner, Anisotropy):
        prior, text = (_Density(_round_ratio), "its log is Rayleigh, 95% below 11.6") if is_pair else _log_normal(1, 1)
    elif isinstance(one.owner, LocalRange):
        prior, text = _normal(1.5 / one.owner.covariates.abs().amax(0).clamp_min(1e-150).double())
    elif (floor := _floor(one)) is not None:  # Nothing is known of its unit but the estimate.
        sizes = (one.value - floor).clamp(1e-8, 1e8)
        label, read = f"{name} − {floor:.3g}" if floor else name, lambda: one.value - floor
        prior, text = _between(min(sizes.min().item(), 1) / 10, max(sizes.max().item(), 1) * 10)
    else:
        assert raw is not None
        label, read = name if one.constraint is None else f"raw {name}", lambda: raw.detach().clone()
        prior, text = _normal((2 * raw.detach().abs()).clamp_min(3))
    return Statement(name, label, prior, read, f"{text} (default)")


def describe(prior: Any) -> str:
    if (found := describe_prior(prior)) is None:
        return type(prior).__name__
    arguments = (f"{each:.4g}" if np.ndim(each) == 0 else "…" for each in found["arguments"])
    return f"{found['class']}({', '.join(arguments)})"


class Priors:
    """One statement for each free parameter. Making this puts them, and their Jacobian, in the place of the
    beliefs of the objective's parameters, whose `log_prior` is then a density in θ."""

    def __init__(self, objective: Objective, record: Record) -> None:
        _rescale(objective)
        self._parameters = parameters = objective.parameters
        self.statements, self._places = [], []
        beliefs = [belief for belief in parameters.beliefs if belief.parameter is None]
        for one in parameters.free:
            places = [j for j, each in enumerate(parameters.coordinates) if any(one is p for p in each.parameters)]
            derived = (each for each in parameters.all if each.derived and each.owner is one.owner)
            shown = next((each for each in derived if each.name == _STAND_INS.get(one.name)), one)
            for prior, read, on in parameters.beliefs:
                if on is not None and on.owner is one.owner and on.attribute in (one.attribute, shown.attribute):
                    name = on.names(record.data.components)[0]
                    statement = Statement(name, name, prior, read, describe(prior))
                    break
            else:
                statement = _default(one, shown, record, len(places) == 2)
            self.statements.append(statement)
            self._places.append(places)
            beliefs.append(Belief(statement.prior, statement.read, one))
        parameters.beliefs = [*beliefs, Belief(_Density(lambda value: value), self._log_jacobian, None)]

    def _log_jacobian(self) -> Tensor:
        """The matrix is triangular, since only a range depends on a second coordinate, that of β."""
        total = torch.zeros((), dtype=torch.float64)
        for statement, places in zip(self.statements, self._places, strict=True):
            coordinates, value = [self._parameters.coordinates[place] for place in places], statement.read().clone()
            first = coordinates[0].parameters
            if len(first) == 2:  # Polar coordinates.
                ratio = first[0].value.clamp_min(1 + 1e-3)
                total += (ratio / ratio.log()).log() / 2
            elif first[0].attribute != "angle" or not isinstance(first[0].owner, Anisotropy):
                entries = [coordinate.read() for coordinate in coordinates]
                for step in (_STEP, 0):
                    for coordinate, entry in zip(coordinates, entries, strict=True):
                        coordinate.write(entry + step)
                    if step:
                        total += ((statement.read() - value).abs() / step).clamp_min(1e-300).log().sum()
        return total

    def along_scale(self, theta: np.ndarray, scaled: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The change in the log density when the log variances in the mask `scaled` move together."""
        total = np.zeros(len(shifts) + 1)
        for statement, (place, *_) in zip(self.statements, self._places, strict=True):
            if scaled[place]:
                logs = torch.from_numpy(theta[place] + np.append(shifts, 0))
                total += (statement.prior.log_prob(logs.exp()[:, None]).reshape(len(logs), -1).sum(1) + logs).numpy()
        return total[:-1] - total[-1]
