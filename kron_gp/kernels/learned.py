"""A covariance between sites that is learned entry by entry."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..linalg import lapack
from ..linalg.decompose import cholesky
from . import evaluation


class LearnedSiteKernel(Kernel):
    """`matrix` between the `sites`; elsewhere `base_kernel`, with the sites' departure from it kriged outwards."""

    def __init__(self, base_kernel: Kernel, sites: Tensor) -> None:
        super().__init__()
        self.base_kernel = base_kernel.requires_grad_(False)
        self.register_buffer("sites", sites)
        self.register_parameter("matrix", torch.nn.Parameter(evaluation.matrix(base_kernel, sites, sites)))

    def _are_sites(self, x: Tensor) -> bool:
        return x.shape == self.sites.shape and torch.equal(x, self.sites)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if self._are_sites(x1) and self._are_sites(x2):
            return self.matrix.diagonal() if diag else self.matrix
        base, sites = self.base_kernel, self.sites
        stationary = evaluation.matrix(base, sites, sites)
        root = cholesky(stationary)
        left, right = (
            torch.eye(len(x), dtype=x.dtype, device=x.device)
            if self._are_sites(x)
            else lapack.cholesky_solve(evaluation.matrix(base, sites, x), root).mT
            for x in (x1, x2)
        )
        if diag:
            return evaluation.pairs(base, x1, x2) + (left @ (self.matrix - stationary) * right).sum(1)
        return evaluation.matrix(base, x1, x2) + left @ (self.matrix - stationary) @ right.mT
