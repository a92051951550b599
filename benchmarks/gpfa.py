"""Gaussian-process factor analysis (Luttinen and Ilin 2009)."""

import copy
import itertools
import os
import warnings
from functools import partial

import numpy
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

import kron_gp as kg
from kron_gp.gpfa import fit_factors
from kron_gp.kernels import CompactKernel, SphereKernel, WhiteKernel

from common import Bench, at, note, pyplot, rmse, row_parts, term
from seas import KINDS, holdout, records

warnings.filterwarnings("ignore", "fit stopped")


@torch.no_grad()
def draw(kernel, points, source):
    values, vectors = torch.linalg.eigh(kernel(points).to_dense())
    return vectors @ (values.clamp_min(0).sqrt() * torch.randn(len(points), generator=source, dtype=torch.float64))


def artificial(bench):
    """30 sensors, 200 times, 452 observations, four signals; kernels start within 20% of the truth, as in the paper"""
    source = torch.Generator().manual_seed(0)
    sites, times = torch.rand(30, 2, generator=source, dtype=torch.float64), torch.arange(200.0, dtype=torch.float64)

    def kernels(off):
        cycle = at(PeriodicKernel(), off(1.0))
        cycle.period_length = 20 * off(1.0) ** 0.1
        courses = [
            at(RBFKernel(), off(40.0)),
            cycle * at(RBFKernel(), off(150.0)),
            CompactKernel(off(25.0)),
            CompactKernel(off(8.0)),
        ]
        return [term(1.0, at(RBFKernel(), off(0.4)), course.double()) for course in courses]

    pairs = [
        [draw(k, x, source) for k, x in zip(own.base_kernel.factors, (sites, times), strict=True)]
        for own in kernels(lambda x: x)
    ]
    signals, truth = torch.stack([x for _, x in pairs]), sum(torch.outer(w, x) for w, x in pairs)
    allowed = ((times < 110) | (times >= 125)).expand(30, -1).flatten().nonzero()[:, 0]
    seen = allowed[torch.randperm(len(allowed), generator=source)[:452]]
    y = torch.full_like(truth, torch.nan)
    y.view(-1)[seen] = truth.flatten()[seen] + 0.2 * torch.randn(452, generator=source)
    model = kg.GPFA(
        [sites, times],
        y.to(bench.device),
        kernels(lambda x: x * (0.8 + 0.4 * float(torch.rand((), generator=source)))),
        updates="joint",
    )
    model.mean.requires_grad_(False)
    result = kg.fit(model, max_iter=25 if bench.quick else 200, progress=False)
    factors = model.moments()[1]
    found, spread = factors.mean.T.cpu(), factors.variance.T.sqrt().cpu()
    correlations = torch.corrcoef(torch.cat([signals, found]))[:4, 4:].diagonal().nan_to_num()
    error = rmse(model.predict().mean.cpu(), truth)
    bench.check(
        numpy.diff(result.history).min() > -1e-6,
        f"the bound never falls in {len(result.history)} sweeps; RMSE {error:.2f}, signal {truth.std():.2f}",
    )
    bench.target(
        correlations.abs().min() > 0.7, f"correlations with the true signals: {correlations.abs().numpy().round(2)}"
    )
    figure, panels = pyplot().subplots(4, figsize=(9, 6.5), sharex=True, layout="constrained")
    for panel, signal, mean, band, sign in zip(panels, signals, found, 2 * spread, correlations.sign(), strict=True):
        panel.fill_between(times, sign * mean - band, sign * mean + band, alpha=0.3, linewidth=0)
        panel.plot(times, sign * mean, label="recovered")
        panel.plot(times, signal, "k--", linewidth=0.8, label="true")
    panels[0].legend(ncols=2)
    bench.save(figure, "gpfa_signals.png")


def sparse_fits(bench, known):
    """Four Matérn components from broad and slow to local and fast, on 30 x 200 cells with 92% gaps."""
    found = []
    for seed in range(100, 102 if bench.quick else 106):
        source = torch.Generator().manual_seed(seed)
        axes = [torch.rand(30, 2, generator=source, dtype=torch.float64), torch.arange(200.0, dtype=torch.float64)]
        scales = (0.5, 40.0), (0.4, 15.0), (0.3, 6.0), (0.2, 2.0)
        terms = [term(1.0, *(at(MaternKernel(1.5), scale) for scale in pair)) for pair in scales]
        truth = sum(torch.outer(*map(draw, own.base_kernel.factors, axes, [source] * 2)) for own in terms)
        y = truth + 0.1 * torch.randn(truth.shape, generator=source)
        y = y.masked_fill(torch.rand(truth.shape, generator=source) < 0.92, torch.nan).to(bench.device)
        unset = kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(1.5))
        model = kg.GPFA(axes, y, terms if known else unset, 4, updates="componentwise")
        kg.fit(model, max_iter=20 if bench.quick else 60, progress=False)
        posterior = model.predict()
        inside = (posterior.mean.cpu() - truth).abs() < 1.96 * posterior.stddev.cpu()
        found.append([float(inside.double().mean()), rmse(posterior.mean.cpu(), truth), int(model.active.sum())])
    return found


def sparse(bench):
    """coverage of the field by 95% intervals on the model's own data, with component-wise updates"""
    for known in (True, False):
        covered, errors, kept = numpy.array(sparse_fits(bench, known)).T
        name = f"from {'the true values' if known else 'defaults'}"
        text = f"{name}: {covered.mean():.1%} (least {covered.min():.1%}), RMSE {errors.mean():.3f}, kept {kept}"
        bench.target(covered.mean() >= 0.9 and kept.min() == 4, text)
        cells = {"Start": name, "95% coverage": f"{covered.mean():.1%}", "Least": f"{covered.min():.1%}"}
        whole = f"{(kept == 4).sum()} of {len(kept)}"
        bench.row("sparse-factors", cells | {"RMSE": f"{errors.mean():.3f}", "Runs that keep all four": whole})


def on_sphere(smoothness):
    return kg.KroneckerKernel(SphereKernel(MaternKernel(1.5)), MaternKernel(smoothness))


def reconstruction(bench, name, kind):
    """as in Table 1 of the 2012 paper: area-weighted RMSE in °C, with 12 components"""
    count, sweeps = (3, 5) if bench.quick else (12, 40)
    axes, train, test, weights = holdout(bench, name, kind)
    noise, options = kg.likelihoods.ScaledNoise(1 / weights), {"weights": weights}
    factors = partial(kg.GPFA, axes, train, updates="componentwise", **options)
    models = {
        "VBPCA": kg.GPFA(axes, train, kg.KroneckerKernel(WhiteKernel(), WhiteKernel()), count, **options),
        "GPFA": factors(on_sphere(0.5), count),
        "One term": kg.GridGP(axes, train, ScaleKernel(on_sphere(0.5)), copy.deepcopy(noise)),
        "Two terms": kg.GridGP(axes, train, ScaleKernel(on_sphere(0.5)) + ScaleKernel(on_sphere(0.5)), noise),
        "GPFA + one term": factors(on_sphere(0.5), count, short_scale=ScaleKernel(on_sphere(0.5))),
    }
    errors = {"Zero": rmse(0 * test, test, weights)}
    for label, model in models.items():
        steps = sweeps // (1 if label in ("VBPCA", "GPFA") else 2)
        result = kg.fit(model, max_iter=steps, tolerance=2.0, progress=False)
        errors[label] = rmse(model.predict().mean, test, weights)
        note(f"{label}: RMSE {errors[label]:.3f}; {str(result).splitlines()[0]}")
    cells = {"Data": f"{name}, {train.shape[1]:,} months", "Hold-out": kind}
    cells |= {label: f"{error:.3f}" for label, error in errors.items()}
    bench.check(max(errors["GPFA"], errors["GPFA + one term"]) < errors["Zero"], str(cells))
    bench.row("factor-reconstruction", cells)


def el_nino(bench):
    """Kaplan's leading component against the Niño-3.4 index"""
    sites, values, _ = records("kaplan", 60 if bench.quick else 600)
    model = kg.GPFA(
        [sites, 2014.8 - numpy.arange(values.shape[1])[::-1] / 12],
        bench.tensor(values),
        on_sphere(1.5),
        6,
        weights=numpy.cos(numpy.radians(sites[:, 1:])),
    )
    kg.fit(model, max_iter=5 if bench.quick else 20, progress=False)
    index, found = values[(abs(sites[:, 1]) < 5) & (abs(sites[:, 0] % 360 - 215) < 25)].mean(0), model.components()
    correlation = numpy.corrcoef(index, found.factors[0].cpu())[0, 1]
    bench.check(
        correlation > 0.9, f"correlation {correlation:.3f}; it explains {found.explained[0]:.0%} of the variance"
    )
    cells = {"Correlation with Niño-3.4": f"{correlation:.2f}", "Variance explained": f"{found.explained[0]:.0%}"}
    bench.row("el-nino", cells)
    bench.save(kg.plot.factors(model, 3), "el_nino.png")


def large_fit(bench):
    sites, steps, count, inducing, sweeps = (
        (200, 150, 8, 40, 8) if bench.quick else (1727, 1632, 80, 500, int(os.environ.get("KRON_GP_SWEEPS", 200)))
    )
    source = torch.Generator().manual_seed(0)
    points, times = (
        torch.rand(sites, 2, generator=source, dtype=torch.float64) * torch.tensor([2, 1]),
        torch.arange(steps, dtype=torch.float64),
    )

    def smooth(x, lengthscale):
        waves = torch.randn(x.shape[1], 200, generator=source, dtype=torch.float64) / lengthscale
        return torch.cos(x @ waves + 7 * torch.rand(200, generator=source)).sum(1) / 10

    truth = sum(
        torch.outer(smooth(points, 0.4 - 0.3 * d / count), smooth(times[:, None], 30 / (1 + d) + 1.5)) / (1 + d) ** 0.5
        for d in range(count)
    )
    y = (truth + 0.5 * torch.randn(truth.shape, generator=source)).masked_fill(
        torch.rand(truth.shape, generator=source) < 0.55, torch.nan
    )
    kernels = [
        kg.KroneckerKernel(RBFKernel(), MaternKernel(2.5) if d < count // 5 else CompactKernel()) for d in range(count)
    ]
    model = kg.GPFA([points, times], y.to(bench.device), kernels, inducing=(inducing, None))

    def run():  # every sweep is run, although fit would stop sooner
        return [value for value, _ in itertools.islice(fit_factors(model, 1.0), sweeps)]

    history, seconds = bench.timed(run)
    error = rmse(model.predict().mean.cpu(), truth, y.isnan())
    return {
        "seconds": seconds,
        "sweeps": sweeps,
        "error": error,
        "signal": float(truth.std()),
        "drop": -min(numpy.diff(history)),
        "active": int(model.active.sum()),
    }


def large(bench):
    """1,727 x 1,632 with 55% gaps, 80 components, 500 inducing points in space"""
    result = bench.apart(large_fit)
    bench.check(
        result["drop"] < 1e-3 and result["error"] < 0.3 * result["signal"],
        f"RMSE in the gaps {result['error']:.3f}, signal {result['signal']:.2f}, {result['active']} components kept",
    )
    bench.target(
        result["seconds"] < 9 * result["sweeps"],
        f"{result['sweeps']} sweeps take {result['seconds']:.0f} s (target 1,800 for 200)",
    )
    bench.target(result["peak"] < 8, f"{result['peak']:.1f} GB (target 8)")
    cells = {"Sweeps": str(result["sweeps"]), "Time": f"{result['seconds']:.0f} s", "Peak": f"{result['peak']:.1f} GB"}
    errors = {"RMSE in the gaps": f"{result['error']:.3f}", "Signal": f"{result['signal']:.2f}"}
    bench.row("large-factors", cells | errors | {"Components kept": str(result["active"])})


if __name__ == "__main__":
    tables = row_parts(reconstruction, ("tao", "kaplan", "colorado"), KINDS)
    Bench(__doc__, [artificial, sparse, *tables, el_nino, large], [large_fit])
