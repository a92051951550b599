"""Working out a `DataArray`'s time and space from its dims, coordinates and CF attributes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy
from numpy.typing import NDArray

from ...extras import extra
from .calendar import Calendar, is_dated
from .names import PLACES, role

EVEN_WITHIN = 0.02  # of a step: how far rounding may have moved a coordinate
_FLATTEN_UP_TO = 640  # a map this small is taken as scattered sites, whose covariance can be learned
_CATEGORIES_UP_TO = 12
_EARTH = 6371.0


def check_latitudes(lat: NDArray[Any]) -> None:
    if (numpy.abs(lat) > 90).any():
        raise ValueError(f"A latitude is {lat[numpy.abs(lat) > 90][0]:g}. Are longitude and latitude swapped?")


def west_end(lon: NDArray[Any]) -> tuple[float, NDArray[Any]]:
    """The longitude just east of the widest gap, and all the gaps round the globe."""
    around = numpy.unique(lon % 360)
    gaps = numpy.diff(around, append=around[0] + 360)
    return float(around[(gaps.argmax() + 1) % len(around)]), gaps


def unwrapped(lon: NDArray[Any]) -> NDArray[Any]:
    """Longitudes in one run from the widest gap, whatever seam they cross: around 0 or else 180."""
    west = west_end(lon[numpy.isfinite(lon)].astype(float))[0]
    west -= 360 * (west > 180)
    return lon.astype(float) - 360 * numpy.floor((lon - west + 1e-3) / 360)


def _on_sphere(lon: NDArray[Any], lat: NDArray[Any]) -> NDArray[Any]:
    check_latitudes(lat)
    lon, lat = numpy.radians(lon), numpy.radians(lat)
    return numpy.stack([numpy.cos(lat) * numpy.cos(lon), numpy.cos(lat) * numpy.sin(lon), numpy.sin(lat)], 1)


def _local_frame(points: NDArray[Any]) -> NDArray[Any]:
    """East and north at the points' centre, and also up if they bend far round the globe."""
    up = points.mean(0)
    if numpy.linalg.norm(up) < 0.3 or numpy.hypot(*up[:2]) < 1e-6:
        return numpy.eye(3)
    up, east = up / numpy.linalg.norm(up), numpy.array([-up[1], up[0], 0]) / numpy.hypot(*up[:2])
    return numpy.stack([east, numpy.cross(up, east), up][: 2 if (points @ up).min() > 0.9 else 3], 1)


def _longitude_line(lon: NDArray[Any]) -> NDArray[Any]:
    """Degrees east of the widest gap; points on a circle if there is no gap to speak of."""
    west, gaps = west_end(lon)
    if len(gaps) > 2 and gaps.max() <= 1.5 * numpy.median(gaps):
        return numpy.degrees(_on_sphere(lon, 0 * lon)[:, :2])
    return ((lon % 360 - west) % 360)[:, None]


@dataclass
class Axis:
    """One axis of the model, made of one or two dims. `coordinates` maps roles to the names that place its points."""

    dims: tuple[Any, ...]
    kind: str  # "sites", "line" or "category"
    coordinates: dict[str, Any]
    known: dict[str, NDArray[Any]]
    size: int

    def points(self, given: Mapping[str, NDArray[Any]] | None = None) -> NDArray[Any]:
        """``(n, d)`` positions of the training points, or of those `given` by role."""
        known, values = self.known, dict(self.known if given is None else given)
        if not known:
            return numpy.arange(self.size, dtype=float)[:, None]
        columns = []
        if "lon" in known and "lat" in known:
            frame = _local_frame(_on_sphere(known["lon"], known["lat"]))
            columns.append(_EARTH * _on_sphere(values.pop("lon"), values.pop("lat")) @ frame)
        elif "lon" in known:
            columns.append(_longitude_line(numpy.concatenate([known["lon"], values.pop("lon")]))[self.size :])
        points = numpy.concatenate(columns + [column[:, None] for column in values.values()], 1)
        if given is None and self.kind == "sites":
            # Stations at one spot are still separate stations, so each is moved by a hair.
            _, first = numpy.unique(points, axis=0, return_index=True)
            twins = numpy.setdiff1d(numpy.arange(len(points)), first)
            points[twins, 0] += 1e-6 * (numpy.ptp(points[:, 0]) or 1) * numpy.arange(1, len(twins) + 1)
        return points

    def __str__(self) -> str:
        placed = f" placed by {', '.join(map(str, self.coordinates.values()))}" if self.coordinates else ""
        order = "" if placed or self.kind == "category" else " in index order"
        what = "categories" if self.kind == "category" else "points"
        return f"{' x '.join(map(str, self.dims))}: {self.size:,} {what}{placed}{order}"


def _numeric(coordinate: Any) -> bool:
    return coordinate.dtype.kind in "iuf"


def placing(data: Any, dims: tuple[Any, ...]) -> dict[str, Any]:
    """The names, by role, of the coordinates that vary along some of `dims` and no other dim."""
    found: dict[str, Any] = {}
    for name, coordinate in data.coords.items():
        if coordinate.dims and set(coordinate.dims) <= set(dims) and _numeric(coordinate):
            found.setdefault(str(role(name, coordinate.attrs)), name)
    flat = ("x", "y") if "lon" in found and "lat" in found else ()
    return {kind: found[kind] for kind in PLACES if kind in found and kind not in flat}


def _axis(data: Any, dims: tuple[Any, ...], coordinates: dict[str, Any], kind: str) -> Axis:
    sizes, known = {dim: data.sizes[dim] for dim in dims}, {}
    for meaning, name in list(coordinates.items()):
        values = data[name].variable.set_dims(sizes).transpose(*dims).values.astype(float).ravel()
        missing = ~numpy.isfinite(values)
        if meaning == "elev" and len(coordinates) > 1 and (missing.mean() > 0.5 or not numpy.ptp(values[~missing])):
            del coordinates[meaning]
        elif missing.any() and meaning != "elev":
            raise ValueError(f"The coordinate {name} is missing at position {missing.argmax()}. Mend it or drop it.")
        else:
            known[meaning] = numpy.where(missing, numpy.nanmedian(values), values)
    return Axis(dims, kind, coordinates, known, math.prod(sizes.values()))


def _lone_axis(data: Any, dim: Any) -> Axis:
    coordinates, labels = placing(data, (dim,)), data.coords.get(dim) if dim in data.coords else None
    if set(coordinates) - {"elev"} or (coordinates and dim in coordinates.values()):
        return _axis(data, (dim,), coordinates, "sites" if len(coordinates) > 1 else "line")
    labelled = role(dim) == "site" or (labels is not None and not _numeric(labels))
    if labelled:
        return _axis(data, (dim,), {}, "category" if data.sizes[dim] <= _CATEGORIES_UP_TO else "sites")
    return _axis(data, (dim,), {} if labels is None else {"x": dim}, "line")


def _time_dim(data: Any, time: Any) -> tuple[Any, Any]:
    """The dim that is time, and the coordinate that gives its values, if any. Sites with positions may have neither."""
    along = {name: c for name, c in data.coords.items() if c.ndim == 1}
    if time is not None:
        if time not in data.dims and time not in along:
            raise ValueError(f"time={time!r} is none of the dims {', '.join(map(str, data.dims))}.")
        return along[time].dims[0] if time in along else time, along.get(time)

    def evidence(name: Any) -> tuple[bool, bool, bool, int]:
        candidate = along[name]
        dated, named = is_dated(candidate.values) or candidate.dtype.kind == "m", role(name, candidate.attrs) == "time"
        unclaimed = name in data.dims or (candidate.dims[0] not in data.coords and not placing(data, candidate.dims))
        return (dated or named) and unclaimed, dated, name in data.dims, candidate.size

    if along and evidence(best := max(along, key=evidence))[0]:
        return along[best].dims[0], along[best]
    placed = {dim for name in placing(data, data.dims).values() for dim in data[name].dims}
    numeric = [dim for dim in data.dims if dim not in along or _numeric(along[dim])]
    plain = [dim for dim in numeric if dim not in placed and role(dim) in (None, "time")]
    dim = max(plain or data.dims, key=lambda candidate: (role(candidate) == "time", data.sizes[candidate]))
    across = {name: data[name].dims for kind, name in placing(data, data.dims).items() if kind != "elev"}
    if (
        not plain
        and len(set(across.values())) == 1
        and set(across) - set(data.dims)
        and data[next(iter(across))].ndim == 1
    ):
        return None, None
    return dim, along.get(dim)


@dataclass
class Layout:
    """The array as ``(*space, time)``. A map without time has its longest dim stand in for it.

    Sites without time have one step, and None as their `time`.
    """

    space: list[Axis]
    time: Any
    calendar: Calendar
    ordered: bool  # whether `time` is a time, or at least no other known thing

    @staticmethod
    def of(data: Any, time: Any = None) -> "Layout":
        dim, coordinate = _time_dim(data, time)
        others = tuple(other for other in data.dims if other != dim)
        placed = placing(data, others)
        kinds = ("lon", "lat") if "lon" in placed else ("x", "y")
        pair = [data[placed[kind]].dims for kind in kinds if kind in placed]
        flat = tuple(other for other in others if any(other in dims for dims in pair)) if len(pair) == 2 else ()
        space = []
        if len(flat) == 2 and math.prod(data.sizes[other] for other in flat) <= _FLATTEN_UP_TO:
            space.append(_axis(data, flat, placing(data, flat), "sites"))
        space += [_lone_axis(data, other) for other in others if not space or other not in flat]
        space.sort(key=lambda axis: (axis.kind != "sites", axis.kind == "category", -axis.size))
        values = numpy.arange(data.sizes.get(dim, 1)) if coordinate is None else coordinate.values
        unclaimed = coordinate is None or role(coordinate.name, coordinate.attrs) in (None, "time")
        ordered = time is not None or unclaimed or is_dated(values)
        calendar = Calendar.of(values, {} if coordinate is None or not ordered else coordinate.attrs)
        if len(repeats := values[extra("pandas", "data").Index(calendar.values).duplicated()]):
            remedy = f"Merge the repeats first, with data.groupby({dim!r}).mean() (--repeats)."
            raise ValueError(f"{dim} holds {repeats[0]} more than once. {remedy}")
        return Layout(space or [Axis((), "line", {}, {}, 1)], dim, calendar, ordered)

    @property
    def dims(self) -> list[Any]:
        return [*(dim for axis in self.space for dim in axis.dims), *([] if self.time is None else [self.time])]

    def new_sites(self, given: Mapping[str, Any]) -> tuple[dict[int, dict[str, NDArray[Any]]], Any]:
        """Check other places. Returns their coordinates by role for each axis that they move, and any names."""
        columns = {role(name) or name: numpy.atleast_1d(numpy.asarray(values)) for name, values in given.items()}
        labels, moved = columns.pop("site", None), {}
        for number, axis in enumerate(self.space):
            keys = {kind: role(name) or name for kind, name in axis.coordinates.items()}
            if not set(keys.values()) & set(columns):
                continue
            if missing := [str(axis.coordinates[kind]) for kind, key in keys.items() if key not in columns]:
                raise ValueError(f"The sites are placed by {', '.join(missing)} too, so new ones need that as well.")
            values = moved[number] = {kind: columns.pop(key).astype(float) for kind, key in keys.items()}
            if len({len(column) for column in values.values()}) > 1 or not numpy.isfinite(list(values.values())).all():
                raise ValueError("The new sites' coordinates must be finite, and of one length.")
            axis.points(values)  # which refuses a latitude beyond the pole
        if columns or not moved:
            known = ", ".join(str(name) for axis in self.space for name in axis.coordinates.values()) or "none"
            raise ValueError(f"New sites are given by the coordinates that place the data: {known}.")
        return moved, labels

    def to_grid(self, data: Any) -> NDArray[Any]:
        return data.transpose(*self.dims).values.reshape(*(axis.size for axis in self.space), -1)
