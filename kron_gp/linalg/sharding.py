"""A grid split along one axis over the ranks of `torch.distributed`.

A product along that axis takes two all-to-all exchanges: each rank trades its block of the axis for whole lines
along it, multiplies them, and trades back. No rank ever holds more than its share of a vector.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
import torch.distributed as dist
from torch import Tensor

from .decompose import generator, randn
from .factors import DenseFactor, Factor
from .kron import Kron
from .memory import Scratch


class Sharding:
    """Ranks hold consecutive blocks of `axis`. Every rank must make the same calls in the same order."""

    def __init__(self, axis: int, points: Tensor) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "shard= needs torch.distributed.init_process_group() first; start the script with torchrun."
            )
        self.axis, self.rank, self.ranks = axis, dist.get_rank(), dist.get_world_size()
        sizes = points.new_zeros(self.ranks)
        sizes[self.rank] = len(points)
        self.sizes = [int(size) for size in self.total(sizes).tolist()]
        self.start = sum(self.sizes[: self.rank])
        self.own = slice(self.start, self.start + len(points))
        self.points = points.new_zeros(sum(self.sizes), points.shape[1])  # the whole axis
        self.points[self.own] = points
        self.points = self.total(self.points)
        self.bytes_sent = 0

    @staticmethod
    def total(local: Tensor) -> Tensor:
        result = local.detach().clone()
        dist.all_reduce(result)
        return result

    @staticmethod
    def largest(local: Tensor) -> Tensor:
        result = local.detach().clone()
        dist.all_reduce(result, dist.ReduceOp.MAX)
        return result

    def _exchange(self, parts: Sequence[Tensor], shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
        sending, expected = [part.numel() for part in parts], [math.prod(shape) for shape in shapes]
        received = parts[0].new_empty(sum(expected))
        dist.all_to_all_single(received, torch.cat([part.flatten() for part in parts]), expected, sending)
        self.bytes_sent += (sum(sending) - sending[self.rank]) * received.element_size()
        return [part.view(shape) for part, shape in zip(received.split(expected), shapes, strict=True)]

    def lines(self, x: Tensor) -> Tensor:
        """``(left, own points, right)`` to this rank's share of the lines, ``(1, all points, share)``."""
        parts = x.transpose(0, 1).reshape(x.shape[1], -1).tensor_split(self.ranks, 1)
        return torch.cat(self._exchange(parts, [(size, parts[self.rank].shape[1]) for size in self.sizes]))[None]

    def blocks(self, lines: Tensor, out: Tensor) -> Tensor:
        """The way back."""
        left, own, right = out.shape
        shares = [left * right // self.ranks + (rank < left * right % self.ranks) for rank in range(self.ranks)]
        parts = self._exchange(lines[0].split(self.sizes), [(own, share) for share in shares])
        out.transpose(0, 1).copy_(torch.cat(parts, 1).view(own, left, right))
        return out

    def white(self, shape: Sequence[int], like: Tensor, source: torch.Generator | None) -> Tensor:
        """Standard normal ``(columns, *grid)``, seeded slice by slice so that the number of ranks does not matter."""
        drawn = torch.randint(2**40, (), generator=source, device=like.device if source is None else source.device)
        seed, across = int(self.largest(drawn.to(like.device))), (*shape[: self.axis + 1], *shape[self.axis + 2 :])
        slices = [
            randn(across, like, generator(like.device, seed + number))
            for number in range(self.own.start, self.own.stop)
        ]
        return torch.stack(slices, self.axis + 1)


class ShardedFactor(Factor):
    """A square factor of the whole axis, acting on each rank's block of a vector. Its adjoint is this rank's share."""

    def __init__(self, whole: Factor, sharding: Sharding) -> None:
        self.whole, self.sharding, self.kind = whole, sharding, f"sharded {whole.kind}"
        self.shape = (sharding.sizes[sharding.rank],) * 2

    @property
    def values(self) -> Sequence[Tensor]:
        return self.whole.values

    @property
    def flops(self) -> float:
        return self.whole.flops

    @cached_property
    def largest(self) -> Tensor:
        return self.whole.largest

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Of the whole axis, padded to full rank, so that modes are sharded as points are."""
        values, vectors = self.whole.spectrum
        missing = (0, len(vectors) - len(values))
        return torch.nn.functional.pad(values, missing), torch.nn.functional.pad(vectors, missing)

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        raise NotImplementedError("A sharded factor has no local matrix.")

    def apply(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        return self.sharding.blocks(
            self.whole.apply(self.sharding.lines(x)), x.new_empty(x.shape) if out is None else out
        )

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor]:
        return self.whole.adjoint(self.sharding.lines(u), self.sharding.lines(v))

    def diagonal(self) -> Tensor:
        return self.whole.diagonal()[self.sharding.own]

    def _root(self) -> Factor:
        return ShardedFactor(self.whole.root, self.sharding)


class ShardedKron(Kron):
    """`Kron` with a square matrix on the sharded axis."""

    def __init__(self, matrices: Sequence[Tensor], sharding: Sharding) -> None:
        super().__init__(matrices)
        self.sharding, own = sharding, sharding.sizes[sharding.rank]
        self._factors = [DenseFactor(matrix) for matrix in self.matrices]
        self.shape = tuple(own if axis == sharding.axis else size for axis, size in enumerate(self.shape))

    def _like(self, matrices: Sequence[Tensor]) -> Kron:
        return ShardedKron(matrices, self.sharding)

    def __call__(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        count = left = len(x)
        for axis, factor in enumerate(self._factors):
            own = ShardedFactor(factor, self.sharding) if axis == self.sharding.axis else factor
            x, left = own.apply(x.reshape(left, own.shape[1], -1)), left * own.shape[0]
        return (
            x.view(count, *self.shape)
            if out is None
            else out.view(count, *self.shape).copy_(x.view(count, *self.shape))
        )
