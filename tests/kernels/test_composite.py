"""Sums and products, against GPyTorch's own Cholesky factor of an independent kernel."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import (
    ConstantKernel,
    IndexKernel,
    LCMKernel,
    LinearKernel,
    MaternKernel,
    MultitaskKernel,
    RBFKernel,
    RBFKernelGrad,
    ScaleKernel,
)
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, MultitaskGaussianLikelihood
from twins import (
    COARSE,
    DEPTH,
    FINE,
    SPACE,
    TASK,
    TIME,
    assert_same_loss,
    assert_same_posterior,
    by_cholesky,
    inputs,
    loss_and_gradients,
    observe,
    pair,
    table,
)

import gpmanifold as gm
from gpmanifold._gpytorch import problems
from gpmanifold._inference import router

pytestmark = pytest.mark.filterwarnings("error:GPyTorch")


def linear(columns=DEPTH, **options):
    return LinearKernel(active_dims=columns, **options)


def rich(field):
    slope = field(1.5, 1.1, COARSE) * linear()
    return ScaleKernel(field()) + ScaleKernel(slope) + linear(TIME + DEPTH, ard_num_dims=2) + ConstantKernel()


def space_time(field):
    return ScaleKernel(field() * MaternKernel(1.5, active_dims=TIME))


KERNELS = {
    "fields and covariates": rich,
    "linear first": lambda field: linear(TIME + DEPTH) * ScaleKernel(field()),
    "nested": lambda field: ScaleKernel((ConstantKernel() + linear()) * (field() + ScaleKernel(field(8.0)))),
    "space by time": space_time,
    "time by space": lambda field: RBFKernel(active_dims=TIME) * field(),
    "stock addend": lambda field: RBFKernel(active_dims=SPACE) + field(),
    "tasks": lambda field: field() * IndexKernel(3, active_dims=TASK) + field(8.0),
    "two fields multiplied": lambda field: field() * field(1.0, 1.0, COARSE),
    "columns passed on": lambda field: ScaleKernel(
        field(active_dims=(1, 2, 3)) + linear((0,)), active_dims=DEPTH + SPACE
    ),
}


@pytest.fixture(autouse=True)
def stock_solvers_would_be_rough():
    with gpytorch.settings.max_cholesky_size(50):
        yield


@pytest.fixture
def routes(monkeypatch):
    taken, build = set(), router.Router.system

    def system(*args, **kwargs):
        taken.add((built := build(*args, **kwargs)).route)
        return built

    monkeypatch.setattr(router.Router, "system", system)
    return taken


@pytest.mark.parametrize("build", KERNELS.values(), ids=KERNELS)
def test_whatever_it_wraps_is_exact(build):
    x = inputs(120)
    ours, theirs = pair(build, x, observe(x))
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, inputs(70, 1))
    actual, expected = (model.covar_module(x[:9], x[5:14]) for model in (ours, theirs))
    torch.testing.assert_close(
        (actual.to_dense(), actual.diagonal(), actual.evaluate_kernel() @ x[:9]),
        (expected.to_dense(), expected.to_dense().diagonal(), expected.to_dense() @ x[:9]),
        rtol=0,
        atol=1e-4,
    )


def test_sums_take_the_iterative_route(routes):
    x, targets = inputs(300), inputs(40, 1)
    ours, theirs = pair(rich, x, observe(x), solver="iterative")
    with by_cholesky():
        expected, posterior = loss_and_gradients(theirs), theirs.eval()(targets)
        spread = posterior.stddev
    torch.testing.assert_close(loss_and_gradients(ours), expected, rtol=0, atol=0.3)
    actual = ours.eval()(targets)
    assert ((actual.mean - posterior.mean) / spread).abs().max() < 0.02
    assert (actual.stddev / spread - 1).square().mean().sqrt() < 0.02
    assert routes == {"iterative"}


def test_a_frozen_whole_exponent_takes_the_sparse_route(routes):
    x = inputs(200)
    ours, theirs = pair(lambda field: field(3.0, 1.0) + field(1.0, 1.5) * linear(), x, observe(x), solver="iterative")
    for name, parameter in [*ours.named_parameters(), *theirs.named_parameters()]:
        parameter.requires_grad_("beta" not in name)
    for model in (ours, theirs):
        for density in (module for module in model.modules() if isinstance(module, gm.Matern)):
            density.beta = round(density.beta.item(), 1)
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, inputs(70, 1))
    assert routes == {"sparse"}


@pytest.mark.parametrize(
    "build, share, route",
    [
        (space_time, 1.0, "table"),
        (lambda field: (RBFKernel(active_dims=TIME) + linear(TIME)) * field() + field(1.0), 1.0, None),
        (lambda field: RBFKernel(active_dims=TIME) * field() + ScaleKernel(field(1.0)) + linear(), 0.95, "table"),
        (space_time, 1.0, "table (dense in space)"),
    ],
)
def test_tables_of_sites_and_times(build, share, route, routes, monkeypatch):
    if route is not None:
        monkeypatch.setattr(router, "DENSE_OBSERVATIONS", 50)
        monkeypatch.setattr(router, "_DENSE_ANCHORS", 50)
    if "in space" in str(route):
        monkeypatch.setattr(router.Router, "_eigen_table_offers", lambda *_: ())
    x = table(30, 12, share)
    ours, theirs = pair(build, x, observe(x))
    targets = torch.cat(
        [inputs(20, 1), x[:10], inputs(10, 2) + torch.eye(6)[3] * 4]
    )  # Between, at and after the times.
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, targets)
    assert route is None or routes == {route}
    with by_cholesky():
        covariance = theirs(targets).covariance_matrix.detach()
    actual = ours(targets)
    torch.testing.assert_close(actual.lazy_covariance_matrix @ targets, covariance @ targets, rtol=0, atol=2e-3)
    torch.testing.assert_close(actual.covariance_matrix, covariance, rtol=0, atol=1e-4)
    assert (actual.sample(torch.Size([2000])).T.cov() - covariance).abs().max() < 0.15 * covariance.max()


@pytest.mark.parametrize("build", [rich, space_time, KERNELS["stock addend"]])
def test_predictions_are_differentiable_in_the_points(build):
    x, targets = table(10, 4), inputs(3, 1).requires_grad_()
    gradients = []
    for model in pair(build, x, observe(x)):
        posterior = model.eval()(targets)
        gradients.append(torch.autograd.grad((posterior.mean + posterior.variance).sum(), targets)[0])
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-3)


def test_large_problems_without_structure_are_refused(monkeypatch):
    for module in (problems, router):
        monkeypatch.setattr(module, "DENSE_OBSERVATIONS", 50)
    monkeypatch.setattr(router, "_DENSE_ANCHORS", 50)
    x = inputs(80)
    for build in (space_time, KERNELS["stock addend"], KERNELS["tasks"]):
        with pytest.raises(gm.AccuracyError, match='table of sites.*solver="dense"'):
            pair(build, x, observe(x))[0].total_log_likelihood()
    assert_same_loss(*pair(space_time, x, observe(x), solver="dense"))


@pytest.mark.parametrize(
    "build, rank, route",
    [
        (lambda field: MultitaskKernel(ScaleKernel(field(active_dims=None)), 3), 0, {"table"}),
        (lambda field: MultitaskKernel(field(active_dims=None), 3), 1, set()),
        (lambda field: LCMKernel([field(active_dims=None), field(8.0, active_dims=None)], 3), 0, {"dense"}),
    ],
    ids=["one field", "correlated noise", "two fields"],
)
def test_several_tasks(build, rank, route, routes, monkeypatch):
    if route == {"table"}:
        monkeypatch.setattr(router.Router, "_dense_serves", lambda *_: False)
    x = inputs(40)[:, :3]
    ours, theirs = pair(build, x, torch.randn(40, 3).double(), likelihood=lambda: MultitaskGaussianLikelihood(3, rank))
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, inputs(15, 1)[:, :3])
    assert routes == route


@pytest.mark.parametrize("wrap", [gm.CompositeKernel, lambda kernel: kernel], ids=["wrapped", "alone"])
def test_batched_targets_over_one_set_of_inputs(wrap):
    x = inputs(80)
    ours, theirs = pair(lambda field: field(), x, observe(x.expand(2, 3, -1, -1)), wrap=wrap)
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, inputs(10, 1).expand(2, 3, -1, -1))
    assert_same_posterior(ours, theirs, inputs(60, 1).reshape(2, 3, 10, -1))


@pytest.mark.parametrize("x", [inputs(60), table(12, 5)], ids=["scattered", "table"])
def test_batches_of_kernels_with_known_noise(x):
    def build(field):
        batch = {"batch_shape": torch.Size([2])}
        return ScaleKernel(field([2.0, 4.0]) * RBFKernel(active_dims=TIME, **batch), **batch) + linear(**batch)

    noise = torch.rand(2, 60).double() + 0.1
    ours, theirs = pair(
        build, x, observe(x.expand(2, -1, -1)), likelihood=lambda: FixedNoiseGaussianLikelihood(noise, True)
    )
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, inputs(10, 1))
    torch.testing.assert_close(
        ours.covar_module(x)[1].to_dense(), theirs.covar_module(x).to_dense()[1], rtol=0, atol=1e-4
    )


def test_it_can_be_copied_pickled_and_restored():
    x = table(15, 4)
    ours, blank = (pair(space_time, x, observe(x))[0] for _ in range(2))
    blank.set_train_data(targets=ours.train_targets)
    ours.total_log_likelihood().backward()
    expected = ours.eval()(x[:5]).mean
    blank.load_state_dict(ours.state_dict())
    assert b"gpmanifold._" not in (data := pickle.dumps(ours))
    for other in (blank, copy.deepcopy(ours), pickle.loads(data)):
        torch.testing.assert_close(other.eval()(x[:5]).mean, expected, rtol=0, atol=1e-5)


def test_a_scale_may_stand_outside():
    x = inputs(80)
    ours, theirs = pair(lambda field: ScaleKernel(rich(field)), x, observe(x), wrap=lambda kernel: kernel)
    ours.covar_module.base_kernel = gm.CompositeKernel(ours.covar_module.base_kernel)
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, inputs(10, 1))


@pytest.mark.parametrize(
    "action, message",
    [
        (lambda: gm.CompositeKernel(RBFKernel()), "holds a ManifoldKernel"),
        (lambda: gm.CompositeKernel(FINE), "holds a ManifoldKernel"),
        (lambda: gm.CompositeKernel(gm.ManifoldKernel(FINE) + linear())(FINE.vertices).to_dense(), "active_dims"),
        (lambda: gm.CompositeKernel(gm.ManifoldKernel(FINE) + RBFKernelGrad())(FINE.vertices).to_dense(), "outputs"),
    ],
)
def test_errors(action, message):
    with pytest.raises(ValueError, match=message):
        action()


UNWRAPPED = {
    "two fields": (lambda field: ScaleKernel(field()) + field(8.0), "exact"),
    "field plus linear": (lambda field: field() + linear(), "exact, and warns"),
    "field by time": (lambda field: field() * RBFKernel(active_dims=TIME), "exact, and warns"),
    "linear plus field": (lambda field: linear() + field(), "warns"),
    "time by field": (lambda field: RBFKernel(active_dims=TIME) * field(), "warns"),
    "linear by field": (lambda field: linear() * field(), "warns"),
}


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("build, kind", UNWRAPPED.values(), ids=UNWRAPPED)
def test_unwrapped_kernels_are_exact_or_name_the_remedy(build, kind):
    x, targets = inputs(120), inputs(20, 1)
    ours, theirs = pair(build, x, observe(x), wrap=lambda kernel: kernel)
    if kind == "exact":
        assert_same_loss(ours, theirs)
    else:
        with pytest.warns(UserWarning, match="CompositeKernel"):
            assert_same_loss(ours, theirs) if "exact" in kind else ours.total_log_likelihood()
    with by_cholesky():
        expected = theirs.eval()(targets).mean
    with pytest.warns(UserWarning, match="CompositeKernel"):
        actual = ours.eval()(targets)
    assert (actual.mean - expected).abs().max() < 0.02 * expected.abs().max()
    assert (actual.variance > 1e-3).all()


def test_an_unwrapped_lcm_kernel_names_the_remedy():
    def build(field):
        return LCMKernel([field(active_dims=None), field(8.0, active_dims=None)], 2)

    x, y = inputs(40)[:, :3], torch.randn(40, 2).double()
    ours, _ = pair(build, x, y, wrap=lambda kernel: kernel, likelihood=lambda: MultitaskGaussianLikelihood(2))
    with pytest.warns(UserWarning, match="CompositeKernel"):
        ours.total_log_likelihood()


def test_an_unwrapped_multitask_kernel_is_exact():
    x, y = inputs(40)[:, :3], torch.randn(40, 2).double()
    ours, theirs = pair(
        lambda field: MultitaskKernel(field(active_dims=None), 2),
        x,
        y,
        wrap=lambda kernel: kernel,
        likelihood=lambda: MultitaskGaussianLikelihood(2),
    )
    assert_same_loss(ours, theirs)
    assert_same_posterior(ours, theirs, inputs(15, 1)[:, :3])
