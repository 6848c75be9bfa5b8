"""Everything that a finished fit consists of. It is what gets saved."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from gpmanifold._model.data import Data
from gpmanifold._model.reading import Columns
from gpmanifold._model.start import Scales
from gpmanifold._model.state import State


@dataclass(frozen=True)
class Options:
    solver: str
    seed: int
    distributed: bool = False  # Then the data are one process's share.


@dataclass(frozen=True)
class Search:
    """What it takes to search again from the estimates. A prior that a file could not hold is None."""

    scales: list[Scales]
    spread: float
    fixed: list[str]
    priors: dict[str, Any]
    bounds: list[list[float]] | None  # Of the parameters' coordinates.
    information: list[list[float]] | None  # In θ.


@dataclass(frozen=True)
class Estimates:
    coefficients: list[float]
    coefficient_errors: list[float]
    standard_errors: dict[str, Any]
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    notes: list[str]
    derived_errors: dict[str, Any]  # Of ranges and ν.
    route: str | None
    design_coefficients: list[float] | None
    design_covariance: list[list[float]] | None  # Given the parameters.


@dataclass(frozen=True, eq=False)
class Record:
    data: Data
    columns: Columns
    state: State
    options: Options
    search: Search
    estimates: Estimates
    mode: Tensor | None  # Of the linear predictor at the observations, unless they are Gaussian.
