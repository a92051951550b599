"""The layout of an isotropic kernel on a latitude-longitude grid: circulant along longitude, dense across latitude."""

import torch
from torch import Tensor

from .. import lapack
from ..scatter import Scatter
from .lattice import FFT_FLOPS
from .tabulated import Layout

_READ = 30  # of one entry of a frequency's matrix, which few columns share


class Rings(Layout):
    """Points on the ring `rings` of `latitudes`, at `places` steps of longitude; `longitude` is that column's number.

    `period` steps go round the globe, or else hold twice the longest lag. The table has every pair of rings
    i <= j at each lag, which is enough since the kernel is the same eastwards and westwards.
    """

    kind = "FFT along longitude"

    def __init__(
        self, rings: Tensor, latitudes: Tensor, places: Tensor, step: Tensor, period: int, longitude: int
    ) -> None:
        self.size, self.period = len(places), (len(latitudes), period)
        self._latitudes, self._step, self._longitude = latitudes, step, longitude
        self._rings, self._places, self._width = rings, places, int(places.max()) + 1
        self._lags = min(self._width, period // 2 + 1)
        self._upper = torch.triu_indices(len(latitudes), len(latitudes), device=places.device)
        self._pair_count = self._upper.shape[1]
        numbers = torch.arange(self._pair_count, device=places.device)
        self._pairs = numbers.new_empty(len(latitudes), len(latitudes))
        self._pairs[self._upper[0], self._upper[1]] = self._pairs[self._upper[1], self._upper[0]] = numbers
        self._cells = Scatter(rings * self._width + places, len(latitudes) * self._width)
        self.entries = self._lags * self._pair_count
        self.flops = len(latitudes) * period * (FFT_FLOPS / 2 + _READ * len(latitudes) / 2)

    def locate(self, rows: Tensor, cols: Tensor) -> Tensor:
        lags = (self._places[rows] - self._places[cols]).abs_()
        lags = torch.minimum(lags, self.period[1] - lags)
        return self._pairs.take(self._rings[rows] * len(self._pairs) + self._rings[cols]).mul_(self._lags).add_(lags)

    def representatives(self, chunk: slice) -> tuple[Tensor, Tensor]:
        places = torch.arange(chunk.start, chunk.stop, device=self._places.device)
        first, second = self._latitudes[self._upper[:, places // self._lags]]
        east = places % self._lags * self._step
        order = 1 if self._longitude == 0 else -1
        return torch.stack([east, first][::order], 1), torch.stack([torch.zeros_like(east), second][::order], 1)

    def transform(self, table: Tensor) -> Tensor:
        """``(frequencies, rings, rings)``."""
        period = self.period[1]
        eastwards = torch.nn.functional.pad(table.view(-1, self._lags), (0, period // 2 + 1 - self._lags))
        # The transform of an even sequence, from its first half.
        return torch.fft.hfft(eastwards, period)[:, : period // 2 + 1].mT[:, self._pairs].contiguous()

    def scatter(self, x: Tensor) -> Tensor:
        return self._cells(x).view(len(x), -1, self._width)

    def convolve(self, transform: Tensor, embedded: Tensor) -> Tensor:
        waves = torch.view_as_real(torch.fft.rfft(embedded, self.period[1])).permute(2, 1, 0, 3)
        mixed = torch.view_as_complex((transform @ waves.flatten(2)).view(waves.shape)).permute(2, 1, 0)
        box = torch.fft.irfft(mixed, self.period[1])[..., : self._width].flatten(1)
        return box.gather(1, self._cells.index.expand(len(box), -1))

    def eigen(self, transform: Tensor) -> tuple[Tensor, Tensor | None]:
        return lapack.eigh(transform)
