"""`read_table`: long and wide tables to an `xarray.Dataset`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...checks import check_choice
from ...extras import extra
from ..markers import refuse_sentinels
from ..steps import completed, fill_a_lattice, without_jitter
from . import hints
from .cells import Table
from .clocks import Clock, find_clock
from .columns import Groups
from .gridding import on_a_grid
from .melting import melted
from .positions import with_positions
from .roles import Given, Roles, are_variables, differ_in_scale, find_roles
from .sources import FILE, open_table

REPORT = "kron_gp_table"  # the attribute that says what was decided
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


def _warn_of_units(table: Table, roles: Roles) -> None:
    parameters = table.data[roles.parameter].groups if roles.parameter else Groups.one(len(table))
    for column in table.columns:
        if hints.is_unit(column) and column not in roles.used and table.data[column].groups.splits(parameters):
            warnings.warn(f"{column} varies within a variable. The values were not converted.", stacklevel=3)


def _report(table: Table, roles: Roles, clock: Clock | None, wide: bool) -> str:
    def some(columns: Sequence[str]) -> str:
        return ", ".join(columns[:8]) + f" and {len(columns) - 8} more" * (len(columns) > 8)

    times = clock.columns if clock else []
    used = {*roles.used, *times, FILE}
    said = {
        "header": table.agency,
        "time": " + ".join(times) or "none",
        "station": "one for each column"
        if wide
        else " + ".join(roles.site) or ("by position" if roles.places else "none"),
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
    if (
        wide is not None
        or roles.keys
        or "site" in given
        or len(roles.values) == 1
        or are_variables(table, roles.values)
    ):
        return bool(wide)
    if differ_in_scale(values):
        warnings.warn(
            "The columns were taken for stations, though they differ widely in scale. If they are different "
            "quantities, pass wide=False (--site none); if not, wide=True (--wide).",
            stacklevel=3,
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
    dayfirst: bool | None = None,
    decimal: str | None = None,
    na_values: Sequence[Any] = (),
    keep_extremes: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
) -> Any:
    """A table as an `xarray.Dataset`, with NaN wherever a row or a value is missing.

    The attribute "kron_gp_table" says what each column was taken for. Errors name the argument that settles them.

    source: a text, xlsx or Parquet file, a list of them, or a DataFrame.
    values: the columns, or parameters, that become variables, named in lower case. By default all numeric ones.
    time, site: a column, several that go together, or False for none.
    parameter, depth, lon, lat, x, y, elev: a column, or False. `parameter` names each row's variable; `depth` is a dim.
    wide: whether each column of values is a station of one variable, "value".
    ignore: columns to leave out.
    positions: a second table, with each station's lon and lat or x and y.
    every: a step such as "day", or "auto", to add the times that no row has. False keeps even jittered times.
    repeats: "mean", "first" or "last", for rows with the same station and time.
    """
    extra("xarray", "data")
    if repeats is not None:
        check_choice("repeats", repeats, ("mean", "first", "last"))
    table = open_table(
        source, encoding, delimiter, sheet=sheet, decimal=decimal, dayfirst=dayfirst, na_values=na_values
    )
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
    _warn_of_units(table, roles)

    numbers = [table.numbers(column) for column in roles.values]
    wide = _is_wide(table, roles, given, wide, numbers)
    report = _report(table, roles, clock, wide)
    if clock and every is not False and not fill_a_lattice(clock.distinct):
        series = Groups.one(len(table))
        for column in roles.keys:
            series &= table.data[column].groups
        if rounded := without_jitter(clock.times, series.codes, every):
            clock, report = replace(clock, times=rounded[0]), f"{report}. {rounded[1]}"
            warnings.warn(rounded[1], stacklevel=2)
    names = [column if wide else column.lower() for column in roles.values]
    data = on_a_grid(table, roles, clock, dict(zip(names, numbers, strict=True)), repeats)
    for name, column in zip(data.data_vars, roles.values, strict=True):
        data[name].attrs = {"units": table.units[column]} if table.agency and column in table.units else {}
    if roles.parameter:
        data = _by_parameter(data, parameters, roles)
    for name, variable in data.data_vars.items():
        refuse_sentinels(variable.values, table.find(name) if table.has(name) else name, keep_extremes)
    if wide:
        data = data.to_dataarray("station").to_dataset(name="value")
    if positions is not None:
        data = with_positions(data, open_table(positions, decimal=decimal, na_values=na_values))
    if every not in (None, False) and (clock or every != "auto"):
        present, data = data.sizes.get("time"), completed(data, "time", every)
        report += f". {data.sizes['time'] - present:,} absent times were added as gaps." * (
            data.sizes["time"] > present
        )
    return data.assign_attrs({REPORT: report})
