"""A posterior in ArviZ's containers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._fitting.results.answers import Answers
from gpmanifold._fitting.results.outcomes import whole_outcomes
from gpmanifold._fitting.results.request import Request


def to_arviz(answers: Answers, variables: dict[str, Tensor], count: int) -> Any:
    """The draws of the `variables` as one chain, with the data, and `count` replicates of those."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("`to_arviz` needs ArviZ: pip install arviz") from error
    data, state = answers.record.data, answers.record.state
    taken, whole = {"chain", "draw", "row", "coefficient"}, whole_outcomes(data)
    variables = {_free_name(name, taken): draws for name, draws in variables.items()}
    outcomes = {_free_name(each.name or "y", taken): each for each in whole}
    rows = {name: "row" if len(whole) == 1 else _free_name(f"{name}_row", taken) for name in outcomes}
    dims = {name: [dimension] for name, dimension in rows.items()}
    # ArviZ draws a rootogram for integers alone. A point process's data may be fractions.
    types = {
        name: np.int64 if each.is_discrete(state) and not (each.y % 1).any() else float
        for name, each in outcomes.items()
    }
    groups = {
        "posterior": {name: draws.numpy()[None].copy() for name, draws in variables.items()},
        "observed_data": {name: each.y.numpy().astype(types[name]) for name, each in outcomes.items()},
    }
    for name, each in outcomes.items():
        if each.censored is not None:  # Without it, a limit would pass for an observed value.
            sides = _free_name(f"{name}_censored", taken)
            groups.setdefault("constant_data", {})[sides], dims[sides] = each.censored.long().numpy(), dims[name]
    if count:
        request = Request(data, list(outcomes.values()), [each.fitted_rows for each in outcomes.values()])
        _limits.require_dense_block(2 * count * len(request), "The replicates of the data", "Pass `predictive=False`.")
        new, densities = (
            {name: torch.empty(count, len(each.y)).double() for name, each in outcomes.items()} for _ in range(2)
        )
        for numbers, drawn, etas in answers.batches(request, count):
            for (name, outcome), own in zip(outcomes.items(), etas, strict=True):
                new[name][numbers] = outcome.sample(drawn, own, outcome.fitted_rows)
                densities[name][numbers] = outcome.log_density(drawn, own)
        groups["posterior_predictive"] = {name: each.numpy()[None].astype(types[name]) for name, each in new.items()}
        groups["log_likelihood"] = {name: each.numpy()[None] for name, each in densities.items()}
    if "coefficients" in variables:
        dims["coefficients"] = ["coefficient"]
    labels = {"coords": {"coefficient": data.coefficient_names}, "dims": dims}
    convert: Any = arviz.from_dict
    return convert(**groups, **labels) if arviz.__version__.startswith("0.") else convert(groups, **labels)


def _free_name(name: str, taken: set[str]) -> str:
    """A name that ArviZ can hold and that is not yet taken. A "/" would separate the groups of a DataTree."""
    name = name.replace("/", "_")
    while name in taken:
        name += "_"
    taken.add(name)
    return name
