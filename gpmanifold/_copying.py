"""Quick copies of modules. GPyTorch copies a model several times for each gradient that Pyro asks for."""

import copy
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from types import BuiltinFunctionType, CellType, FunctionType, MethodType
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

Module = TypeVar("Module", bound=torch.nn.Module)

_IMMUTABLE = frozenset({type(None), bool, int, float, str, torch.Size, FunctionType, BuiltinFunctionType})


class Untied(gpytorch.Module):
    """GPyTorch hooks a method of each module into that module. Without this cycle, its factors are freed at once."""

    def _register_load_state_dict_pre_hook(self, hook: Callable, with_module: bool = False) -> Any:
        is_own = hook == self._load_state_hook_ignore_shapes
        return None if is_own else super()._register_load_state_dict_pre_hook(hook, with_module)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._load_state_hook_ignore_shapes(*args)
        super()._load_from_state_dict(*args)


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
    if kind is Tensor and (value.grad_fn or not value.requires_grad):  # One that was computed keeps its graph.
        return memo.setdefault(id(value), value.clone())
    if isinstance(value, Interval | Prior) and not hasattr(kind, "__deepcopy__"):
        return copy_module(value, memo)
    return copy.deepcopy(value, memo)


def with_children(module: Module, **children: torch.nn.Module) -> Module:
    """A twin that has these children in place of its own, and shares everything else."""
    twin = object.__new__(type(module))
    twin.__dict__.update({k: v.copy() if isinstance(v, dict | set) else v for k, v in module.__dict__.items()})
    twin._modules.update(children)
    return twin


def substitute(module: Module, change: Callable[[Tensor], Tensor]) -> Module:
    """A twin that holds `change` of each tensor. Unlike `functional_call`, this leaves the module to other threads."""
    return _replace(module, change, {})


def _replace(value: Any, change: Callable[[Tensor], Tensor], twins: dict[int, Any]) -> Any:
    kind = type(value)
    if id(value) in twins:
        return twins[id(value)]
    if isinstance(value, Tensor):
        twins[id(value)] = change(value)
    elif isinstance(value, torch.nn.Module):
        twin = twins[id(value)] = object.__new__(kind)
        vars(twin).update(_replace(vars(value), change, twins))
    elif kind is dict or kind is OrderedDict:
        return kind((key, _replace(entry, change, twins)) for key, entry in value.items()) if value else kind()
    elif kind is list or kind is tuple or kind is set:
        return kind(_replace(entry, change, twins) for entry in value)
    elif kind is MethodType:
        return MethodType(value.__func__, twins.get(id(value.__self__), value.__self__))
    elif kind is FunctionType and value.__closure__:
        return _rebound(value, twins)
    return twins.get(id(value), value)


def _rebound(function: FunctionType, twins: dict[int, Any]) -> FunctionType:
    """A lambda that names `self` must see the twin."""
    cells = tuple(
        CellType(twins[id(cell.cell_contents)]) if cell != CellType() and id(cell.cell_contents) in twins else cell
        for cell in function.__closure__ or ()
    )
    if all(new is old for new, old in zip(cells, function.__closure__ or (), strict=True)):
        return function
    twin = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def tensors_of(module: torch.nn.Module) -> list[Tensor]:
    """All that `substitute` meets."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    substitute(module, note)
    return found
