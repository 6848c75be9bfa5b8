import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal

from gpmanifold._numerics.cholesky import Analysis, NotPositiveDefinite, inverse_blocks
from gpmanifold._numerics.threads import parallel_map, thread_count


def path(n):
    return sp.eye_array(n, k=1, format="csr")


def grid(*sides):
    return functools.reduce(sp.kronsum, map(path, sides))


def rings(graph, count):
    step = sp.csr_array(graph + graph.T + sp.eye_array(graph.shape[0]))
    return functools.reduce(lambda a, b: a @ b, [step] * count)


def scattered(n, degree, seed=0):
    rows, columns = np.random.default_rng(seed).integers(n, size=(2, int(n * degree)))
    return sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))


def hubs(n, count):
    dense = np.zeros((n, n))
    dense[:: n // count] = 1
    return sp.csr_array(dense)


def positive_definite(graph, seed=0):
    upper = sp.triu(graph + graph.T, 1, format="csr")
    upper.data = np.random.default_rng(seed).standard_normal(upper.nnz)
    symmetric = upper + upper.T
    return sp.csr_array(symmetric + sp.diags_array(abs(symmetric).sum(axis=1) + 0.1))


GRAPHS = {
    "single": lambda: path(2)[:1, :1],
    "pair": lambda: path(2),
    "diagonal": lambda: sp.eye_array(40),
    "curve": lambda: path(300),
    "surface": lambda: grid(23, 31),
    "three rings": lambda: rings(grid(34, 35), 3),
    "volume": lambda: rings(grid(9, 10, 11), 2),
    "dense": lambda: sp.csr_array(np.ones((487, 487))),
    "star": lambda: hubs(400, 1),
    "hubs": lambda: hubs(400, 5) + grid(20, 20),
    "expander": lambda: scattered(900, 6),
    "forest": lambda: scattered(600, 0.5),
    "components": lambda: sp.block_diag([grid(9, 9), sp.eye_array(30), np.ones((290, 290)), np.ones((301, 301))]),
}


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def check_against_dense(matrix, order=None):
    dense = matrix.toarray()
    n = len(dense)
    analysis = Analysis(matrix, order)
    factor = analysis.factor(matrix)
    order = analysis.order
    assert_array_equal(np.sort(order), np.arange(n))
    lower = np.linalg.cholesky(dense[np.ix_(order, order)])
    counts = np.count_nonzero(lower, axis=0)
    assert counts.sum() <= analysis.entries <= n * n
    assert (counts**2).sum() <= analysis.flops * (1 + 1e-12)
    assert factor.logdet == pytest.approx(2 * np.log(np.diag(lower)).sum(), rel=1e-12)

    root = np.empty_like(lower)
    root[np.ix_(order, order)] = lower
    b = np.random.default_rng(1).standard_normal((n, 29))
    assert_allclose(dense @ factor.solve(b), b, atol=1e-11)
    for transposed, expected in [(False, root), (True, root.T)]:
        assert_allclose(factor.multiply_root(b, transposed=transposed), expected @ b, atol=1e-11)
        assert_allclose(expected @ factor.solve_root(b, transposed=transposed), b, atol=1e-11)

    inverse = factor.selected_inverse()
    rows, columns = np.nonzero(dense)
    assert_array_equal(inverse.indices, columns)
    assert_array_equal(np.diff(inverse.indptr), np.bincount(rows))
    assert_allclose(inverse.data, np.linalg.inv(dense)[rows, columns], atol=1e-12)
    assert (inverse != inverse.T).nnz == 0


@pytest.mark.parametrize("name", GRAPHS)
def test_agrees_with_dense_algebra(name, threads):
    threads(2)
    check_against_dense(positive_definite(GRAPHS[name]()))


def test_small_random_graphs():
    generator = np.random.default_rng(0)
    for seed in range(80):
        check_against_dense(positive_definite(scattered(generator.integers(2, 70), generator.uniform(0, 4), seed)))


def test_the_callers_order_is_used():
    matrix = positive_definite(hubs(200, 1))
    assert Analysis(matrix, np.arange(200)).entries > 200**2 / 2 > 20 * Analysis(matrix, np.arange(200)[::-1]).entries
    check_against_dense(positive_definite(grid(12, 13)), np.random.default_rng(0).permutation(156).astype(np.int32))
    for order in (np.arange(199), np.zeros(200, int), np.arange(200.0)):
        with pytest.raises(ValueError, match="order must hold"):
            Analysis(matrix, order)


def test_dense_rows_go_last():
    field, n = rings(grid(60, 60), 2), 3600
    groups = sp.csr_array((np.ones(n), (np.random.default_rng(0).integers(9, size=n), np.arange(n))))
    analysis = Analysis(sp.block_array([[sp.eye_array(9), groups], [None, field]]))
    assert set(analysis.order[-300:]) >= set(range(9))
    assert analysis.entries < 1.1 * (Analysis(field).entries + 9 * n)


def test_any_number_and_layout_of_columns():
    matrix = positive_definite(grid(12, 13))
    analysis = Analysis(matrix)
    factor = analysis.factor(matrix)
    b = np.random.default_rng(0).standard_normal((156, 37))
    b.flags.writeable = False
    expected = np.linalg.solve(matrix.toarray(), b)
    for columns in [0, slice(None, None, -3), *map(slice, range(38))]:
        assert_allclose(factor.solve(b[:, columns]), expected[:, columns], atol=1e-12, strict=True)
    assert_allclose(factor.solve(np.asfortranarray(b)), expected, atol=1e-12)
    for count in range(38):
        x = np.ascontiguousarray(b[analysis.order, :count])
        factor.solve_ordered(x)
        assert_allclose(x, expected[analysis.order, :count], atol=1e-12)


def test_one_analysis_serves_subsets_in_any_storage():
    pattern = rings(grid(11, 12), 2)
    pattern.data[:] = 0
    analysis = Analysis(pattern)
    matrix = positive_definite(grid(11, 12))
    # Each entry twice, in descending order, with wide indices.
    rows = np.repeat(np.arange(132), np.diff(matrix.indptr))
    shuffle = np.repeat(np.lexsort((-matrix.indices, rows)), 2)
    untidy = sp.csr_array((matrix.data[shuffle] / 2, matrix.indices[shuffle].astype(int), 2 * matrix.indptr))
    inverse = analysis.factor(untidy).selected_inverse().tocoo()
    assert inverse.nnz == pattern.nnz
    assert_allclose(inverse.data, np.linalg.inv(matrix.toarray())[inverse.row, inverse.col], atol=1e-12)
    assert_array_equal(untidy.indices, matrix.indices[shuffle])


def test_the_diagonal_is_implied():
    factor = Analysis(sp.csr_array((3, 3))).factor(sp.csr_array(np.diag([4, 9, 16])))
    assert_allclose(factor.multiply_root(np.ones(3)), [2, 3, 4])
    assert_allclose(factor.selected_inverse().toarray(), np.diag([1 / 4, 1 / 9, 1 / 16]))


def test_backward_stable_when_ill_conditioned_and_badly_scaled():
    graph = grid(30, 30) + grid(30, 30).T
    shifted = sp.diags_array(graph.sum(axis=1) + 4e-4) - graph
    plain = sp.csr_array(shifted @ shifted @ shifted)  # Condition 8e12.
    generator = np.random.default_rng(0)
    scale = 2.0 ** generator.integers(-60, 60, 900)
    matrix = sp.csr_array(sp.diags_array(scale) @ plain @ sp.diags_array(scale))
    factor = Analysis(matrix).factor(matrix)
    b = plain @ generator.standard_normal((900, 8))
    x = scale[:, None] * factor.solve(scale[:, None] * b)
    assert abs(plain @ x - b).max() < 2e-15 * (abs(plain) @ abs(x)).max()

    inverse = factor.selected_inverse().tocoo()
    expected = scipy.linalg.cho_solve(scipy.linalg.cho_factor(plain.toarray()), np.eye(900))
    assert_allclose(inverse.data * scale[inverse.row] * scale[inverse.col], expected[inverse.row, inverse.col], 2e-3)
    # Against the inverse of the same factor, the condition hardly shows.
    assert_allclose(inverse.data, factor.solve(np.eye(900))[inverse.row, inverse.col], rtol=1e-8)


def test_results_do_not_depend_on_threads(threads):
    matrix = positive_definite(rings(grid(70, 71), 3))
    b = np.random.default_rng(0).standard_normal((4970, 17))
    results = []
    for count in (1, 2, 7):
        threads(count)
        factor = Analysis(matrix).factor(matrix)
        results.append((factor.logdet, factor.solve(b), factor.selected_inverse().data))
    for result in results[1:]:
        for value, expected in zip(result, results[0], strict=True):
            assert_array_equal(value, expected)


def test_a_factor_can_be_shared_and_pickled():
    matrix = positive_definite(grid(40, 40))
    factor = Analysis(matrix).factor(matrix)
    b = np.random.default_rng(0).standard_normal((8, 1600, 5))
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(factor.solve, b))
    copy = pickle.loads(pickle.dumps(factor))
    assert_array_equal(solutions, [copy.solve(columns) for columns in b])


@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan, np.inf])
def test_bad_pivots_raise(value, threads):
    threads(2)
    matrix = positive_definite(GRAPHS["three rings"]())
    analysis = Analysis(matrix)
    for row in analysis.order[[0, 600, -1]]:
        broken = matrix.copy()
        broken[row, row] = value
        with pytest.raises(NotPositiveDefinite, match=f"row {row} "):
            analysis.factor(broken)


def test_bad_arguments_raise():
    matrix = positive_definite(path(5))
    analysis = Analysis(matrix)
    with pytest.raises(ValueError, match="square"):
        Analysis(sp.csr_array((2, 3)))
    with pytest.raises(ValueError, match="shape"):
        analysis.factor(positive_definite(path(6)))
    with pytest.raises(ValueError, match="outside the analysed pattern"):
        analysis.factor(matrix @ matrix)
    factor = analysis.factor(matrix)
    for b in (np.ones(4), np.ones((5, 1, 1))):
        with pytest.raises(ValueError, match="right-hand side"):
            factor.solve(b)
    for x in (np.ones((4, 2)), np.ones((2, 5)).T, np.ones((5, 2), np.float32)):
        with pytest.raises(ValueError, match="C-contiguous"):
            factor.solve_ordered(x)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", GRAPHS)
def test_blocks_between_sparse_rows(name, count, threads):
    threads(count)
    matrices = [positive_definite(GRAPHS[name](), seed) for seed in range(3)]
    analysis, rng, n = Analysis(matrices[0]), np.random.default_rng(0), matrices[0].shape[0]
    factors, coefficients = [analysis.factor(matrix) for matrix in matrices], rng.normal(size=(2, 3))
    sums = np.tensordot(coefficients, [np.linalg.inv(matrix.toarray()) for matrix in matrices], 1)
    # Some rows are empty, and most have entries on several paths.
    rows, columns = (rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.5 / n**0.9) for m in (9, 101))
    found = inverse_blocks(analysis, factors, coefficients, sp.csr_array(rows), sp.csr_array(columns))
    assert_allclose(found, columns @ sums @ rows.T, atol=1e-11)
    found = inverse_blocks(analysis, factors, coefficients, None, sp.csr_array(columns))
    assert_allclose(found, columns @ sums @ columns.T, atol=1e-11)
    assert_array_equal(found, found.swapaxes(1, 2))


def test_a_call_within_a_call_shares_the_threads(threads):
    threads(4)
    assert parallel_map(lambda _: thread_count(), range(2)) == [2, 2]
    assert parallel_map(lambda _: parallel_map(lambda _: thread_count(), range(3)), range(5)) == [[1] * 3] * 5
    assert thread_count() == 4
