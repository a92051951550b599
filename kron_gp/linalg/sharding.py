"""A grid split along one axis over the ranks of `torch.distributed`.

A product along that axis takes two all-to-all exchanges: each rank trades its block of the axis for whole lines
along it, multiplies them, and trades back. No rank ever holds more than its share of a vector.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .decompose import generator, randn
from .ranks import Ranks


class Sharding(Ranks):
    """Ranks hold consecutive blocks of `axis`."""

    own: Mapping[str, int] = {}  # the parameters of which each rank holds only its block, and along which dimension

    def __init__(self, axis: int, points: Tensor, group: Any = None) -> None:
        super().__init__(group, points.device)
        self.axis = axis
        sizes = points.new_zeros(self.ranks)
        sizes[self.rank] = len(points)
        self.sizes = [int(size) for size in self.total(sizes).tolist()]
        self.start = sum(self.sizes[: self.rank])
        self.points = self.whole(points, 0)
        self.bytes_sent = 0

    def move_to(self, device: torch.device) -> None:
        self.device, self.points = device, self.points.to(device)

    def whole(self, local: Tensor, dim: int) -> Tensor:
        """All ranks' blocks along `dim`."""
        whole = local.new_zeros(*local.shape[:dim], sum(self.sizes), *local.shape[dim:][1:])
        self.part(whole, dim).copy_(local.detach())
        return self.total(whole)

    def part(self, whole: Tensor, dim: int) -> Tensor:
        return whole.narrow(dim, self.start, self.sizes[self.rank])

    @property
    def block(self) -> slice:
        """This rank's points among the whole axis's."""
        return slice(self.start, self.start + self.sizes[self.rank])

    def _exchange(self, messages: Sequence[Tensor], shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
        sending, expected = [message.numel() for message in messages], [math.prod(shape) for shape in shapes]
        received = messages[0].new_empty(sum(expected))
        sent = torch.cat([message.flatten() for message in messages])
        trade = partial(
            dist.all_to_all_single, output_split_sizes=expected, input_split_sizes=sending, group=self.group
        )
        zeros = partial(torch.zeros, dtype=sent.dtype, device=sent.device)
        self.announce(lambda: trade(zeros(sum(expected)), zeros(sum(sending))))
        trade(received, sent)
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
