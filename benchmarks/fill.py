"""kg.fill with its defaults on real data, a random tenth held out, beside tuned simple methods."""

import time

import xarray

import kron_gp as kg

from common import Bench, data_file, note


def judge(bench, data, seconds=None, ceiling=None):
    if bench.quick:
        data = data.isel(time=slice(-36, None), **({"station": slice(60)} if "station" in data.dims else {}))
    started, fill = time.perf_counter(), kg.Filler.fill
    finished = []

    def timed_fill(filler):
        note(str(filler).replace("\n", "\n       "))
        return fill(filler), finished.append(time.perf_counter() - started)

    kg.Filler.fill = lambda filler: timed_fill(filler)[0]
    try:
        scores = kg.holdout(data, 0.1, device=bench.device, progress=False, effort=0.05 if bench.quick else 1.0)
    finally:
        kg.Filler.fill = fill
    note(str(scores).replace("\n", "\n       "))
    (methods,) = scores.values()
    own, best = methods.pop("kron_gp"), min(score.rmse for score in methods.values())
    bench.check(own.rmse < 1.5 * best, f"fill takes {finished[0]:.0f} s")
    bench.target(own.rmse <= 0.9 * best, f"RMSE is {1 - own.rmse / best:.1%} under the best baseline's (target 10%)")
    bench.target(0.93 <= own.coverage <= 0.97, f"95% intervals cover {own.coverage:.1%} (target 93% to 97%)")
    if ceiling:
        bench.target(
            own.rmse <= ceiling and finished[0] < seconds,
            f"RMSE {own.rmse:.3f} in {finished[0]:.0f} s (target {ceiling} in {seconds})",
        )


def tmax(bench):
    """Colorado, raw values"""
    judge(bench, kg.datasets.colorado()["tmax"], 300, 0.78)


def tmin(bench):
    """Colorado, raw values"""
    judge(bench, kg.datasets.colorado()["tmin"])


def ppt(bench):
    """Colorado, raw values"""
    judge(bench, kg.datasets.colorado()["ppt"])


def tao(bench):
    """daily sea temperature at buoys"""
    judge(bench, xarray.load_dataset(data_file("tao_buoys.nc"))["sst"])


def kaplan(bench):
    """monthly sea temperature anomalies on a grid"""
    judge(bench, xarray.load_dataset(data_file("kaplan_sst_pacific.nc"))["sst_anom"])


def ozone(bench):
    """daily ozone at stations"""
    judge(bench, kg.read_table(data_file("ozone2.csv"))["ozone"])


if __name__ == "__main__":
    Bench(__doc__, [tmax, tmin, ppt, tao, kaplan, ozone])
