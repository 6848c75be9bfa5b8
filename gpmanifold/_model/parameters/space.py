"""The free parameters of a fit as one vector θ, on scales where a Newton step makes sense."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._model.parameters.names import hold, resolve
from gpmanifold._model.parameters.parameter import Coordinate, Parameter
from gpmanifold._model.state import State
from gpmanifold._model.terms.kind import STEP

Quantity = Parameter | Callable[[], Tensor]
_ROUNDING = 1e-13  # A relative change that small is no change.


class ParameterSpace:
    """`write` moves the state to a vector θ, and `read` gives that back.

    Attributes:
        named: The parameters by whole name, with those that only the summary shows.
        held: Those that `fixed` names, and those that the user froze.
        free: The stored parameters that a search moves.
        coordinates: The entries of θ.
    """

    def __init__(self, state: State, named: dict[str, Parameter], fixed: dict[str, Any]) -> None:
        self.state, self.named, every = state, named, list(dict.fromkeys(named.values()))
        hold(matches := resolve("fixed", fixed, named))
        held = {match.parameter.basic for match in matches}
        if len(held) < len(matches):
            raise ValueError("`fixed` holds a parameter twice: kappa and range are one, and so are beta and nu.")
        self.free = [each for each in every if each.stands_for is None and each not in held and not each.is_frozen]
        self.held = [match.parameter for match in matches] + [
            each for each in every if each.is_frozen and each not in held
        ]
        self._restored = [(each, each.value) for each in self.held if each.must_be_set_again]
        for parameter in self.free:
            parameter.is_free = True
        self.choose_coordinates()

    def choose_coordinates(self) -> None:
        """Ask the free parameters for their coordinates, whose bounds hold the present values."""
        self.coordinates: list[Coordinate] = [each for parameter in self.free for each in parameter.coordinates()]

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def lower(self) -> np.ndarray:
        return np.array([each.lower for each in self.coordinates], dtype=float)

    @property
    def upper(self) -> np.ndarray:
        return np.array([each.upper for each in self.coordinates], dtype=float)

    def read(self) -> np.ndarray:
        return np.array([coordinate.read() for coordinate in self.coordinates])

    def write(self, theta: np.ndarray) -> None:
        entries = zip(self.coordinates, theta.tolist(), strict=True)
        for coordinate, entry in sorted(entries, key=lambda pair: pair[0].is_written_last):
            coordinate.write(entry)
        for parameter, value in self._restored:
            parameter.set(value)

    def at(self, theta: np.ndarray) -> State:
        """A state of its own at θ, which later moves do not reach."""
        self.write(theta)
        return self.state.snapshot()

    def mask(self, test: Callable[[Coordinate], Any]) -> np.ndarray:
        """Which coordinates pass a test."""
        return np.array([bool(test(each)) for each in self.coordinates], dtype=bool)

    def places(self, parameter: Parameter) -> np.ndarray:
        """The places in θ of a parameter's coordinates."""
        return np.flatnonzero(self.mask(lambda each: each.parameter is parameter))

    def free_in(self, term: int) -> list[Parameter]:
        """The free parameters that change a term."""
        return [parameter for parameter in self.free if term in parameter.changes]

    def changes(self) -> dict[tuple[int, Callable], list[int]]:
        """For each term and each kind of change in it, the places in θ of the coordinates that make that change."""
        places: dict[tuple[int, Callable], list[int]] = {}
        for place, coordinate in enumerate(self.coordinates):
            for term_and_change in coordinate.parameter.changes.items():
                places.setdefault(term_and_change, []).append(place)
        return places

    def slopes(self, theta: np.ndarray, quantities: Sequence[Quantity]) -> list[np.ndarray]:
        """The slopes in θ, (entries, coordinates), of parameters or other quantities. The state is left at θ."""
        ends = []
        for point in (*(theta + STEP * np.eye(len(theta))), *(theta - STEP * np.eye(len(theta))), theta):
            self.write(point)
            ends.append([_value(each).flatten().numpy().copy() for each in quantities])
        slopes = []
        for quantity, (*values, middle) in zip(quantities, zip(*ends, strict=True), strict=True):
            above, below = np.array(values).reshape(2, len(theta), len(middle))
            change = quantity.difference(above, below) if isinstance(quantity, Parameter) else above - below
            slopes.append(np.where(np.abs(change) <= _ROUNDING * np.abs(above), 0, change).T / (2 * STEP))
        return slopes

    def values_at(self, draws: np.ndarray, quantities: Sequence[Quantity]) -> list[Tensor]:
        """Each quantity at each row of `draws` of θ: (draws,), or (draws, ...) if it has several entries."""
        rows = []
        for theta in draws:
            self.write(theta)
            rows.append([_value(each).clone() for each in quantities])
        columns = (torch.stack(each) for each in zip(*rows, strict=True))
        return [each.flatten() if each[0].numel() == 1 else each for each in columns]


def _value(quantity: Quantity) -> Tensor:
    return quantity.value if isinstance(quantity, Parameter) else quantity().detach()
