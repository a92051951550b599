"""A stationary kernel on a regular line."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..scatter import Scatter
from .base import Factor


class ToeplitzFactor(Factor):
    """A stationary kernel on a regular axis, multiplied by FFT. `place` is each point's lattice position."""

    kind = "Toeplitz"
    tabulated = True

    def __init__(self, column: Tensor, place: Tensor) -> None:
        self.column, self.place = column, place
        self.shape = (len(place), len(place))
        power = 1 << (2 * len(column) - 1).bit_length()
        self.period = next(p for p in (power * 5 // 8, power * 3 // 4, power) if p >= 2 * len(column) - 1)
        self._onto_circle = Scatter(place, self.period)

    @cached_property
    def values(self) -> Sequence[Tensor]:
        """The eigenvalues of the circulant matrix that embeds this one, ``(period // 2 + 1,)``."""
        padding = self.column.new_zeros(self.period - 2 * len(self.column) + 1)
        with torch.enable_grad():
            return (torch.fft.rfft(torch.cat([self.column, padding, self.column[1:].flip(0)])).real,)

    @property
    def flops(self) -> float:
        return 1000 * self.period / self.shape[0]  # measured, in GEMM-equivalent operations

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        """F⁻¹ diag(eigenvalues) F x on the padded circle, read back at the points."""
        circle = x.mT if len(x) == self.period else self._onto_circle(x.mT)  # the root's input already spans it
        return torch.fft.irfft(torch.fft.rfft(circle) * values[0], self.period).mT[self.place]

    def diagonal(self) -> Tensor:
        return self.column.detach()[0].expand(self.shape[0])

    @cached_property
    def table(self) -> Tensor:
        return self.column

    def locate(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (self.place[rows] - self.place[cols]).abs_()

    def _densify(self) -> Tensor:
        if self.shape[0] != self.shape[1]:  # a root
            return super()._densify()
        return self.column[(self.place[:, None] - self.place).abs()]

    def _root(self) -> Factor:
        power = self.values[0].detach()
        if power.min() < -1e-12 * power.max():  # the circulant embedding is no covariance
            return super()._root()
        root = ToeplitzFactor(self.column.detach(), self.place)
        root.values, root.shape = (power.clamp_min(0).sqrt(),), (self.shape[0], self.period)
        return root
