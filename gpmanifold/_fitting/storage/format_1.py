"""From format 1, which held one Gaussian field, to format 2."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpmanifold._fitting.record import Record
from gpmanifold._model.parameters.names import list_parameters
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.saved_modules import Arrays, into, within
from gpmanifold._model.start import first_guess, measure_scales
from gpmanifold._model.trend import Trend
from gpmanifold._tables.encoding import Encoding

_OBSERVATIONS = "y", "covariates", "known_noise"


def migrate(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """All but the search, which `complete` works out from the record."""
    estimates, options, count = dict(header["estimates"]), header["options"], len(arrays["y"])
    trend = Trend.learn(arrays["covariates"], True, Ranks())
    of_domain = {
        name: array for name, array in arrays.items() if not name.startswith(("sites/", "density/", *_OBSERVATIONS))
    }
    moved = {name: arrays[name] for name in _OBSERVATIONS} | into(of_domain, "domains/0")
    moved |= into(within(arrays, "sites"), "terms/0/sites") | into(within(arrays, "density"), "modules/0")
    moved |= {"exposure": np.ones(count), "trials": np.ones(count), "offset": np.zeros(count)}
    term = {"name": "", "at": None, "by": None, "domain": 0, "axis": None, "rate": None}
    term |= {
        "inputs": options["inputs"],
        "max_distance": options["max_distance"],
        "variance": estimates.pop("variance"),
    }
    encoding = Encoding.numeric(arrays["covariates"].shape[1]).describe()
    return {
        "domains": [header["domain"]],
        "modules": [header["density"] | {"keys": ["density"]}],
        "terms": [term],
        "likelihood": {"name": "gaussian", "values": {"noise": estimates.pop("noise")}},
        "intercept": True,
        "columns": {"is_bare": True, "coordinates": None, "encoding": encoding, "extras": {}},
        "options": {"solver": options["solver"], "seed": options["seed"]},
        "search": {"scales": [], "spread": 0.0, "fixed": [], "priors": {}, "bounds": None, "information": None},
        "estimates": estimates
        | {"derived_errors": {}}
        | dict.fromkeys(("route", "design_coefficients", "design_covariance")),
    }, moved | {"centre": trend.centre, "mixing": trend.mixing}


def complete(record: Record) -> Record:
    """With the scales that a fit would have measured. The parameters without a standard error were held."""
    data, state = record.data, record.state
    scales = measure_scales(data, [first_guess(data.responses[0], state.likelihoods[0], Ranks())])
    named = list_parameters(data, state, scales).items()
    fixed = [name for name, each in named if each.stands_for is None and name not in record.estimates.standard_errors]
    return replace(record, search=replace(record.search, scales=scales, fixed=fixed))
