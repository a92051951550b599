"""A kernel that is the same under the shifts of a lattice: a table of its distinct entries, multiplied by FFT."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .. import memory
from .base import Factor
from .long_roots import long_root

DENSE_UP_TO = 4096  # points for which an n x n matrix is still a fair fallback
_ROUNDING = 1e-12  # of the largest eigenvalue


def embedding_period(count: int) -> int:
    """A circle on which the lags between `count` points do not meet. Odd lengths take twice as long."""
    return 1 if count == 1 else 8 * next_fast_len(-(-(2 * count - 1) // 8), real=True)


class Layout(ABC):
    """Where points lie in a periodic embedding. Vectors are ``(columns, points)``, or ``(columns, *period)``."""

    kind: str
    size: int  # points
    period: tuple[int, ...]
    flops: float  # of a product, for one column
    entries: int  # in the table

    @abstractmethod
    def locate(self, rows: Tensor, cols: Tensor) -> Tensor:
        """The place in the table of each pair of points."""

    @abstractmethod
    def representatives(self, chunk: slice) -> tuple[Tensor, Tensor]:
        """The coordinates of one pair of points for each of these places in the table."""

    @abstractmethod
    def transform(self, table: Tensor) -> Tensor:
        """The embedding's matrix in the Fourier basis, differentiable."""

    @abstractmethod
    def scatter(self, x: Tensor) -> Tensor:
        """Values at the points to the embedding, without its trailing zeros."""

    @abstractmethod
    def convolve(self, transform: Tensor, embedded: Tensor) -> Tensor:
        """The embedding's product, read back at the points."""

    @abstractmethod
    def eigen(self, transform: Tensor) -> tuple[Tensor, Tensor | None]:
        """The embedding's eigenvalues, and its eigenvectors within each frequency if they are not trivial."""


class TabulatedFactor(Factor):
    """With `square_root`, its root is square and continuous in the parameters; otherwise it may span the embedding."""

    tabulated = True

    def __init__(self, table: Tensor, layout: Layout, square_root: bool = False) -> None:
        self.table, self.layout, self.square_root = table, layout, square_root
        self.shape, self.kind = (layout.size, layout.size), layout.kind

    @cached_property
    def values(self) -> Sequence[Tensor]:
        with torch.enable_grad():
            return (self.layout.transform(self.table),)

    @property
    def flops(self) -> float:
        return self.layout.flops / self.shape[0]

    def _piece(self, device: torch.device) -> int:
        return self.shape[1] * embedded_columns(self.layout, device)

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        return self.layout.convolve(values[0], self.layout.scatter(x.mT)).mT

    def locate(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.layout.locate(rows, cols)

    def diagonal(self) -> Tensor:
        index = torch.arange(self.shape[0], device=self.table.device)
        return self.entries(index, index)

    @cached_property
    def largest(self) -> Tensor:
        """About the largest row sum, from a few rows."""
        index = torch.linspace(0, self.shape[0] - 1, 4, device=self.table.device, dtype=torch.float64).long()
        return self.rows(index[1:3]).abs_().sum(1).max()

    def _densify(self) -> Tensor:
        index = torch.arange(self.shape[0], device=self.table.device)
        return self.table[self.locate(index[:, None], index)]

    def transposed(self) -> Factor:
        return self

    def _root(self) -> Factor:
        if not self.square_root:
            values, vectors = self.layout.eigen(self.values[0].detach())
            if values.min() >= -_ROUNDING * values.max():  # the embedding is a covariance, as it is at short ranges
                spread = values.clamp_min(0).sqrt()
                return EmbeddedRoot(spread if vectors is None else vectors * spread[:, None] @ vectors.mT, self.layout)
        return super()._root() if self.shape[0] <= DENSE_UP_TO else long_root(self, self.square_root)


def embedded_columns(layout: Layout, device: torch.device) -> int:
    """Columns to transform at once."""
    return max(1, memory.working_set(device) // 3 // torch.Size(layout.period).numel())


class EmbeddedRoot(Factor):
    """The points' rows of the embedding's symmetric square root."""

    def __init__(self, transform: Tensor, layout: Layout) -> None:
        self._transform, self.layout, self.kind = transform, layout, layout.kind
        self.shape = (layout.size, torch.Size(layout.period).numel())

    @property
    def values(self) -> Sequence[Tensor]:
        return (self._transform,)

    @property
    def flops(self) -> float:
        return self.layout.flops / self.shape[1]

    def _piece(self, device: torch.device) -> int:
        return self.shape[1] * embedded_columns(self.layout, device)

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        return self.layout.convolve(values[0], x.mT.reshape(-1, *self.layout.period)).mT


class TabulatedCross(Factor):
    """The last `count` points' rows of `whole`, and the other points' columns."""

    def __init__(self, whole: TabulatedFactor, count: int) -> None:
        self.whole, self.kind = whole, whole.kind
        self.shape = (count, whole.shape[0] - count)

    @property
    def values(self) -> Sequence[Tensor]:
        return self.whole.values

    @property
    def flops(self) -> float:
        return self.whole.layout.flops / max(self.shape)

    def _piece(self, device: torch.device) -> int:
        return self.shape[1] * embedded_columns(self.whole.layout, device)

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        return self.whole.product(values, torch.nn.functional.pad(x.mT, (0, self.shape[0])).mT)[self.shape[1] :]

    def entries(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.whole.entries(rows + self.shape[1], cols)

    def _densify(self) -> Tensor:
        return self.rows(torch.arange(self.shape[0], device=self.whole.table.device))
