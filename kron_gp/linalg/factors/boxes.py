"""The layout of boxes of a few sizes whose centres lie on one lattice: a circulant for each pair of sizes."""

import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import lapack
from .lattice import Lattice
from .tabulated import Layout


class Boxes(Layout):
    """Boxes with centres at `places`, as for a `Lattice`. Box i has the widths ``sizes[kinds[i]]``.

    The table holds a lattice's table for each pair of sizes in turn.
    """

    kind = "FFT"

    def __init__(self, places: Tensor, counts: Sequence[int], steps: Tensor, sizes: Tensor, kinds: Tensor) -> None:
        self._centres, self._sizes, self._kinds = Lattice(places, counts, steps), sizes, kinds
        self._members = [(kinds == kind).nonzero()[:, 0] for kind in range(len(sizes))]
        self._lattices = [Lattice(places[members], counts, steps) for members in self._members]
        self._order = torch.cat(self._members).argsort()
        pairs = list(itertools.combinations_with_replacement(range(len(sizes)), 2))
        self._pairs = kinds.new_tensor(pairs)
        self._numbers = kinds.new_tensor(
            [[pairs.index((min(a, b), max(a, b))) for b in range(len(sizes))] for a in range(len(sizes))]
        )
        self.size, self.period = len(places), (len(sizes), *self._centres.period)
        self.flops, self.entries = len(sizes) ** 2 * self._centres.flops, len(pairs) * self._centres.entries

    def locate(self, rows: Tensor, cols: Tensor) -> Tensor:
        within = self._centres.locate(rows, cols)
        return (
            within
            if len(self._sizes) == 1
            else within + self._centres.entries * self._numbers[self._kinds[rows], self._kinds[cols]]
        )

    def representatives(self, chunk: slice) -> tuple[Tensor, Tensor]:
        numbers = torch.arange(chunk.start, chunk.stop, device=self._kinds.device)
        first, second = self._sizes[self._pairs[numbers // self._centres.entries]].unbind(1)
        lags = self._centres.lags_of(numbers % self._centres.entries)
        return torch.cat([lags - first / 2, lags + first / 2], 1), torch.cat([-second / 2, second / 2], 1)

    def transform(self, table: Tensor) -> Tensor:
        """``(frequencies, sizes, sizes)``."""
        spectra = torch.stack([self._centres.transform(part).flatten() for part in table.view(len(self._pairs), -1)])
        return spectra[self._numbers].movedim(-1, 0)

    def scatter(self, x: Tensor) -> Tensor:
        return torch.stack(
            [lattice.scatter(x[:, at]) for lattice, at in zip(self._lattices, self._members, strict=True)], 1
        )

    def convolve(self, transform: Tensor, embedded: Tensor) -> Tensor:
        *leading, last = self._centres.period
        spectra = transform.movedim(0, -1).unflatten(-1, (last // 2 + 1, *reversed(leading)))
        parts = [
            functools.reduce(torch.add, map(lattice.convolve, row, embedded.unbind(1)))
            for lattice, row in zip(self._lattices, spectra, strict=True)
        ]
        return torch.cat(parts, 1)[:, self._order]

    def eigen(self, transform: Tensor) -> tuple[Tensor, Tensor | None]:
        return (transform, None) if len(self._sizes) == 1 else lapack.eigh(transform)
