"""`kron-gp fill`."""

import argparse
from typing import Any

from .. import plot
from ..data import files
from ..data.cells import Table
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


def _read(options: argparse.Namespace) -> tuple[Any, Any, str | None]:
    """The variables to fill, the mask, and the time dim if it was named."""
    masks = [] if options.mask in (None, "empty") else [options.mask]
    time = options.time
    if files.is_netcdf(options.input):
        given = [
            name
            for name in ("encoding", "delimiter", "decimal", "dayfirst", "site", "repeats")
            if getattr(options, name) is not None
        ]
        if given:
            raise ValueError(f"--{given[0]} applies only to tables, and {options.input} is NetCDF.")
        data = files.read_netcdf(options.input)
        widest = max((variable.ndim for variable in data.data_vars.values()), default=0)
        lesser = [name for name, v in data.data_vars.items() if v.ndim < widest and name not in options.var + masks]
        data = data.set_coords([name for name in lesser if role(name, data[name].attrs)])
    else:
        wanted = options.var + masks if options.var else None
        data = read_table(
            options.input,
            wanted,
            time=time,
            site=options.site,
            repeats=options.repeats,
            keep_extremes=options.keep_extremes or options.counts,
            **shared.reading(options),
        )
        time = None
    names = {str(name).lower(): name for name in data.data_vars} | {name: name for name in data.data_vars}
    if list(data.data_vars) == ["value"]:  # a wide table, whose columns --var has chosen
        names |= dict.fromkeys(map(str.lower, options.var), "value")
    for name in options.var + masks:
        if name not in names and name.lower() not in names:
            raise ValueError(f"{options.input} has no variable {name!r}. It has {', '.join(map(str, data.data_vars))}.")
    chosen, masks = (
        list(dict.fromkeys(names.get(name) or names[name.lower()] for name in group)) for group in (options.var, masks)
    )
    if not chosen:
        widest = max((variable.ndim for variable in data.data_vars.values()), default=0)
        chosen = [
            name
            for name, v in data.data_vars.items()
            if v.ndim == widest and name not in masks and not str(name).endswith(("bnds", "bounds"))
        ]
        if len(chosen) != 1:
            raise ValueError(
                f"Choose what to fill with --var. {options.input} has {', '.join(map(str, chosen)) or 'no variables'}."
            )
    return data[chosen], data[masks[0]] if masks else options.mask, time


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
    data, mask, time = _read(options)
    sites = options.sites and _sites(options.sites)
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
    if options.save:
        save(filler, options.save)
        print(f"Wrote {options.save}")
    if options.output:
        result = (
            filler.forecast(options.forecast)
            if options.forecast
            else filler.at_sites(sites)
            if options.sites
            else filler.fill()
        )
        files.write(result, options.output)
        print(f"Wrote {options.output}")
    if options.plot:
        shared.save_figure(plot.series(filler), options.plot)
