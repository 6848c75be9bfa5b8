"""A fit as a JSON header and plain arrays, in the present format."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch.nn import Module

from gpmanifold._field.field import adopt
from gpmanifold._fitting.modules import Arrays, describe_module, into, within
from gpmanifold._fitting.record import Estimates, Options, Record, Search
from gpmanifold._laplacian.domains import rebuild_domain
from gpmanifold._laplacian.matrices import pack_matrix, unpack_matrix
from gpmanifold._laplacian.metrics import describe_metric
from gpmanifold._laplacian.sites import Sites
from gpmanifold._likelihoods.choice import as_likelihood
from gpmanifold._likelihoods.likelihood import Observations
from gpmanifold._model.axes import rebuild_axis
from gpmanifold._model.components import Component, Placement, Values
from gpmanifold._model.data import Data, Trend
from gpmanifold._model.priors import describe_prior, rebuild_prior
from gpmanifold._model.reading import Columns
from gpmanifold._model.start import Scales
from gpmanifold._model.state import State
from gpmanifold._tables.encoding import Encoding

FORMAT, VERSION = "gpmanifold.fit", 2
_READING = "name", "at", "by", "inputs", "max_distance"


def describe(record: Record) -> tuple[dict[str, Any], Arrays]:
    data, state = record.data, record.state
    columns = data.response._asdict() | {"offset": data.offset, "known_noise": data.known_noise, "mode": record.mode}
    arrays = {name: column.numpy() for name, column in columns.items() if column is not None}
    arrays |= {"covariates": data.covariates, "centre": data.trend.centre, "mixing": data.trend.mixing}
    domains = list(dict.fromkeys(each.domain for each in data.components if each.domain is not None))
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "domains": [], "modules": [], "terms": []}
    for number, domain in enumerate(domains):
        metrics = (
            values.metric for each, values in zip(data.components, state.terms, strict=True) if each.domain is domain
        )
        description, own = domain.describe(next((one for one in metrics if one and not describe_metric(one)), None))
        header["domains"].append(description)
        arrays |= into(own, f"domains/{number}")
    modules = state.modules(data.components)
    for number, module in enumerate(dict.fromkeys(modules.values())):
        description, own = describe_module(module)
        header["modules"].append(description | {"keys": [key for key, each in modules.items() if each is module]})
        arrays |= into(own, f"modules/{number}")
    for number, (component, (space, codes, by)) in enumerate(zip(data.components, data.placements, strict=True)):
        header["terms"].append(
            {name: getattr(component, name) for name in _READING}
            | {"domain": component.domain and domains.index(component.domain)}
            | {"axis": None if component.axis is None else component.axis.describe()}
            | {"variance": state.terms[number].variance, "rate": state.terms[number].rate}
        )
        own = {name: array for name, array in (("codes", codes), ("by", by)) if array is not None}
        arrays |= into(own | ({} if space is None else pack_matrix("sites", space.matrix.scipy)), f"terms/{number}")
    priors = {name: describe_prior(prior) for name, prior in record.search.priors.items()}
    return header | {
        "likelihood": {"name": state.likelihood.name, "values": state.likelihood.values},
        "intercept": data.trend.intercept,
        "columns": vars(record.columns) | {"encoding": record.columns.encoding.describe()},
        "options": asdict(record.options),
        "search": vars(record.search) | {"priors": priors, "scales": [list(each) for each in record.search.scales]},
        "estimates": asdict(record.estimates),
    }, arrays


def rebuild_data(header: dict[str, Any], arrays: Arrays) -> Data:
    domains = [
        rebuild_domain(each, within(arrays, f"domains/{number}")) for number, each in enumerate(header["domains"])
    ]
    components, placements, count = [], [], len(arrays["y"])
    for number, term in enumerate(header["terms"]):
        own, domain = within(arrays, f"terms/{number}"), None if term["domain"] is None else domains[term["domain"]]
        axis, space = term["axis"] and rebuild_axis(term["axis"]), None
        if domain is not None:
            space = Sites.from_scipy(unpack_matrix("sites", own))
            if space.matrix.shape != (count, domain.discretise().size):
                raise ValueError("the observations do not match the domain")
        if axis is not None and not (
            own["codes"].shape == (count,) and np.all((own["codes"] >= 0) & (own["codes"] < len(axis)))
        ):
            raise ValueError("the observations do not match the times or groups")
        components.append(Component(domain=domain, axis=axis, **{name: term[name] for name in _READING}))
        placements.append(Placement(space, own.get("codes"), own.get("by")))
    *response, offset, noise = (torch.tensor(arrays[name]) for name in (*Observations._fields, "offset", "known_noise"))
    trend = Trend(header["intercept"], arrays["centre"], arrays["mixing"])
    return Data(
        tuple(components), tuple(placements), Observations(*response), offset, noise, arrays["covariates"], trend
    )


def rebuild(header: dict[str, Any], arrays: Arrays, data: Data, modules: list[Module]) -> Record:
    """With one module for each that the header describes."""
    keyed: dict[str, Any] = {
        key: each for each, own in zip(modules, header["modules"], strict=True) for key in own["keys"]
    }
    terms = []
    for component, term in zip(data.components, header["terms"], strict=True):
        density, metric = (keyed.get(component.prefix + role) for role in ("density", "metric"))
        if component.domain is not None:
            adopt(density, component.domain.discretise())
        terms.append(Values(term["variance"], density, metric, term["rate"]))
    likelihood = as_likelihood(keyed.get("likelihood", header["likelihood"]["name"]))
    search, columns = header["search"], header["columns"]
    priors = {name: prior and rebuild_prior(prior) for name, prior in search["priors"].items()}
    return Record(
        data,
        Columns(**columns | {"encoding": Encoding.rebuild(columns["encoding"])}),
        State(terms, likelihood.with_values(**header["likelihood"]["values"])),
        Options(**header["options"]),
        Search(**search | {"priors": priors, "scales": [Scales(*each) for each in search["scales"]]}),
        Estimates(**header["estimates"]),
        torch.tensor(arrays["mode"]) if "mode" in arrays else None,
    )
