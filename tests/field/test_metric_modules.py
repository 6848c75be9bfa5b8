"""A prior trains the metric of its Laplacian as a module of its own."""

import copy
import pickle

import gpytorch
import pytest
import torch
from oracles import Dense, error_in_variances, uneven_square

import gpmanifold as gm
from gpmanifold._laplacian import pattern

MESH = uneven_square(7)


def prior_with(metric, **options):
    return gm.ManifoldPrior(gm.Laplacian.from_mesh(MESH, metric=metric, **options), gm.Matern(5.0, 0.9)).double()


def test_the_metric_is_a_child():
    metric = gm.Anisotropy(2.0, 30.0)
    metric.register_prior("ratio_prior", gpytorch.priors.GammaPrior(2.0, 1.0), "ratio")
    prior, plain = prior_with(metric), prior_with(None)
    assert prior.metric is metric and plain.metric is None and any(p is metric.raw_stretch for p in prior.parameters())
    assert {key.split(".")[0] for key in prior.state_dict().keys() - plain.state_dict().keys()} == {"metric"}
    assert [name for name, *_ in prior.named_priors()] == ["metric.ratio_prior"]


def test_results_follow_the_metric_and_copies_follow_their_own():
    prior, restored = prior_with(gm.Anisotropy(2.0, 30.0)), prior_with(gm.Anisotropy())
    before, twin = prior.variance, copy.deepcopy(prior)
    twin.metric.ratio = 4.0
    restored.load_state_dict(twin.state_dict())
    expected = Dense(gm.Laplacian.from_mesh(MESH, metric=twin.metric(MESH).detach())).matern(5.0, 0.9)
    for other in (twin, restored, twin.given(kappa=5.0), pickle.loads(pickle.dumps(twin))):
        with torch.no_grad():
            assert error_in_variances(other.covariance_matmul(torch.eye(49).double()), expected) < 1e-6
    assert torch.equal(prior.variance, before) and "ratio=4" in repr(twin)


@pytest.mark.parametrize("quantity", ["from_white", "covariance_matmul", "log_prob"])
def test_gradients_equal_finite_differences(quantity):
    class Loss(torch.nn.Module):
        def forward(self):
            return getattr(self.prior, quantity)(v).square().sum()

    loss, v = Loss(), torch.randn(49, dtype=torch.float64)
    loss.prior = prior_with(gm.Anisotropy(2.0, 30.0), boundary="dirichlet")
    raw, step = loss.prior.metric.raw_stretch, torch.tensor([1e-5, -2e-5], dtype=torch.float64)

    def at(stretch):
        return torch.func.functional_call(loss, {"prior.metric.raw_stretch": stretch}, ())

    with torch.inference_mode():
        expected = (at(raw + step) - at(raw - step)).item() / 2
    for gradient in (torch.autograd.grad(loss(), raw)[0], torch.func.grad(at)(raw.detach())):
        assert (gradient @ step).item() == pytest.approx(expected, rel=1e-3)


def test_training_finds_the_metric_with_one_ordering(monkeypatch):
    fields, orderings = prior_with(gm.Anisotropy(3.0, 60.0)).sample((200,)), []
    analyse = pattern.analyse
    monkeypatch.setattr(pattern, "analyse", lambda matrix: orderings.append(1) or analyse(matrix))
    prior = prior_with(gm.Anisotropy())
    optimiser = torch.optim.LBFGS(prior.metric.parameters(), max_iter=8, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (loss := -prior.log_prob(fields).mean() / 49).backward()
        return loss

    optimiser.step(closure)
    assert (prior.metric.ratio.item(), prior.metric.angle.item()) == pytest.approx((3, 60), rel=0.05)
    assert len(orderings) == 1
