"""What a kernel's operators share with it, and with each other."""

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

# Under a changing metric, dense blocks take a pass per observation in every step. Only tiny problems may pay that.
_PATIENCE = 0.25


class Context:
    """Not a module and not a tensor, so GPyTorch's casts, copies and batch indexing leave it alone."""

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
        """For the values of the field's matrices, without their graph."""
        values = field.discretisation.detached
        return field.store if values is field.discretisation else self._stores.get(values, lambda: BlockStore(values))

    @property
    def vertices_move(self) -> bool:
        """Whether the sites of fixed inputs carry gradients."""
        mesh = self.field.domain.mesh
        return mesh is not None and self.inputs == "coordinates" and is_tracked(mesh.vertices)

    def sites(self, x: Tensor) -> Sites:
        """For unbatched inputs (m, D)."""

        def locate() -> Sites:
            return self.field.domain.sites(x, self.inputs, self._max_distance)

        return locate() if self.vertices_move or is_tracked(x) else self._located.get(fingerprint(x), locate)


def is_tracked(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()
