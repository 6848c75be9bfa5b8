import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from ordering import pattern_of

import gpmanifold as gm
from gpmanifold._numerics.cholesky import Analysis, estimate_entries
from gpmanifold._numerics.cholesky.ordering import order_by_bisection, order_by_metis


def graph(rows, columns, n):
    edges = sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
    return sp.csr_array(edges + edges.T + sp.eye_array(n))


def with_groups(field, count):
    n = field.shape[0]
    groups = graph(np.arange(n), n + np.random.default_rng(0).integers(count, size=n), n + count)
    return sp.csr_array(groups + sp.block_diag([field, sp.eye_array(count)]))


def shuffled(pattern):
    order = np.random.default_rng(0).permutation(pattern.shape[0])
    return pattern[order][:, order]


PATTERNS = {
    "curve": lambda: pattern_of(gm.meshes.circle(2000), 2),
    "large surface": lambda: shuffled(pattern_of(gm.meshes.rectangle(150))),
    "surface, cubed": lambda: pattern_of(gm.meshes.sphere(4), 3),
    "volume, squared": lambda: pattern_of(gm.meshes.box(14), 2),
    "space and time": lambda: pattern_of(gm.meshes.sphere(2), 2, times=20),
    "components": lambda: sp.csr_array(sp.block_diag([pattern_of(gm.meshes.sphere(k), 2) for k in (1, 4, 3, 3)])),
    "small groups": lambda: with_groups(pattern_of(gm.meshes.sphere(6), 2), 2000),
    "groups": lambda: with_groups(pattern_of(gm.meshes.sphere(4), 2), 9),
}


@pytest.mark.parametrize("name", [*PATTERNS, "tree"])
def test_our_order_fills_little_more_than_that_of_metis(name):
    pytest.importorskip("pymetis")
    pattern = PATTERNS[name]() if name in PATTERNS else graph(np.arange(4000), np.arange(4000) // 2, 4000)
    ours, theirs = (Analysis(pattern, order(pattern)).entries for order in (order_by_bisection, order_by_metis))
    assert ours < 1.5 * theirs


@pytest.mark.parametrize("name", PATTERNS)
def test_the_forecast_is_within_a_factor_of_two(name):
    pattern = PATTERNS[name]()
    analysis, (entries, flops) = Analysis(pattern), estimate_entries(pattern)
    assert 0.5 < entries / analysis.entries < 2 and 0.5 < flops / analysis.flops < 2


def test_any_graph_is_ordered_and_forecast():
    generator = np.random.default_rng(0)
    patterns = [graph(*generator.integers(n, size=(2, n * k // 2)), n) for n in (1, 17, 300) for k in (0, 1, 4, 900)]
    for pattern in [*patterns, graph(np.zeros(400, int), np.arange(400), 400)]:
        n = pattern.shape[0]
        assert_array_equal(np.sort(order_by_bisection(pattern)), np.arange(n))
        assert n <= estimate_entries(pattern)[0] + 1 <= 2 * Analysis(pattern).entries + 3 * n


def test_factors_need_no_pymetis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    matrix = sp.csr_array(pattern_of(gm.meshes.sphere(3), 2) + sp.eye_array(642))
    factor = Analysis(matrix).factor(matrix)
    assert_allclose(matrix @ factor.solve(np.arange(642.0)), np.arange(642.0), atol=1e-9)
