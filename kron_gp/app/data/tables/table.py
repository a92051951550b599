"""`read_table`: long and wide tables to an `xarray.Dataset`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy

from ....checks import check_choice
from ....extras import extra
from ..markers import refuse_sentinels
from ..steps import REPEATS, completed, fill_a_lattice, without_jitter
from . import hints
from .cells import Table
from .clocks import Clock, find_clock
from .columns import Column
from .gridding import on_a_grid
from .melting import melted
from .positions import with_positions
from .roles import Given, Roles, are_variables, find_roles, how_columns_differ
from .sources import FILE, open_table

REPORT = "kron_gp_table"  # the attribute that says what was decided
_MOST_NOTES = 20
_SHARED = ("decimal", "na_values")  # which apply to the table of positions too
Columns = str | Sequence[str] | bool | None


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _given(table: Table, options: dict[str, Columns]) -> Given:
    given: dict[str, list[str]] = {}
    for role, option in options.items():
        names = _listed(option)
        if option is False or (len(names) == 1 and str(names[0]).lower() == "none" and not table.has("none")):
            given[role] = []
        elif option not in (None, ""):
            if len(names) > 1 and role not in ("time", "site"):
                raise ValueError(f"{role} takes one column, not {len(names)}.")
            given[role] = [table.find(name) for name in names]
    return given


def _clock(table: Table, given: Given, values: Sequence[str]) -> Clock | None:
    if given.get("time") == []:
        return None
    taken = {*values, *(column for columns in given.values() for column in columns), FILE}
    clock = find_clock(table, given.get("time"), [column for column in table.columns if column not in taken])
    if clock:
        table.refuse(clock.times != clock.times, clock.columns[0], "but every row needs its time.")
    return clock


def _by_parameter(data: Any, asked: Sequence[str], roles: Roles) -> Any:
    """A variable for each parameter, or for those `asked`."""
    labels = {str(label).lower(): label for label in data["parameter"].values}
    if unknown := [name for name in asked if name.lower() not in labels]:
        raise ValueError(
            f"{unknown[0]!r} is neither a column nor in {roles.parameter}, which holds {', '.join(list(labels)[:20])}."
        )
    if len(labels) > 1000 and not asked:
        raise ValueError(f"{roles.parameter} holds {len(labels):,} parameters. Choose some with values= (--var).")
    variables = {
        name if len(data.data_vars) == 1 else f"{name}_{column}": data[column].sel(parameter=labels[name], drop=True)
        for name in ([name.lower() for name in asked] or labels)
        for column in data.data_vars
    }
    return extra("xarray", "data").Dataset({name + "_" * (name in data.coords): v for name, v in variables.items()})


def _refuse_mixed_units(table: Table, roles: Roles, values: dict[str, Any], parameters: Sequence[str]) -> None:
    """A column of units speaks of the values that share a word with it, as temp_unit does, or else of all."""
    used = set(roles.used)
    for column in (c for c in table.columns if hints.is_unit(c) and c not in used and not table.is_numeric(c)):
        own = [c for c in table.columns if set(hints.words(c)) < set(hints.words(column)) and hints.words(c)]
        units = table.text(column)
        known = units.filled & numpy.any([v == v for name, v in values.items() if name in own or not own], 0)
        kinds = table.labels(roles.parameter, "parameter") if roles.parameter else Column.constant("", len(table))
        if parameters:
            known &= kinds.spread(numpy.isin([kind.lower() for kind in kinds.cells], [p.lower() for p in parameters]))
        spelt = units.take(numpy.flatnonzero(known))
        if known.any() and spelt.groups.splits(kinds.take(numpy.flatnonzero(known)).groups):
            raise ValueError(
                f"{column} gives one variable in several units, among {', '.join(spelt.cells[:6])}. Convert them; or "
                f"pass parameter={column!r} (--parameter) to split it, or ignore={column!r} (--ignore) if they are one."
            )


def _report(table: Table, roles: Roles, clock: Clock | None, wide: bool) -> str:
    def some(columns: Sequence[str]) -> str:
        return ", ".join(columns[:8]) + f" and {len(columns) - 8} more" * (len(columns) > 8)

    times = clock.columns if clock else []
    used, unnamed = {*roles.used, *times, FILE}, "by position" if roles.places else "none"
    said = {
        "header": table.agency,
        "time": " + ".join(times) or "none",
        "station": "one for each column" if wide else " + ".join(roles.site) or unnamed,
        **roles.places,
        "depth": roles.depth,
        "parameter": roles.parameter,
        "constant within a station": some(roles.constants),
        "values": some(roles.values),
        "not used": some([column for column in table.columns if column not in used]),
    }
    return "; ".join(f"{role}: {columns}" for role, columns in said.items() if columns)


def _is_wide(table: Table, roles: Roles, given: Given, wide: bool | None, values: Sequence[Any]) -> bool:
    """Whether each column of values is a station."""
    placed = bool(roles.site or roles.horizontal)
    if wide and placed:
        raise ValueError(f"wide=True takes the columns for stations, but so does {roles.keys[0]}. Pass site=False too.")
    if wide is not None or roles.keys or "site" in given or len(values) == 1 or are_variables(table, roles.values):
        return bool(wide)
    if difference := how_columns_differ(roles.values, values):
        raise ValueError(
            f"The columns could be stations, but they differ in {difference}. If they are different quantities, pass "
            "wide=False (--site none); if not, wide=True (--wide)."
        )
    return True


def read_table(
    source: Any,
    values: str | Sequence[str] | None = None,
    *,
    time: Columns = None,
    site: Columns = None,
    parameter: Columns = None,
    depth: Columns = None,
    lon: Columns = None,
    lat: Columns = None,
    x: Columns = None,
    y: Columns = None,
    elev: Columns = None,
    wide: bool | None = None,
    ignore: str | Sequence[str] = (),
    positions: Any = None,
    every: Any = None,
    repeats: str | None = None,
    keep_extremes: bool = False,
    **reading: Any,
) -> Any:
    """Read a table of station records, with NaN wherever a row or a value is missing.

    Columns are found by their names and contents. An argument that names a column also takes False, for none.

    Args:
        source: a text, xlsx or Parquet file, a list of them, or a DataFrame.
        values: the columns, or parameters, that become variables, named in lower case. By default all numeric ones.
        time: the column of times, or several that go together.
        site: the column of stations, or several that go together.
        parameter: the column that names each row's variable.
        depth: a column that becomes a dim of its own.
        lon: the column of longitudes.
        lat: the column of latitudes.
        x: the column of eastings.
        y: the column of northings.
        elev: the column of elevations.
        wide: whether each column of values is a station of one variable, which is called "value".
        ignore: columns to leave out.
        positions: a second table, with each station's lon and lat or x and y.
        every: a step such as "day", or "auto", to add the times that no row has. False keeps even jittered times.
        repeats: "mean", "first" or "last", for rows with the same station and time.
        keep_extremes: whether a value like -999, unlike the others, is real.
        **reading: for a file that does not show them, `dayfirst`, `decimal`, `encoding`, `delimiter` and `sheet`.
            `na_values` lists values that mark gaps. `date_format` is a pattern such as "%y%m%d", a count such as "days
            since 1899-12-30", or "number" for no date. `first_year` is the earliest year that a two-digit one can be.
            `footer` is how many of the last rows are notes or totals.

    Returns:
        An `xarray.Dataset`. Its attribute "kron_gp_table" says what each column was taken for.

    Raises:
        ValueError: if the table could be read in two ways. The message names the argument that settles it.

    Examples:
        >>> import pandas, kron_gp as kg
        >>> rows = {"station": list("aab"), "date": ["2020-01-01", "2020-01-02", "2020-01-02"], "ozone": [3, 4, 6]}
        >>> kg.read_table(pandas.DataFrame(rows))["ozone"].shape
        (2, 2)
    """
    extra("xarray", "data")
    if repeats is not None:
        check_choice("repeats", repeats, REPEATS)
    table = open_table(source, **reading)
    ignored = {table.find(name) for name in _listed(ignore)}
    table = replace(table, data={name: column for name, column in table.data.items() if name not in ignored})
    asked = [str(name) for name in ([values] if isinstance(values, str) else [] if values is None else values)]
    long = None if wide or any(table.has(name) for name in asked + _listed(time)) else melted(table)
    table, asked = long or table, asked + ["value"] * (long is not None and "value" not in asked)
    options = {"time": time, "site": site, "parameter": parameter, "depth": depth}
    given = _given(table, options | {"lon": lon, "lat": lat, "x": x, "y": y, "elev": elev})
    chosen = list(dict.fromkeys(table.find(name) for name in asked if table.has(name)))
    clock = _clock(table, given, chosen)
    roles = find_roles(table, clock, given, chosen)
    parameters = [name for name in asked if not table.has(name) and name != "value"]
    if parameters and not roles.parameter:
        table.find(parameters[0])
    if not clock and not (roles.places or roles.depth):
        raise ValueError(f"No column of times was found among {table.listed}. Name it with time= (--time).")
    if not roles.values:
        raise ValueError(f"No column of values was found among {table.listed}. Name it with values= (--var).")
    numbers = {column: table.numbers(column) for column in roles.values}
    _refuse_mixed_units(table, roles, numbers, parameters)
    wide = _is_wide(table, roles, given, wide, list(numbers.values()))
    if clock and every is not False and not fill_a_lattice(clock.distinct):
        rounded = without_jitter(clock.times, table.groups(roles.keys).codes, every)
        if rounded:
            clock = replace(clock, times=rounded[0])
            table.notes.append(rounded[1])
            warnings.warn(rounded[1], stacklevel=2)
    data = on_a_grid(table, roles, clock, numbers, repeats, wide)
    if roles.parameter:
        data = _by_parameter(data, parameters, roles)
    if positions is not None:
        data = with_positions(data, open_table(positions, **{k: reading[k] for k in _SHARED if k in reading}))
    for name in [*data.data_vars, *{"elev"} & set(data.coords)]:
        refuse_sentinels(data.variables[name].values, table.find(name) if table.has(name) else name, keep_extremes)
    if every not in (None, False) and (clock or every != "auto"):
        data, before = completed(data, "time", every), data
        if added := data.sizes["time"] - before.sizes["time"]:
            table.notes.append(f"{added:,} absent times were added as gaps.")
    notes = " ".join(list(dict.fromkeys(table.notes))[:_MOST_NOTES])
    return data.assign_attrs({REPORT: ". ".join(filter(None, [_report(table, roles, clock, wide), notes]))})
