"""`kron-gp fill`."""

import argparse
from collections.abc import Iterable
from typing import Any

from .. import plot
from ..app.data import files, gridded
from ..app.data.cf import Meaning
from ..app.data.layout import Layout
from ..app.data.names import PLACES, role
from ..app.data.steps import REPEATS, completed
from ..app.data.tables import hints
from ..app.data.tables.positions import place_columns
from ..app.data.tables.sources import open_table
from ..app.data.tables.table import REPORT, read_table
from ..app.filling.filler import Filler
from ..app.filling.holdout import holdout
from ..app.filling.inputs import averaging, check_quantiles
from ..extras import extra
from ..storage import save
from . import options as shared

_EXAMPLES = """examples:
  kron-gp fill records.nc --var tmax -o filled.nc
  kron-gp fill ozone.csv --holdout 0.1 --blocks 7
  kron-gp fill rain.csv --var rain --transform sqrt --na=-999 -o filled.csv
  kron-gp fill lst.nc --var lst --covariate elevation --quantiles 0.05 0.95 -o filled.nc
  kron-gp fill sst.nc --var sst --average lat lon --weights area -o index.csv
  kron-gp fill sst.nc --var sst --mask empty --forecast 12 -o next_year.nc
  kron-gp fill records.nc --var tmin --var tmax --sites towns.csv -o towns.nc"""

_ROLES = {
    "parameter": "each row's variable", "depth": "levels", "lon": "longitudes", "lat": "latitudes", "x": "eastings",
    "y": "northings", "elev": "station heights",
}  # fmt: skip
_TRENDS = {"auto": "auto", "yes": True, "no": False}


def _season(text: str) -> float | str | None:
    return text if text == "auto" else None if text == "none" else float(text)


def add_to(commands: Any) -> argparse.ArgumentParser:
    text = "Fill the gaps of a table or a gridded file, with error bars."
    parser = commands.add_parser("fill", help=text, description=text, epilog=_EXAMPLES)
    parser.add_argument("input", metavar="INPUT", nargs="+", help="text, xlsx, Parquet, NetCDF, Zarr or GeoTIFF")
    parser.add_argument("--var", action="append", default=[], metavar="NAME", help="repeat it to fill several jointly")
    parser.add_argument(
        "-o", "--output", help=".nc, .zarr, .tif, .csv, .xlsx or .parquet, with mean, std and predictive_std"
    )
    elsewhere = parser.add_mutually_exclusive_group()
    elsewhere.add_argument("--forecast", type=shared.positive, metavar="STEPS", help="write the next steps instead")
    elsewhere.add_argument("--sites", metavar="CSV", help="write the series at these sites instead")
    elsewhere.add_argument("--samples", type=shared.positive, metavar="N", help="write joint samples instead")
    elsewhere.add_argument(
        "--average", nargs="+", metavar="DIM", help="write the mean over these dims instead, with its std"
    )
    parser.add_argument(
        "--holdout", type=float, metavar="SHARE", help="hide this share and score the model and baselines"
    )
    parser.add_argument(
        "--blocks", type=shared.positive, nargs="?", const=12, metavar="STEPS", help="hide runs (default 12 steps)"
    )
    parser.add_argument(
        "--quantiles", type=float, nargs="+", default=[], metavar="Q", help="also write these, as 0.05 0.95"
    )
    parser.add_argument("--weights", metavar="NAME", help="for --average: a variable of areas, or non-zero on a region")
    parser.add_argument("--save", metavar="MODEL", help="also write the fitted model, for kron_gp.load")
    parser.add_argument("--plot", metavar="PNG", help="also draw one site's series, or an image before and after")
    shared.add_running(parser, "the validation and hold-out cells")
    model = parser.add_argument_group("overriding the model")
    model.add_argument("--kernel", help='terms of space*time, such as "matern32*matern12 + rbf*matern32"')
    model.add_argument("--counts", action="store_true", help="the values are counts")
    model.add_argument("--transform", choices=["auto", "none", "log", "sqrt"], default="auto")
    model.add_argument(
        "--covariate",
        action="append",
        default=[],
        metavar="NAME",
        help="a variable or coordinate that the values depend on; repeatable",
    )
    model.add_argument("--linear-trend", choices=list(_TRENDS), default="auto", help="a long-term slope at each place")
    model.add_argument("--keep-spikes", action="store_true", help="do not leave spikes out of the model")
    model.add_argument("--mask", metavar="NAME", help='a variable that is non-zero on cells to leave empty, or "empty"')
    model.add_argument("--smooth", action="store_true", help="smooth the observed values too")
    model.add_argument("--season", type=_season, default="auto", help="auto, none, or a period in steps")
    model.add_argument("--time", action="append", metavar="NAME", help="the dim or column that is time; repeatable")
    model.add_argument(
        "--every", metavar="STEP", help="add absent times: a step such as day, auto (a table's default) or none"
    )
    model.add_argument("--effort", type=float, default=1.0, help="scales the work spent (default 1)")
    model.add_argument("--max-time", type=float, metavar="SECONDS", help="simplify the model to fit within this")
    model.add_argument("--keep-extremes", action="store_true", help="values like -999 are real")
    table = shared.add_reading(parser)
    table.add_argument("--site", action="append", metavar="NAME", help="the column of station ids, or none; repeatable")
    for name, meaning in _ROLES.items():
        table.add_argument(f"--{name}", metavar="NAME", help=f"the column of {meaning}, or none")
    table.add_argument("--wide", action="store_true", default=None, help="each column of values is a station")
    table.add_argument("--ignore", action="append", metavar="NAME", help="a column to leave out; repeatable")
    table.add_argument("--positions", metavar="TABLE", help="a second table, of where the stations are")
    table.add_argument("--repeats", choices=REPEATS, help="what to do with repeated rows, or files that overlap")
    grids = parser.add_argument_group("reading gridded files")
    grids.add_argument(
        "--good-flag", action="append", metavar="FLAG", help="a quality flag to keep, or all; repeatable"
    )
    grids.add_argument("--scale-factor", type=float, help="what the stored numbers are multiplied by")
    return parser


def _refuse_given(options: argparse.Namespace, names: Iterable[str], kind: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            source = f"{options.input[0]} is {files.kind_of(options.input[0]).replace('table', 'a table')}"
            raise ValueError(f"--{name.replace('_', '-')} applies only to {kind}, and {source}.")


def _read_gridded(options: argparse.Namespace, masks: list[str]) -> tuple[Any, list[str], list[str]]:
    text = set(shared.reading(options)) - {"na_values"}
    _refuse_given(options, (*_ROLES, "site", "wide", "ignore", "positions", *text), "tables")
    meaning = Meaning(options.good_flag, options.scale_factor, options.na)
    return gridded.read(options.input, options.var, masks, meaning, options.repeats)


def _read_table(options: argparse.Namespace, masks: list[str]) -> tuple[Any, list[str], list[str]]:
    _refuse_given(options, ("good_flag", "scale_factor"), "gridded files")
    placing = {name: kind for name in masks if (kind := role(name)) in PLACES}
    wanted, masks = masks, [name for name in masks if name not in placing]
    data = read_table(
        options.input,
        options.var + masks if options.var else None,
        every=False if options.every == "none" else options.every or "auto",
        **{
            name: getattr(options, name) for name in (*_ROLES, "time", "site", "wide", "ignore", "positions", "repeats")
        },
        keep_extremes=options.keep_extremes,
        **shared.reading(options),
    )
    print(f"{'table':<16} {data.attrs[REPORT]}")
    source = ", ".join(options.input[:3])
    names = {str(name).lower(): name for name in data.data_vars} | {name: name for name in data.data_vars}
    if list(data.data_vars) == ["value"]:  # a wide table, whose columns --var has chosen
        names |= dict.fromkeys(map(str.lower, options.var), "value")
    elif not set(map(str.lower, options.var)) <= set(names):  # a column of values, split by its parameters
        options.var = [name for name in options.var if name.lower() in names]
    for name in options.var + masks:
        if name not in names and name.lower() not in names:
            raise ValueError(f"{source} has no variable {name!r}. It has {', '.join(map(str, data.data_vars))}.")
    if absent := [name for name, kind in placing.items() if kind not in data.coords]:
        raise ValueError(f"{source} does not place its stations by {absent[0]}.")
    masks = [placing.get(name) or names.get(name) or names[name.lower()] for name in wanted]
    chosen = list(dict.fromkeys(names.get(name) or names[name.lower()] for name in options.var))
    if not chosen and len(chosen := [name for name in data.data_vars if name not in masks]) != 1:
        raise ValueError(f"Choose what to fill with --var. {source} has {', '.join(chosen) or 'no variables'}.")
    return data, chosen, masks


def _sites(path: str) -> dict[str, Any]:
    table = open_table(path)
    names = [column for column in table.columns if hints.station_rank(column)][:1]
    places = {kind: table.numbers(column) for kind, column in place_columns(table).items()}
    if names:
        labels = table.labels(names[0], "name")
        places["site"] = labels.spread(labels.cells).astype(str)
    return places


def _check_result(data: Any, time: str | None, sites: Any, weights: Any, options: argparse.Namespace) -> None:
    """A fault in the sites, or a result that its format cannot hold, should not wait for the fit."""
    layout = Layout.of(data, time)
    coordinates = {dim: data[dim] for dim in data.dims}
    if options.forecast:
        coordinates[layout.time] = range(options.forecast)
    for number, moved in (layout.new_sites(sites)[0] if sites is not None else {}).items():
        axis, places = layout.space[number], next(iter(moved.values()))
        coordinates = {dim: values for dim, values in coordinates.items() if dim not in axis.dims}
        coordinates[axis.dims[0] if axis.kind == "line" else "site"] = places
    if options.average:
        dims, _ = averaging(data, options.average, weights)
        coordinates = {dim: values for dim, values in coordinates.items() if dim not in dims}
    coordinates |= {"sample": range(options.samples)} if options.samples else {}
    coordinates |= {"quantile": check_quantiles(options.quantiles)} if options.quantiles else {}
    if options.output:
        files.check_writable(options.output, extra("xarray", "data").Dataset(coords=coordinates))


def _check_covariates(covariates: dict[str, Any], data: Any, time: str | None, options: argparse.Namespace) -> None:
    """The command has their values only on the input's own grid, and in the coordinates of new sites."""
    dim = Layout.of(data, time).time
    for name, values in covariates.items():
        unknown_later, unknown_there = dim in values.dims, set(values.dims) - {dim} and values.name not in data.coords
        if (options.forecast and unknown_later) or (options.sites and unknown_there):
            raise ValueError(f"The covariate {name} is not known there. Add those cells to the input as gaps.")


def run(options: argparse.Namespace) -> None:
    writing = options.output or options.save or options.plot
    if not writing and options.holdout is None:
        raise ValueError("Give -o OUTPUT, --holdout SHARE, or both.")
    if options.blocks and options.holdout is None:
        raise ValueError("--blocks needs --holdout.")
    if (options.forecast or options.sites) and not options.output:
        raise ValueError("--forecast and --sites need -o OUTPUT.")
    if (options.samples or options.average or options.quantiles) and not options.output:
        raise ValueError("--samples, --average and --quantiles need -o OUTPUT.")
    if options.quantiles and (options.samples or options.average):
        raise ValueError("--quantiles goes with a fill, --forecast or --sites.")
    if options.weights and not options.average:
        raise ValueError("--weights needs --average.")
    outputs = [(options.output, files.SUFFIXES), (options.save, ()), (options.plot, shared.PICTURE_SUFFIXES)]
    shared.check_outputs([*options.input, options.sites, options.positions], outputs, options.overwrite)
    if options.plot:
        shared.headless()
    tables = {files.kind_of(path) == "table" for path in options.input}
    if len(tables) > 1:
        raise ValueError("Give either tables or gridded files, not both.")
    mask = None if options.mask == "empty" else options.mask
    tabular, helpers = (
        tables.pop(),
        [name for name in dict.fromkeys((mask, options.weights, *options.covariate)) if name],
    )
    source, names, found = (_read_table if tabular else _read_gridded)(options, helpers)
    time = options.time[-1] if options.time and not tabular else None  # a table's has been found and renamed
    if not tabular and options.every not in (None, "none"):
        source = completed(source, Layout.of(source[names[0]], time).time, options.every)
    data, others = source[names], {name: source[spelled] for name, spelled in zip(helpers, found, strict=True)}
    covariates, weights = {name: others[name] for name in options.covariate}, others.get(options.weights)
    sites = options.sites and _sites(options.sites)
    _check_result(data[names[0]], time, sites, weights, options)
    _check_covariates(covariates, data[names[0]], time, options)
    settings = {
        name: getattr(options, name)
        for name in ("kernel", "counts", "season", "keep_extremes", "effort", "max_time", "device", "seed")
    }
    settings |= {
        "mask": others.get(mask, options.mask),
        "covariates": covariates or None,
        "transform": None if options.transform == "none" else options.transform,
        "linear_trend": _TRENDS[options.linear_trend],
        "robust": not options.keep_spikes,
        "time": time,
        "na_values": options.na,
        "keep_observed": not options.smooth,
        "progress": not options.quiet,
    }
    if options.holdout is not None:
        print(holdout(data, options.holdout, block=options.blocks or 1, **settings))
    if not writing:
        return
    filler = Filler(data, **settings)
    print(filler)
    _write(filler, options, sites, weights, source)


def _figure(filler: Filler) -> Any:
    pixels, last = filler.recipe.pixels, len(filler.recipe.axes) - 1
    return plot.maps(filler) if pixels is not None and last in pixels.axes else plot.series(filler)


def _write(filler: Filler, options: argparse.Namespace, sites: Any, weights: Any, source: Any) -> None:
    def result() -> None:
        if options.forecast:
            data = filler.forecast(options.forecast, quantiles=options.quantiles)
        elif options.sites:
            data = filler.at_sites(sites, quantiles=options.quantiles)
        elif options.samples:
            data = filler.sample(options.samples, noise=not options.smooth, seed=options.seed)
        elif options.average:
            data = filler.average(options.average, weights=weights, seed=options.seed)
        else:
            data = filler.fill(quantiles=options.quantiles)
        files.write(data, options.output, source)

    writers = {
        options.save: lambda: save(filler, options.save),
        options.output: result,
        options.plot: lambda: shared.save_figure(_figure(filler), options.plot),
    }
    shared.write_each(writers, options.overwrite, options.save, lambda path: save(filler, path), ".kgp")
