"""Everything that a finished fit consists of. It is what gets saved."""

from dataclasses import dataclass
from typing import Any

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._fitting.data import Data
from gpmanifold._laplacian.laplacian import Laplacian


@dataclass(frozen=True)
class Options:
    inputs: str
    max_distance: float | None
    solver: str
    seed: int


@dataclass(frozen=True)
class Estimates:
    variance: float
    noise: float
    coefficients: list[float]
    coefficient_errors: list[float]
    standard_errors: dict[str, Any]
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Record:
    laplacian: Laplacian
    density: SpectralDensity
    data: Data
    options: Options
    estimates: Estimates
