"""A compactly supported kernel on scattered points."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import memory
from .banded import BandedFactor
from .base import Factor


class SparseFactor(Factor):
    """The same matrix by compressed rows, for scattered points whose band is mostly empty."""

    kind = "sparse"

    def __init__(self, band: BandedFactor) -> None:
        self.band, self.shape = band, band.shape
        mirrored = (band.row_index != band.col_index).nonzero()[:, 0]
        rows = band.order[torch.cat([band.row_index, band.col_index[mirrored]])]
        cols = band.order[torch.cat([band.col_index, band.row_index[mirrored]])]
        order = torch.argsort(rows * self.shape[0] + cols)
        self.row_index, self.col_index = rows[order], cols[order]
        self._entries = torch.cat([band.stored, band.stored[mirrored]])[order]
        self._starts = torch.searchsorted(self.row_index, torch.arange(self.shape[0] + 1, device=rows.device))

    @property
    def values(self) -> Sequence[Tensor]:
        return (self._entries,)

    @property
    def flops(self) -> float:
        return 16 * len(self.row_index) / self.shape[0] + 200

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")  # torch calls its CSR support beta
            matrix = torch.sparse_csr_tensor(
                self._starts, self.col_index, values[0].detach(), self.shape, device=x.device, check_invariants=False
            )
            return matrix @ x.contiguous()

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor]:
        """Σ u_i v_j over all lines, for each stored entry (i, j)."""
        u, v = (x.transpose(0, 1).flatten(1).contiguous() for x in (u, v))
        chunks = memory.chunks(len(self.row_index), u.shape[1], memory.working_set(u.device, 2**19))
        return [torch.cat([(u[self.row_index[chunk]] * v[self.col_index[chunk]]).sum(1) for chunk in chunks])]

    def diagonal(self) -> Tensor:
        return self.band.diagonal()

    def _densify(self) -> Tensor:
        return self._entries.new_zeros(self.shape).index_put((self.row_index, self.col_index), self._entries)

    def _root(self) -> Factor:
        return self.band.root
