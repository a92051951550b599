"""`kron-gp fill`."""

import argparse
import contextlib
import tempfile
import uuid
from pathlib import Path
from typing import Any

from .. import plot
from ..data import files, netcdf
from ..data.cells import Table
from ..data.layout import Layout
from ..data.names import role
from ..data.table import read_table
from ..filling.filler import Filler
from ..filling.holdout import holdout
from ..storage import save
from . import options as shared

_EXAMPLES = """examples:
  kron-gp fill records.nc --var tmax -o filled.nc
  kron-gp fill ozone.csv --holdout 0.1 --blocks 7
  kron-gp fill rain.csv --var rain --transform sqrt --na=-999 -o filled.csv
  kron-gp fill sst.nc --var sst --mask empty --forecast 12 -o next_year.nc
  kron-gp fill records.nc --var tmin --var tmax --sites towns.csv -o towns.nc"""


def _season(text: str) -> float | str | None:
    return text if text == "auto" else None if text == "none" else float(text)


def add_to(commands: Any) -> argparse.ArgumentParser:
    text = "Fill the gaps of a NetCDF or CSV file, with error bars."
    parser = commands.add_parser("fill", help=text, description=text, epilog=_EXAMPLES)
    parser.add_argument("input", metavar="INPUT")
    parser.add_argument("--var", action="append", default=[], metavar="NAME", help="repeat it to fill several jointly")
    parser.add_argument("-o", "--output", help=".nc or .csv, with mean, std and predictive_std")
    elsewhere = parser.add_mutually_exclusive_group()
    elsewhere.add_argument("--forecast", type=shared.positive, metavar="STEPS", help="write the next steps instead")
    elsewhere.add_argument("--sites", metavar="CSV", help="write the series at these sites instead")
    parser.add_argument(
        "--holdout", type=float, metavar="SHARE", help="hide this share and score the model and baselines"
    )
    parser.add_argument(
        "--blocks", type=shared.positive, nargs="?", const=12, metavar="STEPS", help="hide runs (default 12 steps)"
    )
    parser.add_argument("--save", metavar="MODEL", help="also write the fitted model, for kron_gp.load")
    parser.add_argument("--plot", metavar="PNG", help="also draw one site's series")
    shared.add_running(parser, "the validation and hold-out cells")
    model = parser.add_argument_group("overriding the model")
    model.add_argument("--kernel", help='terms of space*time, such as "matern32*matern12 + rbf*matern32"')
    model.add_argument("--counts", action="store_true", help="the values are counts")
    model.add_argument("--transform", choices=["log", "sqrt"])
    model.add_argument("--mask", metavar="NAME", help='a variable that is non-zero on cells to leave empty, or "empty"')
    model.add_argument("--smooth", action="store_true", help="smooth the observed values too")
    model.add_argument("--season", type=_season, default="auto", help="auto, none, or a period in steps")
    model.add_argument("--time", metavar="NAME", help="the dim or column that is time")
    model.add_argument("--effort", type=float, default=1.0, help="scales the work spent (default 1)")
    model.add_argument("--keep-extremes", action="store_true", help="values like -999 are real")
    table = shared.add_reading(parser)
    table.add_argument("--site", metavar="NAME", help="the column of station ids")
    table.add_argument("--repeats", choices=["mean", "first", "last"], help="what to do with repeated rows")
    return parser


def _read_netcdf(options: argparse.Namespace, masks: list[str]) -> tuple[Any, list[str], list[str]]:
    for name in ("encoding", "delimiter", "decimal", "dayfirst", "site", "repeats"):
        if getattr(options, name) is not None:
            raise ValueError(f"--{name} applies only to tables, and {options.input} is NetCDF.")
    return netcdf.read(options.input, options.var, masks)


def _read_table(options: argparse.Namespace, masks: list[str]) -> tuple[Any, list[str], list[str]]:
    data = read_table(
        options.input,
        options.var + masks if options.var else None,
        time=options.time,
        site=options.site,
        repeats=options.repeats,
        keep_extremes=options.keep_extremes or options.counts,
        **shared.reading(options),
    )
    names = {str(name).lower(): name for name in data.data_vars} | {name: name for name in data.data_vars}
    if list(data.data_vars) == ["value"]:  # a wide table, whose columns --var has chosen
        names |= dict.fromkeys(map(str.lower, options.var), "value")
    for name in options.var + masks:
        if name not in names and name.lower() not in names:
            raise ValueError(f"{options.input} has no variable {name!r}. It has {', '.join(map(str, data.data_vars))}.")
    masks = [names.get(name) or names[name.lower()] for name in masks]
    chosen = list(dict.fromkeys(names.get(name) or names[name.lower()] for name in options.var))
    if not chosen and len(chosen := [name for name in data.data_vars if name not in masks]) != 1:
        raise ValueError(f"Choose what to fill with --var. {options.input} has {', '.join(chosen) or 'no variables'}.")
    return data, chosen, masks


def _sites(path: str) -> dict[str, Any]:
    table = Table.of(path)
    kinds = {column: kind for column in table.columns if (kind := role(column)) not in (None, "time")}
    return {
        column: table.frame[column].to_numpy(str) if kind == "site" else table.numbers(column)
        for column, kind in kinds.items()
    }


def run(options: argparse.Namespace) -> None:
    writing = options.output or options.save or options.plot
    if not writing and options.holdout is None:
        raise ValueError("Give -o OUTPUT, --holdout SHARE, or both.")
    if options.blocks and options.holdout is None:
        raise ValueError("--blocks needs --holdout.")
    if (options.forecast or options.sites) and not options.output:
        raise ValueError("--forecast and --sites need -o OUTPUT.")
    outputs = [(options.output, shared.DATA_SUFFIXES), (options.save, ()), (options.plot, shared.PICTURE_SUFFIXES)]
    shared.check_outputs([options.input, options.sites], outputs)
    if options.plot:
        shared.headless()
    from_netcdf, masks = files.is_netcdf(options.input), [] if options.mask in (None, "empty") else [options.mask]
    source, names, masks = (_read_netcdf if from_netcdf else _read_table)(options, masks)
    data, mask = source[names], source[masks[0]] if masks else options.mask
    time = options.time if from_netcdf else None  # a table's has been found and renamed
    sites = options.sites and _sites(options.sites)
    if sites is not None:
        Layout.of(data[names[0]], time).new_sites(sites)  # a fault in them should not wait for the fit
    settings = {
        name: getattr(options, name)
        for name in ("kernel", "counts", "transform", "season", "keep_extremes", "effort", "device", "seed")
    }
    settings |= {
        "mask": mask,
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
    _write(filler, options, sites, source)


def _write(filler: Filler, options: argparse.Namespace, sites: Any, source: Any) -> None:
    """Each output is tried whatever became of the others, and the fit is kept if any of them failed."""

    def model() -> None:
        save(filler, options.save)
        print(f"Wrote {options.save}")

    def result() -> None:
        if options.forecast:
            data = filler.forecast(options.forecast)
        else:
            data = filler.at_sites(sites) if options.sites else filler.fill()
        files.write(data, options.output, source)
        print(f"Wrote {options.output}")

    def picture() -> None:
        shared.save_figure(plot.series(filler), options.plot)

    failures = {}
    for name, write in ((options.save, model), (options.output, result), (options.plot, picture)):
        try:
            if name:
                write()
        except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
            failures[name] = f"{name} was not written: {error}"
    if failures:
        kept = options.save if options.save and options.save not in failures else _rescued(filler)
        raise OSError("; ".join([*failures.values(), *([f"the fitted model is in {kept}"] if kept else [])]))


def _rescued(filler: Filler) -> Path | None:
    path = Path(tempfile.gettempdir()) / f"kron_gp_{uuid.uuid4().hex[:8]}.kgp"
    with contextlib.suppress(ValueError, TypeError, OSError, RuntimeError, MemoryError):
        save(filler, path)
        return path
    return None
