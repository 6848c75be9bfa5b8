"""Kernels, likelihoods and posteriors under second derivatives, threads, modes, devices and changes."""

import copy
import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import gpytorch
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator.operators import DiagLinearOperator
from oracles import BandPass, Model, dense, log_likelihood, points_on, posterior, scaled_model
from torch import func
from torch.autograd import forward_ad, functional
from twins import COARSE, DEPTH, FINE, SPACE, TIME, assert_same_posterior, inputs, observe, pair, table

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("error:GPyTorch")

X, TARGETS = points_on(FINE, 50), points_on(FINE, 7, seed=1)
Y = (3 * X[:, 0]).sin() + 0.3 * X[:, 1]
MATERN = 1.3 * dense(FINE).matern(4.0, 1.2)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def mixed(field):
    return ScaleKernel(field() * RBFKernel(active_dims=TIME)) + LinearKernel(active_dims=DEPTH)


def second_derivative(value, parameter):
    (slope,) = torch.autograd.grad(value, parameter, create_graph=True)
    return torch.autograd.grad(slope.sum(), parameter)[0]


@pytest.mark.parametrize("count", [8, 80], ids=["observations", "vertices"])
def test_gradgradcheck_of_the_dense_likelihood_and_solve(count):
    kernel, x = gm.ManifoldKernel(COARSE, tol=1e-11).double(), points_on(COARSE, count)

    def results(parameters, y):
        kappa, beta, scale, noise = parameters
        noisy = kernel.given(kappa=kappa, beta=beta).forward(x, x) * scale + DiagLinearOperator(
            (noise * scale).expand(count)
        )
        return gpytorch.distributions.MultivariateNormal(0 * y, noisy).log_prob(y).square(), noisy.solve(y)

    arguments = tensor(2.0, 0.9, 1.3, 0.2), x[:, 0].clone().requires_grad_()
    assert torch.autograd.gradcheck(results, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(results, arguments, fast_mode=True)


@pytest.mark.parametrize("build", [lambda field: ScaleKernel(field()), mixed], ids=["alone", "composite"])
def test_the_hessian_of_a_model_equals_dense_algebra(build):
    def hessian(model):
        parameters = list(model.parameters())
        slopes = torch.autograd.grad(model.total_log_likelihood(), parameters, create_graph=True)
        return [torch.autograd.grad(slope.sum(), parameters, retain_graph=True) for slope in slopes]

    x = table(10, 4)
    torch.testing.assert_close(*map(hessian, pair(build, x, observe(x))), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("beta", [1.2, 1.0], ids=["iterative", "sparse"])
def test_other_routes_refuse_a_second_derivative(beta):
    model = scaled_model(FINE, X, Y, 4.0, beta, solver="iterative")
    density = model.covar_module.base_kernel.density.initialize(beta=beta)
    density.raw_beta.requires_grad_(beta != 1)
    for parameter in (density.raw_kappa, model.likelihood.raw_noise, model.covar_module.raw_outputscale):
        with pytest.raises(NotImplementedError, match='solver="dense"'):
            second_derivative(model.total_log_likelihood(), parameter)
    with pytest.raises(NotImplementedError, match='solver="dense"'):
        second_derivative(
            model.likelihood(model(X)).lazy_covariance_matrix.evaluate_kernel().solve(Y)[0], density.raw_kappa
        )


def test_the_geometry_refuses_a_second_derivative():
    metric = gm.Anisotropy(2.0, directions=[0, 0, 1.0])
    model = scaled_model(gm.Laplacian.from_mesh(COARSE, metric=metric), X[:9], Y[:9], 4.0, 1.2)
    with pytest.raises(NotImplementedError, match="metric"):
        second_derivative(model.total_log_likelihood(), metric.raw_stretch)


@pytest.mark.parametrize("count", [3, 70])
@pytest.mark.parametrize(
    "read",
    [
        lambda normal: normal.mean,
        lambda normal: normal.variance,
        lambda normal: normal.covariance_matrix,
        lambda normal: normal.rsample(),
        lambda normal: normal.lazy_covariance_matrix @ torch.ones_like(normal.mean),
    ],
)
def test_posteriors_refuse_a_second_derivative(read, count):
    targets = points_on(FINE, count, seed=1).requires_grad_()
    with pytest.raises(NotImplementedError, match="posterior"):
        second_derivative(read(scaled_model(FINE, X, Y, 4.0, 1.2).eval()(targets)).sum(), targets)


def test_given_parameters_are_a_differentiable_batch():
    kernel = gm.ManifoldKernel(FINE, gm.Matern(1.0, 1.2)).double()

    def ours(kappas):
        return Model(X, Y, kernel.given(kappa=kappas)).double().total_log_likelihood()

    def theirs(kappas):
        noise = torch.tensor(2.0).log() + 1e-4
        blocks = (dense(FINE).between(dense(FINE).matern(kappa, 1.2), X) for kappa in kappas)
        return torch.stack([log_likelihood(block + noise * torch.eye(50), Y) for block in blocks])

    kappas = tensor(2.0, 5.0, 3.0)
    torch.testing.assert_close(
        *((f(kappas), functional.jacobian(f, kappas)) for f in (ours, theirs)), rtol=0, atol=1e-3
    )
    assert kernel.density.kappa.item() == pytest.approx(1) and not kernel.batch_shape


@pytest.mark.parametrize("density, name", [(gm.Matern(), "range"), (BandPass(), "log_centre")])
def test_a_part_of_a_given_batch_keeps_its_gradient(density, name):
    kernel, values = gm.ManifoldKernel(FINE, density, normalize=False).double(), tensor(1.0, 2.0, 3.0)
    part, alone = kernel.given(**{name: values}).expand_batch(2, 3)[1][2], kernel.given(**{name: values[2]})
    sums = [each(TARGETS).to_dense().sum() for each in (part, alone)]
    torch.testing.assert_close(*((total, torch.autograd.grad(total, values)) for total in sums), rtol=1e-5, atol=0)


def test_torch_func_gives_the_eager_result():
    kernel = gm.ManifoldKernel(COARSE, gm.Matern(2.0, 1.0), tol=1e-9).double().requires_grad_(False)
    likelihood, x, y = gpytorch.likelihoods.GaussianLikelihood().double(), X[:12], Y[:12]

    def loss(point):
        matrix = kernel.given(kappa=point[0], beta=point[1])(x)
        fit = likelihood(gpytorch.distributions.MultivariateNormal(0 * y, matrix)).log_prob(point[2] * y)
        return fit + matrix.diagonal().sum() + matrix.to_dense()[0, 1]

    points = tensor(2.0, 1.0, 1.3, 4.0, 0.8, -0.5).detach().reshape(2, 3)
    gradients = torch.stack([functional.jacobian(loss, point) for point in points])
    torch.testing.assert_close(func.vmap(loss)(points), torch.stack([loss(point) for point in points]))
    torch.testing.assert_close(func.vmap(func.grad(loss))(points), gradients, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(
        func.jvp(loss, (points[0],), (points[1],))[1], gradients[0] @ points[1], rtol=1e-5, atol=0
    )
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(*points))).tangent
    torch.testing.assert_close(tangent, gradients[0] @ points[1], rtol=1e-5, atol=0)
    model = scaled_model(FINE, X, Y, 4.0, 1.2).eval()
    with pytest.raises(NotImplementedError, match="posterior"):
        func.grad(lambda at: model(at).mean.sum())(TARGETS)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_copies_in_threads_give_the_serial_values(solver):
    def run(model, kappas):
        values = []
        for kappa in kappas:
            model.covar_module.base_kernel.density.kappa = kappa
            values.append(model.total_log_likelihood().item())
        return values

    work = [[0.3, 30.0, 2.0], [25.0, 0.5, 9.0], [4.0, 60.0, 0.2], [50.0, 1.0, 12.0]]
    model, other = (scaled_model(FINE, X, Y, 4.0, 1.2, solver=solver) for _ in range(2))
    with (
        gpytorch.settings.lazily_evaluate_kernels(True),
        gpytorch.settings.fast_computations(),
        ThreadPoolExecutor(4) as pool,
    ):
        values = list(pool.map(run, [copy.deepcopy(model) for _ in work], work))
    torch.testing.assert_close(values, [run(other, kappas) for kappas in work], rtol=0, atol=2e-3)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_gradients_after_a_prediction_in_inference_mode(solver):
    def gradients(model):
        targets = TARGETS.clone().requires_grad_()
        normal = model.eval()(targets)
        by_targets = torch.autograd.grad((normal.mean + normal.variance).sum(), targets)
        return by_targets, torch.autograd.grad(model.total_log_likelihood(), list(model.parameters()))

    used, fresh = (scaled_model(FINE, X, Y, 4.0, 1.2, solver=solver) for _ in range(2))
    with torch.inference_mode():
        used.total_log_likelihood()
        normal = used.eval()(TARGETS.clone())
        assert (normal.variance + normal.sample()).isfinite().all()
    torch.testing.assert_close(gradients(used), gradients(fresh))


def test_predictions_follow_changes_in_eval_mode():
    model = scaled_model(FINE, X, Y, 1.0, 1.2, 0.5, 0.3).eval()
    model(TARGETS)
    model.covar_module.base_kernel.density.kappa, model.covar_module.outputscale = 4.0, 1.3
    for noise in (0.3, 0.05):
        model.likelihood.noise = noise
        mean, covariance = posterior(dense(FINE), MATERN, X, Y, noise, TARGETS)
        normal = model(TARGETS)
        torch.testing.assert_close((normal.mean, normal.covariance_matrix), (mean, covariance), rtol=0, atol=1e-4)


def test_predictions_follow_a_batch_that_is_given_later():
    base, kappas = gm.ManifoldKernel(FINE, gm.Matern(1.0, 1.2)).double(), [2.0, 4.0, 7.0]
    model = Model(X, Y, base).double().eval()
    model(TARGETS)
    model.covar_module = base.given(kappa=kappas)
    normal, noise = model(TARGETS), model.likelihood.noise.detach()
    for kappa, *actual in zip(kappas, normal.mean, normal.covariance_matrix, strict=True):
        expected = posterior(dense(FINE), dense(FINE).matern(kappa, 1.2), X, Y, noise, TARGETS)
        torch.testing.assert_close(actual, expected, rtol=0, atol=1e-4)
    model.covar_module = RBFKernel().double()
    with pytest.raises(ValueError, match="model.train"):
        model(TARGETS)


class Powered(RBFKernel):
    """It reads a setting from an object that no key can look into."""

    def forward(self, *args, **kwargs):
        return super().forward(*args, **kwargs) ** self.settings.power


def test_predictions_follow_a_stock_factor_that_is_swapped_or_changed():
    x, targets = table(10, 4), inputs(5, 1)
    ours, theirs = pair(lambda field: field() * MaternKernel(0.5, active_dims=TIME), x, observe(x))
    powered = Powered(active_dims=TIME).double()
    powered.settings = SimpleNamespace(power=1)
    for change in [
        lambda product: None,
        lambda product: setattr(product.kernels[1], "nu", 1.5),
        lambda product: product.kernels.__setitem__(1, MaternKernel(0.5, active_dims=TIME).double()),
        lambda product: product.kernels.__setitem__(1, MaternKernel(2.5, active_dims=TIME).double()),
        lambda product: product.kernels.__setitem__(1, MaternKernel(2.5, active_dims=DEPTH).double()),
        lambda product: product.kernels.__setitem__(1, powered),
        lambda product: setattr(powered.settings, "power", 3),
    ]:
        change(ours.covar_module.kernel)
        change(theirs.train().covar_module)
        assert_same_posterior(ours, theirs, targets)


def test_an_unchanged_model_solves_its_training_problem_once():
    x = table(10, 4)
    model = pair(mixed, x, observe(x))[0].eval()
    model(inputs(5, 1))
    first = model.prediction_strategy._conditioned
    model(inputs(6, 2).reshape(3, 2, -1))
    assert first is not None and model.prediction_strategy._conditioned is first


def test_each_member_misses_its_own_rows():
    ys = torch.stack([Y, -Y, 2 * Y])
    ys[0, :20] = ys[1, 30:] = ys[2, :20] = torch.nan
    with gpytorch.settings.observation_nan_policy("fill"):
        normal = scaled_model(FINE, X.expand(3, -1, -1), ys, 4.0, 1.2).eval()(TARGETS)
    for y, *actual in zip(ys, normal.mean, normal.covariance_matrix, strict=True):
        expected = posterior(dense(FINE), MATERN, X[~y.isnan()], y[~y.isnan()], 0.05, TARGETS)
        torch.testing.assert_close(actual, expected, rtol=0, atol=1e-4)


def test_fantasies_with_batched_targets_are_exact():
    x = points_on(FINE, 1000)
    y, new = (3 * x[:, 0]).sin(), torch.randn(2, 6, dtype=torch.float64)
    model = scaled_model(FINE, x[:994], y[:994], 4.0, 1.2).eval()
    model(TARGETS)
    fantasy = model.get_fantasy_model(x[994:997], new[:, :3]).get_fantasy_model(x[997:].expand(2, -1, -1), new[:, 3:])
    model.covar_module.base_kernel.density.kappa = 1.0
    normal = fantasy(TARGETS)
    for member, values in enumerate(new):
        expected = posterior(dense(FINE), MATERN, x, torch.cat([y[:994], values]), 0.05, TARGETS)
        torch.testing.assert_close((normal.mean[member], normal.covariance_matrix[member]), expected, rtol=0, atol=1e-4)


def step(model, x):
    value = model.total_log_likelihood()
    gradients = torch.autograd.grad(value.sum(), list(model.parameters()), materialize_grads=True)
    normal = model.eval()(x)
    return value.detach(), *gradients, normal.mean, normal.variance


@pytest.mark.parametrize("kind", ["coordinates", "indices", "iterative", "composite"])
def test_a_device_without_float64(device, kind):
    def results(device):
        x = (torch.arange(40, device="cpu") if kind == "indices" else x_host).to(device)
        options = {"inputs": "indices"} if kind == "indices" else {"active_dims": SPACE}
        kernel = gm.ManifoldKernel(FINE, solver="iterative" if kind == "iterative" else "auto", **options)
        whole = gm.CompositeKernel(mixed(lambda: kernel)) if kind == "composite" else ScaleKernel(kernel)
        model = Model(x[:32], y_host.to(device), whole).to(device)
        kernel.density.kappa = 3.0
        return *step(model, x[32:]), model(x[32:]).covariance_matrix, 0 * model(x[32:]).rsample()

    with torch.device("cpu"):
        x_host = torch.cat([table(8, 4), inputs(8, 1)]).float()
        y_host = observe(x_host[:32])
        expected = results("cpu")
    actual = results(device)
    assert {value.device for value in actual} == {device}
    torch.testing.assert_close([value.cpu() for value in actual], expected, rtol=1e-4, atol=1e-4)


def test_compile_gives_the_eager_result():
    model = Model(X, Y, gm.ManifoldKernel(FINE)).double()
    noisy = model.likelihood(model(X)).lazy_covariance_matrix

    def results():
        return sum(noisy.inv_quad_logdet(Y[:, None], True)), model(TARGETS).lazy_covariance_matrix.diagonal()

    model.eval()
    (loss, variance), (expected, wanted) = torch.compile(results, backend="eager")(), results()
    slopes = (torch.autograd.grad(value, list(model.parameters()), retain_graph=True) for value in (loss, expected))
    torch.testing.assert_close((loss, variance, next(slopes)), (expected, wanted, next(slopes)))


class History:
    """One model, and the operations that a user may put it through."""

    def __init__(self, kind, seed):
        self.kind, self.random = kind, random.Random(seed)
        self.normalize, self.nu, self.kappas = True, 0.5, None
        self.model = self.build(*self.data())

    def data(self):
        x = table(self.random.choice([8, 12]), 4)
        return x, observe(x)

    def build(self, x, y):
        metric = gm.Anisotropy(1.5, directions=[0, 0, 1.0]) if self.kind == "metric" else None
        solver = "iterative" if self.kind == "iterative" else "auto"
        laplacian = gm.Laplacian.from_mesh(COARSE, metric=metric)
        field = gm.ManifoldKernel(laplacian, solver=solver, normalize=self.normalize, active_dims=SPACE)
        given = field if self.kappas is None else field.given(kappa=self.kappas)
        # The batch goes in last, so that the scale has none.
        if self.kind == "composite":
            kernel = gm.CompositeKernel(mixed(lambda: field))
            kernel.kernel.kernels[0].base_kernel = given * MaternKernel(self.nu, active_dims=TIME)
        else:
            kernel = ScaleKernel(field)
            kernel.base_kernel = given
        return Model(x, y, kernel).to(x.dtype)

    def _swap(self):
        """Predict, and then put in a kernel of the present choices that has the old one's parameters."""
        self.predict()
        kernel = self.build(self.model.train_inputs[0], self.model.train_targets).covar_module
        for new, old in zip(kernel.parameters(), self.model.covar_module.parameters(), strict=True):
            new.data.copy_(old)
        self.model.covar_module = kernel

    def swap_the_kernel(self):
        self.normalize = self.random.choice([each for each in (True, False, "local") if each != self.normalize])
        self._swap()

    def swap_a_factor(self):
        self.nu = 3 - self.nu
        self._swap()

    def swap_the_batch(self):
        sizes = [size for size in (0, 1, 2) if size != len(self.kappas or [])]
        self.kappas = [self.random.uniform(1, 4) for _ in range(self.random.choice(sizes))] or None
        self._swap()

    def predict(self, model=None):
        model = model or self.model
        normal = model.eval()(inputs(5, 1).to(model.train_targets))
        return normal.mean, normal.variance

    def train(self):
        self.model.zero_grad()
        (-self.model.total_log_likelihood().sum()).backward()
        torch.optim.Adam(self.model.parameters(), lr=0.3).step()

    def change_a_parameter(self):
        self.random.choice(list(self.model.parameters())).data.add_(self.random.uniform(-1, 1))

    def change_the_dtype(self):
        self.model.float() if self.model.train_targets.dtype == torch.float64 else self.model.double()

    def change_the_data(self):
        self.model.set_train_data(*(part.to(self.model.train_targets) for part in self.data()), strict=False)

    def copy(self):
        self.model = copy.deepcopy(self.model)

    def pickle(self):
        self.model = pickle.loads(pickle.dumps(self.model))

    def infer(self):
        self.change_a_parameter()
        with torch.inference_mode():
            self.predict()


@pytest.mark.parametrize("seed, kind", enumerate(["dense", "iterative", "composite", "metric"]))
def test_no_history_can_be_told_from_a_new_model(seed, kind):
    history = History(kind, seed)
    names = [name for name in vars(History) if name[0] != "_" and name not in ("data", "build")]
    for count, name in enumerate(history.random.sample(names, len(names)) + history.random.sample(names, 3)):
        getattr(history, name)()
        model = history.model
        fresh = history.build(model.train_inputs[0].clone(), model.train_targets.clone())
        fresh.load_state_dict(model.state_dict())
        torch.testing.assert_close(history.predict(), history.predict(fresh), rtol=0, atol=1e-4)
        if count % 6 == 5:
            targets = inputs(5, 1).to(model.train_targets)
            torch.testing.assert_close(step(model, targets), step(fresh, targets), rtol=1e-3, atol=1e-3)
