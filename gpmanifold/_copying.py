"""Quick copies of torch modules: deep, with other children, or with other tensors.

Speed matters, because GPyTorch copies a model several times for each gradient that Pyro asks for.
"""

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


class AcyclicModule(gpytorch.Module):
    """A GPyTorch module without a reference cycle, so that its large factors are freed as soon as it is dropped.

    GPyTorch registers a method of each module as a hook on that same module. This class calls the method directly.
    """

    def _register_load_state_dict_pre_hook(self, hook: Callable, with_module: bool = False) -> Any:
        is_own = hook == self._load_state_hook_ignore_shapes
        return None if is_own else super()._register_load_state_dict_pre_hook(hook, with_module)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._load_state_hook_ignore_shapes(*args)
        super()._load_from_state_dict(*args)


def copy_module(module: Module, memo: dict) -> Module:
    """A deep copy, without `copy.deepcopy`'s slow way through pickling for each of a module's empty hook tables."""
    duplicate = memo[id(module)] = object.__new__(type(module))
    duplicate.__dict__.update({name: _copy(value, memo) for name, value in module.__dict__.items()})
    return duplicate


def _copy(value: Any, memo: dict) -> Any:
    """A deep copy of one of a module's attributes. The common types are handled here, since that is quicker."""
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    if id(value) in memo:
        return memo[id(value)]
    if kind is dict or kind is OrderedDict:
        duplicate = memo[id(value)] = kind()
        for key, entry in value.items():
            duplicate[_copy(key, memo)] = _copy(entry, memo)
        return duplicate
    if kind is tuple:
        return tuple(_copy(entry, memo) for entry in value)
    if kind is set:
        return memo.setdefault(id(value), {_copy(entry, memo) for entry in value})
    if kind is partial:
        return partial(_copy(value.func, memo), *_copy(value.args, memo), **_copy(value.keywords, memo))
    if kind is Tensor and (value.grad_fn or not value.requires_grad):  # A computed tensor keeps its graph.
        return memo.setdefault(id(value), value.clone())
    if isinstance(value, Interval | Prior) and not hasattr(kind, "__deepcopy__"):
        return copy_module(value, memo)
    return copy.deepcopy(value, memo)


def with_children(module: Module, **children: torch.nn.Module) -> Module:
    """A copy that has these children in place of its own, and shares everything else."""
    duplicate = object.__new__(type(module))
    duplicate.__dict__.update({k: v.copy() if isinstance(v, dict | set) else v for k, v in module.__dict__.items()})
    duplicate._modules.update(children)
    return duplicate


def substitute(module: Module, change: Callable[[Tensor], Tensor]) -> Module:
    """A copy that holds `change(tensor)` in place of each tensor.

    Unlike `torch.func.functional_call`, this never alters the module, so other threads can go on using it.
    """
    return _replace(module, change, {})


def _replace(value: Any, change: Callable[[Tensor], Tensor], duplicates: dict[int, Any]) -> Any:
    """`value` with its tensors changed. `duplicates` holds the results so far by id, so what was shared stays so."""
    kind = type(value)
    if id(value) in duplicates:
        return duplicates[id(value)]
    if isinstance(value, Tensor):
        duplicates[id(value)] = change(value)
    elif isinstance(value, torch.nn.Module):
        duplicate = duplicates[id(value)] = object.__new__(kind)
        vars(duplicate).update(_replace(vars(value), change, duplicates))
    elif kind is dict or kind is OrderedDict:
        return kind((key, _replace(entry, change, duplicates)) for key, entry in value.items()) if value else kind()
    elif kind is list or kind is tuple or kind is set:
        return kind(_replace(entry, change, duplicates) for entry in value)
    elif kind is MethodType:
        return MethodType(value.__func__, duplicates.get(id(value.__self__), value.__self__))
    elif kind is FunctionType and value.__closure__:
        return _with_new_closure(value, duplicates)
    return duplicates.get(id(value), value)


def _with_new_closure(function: FunctionType, duplicates: dict[int, Any]) -> FunctionType:
    """The function with its closure pointing at the copies, so that a lambda that names `self` sees the copy."""
    cells = tuple(
        CellType(duplicates[id(cell.cell_contents)])
        if cell != CellType() and id(cell.cell_contents) in duplicates
        else cell
        for cell in function.__closure__ or ()
    )
    if all(new is old for new, old in zip(cells, function.__closure__ or (), strict=True)):
        return function
    duplicate = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__, cells)
    duplicate.__kwdefaults__ = function.__kwdefaults__
    return duplicate


def tensors_of(module: torch.nn.Module) -> list[Tensor]:
    """Every tensor that `substitute` would change, in the order in which it would."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    substitute(module, note)
    return found
