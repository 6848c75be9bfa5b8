"""Priors with ends, transforms and closures: the mode and the posterior against dense algebra, also after saving."""

import math
import os
import pickle
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior, UniformPrior
from models import COARSE, FINE, Model, survey, truth
from scipy import optimize, special, stats

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
AT = ["east", "north"]
TRUE = {"range": 0.5, "nu": 1.0, "variance": 0.5, "rho": 0.5, "ratio": 2.0, "angle": 40.0, "slopes": 0.5, "noise": 0.09}
# Each parameter's owner, and the grid that its posterior is summed over.
OWNERS = {
    "range": ("density", 0.05, 30),
    "nu": ("density", 0.05, 12),
    "ratio": ("metric", 1.002, 100),
    "angle": ("metric", 5, 179),
    "slopes": ("metric", 0.05, 5),
    "noise": ("likelihood", 0.005, 2),
    "variance": ("term", 0.02, 20),
    "rho": ("axis", 0.05, 0.99),
}


def signed_square(value):
    return value * value.abs()


FUNCTIONS = {"identity": lambda value: value, "log": torch.log, "sqrt": torch.sqrt, "square": signed_square}


def read(name, function, module):
    return FUNCTIONS[function](getattr(module, name))


class Case:
    """One field over time with a metric, in which one parameter is free. `dense` takes values by bare name."""

    def __init__(self, name, seed=0):
        self.name, self.metric = name, "local" if name == "slopes" else "anisotropy"
        self.model = Model({"s": {"mesh": COARSE, "metric": self.metric, "over": "year", "dynamics": "ar1"}})
        self.table = self.model.simulate(survey(60, seed), self.whole(TRUE), seed)
        others = ("ratio", "angle") if name == "slopes" else ("slopes",)
        self.fixed = {key: value for key, value in TRUE.items() if key not in (name, *others)}

    @staticmethod
    def whole(values):
        values = values | {"kappa": math.sqrt(8 * values["nu"]) / values["range"], "beta": (values["nu"] + 1) / 2}
        return {f"s.{key}": value for key, value in values.items()}

    def dense(self, **values):
        """The log-likelihood at the best coefficients, and its integral over them."""
        values, table = TRUE | values, self.table
        covariance = self.model.covariance(self.whole(values), table, table) + values["noise"] * np.eye(len(table))
        columns = np.column_stack([table.y - table["shift"], np.ones(len(table)), table.depth])
        gram = columns.T @ np.linalg.solve(covariance, columns)
        squares = gram[0, 0] - gram[0, 1:] @ np.linalg.solve(gram[1:, 1:], gram[0, 1:])
        best = -(squares + np.linalg.slogdet(covariance)[1]) / 2
        return best, best - np.linalg.slogdet(gram[1:, 1:])[1] / 2

    def modules(self):
        metric = gm.LocalRange(COARSE.vertices[:, 0] - 0.5) if self.metric == "local" else gm.Anisotropy(1.5, 40.0)
        return {"density": gm.Matern(), "metric": metric, "likelihood": gpytorch.likelihoods.GaussianLikelihood()}

    def fit(self, modules=None, wrapped=False, **options):
        modules = modules or self.modules()
        laplacian = gm.Laplacian.from_mesh(COARSE, metric=modules["metric"])
        term = gm.Term(laplacian, AT, density=modules["density"], over="year", dynamics="ar1")
        options = {"likelihood": modules["likelihood"] if wrapped else "gaussian", "fixed": self.fixed} | options
        return gm.fit({"s": term}, self.table, "y", covariates=["depth"], offset="shift", **options)


def draw(seed):
    """Every parameter comes up in each run of eight seeds."""
    rng, name = np.random.default_rng(seed), list(OWNERS)[seed % 8]
    is_closure = OWNERS[name][0] in ("density", "metric", "likelihood") and (seed + seed // 8) % 2 == 1
    function = rng.choice(list(FUNCTIONS)[is_closure:])
    low, high = (FUNCTIONS[function](torch.tensor(TRUE[name] * factor)).item() for factor in (1.3, 1.8))
    if rng.random() < 0.6:
        return name, is_closure, function, partial(UniformPrior, low, high), stats.uniform(low, high - low)
    middle, spread = (low + high) / 2, (high - low) / 4
    return name, is_closure, function, partial(NormalPrior, middle, spread), stats.norm(middle, spread)


@pytest.mark.parametrize("seed", range(int(os.environ.get("GPMANIFOLD_PRIORS", 8))))
def test_drawn_priors_against_quadrature(seed, tmp_path):
    name, is_closure, function, make, reference = draw(seed)
    (owner, least, most), case = OWNERS[name], Case(name, seed)
    modules, wrapped = case.modules(), is_closure and owner == "likelihood"
    if is_closure:
        modules[owner].register_prior("own_prior", make(), partial(read, name, function))
        fit = case.fit(modules, wrapped)
    else:
        fit = case.fit(priors={name: make(transform=None if function == "identity" else FUNCTIONS[function])})

    def quantity(value):
        return FUNCTIONS[function](torch.as_tensor(value, dtype=torch.float64)).numpy()

    ends = [optimize.brentq(lambda x, p=p: quantity(x) - reference.ppf(p), least, most) for p in (1e-3, 1 - 1e-3)]
    grid = np.linspace(*ends, 41)
    best, integrated = np.array([case.dense(**{name: value}) for value in grid]).T + reference.logpdf(quantity(grid))
    weights = special.softmax(integrated + np.log(np.gradient(quantity(grid), grid) * np.convolve([1] * 40, [1, 1])))
    mean = weights @ grid
    spread, whole = math.sqrt(weights @ (grid - mean) ** 2), name if name == "noise" else f"s.{name}"
    assert fit.converged and fit.parameters[whole] == pytest.approx(grid[best.argmax()], abs=grid[1] - grid[0])

    fit.save(tmp_path / "fit")
    loaded = gm.load(tmp_path / "fit", modules={"likelihood": modules["likelihood"]} if wrapped else {})
    if function == "square" and not wrapped:  # A file cannot name it.
        with pytest.raises(ValueError, match="cannot hold"):
            loaded.posterior()
        loaded = pickle.loads(pickle.dumps(fit))
    for source in (fit, loaded):
        posterior = source.posterior(draws=300)
        draws = posterior.parameters[whole].numpy()
        assert "(default)" not in posterior.summary().replace("flat (default)", "")
        assert reference.pdf(quantity(draws)).all()
        assert draws.mean() == pytest.approx(mean, abs=0.12 * spread) and draws.std() == pytest.approx(spread, rel=0.12)


@pytest.mark.parametrize("by_closure", [False, True])
def test_a_bounded_range_beside_a_free_smoothness(by_closure):
    case, modules = Case("range"), Case("range").modules()
    fixed, priors = {key: value for key, value in case.fixed.items() if key != "nu"}, {"nu": GammaPrior(8.0, 8.0)}
    if by_closure:
        modules["density"].register_prior("own", UniformPrior(0.8**2, 1.2**2), partial(read, "range", "square"))
    fit = case.fit(modules, fixed=fixed, priors=priors | ({} if by_closure else {"range": UniformPrior(0.8, 1.2)}))
    ranges, smoothness = np.meshgrid(np.linspace(0.8, 1.2, 11), np.linspace(0.1, 2.5, 13), indexing="ij")
    logs = np.array([case.dense(range=a, nu=b) for a, b in zip(ranges.flat, smoothness.flat, strict=True)])
    best, integrated = logs.T.reshape(2, 11, 13) + stats.gamma.logpdf(smoothness, 8, scale=1 / 8)
    at_mode = case.dense(range=fit.range, nu=fit.nu)[0] + stats.gamma.logpdf(fit.nu, 8, scale=1 / 8)
    assert fit.converged and 0.8 <= fit.range <= 1.2 and at_mode > best.max() - 0.02
    weights = special.softmax(integrated + np.log(np.convolve([1] * 10, [1, 1])[:, None] * ranges**by_closure))
    posterior = fit.posterior(draws=400)
    assert posterior.parameters["s.range"].min() >= 0.8 and posterior.parameters["s.range"].max() <= 1.2
    for name, grid in (("s.range", ranges), ("s.nu", smoothness)):
        mean = (weights * grid).sum()
        spread = math.sqrt((weights * (grid - mean) ** 2).sum())
        assert posterior.parameters[name].mean().item() == pytest.approx(mean, abs=0.12 * spread)


def test_a_bounded_ratio_beside_a_free_angle():
    case = Case("ratio")
    fixed = {key: value for key, value in case.fixed.items() if key != "angle"}
    fit = case.fit(fixed=fixed, priors={"ratio": UniformPrior(5.0, 8.0)})
    expected = optimize.minimize(lambda x: -case.dense(ratio=x[0], angle=x[1])[0], [6, 40], bounds=[(5, 8), (0, 180)]).x
    assert fit.converged and [fit.ratio, fit.angle] == pytest.approx(expected, rel=0.01)
    draws = fit.posterior(draws=100).parameters["s.ratio"]
    assert draws.min() >= 5 and draws.max() <= 8


def log_kappa(module):
    return module.kappa.log()


SMALL = Model({"s": {"mesh": FINE}})
TABLE = SMALL.simulate(survey(150), truth(SMALL, 1.0))


@pytest.mark.parametrize("name", ["kappa_prior", "log_kappa_prior"])
def test_a_closure_means_the_same_as_the_prior_that_it_spells(name, tmp_path):
    density = gm.Matern()
    density.register_prior(name, NormalPrior(math.log(3), 0.05), log_kappa)
    fit = gm.fit(gm.Term(FINE, AT, density=density), TABLE, "y", fixed={"beta": 1})
    twin = gm.fit(gm.Term(FINE, AT), TABLE, "y", fixed={"beta": 1}, priors={"kappa": LogNormalPrior(math.log(3), 0.05)})
    fit.save(tmp_path / "fit")
    loaded, expected = gm.load(tmp_path / "fit"), twin.posterior(draws=200).parameters["kappa"]
    assert fit.kappa == pytest.approx(twin.kappa, rel=0.005) and abs(loaded.check_mesh()["kappa"]) < 0.2
    assert loaded.posterior(draws=200).parameters["kappa"].mean() == pytest.approx(expected.mean().item(), rel=0.005)


def test_a_joint_prior_takes_the_place_of_both_defaults():
    def both(module):
        return torch.stack([module.kappa.log(), module.nu.log()])

    density, means = gm.Matern(), torch.tensor([math.log(5), 0.0])
    density.register_prior("joint_prior", NormalPrior(means, 0.1), both)
    fit = gm.fit(gm.Term(FINE, AT, density=density), TABLE, "y", fixed={"variance": 1e-9, "noise": 1})
    draws = fit.posterior(draws=400).parameters
    for name, mean in zip(("kappa", "nu"), means.tolist(), strict=True):
        assert (draws[name].log().mean().item(), draws[name].log().std().item()) == pytest.approx(
            (mean, 0.1), abs=0.012
        )


def test_a_prior_that_leaves_no_room_is_refused():
    with pytest.raises(ValueError, match="variance is 0 at all values"):
        gm.fit(gm.Term(FINE, AT), TABLE, "y", priors={"variance": UniformPrior(-3.0, -1.0)})


def test_nu_is_held_on_a_bare_mesh():
    fit, twin = (gm.fit(FINE, TABLE[AT], TABLE.y, fixed=fixed) for fixed in ({"nu": 1.5}, {"beta": 1.25}))
    assert fit.beta == pytest.approx(1.25) and fit.log_likelihood == pytest.approx(twin.log_likelihood, abs=1e-3)


def test_rows_with_a_huge_known_noise_change_nothing():
    known, y = np.where(np.arange(150) < 3, 1e10, 0), TABLE.y + np.pad([1e5, -2e5, 7e4], (0, 147))
    fit = gm.fit(gm.Term(FINE, AT), TABLE, y, known_noise=known, fixed={"beta": 1})
    assert fit.parameters == pytest.approx(
        gm.fit(gm.Term(FINE, AT), TABLE[3:], "y", fixed={"beta": 1}).parameters, rel=0.01
    )


@pytest.mark.parametrize("seed", range(2))
def test_a_group_with_one_level_leaves_other_errors_alone(seed):
    model = Model({"s": {"mesh": COARSE}}, "negative_binomial")
    table = model.simulate(survey(150, seed), truth(model, 1.0), seed).assign(boat="only")
    alone, beside = (
        Model(model.terms | more, model.likelihood).fit(table, fixed={"beta": 1})
        for more in ({}, {"b": {"at": "boat"}})
    )
    for name, error in alone.standard_errors.items():
        assert beside.standard_errors[name] == pytest.approx(error, rel=0.03)
    assert beside.coefficient_errors.tolist() == pytest.approx(alone.coefficient_errors.tolist(), rel=0.03)


class SoftplusPoisson(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *arguments, **options):
        return torch.distributions.Poisson(torch.nn.functional.softplus(function_samples))


@pytest.mark.parametrize("name", ["GaussianLikelihood", "StudentTLikelihood", "poisson"])
def test_gpytorchs_likelihoods_fit_at_any_scale(name):
    if name == "poisson":
        y, likelihood = np.random.default_rng(0).poisson(1000 + 100 * TABLE.y), SoftplusPoisson()
        twin = gm.fit(gm.Term(FINE, AT), TABLE, y, known_noise=y, fixed={"beta": 1, "noise": 0})
    else:
        y, likelihood = 1000 * TABLE.y, getattr(gpytorch.likelihoods, name)()
        twin = gm.fit(gm.Term(FINE, AT), TABLE, y, fixed={"beta": 1})
    fit = gm.fit(gm.Term(FINE, AT), TABLE, y, likelihood=likelihood, fixed={"beta": 1})
    expected = twin.predict(TABLE)
    assert fit.converged and fit.log_likelihood > twin.log_likelihood - 3
    assert ((fit.predict(TABLE).mean - expected.mean) / expected.stddev).square().mean().sqrt() < 0.3
