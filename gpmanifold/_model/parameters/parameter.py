"""All that a search, the priors, a posterior and a summary know of a parameter.

A `Parameter` reads and sets one value in a `State`, on its natural scale. If it is free, it offers `Coordinate`s:
entries of θ, on scales where the log-likelihood is nearer to a quadratic.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._likelihoods.likelihood import Limit

# How far a coordinate stays inside a constraint, which leaves room for finite differences.
MARGIN = 1e-3
# On the log scale. With this standard error, a 95% interval spans a factor of some hundreds.
_VAGUE_ERROR = 1.5
_JACOBIAN_STEP = 1e-4


@dataclass(frozen=True)
class Scale:
    """How a search should treat a coordinate.

    Attributes:
        longest_step: The most that one step may move it.
        is_log: Whether it is the log of a positive number.
        is_variance: Whether it is the log of a variance. Adding t to all such multiplies the covariance by eᵗ.
        is_sized: Whether a step of 1 is known to be a large one. If not, steps are judged relative to the value.
        power: If not 0, the log-likelihood may be nearer to a quadratic in this power of the parameter than in its log.
    """

    longest_step: float = 1.0
    is_log: bool = False
    is_variance: bool = False
    is_sized: bool = True
    power: int = 0


PLAIN = Scale()
UNKNOWN_SIZE = Scale(is_sized=False)
LOG = Scale(is_log=True)
# A variance follows the other parameters along a ridge, and must not hold them back.
LOG_VARIANCE = Scale(3.0, is_log=True, is_variance=True)
# The covariance is linear in the noise, so a step in the noise itself sees that 0 is a finite way off.
LOG_NOISE = Scale(3.0, is_log=True, is_variance=True, power=1)
# Where a range is far too short, the data see κ² + λ.
LOG_KAPPA = Scale(is_log=True, power=2)


@dataclass(eq=False)
class Coordinate:
    """One entry of θ, between the bounds `lower` and `upper`.

    Attributes:
        parameter: The one that it moves. The two entries of a planar anisotropy also move its angle.
        is_written_last: Whether writing it needs the new values of the other coordinates, as a range needs β.
        period: That of an angle. A search may go round, but a posterior covers one turn.
    """

    parameter: "Parameter"
    scale: Scale
    read: Callable[[], float]
    write: Callable[[float], None]
    lower: float
    upper: float
    is_written_last: bool = False
    period: float = math.inf


class DefaultPrior(NamedTuple):
    """A weak prior, with its description for people. It is on the parameter, or else on the quantity that `read` gives.

    In `label`, which names that quantity, {} stands for the parameter's name.
    """

    distribution: Any
    text: str
    label: str = "{}"
    read: Callable[[], Tensor] | None = None


class Parameter(ABC):
    """One parameter of a state. Two that have the same `owner` and `attribute` are one, which terms share.

    Attributes:
        name: Its bare name, such as "kappa".
        names: Its whole names, one for each term that has it. `list_parameters` fills them in.
        role: For a parameter of a torch module, that module's role: "density", "metric" or "likelihood".
        support: The ends of the values that it can have.
        stands_for: For a derived parameter, the one that it follows from: κ for the range, β for ν.
        shown_as: The reverse of that. Default priors are stated for the derived one, which is easier to judge.
        is_listed: Whether it is in `Fit.parameters`. If not, only the summary shows it.
        label: What the summary calls it. {} stands for its name.
        change: Turns small moves of the parameter into the change in its term's covariance that a route takes.
            Parameters with the same function are differentiated together. A likelihood's parameter has none.
        changes: That function for each term that has the parameter, by the term's index.
        response: For a likelihood's parameter, the index of its response.
        is_free: Whether a search moves it.
        bounds: Set when a fit is resumed, to the `unusual_bounds` of its search.
        needs_own_coordinate: Set if a prior bounds or transforms it, so that one coordinate must move it alone.
    """

    role = ""
    support = (-math.inf, math.inf)
    stands_for: "Parameter | None" = None
    shown_as: "Parameter | None" = None
    is_listed = True
    label = "{}"
    change: Callable | None = None
    response: int | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    is_free = needs_own_coordinate = False

    def __init__(self, owner: Any, attribute: str) -> None:
        self.owner, self.attribute, self.name = owner, attribute, attribute
        self.names: list[str] = []
        self.changes: dict[int, Callable] = {}

    @abstractmethod
    def read(self) -> Any:
        """The value, as a number or a tensor."""

    @abstractmethod
    def set(self, value: Any) -> None:
        """Set the value, or raise a ValueError that says what is allowed."""

    @abstractmethod
    def coordinates(self) -> list[Coordinate]:
        """The entries of θ that move it, if it is free."""

    @abstractmethod
    def default_prior(self) -> DefaultPrior:
        """The prior that a posterior gives it if the user gave none."""

    @property
    def value(self) -> Tensor:
        return torch.as_tensor(self.read(), dtype=torch.float64).detach()

    @property
    def basic(self) -> "Parameter":
        """The parameter that is stored: itself, unless it is derived."""
        return self.stands_for or self

    @property
    def is_frozen(self) -> bool:
        """Whether the user holds it by `requires_grad_(False)`."""
        return False

    @property
    def is_module_tensor(self) -> bool:
        return bool(self.role) and self.stands_for is None

    @property
    def must_be_set_again(self) -> bool:
        """Whether moves of other parameters change it, so that a held value has to be restored after each."""
        return False

    def unusual_bounds(self) -> tuple[float | None, float | None]:
        """Each end of its search that a constraint or a start has moved, and that a loaded fit could not work out."""
        return None, None

    def difference(self, first: Any, second: Any) -> Any:
        """first − second, for values of this parameter."""
        return first - second

    def centred(self, draws: Tensor) -> Tensor:
        """Draws of this parameter, in the form whose mean and quantiles make sense."""
        return draws

    def interval(self, errors: np.ndarray, score: float) -> tuple[np.ndarray, np.ndarray]:
        """The value ± `score` standard errors, taken on the scale that maps its support to the whole line."""
        (floor, ceiling), value = self.support, self.value.numpy().ravel()
        with np.errstate(all="ignore"):
            if math.isinf(floor):
                return value - score * errors, value + score * errors
            if math.isinf(ceiling):
                factor = np.exp(score * errors / (value - floor))
                return floor + (value - floor) / factor, floor + (value - floor) * factor
            odds_against = (ceiling - value) / (value - floor)
            factor = np.exp(score * errors * (ceiling - floor) / (value - floor) / (ceiling - value))
            low, high = (floor + (ceiling - floor) / (1 + odds_against * each) for each in (factor, 1 / factor))
        return low, high

    def log_jacobian(self, quantity: Callable[[], Tensor], coordinates: list[Coordinate]) -> float:
        """log |det ∂ quantity / ∂ coordinates|, for a quantity that has a prior and an entry for each coordinate."""
        value, slopes = quantity().flatten().clone(), []
        for coordinate in coordinates:
            entry = coordinate.read()
            coordinate.write(entry + _JACOBIAN_STEP)
            slopes.append((quantity().flatten() - value) / _JACOBIAN_STEP)
            coordinate.write(entry)
        return float(np.linalg.slogdet(torch.stack(slopes).numpy())[1].clip(-700))

    def is_vague(self, coordinates: list[Coordinate], covariance: np.ndarray) -> bool:
        """Whether the data leave it open: it is at a bound, or its coordinates have large standard errors."""
        for coordinate, variance in zip(coordinates, covariance.diagonal(), strict=True):
            entry = coordinate.read()
            size = 1 if coordinate.scale.is_sized else max(1, abs(entry))
            is_inside = coordinate.lower + MARGIN < entry < coordinate.upper - MARGIN
            if math.sqrt(variance) > _VAGUE_ERROR * size or not is_inside:
                return True
        return False

    def doubt(self, coordinates: list[Coordinate], covariance: np.ndarray) -> str | None:
        """A warning of this parameter's own about its estimate, given the covariance of its coordinates."""
        return None


class Positive(Parameter):
    """One number above a floor, and perhaps below a ceiling. Its coordinate is log(value − floor), or a logit.

    Attributes:
        limit: The floor and the ceiling, and the narrower bounds of a search.
    """

    scale = LOG

    def __init__(self, owner: Any, attribute: str, limit: Limit) -> None:
        super().__init__(owner, attribute)
        self.limit, self.support = limit, (limit.floor, limit.ceiling)

    def constraint(self) -> tuple[float, float]:
        """The ends of what the owner allows."""
        return 0.0, math.inf

    def search_bounds(self) -> tuple[float, float]:
        """The limit's, widened to hold the present value, and narrowed to lie inside the constraint."""
        value, (least, most) = self.value.item(), self.constraint()
        lower = max(min(self.limit.lower, value), least * (1 + MARGIN))
        upper = min(max(self.limit.upper, value), most * (1 - MARGIN))
        lower, upper = (own if given is None else given for own, given in zip((lower, upper), self.bounds, strict=True))
        return lower, max(upper, lower * 1.0001)

    def unusual_bounds(self) -> tuple[float | None, float | None]:
        lower, upper = self.search_bounds()
        return None if lower == self.limit.lower else lower, None if upper == self.limit.upper else upper

    def to_coordinate(self, value: float) -> float:
        floor, ceiling = self.support
        return math.log((value - floor) / (1 if math.isinf(ceiling) else ceiling - value))

    def from_coordinate(self, entry: float) -> float:
        floor, ceiling = self.support
        return floor + (math.exp(entry) if math.isinf(ceiling) else (ceiling - floor) / (1 + math.exp(-entry)))

    def coordinates(self) -> list[Coordinate]:
        def read() -> float:
            return self.to_coordinate(self.value.item())

        def write(entry: float) -> None:
            self.set(self.from_coordinate(entry))

        lower, upper = map(self.to_coordinate, self.search_bounds())
        return [Coordinate(self, self.scale, read, write, lower, upper)]


def plain(value: Tensor) -> float | Tensor:
    """A float for one number, and otherwise a copy of the tensor."""
    return value.item() if value.numel() == 1 else value.clone()
