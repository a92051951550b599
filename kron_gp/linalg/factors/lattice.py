"""The layout of a stationary kernel on points of a 2-D or 3-D lattice: a circulant embedding in every direction."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..kron import unravel
from ..recall import constant
from ..scatter import Scatter
from .tabulated import Layout, embedding_period

FFT_FLOPS = 400  # there and back, for each element of the embedding; measured, in GEMM-equivalent operations


class Lattice(Layout):
    """Points at `places` ``(n, d)`` in a box of `counts`, with `steps` ``(d,)`` between them.

    Lags count in C order through a box of 2 counts - 1, from its centre on, since k(-h) = k(h).
    """

    kind = "FFT"

    def __init__(self, places: Tensor, counts: Sequence[int], steps: Tensor) -> None:
        self.size, self.counts, self.steps = len(places), tuple(counts), steps
        self.period = tuple(map(embedding_period, counts))
        self.flops = FFT_FLOPS * math.prod(self.period)
        self._lags = tuple(2 * count - 1 for count in counts)
        self.entries = math.prod(self._lags) // 2 + 1
        codes, cells = (_flat(places, shape) for shape in (self._lags, self.counts))
        self._codes = codes.int() if self.entries < 2**31 else codes
        ordered = self.size == math.prod(counts) and bool((cells.diff() == 1).all())
        self._cells = None if ordered else Scatter(cells, math.prod(counts))

    def locate(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (self._codes[rows] - self._codes[cols]).abs_()

    def lags_of(self, entries: Tensor) -> Tensor:
        """The lag at each of those places in the table, ``(n, d)``."""
        places = zip(unravel(entries + self.entries - 1, self._lags), self.counts, strict=True)
        return torch.stack([place - (count - 1) for place, count in places], 1) * self.steps

    def representatives(self, chunk: slice) -> tuple[Tensor, Tensor]:
        offsets = self.lags_of(torch.arange(chunk.start, chunk.stop, device=self.steps.device))
        return offsets, torch.zeros_like(offsets)

    def transform(self, table: Tensor) -> Tensor:
        """The circulant's eigenvalues, with the axes reversed as `convolve` leaves them."""
        whole = torch.cat([table.flip(0), table[1:]]).view(self._lags)
        padding = [side for size, period in zip(self._lags, self.period, strict=True) for side in (period - size, 0)]
        dims = list(range(len(self.counts)))
        circle = torch.nn.functional.pad(whole, padding[::-1]).roll([1 - count for count in self.counts], dims)
        return torch.fft.rfftn(circle).real.permute(dims[::-1]).contiguous()

    def scatter(self, x: Tensor) -> Tensor:
        return (x if self._cells is None else self._cells(x)).reshape(-1, *self.counts)

    def convolve(self, transform: Tensor, embedded: Tensor) -> Tensor:
        # Axis by axis, so that lines which are all padding, or are not read back, are skipped.
        leading = range(len(self.counts) - 1)
        waves = torch.fft.rfft(embedded, self.period[-1])
        for axis in reversed(leading):
            waves = torch.fft.fft(waves.movedim(axis + 1, -1), self.period[axis])
        waves = waves * transform
        for axis in leading:
            waves = torch.fft.ifft(waves, norm="forward")[..., : self.counts[axis]].movedim(-1, axis + 1)
        box = torch.fft.irfft(waves, self.period[-1], norm="forward")[..., : self.counts[-1]].flatten(1)
        box = box if self._cells is None else box.gather(1, self._cells.index.expand(len(box), -1))
        return box / math.prod(self.period)

    def eigen(self, transform: Tensor) -> tuple[Tensor, Tensor | None]:
        return transform, None


def _flat(places: Tensor, shape: Sequence[int]) -> Tensor:
    strides = constant(tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape))), places)
    return (places * strides).sum(1)
