"""The parameters of our metrics: an anisotropy's ratio and angle, and the slopes of a local range."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._laplacian.metrics import Anisotropy, LocalRange
from gpmanifold._model.parameters import weak_priors
from gpmanifold._model.parameters.modules import TensorParameter, parameters_for
from gpmanifold._model.parameters.parameter import MARGIN, PLAIN, Coordinate, DefaultPrior, Parameter
from gpmanifold._model.scales import TermScales

_LOG_MOST_RATIO = math.log(100)
# The most that one column of a local range may move the log of the range, and its standard deviation by default.
_MOST_LOG_RANGE, _LOG_RANGE_DEVIATION = 15.0, 1.5
# The χ² with two degrees of freedom that isotropic data exceed once in two hundred fits.
_CHANCE_CHI_SQUARE = 10.6


class Ratio(TensorParameter):
    """An anisotropy's long range over its short one.

    In the plane, the angle means nothing at isotropy, but the pair log(ratio) · (cos 2θ, sin 2θ) is smooth there. So if
    the ratio and the angle are both free, that pair is their coordinates, and belongs to the ratio. Otherwise they
    have polar coordinates, log(ratio) and 2θ in radians.
    """

    angle: "Angle | None" = None

    def __init__(self, tensor: TensorParameter) -> None:
        super().__init__(tensor.owner, "ratio", tensor.raw)
        self.support = (1.0 if tensor.raw.numel() == 2 else 0.0, math.inf)
        self.polar: list[float] = []

    def read(self) -> Tensor:
        return self.owner.ratio

    @property
    def is_cartesian(self) -> bool:
        if self.angle is None or not (self.is_free and self.angle.is_free):
            return False
        return not (self.needs_own_coordinate or self.angle.needs_own_coordinate)

    def polar_coordinate(self, parameter: Parameter, index: int, lower: float, upper: float) -> Coordinate:
        """log(ratio) or 2θ. Both are remembered here, because the metric forgets its angle at a ratio of 1."""
        self.polar[:] = math.log(self.owner.ratio), math.radians(2 * self.owner.angle)

        def write(entry: float) -> None:
            self.polar[index] = entry
            size, turn = self.polar
            self.raw.data.copy_(self.raw.new_tensor([math.cos(turn), math.sin(turn)]) * size)

        return Coordinate(parameter, PLAIN, lambda: self.polar[index], write, lower, upper)

    def coordinates(self) -> list[Coordinate]:
        if self.angle is None or self.is_cartesian:
            entries = range(self.raw.numel())
            return [self.raw_coordinate(index, PLAIN, -_LOG_MOST_RATIO, _LOG_MOST_RATIO) for index in entries]
        return [self.polar_coordinate(self, 0, 2 * MARGIN, _LOG_MOST_RATIO)]

    def default_prior(self) -> DefaultPrior:
        if self.angle is None or not self.angle.is_free:
            return weak_priors.log_normal(1, 1)

        def log_density(ratio: Tensor) -> Tensor:
            """With a uniform angle, this makes the Cartesian pair standard normal."""
            return ratio.log().log() - ratio.log().square() / 2 - ratio.log()

        return DefaultPrior(weak_priors.Density(log_density), "its log is Rayleigh, 95% below 11.6")

    def log_jacobian(self, quantity: Callable[[], Tensor], coordinates: list[Coordinate]) -> float:
        if quantity().numel() == len(coordinates):
            return super().log_jacobian(quantity, coordinates)
        ratio = max(self.value.item(), 1 + MARGIN)
        return math.log(ratio / math.log(ratio))  # Of the ratio and the angle together, up to a constant.

    def doubt(self, coordinates: list[Coordinate], covariance: np.ndarray) -> str | None:
        if not self.is_cartesian or self.angle is None:
            return None
        pair = np.array([coordinate.read() for coordinate in coordinates])
        across = pair[::-1] * [1, -1]
        # A ratio that is only known to be large still has a sharp angle.
        could_turn = (pair @ pair) ** 2 <= 2 * _CHANCE_CHI_SQUARE * across @ covariance @ across
        if not (could_turn and pair @ np.linalg.pinv(covariance) @ pair < _CHANCE_CHI_SQUARE):
            return None
        name = self.angle.names[0]
        return f"The data may well be isotropic, so the {name} is not identified. Try without `Anisotropy`."


class Angle(TensorParameter):
    """The long axis of a planar anisotropy, in degrees. 0 and 180 are the same."""

    def __init__(self, ratio: Ratio) -> None:
        super().__init__(ratio.owner, "angle", ratio.raw)
        self._ratio, ratio.angle, self.support = ratio, self, (0.0, 180.0)

    def read(self) -> Tensor:
        return self.owner.angle

    def coordinates(self) -> list[Coordinate]:
        if self._ratio.is_cartesian:
            return []
        if self.needs_own_coordinate:  # A prior on the angle is one on the degrees from 0 to 180.
            return [self._ratio.polar_coordinate(self, 1, MARGIN, 2 * math.pi - MARGIN)]
        return [replace(self._ratio.polar_coordinate(self, 1, -math.inf, math.inf), period=2 * math.pi)]

    def default_prior(self) -> DefaultPrior:
        def log_density(angle: Tensor) -> Tensor:
            return (((angle >= 0) & (angle <= 180)).double() / 180).log()

        return DefaultPrior(weak_priors.Density(log_density), "uniform")

    def log_jacobian(self, quantity: Callable[[], Tensor], coordinates: list[Coordinate]) -> float:
        return super().log_jacobian(quantity, coordinates) if self.needs_own_coordinate else 0.0

    def difference(self, first: Any, second: Any) -> Any:
        return (first - second + 90) % 180 - 90

    def centred(self, draws: Tensor) -> Tensor:
        """Within 90° of their circular mean, so that they may pass 0 or 180."""
        doubled = torch.deg2rad(2 * draws)
        middle = torch.rad2deg(torch.atan2(doubled.sin().mean(), doubled.cos().mean())) / 2 % 180
        return draws - 180 * ((draws - middle) / 180).round()

    def interval(self, errors: np.ndarray, score: float) -> tuple[np.ndarray, np.ndarray]:
        """At most 90° to either side. Its ends may pass 0 or 180."""
        half = np.minimum(score * errors, 90)
        return self.value.item() - half, self.value.item() + half


class RangeSlopes(TensorParameter):
    """The slopes of a local range. Each coordinate is the largest change that its column makes in the log range."""

    @property
    def _units(self) -> Tensor:
        return self.owner.covariates.abs().amax(0).clamp_min(1e-150)

    def coordinates(self) -> list[Coordinate]:
        most = _MOST_LOG_RANGE
        return [self.raw_coordinate(index, PLAIN, -most, most, unit) for index, unit in enumerate(self._units.tolist())]

    def default_prior(self) -> DefaultPrior:
        return weak_priors.normal(_LOG_RANGE_DEVIATION / self._units)


@parameters_for.register
def _of_anisotropy(owner: Anisotropy, tensor: TensorParameter, scales: TermScales) -> list[Parameter]:
    if tensor.raw is not owner.raw_stretch:
        return [tensor]
    ratio = Ratio(tensor)
    return [ratio, Angle(ratio)] if tensor.raw.numel() == 2 else [ratio]


@parameters_for.register
def _of_local_range(owner: LocalRange, tensor: TensorParameter, scales: TermScales) -> list[Parameter]:
    return [RangeSlopes(owner, "slopes", tensor.raw) if tensor.raw is owner.slopes else tensor]
