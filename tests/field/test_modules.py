"""Priors and densities as ordinary torch modules."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from oracles import BandPass, uneven_sphere

import gpmanifold as gm

MESH = uneven_sphere(2)


def test_shapes_and_batches():
    prior = gm.ManifoldPrior(MESH, gm.Matern([[2.0], [5.0]], [0.7, 1.0, 2.0])).double()
    assert prior.batch_shape == prior.density.kappa.shape == (2, 3)
    assert prior.rsample((4, 5)).shape == (4, 5, 2, 3, 162)
    assert prior.rsample((0,)).shape == (0, 2, 3, 162)
    assert prior.expand((7, 2, 3)).sample().shape == (7, 2, 3, 162)
    single, v = gm.ManifoldPrior(MESH, gm.Matern(5.0, 1.0)).double(), torch.randn(162, 4, dtype=torch.float64)
    for compute in (lambda p: p.from_white(v[:, 0]), lambda p: p.covariance_matmul(v), lambda p: p.variance):
        assert torch.allclose(compute(prior)[1, 1], compute(single), atol=1e-4)
    assert torch.allclose(prior.log_prob(v[:, 0])[1, 1], single.log_prob(v[:, 0]))


def test_vectors_that_do_not_match_the_batch_are_refused():
    prior = gm.ManifoldPrior(MESH).given(kappa=[2.0, 3.0, 4.0, 5.0])
    rows, columns = torch.ones(3, 162), torch.ones(3, 162, 4)
    for method, vectors in ((prior.from_white, rows), (prior.log_prob, rows), (prior.covariance_matmul, columns)):
        with pytest.raises(ValueError, match=r"\(3,\) do not broadcast with the parameters' batch \(4,\)"):
            method(vectors)
    assert prior.from_white(rows[:, None]).shape == (3, 4, 162)


def test_loading_a_state_reports_its_keys():
    state = gm.ManifoldPrior(MESH, gm.Matern(4.0, 1.5)).state_dict() | {"other": torch.zeros(1)}
    del state["density.raw_beta"]
    prior = gm.ManifoldPrior(MESH)
    missing, unexpected = prior.load_state_dict(state, strict=False)
    assert (missing, unexpected) == (["density.raw_beta"], ["other"])
    assert prior.density.kappa.item() == pytest.approx(4.0)


def test_a_prior_shows_its_normalisation():
    assert "normalize='local'" in repr(gm.ManifoldPrior(MESH, normalize="local"))
    assert "normalize" not in repr(gm.ManifoldPrior(MESH))


def test_dtype_follows_the_input_and_else_the_module():
    prior = gm.ManifoldPrior(MESH)
    assert prior.sample().dtype == prior.variance.dtype == prior.covariance_matmul([1] * 162).dtype == torch.float32
    assert prior.from_white(np.zeros(162)).dtype == prior.double().sample().dtype == torch.float64


def test_double_restores_the_values_that_were_given():
    density = gm.Matern(1e-5, 0.9).double()
    assert (density.kappa.item(), density.beta.item()) == pytest.approx((1e-5, 0.9), rel=1e-14)


@pytest.mark.parametrize("make", [lambda: gm.Matern(3.0, 0.8), gm.Heat, BandPass])
def test_copies_draw_the_same_field(make):
    def draw(prior):
        torch.manual_seed(3)
        return prior.rsample((2,))

    prior, restored = gm.ManifoldPrior(MESH, make()), gm.ManifoldPrior(MESH, type(make())())
    draw(prior).square().sum().backward()
    torch.optim.SGD(prior.parameters(), lr=1e-4).step()
    restored.load_state_dict(prior.state_dict())
    for other in (restored, copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))):
        assert torch.equal(draw(other), draw(prior))


def test_the_start_suits_the_domain():
    for radius in (1e-6, 1e6):
        density = gm.ManifoldPrior(gm.meshes.sphere(3, radius=radius)).density
        assert density.nu.item() == pytest.approx(1) and 0.3 < density.range.item() / radius < 1.5


@pytest.mark.parametrize("constraint", [None, gpytorch.constraints.Interval(0.1, 3.0)])
def test_training_cannot_reach_the_bound_on_beta(constraint):
    density = gm.ManifoldPrior(gm.meshes.box(3), gm.Matern(beta=1.0, beta_constraint=constraint)).density
    restored = gm.Matern(beta_constraint=constraint)
    restored.load_state_dict(density.state_dict())
    assert gm.ManifoldPrior(gm.meshes.box(3), restored).density.beta.item() == pytest.approx(1)
    restored.raw_beta.data.fill_(-200)
    assert restored.beta > 0.75
    with pytest.raises(ValueError, match="dimension 3, not 2"):
        gm.ManifoldPrior(MESH, restored)
    with pytest.raises(ValueError, match="dimension"):
        gm.ManifoldPrior(MESH).density.load_state_dict(density.state_dict())


class Given(gm.SpectralDensity):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, eigenvalues):
        return self.function(eigenvalues)


def prior_of(function, **options):
    return gm.ManifoldPrior(MESH, Given(function), **options).double()


@pytest.mark.parametrize(
    "action, message",
    [
        (lambda: gm.Matern(kappa=0.0), "kappa"),
        (lambda: gm.Matern(kappa=float("nan")), "kappa"),
        (lambda: gm.Heat(-1.0), "lengthscale"),
        (lambda: gm.ManifoldPrior(MESH, gm.Matern(beta=0.5)), "d/4"),
        (lambda: setattr(gm.ManifoldPrior(MESH).density, "beta", 0.4), "d/4"),
        (lambda: gm.Matern(kappa_prior=1.0), "kappa_prior"),
        (lambda: gm.Matern().nu, "dimension"),
        (lambda: gm.ManifoldPrior(MESH, gm.Matern), "instance"),
        (lambda: gm.ManifoldPrior(MESH.vertices), "domain"),
        (lambda: gm.ManifoldPrior(MESH, tol=0), "tol"),
        (lambda: gm.ManifoldPrior(MESH, tol=1e-3, degree=5), "not both"),
        (lambda: gm.ManifoldPrior(MESH, degree=10**6), "limit"),
        (lambda: gm.ManifoldPrior(MESH, gm.Matern(1e-6)).series_degree(), "limit"),
        (lambda: gm.ManifoldPrior(MESH).from_white(torch.zeros(5)), "162 vertices"),
        (lambda: gm.ManifoldPrior(MESH).covariance_matmul(torch.full((162,), torch.nan)), "NaN"),
        (lambda: gm.ManifoldPrior(MESH, gm.Matern(1e-4, 8.0), normalize=False).sample(), "float32"),
        (lambda: gm.ManifoldKernel(MESH, solver="fast"), "solver"),
        (lambda: gm.ManifoldKernel(MESH, kappa=2.0), "density"),
        (lambda: gm.ManifoldKernel(MESH)(torch.arange(5)).to_dense(), "inputs"),
        (lambda: gm.ManifoldKernel(MESH, inputs="indices")(MESH.vertices).to_dense(), "inputs"),
        (lambda: gm.ManifoldKernel(MESH, inputs="indices")(torch.tensor([1.5])).to_dense(), "inputs"),
        (lambda: gm.ManifoldKernel(MESH, inputs="indices")(torch.tensor([-1])).to_dense(), "0 to 161"),
        (lambda: prior_of(lambda x: (5 - x).sqrt()).sample(), "NaN"),
        (lambda: prior_of(lambda x: x.sum()).sample(), "shape"),
        (lambda: prior_of(lambda x: 0 * x, normalize=False).sample(), "zero"),
        (lambda: prior_of(lambda x: (1 + x) ** -0.4).sample(), "normalize=False"),
        (lambda: prior_of(lambda x: (x < 9).double()).sample(), "jump"),
        (lambda: gm.ManifoldPrior(MESH, BandPass()).log_prob(torch.zeros(162)), "zeros"),
    ],
)
def test_errors(action, message):
    with pytest.raises(ValueError, match=message):
        action()
