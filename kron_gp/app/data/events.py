"""Events with coordinates and dates to a grid of counts."""

import itertools
import json
import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy
import torch
from numpy.typing import NDArray

from ...checks import check_count, check_nesting
from ...extras import extra
from ...linalg import memory
from .layout import unwrapped
from .markers import refuse_sentinels
from .names import role
from .steps import POSITIVE, duration
from .tables.clocks import find_clock
from .tables.positions import place_columns
from .tables.sources import open_table


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells in space and perhaps time. `exposure` is each one's size inside the window, a whole cell being 1."""

    edges: tuple[NDArray[Any], NDArray[Any]]
    steps: NDArray[Any] | None  # step numbers, from zero
    exposure: NDArray[Any]

    @property
    def axes(self) -> list[NDArray[Any]]:
        """Cell centres along x and y, then step numbers: the `axes` of a `GridGP`."""
        return [(edge[1:] + edge[:-1]) / 2 for edge in self.edges] + ([] if self.steps is None else [self.steps])


@dataclass(frozen=True, eq=False)
class EventGrid(Cells):
    """Counts on a grid, from `bin_events`.

    Attributes:
        counts: `(x, y)` or `(x, y, steps)`, with NaN outside the window.
        exposure: each cell's size inside the window, a whole cell being 1.
        edges: of the cells, along x and y.
        steps: the numbers of the time steps.
        outside: the events that were not counted.
    """

    counts: NDArray[Any]
    outside: NDArray[Any]  # row positions
    start: Any
    step: Any
    window: Any

    def times(self, steps: Any = None) -> NDArray[Any]:
        """Turn step numbers into times.

        Args:
            steps: the numbers; by default those of the counted steps.

        Returns:
            When each step begins.
        """
        return _step_starts(self.start, self.step, self.steps if steps is None else steps)

    def cells(self, refine: int = 1, ahead: int | None = None) -> Cells:
        """Make a grid to predict on.

        Args:
            refine: how many times finer the cells are, along x and y.
            ahead: how many steps after the counted ones; by default the counted steps themselves.

        Returns:
            Its `axes`, `edges`, `steps` and `exposure`. The exposure is in the original cells, so it turns a fitted
                model's rates into expected counts.
        """
        check_count("refine", refine)
        x, y = (numpy.linspace(edge[0], edge[-1], (len(edge) - 1) * refine + 1) for edge in self.edges)
        exposure = _inside_share((x, y), self.window) / refine**2
        if ahead is not None:
            check_count("ahead", ahead)
            if self.steps is None:
                raise ValueError("ahead needs events that were binned with a time step.")
            return Cells((x, y), len(self.steps) + numpy.arange(ahead), exposure[..., None])
        if self.steps is not None:
            duration = self.exposure.sum((0, 1)) / self.exposure.sum((0, 1)).max()
            exposure = exposure[..., None] * duration
        return Cells((x, y), self.steps, exposure)


def _window(window: Any) -> Any:
    """One shapely geometry from GeoJSON (a path or a mapping), vertices, rings with holes last, or a geometry."""
    shapely = extra("shapely", "data")
    try:
        if isinstance(window, str | os.PathLike):
            check_nesting(text := Path(window).read_bytes())
            window = json.loads(text)
        window = getattr(window, "__geo_interface__", window)
        if isinstance(window, Mapping):
            features = window.get("features", [window])
            polygons = [shapely.geometry.shape(feature.get("geometry", feature)) for feature in features]
        else:
            rings = [window] if numpy.ndim(window[0]) == 1 else window
            polygons = [shapely.Polygon(rings[0], list(rings[1:]))]
        union = shapely.union_all(shapely.make_valid(polygons))
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"window must be GeoJSON polygons or a list of (x, y) vertices: {error}") from None
    if not union.area > 0:
        raise ValueError("window has no area.")
    return union


def _inside_share(edges: tuple[NDArray[Any], NDArray[Any]], window: Any) -> NDArray[Any]:
    shapely, (x, y) = extra("shapely", "data"), edges
    boxes = shapely.box(x[:-1, None], y[None, :-1], x[1:, None], y[None, 1:])
    shapely.prepare(window)
    share = shapely.covers(window, boxes).astype(float)
    edge = shapely.intersects(window, boxes) & (share == 0)
    share[edge] = shapely.area(shapely.intersection(boxes[edge], window)) / shapely.area(boxes[edge])
    return numpy.where(share > 1e-12, share, 0)


def _edges(bounds: Sequence[float], cell: Any, shape: Sequence[int] | None) -> tuple[NDArray[Any], NDArray[Any]]:
    low, high = numpy.array(bounds[:2], float), numpy.array(bounds[2:], float)
    if (cell is None) == (shape is None):
        raise ValueError("Give either cell, the size of a cell, or shape, the numbers of cells along x and y.")
    if shape is None:
        size = numpy.broadcast_to(numpy.asarray(cell, float), 2)
        if not (size > 0).all():
            raise ValueError(f"cell must be positive, not {cell}.")
        shape = [max(1, math.ceil(count - 1e-9)) for count in (high - low) / size]
        high = numpy.maximum(low + size * shape, high)
    if len(shape) != 2:
        raise ValueError(f"shape must be two numbers of cells, not {shape}.")
    for count in shape:
        check_count("shape", count)
    memory.require(400 * math.prod(shape), torch.device("cpu"), f"{shape[0]:,} x {shape[1]:,} cells")
    return numpy.linspace(low[0], high[0], shape[0] + 1), numpy.linspace(low[1], high[1], shape[1] + 1)


def _cells_of(place: list[NDArray[Any]], edges: Sequence[NDArray[Any]], exposure: NDArray[Any]) -> list[NDArray[Any]]:
    """An event on a cell's edge goes to the cell above, unless only the other is inside the window."""
    x, y = ([e[1:-1].searchsorted(v, side) for side in ("right", "left")] for e, v in zip(edges, place, strict=True))
    cells = numpy.array(list(itertools.product(x, y)))
    return list(cells[(exposure[cells[:, 0], cells[:, 1]] > 0).argmax(0), :, numpy.arange(cells.shape[-1])].T)


def _step(step: Any, dated: bool) -> Any:
    if dated and (found := duration(step)) is not None:
        return found
    if dated or not re.fullmatch(POSITIVE, str(step)):
        wanted = "a duration such as week, 3 days or month" if dated else "a positive number"
        raise ValueError(f"step must be {wanted}, not {step!r}.")
    return float(step)


def _step_starts(start: Any, step: Any, steps: Any) -> NDArray[Any]:
    starts = [start + step * int(number) for number in steps]
    return numpy.array(starts, "datetime64[us]" if hasattr(start, "to_datetime64") else float)


def _in_utc(moment: Any) -> Any:
    """Without its zone, as the events' own times are."""
    stamp = extra("pandas", "data").Timestamp(moment)
    return stamp if stamp.tz is None else stamp.tz_convert(None)


def _unwrapped(lon: NDArray[Any], window: Any) -> NDArray[Any]:
    """Longitudes on the same turn of the globe as the window or, if they cluster on the seam, as each other."""
    if window is not None:
        west, _, east, _ = window.bounds
        inside = (lon >= west) & (lon <= east)
        return lon if max(abs(west), abs(east)) > 360 else numpy.where(inside, lon, west + (lon - west) % 360)
    known = numpy.unique(lon[numpy.isfinite(lon)])
    return unwrapped(lon) if abs(known).max() <= 360 and (numpy.diff(known) > 180).any() else lon


def _time_edges(times: NDArray[Any], step: Any, start: Any, end: Any) -> tuple[Any, Any, NDArray[Any], Any]:
    pandas, dated = extra("pandas", "data"), times.dtype.kind == "M"
    step, known = _step(step, dated), pandas.Series(times).dropna()
    if dated:
        monthly = {"months", "years"} & set(getattr(step, "kwds", {}))
        first = known.min().to_period("Y" if "years" in monthly else "M" if monthly else "D").start_time
        whole_days = (known == known.dt.normalize()).all()  # then the last day counts in full
        if whole_days and not monthly and step < pandas.Timedelta(1, "D"):
            raise ValueError("The events have no time of day. Name their date and clock columns with time= (--time).")
        last = known.max() + pandas.Timedelta(1, "D" if whole_days else "us")
        start, end = _in_utc(first if start is None else start), _in_utc(last if end is None else end)
    else:
        start = float(known.min() if start is None else start)
        end = float(start + step * ((known.max() - start) // step + 1) if end is None else end)
    if not start < end:
        raise ValueError(f"start ({start}) must come before end ({end}).")
    rough = math.ceil(1.2 * (end - start) / ((start + step) - start)) + 1
    memory.require(2000 * rough, torch.device("cpu"), f"About {rough:,} time steps")
    edges, end = _step_starts(start, step, range(rough + 1)), end.to_datetime64() if dated else end
    return start, step, edges[: numpy.searchsorted(edges, end) + 1], end


def bin_events(
    events: Any,
    *,
    cell: float | Sequence[float] | None = None,
    shape: Sequence[int] | None = None,
    step: Any = None,
    window: Any = None,
    start: Any = None,
    end: Any = None,
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | None = None,
    keep_extremes: bool = False,
    **reading: Any,
) -> EventGrid:
    """Count events in the cells of a grid, and in time steps.

    Args:
        events: a CSV file, a DataFrame, or an array of rows (x, y) or (x, y, t).
        cell: the size of a cell, in the coordinates' units.
        shape: the number of cells along x and y, in place of `cell`.
        step: a time step, such as "week" or a number. Without one, time is ignored.
        window: the region that was watched: GeoJSON, vertices, or a list of rings with the holes after the first. By
            default the events' bounding box.
        start: when counting begins.
        end: when it ends, excluded. A step that it cuts short has a smaller exposure.
        x: the column of eastward coordinates, if it is not found by itself.
        y: the same for northward ones.
        time: the same for the times.
        keep_extremes: whether a coordinate like -999, far from all the others, is real.
        **reading: the options of `read_table` for files.

    Returns:
        The counts, with the `axes` and the `exposure` for a `GridGP`.

    Raises:
        ValueError: if the events cannot be read, or the grid is not defined.
    """
    if isinstance(events, numpy.ndarray | torch.Tensor):
        events = dict(zip(("x", "y", "time"), numpy.asarray(events).T, strict=False))
    table, place, columns = open_table(events, **reading), [], []
    for name, given, kinds in (("x", x, ("lon", "x")), ("y", y, ("lat", "y"))):
        if not (found := given or next(filter(None, map(place_columns(table).get, kinds)), None)):
            raise ValueError(f"No {kinds[0]} or {name} column among {table.listed}. Name it with {name}= (--{name}).")
        columns.append(table.find(found))
        place.append(table.numbers(columns[-1]))
        if window is None:  # else a marker such as -999 lies outside, and is reported with the others there
            refuse_sentinels(place[-1], found, keep_extremes)
    inside = numpy.isfinite(place).all(0)
    if not inside.any():
        raise ValueError("events has no row with coordinates.")
    if step is None and (start, end, time) != (None, None, None):
        raise ValueError("start, end and time apply only together with step.")
    shapely = extra("shapely", "data")
    region = None if window is None else _window(window)
    if role(columns[0]) == "lon":
        place[0] = numpy.where(abs(place[0]) <= 360, _unwrapped(place[0], region), place[0])
    if region is None:
        region = shapely.box(*(extreme(values[inside]) for extreme in (numpy.min, numpy.max) for values in place))
    if not region.area > 0:
        raise ValueError("The events lie on a line, so they span no area. Pass a window.")
    edges = _edges(region.bounds, cell, shape)
    exposure, steps = _inside_share(edges, region), None
    inside &= shapely.intersects_xy(region, *place)
    index = _cells_of(place, edges, exposure)
    inside &= exposure[tuple(index)] > 0
    if step is not None:
        clock = find_clock(table, time, [column for column in table.columns if column not in columns])
        if not clock:
            raise ValueError(f"No column of times among {table.listed}. Name it with time= (--time).")
        times = clock.times
        start, step, limits, end = _time_edges(times, step, start, end)
        inside &= (times >= limits[0]) & (times < end)
        index.append(numpy.searchsorted(limits, times, "right") - 1)
        steps = numpy.arange(len(limits) - 1)
        memory.require(24 * exposure.size * len(steps), torch.device("cpu"), f"{exposure.size * len(steps):,} cells")
        exposure = exposure[..., None] * (numpy.diff(numpy.minimum(limits, end)) / numpy.diff(limits))
    counts = numpy.where(exposure > 0, 0.0, numpy.nan)
    numpy.add.at(counts, tuple(along[inside] for along in index), 1)
    if not inside.any():
        doubt = "Are x and y swapped, or in other units?"
        raise ValueError(f"None of the {len(inside):,} events lies in the window and period. {doubt}")
    if not inside.all():
        lost = f"{(~inside).sum():,} of {len(inside):,} events"
        warnings.warn(f"{lost} lie outside the window or period, or lack a place or time; see .outside.", stacklevel=2)
    return EventGrid(edges, steps, exposure, counts, numpy.flatnonzero(~inside), start, step, region)
