import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from models import COARSE, Model, survey
from oracles import BandPass, dense, points_on, simulate, uneven_sphere

import gpmanifold as gm

MESH = uneven_sphere(2)
X = points_on(MESH, 90)
Y = simulate(dense(MESH), X, 2.0, 1.0)
SAVED = Path(__file__).with_name("saved")


def from_matrices():
    laplacian = gm.Laplacian.from_mesh(MESH, mass="consistent")
    return gm.Laplacian(laplacian.mass, laplacian.stiffness, 2)


@pytest.mark.parametrize(
    "domain, x, options",
    [
        (lambda: MESH, X, {"covariates": X[:, :2], "known_noise": 0.01}),
        (lambda: MESH, X, {"solver": "iterative", "seed": 4, "fixed": {"beta": 0.8}}),
        (lambda: gm.Laplacian.from_mesh(MESH, mass="consistent", metric=np.diag([1, 2, 3])), X, {"density": gm.Heat()}),
        (from_matrices, np.arange(90), {"inputs": "indices"}),
        (lambda: gm.Laplacian.spherical_harmonics(9), X, {"max_distance": 0.1}),
    ],
)
def test_a_fit_comes_back_whole(domain, x, options, tmp_path):
    fit = gm.fit(domain(), x, Y, **options)
    fit.save(tmp_path / "fit")
    expected = fit.predict(x, covariates=options.get("covariates"))
    for other in (gm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        actual = other.predict(x, covariates=options.get("covariates"))
        assert other.summary() == fit.summary() and other.standard_errors == fit.standard_errors
        assert torch.allclose(actual.mean, expected.mean, rtol=0, atol=1e-9)
        assert torch.allclose(actual.variance, expected.variance, rtol=0, atol=1e-9)


def test_a_users_density_is_handed_back(tmp_path):
    fit = gm.fit(MESH, X, Y, density=BandPass())
    fit.save(tmp_path / "fit")
    for wrong in (None, gm.Heat()):
        with pytest.raises(ValueError, match="density=BandPass"):
            gm.load(tmp_path / "fit", density=wrong)
    assert gm.load(tmp_path / "fit", density=BandPass(1.0)).log_centre == fit.log_centre


def test_format_1_still_opens():
    fit = gm.load(SAVED / "fit_1.npz")
    with np.load(SAVED / "fit_1.npz") as archive:
        mesh, y = gm.Mesh(archive["vertices"], archive["cells"]), torch.from_numpy(archive["y"])
    assert (fit.beta, len(fit.coefficients)) == (pytest.approx(0.9), 1)
    covariance = fit.variance * dense(mesh).matern(fit.kappa, fit.beta)
    residual = torch.linalg.solve(covariance + fit.noise * torch.eye(42), y - fit.coefficients)
    assert torch.allclose(fit.predict(np.arange(42)).mean, fit.coefficients + covariance @ residual, atol=1e-5)


def test_format_2_still_opens():
    fit, terms = (
        gm.load(SAVED / "fit_2.npz"),
        {"mesh": COARSE, "metric": "anisotropy", "over": "year", "dynamics": "ar1"},
    )
    model = Model({"years": terms, "gear": {"at": "boat", "by": "depth"}}, "negative_binomial")
    with np.load(SAVED / "fit_2.npz") as archive:
        estimates = survey(150).assign(y=archive["y"]), fit.parameters, fit.coefficients.numpy()
    assert fit.log_likelihood == pytest.approx(model.laplace(*estimates)[0], abs=1e-3)
    assert fit.predict(survey(9, 1)).mean.numpy() == pytest.approx(model.predict(*estimates, survey(9, 1))[0], abs=1e-3)


def test_a_state_dict_of_format_1_still_loads():
    kernel = gm.ManifoldKernel(MESH, gm.Matern(kappa_prior=gm.PCRangePrior(1.0, 0.5)))
    state = json.loads((SAVED / "kernel_1.json").read_text())
    kernel.load_state_dict({name: torch.tensor(value) for name, value in state.items()})
    assert (kernel.density.kappa.item(), kernel.density.beta.item()) == pytest.approx((2.5, 1.25))


def test_damage_is_an_error_or_harmless(tmp_path):
    whole, path, rng = (SAVED / "fit_1.npz").read_bytes(), tmp_path / "damaged.npz", np.random.default_rng(0)
    expected, refused = gm.load(SAVED / "fit_1.npz").summary(), 0
    for place in rng.integers(len(whole), size=60):
        for content in (whole[:place], whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :]):
            path.write_bytes(content)
            try:
                assert gm.load(path).summary() == expected
            except ValueError as error:
                assert "damaged.npz" in str(error)
                refused += 1
    assert refused > 90


def test_a_newer_format_and_a_pickle_are_refused(tmp_path):
    arrays = dict(np.load(SAVED / "fit_1.npz"))
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 4})
    np.savez(tmp_path / "newer.npz", **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        gm.load(tmp_path / "newer.npz")
    np.savez(tmp_path / "pickled.npz", **arrays | {"y": arrays["y"].astype(object)})
    with pytest.raises(ValueError, match="not a saved fit"):
        gm.load(tmp_path / "pickled.npz")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="No space"):
        gm.load(SAVED / "fit_1.npz").save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
