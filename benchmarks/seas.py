"""Monthly anomalies with the two hold-outs of Luttinen and Ilin (2012).

The TAO buoys and Kaplan's Pacific analysis stand in for that paper's MOHSST5, which is not available here.
"""

import os

import numpy
import xarray

import kron_gp as kg

from common import data_file

KINDS = ("uniform", "pattern")


def records(name, months):
    """Longitudes and latitudes, anomalies for the last `months` (0 for all), and an early, sparse period's gaps."""
    sparse = numpy.isnan(kg.datasets.colorado_anomalies().train[:, 240:])
    if name == "colorado":
        split = kg.datasets.colorado_anomalies()
        return split.axes[0], split.scale * numpy.fmax(split.train, split.test)[:, -months:], sparse
    if name == "kaplan":  # it has no sampling gaps, so it borrows those of the Colorado stations
        data = (
            xarray.load_dataset(data_file("kaplan_sst_pacific.nc"))["sst_anom"]
            .stack(site=("lat", "lon"))
            .dropna("site", how="all")
            .T
        )
        return numpy.stack([data["lon"], data["lat"]], 1), data.values[:, -months:].astype(float), sparse[: len(data)]
    data = xarray.load_dataset(data_file("tao_buoys.nc"))["sst"].resample(time="MS").mean()
    data = (data.groupby("time.month") - data.groupby("time.month").mean()).dropna("buoy", how="all").T
    return (
        numpy.stack([data["lon"], data["lat"]], 1),
        data.values[:, -months:].astype(float),
        numpy.isnan(data.values[:, 108:]),
    )


def holdout(bench, name, kind):
    """Axes, training and test values, and area weights.

    The record is whole, unless KRON_GP_MONTHS asks for its end alone.
    """
    sites, values, early = records(name, 60 if bench.quick else int(os.environ.get("KRON_GP_MONTHS", 0)))
    if bench.quick:
        sites, values, early = sites[:40], values[:40], early[:40]
    held = numpy.random.default_rng(0).random(values.shape) < 0.2
    if kind == "pattern":  # the early gaps, reversed in time, laid over the end
        window, held = values.shape[1] // 5, numpy.zeros(values.shape, bool)
        held[:, -window:] = early[:, :window][:, ::-1]
    train, test = (bench.tensor(numpy.where(hidden, numpy.nan, values)) for hidden in (held, ~held))
    return [sites, numpy.arange(values.shape[1])], train, test, bench.tensor(numpy.cos(numpy.radians(sites[:, 1:])))
