"""Covariances with points off a lattice, which are too many to store."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .. import memory
from .base import Factor
from .long_roots import long_root

_EVALUATION = 1500  # the cost of one entry
_KEPT_UP_TO = 2**28  # entries that are worth keeping after all, once they have been computed
Entries = Callable[[Tensor, Tensor], Tensor]  # from row and column indices that broadcast together


class OnDemandFactor(Factor):
    """A cross-covariance without a gradient. `evaluate` gives its entries, and `evaluate_rows` whole rows faster."""

    kind = "on demand"

    def __init__(
        self, evaluate: Entries, evaluate_rows: Callable[[Tensor], Tensor], shape: tuple[int, int], like: Tensor
    ) -> None:
        self._evaluate, self._evaluate_rows, self.shape, self._like = evaluate, evaluate_rows, shape, like

    @property
    def values(self) -> Sequence[Tensor]:
        return (self._like.new_zeros(()),)

    @property
    def flops(self) -> float:
        return _EVALUATION * min(self.shape)

    def _piece(self, device: torch.device) -> int:
        return 2**40  # each piece would evaluate every entry again

    @torch.no_grad()
    def entries(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self._evaluate(rows, cols)

    @torch.no_grad()
    def rows(self, index: Tensor) -> Tensor:
        return self._evaluate_rows(index)

    def _slabs(self) -> Iterator[tuple[slice, Tensor]]:
        device = self._like.device
        for chunk in memory.chunks(*self.shape, memory.working_set(device)):
            yield chunk, self.rows(torch.arange(chunk.start, chunk.stop, device=device))

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        size = math.prod(self.shape)
        if "dense" in vars(self) or (size <= _KEPT_UP_TO and memory.fits(48 * size, x.device)):
            return self.dense.to(x.dtype) @ x
        return torch.cat([slab.to(x.dtype) @ x for _, slab in self._slabs()])

    def _densify(self) -> Tensor:
        matrix = memory.empty(self.shape, self._like)
        for chunk, slab in self._slabs():
            matrix[chunk] = slab
        return matrix


class BorderedFactor(Factor):
    """[[inner, borderᵀ], [border, corner]]: a long factor with a few more points, for joint draws."""

    def __init__(self, inner: Factor, border: Tensor, corner: Factor, evaluate: Entries) -> None:
        self.inner, self.border, self.corner, self._evaluate = inner, border, corner, evaluate
        self.shape, self.kind = (sum(border.shape),) * 2, inner.kind

    @property
    def values(self) -> Sequence[Tensor]:
        return (self.border,)

    @property
    def flops(self) -> float:
        return self.inner.flops + 4 * len(self.border)

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        old, new = x.split(values[0].shape[::-1])
        upper = self.inner.apply(old.mT[..., None])[..., 0].mT + values[0].mT @ new
        return torch.cat([upper, self.corner.apply(new[None])[0] + values[0] @ old])

    def entries(self, rows: Tensor, cols: Tensor) -> Tensor:
        with torch.no_grad():
            return self._evaluate(rows, cols)

    def diagonal(self) -> Tensor:
        return torch.cat([self.inner.diagonal(), self.corner.diagonal()])

    def _root(self) -> Factor:
        return long_root(self)
