"""The file format of a fit: a NumPy archive of plain arrays, one of which is a JSON header. Nothing is pickled."""

import copy
import json
import os
import zipfile
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._field.densities.parametric import parameter_names
from gpmanifold._files import replacing
from gpmanifold._fitting.data import Data
from gpmanifold._fitting.record import Estimates, Options, Record
from gpmanifold._laplacian.domains import rebuild_domain
from gpmanifold._laplacian.laplacian import domain_of, laplacian_on
from gpmanifold._laplacian.matrices import pack_matrix, unpack_matrix
from gpmanifold._laplacian.sites import Sites

FORMAT, VERSION = "gpmanifold.fit", 1
_BUILT_IN: dict[str, Any] = {"Matern": Matern, "Heat": Heat}

Arrays = dict[str, Any]


def write_record(record: Record, path: str | os.PathLike) -> None:
    data, density = record.data, record.density
    domain, arrays = domain_of(record.laplacian).describe()
    arrays |= pack_matrix("sites", data.sites.matrix.scipy)
    arrays |= {"y": data.y, "covariates": data.covariates, "known_noise": data.known_noise}
    description: dict[str, Any] = {"class": type(density).__name__}
    if type(density) in _BUILT_IN.values():
        description["parameters"] = {name: getattr(density, name).item() for name in parameter_names(density)}
    else:
        arrays |= {f"density/{name}": tensor.cpu().numpy() for name, tensor in density.state_dict().items()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "domain": domain,
        "density": description,
        "options": asdict(record.options),
        "estimates": asdict(record.estimates),
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def read_record(path: str | os.PathLike, density: SpectralDensity | None) -> Record:
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                if (broken := archive.zip.testzip()) is not None:
                    raise zipfile.BadZipFile(f"{broken} fails its checksum")
                arrays = dict(archive)
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            newer = header["version"] > VERSION
            parts = None if newer else _read_parts(header, arrays)
        except Exception as error:  # A damaged archive fails in zip, zlib, NumPy or JSON, each in its own ways.
            raise ValueError(f"{os.fspath(path)} is damaged, or is not a saved fit: {error!r}.") from error
    if parts is None:
        raise ValueError(
            f"{os.fspath(path)} has format version {header['version']}, which is newer than this release's "
            f"{VERSION}. Upgrade gpmanifold."
        )
    laplacian, built_in, *rest = parts
    return Record(laplacian, built_in or _fill_density(header["density"]["class"], arrays, density), *rest)


def _read_parts(header: dict, arrays: Arrays) -> tuple:
    laplacian = laplacian_on(rebuild_domain(header["domain"], arrays))
    data = Data(
        Sites.from_scipy(unpack_matrix("sites", arrays)), arrays["y"], arrays["covariates"], arrays["known_noise"]
    )
    if data.sites.matrix.shape != (len(data.y), domain_of(laplacian).discretise().size):
        raise ValueError("the observations do not match the domain")
    density = None
    if (parameters := header["density"].get("parameters")) is not None:
        density = _BUILT_IN[header["density"]["class"]](**parameters).double()
    return laplacian, density, data, Options(**header["options"]), Estimates(**header["estimates"])


def _fill_density(name: str, arrays: Arrays, density: SpectralDensity | None) -> SpectralDensity:
    advice = f"This fit used your own density class, {name}. Hand one in: `load(path, density={name}(...))`."
    if not isinstance(density, SpectralDensity):
        raise ValueError(advice)
    density = copy.deepcopy(density).to("cpu", torch.float64)
    state = {key.partition("/")[2]: torch.from_numpy(arrays[key]) for key in arrays if key.startswith("density/")}
    try:
        density.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"`density` does not have the saved parameters, {list(state)}. {advice}") from error
    return density
