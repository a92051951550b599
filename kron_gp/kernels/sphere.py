"""Distances on the globe."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..constrained import learn
from .calling import called


class SphereKernel(Kernel):
    """A kernel of the chord between two (longitude, latitude) points, given in degrees.

    Unlike the great-circle distance, the chord keeps every Euclidean kernel positive definite. Within 3,000 km they
    differ by under 1%.

    Args:
        base_kernel: the kernel of that distance.
        radius: of the sphere, in the units of the lengthscales: by default the Earth's in kilometres.
        **kwargs: as for any GPyTorch kernel.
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
        return called(self.base_kernel, self.embed(x1), self.embed(x2), diag=diag, **params)


class ZonalKernel(SphereKernel):
    """A `SphereKernel` that changes sooner north and south than along a parallel, as climate does.

    Latitude, times a learned `stretch`, is a fourth coordinate. That keeps it positive definite.

    Args:
        base_kernel: the kernel of the distance.
        radius: as for `SphereKernel`.
        **kwargs: as for any GPyTorch kernel.
    """

    def __init__(self, base_kernel: Kernel, radius: float = 6371.0, **kwargs: Any) -> None:
        super().__init__(base_kernel, radius, **kwargs)
        learn(self, "stretch", None)

    def embed(self, lonlat: Tensor) -> Tensor:
        stretch = self.raw_stretch_constraint.transform(self.raw_stretch).to(lonlat.dtype)
        return torch.cat([super().embed(lonlat), self.radius * stretch * torch.deg2rad(lonlat[..., 1:])], -1)


SPHERICAL = (SphereKernel, ZonalKernel)
