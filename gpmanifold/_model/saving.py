"""The data and the state of a model as a JSON header and plain arrays. docs/architecture.md lists their names."""

from typing import Any

import numpy as np
import torch
from torch.nn import Module

from gpmanifold._laplacian.domains import Domain, rebuild_domain
from gpmanifold._laplacian.matrices import pack_matrix, unpack_matrix
from gpmanifold._laplacian.metrics import describe_metric
from gpmanifold._laplacian.sites import Sites
from gpmanifold._likelihoods.choice import describe_likelihood, rebuild_likelihood
from gpmanifold._model.data import Data, ResponseData
from gpmanifold._model.rows import ROW_OPTIONS, Reader, Rows
from gpmanifold._model.saved_modules import Arrays, describe_module, into, within
from gpmanifold._model.state import State, TermValues
from gpmanifold._model.terms.bound import BoundTerm
from gpmanifold._model.terms.listed import KINDS
from gpmanifold._model.trend import Trend
from gpmanifold._tables.encoding import Encoding

Header = dict[str, Any]


def describe_model(data: Data, state: State) -> tuple[Header, Arrays]:
    header: Header = {"hurdles": data.hurdles, "is_bare": data.is_bare, "coordinates": data.coordinates}
    header |= {"terms": [], "domains": [], "modules": [], "responses": []}
    arrays: Arrays = {}
    domains: dict[Domain, Any] = {}  # With any metric of the user's own class, which may read the mesh's data.
    for index, (term, values) in enumerate(zip(data.terms, state.terms, strict=True)):
        description, of_domains, metric = term.describe(), {}, values.modules.get("metric")
        for name, value in list(description.items()):
            if isinstance(value, Domain):
                is_users = metric is not None and describe_metric(metric) is None
                domains[value] = metric if is_users else domains.get(value)
                of_domains[name] = list(domains).index(description.pop(name))
            elif isinstance(value, np.ndarray):
                arrays[f"terms/{index}/{name}"] = description.pop(name)
        kind = next(name for name, kind in KINDS.items() if isinstance(term.kind, kind))
        header["terms"].append(
            {"name": term.name, "given_name": term.given_name, "kind": kind, "description": description}
            | {"domains": of_domains, "numbers": dict(values.numbers), "loadings": list(values.loadings.items())}
        )
    for index, (domain, metric) in enumerate(domains.items()):
        description, own = domain.describe(metric)
        header["domains"].append(description)
        arrays |= into(own, f"domains/{index}")
    modules = data.modules(state)
    for index, module in enumerate(dict.fromkeys(modules.values())):
        description, own = describe_module(module)
        header["modules"].append(description | {"keys": [key for key, each in modules.items() if each is module]})
        arrays |= into(own, f"modules/{index}")
    for index, (response, likelihood) in enumerate(zip(data.responses, state.likelihoods, strict=True)):
        description, own = _describe_response(response)
        header["responses"].append(description | {"likelihood": describe_likelihood(likelihood)})
        arrays |= into(own, f"responses/{index}")
    return header, arrays


def _describe_response(response: ResponseData) -> tuple[Header, Arrays]:
    rows, reader, trend = response.rows, response.reader, response.trend
    columns = {name: getattr(rows, name) for name in (*ROW_OPTIONS, "covariates")}
    columns |= {name: getattr(response, name) for name in ("y", "weights", "censored", "used", "table_rows")}
    arrays = {name: np.asarray(column) for name, column in columns.items() if column is not None}
    arrays |= {"centre": trend.centre, "mixing": trend.mixing}
    for term, placement in rows.placements.items():
        for name, part in placement.items():
            arrays |= into(
                pack_matrix(name, part.matrix.scipy) if isinstance(part, Sites) else {name: part}, f"terms/{term}"
            )
    description = {"name": response.name, "terms": list(reader.terms), "intercept": trend.intercept}
    return description | {"encoding": reader.encoding.describe(), "columns": reader.columns}, arrays


def rebuild_data(header: Header, arrays: Arrays) -> Data:
    domains = [rebuild_domain(each, within(arrays, f"domains/{index}")) for index, each in enumerate(header["domains"])]
    terms = []
    for index, term in enumerate(header["terms"]):
        description = term["description"] | within(arrays, f"terms/{index}")
        description |= {name: domains[number] for name, number in term["domains"].items()}
        terms.append(BoundTerm.rebuild(term["name"], term["given_name"], KINDS[term["kind"]], description))
    responses = [
        _rebuild_response(each, within(arrays, f"responses/{index}")) for index, each in enumerate(header["responses"])
    ]
    hurdles = {name: (presence, positive) for name, (presence, positive) in header["hurdles"].items()}
    data = Data(tuple(terms), tuple(responses), hurdles, header["is_bare"], header["coordinates"])
    for sites in data.sites.parts:  # Compiled code trusts these.
        if not np.all((sites.matrix.columns >= 0) & (sites.matrix.columns < sites.size)):
            raise ValueError("the observations do not match the times or groups")
    return data


def _rebuild_response(description: Header, arrays: Arrays) -> ResponseData:
    placements, count = {}, len(arrays["y"])
    for term in description["terms"]:
        own = within(arrays, f"terms/{term}")
        names = dict.fromkeys(name.partition("/")[0] for name in own)
        placements[term] = {
            name: own[name] if name in own else Sites.from_scipy(unpack_matrix(name, own)) for name in names
        }
    rows = Rows(placements, arrays["covariates"], *(torch.tensor(arrays[name]) for name in ROW_OPTIONS))
    parts = [part for placement in placements.values() for part in placement.values()]
    parts += [arrays[name] for name in (*ROW_OPTIONS, "covariates", "weights", "censored") if name in arrays]
    if any(len(part) != count for part in parts):
        raise ValueError("the columns of the observations differ in length")
    if "used" in arrays and not np.all((arrays["used"] >= 0) & (arrays["used"] < count)):
        raise ValueError("a hurdle's positive rows are not among its observations")
    y, weights, censored = (
        torch.tensor(arrays[name]) if name in arrays else None for name in ("y", "weights", "censored")
    )
    assert y is not None
    return ResponseData(
        description["name"],
        Reader(tuple(description["terms"]), Encoding.rebuild(description["encoding"]), description["columns"]),
        Trend(description["intercept"], arrays["centre"], arrays["mixing"]),
        rows,
        arrays.get("table_rows"),
        y,
        weights,
        censored,
        arrays.get("used"),
    )


def rebuild_state(header: Header, data: Data, modules: list[Module]) -> State:
    """`modules` has one for each that the header describes."""
    keyed = {key: module for module, own in zip(modules, header["modules"], strict=True) for key in own["keys"]}
    terms = []
    for index, (term, saved) in enumerate(zip(data.terms, header["terms"], strict=True)):
        own = {role: keyed[term.prefix + role] for role in ("density", "metric") if term.prefix + role in keyed}
        terms.append(TermValues(dict(saved["numbers"]), own, dict(map(tuple, saved["loadings"]))))  # type: ignore[arg-type]
        term.restore(terms[-1], data.placement(index))
    likelihoods = [
        rebuild_likelihood(saved["likelihood"], keyed.get(f"{response.prefix}likelihood"))
        for response, saved in zip(data.responses, header["responses"], strict=True)
    ]
    return State(terms, likelihoods)
