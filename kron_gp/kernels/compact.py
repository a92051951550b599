"""Wendland's compactly supported kernel, and the search for the pairs of points within its reach."""

from typing import Any, cast

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..linalg import memory


class CompactKernel(Kernel):
    """A twice differentiable kernel that is zero beyond a cut-off, so that long axes get sparse factors.

    With r = distance / cutoff and j = ⌊d/2⌋ + 3 in d dimensions, it is (1 - r)₊^(j+2) ((j² + 4j + 3) r² + (3j + 6) r +
    3) / 3.

    Args:
        cutoff: its starting value. It is the learnable `lengthscale`, under a second name.
        **kwargs: as for any GPyTorch kernel.
    """

    has_lengthscale = True

    def __init__(self, cutoff: float | Tensor | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if cutoff is not None:
            self.cutoff = cutoff

    @property
    def cutoff(self) -> Tensor:
        return cast(Tensor, self.lengthscale)

    @cutoff.setter
    def cutoff(self, value: float | Tensor) -> None:
        if not (torch.as_tensor(value) > 0).all():
            raise ValueError(f"cutoff must be positive, not {value}.")
        self.lengthscale = value

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = x1 / self.lengthscale, x2 / self.lengthscale
        r = (a - b).norm(dim=-1) if diag else torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        r, j = r.clamp_max(1), x1.shape[-1] // 2 + 3
        return (1 - r) ** (j + 2) * ((j * j + 4 * j + 3) * r * r + (3 * j + 6) * r + 3) / 3


def neighbours(x: Tensor, reach: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """An ordering of the points, and along it the pairs (row >= col) closer than `reach`; None if those are most.

    Sorting along the widest coordinate keeps the pairs in a band and, unlike a bandwidth-minimising order, does
    not change with the cut-off, so a Cholesky factor in this order varies smoothly with it.
    """
    size, widest = len(x), int(x.std(0).argmax())
    order = torch.argsort(x[:, widest], stable=True)
    scaled = (x[order] - x.mean(0)) / reach
    along = scaled[:, widest].contiguous()
    position = torch.arange(size, device=x.device)
    width = int((position - torch.searchsorted(along, along - 1)).max()) + 1
    if width > size / 4:
        return None
    rows, cols = [], []
    for chunk in memory.chunks(size, width * x.shape[1], memory.working_set(x.device, 2**22)):
        candidates = position[chunk, None] - position[:width]
        close = ((scaled[chunk, None] - scaled[candidates]).square_().sum(-1) < 1) & (candidates >= 0)
        row, offset = close.nonzero().unbind(1)
        rows.append(row + chunk.start)
        cols.append(rows[-1] - offset)
        memory.require(200 * len(row) * (size - chunk.start) / len(close), x.device, "A compact kernel's factor")
    return order, torch.cat(rows), torch.cat(cols)
