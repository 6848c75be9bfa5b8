"""Weighted sums of packed symmetric matrices, and single Chebyshev terms, against dense algebra."""

import numpy as np
import pytest
import torch
from scipy import sparse

from gpmanifold._numerics.chebyshev import ChebyshevTerms
from gpmanifold._numerics.packed import packed_length, set_rows, weighted_sums


def packed(matrices):
    side = matrices.shape[1]
    stack = np.empty((len(matrices), packed_length(side)))
    for start in range(0, side, 7):
        rows = slice(start, min(start + 7, side))
        set_rows(stack, rows, matrices[:, : rows.stop, rows])
    return stack


@pytest.mark.parametrize(("side", "counts", "sums"), [(1, [1], 1), (17, [3, 9], 2), (50, [4], 0), (700, [13, 5], 3)])
def test_sums_and_their_gradients(side, counts, sums):
    rng = np.random.default_rng(side)
    matrices = rng.normal(size=(sum(counts), side, side))
    matrices += matrices.swapaxes(1, 2).copy()
    stacks = [packed(part) for part in np.split(matrices, np.cumsum(counts)[:-1])]
    weights = torch.tensor(rng.normal(size=(sums, sum(counts))), requires_grad=True)
    found, expected = weighted_sums(stacks, side, weights), torch.tensordot(weights, torch.tensor(matrices), 1)
    torch.testing.assert_close(found, expected)
    unsymmetric = torch.tensor(rng.normal(size=found.shape)).mT
    torch.testing.assert_close(*(torch.autograd.grad(each, weights, unsymmetric) for each in (found, expected)))


@pytest.mark.parametrize("columns", [1, 5, 16])
def test_single_terms(columns):
    rng = np.random.default_rng(columns)
    matrix = rng.normal(size=(40, 40)) * (rng.random((40, 40)) < 0.1)
    matrix = (matrix + matrix.T) / np.linalg.norm(matrix + matrix.T, 2) * 0.99
    (values, vectors), start = np.linalg.eigh(matrix), rng.normal(size=(40, columns))
    expected = vectors * np.cos(np.arange(12)[:, None, None] * np.arccos(values)) @ vectors.T @ start
    terms, coefficients = ChebyshevTerms(sparse.csr_array(matrix), np.float64), rng.normal(size=12)
    series, stored = terms.stored(coefficients, start)
    np.testing.assert_allclose(stored[..., :columns], expected, atol=1e-11)
    np.testing.assert_allclose(series[:, :columns], np.tensordot(coefficients, expected, 1), atol=1e-11)
    rows = rng.normal(size=(9, 40)) * (rng.random((9, 40)) < 0.05)
    seen = np.concatenate(list(terms.seen_by(sparse.csr_array(rows), start, 12, 5)))
    np.testing.assert_allclose(seen[..., :columns], rows @ expected, atol=1e-11)
