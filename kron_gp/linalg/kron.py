"""Kronecker products of dense matrices, applied to grid-shaped vectors without forming them."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from . import memory
from .memory import Precisions, Scratch

# A pass along a narrow axis costs as much as one of half this width, so neighbouring narrow axes share one.
_MERGED_WIDTH = 100


def kron(matrices: Sequence[Tensor]) -> Tensor:
    """The product itself, for small sizes; leading batch dimensions broadcast."""

    def pair(a: Tensor, b: Tensor) -> Tensor:
        return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-4, -3).flatten(-2, -1)

    return reduce(pair, matrices)


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """One vector per axis, ``(..., n_i)``, to their product on the flattened grid, ``(..., prod n_i)``."""
    return reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).flatten(-2), vectors)


def unravel(index: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Flat C-order positions to one index per axis."""
    return [index // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]


def _merged(matrices: Sequence[Tensor]) -> list[Tensor]:
    merged = [matrices[0]]
    for matrix in matrices[1:]:
        before, width = max(merged[-1].shape), max(matrix.shape)
        if before * width <= _MERGED_WIDTH or min(before, width) == 1:
            merged[-1] = kron([merged[-1], matrix])
        else:
            merged.append(matrix)
    return merged


class Kron:
    """x -> (A_1 ⊗ ... ⊗ A_k) x for constant, possibly rectangular, A_i. Costs 2 M Σ n_i a column.

    Each GEMM reads the last axis and writes it first, so no pass permutes and every GEMM is wide.
    """

    def __init__(self, matrices: Sequence[Tensor]) -> None:
        self.matrices = [matrix.detach() for matrix in matrices]
        self.shape = tuple(matrix.shape[0] for matrix in matrices)
        self._stages = [Precisions(matrix.contiguous()) for matrix in reversed(_merged(self.matrices))]

    def _like(self, matrices: Sequence[Tensor]) -> "Kron":
        return Kron(matrices)

    def transposed(self) -> "Kron":
        return self._like([matrix.mT for matrix in self.matrices])

    def squared(self) -> "Kron":
        """The elementwise square, which takes variances in one basis to variances in the other."""
        return self._like([matrix.square() for matrix in self.matrices])

    @property
    def flops(self) -> float:
        size, total = math.prod(stage.value.shape[1] for stage in self._stages), 0.0
        for stage in self._stages:
            rows, cols = stage.value.shape
            total += 2 * size * max(rows, 20)
            size = size // cols * rows
        return total

    def __call__(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        count, scratch = len(x), scratch or Scratch()
        x = x.contiguous()
        out = memory.empty((count, *self.shape), x) if out is None else out
        for number, stage in enumerate(self._stages):
            matrix = stage.like(x)
            rows, cols = matrix.shape
            source = x.view(count, -1, cols)
            shape = (count, rows, source.shape[1])
            last = number == len(self._stages) - 1
            x = out.view(shape) if last else scratch.take(number % 2, shape, x)
            if source.shape[1] == 1:
                torch.mm(source[:, 0], matrix.mT, out=x.view(count, rows))
            elif count == 1:
                torch.mm(matrix, source[0].mT, out=x[0])
            else:
                torch.bmm(matrix.expand(count, rows, cols), source.mT, out=x)
        return out.view(count, *self.shape)


def gram(vectors: Sequence[Tensor], index: Sequence[Tensor], weights: Tensor) -> Tensor:
    """Φᵀ diag(weights) Φ, where column p of Φ is the product over axes i of ``vectors[i][:, index[i][p]]``.

    One axis is summed out for every pair of its distinct vectors first, so p columns cost about
    r² M + p² M / n, not p² M.
    """
    size, cells = len(index[0]), weights.numel()
    distinct = [torch.unique(column, return_inverse=True, return_counts=True) for column in index]

    def cost(axis: int) -> float:
        rank = len(distinct[axis][0])
        return rank**2 * cells + (size + 30 * rank) * size * cells / weights.shape[axis]

    axis = min(range(len(vectors)), key=cost)
    chosen, group, counts = distinct[axis]
    order = torch.argsort(group, stable=True)
    group, bounds = group[order], [0, *counts.cumsum(0).tolist()]
    along = vectors[axis][:, chosen]
    others = [other for other in range(len(vectors)) if other != axis]
    lines = weights.movedim(axis, 0).reshape(len(along), -1)
    result = weights.new_zeros(size, size)
    for part in memory.chunks(lines.shape[1], size, 2**21):
        place = torch.arange(part.start, part.stop, device=weights.device)
        rest = weights.new_ones(size, len(place))
        for other, rows in zip(others, unravel(place, [weights.shape[other] for other in others]), strict=True):
            rest *= vectors[other].mT[index[other][order]][:, rows]
        for member, (start, stop) in enumerate(zip(bounds, bounds[1:], strict=False)):
            pairs = (along[:, : member + 1] * along[:, member, None]).mT @ lines[:, part]
            result[start:stop, :stop].addmm_(rest[start:stop], pairs[group[:stop]].mul_(rest[:stop]).mT)
    result = result.tril_() + result.tril(-1).mT
    back = torch.argsort(order)
    return result[back].gather(1, back.expand(size, size))
