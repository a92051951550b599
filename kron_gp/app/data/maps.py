"""Finding the two dims of an array that make a map, and the cells of a globe that are one place."""

from dataclasses import dataclass
from typing import Any

import numpy
from numpy.typing import NDArray

from .layout import EVEN_WITHIN, Layout, check_latitudes, placing, west_end
from .names import role

_WIDE = 50.0  # degrees of latitude, over which a flat map is too distorted
_LARGEST_GLOBE = 2**27  # latitudes² x longitudes, which a spherical kernel's table grows with


@dataclass
class Ruler:
    """From one dim's coordinate to evenly spaced positions: whole steps, or degrees on a globe."""

    values: NDArray[Any]  # rising
    positions: NDArray[Any]
    west: float | None = None  # where longitudes start

    @staticmethod
    def of(values: NDArray[Any], longitude: bool, degrees: bool) -> "Ruler":
        west = None
        if longitude:
            west = west_end(values)[0]
            values = (values - west + 1e-4) % 360 - 1e-4
        values = numpy.unique(values.round(9))
        steps = _steps(values)
        if not degrees:  # uneven coordinates, like a curvilinear grid's, are smooth enough to go by their order
            return Ruler(values, numpy.arange(len(values), dtype=float) if steps is None else steps, west)
        even = longitude and steps is not None
        return Ruler(values, steps * numpy.ptp(values) / steps[-1] if even and steps is not None else values, west)

    def at(self, values: NDArray[Any]) -> NDArray[Any]:
        values = numpy.asarray(values, float)
        if self.west is not None:
            margin = 180 - self.values[-1] / 2
            values = (values - self.west + margin) % 360 - margin
        values = values.round(9)
        beyond = (values - values.clip(self.values[0], self.values[-1])) * numpy.ptp(self.positions)
        return numpy.interp(values, self.values, self.positions) + beyond / numpy.ptp(self.values)


def _steps(values: NDArray[Any]) -> NDArray[Any] | None:
    """Each of the rising `values`' place on a lattice that they fill at least half of, if there is one."""
    if len(values) < 2:
        return None
    count = (numpy.diff(values) / numpy.quantile(numpy.diff(values), 0.25, method="lower")).round().sum()
    steps = (values - values[0]) / numpy.ptp(values) * count
    return steps.round() if count < 2 * len(values) and numpy.abs(steps - steps.round()).max() <= EVEN_WITHIN else None


def is_even(values: NDArray[Any]) -> bool:
    """Whether the `values` are distinct, and fill at least half of a lattice."""
    return len(numpy.unique(values)) == len(values) and _steps(numpy.sort(values)) is not None


def _placed_dims(data: Any) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """The coordinates that place the map, and its dims, the northward first; or none."""
    found = placing(data, data.dims)
    for north, east in (("lat", "lon"), ("y", "x")):
        if north in found and east in found:
            dims = tuple(dict.fromkeys((*data[found[north]].dims, *data[found[east]].dims)))
            return found, dims if len(dims) == 2 else ()
    named = {role(dim): dim for dim in data.dims}
    return found, next(((named[a], named[b]) for a, b in (("lat", "lon"), ("y", "x")) if a in named and b in named), ())


def _guessed_dims(data: Any, layout: Layout, timed: bool) -> tuple[Any, ...]:
    """Of an array whose dims say nothing: the two longest lines, and not a first dim that may be time."""
    lines = [axis.dims[0] for axis in layout.space if axis.kind == "line" and axis.dims and role(axis.dims[0]) is None]
    if not timed and (data.ndim == 2 or layout.time != data.dims[0]):
        lines.append(layout.time)
    return tuple(dim for dim in data.dims if dim in sorted(lines, key=data.sizes.get)[-2:]) if len(lines) > 1 else ()


@dataclass
class Map:
    """`axes` number the two among the layout's, whose time counts as the last."""

    axes: tuple[int, int]
    rulers: list[Ruler]
    spherical: bool
    certain: bool  # false where only the array's shape suggests a map

    @staticmethod
    def of(data: Any, layout: Layout, needs_time: bool) -> "Map | None":
        """With `needs_time`, the layout's time is time whatever its name."""
        if layout.time is None:
            return None
        found, dims = _placed_dims(data)
        attrs = data[layout.time].attrs
        timed = needs_time or layout.calendar.year is not None or role(layout.time, attrs) == "time"
        certain, dims = bool(dims), dims or _guessed_dims(data, layout, timed)
        numbers = {axis.dims[0]: n for n, axis in enumerate(layout.space) if axis.kind == "line" and axis.dims}
        numbers |= {} if needs_time else {layout.time: len(layout.space)}
        if not dims or not set(dims) <= set(numbers) or min(data.sizes[dim] for dim in dims) < 2:
            return None
        axes = numbers[dims[0]], numbers[dims[1]]
        values = [coordinate(layout, number) for number in axes]
        geographic = all(kind in found and data[found[kind]].ndim == 1 for kind in ("lat", "lon")) and certain
        if min(len(numpy.unique(x)) for x in (values[0], values[1] % 360 if geographic else values[1])) < 2:
            return None
        spherical = geographic and _needs_sphere(*values)
        rulers = [Ruler.of(x, geographic and east, spherical) for x, east in zip(values, (False, True), strict=True)]
        return Map(axes, rulers, spherical, certain)

    def positions(self, number: int, values: NDArray[Any]) -> NDArray[Any]:
        positions = self.rulers[self.axes.index(number)].at(values)
        if self.spherical and number == self.axes[0] and numpy.abs(positions).max() > 90 + 1e-6:
            raise ValueError(f"Latitude {positions[numpy.abs(positions).argmax()]:g} lies beyond the pole.")
        return positions


def coordinate(layout: Layout, number: int) -> NDArray[Any]:
    """The values along one of the layout's lines, or along its time."""
    if number == len(layout.space):
        return layout.calendar.values.astype(float)
    axis = layout.space[number]
    return next(iter(axis.known.values()), numpy.arange(axis.size, dtype=float))


def _needs_sphere(lat: NDArray[Any], lon: NDArray[Any]) -> bool:
    check_latitudes(lat)
    around = Ruler.of(lon, True, False).values
    wraps = around[-1] + 1.5 * numpy.median(numpy.diff(around)) >= 360
    distorted = numpy.ptp(lat) > _WIDE or numpy.abs(lat).max() > 80
    return bool(wraps or distorted) and _steps(around) is not None and len(lat) ** 2 * len(lon) <= _LARGEST_GLOBE


@dataclass
class Twins:
    """The row at a pole is one place, and so are the two ends of a seam. `first` gives each cell's first twin."""

    dims: tuple[Any, ...]
    first: NDArray[Any]

    @staticmethod
    def of(data: Any) -> "Twins | None":
        found, dims = _placed_dims(data)
        if not dims or not all(kind in found and data[found[kind]].ndim == 1 for kind in ("lat", "lon")):
            return None
        lat, lon = (data[found[kind]].values.astype(float) for kind in ("lat", "lon"))
        _, columns, which = numpy.unique(lon.round(5) % 360, return_index=True, return_inverse=True)
        first = numpy.where(abs(lat[:, None]) > 90 - 1e-6, 0, columns[which]) + len(lon) * numpy.c_[: len(lat)]
        return Twins(dims, first.ravel()) if (first.ravel() != numpy.arange(first.size)).any() else None

    def _apply(self, data: Any, change: Any) -> Any:
        moved = data.transpose(*self.dims, ...)
        changed = change(moved.values.reshape(len(self.first), -1))
        return moved.copy(data=changed.reshape(moved.shape)).transpose(*data.dims)

    def merged(self, data: Any) -> Any:
        """The mean of each place's observations in its first cell, and NaN in the others."""

        def merge(values: NDArray[Any]) -> NDArray[Any]:
            totals, counts = numpy.zeros(values.shape), numpy.zeros(values.shape)
            numpy.add.at(totals, self.first, numpy.nan_to_num(values))
            numpy.add.at(counts, self.first, ~numpy.isnan(values))
            return numpy.where(counts > 0, totals / counts.clip(1), numpy.nan)

        return self._apply(data, merge)

    def copied(self, data: Any) -> Any:
        """Each place's first cell in all of its cells."""
        return self._apply(data, lambda values: values[self.first])
