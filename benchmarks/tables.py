"""Reading a million rows, beside `pandas.read_csv`."""

import statistics
import tempfile
from pathlib import Path

import numpy
import pandas
import xarray  # noqa: F401  (so that importing it is not timed)

import kron_gp as kg

from common import Bench


def stations(count, source):
    """Daily records with positions, names and flags, a tenth of them absent."""
    days, sites = pandas.date_range("2000-01-01", periods=count // 450), numpy.arange(500).repeat(count // 450)
    rows = pandas.DataFrame({"station": [f"USC{site:08d}" for site in sites], "date": numpy.tile(days, 500)})
    rows["lon"], rows["lat"] = (
        source.uniform(-110, -100, 500).round(4)[sites],
        source.uniform(35, 42, 500).round(4)[sites],
    )
    rows["value"], rows["flag"] = source.normal(15, 8, len(rows)).round(2), source.choice(["", "E", "Q"], len(rows))
    return rows.iloc[numpy.sort(source.permutation(len(rows))[:count])]


def plain(count, source):
    """Station, date and value."""
    return stations(count, source)[["station", "date", "value"]]


def european(count, source):
    """Semicolons, decimal commas, and the date and the hour apart."""
    times = pandas.date_range("2020-01-01", periods=count // 50, freq="h").repeat(50)
    rows = {
        "Messstelle": numpy.tile([f"Mühle {n}" for n in range(50)], count // 50),
        "Datum": times.strftime("%d.%m.%Y"),
    }
    return pandas.DataFrame(rows | {"Uhrzeit": times.strftime("%H:%M"), "value": source.normal(15, 8, count).round(2)})


def logger(count, source):
    """One series, so that no two rows share a time or a value."""
    return pandas.DataFrame(
        {"time": pandas.date_range("2020", periods=count, freq="min"), "value": source.normal(size=count)}
    )


def measure(bench, reader, path, options):
    before = bench.reset_peak()
    read = (lambda: kg.read_table(path)) if reader == "ours" else (lambda: pandas.read_csv(path, **options))
    data, seconds = bench.timed(read)
    return {"seconds": seconds, "megabytes": 1000 * (bench.peak() - before), "total": float(data["value"].sum())}


def million(bench):
    """each in a fresh process; medians of three"""
    for make in (plain, stations, european, logger):
        options = {"sep": ";", "decimal": ","} if make is european else {}
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder) / "table.csv")
            make(50_000 if bench.quick else 1_000_000, numpy.random.default_rng(0)).to_csv(path, index=False, **options)
            runs = [
                [bench.apart(measure, r, path, options) for r in ("ours", "pandas")]
                for _ in range(1 if bench.quick else 3)
            ]
        ours, peer = ({key: statistics.median(run[n][key] for run in runs) for key in runs[0][n]} for n in (0, 1))
        bench.check(numpy.isclose(ours["total"], peer["total"], rtol=1e-9), f"{make.__name__}: the values agree")
        for key, limit in (("seconds", 5), ("megabytes", 3)):
            ratio = ours[key] / peer[key]
            bench.target(
                ratio <= limit, f"{ours[key]:.3g} {key} against {peer[key]:.3g}: {ratio:.1f}x (target {limit})"
            )
        spent = {"Time": ("seconds", "{:.2f} s"), "Memory": ("megabytes", "{:.0f} MB")}
        cells = {
            name: f"{form.format(ours[key])}, {ours[key] / peer[key]:.1f} times" for name, (key, form) in spent.items()
        }
        bench.ran("pandas")
        bench.row("reading", {"Table": make.__doc__.rstrip(".")} | cells)


if __name__ == "__main__":
    Bench(__doc__, [million], [measure])
