"""What every factor provides, and the dense matrix that each can fall back on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .. import memory
from ..decompose import cholesky, spectrum
from ..members import Batch
from ..memory import Precisions

if TYPE_CHECKING:
    from ..process import Timeline

_CACHE_SIZED = 2**19  # elements in a piece of a structured product


class Factor(ABC):
    """A matrix given by its product with columns. `values` are the tensors that gradients flow into."""

    shape: tuple[int, int]
    kind: str
    batch: Batch = ()  # where members have their own values; then products go through `product` alone
    tabulated = False  # `table` is far smaller than the matrix
    timeline: "Timeline | None" = None  # the factor's state-space form, if it has one
    times: Tensor | None = None  # the coordinates, if the axis is a line
    coordinates: Tensor | None = None  # of the axis, (n, d)
    analytic = False  # the kernel is infinitely smooth, as far as is known
    moved = 0.0  # how far rounded coordinates were moved onto a lattice, in steps
    embed: Callable[[Tensor], Tensor] | None = None  # to a space in which correlation falls with distance
    evaluate: Callable[[Tensor, Tensor | None], "Factor"] | None = None  # `part`, or with columns `between`, directly

    @property
    @abstractmethod
    def values(self) -> Sequence[Tensor]: ...

    @property
    @abstractmethod
    def flops(self) -> float:
        """Cost of the product for each element of the result."""

    @abstractmethod
    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        """``(*batch, cols, c) -> (*batch, rows, c)``, differentiable in `values`."""

    def diagonal(self) -> Tensor:
        return self.dense.detach().diagonal(dim1=-2, dim2=-1)

    @cached_property
    def table(self) -> Tensor:
        """The distinct entries as a differentiable vector, in which `locate` finds each."""
        with torch.enable_grad():
            return self.dense.flatten()

    def locate(self, rows: Tensor, cols: Tensor) -> Tensor:
        return rows * self.shape[1] + cols

    def entries(self, rows: Tensor, cols: Tensor) -> Tensor:
        """At indices that broadcast together."""
        places = self.locate(rows, cols)
        return self.table.detach().index_select(0, places.flatten()).view(places.shape)

    def rows(self, index: Tensor) -> Tensor:
        if self.batch:
            picked = self.values[0].new_zeros(self.shape[0], len(index)).scatter_(0, index[None], 1)
            return self.transposed().multiply(picked).mT
        return self.entries(index[:, None], torch.arange(self.shape[1], device=index.device))

    def part(self, index: Tensor) -> "Factor":
        """The factor on some of its points, differentiable and in the form that suits them."""
        return DenseFactor(self.between(index, index)) if self.evaluate is None else self.evaluate(index, None)

    def between(self, rows: Tensor, cols: Tensor) -> Tensor:
        """A differentiable block."""
        if self.evaluate is None or "dense" in vars(self):
            return self.dense.index_select(0, rows).index_select(1, cols)
        return self.evaluate(rows, cols).dense

    def positions(self, x: Tensor | None = None) -> Tensor:
        """Where the axis's points, or others `x`, lie for a search of neighbours: ``(n, d)`` in float32."""
        axis = self.times[:, None] if self.coordinates is None and self.times is not None else self.coordinates
        if axis is None:
            axis = torch.arange(self.shape[0], device=self.values[0].device)[:, None]
        points = torch.cat([axis[:1], axis if x is None else x])
        points = points if self.embed is None else self.embed(points)
        return (points[1:] - points[0]).float()

    @cached_property
    def largest(self) -> Tensor:
        """A rough largest eigenvalue, from a few power steps."""
        x = self.values[0].new_ones(self.shape[1], 2)
        x[:, 1] = 0
        x[self.shape[1] // 2, 1] = 1  # a spike finds the peaks of an oscillating kernel, which ones miss
        for _ in range(3):
            x = self.multiply(x / x.norm(dim=-2, keepdim=True).clamp_min(1e-300))
        return x.norm(dim=-2).amax(-1)

    def _densify(self) -> Tensor:
        like = self.values[0]
        return self.product(self.values, torch.eye(self.shape[1], dtype=like.dtype, device=like.device))

    @cached_property
    def dense(self) -> Tensor:
        """The differentiable matrix."""
        rows, cols = self.shape
        memory.require(
            24 * rows * cols * math.prod(self.batch), self.values[0].device, f"A dense {rows:,} x {cols:,} factor"
        )
        with torch.enable_grad():
            return self._densify()

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Eigenvalues ``(r,)``, falling, and eigenvectors ``(n, r)``."""
        return spectrum(self.dense.detach())

    @property
    def compressed(self) -> "Factor | None":
        """The factor by its eigenvectors, once they are known, if all but a few eigenvalues are at rounding level."""
        if not self.batch and "spectrum" in vars(self) and "_compressed" not in vars(self):
            values, vectors = self.spectrum
            small = len(values) < len(vectors) and 6 * len(values) < self.flops
            self._compressed = LowRankFactor(vectors * values.sqrt()) if small else None
        return vars(self).get("_compressed")

    @cached_property
    def root(self) -> "Factor":
        """R with R Rᵀ equal to this factor, continuous in the hyperparameters."""
        return self._root()

    def _root(self) -> "Factor":
        return DenseFactor(cholesky(self.dense.detach()))

    def transposed(self) -> "Factor":
        return DenseFactor(self.dense.detach().mT)

    @cached_property
    def _constants(self) -> list[Precisions]:
        return [Precisions(value) for value in self.values]

    def _piece(self, device: torch.device) -> int:
        """Elements of the input to multiply at once."""
        columns = 512 if self.kind == "dense" else 16
        return memory.working_set(device, max(_CACHE_SIZED, columns * self.shape[1]))

    def _pieces(self, x: Tensor) -> list[tuple[slice, slice, slice]]:
        left, size, right = x.shape
        budget = self._piece(x.device)
        columns = memory.chunks(right, size, budget)
        return [(rows, slice(None), chunk) for rows in memory.chunks(left, size * right, budget) for chunk in columns]

    def apply(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """Multiply the middle axis of ``(left, cols, right)``, in pieces that stay in cache."""
        out = memory.empty((x.shape[0], self.shape[0], x.shape[2]), x) if out is None else out
        if self.compressed is not None:
            return self.compressed.apply(x, out)
        values = [constant.like(x) for constant in self._constants]
        for piece in self._pieces(x):
            target = out[piece].transpose(0, 1)
            target.copy_(self.product(values, _columns(x[piece])).reshape(target.shape))
        return out

    def multiply(self, x: Tensor) -> Tensor:
        """The constant product with a matrix, or with each member's own."""
        if self.batch:
            return self.product([constant.like(x) for constant in self._constants], x)
        return self.apply(x.reshape(-1, *x.shape[-2:]).contiguous()).view(*x.shape[:-2], -1, x.shape[-1])

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor]:
        """The gradient of Σ u · apply(v) in `values`, for ``(left, n, right)``; with a batch, of Σ u · multiply(v)."""
        leaves = [value.detach().requires_grad_() for value in self.values]
        if self.batch:
            with torch.enable_grad():
                return list(torch.autograd.grad(self.product(leaves, v), leaves, u, materialize_grads=True))
        totals = [torch.zeros_like(leaf) for leaf in leaves]
        for piece in self._pieces(v):
            with torch.enable_grad():
                result = self.product(leaves, _columns(v[piece]))
            slopes = torch.autograd.grad(result, leaves, _columns(u[piece]), materialize_grads=True)
            for total, slope in zip(totals, slopes, strict=True):
                total += slope
        return totals


def _columns(x: Tensor) -> Tensor:
    return x.transpose(0, 1).reshape(x.shape[1], -1)


class DenseFactor(Factor):
    kind = "dense"

    def __init__(self, matrix: Tensor) -> None:
        self.batch, self.shape = tuple(matrix.shape[:-2]), (matrix.shape[-2], matrix.shape[-1])
        self.dense = matrix

    @property
    def values(self) -> Sequence[Tensor]:
        return (self.dense,)

    @property
    def flops(self) -> float:
        return 2 * max(self.shape[1], 20)

    def rows(self, index: Tensor) -> Tensor:
        return self.dense.detach()[..., index, :]

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        return values[0] @ x

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor]:
        """Σ u vᵀ over all lines along the axis."""
        if self.batch:
            return [u @ v.mT]
        total = torch.zeros_like(self.dense, dtype=u.dtype)
        for piece in self._pieces(v):
            total.addmm_(_columns(u[piece]), _columns(v[piece]).mT)
        return [total]


class LowRankFactor(Factor):
    """``left @ right.T``; symmetric if `right` is left out."""

    kind = "low-rank"

    def __init__(self, left: Tensor, right: Tensor | None = None) -> None:
        self.features = left
        self._values = (left,) if right is None else (left, right)
        self.shape = (len(left), len(self._values[-1]))

    @property
    def values(self) -> Sequence[Tensor]:
        return self._values

    @property
    def flops(self) -> float:
        return 4 * max(self.features.shape[1], 10)

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        return values[0] @ (values[-1].mT @ x)

    def diagonal(self) -> Tensor:
        return self.features.detach().square().sum(-1)

    def _root(self) -> Factor:
        return DenseFactor(self.features.detach())
