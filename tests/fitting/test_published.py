"""Fits of real data by sdmTMB, inlabru and a TMB template, on their own meshes."""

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
    values, lengths = list(fit.parameters.items()), np.broadcast_to(length, len(stddevs))
    assert fit.converged and -fit.log_likelihood == pytest.approx(loss, abs=0.01)
    assert [v for name, v in values if name.endswith("range")] == pytest.approx(lengths, rel=0.02)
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
    assert fit.aic == pytest.approx(5909.476, abs=0.02)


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


def with_depth(cod, y, fixed=None, **options):
    terms = {"field": gm.Term(cod[0], ["X", "Y"])}
    return gm.fit(terms, cod[1], y, covariates=DEPTH, fixed={"beta": 1} | (fixed or {}), **options)


def test_a_hurdle_with_no_field_in_its_positive_part(cod):
    fit = with_depth(cod, "density", likelihood=gm.Hurdle("gamma", terms={"presence": ["field"], "positive": []}))
    assert_published(fit, 2884.835, 31.98, 1.955, **{"positive.shape": 0.641})
    assert fit.coefficient_names[3:] == ["positive.intercept", *(f"positive.{name}" for name in DEPTH)]
    assert fit.coefficients[3:].tolist() == pytest.approx([4.521, -0.277, -0.287], abs=0.003)
    assert fit.coefficient_errors[3].item() == pytest.approx(0.064, rel=0.03)


@pytest.mark.parametrize(
    "positive, loss, length, stddevs, name, value",
    [
        ("gamma", 2871.597, 31.98, (1.955, 0.933), "shape", 0.718),
        ("lognormal", 2822.660, 31.98, (1.955, 0.549), "noise", 1.347**2),
        ("negative_binomial", 2851.124, 32.25, (1.941, 0.907), "size", 0.554),
    ],
)
def test_hurdles_with_a_field_in_each_part(cod, positive, loss, length, stddevs, name, value):
    y = cod[1].density.round() if positive == "negative_binomial" else "density"
    fit = with_depth(cod, y, {"positive.field.range": 20}, likelihood=gm.Hurdle(positive))
    assert_published(fit, loss, [length, 20], *stddevs, **{f"positive.{name}": value})


def test_a_hurdle_with_one_field_in_both_parts(cod):
    fit = with_depth(cod, "density", likelihood=gm.Hurdle("gamma", terms={"presence": "field", "positive": "field"}))
    assert_published(fit, 2883.092, 29.66, 2.055, **{"positive.field.loading": 0.185, "positive.shape": 0.651})
    assert fit.standard_errors["positive.field.loading"] == pytest.approx(0.098, rel=0.03)


def test_proportions(cod):
    density = cod[1].density
    with pytest.warns(gm.FitWarning, match="left out"):
        fit = with_depth(cod, (density / (density + 50)).where(density > 0), {"range": 20}, likelihood="beta")
    assert_published(fit, -40.665, 20, 0.330, precision=3.134)


def test_the_complementary_log_log_link(cod):
    assert_published(with_depth(cod, "present", likelihood="binomial", link="cloglog"), 490.315, 30.42, 1.209)


def test_extra_zeros(cod):
    fit = with_depth(cod, np.sqrt(cod[1].density).round(), likelihood="zero_inflated_poisson")
    assert_published(fit, 2167.944, 28.32, 0.944, zero_probability=0.483)
    assert fit.standard_errors["zero_probability"] == pytest.approx(0.020, rel=0.05)


def test_censored_zeros(cod):
    fit = with_depth(cod, np.log1p(cod[1].density), censored=-1 * (cod[1].density == 0))
    assert_published(fit, 1384.382, 27.35, 3.223, noise=2.776**2)


@pytest.mark.filterwarnings("ignore:.*left out")
def test_counts_of_ten_or_more(cod):
    """The figures are from a dense fit in SciPy. sdmTMB 1.0.0 gives the estimates of the exact rows alone."""
    small = np.sqrt(cod[1].density).round()
    fit = with_depth(cod, small.clip(upper=10), likelihood="poisson", censored=1 * (small >= 10))
    assert_published(fit, 2244.358, 38.83, 2.091)
    exact_rows = with_depth(cod, small.where(small < 10), likelihood="poisson")
    assert (exact_rows.range, exact_rows.variance**0.5) == pytest.approx((34.84, 1.770), rel=0.01)


def test_weights(cod):
    fit = with_depth(cod, "density", likelihood="tweedie", weights=np.resize([0.5, 1, 1.5, 2], len(cod[1])))
    assert_published(fit, 3679.857, 30.65, 2.037)


def test_reml(cod):
    assert_published(with_depth(cod, "density", likelihood="tweedie", reml=True), 2950.434, 23.89, 2.003)
    assert_published(with_depth(cod, np.log1p(cod[1].density), reml=True), 1922.064, 18.10, 1.503)


def test_shrimp_that_were_sought_where_the_catch_is_good(data_dir):
    shrimp = np.load(data_dir / "shrimp.npz")
    mesh = gm.Mesh(shrimp["vertices"], shrimp["faces"])
    counts, area = mesh.bin(shrimp["xy"])
    vertices = pd.DataFrame(shrimp["vertices"], columns=["x", "y"]).assign(hauls=counts.numpy(), area=area.numpy())
    table = pd.concat([vertices, pd.DataFrame(shrimp["xy"], columns=["x", "y"]).assign(catch=shrimp["catch"])])
    responses = {
        "hauls": gm.Response("hauls", likelihood="point_process", exposure="area"),
        "catch": gm.Response("catch", likelihood="gamma"),
    }
    fit = gm.fit(gm.Term(mesh, ["x", "y"]), table, responses, fixed={"beta": 1})
    assert_published(fit, 759.917, 37.25, 3.500, **{"catch.shape": 2.60})
    assert fit.parameters["catch.loading"] == pytest.approx(0.119, rel=0.03)
    assert fit.standard_errors["catch.loading"] == pytest.approx(0.066, rel=0.03)
    assert fit.coefficients.tolist() == pytest.approx([-11.58, 2.451], rel=0.01)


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
