import math

import gpytorch
import numpy as np
import pytest
import torch
from oracles import Dense, log_likelihood, points_on, simulate, uneven_sphere, uneven_square

import gpmanifold as gm

pytestmark = pytest.mark.filterwarnings("ignore:.*mesh:UserWarning")
SQUARE, SPHERE = uneven_square(16), uneven_sphere(2)
CENTRES = SPHERE.vertices[SPHERE.cells].mean(1)
EAST = torch.linalg.cross(CENTRES, torch.tensor([0.0, 0, 1]).double().expand_as(CENTRES))


def turn(degrees):
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return torch.tensor([[cosine, -sine], [sine, cosine]], dtype=torch.float64)


def planar(ratio, angle):
    return turn(angle) @ torch.tensor([1 / ratio, ratio], dtype=torch.float64).diag() @ turn(angle).T


def eastward(ratio):
    edges = SPHERE.vertices[SPHERE.cells[:, 1:]] - SPHERE.vertices[SPHERE.cells[:, :1]]
    normals = torch.nn.functional.normalize(torch.linalg.cross(edges[:, 0], edges[:, 1]))
    along = torch.nn.functional.normalize(EAST - (EAST * normals).sum(1, keepdim=True) * normals)
    return ratio * torch.eye(3).double() + (1 / ratio - ratio) * along[:, :, None] * along[:, None]


def local(slopes):
    return (-2 * slopes * CENTRES[:, 2]).exp()[:, None, None] * torch.eye(3)


KINDS = {
    "planar": (SQUARE, gm.Anisotropy, planar, {"ratio": 2.5, "angle": 120.0}),
    "eastward": (SPHERE, lambda: gm.Anisotropy(directions=EAST), eastward, {"ratio": 0.5}),
    "local": (SPHERE, lambda: gm.LocalRange(SPHERE.vertices[:, 2]), local, {"slopes": 0.6}),
}


def data(kind, **values):
    mesh, _, matrices, true = KINDS[kind]
    x = points_on(mesh, 300)
    reference = Dense(gm.Laplacian.from_mesh(mesh, metric=matrices(**true | values)))
    return x, simulate(reference, x, 8.0 if mesh is SQUARE else 3.0, 1.3)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_maximum_of_the_dense_likelihood(kind, solver):
    (mesh, module, matrices, true), (x, y) = KINDS[kind], data(kind)
    given = module()
    fit = gm.fit(gm.Laplacian.from_mesh(mesh, metric=given), x, y, fixed={"beta": 1.3}, solver=solver)

    def at(values):
        reference = Dense(gm.Laplacian.from_mesh(mesh, metric=matrices(*map(values.get, true))))
        covariance = values["variance"] * reference.between(reference.matern(values["kappa"], 1.3), x)
        return log_likelihood(covariance + values["noise"] * torch.eye(300), y - fit.coefficients).item()

    best = at(fit.parameters)
    assert fit.converged and fit.log_likelihood == pytest.approx(best, abs=3 * fit.log_likelihood_error + 1e-3)
    for name, factor in ((name, factor) for name in fit.standard_errors for factor in (0.98, 1.02)):
        assert at(fit.parameters | {name: fit.parameters[name] * factor}) < best + 0.05
    assert all(abs(fit.parameters[name] - value) < 3.5 * fit.standard_errors[name] for name, value in true.items())
    assert not any(parameter.any() for parameter in given.parameters())


def anisotropic(x, y, mesh=SQUARE, **options):
    options["fixed"] = {"beta": 1.0} | options.get("fixed", {})
    return gm.fit(gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy()), x, y, **options)


def test_rotating_turns_the_angle_and_nothing_else():
    x, y = data("planar")
    first, second = (
        anisotropic(x, y),
        anisotropic(x @ turn(75).T, y, gm.Mesh(SQUARE.vertices @ turn(75).T, SQUARE.cells)),
    )
    assert second.parameters == pytest.approx(first.parameters | {"angle": (first.angle + 75) % 180}, rel=0.005)
    assert second.standard_errors == pytest.approx(first.standard_errors, rel=0.01)


@pytest.mark.parametrize("name, value", [("ratio", 2.0), ("angle", 110.0)])
def test_one_of_ratio_and_angle_is_held(name, value):
    x, y = data("planar")
    free, fit = anisotropic(x, y), anisotropic(x, y, fixed={name: value})
    assert fit.parameters[name] == pytest.approx(value) and name not in fit.standard_errors
    (other,) = {"ratio", "angle"} - {name}
    assert fit.parameters[other] == pytest.approx(free.parameters[other], rel=0.25)


def test_a_prior_on_the_ratio():
    prior = gpytorch.priors.LogNormalPrior(math.log(1.5), 0.01)
    assert anisotropic(*data("planar"), priors={"ratio": prior}).ratio == pytest.approx(1.5, rel=0.02)


def test_a_short_way_that_the_mesh_cannot_resolve():
    with pytest.warns(UserWarning, match="too coarse.*the short way"):
        anisotropic(*data("planar"), fixed={"range": 0.3, "ratio": 30.0})


def test_isotropic_data():
    with pytest.warns(UserWarning, match="angle is not identified"):
        fit = anisotropic(*data("planar", ratio=1.0))
    assert fit.converged and fit.ratio < 1.5 and np.isfinite(list(fit.parameters.values())).all()
