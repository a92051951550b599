"""Values that come from a fast route, and gradients that are worked out by another only if they are asked for."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..internals import refuse_transforms
from .memory import full_precision
from .system import accumulate

# From the gradient g in the value, and whether it will be differentiated again, to scalars that add up to Σ g · value.
Terms = Callable[[Tensor, bool], Iterable[Tensor]]


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, terms: Terms, *inputs: Tensor) -> Tensor:
        ctx.terms = terms
        ctx.save_for_backward(*inputs)  # so that changing one in place is noticed
        ctx.inputs = inputs
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        refuse_transforms(upstream)
        again, total = torch.is_grad_enabled(), None
        _ = ctx.saved_tensors
        with torch.enable_grad(), full_precision():
            weights = upstream.detach().requires_grad_(again and upstream.requires_grad)
            for term in ctx.terms(weights, again):
                if term.requires_grad:
                    slopes = torch.autograd.grad(term, ctx.inputs, None, True, again, materialize_grads=True)
                    total = accumulate(total, slopes)
        if total is not None and weights.requires_grad:
            total = _Through.apply(upstream, weights, *total)
        return None, None, *(total or [None] * len(ctx.inputs))


class _Through(torch.autograd.Function):
    """Gradients that were made from a detached copy of `upstream`, made to depend on `upstream` itself again."""

    @staticmethod
    def forward(ctx: Any, upstream: Tensor, copy: Tensor, *gradients: Tensor) -> tuple[Tensor, ...]:
        ctx.copy, ctx.gradients = copy, gradients
        return tuple(gradient.clone() for gradient in gradients)

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        live = [pair for pair in zip(ctx.gradients, outer, strict=True) if pair[0].requires_grad]
        options: dict[str, Any] = {
            "retain_graph": True,
            "create_graph": torch.is_grad_enabled(),
            "materialize_grads": True,
        }
        (slope,) = (
            torch.autograd.grad([g for g, _ in live], ctx.copy, [o for _, o in live], **options) if live else (None,)
        )
        return slope, None, *outer


def independent(inputs: Sequence[Tensor]) -> bool:
    """Whether none was computed from another, which `deferred` would count twice."""
    live = [tensor for tensor in inputs if tensor.requires_grad]
    if all(tensor.is_leaf for tensor in live):
        return True
    nodes = {torch.autograd.graph.get_gradient_edge(tensor).node for tensor in live}
    pending, seen = list(nodes), set[Any]()
    while pending:
        earlier = {node for node, _ in pending.pop().next_functions if node is not None} - seen
        seen |= earlier
        pending += earlier
    return not nodes & seen


def deferred(value: Tensor, inputs: Sequence[Tensor], terms: Terms) -> Tensor:
    """`value` with the derivatives of `terms` in `inputs`, none of which may depend on another."""
    inputs = list({id(tensor): tensor for tensor in inputs if tensor.requires_grad}.values())
    return _Deferred.apply(value, terms, *inputs) if inputs and torch.is_grad_enabled() else value


def refusing(value: Tensor, inputs: Sequence[Tensor], message: str) -> Tensor:
    """`value`, whose gradient is an error rather than silently zero."""

    def refuse(upstream: Tensor, again: bool) -> Iterable[Tensor]:
        raise RuntimeError(message)

    return deferred(value, inputs, refuse)
