"""Weighted inner products among chosen columns of a Kronecker product."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import memory
from .kron import unravel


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
    for chunk in memory.chunks(lines.shape[1], size, memory.working_set(weights.device)):
        place = torch.arange(chunk.start, chunk.stop, device=weights.device)
        rest = weights.new_ones(size, len(place))
        for other, rows in zip(others, unravel(place, [weights.shape[other] for other in others]), strict=True):
            rest *= vectors[other].mT[index[other][order]][:, rows]
        for member, (start, stop) in enumerate(zip(bounds, bounds[1:], strict=False)):
            pairs = (along[:, : member + 1] * along[:, member, None]).mT @ lines[:, chunk]
            result[start:stop, :stop].addmm_(rest[start:stop], pairs[group[:stop]].mul_(rest[:stop]).mT)
    result = result.tril_() + result.tril(-1).mT
    back = torch.argsort(order)
    return result[back].gather(1, back.expand(size, size))
