"""Some columns of a Kronecker product: the few eigenmodes that count, among the many of a smooth kernel."""

import copy
import math

import torch
from torch import Tensor

from ... import memory
from ...kron import Kron, row_blocks
from ...memory import Scratch


class Columns:
    """All columns of `product`."""

    def __init__(self, product: Kron) -> None:
        self.matrices, self._forth, self._back = product.matrices, product, product.transposed()
        self.size = math.prod(self._back.shape)
        self.flops = self._forth.flops + self._back.flops

    def places(self, columns: Tensor) -> Tensor:
        """Their flat positions in the whole product."""
        return columns

    def squared(self) -> "Columns":
        return Columns(self._forth.squared())

    def expand(self, c: Tensor, out: Tensor | None, scratch: Scratch) -> Tensor:
        """Φ c, ``(columns, size) -> (columns, *grid)``."""
        return self._forth(c, out, scratch)

    def project(self, x: Tensor, out: Tensor, scratch: Scratch) -> None:
        """out = Φᵀ x, ``(columns, *grid) -> (columns, size)``."""
        if out.is_contiguous():
            self._back(x, out, scratch)
        else:
            out.copy_(self._back(x, scratch.take("term", out.shape, x), scratch).flatten(1))


class Pruned(Columns):
    """The columns at the flat positions `kept`. Axes before `split` are multiplied only where those need it."""

    def __init__(self, product: Kron, kept: Tensor, split: int) -> None:
        super().__init__(product)
        self._head = Kron(self.matrices[:split] or [self.matrices[0].new_ones(1, 1)])
        self._tail = Kron(self.matrices[split:])
        self._cohead, self._cotail = self._head.transposed(), self._tail.transposed()
        self._width = math.prod(self._cotail.shape)
        self._kept, self.size = kept, len(kept)
        needed = torch.bincount(kept % self._width, minlength=self._width) > 0
        self._needed = needed.nonzero()[:, 0]
        self._inner = kept // self._width * len(self._needed) + (needed.cumsum(0) - 1)[kept % self._width]

    def places(self, columns: Tensor) -> Tensor:
        return self._kept[columns]

    def squared(self) -> "Pruned":
        other = copy.copy(self)
        for name in ("_forth", "_back", "_head", "_tail", "_cohead", "_cotail"):
            setattr(other, name, getattr(self, name).squared())
        return other

    def _buffers(self, x: Tensor, scratch: Scratch) -> tuple[Tensor, Tensor]:
        """For each needed trailing mode: the leading axes' modes, and their cells."""
        modes, cells = (math.prod(side.shape) for side in (self._cohead, self._head))
        return (
            scratch.take("modes", (len(x), modes * len(self._needed)), x),
            scratch.take("lines", (len(x) * cells, len(self._needed)), x),
        )

    def expand(self, c: Tensor, out: Tensor | None, scratch: Scratch) -> Tensor:
        out = memory.empty((len(c), *self._forth.shape), c) if out is None else out
        modes, lines = self._buffers(c, scratch)
        self._head.leading(modes.zero_().scatter_(1, self._inner.expand_as(c), c), lines, scratch)
        rows, chunks = out.view(len(lines), -1), row_blocks(lines, self._tail.matrices)
        block = scratch.take("block", (chunks[0].stop, self._width), c).zero_()
        for chunk in chunks:
            padded = block[: chunk.stop - chunk.start].scatter_(1, self._needed.expand_as(lines[chunk]), lines[chunk])
            self._tail(padded, rows[chunk], scratch)
        return out.view(len(c), *self._forth.shape)

    def project(self, x: Tensor, out: Tensor, scratch: Scratch) -> None:
        modes, lines = self._buffers(x, scratch)
        rows = x.reshape(len(lines), -1)
        for chunk in row_blocks(lines, self._tail.matrices):
            block = scratch.take("block", (chunk.stop - chunk.start, self._width), x)
            self._cotail(rows[chunk], block, scratch)
            torch.gather(block, 1, self._needed.expand_as(lines[chunk]), out=lines[chunk])
        self._cohead.leading(lines.view(len(x), -1), modes, scratch)
        torch.gather(modes, 1, self._inner.expand_as(out), out=out)
