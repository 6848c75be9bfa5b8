"""What users saved with the release b988e37 still opens, and gives the same numbers."""

import cases_b988e37 as cases
import pytest
import torch
from numpy.testing import assert_allclose
from recorded import Release, repickled, unpickled
from released_cases import numbers_of

import gpmanifold as gm

RELEASE = Release("b988e37")
assert_as_recorded = RELEASE.assert_as_recorded
MODELS = [("fit", name) for name in cases.FITS] + [("posterior", name) for name in cases.POSTERIORS]
GAUSSIAN = [(kind, name) for kind, name in MODELS if cases.is_gaussian(name)]
# The predictions of separated rows, to which the release gave the huge variance of their coefficient.
SEPARATED = {("link", 0), ("new", 0), ("left out", 3), ("left out", 4)}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return RELEASE.unpack(tmp_path_factory.mktemp("released"))


def loaded(path, name):
    return gm.load(path, modules=cases.OWN_MODULES.get(name, dict)())


def opened(files, kind, name):
    """The model from its pickle, and for a fit also from its file."""
    pickled = unpickled(files / f"{kind}_{name}.pickle")
    return [pickled, loaded(files / f"fit_{name}.npz", name)] if kind == "fit" else [pickled]


@pytest.mark.parametrize("name", cases.FITS)
def test_a_fit_opens_with_its_estimates_and_can_be_saved_again(files, name, tmp_path):
    pickled, saved = opened(files, "fit", name)
    saved.save(tmp_path / "again")
    for fit in (pickled, saved, repickled(pickled), loaded(tmp_path / "again", name)):
        assert_as_recorded(f"fit_{name}", cases.estimates_of(fit), 1e-9)


@pytest.mark.parametrize("name", cases.POSTERIORS)
def test_a_pickled_posterior_opens_with_its_draws(files, name):
    posterior = unpickled(files / f"posterior_{name}.pickle")
    assert_as_recorded(f"posterior_{name}", cases.draws_of(posterior), 1e-9)
    assert_as_recorded(f"posterior_{name}", cases.draws_of(repickled(posterior)), 1e-9)


@pytest.mark.parametrize("kind, name", GAUSSIAN)
def test_a_gaussian_model_predicts_as_it_did(files, kind, name):
    for model in opened(files, kind, name):
        assert_as_recorded(f"predictions of {kind}_{name}", cases.predictions_of(name, model))


@pytest.mark.parametrize("kind, name", [model for model in MODELS if model not in GAUSSIAN])
def test_a_non_gaussian_model_predicts_nearly_as_it_did(files, kind, name):
    """The release took the normal at the mode. For these ordinary data, today's nearest normal is close to that."""
    recorded = RELEASE.numbers[f"non-Gaussian predictions of {kind}_{name}"]
    for model in opened(files, kind, name):
        numbers = cases.predictions_of(name, model)
        for what in (key.removesuffix(" mean") for key in recorded if key.endswith(" mean")):
            for row, (mean, spread) in enumerate(
                zip(recorded[f"{what} mean"], recorded[f"{what} stddev"], strict=True)
            ):
                new = numbers[f"{what} mean"][row], numbers[f"{what} stddev"][row]
                if name == "note_separation" and (what, row) in SEPARATED:
                    assert abs(new[0]) > 5 if what == "link" else new[1] < 0.05
                else:
                    assert new == pytest.approx((mean, spread), abs=0.05 * spread), (what, row)


@pytest.mark.parametrize("name", cases.CHECKED)
def test_a_saved_fit_can_check_its_mesh(files, name):
    assert_as_recorded(f"mesh check of fit_{name}", loaded(files / f"fit_{name}.npz", name).check_mesh(), 0.05)


@pytest.mark.parametrize("name", cases.CHECKED)
def test_a_saved_fit_gives_the_posterior_that_it_did(files, name):
    """Two sets of 100 draws have medians that differ by about 0.2 standard deviations, by chance."""
    released = unpickled(files / f"posterior_{name}.pickle").parameters
    current = loaded(files / f"fit_{name}.npz", name).posterior(draws=100).parameters
    for key, draws in released.items():
        assert_allclose(current[key].log().median(), draws.log().median(), atol=0.7 * draws.log().std() + 1e-9)


@pytest.mark.parametrize("name", cases.PREDICTIONS)
def test_a_pickled_prediction_opens(files, name):
    prediction = unpickled(files / f"prediction_{name}.pickle")
    assert_as_recorded(f"prediction_{name}", cases.scores_of(name, prediction))
    assert_as_recorded(f"prediction_{name}", cases.scores_of(name, repickled(prediction)))


def test_pickled_terms_can_be_fitted(files):
    terms = unpickled(files / "terms.pickle")
    assert terms["level"].density is terms["slope"].density
    assert_as_recorded("terms", cases.numbers_of_terms(terms))


@pytest.mark.parametrize("name", [*cases.OBJECTS, *cases.LAZY_SUMS])
def test_a_pickle_opens(files, name):
    thing = unpickled(files / f"{name}.pickle")
    assert_as_recorded(name, numbers_of(thing))
    assert_as_recorded(name, numbers_of(repickled(thing)))


@pytest.mark.parametrize("name", cases.STATES)
def test_what_torch_saved_opens(files, name):
    assert_as_recorded(name, numbers_of(torch.load(files / f"{name}.pt", weights_only=False)))
    blank = cases.OBJECTS[name.replace("trained", "fresh")]()
    for parameter in blank.parameters():
        parameter.data.add_(1)
    blank.load_state_dict(torch.load(files / f"{name}.state"))
    assert_as_recorded(name, numbers_of(blank))


@pytest.mark.parametrize("name", cases.FITS)
def test_a_saved_fit_gains_what_was_not_saved(files, name):
    fit = loaded(files / f"fit_{name}.npz", name)
    warned = [text for text in RELEASE.numbers[f"notes of fit_{name}"] if "is NaN" not in text]
    # Separation is looked for anew, since that release's note on it could be false.
    assert {note.message for note in fit.notes if note.code != "separation"} <= set(warned)
    assert len(fit.notes) == len(set(warned)) and "other" not in [note.code for note in fit.notes]
    assert bool(fit.notes) >= name.startswith("note_")
    assert_allclose(fit.coefficient_covariance.diagonal().sqrt(), fit.coefficient_errors, rtol=1e-9)
    assert fit.table()["name"][-len(fit.coefficients) :] == fit.coefficient_names or not len(fit.coefficients)
    assert fit.aic >= -2 * fit.log_likelihood
