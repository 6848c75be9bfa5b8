"""The file of a fit: a NumPy archive of plain arrays, one of which is a JSON header. Nothing in it is pickled."""

import json
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gpmanifold._files import replacing, require_modest_archive
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.storage import contents, format_1, format_2
from gpmanifold._fitting.storage.contents import FORMAT, VERSION
from gpmanifold._model.saved_modules import Arrays, built_in, filled, within
from gpmanifold._model.saving import Header, rebuild_data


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


def _migrated(header: Header, arrays: Arrays, version: int) -> tuple[Header, Arrays, Callable[[Record], Record]]:
    """The contents in the present format, and what then completes their record."""
    if version == 1:
        return *format_2.migrate(*format_1.migrate(header, arrays)), format_1.complete
    if version == 2:
        return *format_2.migrate(header, arrays), lambda record: format_2.complete(record, header["search"])
    return header, arrays, lambda record: record


def read_record(path: str | os.PathLike, given: dict[str, Any], density: Any) -> Record:
    """`given` and `density` are the user's own modules, as `load` takes them."""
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
        header, arrays, complete = _migrated(header, arrays, version)
        data, saved = rebuild_data(header, arrays), header["modules"]
        modules = [built_in(each, within(arrays, f"modules/{number}")) for number, each in enumerate(saved)]
        keys = [key for each in saved for key in each["keys"]]
    if unknown := sorted(given.keys() - set(keys)):
        raise ValueError(f"`modules` names {unknown}, but this fit's modules are {keys}.")
    for number, each in enumerate(saved):
        if modules[number] is None:
            own = next((given[key] for key in each["keys"] if key in given), density)
            modules[number] = filled(each["keys"][0], each, within(arrays, f"modules/{number}"), own)
    with _reading(path):
        return complete(contents.rebuild(header, arrays, data, modules))  # type: ignore[arg-type]


def pack(record: Record) -> dict[str, Any]:
    """The state of a pickle: what a file holds, and the modules and any other priors themselves."""
    header, arrays = contents.describe(record)
    modules = list(dict.fromkeys(record.data.modules(record.state).values()))
    unsaved = {name: prior for name, prior in record.search.priors.items() if not header["search"]["priors"][name]}
    return {"header": header, "arrays": arrays, "modules": modules, "priors": unsaved}


def _unpacked(header: Header, arrays: Arrays, version: int, modules: list) -> Record:
    if version > VERSION:
        raise ValueError(
            f"This pickle has format version {version}, which is newer than {VERSION}. Upgrade gpmanifold."
        )
    header, arrays, complete = _migrated(header, arrays, version)
    return complete(contents.rebuild(header, arrays, rebuild_data(header, arrays), modules))


def unpack(state: dict[str, Any]) -> Record:
    """The reverse of `pack`, for any format."""
    record = _unpacked(state["header"], state["arrays"], state["header"]["version"], state["modules"])
    return replace(record, search=replace(record.search, priors=record.search.priors | state["priors"]))


def unpack_format_1(header: Header, arrays: Arrays, density: Any) -> Record:
    return _unpacked(header, arrays, 1, [density])
