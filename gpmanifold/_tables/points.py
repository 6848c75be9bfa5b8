"""What locates the rows of a fit or a prediction: coordinates, vertex numbers or a sparse map."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

from gpmanifold._geometry.geographic import as_points, coordinate_system, require_same_system
from gpmanifold._geometry.mesh import Mesh, is_planar
from gpmanifold._inputs import is_sparse


def require_system(points: Any, name: str, mesh: Mesh | None, system: str | None) -> None:
    """Refuse points in another coordinate system than the mesh's, or than the `system` of the fitted points."""
    own = coordinate_system(points)
    require_same_system(own, f"`{name}`", coordinate_system(mesh), "the mesh")
    require_same_system(own, f"`{name}`", system, "the fit")


def as_points_on(points: Any, name: str, mesh: Mesh | None) -> np.ndarray:
    """The coordinates. On a planar mesh, shapely's points lose their heights."""
    return as_points(points, name, planar=mesh is not None and is_planar(mesh))


def count_rows(column: Any) -> int:
    """The number of rows of an array, a column or a sparse map."""
    if not is_sparse(column):
        return len(column)
    return column.shape[0] if hasattr(column, "shape") else column.size(0)


def sparse_rows(matrix: Any, rows: np.ndarray | None) -> Any:
    """The rows with these numbers of a sparse matrix of SciPy, torch or torch_sparse. None stands for all rows."""
    if rows is None:
        return matrix
    if sparse.issparse(matrix):
        return matrix.tocsr()[rows]
    if isinstance(matrix, torch.Tensor):
        return matrix.to_sparse_coo().index_select(0, torch.from_numpy(rows).to(matrix.device))
    return matrix.index_select(0, torch.from_numpy(rows))
