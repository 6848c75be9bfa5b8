"""Quick deep copies. GPyTorch copies a model several times for each gradient that Pyro asks for."""

import copy
from collections import OrderedDict
from functools import partial
from types import BuiltinFunctionType, FunctionType
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

Module = TypeVar("Module", bound=torch.nn.Module)

_IMMUTABLE = frozenset({type(None), bool, int, float, str, torch.Size, FunctionType, BuiltinFunctionType})


def untie(module: gpytorch.Module) -> None:
    """Hold a new module weakly in the hook that GPyTorch gave it, so that it and its factors are freed at once."""
    module._load_state_dict_pre_hooks.clear()
    module._register_load_state_dict_pre_hook(gpytorch.Module._load_state_hook_ignore_shapes, with_module=True)


def copy_module(module: Module, memo: dict) -> Module:
    """What `copy.deepcopy` gives, without its detour through pickling for each of a module's many empty hook tables."""
    twin = memo[id(module)] = object.__new__(type(module))
    twin.__dict__.update({name: _copy(value, memo) for name, value in module.__dict__.items()})
    return twin


def _copy(value: Any, memo: dict) -> Any:
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    if id(value) in memo:
        return memo[id(value)]
    if kind is dict or kind is OrderedDict:
        twin = memo[id(value)] = kind()
        for key, entry in value.items():
            twin[_copy(key, memo)] = _copy(entry, memo)
        return twin
    if kind is tuple:
        return tuple(_copy(entry, memo) for entry in value)
    if kind is set:
        return memo.setdefault(id(value), {_copy(entry, memo) for entry in value})
    if kind is partial:
        return partial(_copy(value.func, memo), *_copy(value.args, memo), **_copy(value.keywords, memo))
    if kind is Tensor and not value.requires_grad:
        return memo.setdefault(id(value), value.clone())
    if isinstance(value, Interval | Prior) and not hasattr(kind, "__deepcopy__"):
        return copy_module(value, memo)
    return copy.deepcopy(value, memo)
