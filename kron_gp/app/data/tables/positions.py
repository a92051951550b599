"""A separate table of where the stations are."""

from typing import Any

import numpy

from ..names import PLACES
from . import hints
from .cells import Table


def _key(label: object) -> str:
    text = str(label).strip().casefold()
    return text.lstrip("0") if text.isdigit() else text  # one of the two tables may have lost its leading zeros


def place_columns(table: Table) -> dict[str, str]:
    found = {kind: column for column in reversed(table.columns) if (kind := hints.position(column))}
    return {kind: found[kind] for kind in PLACES if kind in found}


def with_positions(data: Any, table: Table) -> Any:
    """`data` with the coordinates of its stations. The column of ids is the one that holds most of them."""
    if "station" not in data.coords:
        raise ValueError("positions needs named stations. Name their column with site= (--site).")
    places, wanted = place_columns(table), [_key(label) for label in data["station"].values]
    if not ({"lon", "lat"} <= set(places) or {"x", "y"} <= set(places)):
        raise ValueError(f"The table of positions needs columns lon and lat, or x and y. It has {table.listed}.")
    keys = {name: column.as_text.mapped(_key) for name, column in table.data.items() if name not in places.values()}
    best = max(keys, key=lambda name: (len(set(keys[name]) & set(wanted)), hints.station_rank(name)), default=None)
    rows = {key: row for row, key in reversed(list(enumerate(keys[best])))} if best is not None else {}
    if missing := [str(label) for label, key in zip(data["station"].values, wanted, strict=True) if key not in rows]:
        raise ValueError(f"The table of positions lacks {len(missing)} of the stations: {', '.join(missing[:10])}.")
    ids, coordinates = keys[best or ""], {}
    for kind, column in places.items():
        values = table.numbers(column)
        moved = abs(values - values[[rows[key] for key in ids]]) > 1e-3
        table.refuse(moved & numpy.isin(ids, wanted), column, "but an earlier row puts this station elsewhere.")
        coordinates[kind] = "station", values[[rows[key] for key in wanted]]
    return data.assign_coords(coordinates)
