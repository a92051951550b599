"""Differentiable solves and log-determinants. Gradients come from adjoints, never through CG or eigenvectors."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..internals import graph_is_kept
from .interface import Engine, Gradients
from .memory import full_precision
from .system import System
from .threads import on_free_cores


class _Attached(torch.autograd.Function):
    """Gives a finished value its gradient."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, adjoint: Callable[[Tensor], Gradients], *inputs: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        ctx.save_for_backward(value.new_empty(0), *inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        _, *inputs = ctx.saved_tensors
        with torch.no_grad(), full_precision(), on_free_cores():
            gradients = ctx.adjoint(upstream)
        if not graph_is_kept():  # the factorisations behind the adjoint go with the saved tensors
            ctx.adjoint = None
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


class _ConstantSolve(torch.autograd.Function):
    """C⁻¹ rhs is its own adjoint, so with C held still it has derivatives of any order."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, engine: Engine) -> Tensor:
        ctx.engine = engine
        solved = engine.solve(engine.system.restrict(rhs.clone(memory_format=torch.contiguous_format)))
        engine.rest()
        return solved

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return _ConstantSolve.apply(upstream, ctx.engine), None


def solve(engine: Engine, rhs: Tensor, known: Tensor | None = None) -> Tensor:
    """x = C⁻¹ rhs on ``(columns, *grid)``, with dx = C⁻¹ (d rhs - dC x). Its value may be `known` already."""
    system = engine.system
    if not torch.is_grad_enabled():
        return engine.solve(rhs)
    if known is None and not any(tensor.requires_grad for tensor in system.inputs):
        return _ConstantSolve.apply(rhs, engine)
    with torch.no_grad():
        solved = engine.solve(rhs.detach()) if known is None else known

    def adjoint(upstream: Tensor) -> Gradients:
        back = engine.solve(system.restrict(upstream.clone(memory_format=torch.contiguous_format)))
        engine.rest()
        return [back, *system.adjoint(-back, solved)]

    return attach(solved, [rhs, *system.inputs], adjoint)


def quadratic_form(engine: Engine, rhs: Tensor, solved: Tensor) -> Tensor:
    """bᵀ C⁻¹ b ``(columns,)`` for b = `rhs`, given x = C⁻¹ b. Its differential is 2 xᵀ db - xᵀ dC x."""
    system = engine.system
    with torch.no_grad():
        # After an iterative solve, 2 bᵀx - xᵀCx has the square of the error that bᵀx has.
        other = rhs if engine.direct and not engine.rough else system.apply(solved).neg_().add_(rhs, alpha=2)
        value = system.total((other * solved).flatten(1).sum(1))

    if not torch.is_grad_enabled():
        return value
    inputs, gradient = engine.form()

    def adjoint(upstream: Tensor) -> Gradients:
        weighted = solved * upstream.view(-1, *[1] * len(system.shape))
        with system.together():
            return [2 * weighted, *gradient(weighted.neg_(), solved)]

    return attach(value, [rhs, *inputs], adjoint)


def logdet(engine: Engine) -> tuple[Tensor, Tensor]:
    """log|C|, whose differential is tr(C⁻¹ dC), and its standard error."""
    with torch.no_grad():
        result = engine.logdet()

    gradient = None if engine.frugal else result.gradient

    def adjoint(upstream: Tensor) -> Gradients:
        with engine.system.together():
            gradients = (gradient or engine.logdet().gradient)(upstream)
        engine.rest()
        return gradients

    return attach(result.value, result.inputs, adjoint), result.error


def product(system: System, x: Tensor) -> Tensor:
    """K x on ``(columns, *grid)``, without the noise."""
    with torch.no_grad():
        value = system.prior(x.detach())

    def adjoint(upstream: Tensor) -> Gradients:
        upstream = upstream.contiguous()
        return [system.prior(upstream), *(g for term in system.terms for g in term.adjoint(upstream, x.detach()))]

    return attach(value, [x, *system.inputs[1:]], adjoint)
