"""The code in the README and the guides runs, and the package keeps the shape that the docs describe."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import points_on

import gpmanifold as gm

ROOT = Path(__file__).parents[1]


def run_page(name):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme_recovers_its_field():
    names = run_page("README.md")
    fit, posterior = names["fit"], names["posterior"]
    assert abs(fit.kappa - 5) < 3 * fit.standard_errors["kappa"]
    assert abs(fit.beta - 1.2) < 3 * fit.standard_errors["beta"]
    truth, mesh, data = names["truth"], names["mesh"], fit._record.data
    known = gm.fit(mesh, data.sites.matrix.scipy, data.y, fixed={"kappa": 5, "beta": 1.2, "variance": 1, "noise": 0.04})
    assert posterior.rmse(truth) < 1.05 * known.predict(mesh.vertices).rmse(truth)


def test_the_start_page():
    import trimesh

    mesh = gm.meshes.sphere(3)
    trimesh.Trimesh(mesh.vertices.numpy(), mesh.cells.numpy()).export("surface.ply")
    table = pd.DataFrame(points_on(mesh, 300).numpy(), columns=["x", "y", "z"])
    table.assign(value=np.sin(4 * table.x) + np.random.default_rng(0).normal(0, 0.2, 300)).to_csv("measurements.csv")
    names = run_page("docs/index.md")
    assert names["left_out"].rmse(names["observed"]) < 0.27
    assert set(gm.Mesh.read("posterior.vtu").point_data) >= {"mean", "stddev"}


def totals_are_covered(total):
    x, y = np.mgrid[0.05:30:0.1, 0.05:20:0.1]
    water = (abs(x - 15) > 5) | (abs(y - 10) > 5)
    true = [500 * np.exp(1 + np.sin(x / 4 + 0.4 * lag) * np.cos(y / 4))[water].mean() for lag in range(-4, 1)]
    low, high = (end.numpy() for end in total.interval())
    return ((low < true) & (true < high) & (high < 4 * low)).all()


def ageing_is_found(names):
    slope, truth = names["slope"], names["true_slope"]
    return slope.rmse(truth) < 0.6 * truth.std() and slope.coverage(truth) > 0.85


def slope_errors(slope, table):
    return slope.mean.numpy() - np.sin(6 * table.Y) * np.cos(7 * table.X)


@pytest.mark.parametrize(
    "page, check",
    [
        ("meshes", lambda names: names["mesh"].measure == pytest.approx(1)),
        ("priors", lambda names: names["stretch"].grad.isfinite().all() and names["stretch"].grad.abs().min() > 1e-5),
        ("gpytorch", lambda names: (names["posterior"].mean - (4 * names["mesh"].vertices[:, 0]).sin()).std() < 0.2),
        ("terms", lambda names: slope_errors(names["slope"], names["table"]).std() < 0.15),
        ("likelihoods", lambda names: names["residuals"].std().item() == pytest.approx(1, abs=0.1)),
        ("time", lambda names: names["fit"].noise == pytest.approx(0.04, rel=0.3) and ageing_is_found(names)),
        ("parameters", lambda names: names["density"].kappa.item() == pytest.approx(8**0.5 / 0.5)),
        ("processes", lambda names: names["fields"].var().item() == pytest.approx(1, abs=0.25)),
        ("coastlines", lambda names: names["lake"].measure == pytest.approx(5)),
        ("maps", lambda names: names["areas"].sum() == pytest.approx(500) and totals_are_covered(names["total"])),
        ("from_r", lambda names: names["posterior"].coefficients[:, 1].mean().item() == pytest.approx(0.5, abs=0.06)),
        ("files", lambda names: list(names["mesh"].point_data) == ["height"]),
        ("tables", lambda names: np.allclose(*(names["fit"].predict(names[x]).mean for x in ("table", "as_text")))),
        ("responses", lambda names: names["errors"][1] < names["errors"][0] / 3),
        ("curves", lambda names: names["curve"].mean[1] > 1 > 0 > names["curve"].mean[[0, 2]].max()),
        ("choosing", lambda names: np.argmax([each.rmse(names["table"].y) for each in names["checks"].values()]) == 3),
        ("bayesian", lambda names: names["posterior"].effective_size > 300 and names["replicates"].shape == (200, 200)),
        ("fitting", lambda names: names["fit"].coefficients[1].item() == pytest.approx(0.5, abs=0.05)),
    ],
)
def test_the_guides(page, check):
    assert check(run_page(f"docs/{page}.md"))


def test_the_page_of_notes_has_every_code_that_the_package_gives():
    with pytest.warns(gm.FitWarning):
        assert [note.code for note in run_page("docs/notes.md")["fit"].notes] == ["separation"]
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "gpmanifold").rglob("*.py"))
    listed = set(re.findall(r"^\| `(\w+)`", (ROOT / "docs/notes.md").read_text(encoding="utf-8"), re.MULTILINE))
    assert set(re.findall(r'\bcode="(\w+)"', source)) <= listed


def test_an_array_of_subjects_is_pointed_to_replicates():
    mesh = gm.meshes.sphere(1)
    for shape in ((3, 42), (42, 3)):
        with pytest.raises(ValueError, match="one row for each value.*over="):
            gm.fit(mesh, mesh.vertices, np.ones(shape))


def test_every_public_name_is_in_the_api_page():
    assert set(re.findall(r"::: gpmanifold\.(\w+)", (ROOT / "docs/api.md").read_text())) == set(gm.__all__)
