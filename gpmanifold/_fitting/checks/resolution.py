"""Whether the data vary within the cells in a way that a mesh misses, and what edge would do.

The fit itself cannot tell, since a coarse mesh spoils its ν and its noise. So a Matérn field is fitted afresh to some
patches of the data, once without a mesh and once interpolated from this one. Data that the mesh can carry, such as
those from its own field, prefer the second or neither.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from gpmanifold._fitting.checks.patches import START, Patches, PatchModel
from gpmanifold._fitting.search.objective import Objective, ObjectiveValue
from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._laplacian.domains.points import point_weights
from gpmanifold._laplacian.metrics import Metric
from gpmanifold._model.meshes import MeshField, mesh_fields

# A patch has between this many points and twice as many. Its dense algebra is then cheap, and it still shows ν.
_LEAST_POINTS = 24
_MOST_PATCHES = 96  # Of the smallest size. This bounds the cost of the check, however large the data are.
_SPARE_PATCHES = 16  # Kept beyond that while the points are being split.
_SAMPLED_POINTS = 200  # Of each half of a patch, from which its widest coordinate is judged.
# Losses are in log-likelihood on the patches, which is about half of that on all their points. A clear loss always
# gives the note. A suspect one gives it if the field that was fitted without a mesh leads one to expect twice as much.
_CLEAR_LOSS, _SUSPECT_LOSS = 8.0, 3.0
_CLEAR_ERRORS, _SUSPECT_ERRORS = 2.0, 1.25  # Each must also be this many of its standard errors.
# By dimension: expected at the edge that is advised, where ν is off by up to about a standard error.
_HARMLESS_LOSS = {1: 1.0, 2: 1.3, 3: 0.5}
_CROWDED = 4  # Rows in a cell, past which a patch would see too little of the mesh.
# Rows are merged within this many parts along each edge of a cell: at least the first if cells are crowded, and
# otherwise the second, which merges only repeated sites. The shift keeps simple fractions off the parts' borders.
_FEWEST_PARTS, _FINEST_PARTS, _PART_SHIFT = 3, 1e4, 0.3
_LEAST_NOISE_SHARE = 1e-3  # Of the typical noise. It is added to all rows, so that exact ones do not drown the others.
_LEAST_FACTOR_SHARE = 1e-6  # Rows whose `by` is below this share of the largest do not see the field.
_SOLVE_TOLERANCE = 1e-4  # For the other terms' means.
# The search for an edge to advise: the patches that it uses, its most steps, and the change in the log of the edge at
# which it ends. The loss grows as a power of the edge, which starts at the first of these and stays between the others.
_TRIED_PATCHES, _MOST_TRIALS, _EDGE_TOLERANCE = 32, 6, 0.2
_FIRST_POWER, _LEAST_POWER, _MOST_POWER = 3.0, 1.5, 6.0


class Readings(NamedTuple):
    """Values of one term's field at m points.

    Attributes:
        vertices: (m, corners): the numbers of the vertices from which each point is interpolated, with `weights`.
        codes: The replicate or time of each point.
        noise: The variance of each of the `values` about the field.
    """

    vertices: np.ndarray
    weights: np.ndarray
    codes: np.ndarray
    values: np.ndarray
    noise: np.ndarray


def sufficient_edge(
    objective: Objective, result: ObjectiveValue, skipped: Collection[int] = ()
) -> tuple[int, float] | None:
    """The index of a term whose mesh is too coarse, and an edge that would do. `skipped` terms are not judged.

    All terms see what one mesh misses, so of several such meshes it names the finest.
    """
    fields = [each for each in _own_values(objective, result) if each[0] not in skipped]
    for term, field, values, noise in sorted(fields, key=lambda each: -each[1].domain.size):
        readings = _readings(field, values, noise)
        patches = None if readings is None else _patches(_merged(readings), field.domain, field.metric)
        if patches is not None and (edge := _needed_edge(*patches, field.domain.dim)):
            return term, edge
    return None


def _own_values(
    objective: Objective, result: ObjectiveValue
) -> Iterator[tuple[int, MeshField, np.ndarray, np.ndarray]]:
    """For each field with points between vertices: the data less the trend and the other terms' means, and their noise.

    Other data than Gaussian are linearised at the mode.
    """
    data, solver, state = objective.data, objective.solver, objective.space.state.snapshot()
    fields = {
        term: each for term, each in mesh_fields(data, state).items() if np.diff(each.space.matrix.indptr).max() > 1
    }
    if not fields:
        return
    trend, rows, alpha = data.offset + data.design @ result.coefficients, data.log_likelihood(state), None
    if result.mode is None:
        values, noise = data.y - trend, rows.gaussian_noise
    else:
        noise, alpha = 1 / rows.information(result.mode).clamp_min(1e-100), rows.derivatives(result.mode)[0][:, None]
        values = result.mode - trend + noise * alpha[:, 0]
    means = [torch.zeros_like(values)]
    if len(data.terms) > 1:
        if alpha is None:
            alpha = solver.system(state, noise, degrees=result.degrees).solve(values[:, None], _SOLVE_TOLERANCE)
        pairs = zip(solver.prior(state, noise).terms, data.stacking.sites_at(state).parts, strict=True)
        means = [latent.signal(sites, alpha)[:, 0] for latent, sites in pairs]
    least = _LEAST_NOISE_SHARE * (noise.median() or noise.mean() or 1.0)
    for term, field in fields.items():
        own = values - sum(means) + means[term]
        yield term, field, own[field.rows].numpy(), (noise + least)[field.rows].numpy()


def _readings(field: MeshField, values: np.ndarray, noise: np.ndarray) -> Readings | None:
    """The rows that are points, with the factors divided out. None if too few lie between vertices."""
    domain, codes = field.domain, field.codes
    rows, matrix = point_weights(field.space, domain)
    by = field.factors[rows]
    seen = np.abs(by) > _LEAST_FACTOR_SHARE * np.abs(by).max(initial=0)
    rows, matrix, by = rows[seen], sparse.csr_array(matrix[seen]).sorted_indices(), by[seen]
    widths, slots = np.diff(matrix.indptr)[:, None], np.arange(domain.dim + 1)
    if (widths > 1).sum() < _LEAST_POINTS:
        return None
    # A point on an edge or a vertex has fewer entries than corners. Its last one is repeated, with a weight of 0.
    entries = matrix.indptr[:-1, None] + np.minimum(slots, widths - 1)
    codes = np.zeros(len(rows), int) if codes is None else codes[rows]
    weights = matrix.data[entries] * (slots < widths)
    return Readings(matrix.indices[entries], weights, codes, values[rows] / by, noise[rows] / by**2)


def _merged(rows: Readings) -> Readings:
    """Rows at one place become their mean, and where the cells are crowded, so do those in one part of a cell.

    They come in an order that the given one does not change.
    """
    corners, most_points = rows.weights.shape[1], _MOST_PATCHES * _LEAST_POINTS
    # Sums with random whole factors serve as hashes: of a cell with its code, and then of a part of that cell.
    factors = np.random.default_rng(0).integers(2**62, size=2 * corners + 1)
    cells = rows.vertices @ factors[:corners] + rows.codes * factors[-1]
    cell_count, parts = len(np.unique(cells)), _FINEST_PARTS
    if len(cells) > max(_CROWDED * cell_count, most_points):
        parts = max(_FEWEST_PARTS, (most_points / cell_count) ** (1 / (corners - 1)))
    keys = cells + (rows.weights * parts + _PART_SHIFT).astype(int) @ factors[corners:-1]
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    noise = 1 / np.bincount(places, 1 / rows.noise)

    def weighted_mean(column: np.ndarray) -> np.ndarray:
        return noise * np.bincount(places, column / rows.noise)

    weights = np.column_stack([weighted_mean(column) for column in rows.weights.T])
    return Readings(rows.vertices[firsts], weights, rows.codes[firsts], weighted_mean(rows.values), noise)


def _split(points: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(patches, points) row numbers, by halving along the widest coordinate, and between codes before all."""
    # The code is one more coordinate, in which a step of 1 is wider than all the points.
    coordinates = np.column_stack([points, 2 * codes * np.ptp(points)]).T.copy()
    patches, rng = np.arange(len(points))[None], np.random.default_rng(0)
    while (half := patches.shape[1] // 2) >= _LEAST_POINTS:
        patches = patches[:, : 2 * half]
        widths = np.ptp(coordinates[:, patches[:, :: max(half // _SAMPLED_POINTS, 1)]], axis=2)
        widest = coordinates[widths.argmax(0)[:, None], patches]
        widest_in_space = coordinates[widths[:-1].argmax(0)[:, None], patches]  # It decides among equal codes.
        order = np.argpartition(widest + 1e-6 * widest_in_space, half)
        patches = np.take_along_axis(patches, order, 1).reshape(-1, half)
        most = _MOST_PATCHES * _LEAST_POINTS // min(half, 2 * _LEAST_POINTS) + _SPARE_PATCHES
        patches = rng.permutation(patches)[:most]
    return patches


def _patches(rows: Readings, domain: MeshDomain, metric: Metric | None) -> tuple[Patches, np.ndarray] | None:
    """The patches, and the products z zᵀ of their scaled values. None if the points or their values hardly vary."""
    if len(rows.values) < 2 * _LEAST_POINTS:
        return None
    vertices, cells = domain.mesh.vertices.detach().numpy(), domain.mesh.cells.numpy()
    points = np.einsum("ij,ijk->ik", rows.weights, vertices[rows.vertices])
    chosen = _split(points - points.mean(0), rows.codes)
    corners, weights, codes, values, noise = (each[chosen] for each in rows)
    means = np.average(values, 1, 1 / noise, keepdims=True)
    variance = np.average(np.square(values - means), weights=1 / noise)
    if not variance > 1e-12 * np.square(means).mean():
        return None
    # Each patch takes the mean metric of one cell beside each of its points.
    cell_at_vertex = np.zeros(len(vertices), int)
    cell_at_vertex[cells] = np.arange(len(cells))[:, None]
    metrics = domain.cell_metrics(metric).numpy()[cell_at_vertex[corners[..., 0]]]
    stretch = np.linalg.cholesky(metrics.mean(1))
    width = np.median(np.linalg.norm((points[chosen] @ stretch).std(1), axis=1))
    if not width:
        return None
    patches = Patches(vertices[corners], weights, noise * np.mean(1 / noise), codes, stretch / width)
    return patches, values[:, :, None] * values[:, None] / variance


def _needed_edge(patches: Patches, products: np.ndarray, dim: int) -> float | None:
    """An edge that would do, if these data are fitted much better without the mesh than on it."""
    theta, without_mesh = PatchModel(patches.without_mesh()).maximise(START, products)
    on_mesh = PatchModel(patches).maximise(theta, products, goal=without_mesh.sum() - _SUSPECT_LOSS)
    losses = without_mesh - on_mesh.log_likelihoods
    if not np.isfinite(losses).all():
        return None
    # A few odd patches, as at a jump, are no fault of the edges. They give the total a large error.
    loss, error = losses.sum(), losses.std() * len(losses) ** 0.5
    is_clear = loss > max(_CLEAR_LOSS, _CLEAR_ERRORS * error)
    is_suspect = loss > max(_SUSPECT_LOSS, _SUSPECT_ERRORS * error)
    if is_clear or (is_suspect and _expected_loss(patches, theta) > 2 * _SUSPECT_LOSS):
        return _harmless_edge(patches, theta, dim)
    return None


def _expected_loss(patches: Patches, theta: np.ndarray) -> float:
    """The log-likelihood that interpolation would lose, if the field with these parameters were the truth."""
    truth = PatchModel(patches.without_mesh())
    products = truth.covariance(theta)
    on_mesh = PatchModel(patches).maximise(theta, products)
    return truth.evaluate(theta, products)[0].sum() - on_mesh.log_likelihoods.sum()


def _harmless_edge(patches: Patches, theta: np.ndarray, dim: int) -> float:
    """The edge at which the expected loss is harmless, found by secants on the logs of both."""
    allowed = _HARMLESS_LOSS[dim] * min(_TRIED_PATCHES / len(patches.noise), 1)
    edges = np.linalg.norm(patches.corners[:, :, 1] - patches.corners[:, :, 0], axis=2)
    present = float(np.quantile(edges[edges > 0], 0.9))
    patches = Patches(*(each[:_TRIED_PATCHES] for each in patches))
    edge, power = present / 3, _FIRST_POWER
    last_edge, last_excess = None, 0.0
    for _ in range(_MOST_TRIALS):
        loss = _expected_loss(patches.on_lattice(edge, dim), theta)
        excess = np.log(np.nan_to_num(loss / allowed, nan=1e3).clip(1e-3, 1e3))
        if last_edge is not None:
            power = np.clip((excess - last_excess) / np.log(edge / last_edge), _LEAST_POWER, _MOST_POWER)
        last_edge, last_excess = edge, excess
        edge = min(edge * np.exp(-excess / power), present / 2)  # The advice is at least to halve the edges.
        if abs(np.log(edge / last_edge)) < _EDGE_TOLERANCE:
            break
    return float(edge)
