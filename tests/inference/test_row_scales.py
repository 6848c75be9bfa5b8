"""Stacked responses, whose rows lack some terms and see others times a loading, against dense algebra."""

import numpy as np
import pytest
import torch
from latent_terms import MESH, STORE, effects, field, over_time, sites_for
from oracles import points_on

from gpmanifold._inference import markov, router
from gpmanifold._inference.system import System
from gpmanifold._latent.changes import OfRowScales
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.stack import Stack, StackSites, placed


def two_responses(parts, count, rng):
    """Sites whose first half lacks the last term, and which rows are the second response's."""
    second = np.arange(count) >= count // 2
    *shared, own = sites_for(parts, points_on(MESH, count), rng.integers(5, size=count), rng).parts
    rows = np.flatnonzero(second)
    return StackSites([*shared, placed(own[rows], rows, count)]), second


def check_loading(parts, sites, second, noise, loading, solver):
    """The system, after comparing its slopes in the first term's loading, and in all of that term's scales."""
    prior, rest = torch.block_diag(*(part[1] for part in parts)), [None] * (len(parts) - 1)
    scales = np.where(second, loading, 1.0)
    system = router.Router(solver).system(
        Stack([part[0] for part in parts]), sites.with_row_scales([scales, *rest]), noise
    )
    unscaled, scales = sites.parts[0].sandwich(parts[0][1]), torch.from_numpy(scales)
    covariance = sites.sandwich(prior) + (torch.outer(scales, scales) - 1) * unscaled + torch.diag(noise)
    inverse, y = torch.linalg.inv(covariance), torch.from_numpy(np.random.default_rng(1).normal(size=(len(noise), 2)))
    solution, logdet, error = system.evaluate(y)
    assert logdet == pytest.approx(torch.linalg.slogdet(covariance)[1].item(), abs=4 * error + 2e-3)
    assert torch.allclose(solution, inverse @ y, atol=0.01)
    change = OfRowScales(torch.stack([torch.from_numpy(second).double(), scales]))
    half = change.slopes[:, :, None] * unscaled * scales
    trace, product = system.slopes(0, change, y)
    expected = 2 * (inverse * half).sum((1, 2))
    assert torch.allclose(trace, expected, rtol=1e-4, atol=1e-3 if system.is_exact else 0.01 * expected[1].item())
    assert torch.allclose(product, (half + half.mT) @ y, atol=1e-3)
    assert torch.equal(system.trace(0, change), trace) and torch.equal(system.product(0, change, y), product)
    if system.is_exact:
        assert torch.allclose(change.slopes @ System.row_scale_gradient(system, 0), expected, rtol=1e-4, atol=1e-3)
    return system


@pytest.mark.parametrize("loading, negative", [(-0.7, False), (0.0, False), (2.0, True)])
@pytest.mark.parametrize(
    "beta, solver, route", [(0.8, "dense", "dense"), (0.8, "iterative", "iterative"), (1.0, "iterative", "sparse")]
)
@pytest.mark.parametrize("moves", [False, True])
def test_a_loading(moves, beta, solver, route, loading, negative):
    parts, rng = [over_time(0.4, beta) if moves else field(4.0, beta), field(1.5, 1.0)], np.random.default_rng(0)
    sites, second = two_responses(parts, 200, rng)
    noise = torch.from_numpy(rng.uniform(0.1, 0.3, 200))
    if negative:
        noise[::10], noise[1::10] = -40.0, 1e9
    assert check_loading(parts, sites, second, noise, loading, solver).route == route


def test_a_loading_by_way_of_the_sparse_precision(monkeypatch):
    monkeypatch.setattr(FieldTerm, "product_price", lambda *_: 1.0)
    parts = [field(4.0, 0.8), effects(7)]
    sites, second = two_responses(parts, 200, np.random.default_rng(0))
    check_loading(parts, sites, second, torch.full((200,), 0.02).double(), -0.7, "iterative")


@pytest.mark.parametrize("loading", [-0.7, 0.0])
def test_a_loading_on_a_table_of_times_and_places(loading):
    parts, rows = [over_time(0.4, 1.2), field(2.0, 0.8)], np.arange(5 * 150)
    sites = sites_for(parts, points_on(MESH, 150)[rows % 150], rows // 150, None)
    system = check_loading(parts, sites, rows % 150 >= 75, torch.full((750,), 0.2).double(), loading, "auto")
    assert system.is_exact


def test_patterns_and_blocks_serve_every_loading(monkeypatch):
    parts = [field(4.0, 1.0), over_time(0.4, 1.0), effects(7)]
    sites, second = two_responses(parts, 60, np.random.default_rng(0))
    prior, noise = Stack([part[0] for part in parts]), torch.ones(60).double()
    built, build = [], markov._joint_pattern
    monkeypatch.setattr(markov, "_joint_pattern", lambda *arguments: built.append(1) or build(*arguments))
    asked, block = set(), STORE.linear_block
    monkeypatch.setattr(STORE, "linear_block", lambda *given, **rest: asked.add(given[1].key) or block(*given, **rest))
    routers = router.Router("iterative"), router.Router("dense")
    for loading in (0.0, 1.0, -0.3):
        scales = np.where(second, loading, 1.0)
        scaled = sites.with_row_scales([scales, scales, scales])
        sparse, dense = (each.system(prior, scaled, noise).evaluate(noise[:, None]) for each in routers)
        assert sparse.logdet == pytest.approx(dense.logdet, abs=1e-4)
    assert len(built) == len(asked) == 1


def test_empty_rows_are_not_anchors():
    sites, _ = two_responses([effects(3), field(4.0, 1.0)], 40, np.random.default_rng(0))
    anchors, weights = sites.parts[1].reduced
    assert len(anchors) == 20
    assert torch.equal(weights.gather(anchors.dense()), sites.parts[1].dense())
