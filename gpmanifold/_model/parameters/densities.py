"""The parameters of the Matérn and the heat density, whose sizes are known from the mesh."""

import math
from typing import Any

from gpmanifold._field.densities.density import dim_of
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._likelihoods.likelihood import Limit
from gpmanifold._model.parameters import weak_priors
from gpmanifold._model.parameters.modules import TensorParameter, parameters_for
from gpmanifold._model.parameters.parameter import LOG, LOG_KAPPA, Coordinate, DefaultPrior, Parameter, Positive
from gpmanifold._model.scales import TermScales

# The bounds of ν. Below the first a field is white noise on any mesh, and above the second it is as smooth as Heat.
_LEAST_NU, _MOST_NU = 0.02, 12.0
# The bounds of 1/κ and of a lengthscale, in edges and in widths of the domain. Beyond them the likelihood is flat.
_SHORTEST, _LONGEST = 1 / 20, 100.0
# Of the log of ν in its default prior, whose median is 1. 95% then lie between 0.23 and 4.35.
_NU_LOG_DEVIATION = 0.75


class _DensityNumber(Positive):
    """A positive attribute of one of our densities."""

    def __init__(self, tensor: TensorParameter, limit: Limit) -> None:
        super().__init__(tensor.owner, tensor.attribute, limit)
        self._tensor = tensor

    @property
    def is_frozen(self) -> bool:
        return self._tensor.is_frozen

    def read(self) -> Any:
        return self._tensor.read()

    def set(self, value: Any) -> None:
        self._tensor.set(value)

    def constraint(self) -> tuple[float, float]:
        return self._tensor.support


class Length(_DensityNumber):
    """What sets a density's length: a lengthscale, or κ, which `is_inverse`."""

    def __init__(self, tensor: TensorParameter, scales: TermScales, *, is_inverse: bool) -> None:
        shortest, longest = _SHORTEST * scales.edge, _LONGEST * scales.extent
        super().__init__(
            tensor, Limit(0, math.inf, *((1 / longest, 1 / shortest) if is_inverse else (shortest, longest)))
        )
        self._scales, self._is_inverse, self.scale = scales, is_inverse, LOG_KAPPA if is_inverse else LOG

    def coordinates(self) -> list[Coordinate]:
        """log κ, unless a prior bounds the range. The range depends on β too, so it then takes κ's place."""
        length = self.shown_as
        if not (self._is_inverse and length is not None and length.needs_own_coordinate):
            return super().coordinates()
        # The constraint on κ bounds the range too, as far as β stays where it is.
        product = length.value.item() * self.value.item()
        upper, lower = (math.log(product / kappa) for kappa in self.search_bounds())

        def write(entry: float) -> None:
            length.set(math.exp(entry))

        return [Coordinate(self, LOG, lambda: math.log(length.value.item()), write, lower, upper, is_written_last=True)]

    def default_prior(self) -> DefaultPrior:
        """From one edge to twice the domain, for the range. A graph has no range, so there it is for 1/κ."""
        shortest, longest = self._scales.edge, 2 * self._scales.extent
        if self._is_inverse and self.shown_as is None:
            return weak_priors.log_normal_between(1 / longest, 1 / shortest)
        return weak_priors.log_normal_between(shortest, longest)


class Exponent(_DensityNumber):
    """A Matérn's β, which lies above d/4."""

    def __init__(self, tensor: TensorParameter) -> None:
        floor = (dim_of(tensor.owner) or 0) / 4
        super().__init__(tensor, Limit(floor, math.inf, floor + _LEAST_NU / 2, floor + _MOST_NU / 2))

    def default_prior(self) -> DefaultPrior:
        return weak_priors.log_normal(1.0, _NU_LOG_DEVIATION)


class _Derived(Parameter):
    """A positive attribute of a density that follows from a stored parameter, and is moved and judged through it."""

    support = (0.0, math.inf)

    def __init__(self, source: Parameter, attribute: str) -> None:
        super().__init__(source.owner, attribute)
        self.stands_for, source.shown_as = source, self

    def read(self) -> Any:
        return getattr(self.owner, self.attribute)

    def coordinates(self) -> list[Coordinate]:
        return self.basic.coordinates()

    def default_prior(self) -> DefaultPrior:
        return self.basic.default_prior()


class Range(_Derived):
    """The distance at which the correlation is about 0.14."""

    @property
    def must_be_set_again(self) -> bool:
        return True

    def set(self, value: Any) -> None:
        self.owner.range = value


class Smoothness(_Derived):
    """A Matérn's ν = 2β − d/2."""

    label = "{} (smoothness ν)"

    def set(self, value: Any) -> None:
        self.owner.beta = (value + (dim_of(self.owner) or 0) / 2) / 2


def _with_range(length: Length) -> list[Parameter]:
    return [length, Range(length, "range")] if dim_of(length.owner) else [length]


@parameters_for.register
def _of_matern(owner: Matern, tensor: TensorParameter, scales: TermScales) -> list[Parameter]:
    if tensor.attribute == "kappa":
        return _with_range(Length(tensor, scales, is_inverse=True))
    if tensor.attribute == "beta":
        beta = Exponent(tensor)
        return [beta, Smoothness(beta, "nu")] if dim_of(owner) else [beta]
    return [tensor]


@parameters_for.register
def _of_heat(owner: Heat, tensor: TensorParameter, scales: TermScales) -> list[Parameter]:
    return _with_range(Length(tensor, scales, is_inverse=False)) if tensor.attribute == "lengthscale" else [tensor]


def keeps_exponent(density: Any, free: list[Parameter]) -> bool:
    """Whether this is a plain Matérn of which at most κ is among the `free` parameters."""
    is_matern = isinstance(density, Matern) and type(density).forward is Matern.forward
    return all(is_matern and isinstance(each, Length) for each in free if each.role == "density")
