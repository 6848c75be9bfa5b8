"""A simulated accelerator without float64, like Apple's MPS. It takes the name "meta", and computes on the CPU.

As on a real one, its tensors have no `.numpy()`, and mix with no tensor of the host but a scalar.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
aten = torch.ops.aten
_CROSSING = {aten._to_copy, aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("Cannot convert a tensor to float64, as the simulated device does not support it.")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})

    def tolist(self):
        return self.held.tolist()

    def __format__(self, spec):
        return format(self.held, spec)

    def __repr__(self):
        return f"OnDevice({self.held})"


def _run(function, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    wrappers = {id(tensor.held): tensor for tensor in tensors if isinstance(tensor, OnDevice)}
    target = kwargs.get("device")
    if not wrappers and target != DEVICE:
        return function(*args, **kwargs)
    if wrappers and function.overloadpacket not in _CROSSING and any(t.is_cpu and t.ndim for t in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {function}.")
    args, kwargs = tree_map(lambda leaf: leaf.held if isinstance(leaf, OnDevice) else leaf, (args, kwargs))
    result = function(*args, **kwargs | ({"device": torch.device("cpu")} if target else {}))
    if function._schema.is_mutable and result is args[0]:
        return wrappers.get(id(result), result)
    if target not in (None, DEVICE):
        return result
    return tree_map(lambda leaf: OnDevice(leaf) if isinstance(leaf, torch.Tensor) else leaf, result)


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """Torch drops the data of a literal for the device "meta" before any operator sees it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            function, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            args = args[1:]
        is_literal = function in (torch.tensor, torch.as_tensor) and not isinstance(args[0], OnDevice)
        if is_literal and torch.device(kwargs.get("device") or "cpu") == DEVICE:
            moved = function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
            return moved.detach().requires_grad_() if kwargs.get("requires_grad") else moved
        return function(*args, **kwargs)


@contextmanager
def simulated_device():
    with _Operators(), _Literals():
        yield DEVICE
