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
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
