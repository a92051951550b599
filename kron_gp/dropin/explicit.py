"""A multiplied-out kernel between any two sets of rows, with a dense matrix for each factor or for the whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from linear_operator import LinearOperator
from torch import Tensor

from ..kernels import evaluation
from ..kernels.expression import Atom, Columns, Summand, factors_on
from ..kernels.layout import Rows, widest
from ..linalg import memory
from ..operators.base import Cells
from ..operators.kronecker_sum import KroneckerSumPlusDiagLinearOperator
from ..operators.selection import SelectionMaskedLinearOperator

_DENSE_COPIES = 3  # of the whole matrix, for each atom: its entries, their product, and the gradient


@dataclass(frozen=True)
class Side:
    """The rows `x`; and if they are constant, what is known of them."""

    x: Tensor
    rows: Rows | None = None

    def points(self, columns: Columns) -> tuple[Tensor, Tensor | None]:
        """Where to evaluate a kernel of those `columns`, and each row's place there unless that is its own."""
        return (self.x[..., list(columns)].double(), None) if self.rows is None else self.rows.distinct(columns)


def _columns(atom: Atom) -> Columns:
    return atom.reads or (0,)


def _scale(summand: Summand, like: Tensor) -> Tensor:
    return math.prod(summand.scales, start=like.new_ones((), dtype=torch.float64))


def diagonal(summands: Sequence[Summand], x1: Tensor, x2: Tensor) -> Tensor:
    """k(x1[i], x2[i]), in float64."""

    def entries(atom: Atom) -> Tensor:
        left = x1[..., list(_columns(atom))].double()
        right = left if x1 is x2 else x2[..., list(_columns(atom))].double()
        return evaluation.pairs(atom.on(_columns(atom), x1.device), left, right)

    return reduce(torch.add, (math.prod(map(entries, s.atoms), start=_scale(s, x1)[..., None]) for s in summands))


def dense(summands: Sequence[Summand], left: Side, right: Side) -> Tensor:
    """The whole matrix, in float64."""
    rows, cols, device = left.x.shape[-2], right.x.shape[-2], left.x.device
    batch = torch.broadcast_shapes(left.x.shape[:-2], right.x.shape[:-2])
    memory.require(
        8 * _DENSE_COPIES * batch.numel() * rows * cols, device, f"A dense {rows:,} x {cols:,} kernel matrix"
    )

    def entries(atom: Atom) -> Tensor:
        x1, along = left.points(_columns(atom))
        x2, across = (x1, along) if right is left else right.points(_columns(atom))
        matrix = evaluation.matrix(atom.on(_columns(atom), device), x1, x2)
        matrix = matrix if along is None else matrix.index_select(-2, along)
        return matrix if across is None else matrix.index_select(-1, across)

    return reduce(
        torch.add, (math.prod(map(entries, s.atoms), start=_scale(s, left.x)[..., None, None]) for s in summands)
    )


def selection(
    summands: Sequence[Summand],
    groups: Sequence[Columns],
    axes: tuple[Sequence[Tensor], Sequence[Tensor]],
    cells: tuple[Tensor, Tensor],
    dtype: torch.dtype,
) -> SelectionMaskedLinearOperator:
    """Between some `cells` of two grids, whose `axes` hold those `groups` of columns."""
    like = axes[0][0]
    terms = [list(map(evaluation.matrix, factors_on(s, groups, like.device), *axes)) for s in summands]
    scales = torch.stack(torch.broadcast_tensors(*(_scale(summand, like) for summand in summands)), -1)
    base = KroneckerSumPlusDiagLinearOperator(terms, scales=scales.to(dtype))
    return SelectionMaskedLinearOperator(base, *map(Cells, cells))


def between_grids(summands: Sequence[Summand], left: Side, right: Side, dtype: torch.dtype) -> LinearOperator | None:
    """A structured operator, if both sides are many rows on useful grids."""
    groups = widest(atom.reads for summand in summands for atom in summand.atoms)
    if left.rows is None or right.rows is None or len(groups) < 2:
        return None
    if not all(rows.affords(rows.cells(groups)) for rows in (left.rows, right.rows)):
        return None
    first, second = ([rows.distinct(group)[0] for group in groups] for rows in (left.rows, right.rows))
    return selection(
        summands, groups, (first, second), (left.rows.grid(groups).index, right.rows.grid(groups).index), dtype
    )
