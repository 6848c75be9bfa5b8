"""`check_mesh` against a whole fit on the refined mesh."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import LogNormalPrior
from models import COARSE, FINE, Model, survey, truth
from oracles import points_on, uneven_square
from scipy import sparse

import gpmanifold as gm
from gpmanifold._fitting.search.objective import Objective
from gpmanifold._geometry.mesh import refinement
from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._laplacian.domains.points import refined_sites

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

X = np.random.default_rng(0).random((200, 2))
Y = np.sin(3 * np.pi * X[:, 0]) * np.sin(2 * np.pi * X[:, 1]) + np.random.default_rng(1).normal(0, 0.1, 200)
HELD = {"beta": 1.0}


def assert_agrees(fit, refit, slack=0.15):
    report = fit.check_mesh()
    assert list(report) == ["log_likelihood", *fit.standard_errors]
    assert report["log_likelihood"] == pytest.approx(refit.log_likelihood - fit.log_likelihood, rel=0.02, abs=slack)
    for name, error in fit.standard_errors.items():
        shift = (refit.parameters[name] - fit.parameters[name]) / torch.tensor(error)
        np.testing.assert_allclose(report[name], shift, rtol=0.05, atol=slack, err_msg=name)
    return report


@pytest.mark.parametrize(
    "mesh, options",
    [
        (gm.meshes.circle(24), {}),
        (gm.meshes.sphere(1), {"fixed": {"range": 1.0}, "priors": {"noise": LogNormalPrior(-2.0, 0.2)}}),
        (gm.meshes.box(4), {"density": gm.Heat(), "known_noise": 0.005}),
        (COARSE, {"fixed": {"kappa": 5.0, "beta": 1.0, "variance": 1.0, "noise": 0.05}}),
    ],
)
def test_one_field(mesh, options, monkeypatch):
    x = points_on(mesh, 200).numpy()
    y = np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + np.random.default_rng(0).normal(0, 0.1, 200)
    fit, refit = (gm.fit(each, x, y, **options) for each in (mesh, mesh.refine()))
    before, calls, evaluate = fit.summary(), [], Objective.evaluate
    monkeypatch.setattr(Objective, "evaluate", lambda *arguments: calls.append(1) or evaluate(*arguments))
    assert abs(assert_agrees(fit, refit)["log_likelihood"]) > 3
    assert len(calls) <= 5 and fit.summary() == before


@pytest.mark.parametrize(
    "likelihood, terms",
    [
        ("gaussian", {"main": {"mesh": COARSE, "metric": "anisotropy"}, "boats": {"at": "boat"}}),
        ("gaussian", {"main": {"mesh": COARSE, "over": "year", "dynamics": "ar1"}}),
        ("poisson", {"main": {"mesh": COARSE, "metric": "local"}, "slope": {"mesh": uneven_square(6), "by": "depth"}}),
    ],
)
def test_several_terms(likelihood, terms, tmp_path):
    def changed(change):
        return Model(
            {name: each | change(each) if "mesh" in each else each for name, each in terms.items()}, likelihood
        )

    model = Model(terms, likelihood)
    table = changed(lambda _: {"mesh": FINE}).simulate(survey(240), truth(model))
    fit, refit = (
        each.fit(table, fixed=HELD) for each in (model, changed(lambda term: {"mesh": term["mesh"].refine()}))
    )
    report = assert_agrees(fit, refit)
    fit.save(tmp_path / "fit")
    assert gm.load(tmp_path / "fit").check_mesh() == pytest.approx(report, abs=1e-4)


def test_shared_modules_vectors_and_a_term_without_a_mesh():
    def fitted(mesh):
        density, metric = gm.Matern(), gm.LocalRange(mesh.vertices - 0.5)
        laplacian, plain = gm.Laplacian.from_mesh(mesh, metric=metric), gm.Laplacian.from_mesh(COARSE)
        terms = {name: gm.Term(laplacian, "x", density=density, by=by) for name, by in (("a", None), ("b", "by"))}
        terms["c"] = gm.Term(gm.Laplacian(plain.mass, plain.stiffness, 2), "vertex", inputs="indices")
        table = {"x": X, "by": X[::-1, 0], "vertex": np.arange(200) % 49, "y": Y * (1 + X[::-1, 0])}
        return gm.fit(terms, table, "y", fixed=HELD | {"c.kappa": 5.0, "c.variance": 0.01, "a.kappa": 5.0})

    report = assert_agrees(fitted(COARSE), fitted(COARSE.refine()))
    assert report["a.slopes"].shape == (2,) and torch.equal(report["a.slopes"], report["b.slopes"])


def test_options_of_the_laplacian_are_kept():
    options = {"boundary": "dirichlet", "mass": "consistent", "metric": np.diag([2.0, 0.5])}
    x = 0.17 + 0.66 * X  # Clear of the cells with two held corners.
    mesh = gm.meshes.rectangle(7)
    assert_agrees(
        *(gm.fit(gm.Laplacian.from_mesh(each, **options), x, Y, fixed=HELD) for each in (mesh, mesh.refine()))
    )


def test_which_rows_are_points():
    mesh = gm.meshes.rectangle(5)
    fine, prolongation, parents = refinement(mesh)
    points = torch.tensor([[0.3, 0.4], [0.45, 0.24], [0.5, 0.5], [0.0, 0.3]], dtype=torch.float64)
    maps = np.zeros((4, 25))
    maps[0, [6, 18]], maps[1, [6, 7]], maps[2], maps[3, [11, 12]] = 0.5, [1.5, -0.5], 0.04, 1
    rows = sparse.csr_array(np.vstack([mesh.projector(points).to_dense(), maps]))
    expected = np.vstack([fine.projector(points).to_dense(), np.pad(maps, ((0, 0), (0, 56)))])
    for boundary in ("neumann", "dirichlet"):
        domain = MeshDomain(mesh, "lumped", boundary)
        refined = domain.refined(fine, parents)
        sites = refined_sites(domain.sites(rows, "coordinates", None), domain, refined, prolongation)
        np.testing.assert_allclose(sites.dense(), refined.restrict(torch.from_numpy(expected)), atol=1e-12)


def test_format_1():
    fit = gm.load(path := Path(__file__).parent / "saved" / "fit_1.npz")
    with np.load(path) as archive:
        mesh, y = gm.Mesh(archive["vertices"], archive["cells"]).refine(), archive["y"]
    assert_agrees(fit, gm.fit(mesh, np.arange(42), y, inputs="indices", fixed={"beta": 0.9}))


def test_a_constraint_outlasts_saving(tmp_path):
    gm.fit(COARSE, X, Y, density=gm.Matern(1.5, kappa_constraint=Interval(1.0, 2.0)), fixed=HELD).save(tmp_path / "fit")
    fit = gm.load(tmp_path / "fit")
    assert fit.kappa > 1.99 and abs(fit.check_mesh()["kappa"]) < 1e-3


class Stretch(gm.Metric):
    def __init__(self, values):
        super().__init__()
        self.values = values

    def forward(self, mesh):
        values = torch.from_numpy(mesh.point_data["stretch"]) if self.values is None else self.values
        return values[mesh.cells].mean(1)[:, None, None] * torch.eye(2)


def test_a_users_metric():
    def fitted(mesh, values=None):
        return gm.fit(gm.Laplacian.from_mesh(mesh, metric=Stretch(values)), X, Y, fixed=HELD)

    mesh = gm.Mesh(COARSE, point_data={"stretch": (stretch := 1 + COARSE.vertices[:, 0])})
    assert_agrees(pickle.loads(pickle.dumps(fitted(mesh))), fitted(mesh.refine()))
    with pytest.raises(ValueError, match="Stretch on the refined mesh.*point_data"):
        fitted(mesh, stretch).check_mesh()


def test_refusals():
    with pytest.raises(ValueError, match="has none"):
        gm.fit(gm.Groups("boat"), {"boat": np.arange(200) % 9}, Y).check_mesh()
    with pytest.raises(ValueError, match="constant"):
        gm.fit(COARSE, X, 0 * Y).check_mesh()
    record = gm.fit(COARSE, X, Y, fixed=HELD)._record
    with pytest.raises(ValueError, match="one process"):
        gm.Fit(replace(record, options=replace(record.options, distributed=True))).check_mesh()
