"""A grid split along one axis over the ranks of `torch.distributed`.

A product along that axis takes two all-to-all exchanges: each rank trades its block of the axis for whole lines
along it, multiplies them, and trades back. No rank ever holds more than its share of a vector.
"""

import math
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from .decompose import generator, randn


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
        self.points = points.new_zeros(sum(self.sizes), points.shape[1])  # the whole axis
        self.points[self.block] = points
        self.points = self.total(self.points)
        self.bytes_sent = 0

    @property
    def block(self) -> slice:
        """This rank's points among the whole axis's."""
        return slice(self.start, self.start + self.sizes[self.rank])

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

    def _exchange(self, messages: Sequence[Tensor], shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
        sending, expected = [message.numel() for message in messages], [math.prod(shape) for shape in shapes]
        received = messages[0].new_empty(sum(expected))
        dist.all_to_all_single(received, torch.cat([message.flatten() for message in messages]), expected, sending)
        self.bytes_sent += (sum(sending) - sending[self.rank]) * received.element_size()
        return [message.view(shape) for message, shape in zip(received.split(expected), shapes, strict=True)]

    def lines(self, x: Tensor) -> Tensor:
        """``(left, own points, right)`` to this rank's share of the lines, ``(1, all points, share)``."""
        messages = x.transpose(0, 1).reshape(x.shape[1], -1).tensor_split(self.ranks, 1)
        return torch.cat(self._exchange(messages, [(size, messages[self.rank].shape[1]) for size in self.sizes]))[None]

    def blocks(self, lines: Tensor, out: Tensor) -> Tensor:
        """The way back."""
        left, held, right = out.shape
        shares = [left * right // self.ranks + (rank < left * right % self.ranks) for rank in range(self.ranks)]
        received = self._exchange(lines[0].split(self.sizes), [(held, share) for share in shares])
        out.transpose(0, 1).copy_(torch.cat(received, 1).view(held, left, right))
        return out

    def white(self, shape: Sequence[int], like: Tensor, source: torch.Generator | None) -> Tensor:
        """Standard normal ``(columns, *grid)``, seeded slice by slice so that the number of ranks does not matter."""
        drawn = torch.randint(2**40, (), generator=source, device=like.device if source is None else source.device)
        seed, across = int(self.largest(drawn.to(like.device))), (*shape[: self.axis + 1], *shape[self.axis + 2 :])
        slices = [
            randn(across, like, generator(like.device, seed + number))
            for number in range(self.block.start, self.block.stop)
        ]
        return torch.stack(slices, self.axis + 1)
