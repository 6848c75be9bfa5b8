"""Every public name has a docstring, and the examples in the docstrings print what they show."""

import doctest
import inspect
from functools import cached_property

import gpytorch
import numpy as np
import pytest
import torch

import gpmanifold as gm

# The imports that docs/api.md tells the reader to make.
IMPORTS = {"gm": gm, "gpytorch": gpytorch, "np": np, "torch": torch}
# Methods that only torch, GPyTorch and Pyro call. Their documentation applies.
HOOKS = {"expand_batch", "extra_repr", "num_outputs_per_input", "prediction_strategy", "to_random_module"}
MAIN_CALLS = {
    *("Mesh", "meshes.around", "meshes.inside", "Laplacian", "Matern"),
    *("ManifoldPrior", "ManifoldKernel", "CompositeKernel"),
    *("fit", "Term", "Groups", "Smooth", "Response", "Hurdle", "Prediction", "load", "spatial_folds"),
    *("Fit.predict", "Fit.sample", "Fit.total", "Fit.cross_validate", "Fit.posterior", "Fit.table"),
}


def members_of(owner):
    """The public functions of a module, or the public methods and properties that a class has from this package."""
    if inspect.ismodule(owner):
        return {name: getattr(owner, name) for name in owner.__all__}
    bases = [base for base in getattr(owner, "__mro__", ()) if base.__module__.startswith("gpmanifold")]
    found = {name: member for base in reversed(bases) for name, member in vars(base).items()}
    return {
        name: member
        for name, member in found.items()
        if not name.startswith("_") and name not in HOOKS
        if inspect.isroutine(member) or isinstance(member, property | cached_property)
    }


def docstrings_of(name):
    """The docstring of a public name, and then those of its members. One that is only inherited does not count."""
    owner = getattr(gm, name)
    return {name: owner.__doc__} | {f"{name}.{key}": member.__doc__ for key, member in members_of(owner).items()}


DOCSTRINGS = {name: text or "" for public in gm.__all__ for name, text in docstrings_of(public).items()}
WITH_EXAMPLES = [name for name, text in DOCSTRINGS.items() if ">>>" in text]


def test_every_public_name_has_a_docstring():
    assert {"Mesh.read", "Mesh.vertices", "Fit.predict", "plot.field"} <= set(DOCSTRINGS)
    assert [name for name, text in DOCSTRINGS.items() if not text.strip()] == []


def test_the_main_calls_have_examples():
    assert set(WITH_EXAMPLES) >= MAIN_CALLS


@pytest.mark.filterwarnings("error::gpmanifold.FitWarning")
@pytest.mark.parametrize("public", sorted({name.partition(".")[0] for name in WITH_EXAMPLES}))
def test_the_examples(public, tmp_path, monkeypatch):
    """The example of a method starts from the variables that the example of its class has left."""
    monkeypatch.chdir(tmp_path)
    runner, report, start = doctest.DocTestRunner(verbose=False), [], IMPORTS
    for name, text in docstrings_of(public).items():
        example = doctest.DocTestParser().get_doctest(text or "", start, name, None, None)
        runner.run(example, out=report.append, clear_globs=False)
        if name == public:
            start = example.globs
    assert runner.tries and not runner.failures, "".join(report)
