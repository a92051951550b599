"""Anisotropy along any direction."""

import itertools
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .calling import called


class RotatedKernel(Kernel):
    """A kernel with a lengthscale for each direction, in a frame whose rotation is learned.

    Over (x, y) it gives streaks at an angle, and over (x, y, t) a pattern that drifts.

    Args:
        base_kernel: with `ard_num_dims`, and no `active_dims`.
        **kwargs: as for any GPyTorch kernel.

    Attributes:
        angles: in radians, one for each pair of columns. In two dimensions it turns the first lengthscale's direction
            from x towards y.

    Raises:
        ValueError: if the base is isotropic, or has `active_dims`.
    """

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a gpytorch.kernels.Kernel, not {type(base_kernel).__name__}.")
        kernels = [module for module in base_kernel.modules() if isinstance(module, Kernel)]
        widths = {kernel.ard_num_dims for kernel in kernels} - {None, 1}
        if len(widths) != 1:
            raise ValueError(
                "RotatedKernel needs a lengthscale for each direction, as in "
                "RotatedKernel(MaternKernel(ard_num_dims=2)). Turning an isotropic kernel changes nothing."
            )
        if any(kernel.active_dims is not None for kernel in kernels):
            raise ValueError("Give active_dims to the RotatedKernel itself, since its base sees the turned columns.")
        super().__init__(**{"batch_shape": base_kernel.batch_shape} | kwargs)
        self.base_kernel, self.dimensions = base_kernel, widths.pop()
        self.register_parameter("angles", torch.nn.Parameter(torch.zeros(*self.batch_shape, len(self.planes))))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "angles" and not isinstance(value, torch.nn.Parameter):
            self.angles.data.copy_(torch.as_tensor(value, dtype=self.angles.dtype))
        else:
            super().__setattr__(name, value)

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    @property
    def planes(self) -> list[tuple[int, ...]]:
        """The pair of columns that each angle turns."""
        return list(itertools.combinations(range(self.dimensions), 2))

    @property
    def rotation(self) -> Tensor:
        """``(*batch, d, d)`` in float64. Column i is the direction of the base kernel's lengthscale i."""
        angles = self.angles.double()
        identity = torch.eye(self.dimensions, dtype=angles.dtype, device=angles.device)
        columns = list(identity.expand(*angles.shape[:-1], -1, -1).unbind(-1))
        for (i, j), angle in zip(self.planes, angles[..., None].unbind(-2), strict=True):
            cos, sin = angle.cos(), angle.sin()
            columns[i], columns[j] = cos * columns[i] + sin * columns[j], cos * columns[j] - sin * columns[i]
        return torch.stack(columns, -1)

    def angles_of(self, rotation: Tensor) -> Tensor:
        """The angles that give the columns of an orthogonal ``(d, d)``, up to their signs."""
        rows, angles = list(rotation.unbind(0)), []
        for i, j in self.planes:
            angles.append(torch.atan(rows[j][i] / rows[i][i]).nan_to_num(0))
            cos, sin = angles[-1].cos(), angles[-1].sin()
            rows[i], rows[j] = cos * rows[i] + sin * rows[j], cos * rows[j] - sin * rows[i]
        return torch.stack(angles)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        if x1.shape[-1] != self.dimensions:
            raise ValueError(f"This RotatedKernel turns {self.dimensions} columns, but its input has {x1.shape[-1]}.")
        rotation = self.rotation.to(x1.dtype)
        return called(self.base_kernel, x1 @ rotation, x2 @ rotation, diag=diag, **params)
