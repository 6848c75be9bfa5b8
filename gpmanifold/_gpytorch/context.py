"""A `ManifoldKernel`'s set-up and caches, which its copies and its matrices all share."""

from typing import Any

import torch
from torch import Tensor

from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.field import Field
from gpmanifold._gpytorch.keys import fingerprint
from gpmanifold._inference.router import Router
from gpmanifold._inputs import require_choice
from gpmanifold._laplacian.sites import Sites
from gpmanifold._memo import Memo

# Under a changing metric, dense blocks take a pass per observation in every step. They may take this many seconds,
# which keeps a training loop of some hundreds of steps to a minute or so.
_PATIENCE = 0.25


class Context:
    """The field, the router and the located points of one kernel.

    It is neither a module nor a tensor, so GPyTorch's casts, copies and batch indexing leave it alone.

    Attributes:
        key: Stands for it in the keys of caches.
        stacked: Keeps the sites of training inputs, for all the terms of a formula.
    """

    def __init__(self, field: Field, inputs: str, max_distance: float | None, solver: str) -> None:
        require_choice(inputs, "inputs", ("coordinates", "indices"))
        self.field, self.router = field, Router(solver, patience=_PATIENCE)
        self.inputs, self._max_distance = inputs, max_distance
        self.key, self.stacked = object(), Memo(2)
        self._located, self._stores = Memo(6), Memo(2)

    @property
    def options(self) -> dict[str, Any]:
        """With its field, the arguments that build it again."""
        return {"inputs": self.inputs, "max_distance": self._max_distance, "solver": self.router.solver}

    def __deepcopy__(self, memo: dict) -> "Context":
        return self

    def constant_store(self, field: Field) -> BlockStore:
        """A store for the present values of the field's matrices, without their graph."""
        values = field.discretisation.detached
        return field.store if values is field.discretisation else self._stores.get(values, lambda: BlockStore(values))

    @property
    def vertices_move(self) -> bool:
        """Whether the sites of fixed inputs carry gradients."""
        mesh = self.field.domain.mesh
        return mesh is not None and self.inputs == "coordinates" and is_tracked(mesh.vertices)

    def sites(self, x: Tensor) -> Sites:
        """Unbatched inputs (m, D) as a map of the vertices. They are located once, unless they carry gradients."""

        def locate() -> Sites:
            return self.field.domain.sites(x, self.inputs, self._max_distance)

        return locate() if self.vertices_move or is_tracked(x) else self._located.get(fingerprint(x), locate)


def is_tracked(tensor: Tensor) -> bool:
    """Whether autograd is recording what is done with it."""
    return tensor.requires_grad and torch.is_grad_enabled()
