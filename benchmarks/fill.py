"""kg.fill with its defaults on real data: ten sets with fixed splits, and six with a random tenth held out."""

import math
import time

import numpy
import pandas
import xarray
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.stats import norm

import kron_gp as kg

from common import Bench, data_file, note, pyplot


def indented(text):
    note(str(text).replace("\n", "\n       "))


def options(bench):
    return {"device": bench.device, "progress": False, "effort": 0.05 if bench.quick else 1.0}


def on_split(bench, name, quick, seconds, ceilings, coverage=(0.93, 0.97), hidden="hidden", **reading):
    """The errors and the predictive deviations on the scored cells, NaN elsewhere. `ceilings` are targets by score."""
    data = xarray.load_dataset(data_file(name), **reading)
    data = data.isel(quick) if bench.quick else data
    train, test = data.truth.where(data[hidden] == 0), data.truth.where(data.get("scored", data[hidden]) == 1)
    result, spent = bench.timed(lambda: kg.fill(train, mask=data.get("land"), **options(bench)))
    indented(result.attrs["kron_gp_model"])
    errors = result["mean"] - test
    spread = result["predictive_std"].where(errors.notnull())
    bench.check(rms(errors) < test.std(), f"{int(errors.count()):,} cells scored")
    bench.target(spent < seconds, f"{spent:.0f} s (target {seconds})")
    inside = covered(errors, spread)
    bench.target(coverage[0] <= inside <= coverage[1], f"95% intervals cover {inside:.1%} (target {coverage})")
    z = (errors / spread).values
    crps = spread * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / math.sqrt(math.pi))
    scores = {"RMSE": rms(errors), "MAE": float(abs(errors).mean()), "CRPS": float(crps.mean())}
    for score, ceiling in ceilings.items():
        bench.target(scores[score] <= ceiling, f"{score} {scores[score]:.4g} (target {ceiling})")
    cells = {"Data": name[:-3] + ", whole days" * (hidden != "hidden"), "Time": f"{spent:.0f} s"}
    cells |= {score: f"{value:#.4g}" for score, value in scores.items()} | {"95% coverage": f"{inside:.1%}"}
    bench.row("fill-splits", cells)
    draw(bench, f"fill_{name[:-3]}_{hidden}.png", train, result, errors)
    return errors, spread


def rms(errors):
    return float((errors**2).mean() ** 0.5)


def covered(errors, spread):
    return float((abs(errors) <= 1.96 * spread).sum() / errors.count())


def draw(bench, name, train, result, errors):
    """The slice with the most scored cells."""
    index = {dim: int(errors.count(set(errors.dims) - {dim}).argmax(dim)) for dim in errors.dims[:-2]}
    figure, panels = pyplot().subplots(2, 2, figsize=(13, 8), layout="constrained")
    reach = 3 * rms(errors)
    styles = [{}, {}, {"cmap": "magma"}, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}]
    layers = {"observed": train, "mean": result["mean"], "predictive_std": result["predictive_std"], "error": errors}
    for panel, (title, values), style in zip(panels.flat, layers.items(), styles, strict=True):
        figure.colorbar(
            panel.imshow(values.isel(index), interpolation="nearest", aspect="auto", origin="lower", **style)
        )
        panel.set_title(title)
    bench.save(figure, name)


def modis(bench):
    """one image of land temperatures under real clouds"""
    quick = {"lat": slice(60, 160), "lon": slice(200, 320)}
    on_split(bench, "modis_lst.nc", quick, 120, {"RMSE": 1.5, "CRPS": 0.8}, (0.9, 0.98))


def alboran(bench):
    """ten scenes of sea temperature, with the land masked"""
    quick = {"time": slice(4), "lat": slice(80, 130), "lon": slice(120, 180)}
    on_split(bench, "alboran_sst.nc", quick, 180, {"RMSE": 0.25}, (0.9, 0.98))


def coads(bench):
    """a global climatology"""
    quick = {"TIME": slice(3), "COADSY": slice(None, None, 3), "COADSX": slice(None, None, 3)}
    errors, spread = on_split(bench, "coads_sst.nc", quick, 120, {"RMSE": 0.42}, decode_times=False)
    for south in range(-90, 90, 30):
        band = [values.sel(COADSY=slice(south, south + 30)) for values in (errors, spread)]
        if count := int(band[0].count()):
            inside = covered(*band)
            bench.target(0.9 <= inside <= 0.98, f"from {south}°: {inside:.1%} of {count:,} cells (target 90% to 98%)")


def beijing(bench):
    """hourly particulates at 36 stations, with outages"""
    on_split(bench, "beijing_pm25.nc", {"time": slice(800, 1200)}, 60, {"MAE": 9.5})


def hangzhou(bench):
    """metro passengers by station, day and time of day: single cells hidden, and then whole days"""
    for hidden, ceiling in (("hidden", 24.9), ("hidden_days", 47.6)):
        quick = {"station": slice(12), "slot": slice(30, 60)}
        on_split(bench, "hangzhou_metro.nc", quick, 120, {"RMSE": ceiling}, hidden=hidden)


def beside(bench, label, train, truth, test, rival, baseline, most, name=None, **given):
    """One row beside a `rival`, whose predictions are `baseline`. Our RMSE may be `most` times its own."""
    result, spent = bench.timed(lambda: kg.fill(train, **given, **options(bench)))
    indented(result.attrs["kron_gp_model"])
    prefix, scored = f"{name}_" if name else "", truth.where(test)
    errors, other = result[f"{prefix}mean"] - scored, rms(baseline - scored)
    inside = covered(errors, result[f"{prefix}predictive_std"])
    bench.check(rms(errors) < scored.std(), f"{int(errors.count()):,} cells scored")
    bench.target(rms(errors) <= most * other, f"RMSE {rms(errors):.4g} against {other:.4g} (target {most} times)")
    cells = {"Data": label, "Time": f"{spent:.0f} s", "RMSE": f"{rms(errors):#.3g}", "95% coverage": f"{inside:.1%}"}
    bench.row("fill-rivals", cells | {"Rival": rival, "Its RMSE": f"{other:#.3g}"})


def variables(file, name):
    """All variables without their hidden cells; and the truth and the hidden cells of one."""
    data = xarray.load_dataset(data_file(file))
    names = [each.removeprefix("truth_") for each in data if each.startswith("truth_")]
    train = xarray.Dataset({each: data[f"truth_{each}"].where(data[f"hidden_{each}"] == 0) for each in names})
    return train, data[f"truth_{name}"], data[f"hidden_{name}"] == 1


def joined_up(values):
    return numpy.asarray(pandas.Series(numpy.asarray(values)).interpolate(limit_direction="both"))


def flux(bench):
    """half-hourly carbon flux, with radiation, two temperatures and vapour deficit as covariates"""
    from sklearn.ensemble import ExtraTreesRegressor

    train, truth, test = variables("tharandt_flux.nc", "nee")
    drivers, seen = [train[name] for name in ("rg", "tair", "tsoil", "vpd")], train["nee"].notnull().values
    rows = numpy.column_stack([*map(joined_up, drivers), *numpy.divmod(numpy.arange(len(seen)), 48)])
    trees = ExtraTreesRegressor(100, min_samples_leaf=3, random_state=0).fit(rows[seen], train["nee"].values[seen])
    rival = "extra trees on the drivers, day and hour"
    beside(bench, "Carbon flux", train["nee"], truth, test, rival, trees.predict(rows), 1.12, covariates=drivers)
    bench.ran("scikit-learn")


def well(bench):
    """daily groundwater head, with rain and evaporation as covariates"""
    train, truth, test = variables("drenthe_well.nc", "head")
    drivers, head = [train["rr"], train["et"]], train["head"].values
    past = [x.to_series().ewm(alpha=1 / days).mean() for x in drivers for days in (2, 6, 20, 60, 200)]
    rows, seen = numpy.column_stack([numpy.ones(len(head)), *past]), numpy.isfinite(head)
    trend = rows @ numpy.linalg.lstsq(rows[seen], head[seen])[0]
    rival, baseline = "regression on past weather, with residuals interpolated", trend + joined_up(head - trend)
    beside(bench, "Groundwater", train["head"], truth, test, rival, baseline, 1.05, covariates=drivers)


def soil(bench):
    """cadmium at sites without time, in a Dataset with nickel and zinc"""
    train, truth, test = variables("jura_soil.nc", "cd")
    logs, sites = numpy.log(train), numpy.column_stack([train["x"], train["y"]])
    others = kg.CovariateMean(bench.tensor(numpy.column_stack([logs["ni"], logs["zn"]])))
    model = kg.GridGP([sites], bench.tensor(logs["cd"].values), ScaleKernel(MaternKernel(0.5)), mean=others)
    kg.fit(model, progress=False)
    found = model.predict().predictive()
    baseline = (found.mean + found.variance / 2).exp().cpu().numpy()
    beside(bench, "Soil metals", train, truth, test, "universal kriging of logarithms", baseline, 1.03, "cd")


def traffic(bench):
    """vehicle speeds by position and time, seen along a few tracks"""
    data = xarray.load_dataset(data_file("ngsim_speed.nc")).isel(time=slice(120 if bench.quick else None))
    train, kernel = data.truth.where(data.hidden == 0), kg.kernels.RotatedKernel(MaternKernel(0.5, ard_num_dims=2))
    model = kg.GridGP([numpy.arange(size) for size in train.shape], bench.tensor(train.values), ScaleKernel(kernel))
    kg.fit(model, progress=False)
    baseline = model.predict().mean.cpu().numpy()
    beside(bench, "Traffic speeds", train, data.truth, data.hidden == 1, "a rotated `GridGP`", baseline, 1.02)


def parking(bench):
    """cars by car park, day and time of day"""
    data = xarray.load_dataset(data_file("birmingham_parking.nc")).isel(station=slice(8 if bench.quick else None))
    train = data.truth.where(data.hidden == 0)
    usual = train.mean("day")
    baseline = (usual + (train - usual).interpolate_na("slot").fillna((train - usual).mean("slot")).fillna(0)).fillna(
        train.mean()
    )
    rival = "each hour's mean, with anomalies interpolated"
    beside(bench, "Car parks", train, data.truth, data.hidden == 1, rival, baseline, 1)


def records(bench, name):
    if name in ("tmax", "tmin", "ppt"):
        data = kg.datasets.colorado()[name]
    elif name == "ozone":
        data = kg.read_table(data_file("ozone2.csv"))["ozone"]
    else:
        file, variable = {"tao": ("tao_buoys.nc", "sst"), "kaplan": ("kaplan_sst_pacific.nc", "sst_anom")}[name]
        data = xarray.load_dataset(data_file(file))[variable]
    return data.isel(time=slice(-36, None), station=slice(60), missing_dims="ignore") if bench.quick else data


def tenth(bench, name):
    """What `kg.holdout` hides with its defaults, without its baselines."""
    data = records(bench, name).transpose(..., "time")
    hidden = numpy.random.default_rng(0).random(data.shape) < 0.1
    started = time.perf_counter()
    result = kg.fill(data.where(~hidden), **options(bench))
    seconds, errors = time.perf_counter() - started, result["mean"] - data.where(hidden)
    report = {"seconds": seconds, "rmse": rms(errors), "coverage": covered(errors, result["predictive_std"])}
    return report | {"model": result.attrs["kron_gp_model"]}


def on_a_tenth(bench, name):
    now = bench.apart(tenth, name)
    indented(now["model"])
    bench.check(math.isfinite(now["rmse"]), f"RMSE {now['rmse']:.4g} in {now['seconds']:.1f} s")
    bench.target(0.93 <= now["coverage"] <= 0.97, f"95% intervals cover {now['coverage']:.1%} (target 93% to 97%)")
    cells = {"Data": name, "RMSE": f"{now['rmse']:#.4g}", "95% coverage": f"{now['coverage']:.1%}"}
    cells["Time"] = f"{now['seconds']:.0f} s"
    bench.row("fill-tenth", cells)


def tmax(bench):
    """Colorado, raw values"""
    on_a_tenth(bench, "tmax")


def tmin(bench):
    """Colorado, raw values"""
    on_a_tenth(bench, "tmin")


def ppt(bench):
    """Colorado, raw values"""
    on_a_tenth(bench, "ppt")


def tao(bench):
    """daily sea temperature at buoys"""
    on_a_tenth(bench, "tao")


def ozone(bench):
    """daily ozone at stations"""
    on_a_tenth(bench, "ozone")


def kaplan(bench):
    """the whole record of monthly sea temperature anomalies on a grid"""
    on_a_tenth(bench, "kaplan")


def baselines(bench):
    """the same six and the same cells, by tuned simple methods"""
    for name in ("tmax", "tmin", "ppt", "tao", "ozone", "kaplan"):
        # They do not depend on the model beside them, which is therefore made cheap.
        (scores,) = kg.holdout(
            records(bench, name), **options(bench) | {"effort": 0.01, "kernel": "white*white"}
        ).values()
        del scores["kron_gp"]
        note(f"{name}: " + ", ".join(f"{method} {score.rmse:.4g}" for method, score in scores.items()))
        bench.row("fill-baselines", {"Data": name} | {method: f"{score.rmse:#.3g}" for method, score in scores.items()})


if __name__ == "__main__":
    splits = [modis, alboran, coads, beijing, hangzhou, flux, well, soil, traffic, parking]
    Bench(__doc__, [*splits, tmax, tmin, ppt, tao, ozone, kaplan, baselines], [tenth])
