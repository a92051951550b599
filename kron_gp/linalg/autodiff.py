"""Differentiable solves and log-determinants. Gradients come from adjoints, never through CG or eigenvectors."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .interface import Engine, Gradients


class _Attached(torch.autograd.Function):
    """Gives a finished value its gradient."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, adjoint: Callable[[Tensor], Gradients], *inputs: Tensor) -> Tensor:
        # Carried by a saved tensor, the adjoint and the factorisations behind it are freed with the graph.
        carrier = value.new_empty(0)
        vars(carrier)["adjoint"] = adjoint
        ctx.save_for_backward(carrier, *inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        carrier, *inputs = ctx.saved_tensors
        with torch.no_grad():
            gradients = carrier.adjoint(upstream)
        if torch.is_grad_enabled():  # create_graph: a second derivative would silently miss terms
            gradients = [None if g is None else _FirstOrderOnly.apply(g, *inputs) for g in gradients]
        return None, None, *gradients


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> None:
        raise RuntimeError("kron_gp's solves and log-determinants are once differentiable: no second derivatives.")


def attach(value: Tensor, inputs: Sequence[Tensor], adjoint: Callable[[Tensor], Gradients]) -> Tensor:
    """`value`, with the gradient in `inputs` that `adjoint` makes of the gradient in the value."""
    return _Attached.apply(value, adjoint, *inputs) if torch.is_grad_enabled() else value


def solve(engine: Engine, rhs: Tensor, constant_matrix: bool = False) -> Tensor:
    """x = C⁻¹ rhs on ``(columns, *grid)``, with dx = C⁻¹ (d rhs - dC x). With `constant_matrix`, dC is left out."""
    system = engine.system
    with torch.no_grad():
        solved = engine.solve(rhs.detach())

    def adjoint(upstream: Tensor) -> Gradients:
        back = engine.solve(system.restrict(upstream.clone(memory_format=torch.contiguous_format)))
        return [back] if constant_matrix else [back, *system.adjoint(-back, solved)]

    return attach(solved, [rhs] if constant_matrix else [rhs, *system.inputs], adjoint)


def quadratic_form(engine: Engine, rhs: Tensor, solved: Tensor) -> Tensor:
    """bᵀ C⁻¹ b ``(columns,)`` for b = `rhs`, given x = C⁻¹ b. Its differential is 2 xᵀ db - xᵀ dC x."""
    system = engine.system
    with torch.no_grad():
        # After an iterative solve, 2 bᵀx - xᵀCx has the square of the error that bᵀx has.
        other = rhs if engine.direct else system.apply(solved).neg_().add_(rhs, alpha=2)
        value = system.total((other * solved).flatten(1).sum(1))

    def adjoint(upstream: Tensor) -> Gradients:
        weighted = solved * upstream.view(-1, *[1] * len(system.shape))
        return [2 * weighted, *system.adjoint(weighted.neg_(), solved)]

    return attach(value, [rhs, *system.inputs], adjoint) if torch.is_grad_enabled() else value


def logdet(engine: Engine) -> tuple[Tensor, Tensor]:
    """log|C|, whose differential is tr(C⁻¹ dC), and its standard error."""
    with torch.no_grad():
        result = engine.logdet()

    def adjoint(upstream: Tensor) -> Gradients:
        return [None if slope is None else upstream * slope for slope in result.gradient()]

    return attach(result.value, result.inputs, adjoint), result.error
