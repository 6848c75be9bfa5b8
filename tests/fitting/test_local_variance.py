"""Fits of locally normalised terms, against dense algebra."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from models import COARSE, Model, metric_matrices, survey, truth
from oracles import Dense

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore::gpmanifold.FitWarning")


@dataclass
class LocalModel(Model):
    """Each field's covariance is scaled to a correlation at the vertices, before it is interpolated."""

    def public(self):
        terms = super().public()
        for term in terms.values():
            term.normalize = "local"
        return terms

    def _correlation(self, name, term, values, first, second):
        metric = metric_matrices(term.get("metric"), values, term["mesh"])
        dense = Dense(gm.Laplacian.from_mesh(term["mesh"], metric=metric))
        covariance = dense.matern(values["kappa"], values["beta"])
        scales = covariance.diagonal().rsqrt()
        places = (each[["east", "north"]].to_numpy() for each in (first, second))
        space = dense.between(covariance * torch.outer(scales, scales), *places).numpy()
        lags = np.abs(first["year"].to_numpy()[:, None] - second["year"].to_numpy())
        return space * values["rho"] ** lags if "over" in term else space


@pytest.mark.parametrize(
    "options, likelihood, fixed, solver",
    [
        ({}, "gaussian", {}, "auto"),
        ({}, "poisson", {"beta": 0.85}, "iterative"),
        ({"over": "year", "dynamics": "ar1"}, "gaussian", {"beta": 1.3}, "auto"),
        ({"metric": "anisotropy"}, "gaussian", {"beta": 0.85}, "auto"),
    ],
)
def test_the_value_the_optimum_and_predictions(options, likelihood, fixed, solver, tmp_path):
    model = LocalModel({"field": {"mesh": COARSE, **options}}, likelihood)
    table = model.simulate(survey(140), truth(model, 0.9) | {"field.kappa": 3.0, "field.variance": 1.0})
    fit = model.fit(table, fixed=fixed, solver=solver)
    parameters, coefficients, error = fit.parameters, fit.coefficients.numpy(), fit.log_likelihood_error
    best = model.laplace(table, parameters, coefficients)[0]
    assert fit.converged and fit.log_likelihood == pytest.approx(best, abs=3 * error + 2e-3)
    for name, standard_error in fit.standard_errors.items():
        step = min(0.1 * standard_error, 0.02 * abs(parameters[name]))
        above, below = (
            model.laplace(table, parameters | {name: parameters[name] + each}, coefficients)[0]
            for each in (step, -step)
        )
        # This is the distance from the maximum in that parameter alone, in its standard deviations.
        assert abs(above - below) / 2 / np.sqrt(2 * best - above - below) < (0.15 if error else 0.05), name

    fit.save(tmp_path / "fit")
    targets = survey(30, 1, times=np.array([2001.0, 2002.0, 2006.0]))
    mean, covariance = model.predict(table, parameters, coefficients, targets)
    spread, tolerance = np.sqrt(covariance.diagonal()), 0.04 if error else 0.005
    for each in (fit, gm.load(tmp_path / "fit")):
        predicted = each.predict(targets)
        assert np.abs((predicted.mean.numpy() - mean) / spread).max() < tolerance
        assert predicted.stddev.numpy() == pytest.approx(spread, rel=tolerance)
        assert "normalised locally" in each.summary()


@pytest.mark.parametrize("beta", [0.8, 1.0])
def test_a_new_replicate_has_the_stated_variance_in_a_narrow_creek(beta):
    square = gm.meshes.rectangle(21)
    x, y = square.vertices[square.cells].mean(1).T
    used, cells = square.cells[(x < 0.4) | ((y - 0.525).abs() < 0.025)].unique(return_inverse=True)
    mesh = gm.Mesh(square.vertices[used], cells)
    table = {"at": mesh.vertices[::9].numpy(), "year": np.zeros(len(mesh.vertices[::9]))}
    grid, variances = {"at": mesh.vertices.numpy(), "year": np.ones(len(mesh.vertices))}, {}
    for normalize in (True, "local"):
        terms = {"field": gm.Term(mesh, "at", over="year", normalize=normalize)}
        fit = gm.fit(terms, table, table["at"][:, 0], fixed={"kappa": 4.0, "beta": beta, "variance": 2.0, "noise": 0.1})
        variances[normalize] = fit.predict(grid, terms=["field"]).variance.numpy()
    assert variances["local"] == pytest.approx(2, rel=1e-3) and variances[True].max() > 30
