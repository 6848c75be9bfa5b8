"""Sparse matrices whose values may carry gradients, and how they are read from users' formats and saved."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._inputs import as_tensor, is_sparse, list_rows

_PARTS = "data", "indices", "indptr", "shape"
# The relative difference between a matrix and its transpose that is put down to sums in single precision.
ASYMMETRY = 1e-4


@dataclass(frozen=True, eq=False)
class Matrix:
    """A sparse matrix in compressed rows, with sorted and distinct columns.

    `values` is float64, lies on the CPU, and keeps its autograd graph.
    """

    indptr: np.ndarray
    columns: np.ndarray
    values: Tensor
    shape: tuple[int, int]

    @classmethod
    def from_entries(cls, rows: np.ndarray, columns: np.ndarray, values: Tensor, shape: tuple[int, int]) -> "Matrix":
        """The matrix with these entries. Those at the same place add up."""
        keys, position = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        values = values.to("cpu", torch.float64)
        summed = values.new_zeros(len(keys)).index_add(0, torch.from_numpy(position), values)
        indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
        return cls(indptr, keys % shape[1], summed, shape)

    @classmethod
    def from_positions(cls, positions: sparse.csr_array, values: Tensor) -> "Matrix":
        """The matrix that holds values[p − 1] where `positions` holds p."""
        positions.sort_indices()
        chosen = values[torch.from_numpy(positions.data.astype(np.int64) - 1)]
        return cls(positions.indptr, positions.indices, chosen, positions.shape)

    @classmethod
    def from_scipy(cls, matrix: sparse.csr_array) -> "Matrix":
        matrix = matrix.sorted_indices()
        return cls(matrix.indptr, matrix.indices, torch.from_numpy(matrix.data), matrix.shape)

    @classmethod
    def from_diagonal(cls, values: Tensor) -> "Matrix":
        size = len(values)
        return cls(np.arange(size + 1), np.arange(size), values.to("cpu", torch.float64, copy=True), (size, size))

    def __getstate__(self) -> tuple:
        # No tensor: multiprocessing would move it to shared memory, and free what `scipy` still points to.
        return self.indptr, self.columns, self.values.detach().numpy(), self.shape

    def __setstate__(self, state: tuple) -> None:
        indptr, columns, values, shape = state
        self.__dict__.update(indptr=indptr, columns=columns, values=torch.tensor(values), shape=shape)

    @property
    def rows(self) -> np.ndarray:
        """The row of each stored entry."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.indptr))

    @cached_property
    def scipy(self) -> sparse.csr_array:
        """The same matrix for SciPy. It shares the values, without their graph."""
        return sparse.csr_array((self.values.detach().numpy(), self.columns, self.indptr), shape=self.shape)

    @cached_property
    def scipy_transposed(self) -> sparse.csc_array:
        """Its transpose, on the same arrays. Making one takes longer than a small product with it."""
        return self.scipy.T

    def with_values(self, values: Tensor) -> "Matrix":
        return Matrix(self.indptr, self.columns, values, self.shape)

    def to_torch(self) -> Tensor:
        """A sparse COO tensor with a copy of the values, which keeps their graph."""
        indices = torch.from_numpy(np.stack([self.rows, self.columns]))
        return torch.sparse_coo_tensor(
            indices, self.values.clone(), self.shape, is_coalesced=True, check_invariants=False
        )

    def select(self, rows: Any = slice(None), columns: Any = None) -> "Matrix":
        """The submatrix of these rows and columns, which keeps the values' graph."""
        positions = sparse.csr_array((np.arange(1, len(self.columns) + 1), self.columns, self.indptr), shape=self.shape)
        positions = positions[rows]
        return Matrix.from_positions(positions if columns is None else positions[:, columns], self.values)


def find_entries(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The position of each listed entry in `matrix.data`, or −1 where it is not stored."""
    if not len(rows):
        return np.zeros(0, dtype=np.int64)
    positions = sparse.csr_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), shape=matrix.shape)
    # Copied, because SciPy cannot index by arrays that came out of a pickle.
    return np.asarray(positions[rows.copy(), columns.copy()]).ravel() - 1


def read_matrix(value: Any, name: str) -> Matrix:
    """A finite matrix from torch (any layout), SciPy, torch_sparse or an array. A vector is a diagonal."""
    matrix = _convert(value, name)
    not_finite = ~np.isfinite(matrix.scipy.data)
    if not_finite.any():
        rows = list_rows(np.unique(matrix.rows[not_finite]))
        raise ValueError(f"`{name}` has NaN or infinite entries in {rows}. Remove or correct them.")
    return matrix


def _convert(value: Any, name: str) -> Matrix:
    if is_sparse(value) and hasattr(value, "coo"):
        rows, columns, values = value.coo()
        values = torch.ones(len(rows)) if values is None else values
        return Matrix.from_entries(rows.cpu().numpy(), columns.cpu().numpy(), values, tuple(value.sparse_sizes()))
    if sparse.issparse(value) and value.ndim == 1:
        value = value.toarray()
    if not sparse.issparse(value):
        value = as_tensor(value, name)
        if value.ndim == 1 and not value.is_complex():
            return Matrix.from_diagonal(value.to_dense())
    if value.ndim != 2 or "complex" in str(value.dtype):
        raise ValueError(f"`{name}` must be a real matrix, but has shape {tuple(value.shape)} and type {value.dtype}.")
    if sparse.issparse(value):
        entries = value.tocoo()
        return Matrix.from_entries(entries.row, entries.col, as_tensor(entries.data, name), entries.shape)
    if value.dense_dim():  # Also a sparse tensor of dense rows.
        value = value.to_dense()
        indices = value.nonzero().T
        values = value[indices[0], indices[1]]
    elif value.layout == torch.sparse_csr:
        counts = value.crow_indices().diff()
        indices = torch.stack([torch.repeat_interleave(counts), value.col_indices()])
        values = value.values()
    else:
        value = (value if value.is_sparse else value.to_sparse_coo()).coalesce()
        indices, values = value.indices(), value.values()
    rows, columns = indices.cpu().numpy()
    return Matrix.from_entries(rows, columns, values, tuple(value.shape))


def read_symmetric(value: Any, name: str) -> Matrix:
    """A square matrix that is symmetric to single precision, made exactly so, with its whole diagonal stored."""
    matrix = read_matrix(value, name)
    size = matrix.shape[0]
    if size != matrix.shape[1] or not size:
        raise ValueError(f"`{name}` must be square and not empty, but has shape {matrix.shape}.")
    scale = np.sqrt(abs(matrix.scipy).max(axis=1).toarray().ravel())
    difference = (matrix.scipy - matrix.scipy.T).tocoo()
    asymmetric = np.abs(difference.data) > ASYMMETRY * scale[difference.row] * scale[difference.col]
    if asymmetric.any():
        where = list_rows(np.unique(difference.row[asymmetric]))
        raise ValueError(f"`{name}` is not symmetric in {where}. Pass both triangles, or (A + Aᵀ) / 2.")
    rows, columns, diagonal, half = matrix.rows, matrix.columns, np.arange(size), matrix.values / 2
    return Matrix.from_entries(
        np.concatenate([rows, columns, diagonal]),
        np.concatenate([columns, rows, diagonal]),
        torch.cat([half, half, half.new_zeros(size)]),
        matrix.shape,
    )


def pack_matrix(name: str, matrix: sparse.csr_array) -> dict[str, np.ndarray]:
    """The matrix as plain arrays for a file, under keys that start with `name` and a slash."""
    return {f"{name}/{part}": np.asarray(getattr(matrix, part)) for part in _PARTS}


def unpack_matrix(name: str, arrays: dict[str, np.ndarray]) -> sparse.csr_array:
    """The matrix that `pack_matrix` stored. Its indices are checked, since the file may be damaged."""
    *parts, shape = (arrays[f"{name}/{part}"] for part in _PARTS)
    matrix = sparse.csr_array(tuple(parts), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix


def unpack_folder(name: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays whose keys start with `name` and a slash, by the rest of their keys."""
    return {key.removeprefix(f"{name}/"): array for key, array in arrays.items() if key.startswith(f"{name}/")}
