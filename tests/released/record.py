"""Writes the files that the tests hold today's code to, in the folder of one release. It must run under that release:

git worktree add ../release b988e37 && PYTHONPATH=../release python tests/released/record.py b988e37
"""

import io
import json
import pickle
import sys
import tarfile
import tempfile
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import gpytorch
import released_cases
import torch

import gpmanifold as gm

HERE = Path(__file__).parent


def record_objects(cases, folder):
    expected = {}
    for name, build in cases.OBJECTS.items():
        thing = build()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if name in cases.STATES:
            torch.save(thing, folder / f"{name}.pt")
            torch.save(thing.state_dict(), folder / f"{name}.state")
        expected[name] = released_cases.numbers_of(thing)
    return expected


def record_3cbd266(folder):
    cases, expected = released_cases, {}
    for name, (domain, x, options) in cases.FITS.items():
        fit = gm.fit(domain(), x, cases.Y, **options)
        expected[f"fit_{name}"] = cases.fit_numbers(name, fit)
        fit.save(folder / f"fit_{name}.npz")
        if name in cases.PICKLED_FITS:
            (folder / f"fit_{name}.pickle").write_bytes(pickle.dumps(fit))
    return expected | record_objects(cases, folder)


def record_b988e37(folder):
    import cases_b988e37 as cases

    expected, models = {}, {}
    for name in cases.FITS:
        steps = 1 if name == "note_not_converged" else gm._fitting.newton.MOST_STEPS
        with mock.patch.object(gm._fitting.newton, "MOST_STEPS", steps):
            fit = models["fit", name] = cases.fit(name)
        fit.save(folder / f"fit_{name}.npz")
        uncompress(folder / f"fit_{name}.npz")
        expected[f"fit_{name}"] = cases.estimates_of(fit)
        expected[f"notes of fit_{name}"] = fit._record.estimates.notes
    for name in cases.POSTERIORS:
        posterior = models["posterior", name] = models["fit", name].posterior(draws=100)
        expected[f"posterior_{name}"] = cases.draws_of(posterior)
    for (kind, name), model in models.items():
        (folder / f"{kind}_{name}.pickle").write_bytes(pickle.dumps(model))
        key = "predictions" if cases.is_gaussian(name) else "non-Gaussian predictions"
        expected[f"{key} of {kind}_{name}"] = cases.predictions_of(name, model)
    for name in cases.CHECKED:
        expected[f"mesh check of fit_{name}"] = models["fit", name].check_mesh()
    for name, (kind, source, options) in cases.PREDICTIONS.items():
        prediction = models[kind, source].predict(cases.NEW, **options)
        (folder / f"prediction_{name}.pickle").write_bytes(pickle.dumps(prediction))
        expected[f"prediction_{name}"] = cases.scores_of(name, prediction)
    (folder / "terms.pickle").write_bytes(pickle.dumps(cases.terms()))
    expected["terms"] = cases.numbers_of_terms(cases.terms())
    expected |= record_objects(cases, folder)
    for name, composite in cases.LAZY_SUMS.items():
        model = cases.lazy_sum(composite)
        with gpytorch.settings.max_cholesky_size(20):
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        expected[name] = released_cases.numbers_of(model)
    return expected


def uncompress(path):
    """Store a zip file's entries as they are, so that the whole archive can share what the fits have in common."""
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in entries.items():
            archive.writestr(zipfile.ZipInfo(name), content)


def write_lines(path, table):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(table.items()))
    path.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    release = sys.argv[1]
    record = {"3cbd266": record_3cbd266, "b988e37": record_b988e37}[release]
    assert not Path(gm.__file__).resolve().is_relative_to(HERE.resolve().parents[1]), "This is not the release."
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(HERE / release / "files.tar.xz", "w:xz") as archive:
        write_lines(HERE / release / "numbers.json", record(Path(folder)))
        for path in sorted(Path(folder).iterdir()):
            entry = tarfile.TarInfo(path.name)  # With no owner and no date.
            entry.size = path.stat().st_size
            archive.addfile(entry, io.BytesIO(path.read_bytes()))
    write_lines(HERE / release / "signatures.json", released_cases.signatures())
