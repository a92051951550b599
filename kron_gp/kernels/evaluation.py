"""Evaluating one GPyTorch kernel on one axis, accurately and in float64."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

from ..internals import kind_of
from ..linalg import memory
from ..linalg.recall import constant, recalled
from .calling import called, children
from .compact import CompactKernel
from .matern import MaternKernel
from .rotated import RotatedKernel
from .rows import flat_index
from .sphere import SPHERICAL, SphereKernel
from .white import WhiteKernel

# Exact types, since a subclass may compute anything.
_STATIONARY = {
    kernels.MaternKernel, kernels.RBFKernel, kernels.RQKernel, kernels.PeriodicKernel, kernels.CosineKernel,
    kernels.SpectralMixtureKernel, kernels.PiecewisePolynomialKernel, CompactKernel, MaternKernel,
}  # fmt: skip
_PAIRWISE_LIMIT = 2**24
_LAGS_UP_TO, _LAG_SAVING = 2**21, 3  # entries whose lags are remembered; how many each distinct lag must serve


def is_stationary(kernel: kernels.Kernel) -> bool:
    operands = children(kernel)
    return all(map(is_stationary, operands)) if operands else kind_of(kernel) in _STATIONARY


def depends_on_lags(kernel: kernels.Kernel) -> bool:
    """The same, but rotations count too."""
    operands = [kernel.base_kernel] if kind_of(kernel) is RotatedKernel else children(kernel)
    return all(map(depends_on_lags, operands)) if operands else kind_of(kernel) in _STATIONARY


def is_averaged(kernel: kernels.Kernel) -> bool:
    """Whether it is an `AveragedKernel` itself. That module needs this one."""
    return "averages" in vars(kind_of(kernel))


def by_differences(kernel: kernels.Kernel) -> bool:
    """Whether `pairs` works between different points."""
    operands = [kernel.base_kernel] if kind_of(kernel) in (*SPHERICAL, RotatedKernel) else children(kernel)
    if operands:
        return all(map(by_differences, operands))
    return kind_of(kernel) in _STATIONARY or kind_of(kernel) is WhiteKernel or is_averaged(kernel)


def is_analytic(kernel: kernels.Kernel) -> bool:
    rough = (kernels.MaternKernel, kernels.PiecewisePolynomialKernel, CompactKernel, WhiteKernel)
    return not any(isinstance(module, rough) for module in kernel.modules())


@recalled
def _listed(columns: Tensor) -> tuple[int, ...]:
    return tuple(columns.reshape(-1).tolist())


def active_columns(kernel: kernels.Kernel) -> tuple[int, ...]:
    """Its own `active_dims`, in their order."""
    return _listed(kernel.active_dims)


def reaching(kernel: kernels.Kernel, width: int) -> list[int]:
    """Which column of an axis of that `width` stands in each of those that `widened` gives; -1 in the padding."""
    columns = columns_read(kernel)
    if columns is None or columns[-1] < width:
        return list(range(width))
    return [columns.index(number) if number in columns else -1 for number in range(columns[-1] + 1)]


def columns_read(kernel: kernels.Kernel) -> list[int] | None:
    """The input columns that the kernel names, itself or through all its parts."""
    if kernel.active_dims is not None:
        return sorted(set(active_columns(kernel)))
    read = [columns_read(child) for child in children(kernel)]
    return sorted({column for columns in read for column in columns or []}) if read and all(read) else None


def declared_width(kernel: kernels.Kernel) -> int | None:
    """How many columns the kernel says that it reads."""
    if columns := columns_read(kernel):
        return len(columns)
    if isinstance(kernel, SphereKernel | RotatedKernel):
        return 2 if isinstance(kernel, SphereKernel) else kernel.dimensions
    widths = [kernel.ard_num_dims, *map(declared_width, children(kernel))]
    return max((width for width in widths if width), default=None)


def widened(kernel: kernels.Kernel, x: Tensor) -> Tensor:
    """Put an axis's columns where a kernel written for whole rows expects them."""
    columns = columns_read(kernel)
    if columns is None or columns[-1] < x.shape[-1]:
        return x
    if len(columns) != x.shape[-1]:
        name = type(kernel).__name__
        raise ValueError(f"{name} reads columns {columns} through active_dims, but its axis has {x.shape[-1]}.")
    return x.new_zeros(*x.shape[:-1], columns[-1] + 1).index_copy(
        -1, constant(tuple(columns), x.new_empty(0, dtype=torch.long)), x
    )


def direct(kernel: kernels.Kernel, x1: Tensor, x2: Tensor, **options: Any) -> Tensor:
    """GPyTorch's own evaluation: the fastest, but good to only eight digits between close points."""
    return called(kernel, widened(kernel, x1), widened(kernel, x2), **options).double()


def _in_closed_form(kernel: kernels.Kernel, x1: Tensor, x2: Tensor) -> Tensor | None:
    """`pairs` for the commonest kernels, in half of GPyTorch's launches and without its comparison of the inputs."""
    base = kernel.base_kernel if kind_of(kernel) is RotatedKernel else kernel
    if kind_of(base) not in (kernels.MaternKernel, kernels.RBFKernel) or x1.requires_grad or x2.requires_grad:
        return None
    lags = widened(kernel, x1.double() - x2)
    lags = lags if kernel.active_dims is None else lags.index_select(-1, kernel.active_dims.reshape(-1))
    if base.ard_num_dims not in (None, lags.shape[-1]) or (base is not kernel and base.active_dims is not None):
        return None  # left to the kernel itself
    if base is not kernel:
        lags = lags @ kernel.rotation
    lengthscale = base.lengthscale
    r = (lags / lengthscale).norm(dim=-1) if lengthscale.shape[-1] > 1 else lags.norm(dim=-1) / lengthscale[..., 0]
    if kind_of(base) is kernels.RBFKernel:
        return (r.square() * -0.5).exp()
    r = r * -math.sqrt(2 * base.nu)
    if base.nu == 0.5:
        return r.exp()
    return r.exp() * (1 - r if base.nu == 1.5 else torch.addcmul(1 - r, r, r, value=1 / 3))


def pairs(kernel: kernels.Kernel, x1: Tensor, x2: Tensor, **options: Any) -> Tensor:
    """k(x1[i], x2[i]); for x1 other than x2, only with kernels that work by differences."""
    if not options and (values := _in_closed_form(kernel, x1, x2)) is not None:
        return values
    # With fewer dimensions than the batch needs, GPyTorch takes n members' diagonals for one n x n matrix.
    batch = torch.broadcast_shapes(kernel.batch_shape, x1.shape[:-2], x2.shape[:-2]) if kernel.batch_shape else ()
    if len(batch) > x1.dim() - 2:
        x1, x2 = (x.expand(*batch, *x.shape[-2:]) for x in (x1, x2))
    return direct(kernel, x1, x2, diag=True, **options)


@dataclass(frozen=True)
class Regular:
    """A line whose points fill much of a lattice: every lag on that, ``(lags, 1)``, and each point's place."""

    lags: Tensor
    places: Tensor

    def column(self, kernel: kernels.Kernel) -> Tensor:
        """A stationary `kernel` at each lag."""
        return pairs(kernel, self.lags, torch.zeros_like(self.lags))


@recalled
def regular(x: Tensor) -> Regular | None:
    """The lattice of the axis `x`, if that is a line and has one."""
    if x.shape[-1] != 1 or x.dim() != 2 or x.requires_grad or len(x) < 2:
        return None
    offsets = x[:, 0] - x.min()
    gaps, span = offsets.sort().values.diff(), offsets.max()
    count = float((span / torch.where(gaps > 0, gaps, span).min()).round())
    if not count < 4 * len(x):
        return None
    places, step = (offsets / span * count).round(), span / count
    if not (places * step - offsets).abs().max() <= 1e-14 * span + 2 * torch.finfo(x.dtype).eps * x.abs().max():
        return None
    return Regular(step * torch.arange(int(count) + 1, dtype=x.dtype, device=x.device)[:, None], places.long())


@recalled
def _distinct_lags(x: Tensor) -> tuple[Tensor, Tensor] | None:
    """For points ``(n, d)`` on a lattice: every lag on it, and the number of each pair's, ``(n, n)``. Else None."""
    lines = [regular(column[:, None].contiguous()) for column in x.mT]
    found = [line for line in lines if line is not None]
    if len(found) < len(lines) or _LAG_SAVING * math.prod(2 * len(line.lags) for line in found) > len(x) ** 2:
        return None
    lags = [torch.cat([-line.lags[1:, 0].flip(0), line.lags[:, 0]]) for line in found]
    places = [line.places[:, None] - line.places + len(line.lags) - 1 for line in found]
    return torch.cartesian_prod(*lags), flat_index(places, list(map(len, lags)))


def matrix(kernel: kernels.Kernel, x1: Tensor, x2: Tensor, **options: Any) -> Tensor:
    """The dense ``(*batch, n1, n2)`` matrix."""
    rows, cols = x1.shape[-2], x2.shape[-2]
    what = f"The {rows:,} x {cols:,} matrix of a {type(kernel).__name__}"
    memory.require(48 * rows * cols, x1.device, what, "Matérn and compact kernels need no dense matrix on long axes.")
    if options:
        return direct(kernel, x1, x2, **options)
    if x1 is x2 and is_stationary(kernel) and (line := regular(x1)):
        return line.column(kernel)[..., (line.places[:, None] - line.places).abs_()]
    small = x1 is x2 and x1.dim() == 2 and x1.shape[1] > 1 and rows**2 <= _LAGS_UP_TO and not x1.requires_grad
    if small and depends_on_lags(kernel) and (table := _distinct_lags(x1)):
        return (
            pairs(kernel, table[0], torch.zeros_like(table[0]))
            .index_select(-1, table[1].flatten())
            .unflatten(-1, (rows, cols))
        )
    if x1.dim() == x2.dim() == 2 and 1 < rows * cols <= _PAIRWISE_LIMIT / x1.shape[-1] and by_differences(kernel):
        # GPyTorch expands |a - b|² into products, which loses half the digits between close points.
        values = pairs(kernel, x1[:, None].expand(-1, cols, -1).flatten(0, 1), x2.repeat(rows, 1))
        return values.unflatten(-1, (rows, cols))
    return direct(kernel, x1, x2)
