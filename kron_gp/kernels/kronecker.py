"""The product of one kernel per axis."""

import math
import warnings
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from torch import Tensor

from ..internals import uncompiled
from ..linalg.errors import ApproximationWarning
from ..linalg.kron import unravel
from ..linalg.planning.planner import check_options
from ..linalg.planning.solvers import Solver
from ..linalg.process import Timeline
from ..operators.base import Cells
from ..operators.exact import SMALL, Dense
from ..operators.kronecker_sum import KroneckerSumPlusDiagLinearOperator, Origin
from ..operators.selection import SelectionMaskedLinearOperator
from ..operators.tabulated import Placement, TabulatedLinearOperator
from . import evaluation, lattices, metric, sde
from .rows import RowGrid, find_grid
from .substitution import in_float64

_REMEMBERED = 3  # the training rows, the test rows, and one more


def unbatched(x: Tensor) -> Tensor | None:
    """The rows, if every batch member has the same."""
    first = x.reshape(-1, *x.shape[-2:])[0] if x.dim() > 2 and x.numel() else x[(0,) * (x.dim() - 2)]
    return first if x.dim() == 2 or bool((x == first).all()) else None


def warn_no_grid(rows: int, cause: str) -> None:
    message = f"These {rows:,} rows form no useful grid ({cause}), so KroneckerKernel falls back on a dense matrix."
    warnings.warn(message, ApproximationWarning, stacklevel=2)


class KroneckerKernel(Kernel):
    """``k(x, x') = Π_i factors[i](x_i, x'_i)``, kept as a Kronecker product through sums and `ScaleKernel`.

    In a `GridGP`, factor i sees axis i. In a plain `ExactGP` it replaces `ProductKernel`: each factor reads its
    `active_dims`, or column i if it has none, and the grid and its gaps are found from the rows.
    `solver` and `logdet` are as for `GridGP`, and hold for the whole sum that the kernel is part of.
    """

    solver: Solver | None = None
    logdet = "auto"

    def __init__(self, *factors: Kernel, solver: Solver | None = None, logdet: str = "auto") -> None:
        check_options(solver, logdet)
        if not factors or not all(isinstance(factor, Kernel) for factor in factors):
            raise TypeError("KroneckerKernel takes one GPyTorch kernel per axis: KroneckerKernel(space, time).")
        super().__init__()
        self.factors: Any = torch.nn.ModuleList(factors)
        self.solver, self.logdet = solver, logdet
        self._grids: list[tuple[Tensor, RowGrid]] = []

    @property
    def kernels(self) -> torch.nn.ModuleList:
        """The factors, under `ProductKernel`'s name for them."""
        return self.factors

    @property
    def is_stationary(self) -> bool:
        return all(factor.is_stationary for factor in self.factors)

    def __getitem__(self, index: Any) -> "KroneckerKernel":
        return KroneckerKernel(*(factor[index] for factor in self.factors), **self.options).train(self.training)

    @property
    def options(self) -> dict[str, Any]:
        return {"solver": self.solver, "logdet": self.logdet}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for key in [key for key in state_dict if key.startswith(f"{prefix}kernels.")]:  # a ProductKernel's
            state_dict[f"{prefix}factors.{key.removeprefix(f'{prefix}kernels.')}"] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def columns(self, width: int) -> list[list[int]]:
        """The columns of ``n x width`` rows that each factor reads. Those with no `active_dims` share the rest."""
        named = [evaluation.columns_read(factor) for factor in self.factors]
        left = [column for column in range(width) if not any(column in columns for columns in named if columns)]
        spare, groups = bool(left) and not all(named), []
        for number, (factor, columns) in enumerate(zip(self.factors, named, strict=True)):
            if columns is None and spare:
                count = evaluation.declared_width(factor) or 1
                columns, left = left[:count] or [width], left[count:]
            groups.append(columns or [number])
        if max(map(max, groups)) >= width or (spare and left):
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
        with torch.inference_mode(False):  # or a later backward pass could not use it
            rows = rows.clone()
            grid = find_grid(rows, self.columns(rows.shape[-1]))
        kept = sorted(self._grids, key=lambda entry: -len(entry[0]))[: _REMEMBERED - 1]
        self._grids = [(rows, grid), *kept]
        return grid

    def product(self, x1: Tensor, x2: Tensor, diag: bool, **params: Any) -> Tensor:
        """The plain product, in float64. Against many constant rows, each axis's distinct points are evaluated once."""
        groups = self.columns(x1.shape[-1])
        many = not diag and x2.dim() == 2 and not x2.requires_grad and len(x2) > max(x1.shape[-2], SMALL)
        grid = self.grid(x2) if many and not self._reads_all_rows(params) else None
        values = []
        for axis, (factor, group) in enumerate(zip(self.factors, groups, strict=True)):
            left = x1[..., group].double()
            if grid is not None and grid.index is not None:
                lines = evaluation.matrix(factor, left, grid.axes[axis], **params)
                values.append(lines.index_select(-1, unravel(grid.index, grid.shape)[axis]))
            else:
                right = left if x1 is x2 else x2[..., group].double()
                values.append((evaluation.pairs if diag else evaluation.matrix)(factor, left, right, **params))
        return math.prod(values[1:], start=values[0])

    def _reads_all_rows(self, params: dict[str, Any]) -> bool:
        """Whether an entry may depend on more than its own two rows."""
        pooling = (torch.nn.BatchNorm1d, torch.nn.BatchNorm2d, torch.nn.Dropout)
        if any(isinstance(module, pooling) and module.training for module in self.modules()):
            return True
        return any(torch.is_tensor(value) and value.numel() > 1 for value in params.values())

    @uncompiled
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Any:
        if last_dim_is_batch:
            raise ValueError("KroneckerKernel does not support last_dim_is_batch.")
        dtype = x1.dtype if x1.is_floating_point() else next(self.parameters(), torch.empty(0)).dtype
        if diag:
            return in_float64(self, lambda: self.product(x1, x2, diag=True, **params)).to(dtype)
        return in_float64(self, lambda: self._operator(x1, x2, dtype, params))

    def why_no_grid(self, x: Tensor, params: dict[str, Any]) -> str | None:
        if x.requires_grad and torch.is_grad_enabled():
            return "they require gradients"
        if (rows := unbatched(x.detach())) is None:
            return "they differ across the batch"
        if (grid := self.grid(rows)).index is None:
            return f"its axes would be {' x '.join(f'{size:,}' for size in grid.shape)}"
        even = len(rows) == math.prod(grid.shape) == len(grid.index.unique()) if self._reads_all_rows(params) else True
        if not even or any(isinstance(module, torch.nn.Dropout) and module.training for module in self.modules()):
            return "a factor or a keyword treats them as a whole, as BatchNorm does in training"
        return (
            "a keyword has a value for each"
            if any(torch.is_tensor(v) and v.numel() > 1 for v in params.values())
            else None
        )

    def _operator(self, x1: Tensor, x2: Tensor, dtype: torch.dtype, params: dict[str, Any]) -> LinearOperator:
        same = x1 is x2 or (x1.shape == x2.shape and torch.equal(x1, x2))
        cause = self.why_no_grid(x1, params) or (None if x1 is x2 else self.why_no_grid(x2, params))
        if cause is not None:
            if same and self.training:
                warn_no_grid(x1.shape[-2], cause)
            return Dense(self.product(x1, x2, diag=False, **params).to(dtype))
        left = self.grid(x1.detach()[(0,) * (x1.dim() - 2)])
        right = left if same else self.grid(x2.detach()[(0,) * (x2.dim() - 2)])
        assert left.index is not None and right.index is not None
        if any(getattr(self.solver, name, None) for name in ("order", "inducing_points", "basis")):
            raise ValueError("StateSpace's order, inducing_points and basis change the model, so they need a GridGP.")
        axes = zip(self.factors, left.axes, right.axes, strict=True)
        matrices = [evaluation.matrix(*axis, **params) if params else _axis_matrix(*axis) for axis in axes]
        origins = tuple(map(_origin, self.factors, left.axes, matrices)) if same and not params else ()
        scales = torch.ones(*torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2]), 1, dtype=dtype, device=x1.device)
        base = KroneckerSumPlusDiagLinearOperator([matrices], scales=scales, origins=origins, **self.options)
        return SelectionMaskedLinearOperator(base, Cells(left.index), Cells(right.index))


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
