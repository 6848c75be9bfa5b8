"""Linear finite elements on a mesh, with a constant metric or that of a module."""

import hashlib
import warnings
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from gpmanifold._geometry.geographic import coordinate_system
from gpmanifold._geometry.mesh import Mesh, tessellation_of
from gpmanifold._inputs import list_rows, require_choice
from gpmanifold._laplacian.assembly import Assembly
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains.base import Description, Domain, basis_values
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.metrics import Metric, describe_metric, evaluate_metric, read_metric
from gpmanifold._laplacian.pattern import Pattern


class MeshDomain(Domain):
    """The functions that are linear in each cell of a mesh, with one basis function for each vertex."""

    mesh: Mesh

    def __init__(self, mesh: Mesh, mass: str, boundary: str, metric: Any = None) -> None:
        if not isinstance(mesh, Mesh):
            raise ValueError(f"`mesh` must be a Mesh, not a {type(mesh).__name__}. Wrap it in `Mesh(...)`.")
        require_choice(mass, "mass", ("lumped", "consistent"))
        require_choice(boundary, "boundary", ("neumann", "dirichlet"))
        tessellation = tessellation_of(mesh)
        free = tessellation.used & ~tessellation.boundary if boundary == "dirichlet" else tessellation.used
        if not free.any():
            raise ValueError('With `boundary="dirichlet"` no vertex of this mesh is free. Refine the mesh.')
        self.mesh, self._mass, self._boundary = mesh, mass, boundary
        self.free = None if free.all() else np.flatnonzero(free)
        self._metric = None if metric is None else read_metric(metric, mesh)
        self.stretched = metric is not None
        # Most domains never meet a metric module, so the first assembly's frames and indices are not kept.
        first = Assembly(mesh, mass == "lumped", self.free, once=True)
        self._assembly = Assembly(mesh, mass == "lumped", self.free)
        full_mass, full_stiffness, bound = first.matrices(self._metric)
        matrices = first.restrict(full_mass), first.restrict(full_stiffness)
        super().__init__(full_mass, full_stiffness, self._discretised(*matrices, bound, self._metric))
        # Each module keeps its latest discretisation alive, and any that is alive is found by its metric's values.
        self._latest: WeakKeyDictionary[Metric, Discretisation] = WeakKeyDictionary()
        self._alive: WeakValueDictionary[bytes, Discretisation] = WeakValueDictionary()

    def _discretised(
        self, mass: Matrix, stiffness: Matrix, bound: float, metric: Tensor | None, pattern: Pattern | None = None
    ) -> Discretisation:
        """The discretisation with these matrices. A `pattern` is given if they come from a metric module."""
        soften = partial(self._assembly.softened_stiffness, None if metric is None else metric.detach())
        return Discretisation(mass, stiffness, self.mesh.dim, bound, soften, pattern=pattern, moves=pattern is not None)

    def discretise(self, metric: Metric | None = None) -> Discretisation:
        if metric is None:
            return self._discretisation
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            values = self._evaluate_metric(metric)
            key = hashlib.sha1(values.detach().contiguous().numpy().data, usedforsecurity=False).digest()
            constant = self._alive.get(key)
            tracked = tracked and (values.requires_grad or self.mesh.vertices.requires_grad)
            if constant is None or tracked:
                *full, bound = self._assembly.matrices(values)
                mass, stiffness = map(self._assembly.restrict, full)
            if constant is None:
                made = self._discretised(mass, stiffness, bound, values, self._discretisation.pattern)
                constant = self._alive.setdefault(key, made.detached)
        self._latest[metric] = constant
        return constant.tracking(mass.values, stiffness.values) if tracked else constant

    def matrices(self, metric: Metric | None = None) -> tuple[Matrix, Matrix]:
        return self._matrices if metric is None else self._assembly.matrices(self._evaluate_metric(metric))[:2]

    def cell_metrics(self, metric: Metric | None = None) -> Tensor:
        """The metric in each cell, (cells, D, D): the module's values, the constant ones, or the identity."""
        values = self._metric if metric is None else self._evaluate_metric(metric)
        values = torch.eye(self.mesh.vertices.shape[1], dtype=torch.float64) if values is None else values.detach()
        return values.expand(len(self.mesh.cells), -1, -1)

    def _evaluate_metric(self, metric: Metric) -> Tensor:
        if self.stretched:
            raise ValueError("This Laplacian has a constant `metric`, and cannot follow a module as well.")
        return evaluate_metric(metric, self.mesh)

    def refined(self, mesh: Mesh, parents: np.ndarray) -> "MeshDomain":
        """The domain with the same options on a finer mesh, whose cell c lies in the present cell `parents[c]`."""
        metric = self._metric
        if metric is not None and metric.ndim == 3:
            metric = metric[torch.tensor(parents)]
        return MeshDomain(mesh, self._mass, self._boundary, metric)

    def part(self, inside: np.ndarray) -> tuple["MeshDomain", np.ndarray]:
        """The Neumann domain of the cells whose corners are all `inside`, and the numbers of its vertices."""
        cells, metric = self.mesh.cells.numpy(), self._metric
        kept = inside[cells].all(1)
        vertices, corners = np.unique(cells[kept], return_inverse=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # It may well have several components.
            mesh = Mesh(self.mesh.vertices.detach().numpy()[vertices], corners.reshape(-1, cells.shape[1]))
        if metric is not None and metric.ndim == 3:
            metric = metric[torch.from_numpy(kept)]
        return MeshDomain(mesh, self._mass, "neumann", metric), vertices

    def describe(self, metric: Metric | None = None) -> Description:
        # Cells that were left out stay as cells of zero size, since a metric's data may have rows for them.
        kept = tessellation_of(self.mesh).kept
        rows = np.maximum(kept.cumsum() - 1, 0)
        arrays = {
            "vertices": self.mesh.vertices.detach().numpy(),
            "cells": self.mesh.cells.numpy()[rows] * kept[:, None],
        }
        if self._metric is not None:
            arrays["metric"] = self._metric.detach().numpy()
        if metric is not None and describe_metric(metric) is None:  # The user's `forward` may read the mesh's data.
            arrays |= {f"point_data/{name}": values for name, values in self.mesh.point_data.items()}
            arrays |= {f"cell_data/{name}": values[rows] for name, values in self.mesh.cell_data.items()}
        description = {"kind": "mesh", "mass": self._mass, "boundary": self._boundary, "metric": self.stretched}
        return description | {"coordinate_system": coordinate_system(self.mesh)}, arrays

    def evaluate(self, points: Any, max_distance: float | None) -> Matrix:
        return basis_values(*tessellation_of(self.mesh).locate(points, max_distance), self.size)

    def projector(self, points: Any, max_distance: float | None) -> Tensor:
        return self.mesh.projector(points, max_distance=max_distance)

    def _read_indices(self, x: Any) -> np.ndarray:
        indices = super()._read_indices(x)
        if (unused := ~tessellation_of(self.mesh).used[indices]).any():
            raise ValueError(
                f"`x` names unused vertices, which no cell has, in {list_rows(np.flatnonzero(unused))}. The field is "
                "not defined there: leave those rows out."
            )
        return indices
