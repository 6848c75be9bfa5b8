"""Writes the files that the tests hold today's code to. It must run under the release, commit 3cbd266:

git worktree add ../release 3cbd266 && PYTHONPATH=../release python tests/released/record.py
"""

import io
import json
import pickle
import tarfile
import tempfile
import warnings
from pathlib import Path

import released_cases as cases
import torch

import gpmanifold as gm

HERE = Path(__file__).parent


def record(folder):
    expected = {}
    for name, (domain, x, options) in cases.FITS.items():
        fit = gm.fit(domain(), x, cases.Y, **options)
        expected[f"fit_{name}"] = cases.fit_numbers(name, fit)
        fit.save(folder / f"fit_{name}.npz")
        if name in cases.PICKLED_FITS:
            (folder / f"fit_{name}.pickle").write_bytes(pickle.dumps(fit))
    for name, build in cases.OBJECTS.items():
        thing = build()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if name in cases.STATES:
            torch.save(thing, folder / f"{name}.pt")
            torch.save(thing.state_dict(), folder / f"{name}.state")
        expected[name] = cases.numbers_of(thing)
    return expected


def write_lines(name, table):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(table.items()))
    (HERE / name).write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    assert not hasattr(gm, "Metric"), "This is not the release."
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(HERE / "files.tar.xz", "w:xz") as archive:
        write_lines("numbers.json", record(Path(folder)))
        for path in sorted(Path(folder).iterdir()):
            entry = tarfile.TarInfo(path.name)  # With no owner and no date.
            entry.size = path.stat().st_size
            archive.addfile(entry, io.BytesIO(path.read_bytes()))
    write_lines("signatures.json", cases.signatures())
