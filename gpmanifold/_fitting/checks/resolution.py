"""Whether the data vary within the cells in a way that a mesh misses, and what edge would do.

The fit itself cannot tell, since a coarse mesh spoils its ν and its noise. So a Matérn field is fitted afresh to some
patches of the data, once without a mesh and once interpolated from this one. Data that the mesh can carry, such as
those from its own field, prefer the second or neither.
"""

from collections.abc import Iterator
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

_LEAST_POINTS, _MOST_PATCHES, _TRIED_PATCHES = 24, 96, 32
# Losses are in log-likelihood on the patches, which is about half of that on all their points.
_CLEAR_LOSS, _SUSPECT_LOSS = 8.0, 3.0
# By dimension: expected at the edge that is advised, where ν is off by up to about a standard error.
_HARMLESS_LOSS = {1: 1.0, 2: 1.3, 3: 0.5}
_CROWDED = 4  # Rows in a cell, past which a patch would see too little of the mesh.


class Readings(NamedTuple):
    """Values of one term's field at points, with noise of these variances."""

    vertices: np.ndarray
    weights: np.ndarray
    codes: np.ndarray
    values: np.ndarray
    noise: np.ndarray


def sufficient_edge(objective: Objective, result: ObjectiveValue) -> tuple[int, float] | None:
    """A term whose mesh is too coarse, and an edge that would do.

    What one mesh misses, all terms see, so of several such meshes it names the finest.
    """
    found = []
    for term, field, values, noise in _own_values(objective, result):
        readings = _readings(field, values, noise)
        if readings is not None and (edge := _judge(_merged(readings), field.domain, field.metric)):
            found.append((-field.domain.size, term, edge))
    return min(found)[1:] if found else None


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
            alpha = solver.system(state, noise, degrees=result.degrees).solve(values[:, None], 1e-4)
        pairs = zip(solver.prior(state, noise).terms, data.stacking.sites_at(state).parts, strict=True)
        means = [sites.gather(latent.multiply(sites.scatter(alpha)))[:, 0] for latent, sites in pairs]
    least = 1e-3 * (noise.median() or noise.mean() or 1.0)  # So that exact rows do not drown all others.
    for term, field in fields.items():
        yield term, field, (values - sum(means) + means[term])[field.rows].numpy(), (noise + least)[field.rows].numpy()


def _readings(field: MeshField, values: np.ndarray, noise: np.ndarray) -> Readings | None:
    """The rows that are points, with the factors divided out. None if too few lie between vertices."""
    domain, codes = field.domain, field.codes
    rows, matrix = point_weights(field.space, domain)
    by = field.factors[rows]
    seen = np.abs(by) > 1e-6 * np.abs(by).max(initial=0)
    rows, matrix, by = rows[seen], sparse.csr_array(matrix[seen]).sorted_indices(), by[seen]
    widths, slots = np.diff(matrix.indptr)[:, None], np.arange(domain.dim + 1)
    if (widths > 1).sum() < _LEAST_POINTS:
        return None
    entries = matrix.indptr[:-1, None] + np.minimum(slots, widths - 1)
    codes = np.zeros(len(rows), int) if codes is None else codes[rows]
    weights = matrix.data[entries] * (slots < widths)
    return Readings(matrix.indices[entries], weights, codes, values[rows] / by, noise[rows] / by**2)


def _merged(rows: Readings) -> Readings:
    """Rows at one place become their mean, and where the cells are crowded, so do those in one part of a cell.

    They come in an order that the given one does not change.
    """
    width, budget = rows.weights.shape[1], _MOST_PATCHES * _LEAST_POINTS
    mixers = np.random.default_rng(0).integers(2**62, size=2 * width + 1)
    cells = rows.vertices @ mixers[:width] + rows.codes * mixers[-1]
    count = len(np.unique(cells))
    parts = max(3, (budget / count) ** (1 / (width - 1))) if len(cells) > max(_CROWDED * count, budget) else 1e4
    keys = cells + (rows.weights * parts + 0.3).astype(int) @ mixers[width:-1]
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    noise = 1 / np.bincount(places, 1 / rows.noise)
    values, *weights = (noise * np.bincount(places, each / rows.noise) for each in (rows.values, *rows.weights.T))
    return Readings(rows.vertices[firsts], np.stack(weights, 1), rows.codes[firsts], values, noise)


def _split(points: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(patches, points) row numbers, by halving along the widest coordinate, and between codes before all."""
    places, rng = np.column_stack([points, 2 * codes * np.ptp(points)]).T.copy(), np.random.default_rng(0)
    patches = np.arange(len(points))[None]
    while (half := patches.shape[1] // 2) >= _LEAST_POINTS:
        patches = patches[:, : 2 * half]
        sides = np.ptp(places[:, patches[:, :: max(half // 200, 1)]], axis=2)
        along = places[sides.argmax(0)[:, None], patches] + 1e-6 * places[sides[:-1].argmax(0)[:, None], patches]
        patches = np.take_along_axis(patches, np.argpartition(along, half), 1).reshape(-1, half)
        patches = rng.permutation(patches)[: _MOST_PATCHES * _LEAST_POINTS // min(half, 2 * _LEAST_POINTS) + 16]
    return patches


def _judge(rows: Readings, domain: MeshDomain, metric: Metric | None) -> float | None:
    if len(rows.values) < 2 * _LEAST_POINTS:
        return None
    vertices, cells = domain.mesh.vertices.detach().numpy(), domain.mesh.cells.numpy()
    points = np.einsum("ij,ijk->ik", rows.weights, vertices[rows.vertices])
    chosen = _split(points - points.mean(0), rows.codes)
    corners, weights, codes, values, noise = (each[chosen] for each in rows)
    level = np.average(values, 1, 1 / noise, keepdims=True)
    if not (spread := np.average(np.square(values - level), weights=1 / noise)) > 1e-12 * np.square(level).mean():
        return None
    beside = np.zeros(len(vertices), int)
    beside[cells] = np.arange(len(cells))[:, None]
    stretch = np.linalg.cholesky(domain.cell_metrics(metric).numpy()[beside[corners[..., 0]]].mean(1))
    if not (width := np.median(np.linalg.norm((points[chosen] @ stretch).std(1), axis=1))):
        return None
    patches = Patches(vertices[corners], weights, noise * np.mean(1 / noise), codes, stretch / width)
    products = values[:, :, None] * values[:, None] / spread
    theta, free = PatchModel(patches.without_mesh()).maximise(START, products)
    losses = free - PatchModel(patches).maximise(theta, products, free.sum() - _SUSPECT_LOSS)[1]
    if not np.isfinite(losses).all():
        return None
    # A few odd patches, as at a jump, are no fault of the edges. They give the total a large error.
    loss, error = losses.sum(), losses.std() * len(losses) ** 0.5
    is_clear, is_suspect = loss > max(_CLEAR_LOSS, 2 * error), loss > max(_SUSPECT_LOSS, 1.25 * error)
    if is_clear or (is_suspect and _expected_loss(patches, theta) > 2 * _SUSPECT_LOSS):
        return _harmless_edge(patches, theta, domain.dim)
    return None


def _expected_loss(patches: Patches, theta: np.ndarray) -> float:
    """If the field with these parameters were the truth."""
    truth = PatchModel(patches.without_mesh())
    products = truth.covariance(theta)
    return truth.evaluate(theta, products)[0].sum() - PatchModel(patches).maximise(theta, products)[1].sum()


def _harmless_edge(patches: Patches, theta: np.ndarray, dim: int) -> float:
    """By secants on the logs of the edge and of the expected loss."""
    allowed = _HARMLESS_LOSS[dim] * min(_TRIED_PATCHES / len(patches.noise), 1)
    sizes = np.linalg.norm(patches.corners[:, :, 1] - patches.corners[:, :, 0], axis=2)
    patches, edge = Patches(*(each[:_TRIED_PATCHES] for each in patches)), float(np.quantile(sizes[sizes > 0], 0.9))
    longest, edge, power, last = edge / 2, edge / 3, 3.0, None
    for _ in range(6):
        loss = _expected_loss(patches.on_lattice(edge, dim), theta)
        excess = np.log(np.nan_to_num(loss / allowed, nan=1e3).clip(1e-3, 1e3))
        if last is not None:
            power = np.clip((excess - last[1]) / np.log(edge / last[0]), 1.5, 6)
        last, edge = (edge, excess), min(edge * np.exp(-excess / power), longest)
        if abs(np.log(edge / last[0])) < 0.2:
            break
    return float(edge)
