"""Space-time kernels that are no product, given by their spectral density (Särkkä and Hartikainen 2012)."""

import math
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor


class SpectralDensityKernel(Kernel):
    """A stationary kernel, isotropic in space, on rows (x, t). `StateSpace` needs only its `log_density`."""

    def log_density(self, space_frequency: Tensor, squared_time_frequency: Tensor, dimensions: int) -> Tensor:
        """log ∫ k(x, t) exp(-i ω·x - i ω_t t) dx dt at |ω| and ω_t², elementwise and smooth in the latter."""
        raise NotImplementedError

    def space_reach(self) -> Tensor:
        """A lengthscale in space. It sizes the domain and the default number of eigenfunctions."""
        raise NotImplementedError


def _positive(name: str) -> property:
    def get(self: Kernel) -> Tensor:
        return getattr(self, f"raw_{name}_constraint").transform(getattr(self, f"raw_{name}"))

    def put(self: Kernel, value: float | Tensor) -> None:
        value = torch.as_tensor(value, dtype=torch.float64).to(getattr(self, f"raw_{name}"))
        if not (value > 0).all():
            raise ValueError(f"{name} must be positive, not {value}.")
        self.initialize(**{f"raw_{name}": getattr(self, f"raw_{name}_constraint").inverse_transform(value)})

    return property(get, put)


class CressieHuangKernel(SpectralDensityKernel):
    """exp(-b² |x|² / (a² t² + 1)) / (a² t² + 1)^(d/2) on rows (x, t): fine detail in space decays soonest."""

    a = _positive("a")
    b = _positive("b")

    def __init__(self, a: float | None = None, b: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name, value in (("a", a), ("b", b)):
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(())))
            self.register_constraint(f"raw_{name}", Positive())
            if value is not None:
                setattr(self, name, value)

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
