"""The file of a fit: a NumPy archive of plain arrays, one of which is a JSON header. Nothing in it is pickled."""

import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gpmanifold._files import replacing, require_modest_archive
from gpmanifold._fitting import contents, format_1
from gpmanifold._fitting.contents import FORMAT, VERSION
from gpmanifold._fitting.modules import Arrays, built_in, filled, within
from gpmanifold._fitting.record import Record


def write_record(record: Record, path: str | os.PathLike) -> None:
    header, arrays = contents.describe(record)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


@contextmanager
def _reading(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged archive fails in zip, zlib, NumPy or JSON, each in its own ways.
        raise ValueError(f"{os.fspath(path)} is damaged, or is not a saved fit: {error!r}.") from error


def read_record(path: str | os.PathLike, given: dict[str, Any], density: Any) -> Record:
    with open(path, "rb") as file, _reading(path), np.load(file, allow_pickle=False) as archive:
        require_modest_archive(archive.zip)
        if (broken := archive.zip.testzip()) is not None:
            raise zipfile.BadZipFile(f"{broken} fails its checksum")
        arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        version = int(header["version"])
    if version > VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade gpmanifold."
        )
    with _reading(path):
        header, arrays = format_1.migrate(header, arrays) if version == 1 else (header, arrays)
        data, saved = contents.rebuild_data(header, arrays), header["modules"]
        modules = [built_in(each, within(arrays, f"modules/{number}")) for number, each in enumerate(saved)]
        keys = [key for each in saved for key in each["keys"]]
    if unknown := sorted(given.keys() - set(keys)):
        raise ValueError(f"`modules` names {unknown}, but this fit's modules are {keys}.")
    for number, each in enumerate(saved):
        if modules[number] is None:
            own = next((given[key] for key in each["keys"] if key in given), density)
            modules[number] = filled(each["keys"][0], each, within(arrays, f"modules/{number}"), own)
    with _reading(path):
        record = contents.rebuild(header, arrays, data, modules)  # type: ignore[arg-type]
        return format_1.complete(record) if version == 1 else record


def pack(record: Record) -> dict[str, Any]:
    """For a pickle: what a file holds, and the modules and priors themselves."""
    header, arrays = contents.describe(record)
    modules = list(dict.fromkeys(record.state.modules(record.data.components).values()))
    unsaved = {name: prior for name, prior in record.search.priors.items() if not header["search"]["priors"][name]}
    return {"header": header, "arrays": arrays, "modules": modules, "priors": unsaved}


def unpack(state: dict[str, Any]) -> Record:
    header, arrays = state["header"], state["arrays"]
    record = contents.rebuild(header, arrays, contents.rebuild_data(header, arrays), state["modules"])
    return replace(record, search=replace(record.search, priors=record.search.priors | state["priors"]))


def unpack_format_1(header: dict[str, Any], arrays: Arrays, density: Any) -> Record:
    header, arrays = format_1.migrate(header, arrays)
    return format_1.complete(contents.rebuild(header, arrays, contents.rebuild_data(header, arrays), [density]))
