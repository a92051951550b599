"""Batch members that are solved together.

Their vectors are stacked along the first dimension, all members' first columns and then all their second ones, so code
that treats columns separately needs to know nothing of members. What belongs to a member has `batch` in front:
``(members,)``, or ``()`` for a lone one and for what all share.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from . import memory
from .errors import ConvergenceError

Batch = tuple[int, ...]


@dataclass
class BatchMember:
    """`count` consecutive members of a batch of this `shape`. Runs of one batch share the kernels `evaluated`."""

    shape: Batch = ()
    start: int = 0
    count: int = 1
    evaluated: dict[tuple[int, ...], tuple[Any, ...]] = field(default_factory=dict)

    def run(self, members: range) -> "BatchMember":
        return replace(self, start=members.start, count=len(members))

    @property
    def batch(self) -> Batch:
        return (self.count,) if self.count > 1 else ()

    def blame(self, error: ConvergenceError, number: int) -> ConvergenceError:
        """Make `error` name the member with that `number` among these."""
        error.member = self.start + number
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        index = [error.member // stride % size for stride, size in zip(strides, self.shape, strict=True)]
        error.args = (f"Batch member {index}: {error}",)
        return error

    def pick(self, tensor: Tensor, trailing: int) -> Tensor:
        """These members' part of a tensor that broadcasts to the batch; the tensor itself if it has no batch."""
        if tensor.dim() == trailing:
            return tensor
        own = tensor.shape[tensor.dim() - trailing :]
        flat = tensor.expand(*self.shape, *own).reshape(math.prod(self.shape), *own)
        if self.count == 1:
            return flat[self.start]
        return flat if self.count == len(flat) else flat[self.start : self.start + self.count]

    def each(self, tensor: Tensor, trailing: int) -> Tensor:
        """The same, with `batch` in front in any case."""
        picked = self.pick(tensor, trailing)
        return picked if picked.dim() > trailing or not self.batch else picked.expand(self.count, *picked.shape)

    def scalar(self, parameter: Tensor, trailing: int) -> Tensor:
        picked = self.pick(parameter, trailing)
        return picked.reshape(picked.shape[: picked.dim() - trailing]).double()


def by_member(x: Tensor, batch: Batch) -> Tensor:
    """A view ``(columns, *batch, ...)``, against which the members' own tensors broadcast."""
    return x.unflatten(0, (-1, *batch)) if batch else x


def padded(values: Tensor, dims: int) -> Tensor:
    """One value for each member, to broadcast against `dims` further dimensions."""
    return values.reshape(*values.shape, *[1] * dims) if values.dim() else values


def for_rows(values: Any, rows: int) -> Any:
    """One value for each member, repeated for each of its columns."""
    return values.repeat(rows // len(values)) if isinstance(values, Tensor) and values.dim() else values


def as_columns(x: Tensor, batch: Batch) -> Tensor:
    """``(rows, n) -> (*batch, n, columns)``."""
    return by_member(x, batch).movedim(0, -1)


def as_rows(x: Tensor) -> Tensor:
    """The way back."""
    return x.movedim(-1, 0).flatten(0, -2)


def gather(x: Tensor, index: Tensor) -> Tensor:
    """``(rows, n)`` at each member's own `index`, ``(*batch, k)``."""
    split = by_member(x, index.shape[:-1])
    return split.gather(-1, index.expand(*split.shape[:-1], -1)).flatten(0, -2)


def put(out: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """The reverse, in place."""
    source = by_member(values, index.shape[:-1])
    by_member(out, index.shape[:-1]).scatter_(-1, index.expand_as(source), source)
    return out


def times(x: Tensor, matrix: Tensor) -> Tensor:
    """``(rows, k)`` times each member's own `matrix`, ``(*batch, k, l)``."""
    if matrix.dim() == 2:
        return x @ matrix
    return (by_member(x, matrix.shape[:1]).transpose(0, 1) @ matrix).transpose(0, 1).flatten(0, 1)


def row_chunks(rows: int, batch: Batch, size: float, budget: float = memory.CHUNK) -> list[slice]:
    """`memory.chunks` that never part a column's members."""
    members = math.prod(batch)
    return [slice(c.start * members, c.stop * members) for c in memory.chunks(rows // members, size * members, budget)]


def principal_block(apply: Callable[[Tensor], Tensor], index: Tensor, size: int, like: Tensor) -> Tensor:
    """``(*batch, k, k)`` of a symmetric map on ``(rows, size)``, at each member's `index`, by k products."""
    batch, places, blocks = index.shape[:-1], index.movedim(-1, 0).reshape(-1, 1), []
    for chunk in row_chunks(len(places), batch, size, memory.working_set(like.device)):
        blocks.append(gather(apply(like.new_zeros(len(places[chunk]), size).scatter_(1, places[chunk], 1)), index))
    return as_columns(torch.cat(blocks), batch).contiguous()
