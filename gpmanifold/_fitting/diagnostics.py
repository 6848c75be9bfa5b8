"""What a user should know about a finished fit: its standard errors, and what the data did not settle."""

import math
from typing import Any

import numpy as np

from gpmanifold._field.densities.density import dim_of
from gpmanifold._fitting.newton import Optimum
from gpmanifold._fitting.objective import Objective
from gpmanifold._fitting.resolution import sufficient_edge
from gpmanifold._fitting.setup import Rough
from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._model.components import Component, Values
from gpmanifold._model.reading import Columns
from gpmanifold._model.start import Scales

# On the log scale: the 95% interval then spans a factor of some hundreds.
_VAGUE = 1.5
# What three or four needless parameters gain by chance, once in some thirty fits.
_CHANCE_GAIN = 5.0
# The χ² that isotropic data give the two entries of a stretch, once in two hundred fits.
_CHANCE_STRETCH = 10.6
# On the scale of a logit or a log.
_VAGUE_PREDICTOR = 10.0


def covariance_of(information: np.ndarray) -> np.ndarray:
    """Huge along every direction without information."""
    sizes = np.sqrt(information.diagonal().clip(1e-200))
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return vectors / values.clip(1e-16) @ vectors.T / np.outer(sizes, sizes)


def standard_errors(objective: Objective, optimum: Optimum) -> dict[str, Any]:
    """Carried from θ to each parameter's own scale by its slopes; infinite if it rests on an entry that is unknown."""
    count = len(objective.parameters)
    covariance, errors = covariance_of(optimum.information)[:count, :count], {}
    for name, slopes in objective.parameters.jacobians(optimum.height.theta[:count]).items():
        unknown = (slopes != 0) @ (covariance.diagonal() > 1e12) | ~slopes.any(1)
        values = np.where(unknown, np.inf, np.sqrt(np.abs((slopes @ covariance * slopes).sum(1)))).tolist()
        errors[name] = values[0] if len(values) == 1 else values
    return errors


def diagnose(objective: Objective, optimum: Optimum, rough: Rough, scales: list[Scales], columns: Columns) -> list[str]:
    data, parameters, notes = objective.data, objective.parameters, []
    if len(redundant := np.flatnonzero(~data.trend.mixing.any(1)) - data.trend.intercept):
        which = [columns.encoding.names[j] for j in redundant] if columns.encoding.named else redundant.tolist()
        notes.append(
            f"The coefficients of `covariates` columns {which} are not identified: they are collinear with the "
            "intercept or with earlier columns, and were set to 0."
        )
    free = [one.names(data.components)[0] for one in parameters.free]
    if rough.is_constant:
        return [*notes, f"`y` is constant once the covariates are removed, so {_names(free)} not identified."]
    if not optimum.converged:
        notes.append("The fit did not converge within its limit of steps. Hold a parameter, or add `priors`.")
    noise_alone = -objective.count * (math.log(2 * math.pi * rough.spread) + 1) / 2
    all_free = (objective.scales == "variance").sum() > len(scales)
    with objective.team.together():
        own = sufficient_edge(objective, optimum.height)
    edges = dict(filter(None, objective.team.gather(own)))
    if all_free and not edges and 0 <= optimum.height.log_likelihood - noise_alone + 0.5 < _CHANCE_GAIN:
        return [
            *notes,
            f"Noise alone explains `y` about as well as a field does, so {_names(free[:-1])} not identified.",
        ]
    covariance = covariance_of(optimum.information)
    if vague := _vague(objective, optimum.height.theta, np.sqrt(covariance.diagonal())):
        notes.append(
            f"From these data, {_names(vague)} not identified: the estimate is at a bound, or the likelihood is flat "
            "around it. Use `fixed` or `priors`."
        )
    notes += _angle_notes(objective, optimum.height.theta, covariance) + _coefficient_notes(objective, optimum, columns)
    return notes + [
        note
        for term, each in enumerate(zip(data.components, parameters.state.terms, scales, strict=True))
        for note in _range_notes(*each, edges.get(term))
    ]


def _vague(objective: Objective, theta: np.ndarray, errors: np.ndarray) -> list[str]:
    names = (
        coordinate.parameters[0].names(objective.data.components)[0]
        for coordinate, entry, error in zip(objective.parameters.coordinates, theta, errors, strict=False)
        if error > _VAGUE * (max(1, abs(entry)) if coordinate.scale == "raw" else 1)
        or not coordinate.lower + 1e-3 < entry < coordinate.upper - 1e-3
    )
    return list(dict.fromkeys(names))


def _angle_notes(objective: Objective, theta: np.ndarray, covariance: np.ndarray) -> list[str]:
    coordinates, notes = objective.parameters.coordinates, []
    for pair in np.flatnonzero([len(each.parameters) == 2 for each in coordinates]).reshape(-1, 2):
        # A ratio that is only known to be large has a sharp angle.
        stretch, spread, across = theta[pair], covariance[np.ix_(pair, pair)], theta[pair[::-1]] * [1, -1]
        could_turn = (stretch @ stretch) ** 2 <= 2 * _CHANCE_STRETCH * across @ spread @ across
        if could_turn and stretch @ np.linalg.pinv(spread) @ stretch < _CHANCE_STRETCH:
            name = coordinates[pair[0]].parameters[1].names(objective.data.components)[0]
            notes.append(f"The data may well be isotropic, so the {name} is not identified. Try without `Anisotropy`.")
    return notes


def _coefficient_notes(objective: Objective, optimum: Optimum, columns: Columns) -> list[str]:
    """A predictor that runs off to infinity has no weight left, and so no precision."""
    data, likelihood = objective.data, objective.parameters.state.likelihood
    if optimum.height.mode is None or likelihood.support[0] == -math.inf:
        return []
    sizes = np.append([1.0] * data.trend.intercept, np.sqrt(np.square(data.covariates - data.trend.centre).mean(0)))
    mixing = data.trend.mixing
    errors = np.sqrt(np.abs((mixing @ optimum.height.coefficient_covariance.numpy() * mixing).sum(1)))
    names = ["intercept"] * data.trend.intercept + columns.encoding.names
    vague = [name for name, error in zip(names, errors * sizes, strict=True) if error > _VAGUE_PREDICTOR]
    return [
        f"The coefficients of {vague} are not identified: `y` is all zeros or all successes, or they separate those "
        'from the rest. Give them a prior: `priors={"coefficients": NormalPrior(0.0, 3.0)}`.'
    ][: len(vague)]


def _range_notes(component: Component, values: Values, scales: Scales, edge: float | None) -> list[str]:
    """`edge` is one that would do, if the data have shown the mesh to be too coarse."""
    mesh = f"The mesh{component.name and f' of {component.name!r}'}"
    if edge is not None:
        return [
            f"{mesh} is too coarse for these data: they vary within its cells, which the fit takes for noise, and "
            f"which distorts the smoothness and the range. Refine the mesh, to edges of about {_rounded(edge)} "
            "where the data lie. `fit.check_mesh()` shows what halving them would change."
        ]
    if values.density is None or not (hasattr(values.density, "range") and dim_of(values.density)):
        return []
    length = float(values.density.range)
    shortest = length / _squeeze(component, values)
    if shortest < 2 * scales.edge:  # So short a range is mostly the mesh's doing, and says little about the edge.
        return [
            f"{mesh} is too coarse for the fitted range: {shortest:.3g}{', the short way,' * (shortest < length)} is "
            f"below two edges of {scales.edge:.3g}. Refine the mesh, to edges of about "
            f"{_rounded(max(shortest / 5, scales.edge / 4))}."
        ]
    if length > scales.extent:
        return [
            f"{mesh} is too small to show the fitted range: {length:.3g} is beyond the domain, which is "
            f"{scales.extent:.3g} across, so the field acts as a trend. Model the trend with `covariates`, or give the "
            "range a prior. Widen the margin only if the mesh ends where the region does not: keep a coast as it is."
        ]
    return []


def _squeeze(component: Component, values: Values) -> float:
    """By how much a fitted metric shortens the range in its shortest direction, in a typical cell."""
    if values.metric is None or not isinstance(component.domain, MeshDomain):
        return 1.0
    metrics = component.domain.cell_metrics(values.metric).numpy()
    return float(np.median(np.linalg.eigvalsh(metrics[:: 1 + len(metrics) // 1000])[:, -1]) ** 0.5)


def _rounded(length: float) -> str:
    return np.format_float_positional(length, 2, fractional=False, trim="-")


def _names(names: list[str]) -> str:
    return f"{', '.join(names) or 'the field'} {'are' if len(names) > 1 else 'is'}"
