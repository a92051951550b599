"""Kernels that the compiler makes itself."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..linalg import lapack
from .calling import called
from .expression import Atom, Columns, Summand
from .white import WhiteKernel

_SINGULAR = 1e-9  # the least eigenvalue of a covariance between outputs, as a share of its largest entry


class GivenKernel(Kernel):
    """The entries of `matrix` ``(*batch, n, n)``, between points that are numbered from 0."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(batch_shape=matrix.shape[:-2])
        self.matrix = matrix

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        rows, cols = (x[(0,) * (x.dim() - 2)][:, 0].long() for x in (x1, x2))
        return self.matrix[..., rows, cols] if diag else self.matrix[..., rows, :][..., cols]


class WithKeywords(Kernel):
    """`base_kernel` as called with these `keywords`. Since they may change what it computes, it gets no fast path."""

    def __init__(self, base_kernel: Kernel, keywords: dict[str, Any]) -> None:
        super().__init__()
        self.base_kernel, self.keywords = base_kernel, keywords

    @property
    def is_stationary(self) -> bool:
        return False

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return called(self.base_kernel, x1, x2, diag=diag, **self.keywords)


def output_noise(matrix: Tensor, axes: Sequence[Columns], outputs: Columns) -> tuple[Summand, Tensor] | None:
    """Noise with the covariance `matrix` between outputs, as a term on the grid of `axes` and a variance for all cells.

    The variance is the least eigenvalue, ``(*batch, 1)``. None if that is zero. `outputs` is among the `axes`.
    """
    least = lapack.eigvalsh(matrix.detach())[..., :1]
    if not (least > _SINGULAR * matrix.detach().abs().max()).all():
        return None
    rest = matrix - torch.diag_embed(least.expand(matrix.shape[:-1]))
    atoms = [Atom(GivenKernel(rest) if axis == outputs else WhiteKernel(), axis, True) for axis in axes]
    return Summand(tuple(atoms), noise=True), least
