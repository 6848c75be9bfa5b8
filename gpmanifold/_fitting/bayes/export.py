"""A posterior in ArviZ's containers."""

from typing import Any

import numpy as np


def to_arviz(groups: dict[str, dict[str, np.ndarray]], coefficient_names: list[str]) -> Any:
    """All but the observed data have the draws on their first axis, and become one chain."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("`to_arviz` needs ArviZ: pip install arviz") from error
    groups = {
        group: {name: values if group == "observed_data" else values[None] for name, values in variables.items()}
        for group, variables in groups.items()
    }
    labels = {"coords": {"coefficient": coefficient_names}, "dims": {"coefficients": ["coefficient"], "y": ["row"]}}
    convert: Any = arviz.from_dict
    return convert(**groups, **labels) if arviz.__version__.startswith("0.") else convert(groups, **labels)
