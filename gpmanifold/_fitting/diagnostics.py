"""What a user should know about a finished fit."""

import math

import numpy as np

from gpmanifold._field.densities.density import dim_of
from gpmanifold._fitting.data import Data
from gpmanifold._fitting.newton import MOST_STEPS, Optimum
from gpmanifold._fitting.parameters import Parameters
from gpmanifold._fitting.start import Scales

# On the log scale: the 95% interval then spans a factor of some hundreds.
_VAGUE = 1.5
# What three or four needless parameters gain by chance, once in some thirty fits.
_CHANCE_GAIN = 5.0


def standard_errors(information: np.ndarray) -> np.ndarray:
    """Infinite for every coordinate that takes part in a direction without information."""
    sizes = np.sqrt(information.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    errors = np.sqrt(vectors**2 @ (1 / values.clip(1e-16))) / sizes
    return np.where(errors < 1e6, errors, np.inf)


def diagnose(data: Data, parameters: Parameters, optimum: Optimum, scales: Scales) -> list[str]:
    notes = []
    if len(redundant := np.flatnonzero(~data.mixing.any(1))):
        notes.append(
            f"The coefficients of `covariates` columns {(redundant - 1).tolist()} are not identified: they are "
            "collinear with the intercept or with earlier columns, and were set to 0."
        )
    free = list(dict.fromkeys(coordinate.name for coordinate in parameters.coordinates))
    if not data.spread:
        return [*notes, f"`y` is constant once the covariates are removed, so {_names(free)} not identified."]
    if not optimum.converged:
        notes.append(f"The fit did not converge (the limit is {MOST_STEPS} steps). Hold a parameter, or add `priors`.")
    noise_alone = -len(data.y) * (math.log(2 * math.pi * data.spread) + 1) / 2
    if {"variance", "noise"} <= set(free) and 0 <= optimum.point.log_likelihood - noise_alone + 0.5 < _CHANCE_GAIN:
        return [
            *notes,
            f"Noise alone explains `y` about as well as a field does, so {_names(free[:-1])} not identified.",
        ]
    if vague := _vague(parameters, optimum):
        notes.append(
            f"From these data, {_names(vague)} not identified: the estimate is at a bound, or the likelihood is flat "
            "around it. Use `fixed` or `priors`."
        )
    return notes + _range_notes(parameters, scales)


def _vague(parameters: Parameters, optimum: Optimum) -> list[str]:
    theta, errors = optimum.point.theta, standard_errors(optimum.information)
    names = (
        coordinate.name
        for coordinate, entry, error in zip(parameters.coordinates, theta, errors, strict=True)
        if error > _VAGUE * (max(1, abs(entry)) if coordinate.floor is None else 1)
        or not coordinate.lower + 1e-3 < entry < coordinate.upper - 1e-3
    )
    return list(dict.fromkeys(names))


def _range_notes(parameters: Parameters, scales: Scales) -> list[str]:
    density = parameters.density
    if not (hasattr(density, "range") and dim_of(density)):
        return []
    length = float(density.range)
    if length < 2 * scales.edge:
        return [
            f"The mesh is too coarse for the fitted range: {length:.3g} is below two edges of {scales.edge:.3g}. "
            f"Refine the mesh, to edges of about {length / 5:.3g}."
        ]
    if length > scales.extent:
        return [
            f"The mesh is too small for the fitted range: {length:.3g} is beyond the domain, which is "
            f"{scales.extent:.3g} across. Extend the mesh with a wider margin, or model the trend with `covariates`."
        ]
    return []


def _names(names: list[str]) -> str:
    return f"{', '.join(names) or 'the field'} {'are' if len(names) > 1 else 'is'}"
