"""`kron-gp events`."""

import argparse
from typing import Any, cast

import numpy
import torch

from ..app.data import files
from ..app.data.events import Cells, EventGrid, bin_events
from ..extras import extra
from ..library import FieldPosterior, fit
from . import options as shared
from .intensity import cycles, event_model

_EXAMPLES = """examples:
  kron-gp events trees.csv --cell 10 -o trees.nc --plot trees.png
  kron-gp events crimes.csv --shape 17 26 --step week --window city.geojson --forecast 8 -o rates.nc"""


def add_to(commands: Any) -> argparse.ArgumentParser:
    text = "Turn a file of events into maps of their intensity, and forecasts."
    parser = commands.add_parser("events", help=text, description=text, epilog=_EXAMPLES)
    parser.add_argument("input", metavar="INPUT", nargs="+", help="tables with a row for each event")
    parser.add_argument(
        "-o", "--output", help=".nc, .zarr, .tif or a table, with each cell's expected count and its deviation"
    )
    parser.add_argument("--plot", metavar="PNG", help="draw the map, and the totals over time")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--cell", type=float, help="cell size, in the coordinates' units")
    size.add_argument(
        "--shape", type=shared.positive, nargs=2, metavar=("NX", "NY"), help="numbers of cells (default 20 20)"
    )
    parser.add_argument("--step", help="time step, such as week, month or '3 days'; without it time is ignored")
    parser.add_argument("--start", help="first date")
    parser.add_argument("--end", help="first date after the period")
    parser.add_argument("--window", metavar="GEOJSON", help="the region observed")
    parser.add_argument("--forecast", type=shared.positive, metavar="STEPS", help="add this many steps after the last")
    parser.add_argument("--refine", type=shared.positive, default=1, help="predict on cells this many times finer")
    for name in ("x", "y"):
        parser.add_argument(f"--{name}", metavar="COLUMN", help=f"the {name} column, if it is not recognised")
    parser.add_argument("--time", action="append", metavar="COLUMN", help="the date's column, then the clock's")
    shared.add_running(parser, "the draws behind a sampled variance")
    shared.add_reading(parser).add_argument(
        "--keep-extremes", action="store_true", help="coordinates like -999 are real"
    )
    return parser


def _expected(grid: EventGrid, cells: Cells, options: argparse.Namespace) -> tuple[Any, Any]:
    """Each cell's expected count, and its deviation."""
    model = event_model(grid, options.device)
    print(fit(model, tolerance=0.5, progress=not options.quiet))
    posterior = cast(FieldPosterior, model.predict(cells.axes, covariates=cycles(grid, cells.steps))).refined
    if options.seed and posterior.variance_error.any():
        posterior.sampled_variance(generator=torch.Generator(model.y.device).manual_seed(options.seed))
    expected = numpy.where(cells.exposure > 0, cells.exposure * posterior.rate.cpu().numpy(), numpy.nan)
    return expected, expected * posterior.variance.expm1().sqrt().cpu().numpy()


def _figure(grid: EventGrid, result: Any) -> Any:
    timed = "time" in result.dims
    figure, panels = extra("matplotlib.pyplot", "plot").subplots(1, 2, figsize=(12, 5), layout="constrained")
    expected = result["expected"]
    (expected.isel(time=-1) if timed else expected).plot(
        ax=panels[0], x="x", cmap="magma", cbar_kwargs={"label": "expected events"}
    )
    if not timed:
        result["expected_std"].plot(ax=panels[1], x="x", cbar_kwargs={"label": "standard deviation"})
        return figure
    panels[1].plot(grid.times(), numpy.nansum(grid.counts, (0, 1)), "k.", markersize=3, label="counted")
    panels[1].plot(result["time"], expected.sum(["x", "y"]), label="expected")
    panels[1].set(ylabel="events in each step")
    panels[1].legend()
    return figure


def run(options: argparse.Namespace) -> None:
    if not (options.output or options.plot):
        raise ValueError("Give -o OUTPUT, --plot PNG, or both.")
    if options.forecast and not options.step:
        raise ValueError("--forecast needs --step.")
    shared.check_outputs(
        [*options.input, options.window],
        [(options.output, files.SUFFIXES), (options.plot, shared.PICTURE_SUFFIXES)],
        options.overwrite,
    )
    if options.plot:
        shared.headless()
    shape = options.shape or ((20, 20) if options.cell is None else None)
    passed = {name: getattr(options, name) for name in ("cell", "step", "window", "start", "end", "x", "y", "time")}
    passed["keep_extremes"] = options.keep_extremes
    grid = bin_events(options.input, shape=shape, **passed, **shared.reading(options))
    print(
        f"{numpy.nansum(grid.counts):,.0f} events in {' x '.join(map(str, grid.counts.shape))} cells; "
        f"{len(grid.outside):,} not counted"
    )
    cells = grid.cells(options.refine)
    if options.forecast:
        ahead = grid.cells(options.refine, options.forecast)
        exposure = numpy.concatenate([cells.exposure, ahead.exposure.repeat(options.forecast, 2)], 2)
        cells = Cells(cells.edges, numpy.arange(exposure.shape[2]), exposure)
    coords = {"x": cells.axes[0], "y": cells.axes[1]} | (
        {} if cells.steps is None else {"time": grid.times(cells.steps)}
    )
    if options.output:
        files.check_writable(options.output, extra("xarray", "data").Dataset(coords=coords))
    expected, deviation = _expected(grid, cells, options)
    result = extra("xarray", "data").Dataset(
        {"expected": (list(coords), expected), "expected_std": (list(coords), deviation)}, coords
    )
    if options.refine == 1:
        padding = [(0, size - trained) for size, trained in zip(expected.shape, grid.counts.shape, strict=True)]
        result["count"] = list(coords), numpy.pad(grid.counts, padding, constant_values=numpy.nan)
    writers = {
        options.output: lambda: files.write(result, options.output),
        options.plot: lambda: shared.save_figure(_figure(grid, result), options.plot),
    }
    shared.write_each(writers, options.overwrite, options.output, lambda path: files.write(result, path), ".nc")
