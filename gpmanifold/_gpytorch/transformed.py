"""Kernels under `torch.func` and forward mode. The routes cannot run there, so each call is wrapped in rules."""

from collections.abc import Callable
from typing import Any

import numpy as np
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpmanifold._copying import substitute, tensors_of
from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.densities.table import Panels, tabulate
from gpmanifold._field.field import Field
from gpmanifold._numerics.transforms import needs_rules, with_rules


def refuse_transforms(what: str) -> None:
    """Raise if this runs under `torch.func` or in forward mode."""
    if needs_rules():
        raise NotImplementedError(f"`torch.func` and forward mode do not work on {what}. Use `torch.autograd`.")


def run_in_any_mode(compute: Callable[..., Tensor], operator: LinearOperator, *vectors: Tensor) -> Tensor:
    """`compute(operator, *vectors)`, in any mode."""
    if not needs_rules():
        return compute(operator, *vectors)
    tree, own = operator.representation_tree(), operator.representation()
    return with_rules(lambda *plain: compute(tree(*plain[: len(own)]), *plain[len(own) :]), [*own, *vectors])


def table_of(field: Field, density: SpectralDensity) -> tuple[Panels, Tensor]:
    """The panels and the table of γ, in any mode."""
    if not needs_rules():
        return tabulate(field.gamma(density), field.discretisation.bound)
    held, found = substitute(density, lambda tensor: tensor), list[Panels]()
    numbers = [id(tensor) for tensor in tensors_of(held)]

    def table(*tensors: Any) -> Tensor:
        twin = substitute(held, lambda tensor: tensors[numbers.index(id(tensor))])
        panels, values = tabulate(field.gamma(twin, slopes="all"), field.discretisation.bound)
        found.append(panels)
        if not np.array_equal(panels.nodes, found[0].nodes):
            raise NotImplementedError("`vmap` needs densities of like smoothness. Pass their batch to `given` instead.")
        return values

    values = with_rules(table, tensors_of(held))
    return found[0], values
