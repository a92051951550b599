"""Calling a GPyTorch kernel for its values, without lazy operators or global settings."""

from contextlib import nullcontext
from functools import reduce
from typing import Any

import torch
from gpytorch import kernels
from linear_operator import to_dense
from linear_operator.operators import InterpolatedLinearOperator
from linear_operator.utils.interpolation import left_interp
from torch import Tensor

from ..internals import kind_of
from .substitution import is_stock, keeping_float64


def children(kernel: kernels.Kernel) -> list[kernels.Kernel]:
    """The parts of a scaling, sum or product."""
    if kind_of(kernel) is kernels.ScaleKernel:
        return [kernel.base_kernel]
    return list(kernel.kernels) if kind_of(kernel) in (kernels.AdditiveKernel, kernels.ProductKernel) else []


def _forward(kernel: kernels.Kernel, x1: Tensor, x2: Tensor, options: dict[str, Any]) -> Tensor:
    """`kernel.forward`. Sums and products are opened here, since GPyTorch would change a global setting for them."""
    if kind_of(kernel) is kernels.ScaleKernel:
        scale = kernel.outputscale[(..., *[None] * (1 if options.get("diag") else 2))]
        return _forward(kernel.base_kernel, x1, x2, options) * scale
    if parts := [called(child, x1, x2, **options) for child in children(kernel)]:
        return reduce(torch.add if kind_of(kernel) is kernels.AdditiveKernel else torch.mul, parts)
    with nullcontext() if is_stock(kernel) else keeping_float64():
        result = kernel.forward(x1, x2, **options)
    if isinstance(result, InterpolatedLinearOperator):
        # As an IndexKernel gives. Its own `to_dense` goes through sparse tensors, slowly and with warnings.
        half = left_interp(result.left_interp_indices, result.left_interp_values, result.base_linear_op.to_dense())
        result = left_interp(result.right_interp_indices, result.right_interp_values, half.mT).mT
    result = to_dense(result)
    ignored = options.get("diag") and result.dim() == x1.dim() and result.shape[-2:] == (x1.shape[-2], x2.shape[-2])
    return result.diagonal(dim1=-2, dim2=-1) if ignored else result


def called(kernel: kernels.Kernel, x1: Tensor, x2: Tensor, **options: Any) -> Tensor:
    """``kernel(x1, x2)`` as a tensor, with no lazy operator between."""
    if kernel.active_dims is not None:
        x1, x2 = (x.index_select(-1, kernel.active_dims.reshape(-1)) for x in (x1, x2))
    if kernel.ard_num_dims not in (None, x1.shape[-1]):
        name = type(kernel).__name__
        raise ValueError(f"A {name} has ard_num_dims={kernel.ard_num_dims}, but is given {x1.shape[-1]} columns.")
    return _forward(kernel, x1, x2, options)
