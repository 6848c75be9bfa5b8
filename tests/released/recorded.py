"""Reading what `record.py` wrote for a release."""

import json
import pickle
import pickletools
import tarfile
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose


class Release:
    """The folder of one release: its saved files, the numbers that they gave, and its public signatures."""

    def __init__(self, commit):
        self.folder = Path(__file__).with_name(commit)
        self.numbers = json.loads((self.folder / "numbers.json").read_text())
        self.signatures = json.loads((self.folder / "signatures.json").read_text())

    def unpack(self, folder):
        with tarfile.open(self.folder / "files.tar.xz") as archive:
            for entry in archive:
                (folder / entry.name).write_bytes(archive.extractfile(entry).read())
        return folder

    def assert_as_recorded(self, name, numbers, tol=1e-5):
        for key, expected in self.numbers[name].items():
            if np.asarray(expected).dtype.kind == "U":
                assert numbers[key] == expected, key
            else:
                assert_allclose(numbers[key], expected, rtol=tol, atol=tol, err_msg=key)


def unpickled(path):
    return pickle.loads(path.read_bytes())


def repickled(thing):
    """A copy made through a new pickle, which may name none of our private modules."""
    data = pickle.dumps(thing)
    texts = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    assert not {text for text in texts if text.startswith("gpmanifold._")}
    return pickle.loads(data)
