"""A kernel expression on rows: finding the grid that they lie on, and the terms that lie off it."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..linalg.engines.bordered import core_of
from ..linalg.mapped import CellMap
from .covariance import Leaf, OwnGrid
from .expression import Atom, Columns, Summand, factors_on
from .rows import distinct, flat_index

_REMEMBERED = 3  # sets of rows: those of training, those of a test, and one more
_EMPTIEST = 200  # cells for each row. An emptier grid costs more to multiply on than the dense matrix does.
_MOST_WITH_STRAYS = 2**26  # cells
_OFF_GRID_SHARE = 0.25  # of the distinct rows: the most cells that a term's own grid may have
_ALIKE = 1e-5  # how far the derivatives of equal rows may differ, relative to their size


@dataclass(frozen=True, eq=False)
class RowGrid:
    """The columns of each axis, the axes' lengths, and each row's flat cell.

    A last axis with no columns numbers the rows that share a cell, but differ in a column that is on no axis.
    """

    groups: list[Columns]
    shape: tuple[int, ...]
    index: Tensor


class Rows:
    """Constant rows ``(n, d)``, and what has been found out about them.

    stable: whether points are numbered as they first appear, which keeps the grid as it is when they move.
    """

    def __init__(self, values: Tensor, stable: bool = False) -> None:
        if not values.isfinite().all():
            row = int((~values.isfinite()).any(1).nonzero()[0])
            raise ValueError(f"The kernel's input holds NaN or inf in row {row}.")
        self.values, self.stable = values, stable
        self._facts: dict[Hashable, Any] = {}

    def once(self, key: Hashable, find: Callable[[], Any]) -> Any:
        """What `find` gave when this `key` was first asked for."""
        if key not in self._facts:
            with torch.inference_mode(False), torch.no_grad():  # or a later backward pass could not use it
                self._facts[key] = find()
        return self._facts[key]

    def distinct(self, columns: Columns) -> tuple[Tensor, Tensor]:
        """The distinct points in those `columns`, in float64, and each row's place among them."""

        def find() -> tuple[Tensor, Tensor]:
            values = self.values[:, list(columns)].double() if columns else self.values.new_zeros(len(self.values), 1)
            points, places = distinct(values.double())
            if not self.stable:
                return points, places
            numbers = torch.arange(len(places), device=places.device)
            order = places.new_full((len(points),), len(places)).scatter_reduce_(0, places, numbers, "amin").argsort()
            return points[order], order.argsort()[places]

        return self.once(columns, find)

    def size(self, columns: Iterable[int]) -> int:
        return len(self.distinct(tuple(sorted(set(columns))))[0])

    def cells(self, groups: Sequence[Columns]) -> int:
        return math.prod(map(self.size, groups))

    def grid(self, groups: Sequence[Columns], others: Columns = ()) -> RowGrid:
        """The grid of those `groups` of columns. Rows that differ in the `others` get cells of their own."""

        def find() -> RowGrid:
            shape = tuple(map(self.size, groups))
            index = flat_index([self.distinct(group)[1] for group in groups], shape)
            if not others:
                return RowGrid(list(groups), shape, index)
            pairs, places = distinct(torch.stack([index, self.distinct(others)[1]], 1))
            cells = pairs[:, 0].contiguous()
            copies = (torch.arange(len(cells), device=cells.device) - torch.searchsorted(cells, cells))[places]
            count = int(copies.max()) + 1
            return RowGrid([*groups, ()], (*shape, count), index * count + copies) if count > 1 else self.grid(groups)

        return self.once((tuple(groups), others), find)

    def affords(self, cells: int, groups: Sequence[Columns] = ()) -> bool:
        """Whether a grid of that many `cells` on those `groups` is of use to these rows, but for a few strays."""
        most = len(self.values) * min(2 * math.sqrt(len(self.values)), _EMPTIEST)
        if groups and most < cells <= _MOST_WITH_STRAYS:
            core = core_of([self.distinct(group)[1] for group in groups], list(map(self.size, groups)))
            return core is not None and math.prod(core.shape) <= most
        return 0 < cells <= most


class RecentRows:
    """The last few sets of rows that a kernel has seen. Copies of the kernel share it, and a pickle leaves it empty."""

    def __init__(self) -> None:
        self._seen: list[Rows] = []

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return RecentRows, ()

    def find(self, x: Tensor) -> Rows:
        """For ``(n, d)``."""
        for rows in self._seen:
            values = rows.values
            alike = (values.shape, values.dtype, values.device, rows.stable) == (
                x.shape,
                x.dtype,
                x.device,
                x.requires_grad,
            )
            if alike and torch.equal(values, x):
                return rows
        with torch.inference_mode(False):
            rows = Rows(x.detach().clone(), stable=x.requires_grad)
        self._seen = [rows, *sorted(self._seen, key=lambda old: -len(old.values))[: _REMEMBERED - 1]]
        return rows


def widest(groups: Iterable[Columns]) -> list[Columns]:
    """Those of `groups` that lie within no other, in their order."""
    unique = [group for group in dict.fromkeys(groups) if group]
    return [group for group in unique if not any(set(group) < set(other) for other in unique)]


def _fits(atom: Atom, groups: Sequence[Columns]) -> bool:
    return any(set(atom.reads) <= set(group) for group in groups)


def _curved(summand: Summand) -> list[Atom]:
    """The atoms that need an axis. A linear one can do without, as amplitudes."""
    return [atom for atom in summand.atoms if not atom.is_linear]


def _own_groups(summand: Summand) -> list[Columns]:
    return widest(atom.reads for atom in _curved(summand)) or [()]


def _candidates(summands: Sequence[Summand], rows: Rows) -> list[Columns]:
    """The declared factors' columns; then those of other kernels, if they are new or add no point to one axis."""
    atoms = [atom for summand in summands for atom in summand.atoms]
    declared = widest(atom.reads for atom in atoms if atom.declared and not atom.is_linear)
    used = {column for group in declared for column in group}
    groups = widest(a.reads for a in atoms if a.declared and (not a.is_linear or not used & set(a.reads)))
    for reads in widest(atom.reads for atom in atoms if not atom.is_linear):
        touched = [group for group in groups if set(group) & set(reads)]
        if not touched:
            groups.append(reads)
        elif len(touched) == 1 and rows.size(touched[0] + reads) == rows.size(touched[0]):
            groups[groups.index(touched[0])] = tuple(sorted({*touched[0], *reads}))
    return groups


def _with_attributes_joined(groups: list[Columns], rows: Rows) -> list[Columns]:
    """Columns that describe sites, such as their height, go on the sites' axis. Lines stay alone, for the filter."""
    for sites in [group for group in groups if len(group) > 1 and 2 * rows.size(group) <= len(rows.values)]:
        for other in groups:
            if (
                other != sites
                and sites in groups
                and rows.size(other) > 1
                and rows.size(sites + other) == rows.size(sites)
            ):
                joined = tuple(sorted({*sites, *other}))
                groups, sites = [joined if group == sites else group for group in groups if group != other], joined
    return groups


def _find_grid(summands: Sequence[Summand], rows: Rows) -> RowGrid | str:
    """The grid, or why there is none.

    An axis is given up if that halves the grid, and the terms that read it are then small or have only amplitudes
    there. So a cohort, or a covariate that differs in every row, does not blow up the grid of ages and years.
    """
    read = {column for summand in summands for atom in summand.atoms for column in atom.reads}

    def others(groups: Sequence[Columns]) -> Columns:
        return tuple(sorted(read.difference(*groups)))

    def cells(groups: Sequence[Columns]) -> int:
        return (
            math.prod(rows.grid(groups, others(groups)).shape)
            if rows.affords(rows.cells(groups), groups)
            else rows.cells(groups)
        )

    def stray(groups: Sequence[Columns]) -> Atom | None:
        for summand in summands:
            off = [atom for atom in _curved(summand) if not _fits(atom, groups)]
            if off and rows.cells(_own_groups(summand)) > _OFF_GRID_SHARE * rows.size(read):
                return off[0]
        return None

    groups = _candidates(summands, rows)
    if not groups:
        return "no factor reads a column"
    if rows.cells(groups) >= 2 * len(rows.values):
        groups = _with_attributes_joined(groups, rows)
        for group in sorted(groups, key=rows.size, reverse=True):
            fewer = [other for other in groups if other != group]
            if fewer and stray(fewer) is None and 2 * cells(fewer) <= cells(groups):
                groups = fewer
    if (atom := stray(groups)) is not None:
        return f"a {type(atom.kernel).__name__} reads columns {list(atom.reads)} together, across the axes"
    if not rows.affords(cells(groups), groups):
        return f"its axes would be {' x '.join(f'{rows.size(group):,}' for group in groups)}"
    return rows.grid(groups, others(groups))


def _leaves_of(x: Tensor) -> list[Tensor]:
    """The tensors that `x` was computed from, and that gradients end in."""
    pending, seen, leaves = [x.grad_fn], set[Any](), []
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending += [earlier for earlier, _ in node.next_functions]
    return leaves or [x]


def _averaged(values: Tensor, places: Tensor, size: int) -> Tensor:
    """The mean of `values` ``(n, d)`` at each of `size` places; zero where there are none."""
    counts = values.new_zeros(size, 1).index_add_(0, places, values.new_ones(len(places), 1))
    return values.new_zeros(size, values.shape[1]).index_add(0, places, values) / counts.clamp_min(1)


def _moves(x: Tensor, columns: Columns, places: Tensor, size: int) -> bool | None:
    """Whether those `columns` of `x` have a derivative. None if rows at one of the `places` have different ones.

    Random weights that add up to zero within each place would then give a gradient.
    """
    weights = torch.randn(len(x), len(columns), generator=torch.Generator(x.device).manual_seed(0), device=x.device)
    shared = _averaged(weights.double(), places, size)[places]
    norms, leaves, picked = [], _leaves_of(x), x[:, list(columns)]
    for side in (weights, weights - shared):
        slopes = torch.autograd.grad(picked, leaves, side.to(x.dtype), retain_graph=True, materialize_grads=True)
        norms.append(torch.stack([slope.double().norm() for slope in slopes]))
    whole, within = norms
    return None if (within > _ALIKE * whole + 1e-3 * _ALIKE * whole.max()).any() else bool(whole.any())


@dataclass(frozen=True, eq=False)
class OnRows:
    """`summands` on the `grid` of the rows `x`, whose values are `rows`. `moving` columns carry a gradient."""

    summands: list[Summand]
    x: Tensor
    rows: Rows
    grid: RowGrid
    moving: frozenset[int] = frozenset()

    def _at(self, columns: Columns, values: Tensor, places: Tensor) -> Tensor:
        """The constant `values` of those `columns` at each place, with the rows' gradient if they have one."""
        if self.moving.isdisjoint(columns) or not self.x.requires_grad:
            return values
        live = self.x[:, list(columns)].double()
        return values + _averaged(live - live.detach(), places, len(values))

    def _points(self, group: Columns) -> Tensor:
        return self._at(group, *self.rows.distinct(group))

    @cached_property
    def axes(self) -> list[Tensor]:
        """Each axis's points."""
        copies = self.rows.once(("copies", self.grid), lambda: self.x.new_zeros(self.grid.shape[-1], 1).double())
        return [self._points(group) if group else copies for group in self.grid.groups]

    def _on_cells(self, values: Tensor) -> Tensor:
        return values.new_zeros(math.prod(self.grid.shape), *values.shape[1:]).index_copy_(0, self.grid.index, values)

    def _own_grid(self, groups: list[Columns], amplitudes: Columns) -> OwnGrid:
        rows, key, weights = self.rows, (self.grid, tuple(groups), amplitudes), None
        index = rows.once(("index", key), lambda: self._on_cells(rows.grid(groups).index))
        if amplitudes:
            values = rows.once(("weights", key), lambda: self._on_cells(rows.values[:, list(amplitudes)].double()))
            weights = self._at(amplitudes, values, self.grid.index).prod(1)
        return OwnGrid([self._points(group) for group in groups], CellMap(self.grid.shape, index, weights))

    @cached_property
    def leaves(self) -> list[Leaf]:
        """The terms on the grid, and then the others."""
        leaves, device = [], self.x.device
        for summand in self.summands:
            if _is_on_grid(summand, self.grid.groups):
                leaves.append(Leaf(summand, factors_on(summand, self.grid.groups, device)))
                continue
            for part in summand.split(lambda atom: True):
                groups = _own_groups(part)
                leaves.append(Leaf(part, factors_on(part, groups, device), self._own_grid(groups, part.amplitudes)))
        return sorted(leaves, key=lambda leaf: leaf.own is not None)

    @property
    def is_plain(self) -> bool:
        """Whether every term is a product over the grid's own axes."""
        return all(_is_on_grid(summand, self.grid.groups) for summand in self.summands)


def _is_on_grid(summand: Summand, groups: Sequence[Columns]) -> bool:
    """A lone constant or slope is kept off it even if it fits, since a low rank costs less than another term."""
    thin = not any(atom.declared or (atom.reads and not atom.is_linear) for atom in summand.atoms)
    return not thin and all(_fits(atom, groups) for atom in summand.atoms)


def on_rows(summands: Sequence[Summand], x: Tensor, rows: Rows) -> OnRows | str:
    """Compile `summands` for the rows `x` ``(n, d)``, whose values are `rows`; or say why they form no useful grid."""
    signature = tuple(tuple((atom.reads, atom.declared, atom.is_linear) for atom in s.atoms) for s in summands)
    grid = rows.once(("grid", signature), lambda: _find_grid(summands, rows))
    if isinstance(grid, str):
        return grid
    compiled = OnRows(list(summands), x, rows, grid)
    if not x.requires_grad or not torch.is_grad_enabled():
        return compiled
    off = [summand for summand in summands if not _is_on_grid(summand, grid.groups)]
    groups = {*grid.groups, *(group for summand in off for group in _own_groups(summand))} - {()}
    pooled = [(group, rows.distinct(group)[1], rows.size(group)) for group in sorted(groups)]
    pooled += [(a.reads, grid.index, math.prod(grid.shape)) for s in off for a in s.atoms if a.is_linear]
    moves = [_moves(x, *each) for each in pooled]
    if None in moves:
        return "they require gradients, and equal coordinates have different derivatives"
    return replace(
        compiled, moving=frozenset(c for (columns, *_), m in zip(pooled, moves, strict=True) if m for c in columns)
    )
