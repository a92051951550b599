"""Exact solves with what linear_operator composes from our operators. Its own are loose CG and a random estimate."""

import functools
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    DiagLinearOperator,
    MatmulLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from ..internals import operands
from ..linalg import memory
from .base import StructuredOperator
from .exact import Dense, ExactRoots, announce_dense

_WIDEST_AMPLITUDES = 1e4  # the largest over the least, up to which the noise can be divided by their squares


@dataclass
class Rescaled:
    """D C D with its blocks' rows interleaved: `inner` is C ``(*batch, blocks, n, n)``, or has no dim of `blocks`."""

    inner: Any
    amplitudes: Tensor | None = None
    blocks: int | None = None

    def inward(self, rhs: Tensor) -> Tensor:
        """Columns as `inner` takes them."""
        rhs = rhs[:, None] if rhs.dim() == 1 else rhs
        rhs = rhs if self.amplitudes is None else rhs / self.amplitudes[..., None]
        return rhs if self.blocks is None else rhs.unflatten(-2, (-1, self.blocks)).transpose(-3, -2)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solved = self.inner.solve(self.inward(right_tensor))
        solved = solved if self.blocks is None else solved.transpose(-3, -2).flatten(-3, -2)
        solved = solved if self.amplitudes is None else solved / self.amplitudes[..., None]
        solved = solved if left_tensor is None else left_tensor @ solved
        return solved[..., 0] if right_tensor.dim() == 1 else solved

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = None if inv_quad_rhs is None else self.inward(inv_quad_rhs)
        forms, determinant = self.inner.inv_quad_logdet(rhs, logdet, False)
        if forms is not None:
            forms = forms if self.blocks is None else forms.sum(-2)
            forms = forms.sum(-1) if reduce_inv_quad else forms
        if determinant is not None and self.blocks is not None:
            determinant = determinant.sum(-1)
        if determinant is not None and self.amplitudes is not None:
            determinant = determinant + self.amplitudes.square().log().sum(-1)
        return forms, determinant


def _structured(operator: Any) -> StructuredOperator | None:
    operator = getattr(operator, "evaluated", operator)
    return operator if isinstance(operator, StructuredOperator) else None


def _chain(operator: LinearOperator) -> list[LinearOperator]:
    if type(operator) is MatmulLinearOperator:
        return [*_chain(operator.left_linear_op), *_chain(operator.right_linear_op)]
    return [operator]


def _summands(operator: LinearOperator) -> list[LinearOperator]:
    if isinstance(operator, SumLinearOperator):
        return [summand for part in operator.linear_ops for summand in _summands(part)]
    return [operator]


def combined(operator: LinearOperator) -> LinearOperator:
    """A sum taken again with ours first, since only ours know which of the others they can take in."""
    parts = [getattr(part, "evaluated", part) for part in _summands(operator)]
    parts.sort(key=lambda part: not isinstance(part, StructuredOperator))
    return reduce(add, parts) if isinstance(parts[0], StructuredOperator | Dense) else operator


def _kept_structured(operator: LinearOperator) -> Rescaled | None:
    """Independent outputs, or D K D; either plus a diagonal."""
    summands = _summands(operator)
    priors = [part for part in summands if not isinstance(part, DiagLinearOperator)]
    if len(priors) != 1:
        return None
    nothing = torch.zeros(operator.shape[-1], dtype=operator.dtype, device=operator.device)
    noise = reduce(add, (part.diagonal() for part in summands if part is not priors[0]), nothing)
    if type(priors[0]) is BlockInterleavedLinearOperator and (kernel := _structured(priors[0].base_linear_op)):
        blocks = priors[0].num_blocks
        return Rescaled(kernel.add_diagonal(noise.unflatten(-1, (-1, blocks)).mT), blocks=blocks)
    chain = _chain(priors[0])
    if len(chain) != 3 or not all(isinstance(side, DiagLinearOperator) for side in chain[::2]):
        return None
    left, right, kernel = chain[0].diagonal(), chain[2].diagonal(), _structured(chain[1])
    if kernel is None or not torch.equal(left, right) or not _WIDEST_AMPLITUDES * left.abs().min() > left.abs().max():
        return None
    amplitudes = (left + right) / 2  # so that each side gets its half of the gradient
    return Rescaled(kernel.add_diagonal(noise / amplitudes.square()), amplitudes)


def exactly(operator: LinearOperator) -> Any:
    """The same matrix as `operator`, with an exact `solve` and `inv_quad_logdet`: structured if it can be."""
    if isinstance(operator := combined(operator), StructuredOperator | Dense):
        return operator
    if (kept := _kept_structured(operator)) is not None:
        return kept
    rows = operator.shape[-1]
    memory.require(48 * operator.shape.numel(), operator.device, f"A dense covariance of {rows:,} rows")
    announce_dense(rows, f"since a {type(_summands(operator)[0]).__name__} hides the grid.")
    return Dense(operator.to_dense())


def _holds_ours(operator: Any) -> bool:
    return (
        isinstance(operator, ExactRoots)
        or hasattr(type(operator), "evaluated")
        or any(map(_holds_ours, operands(operator)))
    )


def _exact_if_ours(name: str) -> None:
    """Our operators have their own method of that `name`. What is composed from them would get the stock one."""
    stock = getattr(LinearOperator, name)

    @functools.wraps(stock)
    def method(self: LinearOperator, *arguments: Any, **options: Any) -> Any:
        if _holds_ours(self) and self.is_square:
            return getattr(exactly(self), name)(*arguments, **options)
        return stock(self, *arguments, **options)

    setattr(LinearOperator, name, method)


@functools.cache
def keep_compositions_exact() -> None:
    """Called once one of our operators exists. Until then linear_operator is left as it is."""
    for name in ("solve", "inv_quad_logdet"):
        _exact_if_ours(name)
