"""Fits that sdmTMB and inlabru published, on their own meshes."""

import numpy as np
import pandas as pd
import pytest

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore:.*mesh:UserWarning")
DEPTH = ["depth_scaled", "depth_scaled2"]


@pytest.fixture
def cod(data_dir):
    fem, table = np.load(data_dir / "pcod_mesh_2011_fem.npz"), pd.read_csv(data_dir / "pcod_2011.csv")
    table = table.assign(survey=(table.year - 2011) // 2, year=table.year.astype("category"))
    return gm.Mesh(fem["vertices"], fem["faces"]), table


def assert_published(fit, loss, length, *stddevs, **others):
    values = list(fit.parameters.items())
    assert fit.converged and -fit.log_likelihood == pytest.approx(loss, abs=0.01)
    assert [v for name, v in values if name.endswith("range")] == pytest.approx([length] * len(stddevs), rel=0.02)
    assert [v**0.5 for name, v in values if name.endswith("variance")] == pytest.approx(stddevs, rel=0.02)
    assert {name: fit.parameters[name] for name in others} == pytest.approx(others, rel=0.01)


def test_presence(cod):
    mesh, table = cod
    fit = gm.fit(gm.Term(mesh, ["X", "Y"]), table, "present", covariates="year", likelihood="binomial", fixed={"nu": 1})
    assert_published(fit, 564.495, 48.45, 1.837)
    assert fit.coefficient_names == ["intercept", "year[2013]", "year[2015]", "year[2017]"]
    assert fit.coefficients.tolist() == pytest.approx([-0.606, 0.990, 0.750, 0.013], abs=0.01)
    assert fit.coefficient_errors.tolist() == pytest.approx([0.551, 0.222, 0.220, 0.221], abs=0.01)


def biomass(domain, table, covariates):
    return gm.fit(domain, table, "density", covariates=covariates, likelihood="tweedie", fixed={"beta": 1})


def test_biomass(cod):
    fit = biomass(gm.Term(cod[0], ["X", "Y"]), cod[1], DEPTH)
    assert_published(fit, 2947.738, 19.14, 2.142, dispersion=14.05, power=1.580)
    assert fit.coefficients.tolist() == pytest.approx([3.649, -1.539, -1.111], abs=0.01)


def test_anisotropy(cod):
    fit = biomass(gm.Term(gm.Laplacian.from_mesh(cod[0], metric=gm.Anisotropy()), ["X", "Y"]), cod[1], None)
    assert_published(fit, 3022.878, 22.98, 2.836, ratio=3.74, angle=126.4)


def test_a_field_and_yearly_ones(cod):
    (mesh, table), shared = cod, gm.Matern()
    terms = {
        "all": gm.Term(mesh, ["X", "Y"], density=shared),
        "years": gm.Term(mesh, ["X", "Y"], density=shared, over="year"),
    }
    assert_published(biomass(terms, table, "year"), 3007.552, 13.31, 3.165, 1.793, dispersion=14.83, power=1.565)


@pytest.mark.parametrize(
    "dynamics, published, others",
    [("ar1", (2924.113, 15.08, 2.872), {"rho": 0.653}), ("walk", (2929.328, 18.32, 1.932), {})],
)
def test_fields_in_time(cod, dynamics, published, others):
    term = gm.Term(cod[0], ["X", "Y"], over="survey", dynamics=dynamics)
    assert_published(biomass(term, cod[1], DEPTH), *published, **others)


def test_gorilla_nests(data_dir):
    shape, nests = np.load(data_dir / "gorillas_mesh.npz"), pd.read_csv(data_dir / "gorillas_nests.csv")
    mesh = gm.Mesh(shape["vertices"], shape["triangles"])
    counts, exposure = mesh.bin(nests[["x", "y"]], window=shape["boundary"])
    priors = {"range": gm.PCRangePrior(5.0, 0.01), "variance": gm.PCVariancePrior(0.1, 0.01)}
    options = {"likelihood": "point_process", "exposure": exposure, "fixed": {"beta": 1}, "priors": priors}
    fit = gm.fit(mesh, mesh.vertices, counts, **options)
    assert (fit.range, fit.variance**0.5) == pytest.approx((2.035, 1.099), rel=0.05)
    inlabru = 0.688 + np.array([-0.595, 3.414, 0.210, -0.197, -0.985])
    assert fit.predict(mesh.vertices[[0, 455, 788, 1057, 1478]]).mean.tolist() == pytest.approx(inlabru, abs=0.15)
