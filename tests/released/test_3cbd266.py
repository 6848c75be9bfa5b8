"""What users saved with the release 3cbd266 still opens, and gives the same numbers."""

import pickle

import gpytorch
import pytest
import released_cases as cases
import torch
from numpy.testing import assert_allclose
from recorded import Release, repickled

import gpmanifold as gm

RELEASE = Release("3cbd266")
assert_as_recorded = RELEASE.assert_as_recorded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return RELEASE.unpack(tmp_path_factory.mktemp("released"))


def assert_fit_as_recorded(name, fit):
    assert_as_recorded(f"fit_{name}", cases.fit_numbers(name, fit), 1e-3 if name == "iterative" else 1e-5)


@pytest.mark.parametrize("name", cases.FITS)
def test_a_saved_fit_opens_and_can_be_saved_again(files, name, tmp_path):
    options = {"density": cases.Rational()} if name == "own_density" else {}
    fit = gm.load(files / f"fit_{name}.npz", **options)
    assert_fit_as_recorded(name, fit)
    fit.save(tmp_path / "again")
    assert_fit_as_recorded(name, gm.load(tmp_path / "again", **options))


@pytest.mark.parametrize("name", cases.PICKLED_FITS)
def test_a_pickled_fit_opens(files, name):
    fit = pickle.loads((files / f"fit_{name}.pickle").read_bytes())
    assert_fit_as_recorded(name, fit)
    assert_fit_as_recorded(name, repickled(fit))


@pytest.mark.parametrize("name", cases.OBJECTS)
def test_a_pickle_opens(files, name):
    thing = pickle.loads((files / f"{name}.pickle").read_bytes())
    assert_as_recorded(name, cases.numbers_of(thing))
    assert_as_recorded(name, cases.numbers_of(repickled(thing)))


@pytest.mark.parametrize("name", cases.OBJECTS)
def test_the_same_program_gives_the_same_numbers_through_a_public_pickle(name):
    assert_as_recorded(name, cases.numbers_of(repickled(cases.OBJECTS[name]())))


@pytest.mark.parametrize("name", cases.STATES)
def test_what_torch_saved_opens(files, name):
    assert_as_recorded(name, cases.numbers_of(torch.load(files / f"{name}.pt", weights_only=False)))
    blank = cases.OBJECTS[name.replace("trained", "fresh")]()
    for parameter in blank.parameters():
        parameter.data.add_(1)
    blank.load_state_dict(torch.load(files / f"{name}.state"))
    assert_as_recorded(name, cases.numbers_of(blank))


def test_a_pickled_prior_trains_its_own_copy_of_the_metric():
    metric = gm.LocalRange(cases.VERTICES, base=gm.Anisotropy(2, directions=cases.VERTICES))
    metric.slopes = [0.3, -0.2]
    prior = gm.ManifoldPrior(cases.on_mesh(metric=metric))
    twin = repickled(prior)
    assert_allclose(twin.variance.detach(), prior.variance.detach(), rtol=1e-6)
    twin.variance.sum().backward()
    assert twin.metric.slopes.grad.all()
    assert metric.slopes.grad is None


def test_a_composite_kernel_with_a_metric_has_a_public_pickle():
    kernel = gm.ManifoldKernel(cases.on_mesh(metric=gm.Anisotropy(2, 30))) + gpytorch.kernels.LinearKernel()
    model = cases.trained(cases.Model(gm.CompositeKernel(kernel)).double())
    numbers = cases.numbers_of(repickled(model))
    for name, expected in cases.numbers_of(model).items():
        assert_allclose(numbers[name], expected, atol=1e-6, err_msg=name)


def test_terms_and_their_fit_have_public_pickles():
    terms = {"space": gm.Term(cases.on_mesh(metric=gm.Anisotropy()), at="x"), "group": gm.Groups("group")}
    table = {"x": cases.X, "group": cases.INDICES % 4}
    fit = gm.fit(repickled(terms), table, cases.Y, fixed={"beta": 1, "kappa": 4})
    assert_allclose(repickled(fit).predict(table).mean, fit.predict(table).mean, atol=1e-6)
