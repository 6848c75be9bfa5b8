"""The Chebyshev kernel against dense eigendecompositions, and its blocked form against the plain recurrence."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.spatial
import torch

from gpmanifold._numerics.chebyshev import ChebyshevMatrix, cpu, layout, schedule
from gpmanifold._numerics.threads import parallel_map

DTYPES = [torch.float64, torch.float32]
TOLERANCE = {torch.float64: 1e-11, torch.float32: 1e-4}


def path(size):
    return sp.eye_array(size, k=1)


def grid(*sizes):
    edges = path(sizes[0])
    for size in sizes[1:]:
        edges = sp.kronsum(edges, path(size))
    return edges


def from_pairs(rows, columns, size):
    return sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))


def sphere(size):
    points = np.random.default_rng(0).normal(size=(size, 3))
    cells = scipy.spatial.ConvexHull(points / np.linalg.norm(points, axis=1, keepdims=True)).simplices
    return from_pairs(cells.ravel(), np.roll(cells, 1, axis=1).ravel(), size)


def lattice(side):
    return grid(side, side) + sp.kron(path(side), path(side))


def star(size):
    return from_pairs(np.zeros(size - 1, int), np.arange(1, size), size)


def expander(size):
    return from_pairs(*np.random.default_rng(0).integers(size, size=(2, 3 * size)), size)


def weighted(edges, shuffle=True):
    """Random symmetric weights on the edges and on half of the diagonal, with a norm of at most 1."""
    random = np.random.default_rng(1)
    matrix = sp.csr_array(edges, dtype=float)
    size = matrix.shape[0]
    matrix.data *= random.uniform(0.5, 1, matrix.nnz)
    matrix = sp.csr_array(matrix + matrix.T + sp.diags_array(random.normal(size=size) * (np.arange(size) % 2 == 0)))
    scale = sp.diags_array(np.maximum(abs(matrix).sum(1), 1) ** -0.5)
    order = random.permutation(size) if shuffle else np.arange(size)
    return sp.csr_array(scale @ matrix @ scale)[order][:, order]


SMALL = {
    "point": lambda: sp.csr_array([[0.3]]),
    "zero": lambda: sp.csr_array((5, 5)),
    "ends of the spectrum": lambda: sp.csr_array([[0.0, 1.0], [1.0, 0.0]]),
    "curve": lambda: weighted(path(150)),
    "grid": lambda: weighted(grid(17, 19), shuffle=False),
    "sphere": lambda: weighted(sphere(200)),
    "volume": lambda: weighted(grid(5, 6, 7)),
    "star": lambda: weighted(star(150)),
    "complete": lambda: weighted(np.ones((70, 70))),
    "pieces": lambda: weighted(sp.block_diag([sphere(50), sp.csr_array((40, 40)), path(30), star(20)])),
}
LARGE = {
    "curve": lambda: weighted(path(3000)),
    "grid": lambda: weighted(grid(90, 110), shuffle=False),
    "lattice": lambda: weighted(lattice(90)),
    "sphere": lambda: weighted(sphere(8000)),
    "volume": lambda: weighted(grid(14, 15, 30)),
    "star": lambda: weighted(star(3000)),
    "expander": lambda: weighted(expander(3000)),
    "pieces": lambda: weighted(sp.block_diag([sphere(2000), sp.csr_array((300, 300)), grid(40, 40), star(200)])),
}


@pytest.fixture(params=["compiled", "portable"])
def route(request, monkeypatch, set_threads):
    set_threads(1)  # On matrices this small, torch's threads only wait for each other.
    if request.param == "portable":
        monkeypatch.setattr(ChebyshevMatrix, "_recur_compiled", ChebyshevMatrix._recur_portable)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def tiny_tiles(monkeypatch):
    monkeypatch.setattr(schedule, "TILE_BYTES", 20_000)
    monkeypatch.setattr(schedule, "SHORTEST_SEGMENT", 0)
    monkeypatch.setattr(cpu, "TASK_WORK", 1)
    monkeypatch.setattr(cpu, "_ROWS_IN_A_COPY", 999)


def inputs(size, columns, degree, dtype=torch.float64):
    left, right = torch.randn(2, size, columns, dtype=dtype)
    return left, right, torch.randn(degree + 1, columns, dtype=torch.float64)


def dense(matrix, left, right, coefficients):
    eigenvalues, basis = map(torch.from_numpy, np.linalg.eigh(matrix.toarray()))
    polynomials = torch.from_numpy(np.polynomial.chebyshev.chebvander(eigenvalues.numpy(), len(coefficients) - 1))
    left, right = basis.T @ left.double(), basis.T @ right.double()
    return polynomials.T @ (left * right), basis @ (polynomials @ coefficients * left)


def assert_close(actual, expected, dtype, floor=0):
    assert actual.shape == expected.shape
    assert ((actual - expected).abs() <= TOLERANCE[dtype] * (expected.abs().amax(0) + floor)).all()


def check(matrix, left, right, coefficients):
    operator, degree = ChebyshevMatrix(matrix), len(coefficients) - 1
    originals = left.clone(), right.clone(), coefficients.clone()
    expected_moments, expected_series = dense(matrix, left, right, coefficients)
    moments, series = operator.moments(left, right, degree, coefficients)
    assert (moments.dtype, series.dtype) == (torch.float64, left.dtype)
    bound = TOLERANCE[left.dtype] * left.double().norm(dim=0) * right.double().norm(dim=0)
    assert ((moments - expected_moments).abs() <= bound).all()
    assert_close(series, expected_series, left.dtype, left.abs().amax(0) * coefficients.abs().amax(0))
    assert torch.equal(operator.apply(coefficients, left), series)
    alone, nothing = operator.moments(left, right, degree)
    assert torch.equal(alone, moments) and nothing is None
    assert all(map(torch.equal, originals, (left, right, coefficients)))


@pytest.mark.parametrize("columns", [1, 16])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", SMALL)
def test_graphs(route, name, dtype, columns):
    matrix = SMALL[name]()
    check(matrix, *inputs(matrix.shape[0], columns, 30, dtype))


@pytest.mark.parametrize("columns", [2, 3, 5, 8, 17, 32, 100])
@pytest.mark.parametrize("dtype", DTYPES)
def test_column_counts(route, dtype, columns):
    check(weighted(lattice(12)), *inputs(144, columns, 11, dtype))


@pytest.mark.parametrize("degree", range(7))
def test_low_degrees(route, degree):
    check(SMALL["sphere"](), *inputs(200, 1, degree))


def test_no_columns(route):
    left, right, coefficients = inputs(200, 0, 4)
    moments, series = ChebyshevMatrix(SMALL["sphere"]()).moments(left, right, 4, coefficients)
    assert (moments.shape, series.shape) == ((5, 0), (200, 0))


def test_strides_and_shared_coefficients(route):
    matrix = SMALL["sphere"]()
    wide = torch.randn(400, 32, dtype=torch.float64)
    coefficients = torch.randn(9, dtype=torch.float64, requires_grad=True)
    by_rows = wide[:200, :16].contiguous()
    by_columns = by_rows.T.contiguous().T.requires_grad_()
    for vectors in [by_rows, by_columns, wide[::2, ::2], wide[:200, :1].expand(-1, 16)]:
        series = ChebyshevMatrix(matrix).apply(coefficients, vectors)
        assert not series.requires_grad
        assert series.stride() == ((1, 200) if vectors is by_columns else (16, 1))
        assert_close(series, dense(matrix, vectors, vectors, coefficients[:, None])[1], torch.float64)


def test_zeros_and_duplicates_in_the_matrix_which_is_left_alone(route):
    matrix = sp.csr_array(([0.2, 0.0, 0.3, 0.1, 0.1, 0.5, 0.0], [1, 2, 1, 1, 1, 0, 0], [0, 3, 6, 7]), shape=(3, 3))
    check(matrix, *inputs(3, 1, 8))
    assert matrix.nnz == 7


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_scales_in_float32(route, scale):
    left, right, coefficients = inputs(200, 16, 20, torch.float32)
    left[:, ::2] *= scale
    left[:, 1] = 0
    coefficients[:, ::2] /= scale**2
    check(SMALL["sphere"](), left, right * scale, coefficients)


def test_a_bad_column_spoils_no_other(route):
    left, _, coefficients = inputs(200, 16, 20)
    operator = ChebyshevMatrix(SMALL["sphere"]())
    expected = operator.apply(coefficients, left)
    left[0, 0], left[1, 1] = torch.nan, torch.inf
    series = operator.apply(coefficients, left)
    assert torch.equal(series[:, 2:], expected[:, 2:]) and not series[:, :2].isfinite().all(0).any()


def test_denormals_survive_a_call():
    left, _, coefficients = inputs(200, 1, 5)
    ChebyshevMatrix(SMALL["sphere"]()).apply(coefficients, left)
    assert np.float64(sys.float_info.min) / 4 * 4 == sys.float_info.min


def test_wrong_shapes_are_refused():
    operator = ChebyshevMatrix(SMALL["sphere"]())
    left, right, coefficients = inputs(200, 3, 5)
    for arguments in [
        (left[1:], right[1:], 5),
        (left, right[:, 1:], 5),
        (left, right, -1),
        (left, right, 4, coefficients),
        (left, right, 5, coefficients[:, :2]),
    ]:
        with pytest.raises(ValueError, match="must"):
            operator.moments(*arguments)
    with pytest.raises(TypeError, match="float32 or float64"):
        operator.apply(coefficients, left.half())


@pytest.mark.parametrize(("columns", "dtype"), [(1, torch.float64), (16, torch.float64), (16, torch.float32)])
@pytest.mark.parametrize("name", LARGE)
def test_tiles_and_threads(tiny_tiles, set_threads, name, columns, dtype):
    matrix = LARGE[name]()
    left, right, coefficients = inputs(matrix.shape[0], columns, 45, dtype)
    set_threads(1)
    moments, series = ChebyshevMatrix(matrix)._recur_portable(left, right, 45, coefficients, False)
    for threads in (1, 3):
        set_threads(threads)
        actual = ChebyshevMatrix(matrix).moments(left, right, 45, coefficients)
        assert_close(actual[0], moments, dtype)
        assert_close(actual[1], series, dtype)


def test_tiny_tiles_do_cut_diamonds(tiny_tiles):
    matrix = LARGE["sphere"]()
    sliced = layout.lay_out(matrix, layout.find_levels(matrix), 1, np.dtype(float))
    plan = schedule.plan(sliced, 1, 500, threads=1)
    restarts = (np.diff(plan.segments[:, 0]) < 0).sum()
    assert plan.depth > 2 and restarts > 5 * plan.diamonds.size


def test_a_shuffled_lattice_is_found_to_be_regular():
    matrix = weighted(lattice(200))
    assert (layout.lay_out(matrix, layout.find_levels(matrix), 8, np.dtype(float)).widths < 0).mean() > 0.7


def test_copies_and_concurrent_callers():
    left, _, coefficients = inputs(200, 1, 20)
    operator = ChebyshevMatrix(SMALL["sphere"]())
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: operator.apply(coefficients, left), range(8)))
    for other in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
        results.append(other.apply(coefficients, left))
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_after_a_fork(tiny_tiles, set_threads):
    set_threads(2)
    left, _, coefficients = inputs(8000, 16, 20)
    operator = ChebyshevMatrix(LARGE["sphere"]())
    expected = operator.apply(coefficients, left).numpy()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(operator.apply(coefficients, left).numpy(), expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_new_process_compiles_nothing_and_warns_of_nothing():
    one = torch.ones(3, 1, dtype=torch.float64)
    ChebyshevMatrix(sp.eye_array(3, format="csr")).apply(one, one)
    script = """
import warnings, scipy.sparse, torch
from gpmanifold._numerics.chebyshev import ChebyshevMatrix, kernel
warnings.simplefilter("error")
one = torch.ones(3, 1, dtype=torch.float64)
operator = ChebyshevMatrix(scipy.sparse.eye_array(3, format="csr"))
assert torch.equal(operator.apply(one, one), operator._recur_portable(one, None, 2, one, False)[1])
assert kernel.advance.stats.cache_hits and not kernel.advance.stats.cache_misses
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


def test_parallel_map_keeps_order_and_passes_errors_on(set_threads):
    set_threads(3)
    assert parallel_map(lambda item: item**2, range(50)) == [item**2 for item in range(50)]
    with pytest.raises(ZeroDivisionError):
        parallel_map(lambda item: 1 / (item - 20), range(50))
