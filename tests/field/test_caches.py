"""No caller can notice what is kept between calls."""

import copy
import gc
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import BandPass, dense, error_in_variances, points_on, uneven_sphere, with_sliver

import gpmanifold as gm
from gpmanifold._field import costs
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.expansions import planner
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._laplacian.laplacian import domain_of
from gpmanifold._memo import Memo

MESH = uneven_sphere(2)
REFERENCE = dense(MESH)


@pytest.fixture
def domain():
    return domain_of(MESH)


def goal_of(domain, kappa=3.0, *options):
    return Goal(lambda x: (kappa**2 + torch.from_numpy(x)) ** -1.8, domain.discretise().spectrum, *options or [1e-6])


def expected_block(x, kappa=3.0):
    return REFERENCE.between(REFERENCE.matern(kappa, 0.9, normalize=False), x)


def test_a_memo_drops_the_least_recently_used():
    memo = Memo(2)
    for key in "abac":
        memo.get(key, object)
    assert [key in memo for key in "abc"] == [True, False, True]


def test_a_memo_is_bounded_in_bytes():
    memo = Memo(10, most_bytes=2000)
    for key in "abc":
        memo.get(key, lambda: {"parts": [np.zeros(50), torch.zeros(100)]})
    assert [key in memo for key in "abc"] == [False, True, True]
    memo.get("large", lambda: np.zeros(1000))
    assert "large" in memo and "c" not in memo


def test_threads_that_compute_together_get_one_value():
    memo, barrier = Memo(2), threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda _: memo.get("key", lambda: [barrier.wait(10)]), range(4)))
    assert all(value is values[0] for value in values)


def test_a_memo_keeps_no_inference_tensor():
    with torch.inference_mode():
        assert not Memo(1).get("key", lambda: torch.ones(2)).is_inference()


@pytest.mark.parametrize("repeated", [False, True])
def test_other_points_in_the_same_cells_get_their_own_block(domain, repeated):
    store, corners = BlockStore(domain.discretise()), MESH.vertices[MESH.cells[::40]]
    for weights in ([0.2, 0.3, 0.5], [0.6, 0.3, 0.1]):
        x = torch.tensor(weights, dtype=torch.float64) @ corners
        block = store.block(goal_of(domain), *[domain.sites(x, "coordinates", None)] * 2, repeated=repeated)
        assert error_in_variances(block, expected_block(x)) < 1e-6


def test_a_block_may_be_changed_by_its_caller(domain):
    store, x = BlockStore(domain.discretise()), points_on(MESH, 6)
    for _ in range(2):
        block = store.block(goal_of(domain), *[domain.sites(x, "coordinates", None)] * 2, repeated=False)
        assert error_in_variances(block, expected_block(x)) < 1e-6
        block.zero_()


def test_a_plan_serves_only_its_tolerance_and_kind(domain):
    def planned(discretisation, *options):
        return planner.expand(discretisation, goal_of(domain, 3.0, *options), 1).coefficients

    for options in [(1e-2, "covariance"), (1e-8, "covariance"), (1e-8, "sample"), (1e-8, "relative")]:
        assert torch.equal(planned(domain.discretise(), *options), planned(domain_of(MESH).discretise(), *options))


def test_a_batch_of_one_keeps_its_shape(domain):
    store, sites = BlockStore(domain.discretise()), domain.sites(points_on(MESH, 3), "coordinates", None)
    for kappa, shape in [(3.0, (3, 3)), (torch.tensor([[3.0]]).double(), (1, 3, 3))]:
        assert store.block(goal_of(domain, kappa), sites, sites, repeated=False).shape == shape


def test_threads_share_kept_blocks_while_they_grow(domain):
    store, x = BlockStore(domain.discretise()), points_on(MESH, 8)
    sites, kappas = domain.sites(x, "coordinates", None), [0.3, 3.0, 30.0, 1.0, 10.0, 0.1] * 3

    def block(kappa):
        return store.block(goal_of(domain, kappa), sites, sites, repeated=True)

    with ThreadPoolExecutor(4) as pool:
        for kappa, found in zip(kappas, pool.map(block, kappas), strict=True):
            assert error_in_variances(found, expected_block(x, kappa)) < 1e-6


def test_threads_leave_a_users_density_as_it_was():
    barrier = threading.Barrier(4)

    class Watched(BandPass):
        def forward(self, eigenvalues):
            assert prior.density.log_centre is parameter and self.log_centre.dtype == torch.float64
            return super().forward(eigenvalues)

    prior, white = gm.ManifoldPrior(MESH, Watched()), torch.randn(162)
    parameter = prior.density.log_centre
    with ThreadPoolExecutor(4) as pool:
        fields = list(pool.map(lambda _: (barrier.wait(10), prior.from_white(white))[1], range(4)))
    assert all(torch.equal(field, prior.from_white(white)) for field in fields)


def test_copies_in_threads_give_the_serial_values():
    def work(prior, kappa):
        prior.density.kappa = kappa
        loss = prior.log_prob(prior.from_white(white)) + prior.variance.sum()
        return torch.stack([loss, *torch.autograd.grad(loss, prior.density.raw_kappa)])

    mesh, kappas = with_sliver(MESH, 1e-3), np.geomspace(1, 8, 8).tolist()
    shared, white = gm.ManifoldPrior(mesh).double(), torch.randn(162, dtype=torch.float64)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda kappa: work(copy.deepcopy(shared), kappa), kappas))
    serial = gm.ManifoldPrior(mesh).double()
    torch.testing.assert_close(found, [work(serial, kappa) for kappa in kappas], rtol=1e-5, atol=0)


def test_small_steps_share_a_plan_and_leave_no_trace(monkeypatch):
    plans, shortest = [], planner.shortest_series
    monkeypatch.setattr(planner, "shortest_series", lambda *arguments: plans.append(1) or shortest(*arguments))
    prior, white = gm.ManifoldPrior(MESH).double(), torch.randn(162, dtype=torch.float64)
    for kappa, beta in np.linspace([3.1, 0.9], [3.119, 0.9095], 20):
        field = prior.given(kappa=kappa, beta=beta).from_white(white)
    assert len(plans) == 1
    assert torch.equal(field, gm.ManifoldPrior(MESH).double().given(kappa=kappa, beta=beta).from_white(white))


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_a_shared_plan_meets_the_goal_of_all_that_it_serves(domain, tol, monkeypatch):
    monkeypatch.setattr(costs, "rational_pass", lambda *_: 100.0)
    prior, rng = gm.ManifoldPrior(MESH, normalize=False, tol=tol).double(), np.random.default_rng(0)
    identity = torch.eye(162, dtype=torch.float64)
    for kappa, beta in zip(np.exp(rng.uniform(0, 3.5, 12)), rng.uniform(0.51, 3, 12), strict=True):
        root = prior.given(kappa=kappa, beta=beta).from_white(identity)
        assert error_in_variances(root.T @ root, REFERENCE.matern(kappa, beta, normalize=False)) < tol


def test_any_history_gives_the_results_of_a_new_prior():
    def build():
        return gm.ManifoldPrior(gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy(directions=[0, 0, 1.0])), tol=1e-6)

    def results(prior):
        vector = white.to(prior.mean)
        return torch.cat([prior.from_white(vector), prior.covariance_matmul(vector), prior.variance])

    def train(prior):
        prior.zero_grad()
        results(prior).square().mean().backward()
        torch.optim.SGD(prior.parameters(), lr=1e-3).step()

    actions = [
        train,
        copy.deepcopy,
        lambda prior: pickle.loads(pickle.dumps(prior)),
        lambda prior: prior.to(rng.choice([torch.float32, torch.float64])),
        lambda prior: prior.train(not prior.training),
        lambda prior: setattr(prior.density, "kappa", rng.uniform(1, 6)),
        lambda prior: setattr(prior.metric, "ratio", rng.uniform(0.5, 2)),
        lambda prior: torch.inference_mode()(results)(prior) is None,
    ]
    rng, mesh, white = np.random.default_rng(0), uneven_sphere(1), torch.randn(42)
    prior = build()
    for choice in rng.permutation(3 * len(actions)) % len(actions):
        prior = actions[choice](prior) or prior
        fresh = build().to(prior.mean.dtype)
        fresh.load_state_dict(prior.state_dict())
        torch.testing.assert_close(results(prior), results(fresh), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("make", [gm.Matern, BandPass])
def test_caches_are_freed_with_their_owner(make):
    gc.disable()
    try:
        prior = gm.ManifoldPrior(with_sliver(MESH, 1e-4), make())
        (prior.rsample().sum() + prior.given().variance.sum()).backward()
        watched = weakref.ref(prior._field.discretisation), weakref.ref(prior._field.store)
        del prior
        assert [reference() for reference in watched] == [None, None]
    finally:
        gc.enable()


@pytest.mark.parametrize("mesh", [gm.meshes.rectangle(14), gm.meshes.box(6)], ids=["surface", "volume"])
def test_kept_blocks_serve_parameters_that_roam(mesh):
    rng, laplacian = np.random.default_rng(0), gm.Laplacian.from_mesh(mesh)
    values, vectors = scipy.linalg.eigh(laplacian.stiffness.to_dense(), laplacian.mass.to_dense())
    x = torch.tensor(rng.random((37, mesh.dim)))
    features = mesh.projector(x) @ torch.tensor(vectors)
    kernel = gm.ManifoldKernel(laplacian, normalize=False).double()
    for kappa, beta in np.exp(rng.uniform(np.log([0.3, 0.8]), np.log([60, 3]), (14, 2))):
        kernel.density.kappa, kernel.density.beta = kappa, beta
        spectrum = torch.tensor((kappa**2 + values.clip(0)) ** (-2 * beta))
        expected = features * spectrum @ features.T
        assert (kernel(x).to_dense() - expected).abs().max() < 1e-6 * spectrum.sum()
