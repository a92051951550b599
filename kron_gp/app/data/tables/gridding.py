"""Rows, whose columns have their roles, onto a grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy
from numpy.typing import NDArray

from ....extras import extra
from ..limits import check_grid
from . import hints
from .cells import Table
from .clocks import Clock
from .columns import Column, Groups
from .roles import NAME_IT, Roles
from .sources import FILE


@dataclass(frozen=True)
class _Dim:
    labels: NDArray[Any]  # in order
    groups: Groups  # each row's place among them

    @staticmethod
    def of(column: Column) -> "_Dim":
        if (column.cells[1:] > column.cells[:-1]).all():
            count = len(column.cells)
            return _Dim(column.cells, Groups(numpy.arange(count) if column.codes is None else column.codes, count))
        codes, labels = extra("pandas", "data").factorize(column.cells, sort=True, size_hint=2**10)
        return _Dim(labels, Groups(column.spread(codes.astype(numpy.int32)), len(labels)))


def _known(table: Table, column: str, meaning: str) -> _Dim:
    values = table.numbers(column)
    table.refuse(numpy.isnan(values), column, f"but every row needs its {meaning}.")
    return _Dim.of(Column(values))


def _named_stations(table: Table, columns: list[str]) -> _Dim:
    first, *others = [table.labels(column, "station") for column in columns]
    for other in others:
        both = first.groups & other.groups
        first = Column(both.first(first.spread(first.cells)) + "-" + both.first(other.spread(other.cells)), both.codes)
    dim = _Dim.of(first)
    return _Dim(dim.labels.astype(str), dim.groups)


def _space(table: Table, roles: Roles) -> dict[str, _Dim]:
    """Named stations; or positions, as a grid if they fill enough of one and else as numbered stations."""
    if roles.site:
        return {"station": _named_stations(table, roles.site)}
    axes = {kind: _known(table, column, "place") for kind, column in roles.places.items() if kind != "elev"}
    if len(axes) < 2:
        return axes
    points = Groups.one(len(table))
    for axis in axes.values():
        points = _Dim.of(Column(points.codes.astype(numpy.int64) * axis.groups.count + axis.groups.codes)).groups
    sizes = [axis.groups.count for axis in axes.values()]
    if points.count >= max(0.25 * math.prod(sizes), 2 * max(sizes)):
        return dict(reversed(axes.items()))
    return {"station": _Dim(numpy.arange(points.count), points)}


def _station_coordinates(table: Table, roles: Roles, stations: Groups) -> dict[str, Any]:
    found = {}
    for kind, column in (roles.places | {column.lower(): column for column in roles.constants}).items():
        values = table.numbers(column)
        found[kind] = "station", stations.first(values)
        moved = abs(values - found[kind][1][stations.codes]) > (1e-3 if kind in ("lon", "lat") else 1.001)
        remedy = f"Give each position its own id, or pass {kind}=False (--{kind} none)."
        table.refuse(moved, column, f"but an earlier row puts this station elsewhere. {remedy}")
    return found


def _refuse_clash(table: Table, roles: Roles, clock: Clock | None, cells: Groups, row: int, earlier: int) -> None:
    """Averaging is offered only for rows that differ in nothing but measurements."""
    keys = [*roles.keys, *(clock.columns if clock else [])]

    def may_be_a_key(column: str) -> bool:
        groups = table.data[column].groups
        return len(roles.values) > 1 and (cells & groups).count >= 1.2 * cells.count and 2 * groups.count <= len(table)

    differing = [c for c in table.columns if c not in (*keys, FILE) and table.cell(c, row) != table.cell(c, earlier)]
    others = [column for column in differing if column not in roles.values or may_be_a_key(column)]
    start = f"{table.where(row)} repeats an earlier row ({', '.join(table.cell(key, row) for key in keys)})"
    if others:
        raise ValueError(
            f"{start}, but differs from it in {', '.join(others[:5])}. If that tells the rows apart, {NAME_IT}; "
            "site= and time= take several columns. If not, leave it out with ignore= (--ignore)."
        )
    raise ValueError(f'{start} with another value. Pass repeats="mean", "first" or "last" (--repeats).')


def on_a_grid(
    table: Table, roles: Roles, clock: Clock | None, values: dict[str, NDArray[Any]], repeats: str | None, wide: bool
) -> Any:
    """A `Dataset` of `values`, with a first dim "parameter" if a column names that. If `wide`, they are stations."""
    dims = {"parameter": _Dim.of(table.labels(roles.parameter, "parameter"))} if roles.parameter else {}
    space = _space(table, roles)
    dims |= space
    if roles.depth:
        height = hints.position(roles.depth) and "depth" not in hints.words(roles.depth)
        name = roles.depth.lower() if height else "depth"
        dims[name if space else "elev"] = _known(table, roles.depth, "depth")
    if clock:
        dims["time"] = _Dim.of(Column(clock.distinct, clock.groups.codes))
    shape = [dim.groups.count for dim in dims.values()]
    check_grid(dict(zip(dims, shape, strict=True)), len(table), len(values))
    flat = numpy.ravel_multi_index([dim.groups.codes for dim in dims.values()], shape)
    taken = numpy.zeros(math.prod(shape), bool)
    taken[flat] = True
    if repeated := len(table) - int(taken.sum()):
        cells = Groups.of(flat)
        by_cell = extra("pandas", "data").DataFrame(values).groupby(cells.codes).agg(repeats or "first")
        settled = {name: by_cell[name].to_numpy() for name in values}
        for name, column in values.items() if repeats is None else ():
            if (clash := abs(column - settled[name][cells.codes]) > 0).any():
                row = int(clash.argmax())
                earlier = int(((cells.codes == cells.codes[row]) & (column == column)).argmax())
                _refuse_clash(table, roles, clock, cells, row, earlier)
        if repeats is None and (table.shapes is None or len(table.shapes.cells) == 1):
            table.notes.append(f"{repeated} repeated rows, which agree with earlier ones, were counted once.")
        flat, values = cells.first(flat), settled
    coordinates: dict[str, Any] = {name: dim.labels for name, dim in dims.items()}
    if "station" in dims:
        coordinates |= _station_coordinates(table, roles, dims["station"].groups)
    grids = numpy.full((len(values), len(taken)), numpy.nan)
    for grid, column in zip(grids, values.values(), strict=True):
        grid[flat] = column
    grids, variables = grids.reshape(-1, *shape), dict[str, Any]()
    if wide:
        variables["value"], coordinates["station"] = (["station", *dims], grids, {}), list(values)
    else:
        for name, grid in zip(values, grids, strict=True):
            units = {"units": table.units[name]} if table.agency and table.units.get(name) else {}
            variables[name.lower() + "_" * (name.lower() in coordinates)] = list(dims), grid, units
    return extra("xarray", "data").Dataset(variables, coordinates)
