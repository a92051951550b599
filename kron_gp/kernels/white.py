"""The kernel of independent values."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor


class WhiteKernel(Kernel):
    """One between identical points and zero otherwise. The arguments are those of any GPyTorch kernel."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        same = x1 == x2 if diag else x1[..., :, None, :] == x2[..., None, :, :]
        return same.all(-1).to(x1.dtype)
