"""Rows of coordinates: their distinct points, and their places in a grid."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg import memory


def distinct(x: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of ``(n, d)``, sorted, and each row's place among them. `unique(dim=0)` is far slower."""
    _, code = torch.unique(x[:, 0], return_inverse=True)
    for column in x.mT[1:]:
        values, rank = torch.unique(column, return_inverse=True)
        _, code = torch.unique(code * len(values) + rank, return_inverse=True)
    count = int(code.max()) + 1 if len(code) else 0
    return x.new_empty(count, x.shape[1]).index_copy_(0, code, x), code


def extended(old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """`old` followed by the points of `new` that it lacks (`old` itself if none), and each new point's place."""
    points, code = distinct(torch.cat([old, new]))
    positions = torch.arange(len(old), device=old.device)
    place = torch.full((len(points),), -1, device=old.device).scatter_reduce_(0, code[: len(old)], positions, "amax")
    missing = (place < 0).nonzero()[:, 0]
    place[missing] = len(old) + torch.arange(len(missing), device=old.device)
    return torch.cat([old, points[missing]]) if len(missing) else old, place[code[len(old) :]]


def flat_index(places: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    index = places[0]
    for place, size in zip(places[1:], shape[1:], strict=True):
        index = index * size + place
    return index


def grid_rows(axes: Sequence[Tensor]) -> Tensor:
    """Every cell's coordinates, in C order."""
    shape = torch.Size(map(len, axes))
    memory.require(16 * sum(axis.shape[1] for axis in axes) * shape.numel(), axes[0].device, "Every cell's coordinates")
    spread = [axis.view(*[1] * n, len(axis), *[1] * (len(axes) - n - 1), -1) for n, axis in enumerate(axes)]
    return torch.cat([axis.expand(*shape, -1) for axis in spread], -1).flatten(0, -2)
