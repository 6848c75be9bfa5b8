"""What a kernel's operators share with it, and with each other."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from gpmanifold._field.field import Field
from gpmanifold._inference.router import Router
from gpmanifold._inputs import require_choice
from gpmanifold._latent.stack import StackSites
from gpmanifold._memo import Memo


def fingerprint(*tensors: Tensor) -> bytes:
    """Equal for tensors of equal content. GPyTorch copies and slices its inputs, so identity says nothing."""
    digest = hashlib.blake2b()
    for tensor in tensors:
        digest.update(repr((tensor.shape, tensor.dtype)).encode())
        digest.update(tensor.detach().to("cpu", torch.float64).contiguous().numpy().reshape(-1).data)
    return digest.digest()


class Context:
    """Not a module and not a tensor, so GPyTorch's casts, copies and batch indexing leave it alone."""

    def __init__(self, field: Field, inputs: str, max_distance: float | None, solver: str) -> None:
        require_choice(inputs, "inputs", ("coordinates", "indices"))
        self.field, self.router = field, Router(solver)
        self.inputs, self._max_distance = inputs, max_distance
        self._located = Memo(6)

    @property
    def options(self) -> dict[str, Any]:
        """With its field, the arguments that build it again."""
        return {"inputs": self.inputs, "max_distance": self._max_distance, "solver": self.router.solver}

    def __deepcopy__(self, memo: dict) -> "Context":
        return self

    def sites(self, x: Tensor) -> StackSites:
        """For unbatched inputs (m, D)."""

        def locate() -> StackSites:
            return StackSites([self.field.domain.sites(x, self.inputs, self._max_distance)])

        if self.field.discretisation.wants_gradient or (x.requires_grad and torch.is_grad_enabled()):
            return locate()
        return self._located.get(fingerprint(x), locate)
