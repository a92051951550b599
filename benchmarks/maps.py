"""Images under real clouds, beside GPBoost's Vecchia approximation."""

import math
import time

import numpy
import torch
import xarray
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.interpolate import griddata

import kron_gp as kg
from kron_gp.kernels import RotatedKernel, SphereKernel

from common import Bench, at, data_file, gaussian, note, pyplot, rmse, shown, stored_once

# What `modis` fits, with lengthscales in pixels: scale, lengthscales, angle and noise.
FITTED = 7.95, [13.8, 29.9], 0.488, 1e-4
# The loosest stopping rule that keeps the peer's accuracy. Its default is slower; 1e-3 and Fisher scoring are worse.
PEER_OPTIONS = {"delta_rel_conv": 1e-4}


def split(bench, name, quick):
    """The data set, its training values and its test values, NaN elsewhere. `quick` cuts it down."""
    data = xarray.load_dataset(data_file(name), decode_times=False)
    data = data.isel(quick) if bench.quick else data
    return data, *(bench.tensor(data.truth.where(data.hidden == side).values) for side in (0, 1))


def image(bench):
    return split(bench, "modis_lst.nc", {"lat": slice(60, 160), "lon": slice(200, 320)})


def scores(mean, variance, test):
    """RMSE, CRPS and the coverage of 95% intervals."""
    scored = test.isfinite()
    spread = variance[scored].sqrt()
    z, normal = (test - mean)[scored] / spread, torch.distributions.Normal(0.0, 1.0)
    crps = spread * (z * (2 * normal.cdf(z) - 1) + 2 * normal.log_prob(z).exp() - 1 / math.sqrt(math.pi))
    return {"rmse": rmse(mean, test), "crps": float(crps.mean()), "coverage": float((z.abs() < 1.96).double().mean())}


def spelled(result):
    return f"RMSE {result['rmse']:.3f}, CRPS {result['crps']:.3f}, coverage {result['coverage']:.1%}"


def row(bench, name, result, table="maps"):
    forms = {"seconds": ("Time", shown), "steps": ("CG steps", str), "rmse": ("RMSE", "{:.3f}".format)}
    forms |= {"crps": ("CRPS", "{:.3f}".format), "coverage": ("95% coverage", "{:.1%}".format)}
    cells = {column: form(result[key]) for key, (column, form) in forms.items() if key in result}
    note(f"{name}: {cells}")
    bench.row(table, {"Data and model": name} | cells)


def linear_interpolation(train):
    """Within each scene; the nearest value beyond the data's hull."""
    filled = []
    for scene in train.reshape(-1, *train.shape[-2:]).cpu().numpy():
        seen, cells = numpy.isfinite(scene), tuple(numpy.indices(scene.shape))
        inside, outside = (griddata(numpy.argwhere(seen), scene[seen], cells, kind) for kind in ("linear", "nearest"))
        filled.append(numpy.where(numpy.isfinite(inside), inside, outside))
    return torch.as_tensor(numpy.stack(filled)).view(train.shape).to(train)


def draw(bench, name, train, mean, deviation, test):
    figure, panels = pyplot().subplots(2, 2, figsize=(13, 8), layout="constrained")
    reach = 3 * rmse(mean, test)
    styles = [{}, {}, {"cmap": "magma"}, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}]
    layers = {"observed": train, "mean": mean, "standard deviation": deviation, "error": mean - test}
    for panel, (title, values), style in zip(panels.flat, layers.items(), styles, strict=True):
        figure.colorbar(panel.imshow(values.cpu(), interpolation="nearest", **style))
        panel.set_title(title)
    bench.save(figure, name)


def whole_job(bench, model):
    """Fit from defaults, then the mean and the variance of every cell."""
    result, fitting = bench.timed(lambda: kg.fit(model, progress=False))
    posterior = model.predict()
    _, solving = bench.timed(lambda: posterior.mean)
    steps = posterior.diagnostics.steps
    _, sampling = bench.timed(lambda: posterior.variance)
    times = f"fit {fitting:.1f} s, mean {solving:.1f} s in {steps} CG steps, variance {sampling:.1f} s"
    report = {"seconds": fitting + solving + sampling, "steps": steps, "converged": result.converged}
    return posterior, report | {"text": f"{times}; {posterior.diagnostics.preconditioner}\n{result}"}


def deviation_errors(posterior, exact, cells):
    return ((posterior.variance[cells] / exact.exact_variance()).sqrt() - 1).abs()


def chosen_cells(test, count):
    cells = test.isfinite().nonzero()
    return tuple(cells[torch.randperm(len(cells), generator=torch.Generator().manual_seed(0))[:count]].T)


def ours(bench):
    data, train, test = image(bench)
    axes = [bench.tensor(data[name].values.copy()) for name in ("lat", "lon")]
    positions = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    trend = positions - positions.mean((0, 1))
    kernel = ScaleKernel(RotatedKernel(MaternKernel(0.5, ard_num_dims=2)))
    model = kg.GridGP(axes, train, kernel, mean=kg.CovariateMean(trend))
    posterior, report = whole_job(bench, model)
    report["job_peak"], cells = bench.peak(), chosen_cells(test, 200)
    errors = deviation_errors(posterior, model.predict_at(positions[cells], covariates=trend[cells]), cells)
    draw(bench, "modis.png", train, posterior.mean, posterior.stddev, test)
    return report | scores(posterior.mean, posterior.predictive().variance, test) | {"worst": float(errors.max())}


def peer(bench):
    """Vecchia with 20 neighbours, an exponential kernel and a linear trend. It predicts only the hidden cells."""
    import gpboost

    data, train, test = image(bench)
    train, test = train.cpu(), test.cpu()
    positions = numpy.stack(numpy.meshgrid(data.lat, data.lon, indexing="ij"), -1)
    design = numpy.concatenate([numpy.ones((*train.shape, 1)), positions - positions.mean((0, 1))], -1)
    seen, hidden, started = train.isfinite().numpy(), test.isfinite().numpy(), time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=positions[seen], cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=train.numpy()[seen], X=design[seen], params=PEER_OPTIONS)
    found = model.predict(gp_coords_pred=positions[hidden], X_pred=design[hidden], predict_var=True)
    seconds = time.perf_counter() - started
    return {"seconds": seconds} | scores(torch.tensor(found["mu"]), torch.tensor(found["var"]), test[hidden])


@stored_once
def gpboost(bench):
    """the image beside GPBoost, each library in its own process"""
    own, other = bench.apart(ours), bench.apart(peer)
    bench.ran("gpboost")
    row(bench, "MODIS", own, "modis-gpboost")
    row(bench, "MODIS, GPBoost", other, "modis-gpboost")
    note(f"peak memory {own['job_peak']:.2f} GB against {other['peak']:.2f} GB")
    ratio = other["seconds"] / own["seconds"]
    bench.target(ratio >= 5, f"{own['seconds']:.1f} s against {other['seconds']:.0f} s: {ratio:.1f} times (target 5)")


def modis(bench):
    """one rotated exponential term and a linear trend"""
    (_, train, test), own = image(bench), bench.apart(ours)
    bench.check(own["converged"], own["text"])
    row(bench, "MODIS", own)
    row(bench, "MODIS, linear interpolation", {"rmse": rmse(linear_interpolation(train), test)})
    bench.target(own["rmse"] <= 1.45, f"{spelled(own)} (target RMSE 1.45)")
    bench.target(own["steps"] <= 20, f"{own['steps']} CG steps a solve (target 20)")
    bench.target(own["worst"] <= 0.03, f"deviations within {own['worst']:.2%} of exact ones at 200 points (target 3%)")


# The two terms' kernels in space; both are exponential in time. `alboran_choice` ranks them.
SPACES = {
    "exponential + exponential": lambda: (MaternKernel(0.5), MaternKernel(0.5)),
    "exponential + Matérn-3/2": lambda: (MaternKernel(0.5), MaternKernel(1.5)),
    "the same, rotated": lambda: tuple(RotatedKernel(MaternKernel(nu, ard_num_dims=2)) for nu in (0.5, 1.5)),
}
CHOSEN = "exponential + Matérn-3/2"


def scenes(bench):
    """The axes, the values at sea as (time, pixels), and a way back to maps."""
    data, train, test = split(
        bench, "alboran_sst.nc", {"time": slice(4), "lat": slice(80, 130), "lon": slice(120, 180)}
    )
    sea = torch.as_tensor(data.land.values == 0, device=bench.device)
    pixels = torch.stack(
        torch.meshgrid(bench.tensor(data.lat.values.copy()), bench.tensor(data.lon.values.copy()), indexing="ij"), -1
    )

    def mapped(values):
        return values.new_full((len(values), *sea.shape), math.nan).masked_scatter(sea, values)

    return [bench.tensor(data.time.values.copy()), pixels[sea]], train[:, sea], test[:, sea], mapped


def two_terms(name):
    broad, local = (ScaleKernel(kg.KroneckerKernel(MaternKernel(0.5), space)) for space in SPACES[name]())
    return broad + local


def alboran_choice(bench):
    """kernels ranked on validation gaps: three other scenes' clouds laid over the three fullest training scenes"""
    axes, train, _, _ = scenes(bench)
    order, held = train.isfinite().sum(1).argsort(), torch.zeros_like(train, dtype=torch.bool)
    held[order[-3:]] = train[order[(len(order) - 4) // 2 :][:3]].isnan()
    errors = {}
    for name in [CHOSEN] if bench.quick else SPACES:
        model = kg.GridGP(axes, train.masked_fill(held, math.nan), two_terms(name))
        result = kg.fit(model, progress=False)
        errors[name] = rmse(model.predict().mean, train.masked_fill(~held, math.nan))
        note(f"{name}: validation RMSE {errors[name]:.4f}, {result.history[-1]:,.0f} nats, {result.seconds:.0f} s")
    bench.target(min(errors, key=errors.get) == CHOSEN, f"`alboran` uses the best of them: {CHOSEN}")


def alboran(bench):
    """ten scenes of sea temperature, two terms"""
    axes, train, test, mapped = scenes(bench)
    model = kg.GridGP(axes, train, two_terms(CHOSEN))
    posterior, report = whole_job(bench, model)
    found, cells = scores(posterior.mean, posterior.predictive().variance, test), chosen_cells(test, 50)
    errors = deviation_errors(
        posterior, model.predict_at(torch.cat([axes[0][cells[0], None], axes[1][cells[1]]], 1)), cells
    )
    bench.check(report["converged"], report["text"])
    bench.check(errors.max() < 0.05, f"deviations within {errors.max():.2%} of exact ones at 50 points")
    row(bench, "Alboran", report | found)
    row(bench, "Alboran, linear interpolation", {"rmse": rmse(linear_interpolation(mapped(train)), mapped(test))})
    bench.target(found["rmse"] <= 0.25, f"{spelled(found)} (target RMSE 0.25)")
    bench.target(report["seconds"] < 180, f"{report['seconds']:.0f} s with variances (target 180)")
    layers = (train, posterior.mean, posterior.stddev, test)
    draw(bench, "alboran.png", *(mapped(values)[1].flip(0) for values in layers))


def globe(bench):
    """a global climatology, with one exponential term on the sphere"""
    data, train, test = split(
        bench, "coads_sst.nc", {"TIME": slice(2), "COADSY": slice(None, None, 3), "COADSX": slice(None, None, 2)}
    )
    kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(0.5), SphereKernel(MaternKernel(0.5), active_dims=(2, 1))))
    model = kg.GridGP([range(len(train)), data.COADSY.values, data.COADSX.values], train, kernel)
    posterior, report = whole_job(bench, model)
    around = torch.nn.functional.pad(train, (0, 0, 1, 1), value=math.nan)
    four = torch.stack([around[:, 2:], around[:, :-2], train.roll(1, 2), train.roll(-1, 2)]).nanmean(0)
    found = scores(posterior.mean, posterior.predictive().variance, test)
    baseline = rmse(four, test.masked_fill(four.isnan(), math.nan))
    bench.check(report["converged"], report["text"])
    bench.target(found["rmse"] < baseline, f"{spelled(found)}; the mean of four neighbours has {baseline:.3f}")
    row(bench, "COADS", report | found)
    row(bench, "COADS, the mean of four neighbours", {"rmse": baseline})


def tiled(bench, rows, columns):
    """The image and its clouds, mirrored outwards so that no seam shows, under its fitted kernel."""
    train = image(bench)[1].cpu().numpy()
    y = bench.tensor(numpy.pad(train, ((0, rows), (0, columns)), "symmetric")[:rows, :columns].copy())
    scale, lengthscales, angle, noise = FITTED
    kernel = ScaleKernel(RotatedKernel(at(MaternKernel(0.5, ard_num_dims=2), lengthscales))).double()
    kernel.outputscale, kernel.base_kernel.angles = scale, angle
    axes, y, before = [torch.arange(rows), torch.arange(columns)], y - y.nanmean(), bench.reset_peak()
    model = kg.GridGP(axes, y, kernel, gaussian(noise))

    def solve():
        posterior = model.predict()
        return posterior, posterior.mean

    (posterior, mean), seconds = bench.timed(solve)
    report = {"seconds": seconds, "added": bench.peak() - before, "misfit": rmse(mean, y)}
    report["planned"] = model.plan().likelihood_memory / 1e9
    return report | {"steps": posterior.diagnostics.steps, "residual": posterior.diagnostics.residual}


def scaling(bench):
    """the mean, set-up included, each size in its own process"""
    shapes = [(100, 120), (300, 300)] if bench.quick else [(300, 500), (1000, 1000), (2000, 2000), (4000, 4000)]
    results = []
    for shape in shapes:
        results.append(result := bench.apart(tiled, *shape))
        text = f"{result['seconds']:.1f} s, {result['steps']} steps, peak {result['peak']:.2f} GB"
        text += f" ({result['added']:.2f} added; the plan says {result['planned']:.2f})"
        bench.check(result["residual"] <= 1e-6 and result["misfit"] < 0.01, f"{shape[0]:,} x {shape[1]:,}: {text}")
        cells = {"Pixels": f"{shape[0]:,} x {shape[1]:,}", "Time": shown(result["seconds"])}
        bench.row("map-scaling", cells | {"CG steps": str(result["steps"]), "Peak": f"{result['peak']:.1f} GB"})
    first, last = results[0], results[-1]
    bench.target(last["seconds"] < 600 and last["peak"] < 16, "the largest is under 10 minutes and 16 GB")
    bench.target(last["steps"] <= 2 * first["steps"], "in at most twice the steps of the smallest")
    for name, label in (("seconds", "time"), ("added", "memory")):
        slope = numpy.polyfit(
            numpy.log([math.prod(shape) for shape in shapes]), numpy.log([r[name] for r in results]), 1
        )[0]
        bench.target(slope <= 1.15, f"{label} grows with exponent {slope:.2f} (target 1.15)")


if __name__ == "__main__":
    Bench(__doc__, [modis, gpboost, alboran, alboran_choice, globe, scaling], [ours, peer, tiled])
