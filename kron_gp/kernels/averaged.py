"""A field's means over intervals or boxes."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..checks import refuse
from ..internals import kind_of
from ..linalg import memory
from . import boxes, evaluation
from .calling import called, children
from .matern import MaternKernel, gaussian_mixture
from .rows import distinct

# A Matérn kernel's mixture of Gaussians. Narrower ones add almost nothing to a mean over a box.
_NODES, _NARROWEST = 56, -24.0
_AT_ONCE = 2**21  # pairs times nodes
_USUAL_NODES = 16  # a side, in quadrature


def centres_and_widths(x: Tensor) -> tuple[Tensor, Tensor]:
    """Of boxes given by their lower and then their upper corner."""
    if x.shape[-1] % 2:
        raise ValueError(
            f"AveragedKernel reads a lower and an upper corner, so its columns must be even, not {x.shape[-1]}."
        )
    lower, upper = x.chunk(2, -1)
    return (lower + upper) / 2, upper - lower


def _mixture(kernel: Kernel) -> tuple[Tensor, Tensor] | None:
    """The weights and the variances of Gaussians that add up to `kernel`, if it is such a sum."""
    kind = kind_of(kernel)
    if kind not in (kernels.RBFKernel, kernels.RQKernel, kernels.MaternKernel, MaternKernel):
        return None
    squares = kernel.lengthscale.double().square()
    if kind is kernels.RBFKernel:
        return squares.new_ones(1), squares
    shape = kernel.alpha[..., 0] if kind is kernels.RQKernel else kernel.nu
    weights, variances = gaussian_mixture(
        torch.as_tensor(shape, dtype=torch.float64, device=squares.device), _NODES, _NARROWEST
    )
    variances = variances.reciprocal() if kind is kernels.RQKernel else variances
    # What the nodes miss lies beyond the first, and so goes to that.
    weights = torch.cat([1 - weights[..., 1:].sum(-1, keepdim=True), weights[..., 1:]], -1)
    return weights, variances[..., None] * squares


def _in_chunks(work: Callable[..., Tensor], nodes: int, *pairs: Tensor) -> Tensor:
    """A backward pass works each chunk out again, since the nodes' values would fill the memory."""
    chunks = memory.chunks(len(pairs[0]), nodes, _AT_ONCE)
    if len(chunks) > 1 and torch.is_grad_enabled():
        work = functools.partial(checkpoint, work, use_reentrant=False, preserve_rng_state=False)
    return torch.cat([work(*(x[chunk] for x in pairs)) for chunk in chunks], -1)


def _mean(kernel: Kernel, a: Tensor, b: Tensor, first: Tensor, second: Tensor, selected: bool = False) -> Tensor:
    """Of `kernel` between boxes with the centres `a` and `b` and those widths, all ``(pairs, d)``.

    selected: whether a `ScaleKernel` around it has applied its `active_dims`.
    """
    kind, whole = kind_of(kernel), (a, b, first, second)
    if kernel.active_dims is not None and not selected:
        a, b, first, second = (x.index_select(-1, kernel.active_dims.reshape(-1)) for x in whole)
    if kind is kernels.ScaleKernel:
        return kernel.outputscale[..., None] * _mean(kernel.base_kernel, a, b, first, second, selected=True)
    if kind is kernels.AdditiveKernel:
        return functools.reduce(torch.add, (_mean(part, a, b, first, second) for part in children(kernel)))
    dimensions = a.shape[1]
    if kernel.ard_num_dims not in (None, dimensions):
        raise ValueError(f"A kernel with ard_num_dims={kernel.ard_num_dims} is averaged over {dimensions} dimensions.")
    if kind is kernels.MaternKernel and dimensions == 1:
        return boxes.matern_on_intervals(
            kernel.nu, kernel.lengthscale[..., 0], (a - b)[:, 0], first[:, 0], second[:, 0]
        )

    def between_points(x1: Tensor, x2: Tensor) -> Tensor:
        if kernel.active_dims is not None:  # back to where the kernel looks for them
            columns = kernel.active_dims.reshape(-1)
            x1, x2 = (x.new_zeros(len(x), int(columns.max()) + 1).index_copy(1, columns, x) for x in (x1, x2))
        x1, x2 = (x.expand(*kernel.batch_shape, -1, -1) for x in (x1, x2))
        if evaluation.by_differences(kernel) or kind is kernels.ConstantKernel:
            return called(kernel, x1, x2, diag=True)
        # Other kernels may take `diag` to mean that the points are equal, so each pair is a batch member.
        return called(kernel, *(x.movedim(-2, 0)[..., None, :] for x in (x1, x2)))[..., 0, 0].movedim(0, -1)

    if (mixture := _mixture(kernel)) is not None:
        weights, variances = mixture[0], mixture[1].expand(*mixture[1].shape[:-1], dimensions)
        work = functools.partial(boxes.gaussians_on_boxes, weights, variances)
        pairs = torch.cat([(a - b).abs(), torch.minimum(first, second), torch.maximum(first, second)], 1)
        pairs, places = (pairs, slice(None)) if pairs.requires_grad else distinct(pairs)  # few, on a lattice
        means = _in_chunks(work, weights.shape[-1], *pairs.chunk(3, 1))[..., places]
        points = (first + second).sum(1) == 0  # between which even the narrowest Gaussians count
        return torch.where(points, between_points(a, b), means) if points.any() else means
    stationary = evaluation.depends_on_lags(kernel)

    def integrated(a: Tensor, b: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return boxes.by_quadrature(between_points, stationary, (a, b), (first, second))

    return _in_chunks(integrated, boxes.nodes_for(_USUAL_NODES, stationary, dimensions), a, b, first, second)


class AveragedKernel(Kernel):
    """The covariance of a field's means over intervals or boxes, such as months or coarse pixels.

    Its input columns are a box's lower corner and then its upper corner. Equal corners are a point, so means of any
    size and readings at points can share one axis. Predicting on small boxes or at points is then downscaling.

    Squared exponential kernels, and Matérn kernels on a line, have closed forms. Other Matérn and rational quadratic
    kernels are mixtures of Gaussians, right to about 1e-7. Any other kernel is integrated numerically to that error,
    which is far slower. Boxes of up to six sizes on a regular lattice are multiplied by FFT.

    Args:
        base_kernel: the kernel of the field at points, with half as many columns.
        **kwargs: as for any GPyTorch kernel. `active_dims` here name the columns of both corners.

    Raises:
        ValueError: when it is evaluated, if an upper corner lies below the lower.

    Examples:
        >>> import torch, kron_gp as kg
        >>> from gpytorch.kernels import MaternKernel
        >>> kernel = kg.kernels.AveragedKernel(MaternKernel(0.5).initialize(lengthscale=7.0))
        >>> week_and_instant = torch.tensor([[0.0, 7.0], [3.0, 3.0]])
        >>> kernel(week_and_instant).to_dense().detach().diagonal()
        tensor([0.7358, 1.0000])
    """

    averages = True

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a gpytorch.kernels.Kernel, not {type(base_kernel).__name__}.")
        super().__init__(**{"batch_shape": base_kernel.batch_shape} | kwargs)
        self.base_kernel = base_kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The covariance between the boxes `x1` and `x2`; with `diag`, only between those of the same number."""
        if params.get("last_dim_is_batch"):
            raise ValueError("AveragedKernel does not support last_dim_is_batch.")
        sides = [centres_and_widths(x.double()) for x in (x1, x2)]
        for _, widths in sides:
            refuse(widths < 0, widths, "A box's width", "its upper corner must not lie below its lower corner")
        left, right = (torch.cat(side, -1) for side in sides)
        left, right = torch.broadcast_tensors(
            *((left, right) if diag else (left[..., None, :], right[..., None, :, :]))
        )
        shape = left.shape[-2:-1] if diag else left.shape[-3:-1]
        rows, batch = (
            left.shape[: -len(shape) - 1],
            torch.broadcast_shapes(self.batch_shape, left.shape[: -len(shape) - 1]),
        )
        left, right = (x.reshape(-1, shape.numel(), x.shape[-1]) for x in (left, right))
        if len(left) > 1 and not left.requires_grad and not right.requires_grad:
            alike = (left == left[0]).all() & (right == right[0]).all()  # as GPyTorch expands them for a batch
            left, right, rows = (left[:1], right[:1], torch.Size()) if alike else (left, right, rows)
        (a, first), (b, second) = (x.flatten(0, 1).chunk(2, 1) for x in (left, right))
        means = _mean(self.base_kernel, a, b, first, second).unflatten(-1, (len(left), -1))
        # Each member of the kernel's batch has met every set of rows, and keeps its own.
        own = torch.arange(len(left), device=x1.device).view(rows).expand(batch)
        means = means.expand(*batch, -1, -1).gather(-2, own[..., None, None].expand(*batch, 1, shape.numel()))
        return means.view(*batch, *shape).to(x1.dtype)
