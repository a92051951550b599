"""Space-time kernels that are no product, given by their spectral density (Särkkä and Hartikainen 2012)."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..constrained import learn, learned


class SpectralDensityKernel(Kernel):
    """Subclass this for a stationary kernel on rows (x, t) that is isotropic in space.

    `StateSpace` needs only its `log_density` and `space_reach`. The arguments are those of any GPyTorch kernel.
    """

    def log_density(self, space_frequency: Tensor, squared_time_frequency: Tensor, dimensions: int) -> Tensor:
        """Evaluate log ∫ k(x, t) exp(-i ω·x - i ω_t t) dx dt, elementwise.

        Args:
            space_frequency: |ω|.
            squared_time_frequency: ω_t², in which the result must be smooth.
            dimensions: of space.

        Returns:
            The log spectral density.
        """
        raise NotImplementedError

    def space_reach(self) -> Tensor:
        """Size the domain, and the default number of eigenfunctions.

        Returns:
            A lengthscale in space.
        """
        raise NotImplementedError


class CressieHuangKernel(SpectralDensityKernel):
    """A non-separable kernel on rows (x, t), under which fine detail in space decays soonest.

    It is exp(-b² |x|² / (a² t² + 1)) / (a² t² + 1)^(d/2). On a grid it needs `StateSpace(order=...)`.

    Args:
        a: the starting rate of change in time.
        b: the starting inverse range in space.
        **kwargs: as for any GPyTorch kernel.
    """

    a = learned("a")
    b = learned("b")

    def __init__(self, a: float | None = None, b: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        learn(self, "a", a)
        learn(self, "b", b)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        squares = (x1 - x2 if diag else x1[..., :, None, :] - x2[..., None, :, :]).square()
        spread = self.a**2 * squares[..., -1] + 1
        return torch.exp(-(self.b**2) * squares[..., :-1].sum(-1) / spread) / spread ** ((x1.shape[-1] - 1) / 2)

    def log_density(self, space_frequency: Tensor, squared_time_frequency: Tensor, dimensions: int) -> Tensor:
        a, b, w = self.a, self.b, space_frequency
        height = math.log(2 * math.pi ** ((dimensions + 1) / 2)) - torch.log(a * w * b ** (dimensions - 1))
        return height - (w / (2 * b)) ** 2 - (b / (a * w)) ** 2 * squared_time_frequency

    def space_reach(self) -> Tensor:
        return 1 / self.b
