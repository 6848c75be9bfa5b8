"""Running a public call as plain PyTorch on the host, which is the CPU, whatever mode the caller is in."""

import inspect
import sys
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

Decorated = TypeVar("Decorated", bound=Callable)


def eager(decorated: Decorated) -> Decorated:
    """The function, or the class with all its public members, made to run as plain PyTorch.

    `torch.compile` does not trace it, and a tensor that is made without a device lies on the CPU. Inference mode acts
    as `no_grad`, so that what is cached can be used in training later.

    A module's constructor and setters are only `untraced`: its parameters belong on the caller's device.
    """
    if not isinstance(decorated, type):
        return _wrap(decorated, _on_host)
    for name, member in list(vars(decorated).items()):
        if name.startswith("_") and name not in ("__init__", "__call__"):
            continue
        if inspect.isfunction(member):
            builds_module = name == "__init__" and issubclass(decorated, torch.nn.Module)
            setattr(decorated, name, untraced(member) if builds_module else eager(member))
        elif isinstance(member, classmethod | staticmethod):
            setattr(decorated, name, type(member)(eager(member.__func__)))
        elif isinstance(member, cached_property):
            member.func = eager(member.func)
        elif isinstance(member, property) and member.fget:
            setattr(decorated, name, property(eager(member.fget), member.fset and untraced(member.fset)))
    return decorated  # type: ignore[return-value]


def untraced(function: Decorated) -> Decorated:
    """The function, made so that `torch.compile` breaks its graph there and does not look inside."""
    return _wrap(function, lambda function, args, kwargs: function(*args, **kwargs))


def _wrap(function: Any, run: Callable) -> Any:
    """A function that calls `run(function, args, kwargs)`, hidden from `torch.compile`."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in sys.modules:  # Importing it takes seconds, and nothing is traced until someone has.
            return run(function, args, kwargs)
        return _untraced_call(run, function, args, kwargs)

    return wrapper


@torch._disable_dynamo
def _untraced_call(run: Callable, *arguments: Any) -> Any:
    return run(*arguments)


def _on_host(function: Callable, args: tuple, kwargs: dict) -> Any:
    """The function's result, computed outside inference mode and with the CPU as the default device."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return _on_host(function, args, kwargs)
    if not torch.empty(0).is_cpu:
        with torch.device("cpu"):
            return _on_host(function, args, kwargs)
    try:
        return function(*args, **kwargs)
    except RuntimeError as error:
        if is_transformed() and any(sign in str(error) for sign in ("have storage", "setup_context")):
            raise NotImplementedError(
                "`torch.func` works only on priors, kernels and likelihoods. Build meshes, Laplacians and modules "
                "outside the transformed function, and use `torch.autograd` for anything else."
            ) from error
        raise


def is_transformed() -> bool:
    """Whether this runs under `torch.func.grad`, `vmap` or their like."""
    return torch._C._are_functorch_transforms_active()


def has_float64(device: torch.device) -> bool:
    """Whether the device can hold float64 tensors. Apple's GPUs cannot."""
    if device.type == "cpu":
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def to_host(tensor: Tensor) -> Tensor:
    """The tensor in float64 on the CPU. It moves first, because its device may have no float64."""
    return tensor.cpu().double()


def to_format(tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor with the dtype and device of `like`. It converts first, since that device may have no float64."""
    return tensor.to(like.dtype).to(like.device)
