import numpy as np
import pytest
import torch
from oracles import dense, points_on, simulate, uneven_sphere

import gpmanifold as gm

MESH = uneven_sphere()
X = points_on(MESH, 150).numpy()
Y = simulate(dense(MESH), X, 4.0, 1.0).numpy()
HELD = {"beta": 1.0}


def changed(values, row, value):
    values = values.copy()
    values[row] = value
    return values


def test_missing_values_are_left_out():
    with pytest.warns(UserWarning, match="NaN in 1 of 150 rows .row 0."):
        fit = gm.fit(MESH, X, changed(Y, 0, np.nan)[:, None], fixed=HELD)
    assert fit.kappa == pytest.approx(gm.fit(MESH, X[1:], Y[1:], fixed=HELD).kappa, rel=1e-9)


def test_integers_and_repeated_sites():
    x, y = np.tile(X, (2, 1)), np.round(10 * np.concatenate([Y, Y + np.random.default_rng(0).normal(0, 0.3, 150)]))
    fit = gm.fit(MESH, x, y.astype(int), fixed=HELD)
    assert fit.converged and fit.noise == pytest.approx(np.mean((y[:150] - y[150:]) ** 2) / 2, rel=0.2)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("value", [0.0, 3.7])
def test_constant_data(value, solver):
    with pytest.warns(UserWarning, match="constant.*not identified"):
        fit = gm.fit(MESH, X, np.full(150, value), solver=solver)
    assert torch.allclose(fit.predict(X[:3]).mean, torch.tensor(value).double()) and np.isfinite(fit.log_likelihood)


@pytest.mark.parametrize("seed, solver", [(0, "dense"), (1, "dense"), (2, "iterative")])
def test_pure_noise(seed, solver):
    with pytest.warns(UserWarning, match="not identified"):
        fit = gm.fit(MESH, X, np.random.default_rng(seed).normal(size=150), solver=solver)
    assert fit.predict(X, noise=True).variance.mean() < 1.4 and "not identified" in fit.summary()


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_data_without_noise(solver):
    y = simulate(dense(MESH), MESH.vertices, 4.0, 1.6, noise=0)
    fit = gm.fit(MESH, np.arange(642), y, inputs="indices", solver=solver)
    assert fit.converged and fit.noise < 1e-3 and abs(fit.beta - 1.6) < 3 * fit.standard_errors["beta"]


def test_collinear_covariates():
    with pytest.warns(UserWarning, match=r"columns \[1, 2\] are not identified"):
        fit = gm.fit(MESH, X, Y, covariates=np.column_stack([X[:, 0], 3 * X[:, 0] + 1, np.full(150, 0.1)]), fixed=HELD)
    expected = gm.fit(MESH, X, Y, covariates=X[:, 0], fixed=HELD)
    assert torch.allclose(fit.coefficients, torch.cat([expected.coefficients, torch.zeros(2)]))


@pytest.mark.parametrize("kappa, message", [(30.0, "too coarse.*Refine"), (0.2, "too small.*margin")])
def test_a_range_that_the_mesh_does_not_suit(kappa, message):
    with pytest.warns(UserWarning, match=message):
        gm.fit(MESH, X, Y, fixed={"kappa": kappa, "beta": 1.0, "noise": 0.05})


def test_a_constraint_is_kept():
    from gpytorch.constraints import Interval

    with pytest.warns(UserWarning, match="beta is not identified"):
        fit = gm.fit(MESH, X, Y, density=gm.Matern(beta_constraint=Interval(3.0, 4.0)))
    assert 3 < fit.beta < 3.01


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"x": changed(X, 3, np.nan)}, "`x`.*row 3"),
        ({"x": changed(X, 4, 5.0)}, "max_distance"),
        ({"x": np.arange(150)}, "inputs"),
        ({"inputs": "indices"}, "inputs"),
        ({"y": changed(Y, 7, np.inf)}, "`y`.*row 7"),
        ({"y": Y[1:]}, "150"),
        ({"y": Y * np.nan}, "at least two"),
        ({"y": ["a"] * 150}, "`y`"),
        ({"covariates": changed(X, 2, np.nan)}, "`covariates`.*row 2"),
        ({"covariates": X.T}, "`covariates`"),
        ({"known_noise": -1.0}, "known_noise"),
        ({"fixed": {"beta": 0.5}}, "d/4"),
        ({"fixed": {"variance": 0.0}}, "positive"),
        ({"fixed": {"noise": 0.0}, "solver": "iterative"}, "positive noise"),
        ({"priors": {"kappa": 1.0}}, "prior"),
        ({"density": gm.Matern(batch_shape=(2,))}, "batch"),
        ({"seed": -1}, "seed"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        gm.fit(MESH, **{"x": X, "y": Y, **arguments})


@pytest.mark.parametrize("as_term", [False, True])
def test_too_large_a_volume_is_refused_before_it_is_assembled(as_term, monkeypatch):
    mesh, x = gm.meshes.box(12), np.random.default_rng(0).random((5000, 3))
    monkeypatch.setattr("gpmanifold._limits.FACTOR_ENTRIES", 10**5)
    monkeypatch.delattr(gm.Laplacian, "from_mesh")
    with pytest.raises(gm.AccuracyError, match="coarser mesh"):
        gm.fit(*((gm.Term(mesh, "x"), {"x": x}) if as_term else (mesh, x)), x[:, 0])


def test_predictions_need_the_covariates():
    fit = gm.fit(MESH, X, Y, covariates=X[:, :2], fixed=HELD)
    with pytest.raises(ValueError, match="2 columns"):
        fit.predict(X)
    assert fit.predict(X[:0], covariates=X[:0, :2]).mean.shape == (0,)
