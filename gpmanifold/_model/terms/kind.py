"""What a kind of term must offer: `Term`, `Groups` and `Smooth` are such kinds.

A user makes an instance, and `fit` learns a copy of it from the table. The hooks start with an underscore because the
classes are public and the hooks are not. Only `BoundTerm` calls them.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from gpmanifold._laplacian.domains import Domain
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.latent import Latent, Unseen
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.parameters.numbers import Variance
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.scales import TermScales
from gpmanifold._model.state import TermValues
from gpmanifold._tables.table import Table

# What a term has read from some rows of a table: arrays or sites by name, each with one entry for each row.
Placement = dict[str, Any]
# Of finite differences in θ. Central differences then lose about six digits, to rounding and to curvature alike.
STEP = 1e-5


class Setup(NamedTuple):
    """What the terms of one fit share while they learn from its table.

    Attributes:
        domains: By the `id` of the user's Mesh or Laplacian, so that each is assembled once.
        may_factor: Whether the route may be one that needs a sparse factor.
    """

    domains: dict[int, Domain]
    may_factor: bool
    ranks: Ranks


@dataclass
class Workspace:
    """What a term is told when it builds its `Latent`.

    Attributes:
        kept: The term's own cache, which lasts from one set of parameters to the next.
        shared: A cache for all the model's terms, which holds a value for as long as some term's own cache does.
        few_steps: Whether only a step or two will follow, so that little is worth keeping.
        noise: A typical variance of the noise, as the term sees it. It says how accurate the term has to be.
        free: The term's parameters for which slopes may be asked.
    """

    kept: dict[str, Any] = field(default_factory=dict)
    shared: WeakValueDictionary = field(default_factory=WeakValueDictionary)
    few_steps: bool = False
    noise: float = 1.0
    free: list[Parameter] = field(default_factory=list)


class Differences(NamedTuple):
    """A term's values, and the same after a step up and a step down in each of k coordinates."""

    values: TermValues
    above: Sequence[TermValues]
    below: Sequence[TermValues]
    workspace: Workspace

    def of(self, function: Callable[[TermValues], Any]) -> Tensor:
        """The slopes (k, ...) of a number or an array that depends on the values."""
        above, below = (np.array([function(each) for each in side]) for side in (self.above, self.below))
        return torch.from_numpy((above - below) / (2 * STEP))


def change_of_variance(differences: Differences) -> Tensor:
    """δ variance, (k,): the change that `Effects` takes."""
    return differences.of(lambda values: values.variance)


class Residuals(NamedTuple):
    """What the trend leaves of a first guess at the linear predictor, standardised, at a term's rows.

    Attributes:
        variance: That at which the term alone would explain their spread.
        are_noisy: Whether they hold noise that is no part of that spread, as those of counts do.
    """

    values: np.ndarray
    variance: float
    are_noisy: bool


class Misfit(NamedTuple):
    """What a finished fit leaves unexplained at a term's rows, as the term sees it through `by` and any loadings.

    Attributes:
        scores: The slope of each row's log density in the term's value there.
        weights: Minus its curvature.
        dispersion: The squared scores over the weights, which is above 1 if the data vary more than the model allows.
        degrees_of_freedom: The effective number that the term uses.
    """

    scores: np.ndarray
    weights: np.ndarray
    dispersion: float
    degrees_of_freedom: float


class Abscissa(NamedTuple):
    """One axis along which a term or a covariate can be drawn.

    Attributes:
        observed: Each fitted row's place on it.
        placement: Gives that of rows at any places.
        labels: If it has levels, their names. Places are then their numbers.
        dated: Whether places are days since 1970.
        ends: Of the part to draw, if they are not those of the data.
    """

    title: str
    observed: np.ndarray
    placement: Callable[[np.ndarray], Placement]
    labels: list[str] | None = None
    dated: bool = False
    ends: tuple[float, float] | None = None


class TermKind(ABC):
    """A new kind defines the five abstract hooks. The other hooks suit a term whose one parameter is its variance.

    Attributes:
        by: A column that multiplies the term. `BoundTerm` applies it, so a kind only has to store it.
    """

    by: str | None = None

    @abstractmethod
    def _columns(self) -> list[str]:
        """The columns that it reads, apart from `by`."""

    @abstractmethod
    def _read(self, table: Table) -> Placement:
        """All that it needs of the table's rows. The fitted table and every later one are read by this."""

    @abstractmethod
    def _sites(self, placement: Placement) -> Sites:
        """The matrix A by which fitted rows observe the term's vector z."""

    @abstractmethod
    def _latent(self, values: TermValues, workspace: Workspace) -> Latent:
        """The Gaussian vector z at these values."""

    @abstractmethod
    def _summary(self, values: TermValues) -> str:
        """A few words for the head of a fit's summary."""

    def _learn(self, table: Table, setup: Setup) -> Self:
        """A copy that knows what it needs of the fitted rows, such as their levels or their range.

        A row that is not fitted repeats one that is. Whatever counts rows, as a mean does, needs `table.rows_in_use`.
        """
        return copy.copy(self)

    def _split(self, ranks: Ranks) -> Self | None:
        """The term as one process of several holds it, or None if it has no independent replicates."""
        return None

    def _targets(self, placement: Placement, values: TermValues, latent: Latent) -> tuple[Sites, Unseen | None]:
        """The sites of any rows on `latent`, and the part of those rows that `latent` lacks, such as a new group."""
        return self._sites(placement), None

    def _trend_names(self) -> list[str]:
        """The names of the term's own coefficients, which have no prior, as a spline's straight line has none."""
        return []

    def _trend_columns(self, placement: Placement) -> list[np.ndarray]:
        """The column of the design for each of those."""
        return []

    def _values(self, memo: dict) -> TermValues:
        """New values, with float64 copies of the user's modules. Terms that share a module share the `memo`."""
        return TermValues()

    def _measure(self, placement: Placement, residuals: Residuals) -> TermScales:
        """The sizes that suit the term."""
        return TermScales(residuals.variance)

    def _start(self, values: TermValues, scales: TermScales) -> None:
        """Give the parameters other than the variance their starting values."""
        return None

    def _parameters(self, values: TermValues, scales: TermScales) -> list[Parameter]:
        """Its parameters, bound to `values`. Each has the `change` that `_latent`'s result takes."""
        return [Variance(values, scales.variance, change_of_variance)]

    def _notes(self, name: str, values: TermValues, scales: TermScales, placement: Placement) -> list[FitWarning]:
        """What a user should know about the term at its estimates."""
        return []

    def _basis_notes(self, name: str, placement: Placement, misfit: Callable[[], Misfit]) -> list[FitWarning]:
        """Notes that need the data. `misfit` costs one evaluation, and needs a `Latent` whose change is δ variance."""
        return []

    def _abscissa(self, placement: Placement) -> Abscissa | None:
        """The axis for `plot.effect`, with these fitted rows on it, or None if the term does not lie along one."""
        return None

    def _describe(self) -> dict[str, Any]:
        """All of a learnt term for a file. Values are what JSON can hold, NumPy arrays, or domains."""
        return dict(vars(self))

    @classmethod
    def _rebuild(cls, description: dict[str, Any]) -> Self:
        """The reverse of `_describe`."""
        term = cls.__new__(cls)
        vars(term).update(description)
        return term

    def _restore(self, values: TermValues, placement: Placement) -> None:
        """Check what was read from a file, and tell its modules what a file does not hold, such as their dimension."""
        return None


def column_name(column: Any, argument: str) -> str:
    if not isinstance(column, str | int):
        raise ValueError(f"`{argument}` takes names of the table's columns, not a {type(column).__name__}.")
    return str(column)


def optional_column_name(column: Any, argument: str) -> str | None:
    return None if column is None else column_name(column, argument)
