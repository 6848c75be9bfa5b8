"""A fit as a JSON header and plain arrays, in the present format."""

from dataclasses import asdict

import torch
from torch.nn import Module

from gpmanifold._fitting.record import Estimates, Options, Record, Search
from gpmanifold._model.data import Data
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.priors.saving import describe_prior, rebuild_prior
from gpmanifold._model.saved_modules import Arrays
from gpmanifold._model.saving import Header, describe_model, rebuild_state
from gpmanifold._model.scales import Scales, TermScales

FORMAT, VERSION = "gpmanifold.fit", 3


def describe(record: Record) -> tuple[Header, Arrays]:
    (header, arrays), search, estimates = describe_model(record.data, record.state), record.search, record.estimates
    priors = {name: describe_prior(prior) for name, prior in search.priors.items()}
    scales = {"terms": [list(each) for each in search.scales.terms], "spreads": search.scales.spreads}
    header |= {
        "format": FORMAT,
        "version": VERSION,
        "options": asdict(record.options),
        "search": vars(search) | {"priors": priors, "scales": scales},
        "estimates": vars(estimates) | {"notes": [dict(vars(note)) for note in estimates.notes]},
    }
    return header, arrays | ({} if record.mode is None else {"mode": record.mode.numpy()})


def rebuild(header: Header, arrays: Arrays, data: Data, modules: list[Module]) -> Record:
    """`modules` has one for each that the header describes."""
    search, estimates = header["search"], header["estimates"]
    priors = {name: prior and rebuild_prior(prior) for name, prior in search["priors"].items()}
    scales = Scales([TermScales(*each) for each in search["scales"]["terms"]], search["scales"]["spreads"])
    return Record(
        data,
        rebuild_state(header, data, modules),
        Options(**header["options"]),
        Search(**search | {"priors": priors, "scales": scales}),
        Estimates(**estimates | {"notes": [FitWarning(**note) for note in estimates["notes"]]}),
        torch.tensor(arrays["mode"]) if "mode" in arrays else None,
    )
