"""The product of one kernel per axis."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from ..linalg.errors import ApproximationWarning
from ..linalg.process import Timeline
from ..operators.base import Cells
from ..operators.kronecker_sum import KroneckerSumPlusDiagLinearOperator, Origin
from ..operators.selection import SelectionMaskedLinearOperator
from ..operators.tabulated import Placement, TabulatedLinearOperator
from . import evaluation, lattices, metric, sde
from .rows import RowGrid, find_grid
from .substitution import in_float64

_LARGEST_CROSS = 2**25  # entries between a lattice and other points; predictions never read them
_REMEMBERED = 3  # the training rows, the test rows, and one more


@dataclass(frozen=True, eq=False)
class Inputs:
    """The rows that an operator was evaluated on, wrapped so that it does not take them for an argument."""

    rows: Tensor


def unbatched(x: Tensor) -> Tensor | None:
    """The rows, if every batch member has the same."""
    first = x.reshape(-1, *x.shape[-2:])[0] if x.dim() > 2 else x
    return first if x.dim() == 2 or bool((x == first).all()) else None


def warn_no_grid(rows: int, cause: str) -> None:
    message = f"These {rows:,} rows form no useful grid ({cause}), so KroneckerKernel falls back on a dense matrix."
    warnings.warn(message, ApproximationWarning, stacklevel=2)


class KroneckerKernel(Kernel):
    """k(x, x') = Π_i factors[i](x_i, x'_i), kept as a Kronecker product through sums and `ScaleKernel`.

    In a `GridGP`, factor i sees axis i. In a plain `ExactGP` it replaces `ProductKernel`: each factor reads its
    `active_dims`, or column i if it has none, and the grid and its gaps are found from the rows.
    """

    def __init__(self, *factors: Kernel) -> None:
        if not factors or not all(isinstance(factor, Kernel) for factor in factors):
            raise TypeError("KroneckerKernel takes one GPyTorch kernel per axis: KroneckerKernel(space, time).")
        super().__init__()
        self.factors: Any = torch.nn.ModuleList(factors)
        self._grids: list[tuple[Tensor, RowGrid]] = []

    @property
    def kernels(self) -> torch.nn.ModuleList:
        """The factors, under `ProductKernel`'s name for them."""
        return self.factors

    @property
    def is_stationary(self) -> bool:
        return all(factor.is_stationary for factor in self.factors)

    def __getitem__(self, index: Any) -> "KroneckerKernel":
        return KroneckerKernel(*(factor[index] for factor in self.factors))

    def columns(self, width: int) -> list[list[int]]:
        """The columns of ``n x width`` rows that each factor reads."""
        named = [evaluation.columns_read(factor) for factor in self.factors]
        groups = [columns or [number] for number, columns in enumerate(named)]
        if max(map(max, groups)) >= width or (not any(named) and width > len(groups)):
            raise ValueError(
                f"The rows have {width} columns, but the factors read columns {groups}. "
                "Give each factor its active_dims."
            )
        return groups

    def grid(self, rows: Tensor) -> RowGrid:
        for seen, grid in self._grids:
            alike = (seen.shape, seen.dtype, seen.device) == (rows.shape, rows.dtype, rows.device)
            if alike and torch.equal(seen, rows):
                return grid
        grid = find_grid(rows, self.columns(rows.shape[-1]))
        kept = sorted(self._grids, key=lambda entry: -len(entry[0]))[: _REMEMBERED - 1]
        self._grids = [(rows.clone(), grid), *kept]
        return grid

    def product(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """The plain product, in float64."""
        evaluate = evaluation.pairs if diag else evaluation.matrix
        readers = zip(self.factors, self.columns(x1.shape[-1]), strict=True)
        values = [evaluate(factor, x1[..., group].double(), x2[..., group].double()) for factor, group in readers]
        return math.prod(values[1:], start=values[0])

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Any:
        if last_dim_is_batch:
            raise ValueError("KroneckerKernel does not support last_dim_is_batch.")
        dtype = x1.dtype if x1.is_floating_point() else next(self.parameters(), torch.empty(0)).dtype
        if diag:
            return in_float64(self, lambda: self.product(x1, x2, diag=True)).to(dtype)
        return in_float64(self, lambda: self._operator(x1, x2, dtype))

    def _operator(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> LinearOperator:
        same = x1 is x2 or (x1.shape == x2.shape and torch.equal(x1, x2))
        scales = torch.ones(*torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2]), 1, dtype=dtype, device=x1.device)
        cause = "they require gradients" if (x1.requires_grad or x2.requires_grad) and torch.is_grad_enabled() else None
        rows1, rows2 = unbatched(x1.detach()), unbatched(x2.detach())
        if cause is None and rows1 is not None and rows2 is not None:
            left = self.grid(rows1)
            right = left if same else self.grid(rows2)
            if not same and any(map(_too_large, self.factors, left.axes, right.axes)):
                return LazyEvaluatedKernelTensor(x1, x2, kernel=_PlainProduct(self))
            if left.index is not None and right.index is not None:
                matrices = list(map(_axis_matrix, self.factors, left.axes, right.axes))
                origins = tuple(map(_origin, self.factors, left.axes, matrices)) if same else ()
                base = KroneckerSumPlusDiagLinearOperator([matrices], scales=scales, origins=origins)
                return SelectionMaskedLinearOperator(base, Cells(left.index), Cells(right.index), inputs=Inputs(x1))
            cause = f"its axes would be {' x '.join(f'{size:,}' for size in left.shape)}"
        if not (same and self.training):
            # Test points are often scattered, and a prediction seldom needs their whole matrix.
            return LazyEvaluatedKernelTensor(x1, x2, kernel=_PlainProduct(self))
        warn_no_grid(x1.shape[-2], cause or "they differ across the batch")
        return KroneckerSumPlusDiagLinearOperator([[self.product(x1, x2, diag=False)]], scales=scales)


def _too_large(kernel: Kernel, left: Tensor, right: Tensor) -> bool:
    return len(left) * len(right) > _LARGEST_CROSS and any(lattices.find(kernel, x) for x in (left, right))


def _first_member(parameter: Tensor, trailing: int) -> Tensor:
    return parameter.reshape(-1, *parameter.shape[parameter.dim() - trailing :])[0]


def _axis_matrix(kernel: Kernel, left: Tensor, right: Tensor) -> Any:
    if left is not right or (found := lattices.find(kernel, left)) is None:
        return evaluation.matrix(kernel, left, right)
    lattices.warn_if_moved(found, left)
    embed = partial(metric.embedded, kernel, _first_member)
    placement = Placement(found.layout, found.snapped(left), found.moved, evaluation.is_analytic(kernel), embed)
    return TabulatedLinearOperator(lattices.table(kernel, found.layout, left.device), placement)


def _all_members(parameter: Tensor, trailing: int) -> Tensor:
    return parameter.reshape(parameter.shape[: parameter.dim() - trailing])


def _origin(kernel: Kernel, axis: Tensor, matrix: Tensor) -> Origin:
    if axis.shape[1] > 1:
        return Origin(matrix, None, None, axis, partial(metric.embedded, kernel, _first_member))
    timeline = Timeline(sde.to_process(kernel, _all_members, axis), axis[:, 0]) if sde.is_markov(kernel) else None
    return Origin(matrix, axis[:, 0], timeline)


class _PlainProduct(Kernel):
    def __init__(self, base_kernel: KroneckerKernel) -> None:
        with torch.device("cpu"):  # the base class makes, and reads back, a constraint that is never used
            super().__init__()
        self.base_kernel = base_kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        values = in_float64(self, lambda: self.base_kernel.product(x1, x2, diag))
        return values.to(x1.dtype) if x1.is_floating_point() else values
