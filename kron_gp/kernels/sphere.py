"""Distances on the globe."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


class SphereKernel(Kernel):
    """`base_kernel` of the chord between two (longitude, latitude) points given in degrees.

    Lengthscales are in the units of `radius`: by default kilometres on the Earth. Unlike the great-circle
    distance, the chord keeps every Euclidean kernel positive definite; within 3,000 km they differ by under 1%.
    """

    def __init__(self, base_kernel: Kernel, radius: float = 6371.0, **kwargs: Any) -> None:
        if not radius > 0:
            raise ValueError(f"radius must be positive, not {radius}.")
        super().__init__(**kwargs)
        self.base_kernel, self.radius = base_kernel, radius

    def embed(self, lonlat: Tensor) -> Tensor:
        if lonlat.shape[-1] != 2:
            raise ValueError(f"SphereKernel takes two columns, longitude and latitude, not {lonlat.shape[-1]}.")
        if (lonlat[..., 1].abs() > 90).any():
            raise ValueError("SphereKernel got a latitude beyond ±90. The columns are (longitude, latitude).")
        lon, lat = torch.deg2rad(lonlat).unbind(-1)
        return self.radius * torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return self.base_kernel(self.embed(x1), self.embed(x2), diag=diag, **params)
