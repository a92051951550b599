"""Coordinates in which a kernel's correlation falls with plain distance. They guide searches for neighbours."""

from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..internals import kind_of
from . import evaluation
from .averaged import AveragedKernel, centres_and_widths
from .rotated import RotatedKernel
from .sphere import SPHERICAL

Pick = Callable[[Tensor, int], Tensor]  # one batch member's value of a parameter with that many other dimensions


@torch.no_grad()
def embedded(kernel: Kernel, pick: Pick, x: Tensor) -> Tensor:
    """An axis's points ``(n, d)`` in units of the lengthscales. A kernel of unknown form leaves them as they are."""
    return _embedded(kernel, pick, evaluation.widened(kernel, x))


def _embedded(kernel: Kernel, pick: Pick, x: Tensor) -> Tensor:
    if operands := evaluation.children(kernel):
        # Side by side, the operand with the shortest reach rules the distance.
        scaled = [operand for operand in operands if any(getattr(k, "has_lengthscale", 0) for k in operand.modules())]
        return torch.cat([_embedded(operand, pick, x) for operand in scaled], 1) if scaled else x
    x = x if kernel.active_dims is None else x.index_select(1, kernel.active_dims.reshape(-1))
    if kind_of(kernel) in SPHERICAL:
        return _embedded(kernel.base_kernel, pick, kernel.embed(x))
    if kind_of(kernel) is AveragedKernel:
        return _embedded(kernel.base_kernel, pick, centres_and_widths(x)[0])
    if kind_of(kernel) is RotatedKernel:
        return _embedded(kernel.base_kernel, pick, x @ pick(kernel.rotation, 2))
    if kernel.has_lengthscale and kernel.lengthscale.shape[-1] in (1, x.shape[1]):
        return x / pick(kernel.lengthscale, 2)
    return x
