"""What only large fits take, on small ones: a start from cutouts, and exact steps whose blocks come from poles."""

import math

import numpy as np
import pytest
import torch
from gpytorch.priors import LogNormalPrior
from models import Model, survey
from oracles import Dense, points_on, uneven_sphere, uneven_square, with_sliver

import gpmanifold as gm
from gpmanifold._field import costs
from gpmanifold._field.blocks.poles import Poles
from gpmanifold._fitting.search import pilot, run
from gpmanifold._inference.router import Router
from gpmanifold._numerics.cholesky import factor

MESH = uneven_square(45)
X = points_on(MESH, 3000)


@pytest.fixture
def pilots(monkeypatch):
    """What each pilot found."""
    found = []
    monkeypatch.setattr(pilot, "LEAST_VERTICES", 0)
    monkeypatch.setattr(pilot, "LEAST_OBSERVATIONS", 100)
    monkeypatch.setattr(pilot, "_SHARE", 0.3)
    monkeypatch.setattr(run, "pilot_estimates", lambda *given: found.append(pilot.pilot_estimates(*given)) or found[-1])
    return found


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["plain", "counts", "options", "only noise there"])
def test_a_start_from_cutouts_ends_at_the_same_estimates(case, pilots, monkeypatch):
    domain, options = MESH, {"solver": "iterative", "fixed": {"beta": 1}}
    signal = MESH.projector(X) @ gm.ManifoldPrior(MESH, gm.Matern(15.0, 1.0)).double().sample()
    y = signal + 0.3 * torch.randn(len(X))
    if case == "counts":
        y, options = torch.poisson(2 * signal.exp()), options | {"likelihood": "poisson", "exposure": 2 + 0 * y}
    elif case == "options":
        domain = gm.Laplacian.from_mesh(MESH, mass="consistent", boundary="dirichlet")
        covariates = torch.column_stack([X[:, 0], X[:, 1] > 0.95])  # The cutouts see only zeros in the second.
        options |= {"covariates": covariates, "known_noise": 0.02, "priors": {"kappa": LogNormalPrior(2.5, 1.0)}}
    elif case == "only noise there":
        y = torch.where(X[:, 1] < 0.7, y - signal, y)
    started = gm.fit(domain, X, y, **options)
    monkeypatch.setattr(pilot, "LEAST_VERTICES", math.inf)
    plain = gm.fit(domain, X, y, **options)
    assert pilots[1] is None and (pilots[0] is not None or case == "only noise there")
    assert started.converged
    for name, error in plain.standard_errors.items():
        assert started.parameters[name] == pytest.approx(plain.parameters[name], abs=0.15 * error)


@pytest.fixture
def by_poles(monkeypatch):
    """The shape of each block that came from poles."""
    shapes, block = [], Poles.block
    monkeypatch.setattr(costs, "block_by_poles", lambda *_: 0.0)
    monkeypatch.setattr(Poles, "block", lambda *given: shapes.append((made := block(*given)).shape) or made)
    return shapes


@pytest.mark.parametrize("beta", [0.6, 1.0, 1.4, 2.5])
@pytest.mark.parametrize("kind", ["sphere", "consistent", "sliver"])
def test_blocks_meet_the_tolerance_or_are_left_to_passes(kind, beta, by_poles):
    mesh = with_sliver(uneven_sphere(), 1e-3) if kind == "sliver" else uneven_sphere()
    laplacian = gm.Laplacian.from_mesh(mesh, mass="consistent" if kind == "consistent" else "lumped")
    reference, rows, columns = Dense(laplacian), points_on(mesh, 150), points_on(mesh, 70, 1)
    kernel, covariance = gm.ManifoldKernel(laplacian, gm.Matern(4.0, beta)).double().eval(), reference.matern(4.0, beta)
    with torch.no_grad():
        for others in (rows, columns):
            error = kernel(rows, others).to_dense() - reference.between(covariance, rows, others)
            assert error.abs().max() < 1e-6 * covariance.diagonal().mean()
    assert by_poles or beta > (1 if kind == "sliver" else 2)  # Beyond, rounding is too much for poles.


def test_exact_steps_after_iterative_ones(by_poles, monkeypatch):
    mesh, truth = uneven_square(), {"a.kappa": 8.0, "a.beta": 0.9, "a.variance": 1.0}
    monkeypatch.setattr("gpmanifold._latent.field.FieldTerm.product_price", lambda *_: 1.0)
    model, targets = Model({"a": {"mesh": mesh}}), survey(1500, 1)
    table = model.simulate(survey(400), truth)
    monkeypatch.setattr(Router, "is_expensive", lambda *_, **__: False)
    plain = model.fit(table)
    assert not by_poles
    monkeypatch.setattr(Router, "is_expensive", lambda *_, **__: True)
    fit = model.fit(table)
    assert any(len(shape) == 3 for shape in by_poles) and fit.converged and not fit.log_likelihood_error
    coefficients = fit.coefficients.numpy()
    assert fit.log_likelihood == pytest.approx(model.laplace(table, fit.parameters, coefficients)[0], abs=1e-3)
    for name, error in plain.standard_errors.items():
        assert fit.parameters[name] == pytest.approx(plain.parameters[name], abs=0.03 * error)
        assert fit.standard_errors[name] == pytest.approx(error, rel=0.02)
    mean, covariance = model.predict(table, fit.parameters, coefficients, targets)
    prediction = fit.predict(targets)
    assert len(targets) > len(mesh.vertices)  # So that the algebra runs on the vertices.
    np.testing.assert_allclose(prediction.mean, mean, atol=1e-4)
    np.testing.assert_allclose(prediction.variance, covariance.diagonal(), atol=1e-5)


def test_a_prior_and_its_posterior_share_one_ordering(monkeypatch):
    sizes, order = [], factor.nested_dissection
    monkeypatch.setattr(factor, "nested_dissection", lambda pattern: sizes.append(pattern.nnz) or order(pattern))
    mesh, fixed = uneven_square(23), {"kappa": 8.0, "beta": 0.9, "variance": 1.0, "noise": 0.1}
    gm.fit(mesh, points_on(mesh, 300), torch.randn(300), fixed=fixed, solver="iterative")
    assert sizes and len(set(sizes)) == len(sizes)
