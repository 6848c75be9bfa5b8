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
    outcomes = {_allowed(each.name or "y"): each for each in whole_outcomes(data)}
    # ArviZ draws a rootogram for integers alone. A point process's data may be fractions.
    types = {
        name: np.int64 if each.is_discrete(state) and not (each.y % 1).any() else float
        for name, each in outcomes.items()
    }
    groups = {
        "posterior": {_allowed(name): draws.numpy()[None].copy() for name, draws in variables.items()},
        "observed_data": {name: each.y.numpy().astype(types[name]) for name, each in outcomes.items()},
    }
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
    dims = {"coefficients": ["coefficient"]} | {
        name: ["row" if len(outcomes) == 1 else f"{name}_row"] for name in outcomes
    }
    labels = {"coords": {"coefficient": data.coefficient_names}, "dims": dims}
    convert: Any = arviz.from_dict
    return convert(**groups, **labels) if arviz.__version__.startswith("0.") else convert(groups, **labels)


def _allowed(name: str) -> str:
    """A "/" separates the groups of a DataTree and of a NetCDF file."""
    return name.replace("/", "_")
