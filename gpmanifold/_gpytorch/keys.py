"""Keys for cached results, which are equal only if everything that a result depends on is equal."""

import hashlib
from collections.abc import Hashable
from functools import partial
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from gpytorch.priors import Prior
from torch import Tensor

from gpmanifold._eager import to_host

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type, range, BuiltinFunctionType, ModuleType, np.generic)
_TORCH_FORMATS = (torch.dtype, torch.device)
# Attributes of a module that no value of a kernel depends on.
_UNUSED = ("_priors", "_added_loss_terms", "_load_state_dict_pre_hooks", "_load_state_dict_post_hooks")


def fingerprint(*tensors: Tensor) -> bytes:
    """Equal for tensors of equal content. GPyTorch copies and slices its inputs, so identity says nothing."""
    digest = hashlib.sha1(usedforsecurity=False)
    for tensor in tensors:
        digest.update(repr((tensor.shape, tensor.dtype)).encode())
        digest.update(to_host(tensor.detach()).contiguous().numpy().reshape(-1).data)
    return digest.digest()


def module_key(module: torch.nn.Module) -> Hashable:
    """Equal for modules of the same classes with the same attributes, such as a stock Matérn kernel's `nu`.

    A module that holds an object of an unknown kind gets a key that equals no other, so its results are not reused.
    """
    return _key(module, {})


def _key(value: Any, seen: dict[int, int]) -> Hashable:
    """`seen` numbers the modules and functions that were met, since a method or a closure may lead back to one."""
    if isinstance(value, _PLAIN + _TORCH_FORMATS):
        return type(value), value
    if isinstance(value, Tensor) and value.layout == torch.strided and not value.is_complex():
        return fingerprint(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple | list | set | frozenset):
        return tuple(_key(entry, seen) for entry in value)
    if isinstance(value, dict):
        return tuple((_key(name, seen), _key(entry, seen)) for name, entry in value.items())
    if isinstance(value, MethodType):
        return _key((value.__func__, value.__self__), seen)
    if isinstance(value, partial):
        return _key((value.func, value.args, value.keywords), seen)
    if isinstance(value, Prior):
        return None
    if not isinstance(value, torch.nn.Module | FunctionType):
        return object()
    if id(value) in seen:
        return seen[id(value)]
    seen[id(value)] = len(seen)
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
        return value.__code__, _key((closure, value.__defaults__, value.__kwdefaults__), seen)
    return type(value), tuple((name, _key(entry, seen)) for name, entry in vars(value).items() if name not in _UNUSED)
