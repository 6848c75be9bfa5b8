"""`torch.func` and forward mode, for functions that only ordinary autograd can run.

Inside an autograd Function, torch has unwrapped the tensors of every transform. So the whole function f is run inside
one, `_Opaque`, and each of its rules is again an `_Opaque` call. The backward rule is the map v ↦ Jᵀv, by ordinary
autograd. That map is linear in v, so its own vector-Jacobian product is t ↦ Jt, which is the forward rule. Transforms
can therefore be nested to any order that autograd itself can differentiate.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from gpmanifold._eager import eager, is_transformed

# A function of ordinary tensors, which no transform has wrapped.
Plain = Callable[..., tuple[Tensor, ...]]
_UNSEEN_TENSOR = (
    "`torch.func` and forward mode reach only the tensors that the module holds, but its Laplacian or density reads "
    "another that is differentiated. Detach that, make it a parameter of a `Metric` or of the density, or use "
    "`torch.autograd`."
)


def needs_rules() -> bool:
    """Whether the caller is under a transform or within `forward_ad.dual_level`, and so needs `with_rules`."""
    return is_transformed() or forward_ad._current_level >= 0


def with_rules(function: Callable[..., Tensor], tensors: Sequence[Tensor], *, maps_last: bool = False) -> Tensor:
    """`function(*tensors)` with rules for every transform. It raises if it reads another tensor that needs gradients.

    `maps_last` says that a new first dimension of the last tensor becomes one of the result, so `vmap` needs no loop.
    """
    is_tracked = torch.is_grad_enabled()

    def checked(*plain: Tensor) -> tuple[Tensor]:
        if torch.is_grad_enabled():  # For a derivative, so it has been checked before.
            return (function(*plain),)
        with torch.set_grad_enabled(is_tracked), _RefuseTransformedTensors():
            result = function(*(tensor.detach() for tensor in plain))
        if result.requires_grad:
            raise NotImplementedError(_UNSEEN_TENSOR)
        return (result,)

    return _Opaque.apply(checked, maps_last, *tensors)[0]


class _RefuseTransformedTensors(TorchFunctionMode):
    """Raises on a transform's tensor that a closure brings in, which would otherwise pass for a constant."""

    def __torch_function__(self, function: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if any(isinstance(arg, Tensor) and _belongs_to_a_transform(arg) for arg in (*args, *(kwargs or {}).values())):
            raise NotImplementedError(_UNSEEN_TENSOR)
        return function(*args, **kwargs or {})


def _belongs_to_a_transform(tensor: Tensor) -> bool:
    return _functorch.maybe_get_level(tensor) > 0  # A plain tensor has −1, and one whose transform has ended −2.


def refuse_tangents(*tensors: Tensor) -> None:
    """Raise if forward mode is differentiating any of these tensors."""
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise NotImplementedError(_UNSEEN_TENSOR)


class _Opaque(torch.autograd.Function):
    """A function that the transforms do not look into, with its rules for reverse mode, forward mode and `vmap`."""

    @staticmethod
    @eager
    def forward(function: Plain, maps_last: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(result.clone() for result in function(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.function, ctx.formats = inputs[0], [(result.shape, result.dtype, result.device) for result in output]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[2:])
        ctx.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple:
        wanted = ctx.needs_input_grad[2:]
        filled = [zero if gradient is None else gradient for gradient, zero in zip(gradients, _zeros(ctx), strict=True)]
        results = iter(
            _Opaque.apply(partial(_vector_jacobian_product, ctx.function, wanted), False, *ctx.saved_tensors, *filled)
        )
        return None, None, *(next(results) if is_wanted else None for is_wanted in wanted)

    @staticmethod
    def jvp(ctx: Any, *all_tangents: Tensor | None) -> tuple:
        tangents, zeros = all_tangents[2:], _zeros(ctx)
        backward = partial(_vector_jacobian_product, ctx.function, [tangent is not None for tangent in tangents])
        forward = partial(_vector_jacobian_product, backward, [False] * len(tangents) + [True] * len(zeros))
        return _Opaque.apply(forward, False, *ctx.saved_tensors, *zeros, *(t for t in tangents if t is not None))

    @staticmethod
    def vmap(info: Any, in_dims: tuple, function: Plain, maps_last: bool, *tensors: Tensor) -> tuple:
        dims = in_dims[2:]
        if maps_last and all(dim is None for dim in dims[:-1]):
            return _Opaque.apply(function, True, *tensors[:-1], tensors[-1].movedim(dims[-1], 0)), 0
        members = (
            [tensor if dim is None else tensor.select(dim, member) for tensor, dim in zip(tensors, dims, strict=True)]
            for member in range(info.batch_size)
        )
        results = [_Opaque.apply(function, maps_last, *member) for member in members]
        return tuple(map(torch.stack, zip(*results, strict=True))), 0


def _zeros(ctx: Any) -> list[Tensor]:
    """A tensor of zeros like each output."""
    return [torch.zeros(shape, dtype=dtype, device=device) for shape, dtype, device in ctx.formats]


def _vector_jacobian_product(function: Plain, wanted: Sequence[bool], *arguments: Tensor) -> tuple[Tensor, ...]:
    """The gradients in the wanted inputs. `arguments` are the inputs, and then a gradient for each output."""
    is_nested = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [
            tensor.view_as(tensor) if is_nested and tensor.requires_grad else tensor.detach().requires_grad_(is_wanted)
            for tensor, is_wanted in zip(arguments, wanted, strict=False)
        ]
        chosen = [tensor for tensor, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
        pairs = zip(function(*inputs), arguments[len(wanted) :], strict=True)
        total = sum((output * gradient).sum().cpu() for output, gradient in pairs)
        if not (isinstance(total, Tensor) and total.requires_grad):
            return tuple(map(torch.zeros_like, chosen))
        return torch.autograd.grad(total, chosen, create_graph=is_nested, materialize_grads=True)
