"""The private names in old pickles resolve, and nobody but the owner of such a pickle pays for that."""

import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from recorded import Release

import gpmanifold as gm
from gpmanifold._released import OLD_NAMES

# A pickle can look these up before it names any module that has gone, so they cannot be supplied in time.
NEEDED_FIRST = {
    "_field.field": ["Field"],
    "_geometry.mesh": ["Mesh"],
    "_laplacian.discretisation": ["Discretisation"],
    "_laplacian.laplacian": ["Laplacian", "_softened_stiffness"],
    "_laplacian.matrices": ["Matrix"],
    "_memo": ["Memo"],
}
FRESH_PROCESS = """
import pickle, sys
import gpmanifold as gm

assert not [name for name in sys.modules if name.startswith(("gpmanifold._face", "gpmanifold._migration"))]
classes = [each for each in vars(gm).values() if isinstance(each, type)]
before = [dict(vars(each)) for each in classes]
for name in sys.argv[1:]:
    with open(name, "rb") as file:
        pickle.load(file)
assert all(vars(each).get("__setstate__") is old.get("__setstate__") for each, old in zip(classes, before))
"""


@pytest.mark.parametrize("module", NEEDED_FIRST)
def test_the_names_that_a_pickle_needs_first_are_still_in_their_files(module):
    found = vars(importlib.import_module(f"gpmanifold.{module}"))
    for name in NEEDED_FIRST[module]:
        assert name in found and found[name].__module__ != "gpmanifold._migration", f"Keep {name} in {module}."


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("commit", ["3cbd266", "b988e37"])
def test_each_private_name_in_a_pickle_is_listed_and_resolves(commit, tmp_path):
    class Checking(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("gpmanifold."):
                assert name in OLD_NAMES.get(module, ()), f"List {module}.{name} in _released.py."
                assert hasattr(importlib.import_module(module), name), f"Old pickles need {module}.{name}."
            return super().find_class(module, name)

    for path in Release(commit).unpack(tmp_path).glob("*.pickle"):
        with open(path, "rb") as file:
            Checking(file).load()


def test_a_module_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("gpmanifold._face.nothing")


def test_importing_the_package_prepares_nothing_and_old_pickles_still_open(tmp_path):
    Release("3cbd266").unpack(tmp_path)
    files = [tmp_path / f"{name}.pickle" for name in ("laplacian_cell_metric", "fit_priors", "summed_model")]
    path = os.pathsep.join([str(Path(gm.__file__).parents[1]), str(Path(__file__).parent)])
    subprocess.run([sys.executable, "-c", FRESH_PROCESS, *files], check=True, env=os.environ | {"PYTHONPATH": path})
