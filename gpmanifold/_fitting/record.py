"""Everything that a finished fit consists of. It is what gets saved."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpmanifold._model.data import Data
from gpmanifold._model.mesh_variance import variances_on_mesh
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.parameters.names import list_parameters
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.priors.coefficients import CoefficientPrior
from gpmanifold._model.scales import Scales
from gpmanifold._model.separation import Separation
from gpmanifold._model.state import State


@dataclass(frozen=True)
class Options:
    """Those arguments of `fit` that later work needs. If it was `distributed`, the data are one process's share."""

    solver: str
    seed: int
    distributed: bool = False
    reml: bool = False


@dataclass(frozen=True)
class Search:
    """What it takes to search again from the estimates.

    Attributes:
        fixed: The names of the parameters that were held.
        priors: By the name of a parameter, or "coefficients". One that a file could not hold is None.
        module_priors: The paths of priors with a closure of their own, which only their module can hold.
        bounds: The `unusual_bounds` of parameters, which keep a constraint that a saved density has lost.
    """

    scales: Scales
    fixed: list[str]
    priors: dict[str, Any]
    module_priors: list[str]
    bounds: dict[str, list[float | None]]


@dataclass(frozen=True)
class Estimates:
    """What the search found, in plain numbers. Most are the attributes of `Fit` of the same names.

    Attributes:
        derived_errors: The standard errors of derived parameters, such as ranges and ν.
        route: Its name, for people. It and the rest are None in a fit of format 1.
        design_coefficients: The coefficients on the design.
        design_covariance: Theirs, given the parameters.
        separated_directions: The columns of `Separation.directions`.
    """

    coefficients: list[float]
    coefficient_errors: list[float]
    standard_errors: dict[str, Any]
    derived_errors: dict[str, Any]
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    notes: list[FitWarning]
    route: str | None
    coefficient_covariance: list[list[float]] | None
    design_coefficients: list[float] | None
    design_covariance: list[list[float]] | None
    separated_directions: list[list[float]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Record:
    """`state` is at the estimates. `mode` is the linear predictor's at the stacked rows, unless they are Gaussian."""

    data: Data
    state: State
    options: Options
    search: Search
    estimates: Estimates
    mode: Tensor | None

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """By whole name, to be read and never set."""
        return list_parameters(self.data, self.state, self.search.scales)

    @property
    def coefficient_prior(self) -> CoefficientPrior:
        return CoefficientPrior.read(self.search.priors.get("coefficients"), self.data.to_natural)

    @cached_property
    def separation(self) -> Separation:
        """Where the coefficients have no finite estimate. Under a prior they have one, and there is nothing here."""
        if not (directions := self.estimates.separated_directions):
            return Separation.none(*self.data.design.shape)
        return Separation.along(torch.tensor(directions, dtype=torch.float64).T, self.data.design)

    @cached_property
    def variances_on_mesh(self) -> dict[str, float]:
        """By the name of a field's variance, its prior variance at the data, where that is far from the parameter."""
        return variances_on_mesh(self.data, self.state.snapshot())

    def note(self, code: str) -> FitWarning | None:
        """The first note with this code, if there is one."""
        return next((note for note in self.estimates.notes if note.code == code), None)
