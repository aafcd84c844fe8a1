"""Values from outside autograd, which raise for a derivative that is not known instead of giving zero."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from sce_torch.errors import Unsupported


class _Unknown(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(source: Tensor, message: str) -> Tensor:
        return torch.zeros((), dtype=torch.float64)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise Unsupported(ctx.message)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> NoReturn:
        raise Unsupported(ctx.message)


def without_derivative(value: Tensor, source: Any, message: str) -> Tensor:
    """`value`, which depends on `source` in a way that autograd cannot see. Asking for that raises."""
    return value + _Unknown.apply(source, message) if isinstance(source, Tensor) else value


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, value: Tensor, gradient: Tensor, message: str) -> Tensor:
        ctx.gradient = lambda: without_derivative(gradient, x, message)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None, None]:
        return outer[..., None] * ctx.gradient(), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return (tangent * ctx.gradient()).sum(-1)


def first_order(x: Tensor, value: Tensor, gradient: Tensor, message: str) -> Tensor:
    """f(x) for x (..., M), with this `value` (...) and `gradient` (..., M); a second derivative raises."""
    # The copy keeps its place in the graph if the caller changes x in place.
    return _FirstOrder.apply(x.clone(), value, gradient, message)
