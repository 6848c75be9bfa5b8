"""The notes of fits that were saved as text get their codes, and separation is judged afresh."""

import json

import numpy as np
import pytest
from recorded import Release

import gpmanifold as gm

CODES = {
    "collinear": "collinear",
    "constant": "constant_response",
    "noise_alone": "not_identified",
    "separation": "separation",
    "short_range": "coarse_mesh",
    "long_range": "long_range",
    "not_converged": "not_converged",
    "varies_within_cells": "coarse_mesh",
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Release("b988e37").unpack(tmp_path_factory.mktemp("released"))


def with_notes(path, notes, folder):
    """The saved fit, with other texts as its notes."""
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())
    header["estimates"]["notes"] = notes
    np.savez(folder / "changed.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return gm.load(folder / "changed.npz")


@pytest.mark.parametrize("name, code", CODES.items())
def test_a_text_gets_its_code(files, name, code):
    assert code in [note.code for note in gm.load(files / f"fit_note_{name}.npz").notes]


def test_a_missing_note_on_separation_is_added_and_a_false_one_goes(files, tmp_path):
    fit = with_notes(files / "fit_note_separation.npz", [], tmp_path)
    assert [note.code for note in fit.notes] == ["separation"] and "gear[net]" in fit.notes[0].message
    alarm = "The coefficients of ['year'] are not identified: they separate those from the rest."
    assert not with_notes(files / "fit_poisson.npz", [alarm], tmp_path).notes
