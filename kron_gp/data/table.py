"""Long and wide tables to an `xarray.Dataset`."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy

from ..checks import check_choice
from ..extras import extra
from .cells import Table, refuse_sentinels
from .limits import check_grid
from .names import role

_PLACE = ("lon", "lat", "x", "y", "elev")


def _melted(table: Table) -> Table:
    """A table with one row for each station and one column for each date, as a long one; any other unchanged."""
    dated = [
        column for column in table.columns if re.match(r"\d{1,4}[-/.]\w+([-/.]\d|$)|(1[6-9]|20)\d\d(\d{4})?$", column)
    ]
    if len(dated) < 2 or table.time_columns(None):
        return table
    others = [column for column in table.columns if column not in dated]
    frame = table.frame.melt(others, dated, "time", "value", ignore_index=False)
    frame.attrs = table.frame.attrs
    return replace(table, frame=frame.reset_index(drop=True), source="Cell")


def _site_labels(table: Table, column: str) -> Any:
    """Text, so that leading zeros stay. Spellings that differ only in letter case are one station."""
    labels = table.frame[column].astype(object).where(table.frame[column].notna(), "").map(str).str.strip()
    if labels.str.fullmatch(r"\d+\.0|[1-9]\d{0,2}([,\s]\d{3})+").all():  # a spreadsheet took the ids for numbers
        labels = labels.str.replace(r"\.0$|[,\s]", "", regex=True)
    table.refuse(labels == "", column, "but every row needs its station.")
    return labels.groupby(labels.str.casefold().to_numpy()).transform("first").to_numpy()


def _settle_repeats(table: Table, rows: Any, keys: list[str], repeats: str | None) -> Any:
    check_grid({key: rows[key].nunique() for key in keys}, len(rows), rows.shape[1] - len(keys))
    repeated = rows.duplicated(keys)
    if not repeated.any():
        return rows.set_index(keys)
    if repeats is None:
        differing = rows.drop_duplicates().duplicated(keys)
        if differing.any():
            line = differing.index[differing][0]
            where = ", ".join(str(rows.loc[[line], key].iloc[0]) for key in keys)
            raise ValueError(
                f"{table.source} {line} repeats an earlier row ({where}) with another value. "
                'Pass repeats="mean", "first" or "last" (--repeats).'
            )
        warnings.warn(f"{repeated.sum()} repeated rows, identical to earlier ones, were counted once.", stacklevel=3)
    return rows.groupby(keys).agg(repeats or "first")


def _long(table: Table, rows: Any, site: str | None, place: dict[str, Any], repeats: str | None) -> Any:
    pandas, keys = extra("pandas", "data"), ["time"] * ("time" in rows)
    where = pandas.DataFrame(place, index=rows.index)
    horizontal = [name for name in where if name != "elev"] or list(where)
    if site is None:
        for name in horizontal:
            table.refuse(
                where[name].isna(), next(c for c in table.columns if role(c) == name), "but every row needs its place."
            )
        points = where[horizontal].drop_duplicates()
        if len(horizontal) == 1 or len(points) >= max(
            0.25 * numpy.prod(points.nunique()), 2 * points.nunique().max()
        ):  # a grid
            rows = rows.assign(**{name: where[name] for name in horizontal})
            return _settle_repeats(table, rows, horizontal[::-1] + keys, repeats).to_xarray().sortby(horizontal + keys)
        labels = where.groupby(horizontal).ngroup().to_numpy()
    else:
        labels = _site_labels(table, site)
    grouped = where.groupby(labels)
    for name in where:
        moved = (where[name] - grouped[name].transform("first")).abs() > 1e-3 * (1 + (name not in ("lon", "lat")) * 1e3)
        table.refuse(
            moved,
            next(c for c in table.columns if role(c) == name),
            "but an earlier row puts this station elsewhere. Give each position its own id.",
        )
    data = (
        _settle_repeats(table, rows.assign(station=labels), ["station", *keys], repeats)
        .to_xarray()
        .sortby(["station", *keys])
    )
    first = grouped.first().reindex(data["station"].values)
    stations = data["station"].values.astype(str if site else int)
    return data.assign_coords({"station": stations} | {name: ("station", first[name].to_numpy()) for name in where})


def read_table(
    source: Any,
    values: str | Sequence[str] | None = None,
    *,
    time: str | None = None,
    site: str | None = None,
    repeats: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    na_values: Sequence[Any] = (),
    keep_extremes: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Any:
    """A CSV file or a DataFrame as an `xarray.Dataset`, with NaN wherever a row or a value is missing.

    A long table has a row for each station (or lon/lat, or x/y) and time, and its `values` columns, by default all
    numeric ones, become variables, named in lower case. A wide table has a column for each station or for each date,
    and becomes one variable, "value". The other arguments settle what a file leaves open; errors name the one needed.
    """
    extra("xarray", "data")
    if repeats is not None:
        check_choice("repeats", repeats, ("mean", "first", "last"))
    table = _melted(Table.of(source, encoding, delimiter, decimal=decimal, dayfirst=dayfirst, na_values=na_values))
    asked = [values] if isinstance(values, str) else list(values or [])
    chosen = [table.find(name) for name in asked if name != "value" or "value" in map(str.lower, table.columns)]
    clock = table.time_columns(time)
    free = [column for column in table.columns if column not in clock + chosen]
    columns = {kind: column for column in reversed(free) if (kind := role(column)) in _PLACE}
    if ("x" in columns) != ("y" in columns):  # a lone x or y is more likely a value
        columns = {kind: column for kind, column in columns.items() if kind not in ("x", "y")}
    free = [column for column in free if column not in columns.values()]
    if "elev" in columns and not chosen and not any(role(c) is None and table.is_numeric(c) for c in free):
        free.append(columns.pop("elev"))  # with nothing else to fill, a level or a depth is the value
    named = [column for column in free if role(column) == "site"]
    site = (
        table.find(site)
        if site
        else next(iter(named or [c for c in free if not table.is_numeric(c) and not columns]), None)
    )
    rows = extra("pandas", "data").DataFrame(index=table.frame.index)
    if clock:
        rows["time"] = table.moments(clock)
        table.refuse(rows["time"].isna(), clock[0], "but every row needs its time.")
    elif not columns:
        raise ValueError(
            f"No column of times was found among {', '.join(table.columns[:20])}. Name it with time= (--time)."
        )
    wide = site is None and not set(columns) - {"elev"} and not (columns and rows["time"].duplicated().any())
    free = [
        c for c in free + list(columns.values()) * wide if c != site and c and (wide or role(c) not in ("site", "time"))
    ]
    chosen = chosen or [column for column in free if table.is_numeric(column)]
    if not chosen:
        raise ValueError(
            f"No column of values was found among {', '.join(table.columns[:20])}. Name it with values= (--var)."
        )
    for column in chosen:
        rows[column if wide and len(chosen) > 1 else column.lower()] = numbers = table.numbers(column)
        refuse_sentinels(numbers, column, keep_extremes)
    if not wide:
        return _long(
            table, rows, site, {kind: table.numbers(columns[kind]) for kind in _PLACE if kind in columns}, repeats
        )
    data = _settle_repeats(table, rows, ["time"], repeats).sort_index().to_xarray()
    return data if len(chosen) == 1 else data.to_dataarray("station").to_dataset(name="value")
