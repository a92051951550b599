"""A term A (⊗ K) Aᵀ, where the sparse A maps the term's own grid to the system's."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .kron import unravel
from .memory import Scratch
from .scatter import Scatter
from .system import Term

_MAP_FLOPS = 200  # for each cell: gathering and scattering wait for memory


@dataclass(frozen=True, eq=False)
class CellMap:
    """For each flat cell of a grid of this `shape`: its `index` in a term's own grid, and its amplitude if any."""

    shape: tuple[int, ...]
    index: Tensor
    weights: Tensor | None = None


class MappedTerm(Term):
    """`inner` is the term on its own grid. `scale` and `factors` are those of `inner`, and the members share A."""

    mapped = True

    def __init__(self, inner: Term, cells: CellMap) -> None:
        super().__init__(inner.scale, inner.factors)
        self.inner, self.index, self.weights, self.rank = inner, cells.index, cells.weights, math.prod(inner.shape)
        self.shape = self.input_shape = cells.shape
        self.amplitudes = [] if cells.weights is None else [cells.weights]
        self._scatter = Scatter(cells.index, self.rank)

    def _weighted(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x * self.weights.detach().to(x.dtype)

    def collect(self, x: Tensor) -> Tensor:
        """Aᵀ x: ``(columns, *grid) -> (columns, *own grid)``."""
        return self._scatter(self._weighted(x.flatten(1))).view(-1, *self.inner.shape)

    def spread(self, x: Tensor) -> Tensor:
        """A x, the other way."""
        return self._weighted(x.flatten(1)[:, self.index]).view(-1, *self.shape)

    def located(self, cells: Tensor) -> tuple[list[Tensor], Tensor | None]:
        return unravel(self.index[cells], self.inner.shape), None if self.weights is None else self.weights.detach()[
            cells
        ]

    @property
    def flops(self) -> float:
        return self.inner.flops + _MAP_FLOPS * len(self.index)

    @cached_property
    def largest(self) -> Tensor:
        ones = self.scale.new_ones(1, len(self.index))
        return self.inner.largest * self.collect(self._weighted(ones)).mean()

    def apply(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        result = self.spread(self.inner.apply(self.collect(x)))
        return result if out is None else out.copy_(result)

    def sample(self, count: int, source: torch.Generator | None) -> Tensor:
        return self.spread(self.inner.sample(count, source))

    def diagonal(self) -> Tensor:
        variances = self.inner.diagonal().reshape(-1, self.rank)[:, self.index]
        return self._weighted(self._weighted(variances)).view(*self.batch, *self.shape)

    @property
    def inputs(self) -> list[Tensor]:
        return [*self.inner.inputs, *self.amplitudes]

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor | None]:
        gradients = self.inner.adjoint(self.collect(u), self.collect(v))
        if self.weights is None:
            return gradients
        if not self.weights.requires_grad:
            return [*gradients, None]
        sides = (
            a.flatten(1) * self.inner.apply(self.collect(b)).flatten(1)[:, self.index] for a, b in ((u, v), (v, u))
        )
        return [*gradients, torch.add(*sides).sum(0)]
