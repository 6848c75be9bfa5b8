"""From format 2, which held one response, to format 3."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from gpmanifold._fitting.checks.errors import covariance_of, natural_covariance
from gpmanifold._fitting.checks.separated import separation_notes
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.search.setup import resumed_space
from gpmanifold._model.parameters.parameter import Positive
from gpmanifold._model.saved_modules import Arrays, into, within
from gpmanifold._model.saving import Header
from gpmanifold._model.separation import Separation, separation

_OF_RESPONSE = "y", "exposure", "trials", "offset", "known_noise", "covariates", "centre", "mixing"
# Formats 1 and 2 kept only the text of each note. Their wording is known, and has one of these phrases.
_CODES = {
    "are collinear with": "collinear",
    "`y` is constant": "constant_response",
    "did not converge": "not_converged",
    "they separate those": "separation",
    "is too coarse": "coarse_mesh",
    "is too small": "long_range",
    "not identified": "not_identified",
}


def migrate(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """All but the bounds of the search and the coefficients' covariance, which `complete` works out from the record."""
    columns, search, estimates = header["columns"], header["search"], header["estimates"]
    moved = {name: array for name, array in arrays.items() if name.startswith(("domains/", "modules/", "mode"))}
    moved |= into({name: arrays[name] for name in _OF_RESPONSE}, "responses/0")
    for index, term in enumerate(header["terms"]):
        moved |= into(_placement(term, within(arrays, f"terms/{index}")), f"responses/0/terms/{index}")
    response = {"name": "", "terms": list(range(len(header["terms"]))), "intercept": header["intercept"]}
    response |= {"encoding": columns["encoding"], "columns": columns["extras"], "likelihood": header["likelihood"]}
    names = [term["name"] for term in header["terms"]]
    return {
        "domains": header["domains"],
        "modules": header["modules"],
        "terms": [_term(term) for term in header["terms"]],
        "responses": [response],
        "hurdles": {},
        "is_bare": columns["is_bare"],
        "coordinates": columns["coordinates"],
        "options": header["options"],
        "search": {
            "scales": {"terms": search["scales"], "spreads": [search["spread"]]},
            "fixed": search["fixed"],
            "priors": search["priors"],
            "module_priors": [],
            "bounds": {},
        },
        "estimates": estimates
        | {"notes": [_note(text, names) for text in estimates["notes"]], "coefficient_covariance": None},
    }, moved


def _term(old: Header) -> Header:
    axis, numbers = old["axis"], {"variance": old["variance"]} | ({} if old["rate"] is None else {"rate": old["rate"]})
    new = {"name": old["name"], "given_name": old["name"], "numbers": numbers, "loadings": []}
    dynamics = "independent" if axis is None or "levels" in axis else "walk" if axis["walks"] else "ar1"
    description = {"by": old["by"], "dynamics": dynamics, "_axis": axis}
    if old["domain"] is None:
        return new | {"kind": "groups", "domains": {}, "description": description | {"at": axis["column"]}}
    description |= {"at": old["at"] or [], "over": axis and axis["column"], "inputs": old["inputs"], "_system": None}
    description |= {"max_distance": old["max_distance"], "domain": None, "density": None}
    return new | {"kind": "field", "domains": {"_domain": old["domain"]}, "description": description}


def _placement(term: Header, arrays: Arrays) -> Arrays:
    placement = into(within(arrays, "sites"), "space") | {name: arrays[name] for name in ("by",) if name in arrays}
    if (axis := term["axis"]) is not None:
        placement["positions"] = (
            arrays["codes"] if "levels" in axis else np.array(axis["values"], float)[arrays["codes"]]
        )
    return placement


def _note(text: str, terms: list[str]) -> dict[str, Any]:
    named = [name for name in terms if name and (f"mesh of {name!r}" in text or f" {name}." in text)]
    code = next((code for phrase, code in _CODES.items() if phrase in text), "other")
    return {"message": text, "code": code, "term": named[0] if len(named) == 1 else None}


def complete(record: Record, search: Header) -> Record:
    """`search` is the old one, with bounds and an information in θ. A search without priors has the same θ today."""
    record = _with_exact_separation(record)
    if search["bounds"] is None:
        return record
    bounds, space = {}, resumed_space(record)
    for coordinate, *ends in zip(space.coordinates, *search["bounds"], strict=True):
        if isinstance(parameter := coordinate.parameter, Positive):
            pairs = zip(map(parameter.from_coordinate, ends), parameter.limit[2:], strict=True)
            bounds[parameter.names[0]] = [None if math.isclose(end, usual) else end for end, usual in pairs]
    search_now = replace(record.search, bounds={name: ends for name, ends in bounds.items() if ends != [None, None]})
    covariance = _coefficient_covariance(record, np.array(search["information"], float), len(space))
    return replace(record, search=search_now, estimates=replace(record.estimates, coefficient_covariance=covariance))


def _with_exact_separation(record: Record) -> Record:
    """The old note on separation went by standard errors, so it may be false or missing. The exact test replaces it."""
    data, old = record.data, record.note("separation")
    # One process's share may be separated where the whole is not. If the share is not, neither is the whole.
    if "coefficients" in record.search.priors or (record.options.distributed and old is None):
        found = Separation.none(*data.design.shape)
    else:
        found = separation(data, record.state)
    notes = [note for note in record.estimates.notes if note.code != "separation"] + separation_notes(data, found)
    estimates = replace(record.estimates, notes=notes, separated_directions=found.directions.T.tolist())
    return replace(record, estimates=estimates)


def _coefficient_covariance(record: Record, information: np.ndarray, count: int) -> list[list[float]]:
    """The correlations from the old covariance on the design, which lacks only a factor, times the saved errors."""
    width, errors = record.data.design.shape[1], np.array(record.estimates.coefficient_errors)
    on_design = np.array(record.estimates.design_covariance, float).reshape(width, width)
    if record.mode is not None and width:
        on_design = covariance_of(information)[count:, count:]
    natural = natural_covariance(record.data.to_natural, torch.from_numpy(on_design)).numpy()
    with np.errstate(invalid="ignore"):
        factors = np.nan_to_num(errors / np.sqrt(natural.diagonal()), nan=1.0)
    return (natural * np.outer(factors, factors)).tolist()
