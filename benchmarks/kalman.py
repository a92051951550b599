"""The state-space engine (Särkkä and Hartikainen 2012)."""

import itertools
import warnings

import numpy
import torch
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel

import kron_gp as kg
from kron_gp.solvers import IgnoreGaps, StateSpace
from kron_gp.training.pilot import cropped

from common import (
    Bench,
    at,
    colorado_at,
    gaussian,
    note,
    pyplot,
    rmse,
    shown,
    true_residual,
    unset_term,
    value_and_gradient,
)


def repeated(bench, times):
    split = kg.datasets.colorado_anomalies(since=1990 if bench.quick else 1895)
    y = numpy.tile(split.train[::2], times)
    model = colorado_at(
        bench, "A", kg.datasets.Split([split.axes[0][::2], numpy.arange(y.shape[1])], y, y, 1.0), solver=StateSpace()
    )
    before = bench.peak()
    return {"seconds": bench.timed(lambda: value_and_gradient(model), 2)[1], "before": before}


def length(bench):
    """value and gradient on half the stations, with the record repeated 2 and 20 times"""
    short, long = bench.apart(repeated, 2), bench.apart(repeated, 20)
    for name, a, b in (
        ("time", short["seconds"], long["seconds"]),
        ("memory", short["peak"] - short["before"], long["peak"] - long["before"]),
    ):
        bench.target(b <= 12 * a, f"{name}: {a:.2f} to {b:.2f}, {b / max(a, 1e-9):.1f} times (target 12)")
        bench.row("kalman-length", {"Ten times the steps": name, "Growth": f"{b / max(a, 1e-9):.1f}"})


KERNELS = {
    "Independent months": lambda: ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), kg.kernels.WhiteKernel())),
    "Smoothness 1/2": lambda: unset_term(0.5),
    "Smoothness 3/2": lambda: unset_term(1.5),
    "Two terms": lambda: unset_term() + unset_term(),
}


def cross_validated(bench, variable, published):
    """MSE over ten folds of values standardised by their overall mean and deviation, with the seasons left in.

    Hyperparameters come from 5% of the first fold's training cells, in windows of months.
    """
    warnings.filterwarnings("ignore", "fit stopped")
    data = kg.datasets.colorado()
    data = data.isel(time=slice(-48, None), station=slice(40)) if bench.quick else data
    sites = numpy.stack([data["lon"], data["lat"]], 1)
    y = bench.tensor(((data[variable] - data[variable].mean()) / data[variable].std()).values)
    fold, full = bench.tensor(numpy.random.default_rng(0).integers(10, size=y.shape)), {}
    for (name, kernel), paper in zip(KERNELS.items(), (*published, ""), strict=True):
        model = kg.GridGP([sites, numpy.arange(y.shape[1])], y, kernel())
        cells = {"Data": variable, "Model": name, "Paper": paper}
        for side in (0,) if not paper else (0, 4) if bench.quick else (0, 16, 12, 8, 4):
            lattice = numpy.stack(numpy.meshgrid(*numpy.linspace(sites.min(0), sites.max(0), side).T), -1)
            model.solver = StateSpace(axis=1, inducing_points=lattice.reshape(-1, 2) if side else None)
            model.y, scores = y.masked_fill(fold == 0, torch.nan), []
            kg.fit(cropped(model, 0.05) or model, tolerance=2.0, max_iter=5 if side else 15, progress=False)
            for number in range(1 if bench.quick else 10):
                model.y = y.masked_fill(fold == number, torch.nan)
                scores.append(rmse(model.predict().mean, y, fold == number) ** 2)
            full.setdefault(name, numpy.mean(scores))
            cells[f"{side**2} inducing" if side else "Full"] = f"{numpy.mean(scores):#.3g}"
        note(str(cells))
        bench.row("cross-validation", cells)
    bench.check(full["Two terms"] < full["Independent months"] * (1.5 if bench.quick else 1), "time helps")


def ppt(bench):
    """the paper's Table 1 and Figure 3, for precipitation"""
    cross_validated(bench, "ppt", ("0.30", "0.22", "0.25"))


def tmax(bench):
    """the same for maximum temperature"""
    cross_validated(bench, "tmax", ("0.065", "0.029", "0.034"))


def tmin(bench):
    """the same for minimum temperature"""
    cross_validated(bench, "tmin", ("0.050", "0.028", "0.032"))


@torch.no_grad()
def cressie_huang(bench):
    """500 scattered points, beside the exact dense GP"""
    count, source = 100 if bench.quick else 500, torch.Generator().manual_seed(0)
    figure, panels = pyplot().subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    for dimensions, side, order in ((1, 160, 2), (1, 160, 4), (1, 160, 8), (2, 12, 4))[: 2 if bench.quick else 4]:
        kernel = ScaleKernel(kg.kernels.CressieHuangKernel(a=0.1, b=0.1)).double().to(bench.device)
        kernel.outputscale = 100.0
        points = bench.tensor(
            torch.rand(count if dimensions == 1 else 150, dimensions + 1, generator=source)
            * torch.tensor([side] * dimensions + [100])
        )
        noisy = kernel(points).to_dense() + torch.eye(len(points), device=bench.device)
        y = torch.linalg.cholesky(noisy) @ bench.tensor(torch.randn(len(points), generator=source))
        model = kg.GridGP.from_points(points, y, kernel, likelihood=gaussian(1.0), solver=StateSpace(order=order))
        x, t = bench.tensor(torch.linspace(0, side, 61)), bench.tensor(torch.linspace(0, 100, 51))
        space = torch.stack([x] * dimensions, 1)
        rows = torch.cat([space.repeat_interleave(len(t), 0), t.repeat(len(x))[:, None]], 1)
        exact = (kernel(rows, points).to_dense() @ torch.linalg.solve(noisy, y)).view(len(x), -1)
        ours = model.predict([space, t]).mean
        centre = [torch.tensor([30], device=bench.device), torch.tensor([25], device=bench.device)]
        covariance = sum(
            term.rows(centre)[0] for term in model.as_problem().priors[0].covariance.terms([space, t[:, None]])
        )
        true = kernel(rows[30 * 51 + 25][None], rows).to_dense().view(61, 51)
        error, off = rmse(ours, exact) / float(exact.std()), float((covariance - true).abs().max()) / 100
        bench.check(
            error < 0.25,
            f"{dimensions}-D, {model.plan().approximations[0]}: "
            f"covariance off by {off:.1%}, mean by {error:.1%} of its spread",
        )
        cells = {"Space": f"{dimensions}-D", "Order": str(order), "Largest covariance error": f"{off:.1%}"}
        bench.row("cressie-huang", cells | {"RMS error of the mean, over its spread": f"{error:.1%}"})
        if (dimensions, order) == (1, 4):
            for row, name, pair in zip(
                panels, ("covariance", "mean"), ((true, covariance), (exact, ours)), strict=True
            ):
                for panel, title, values in zip(
                    row, ("exact", "state space", "difference"), (*pair, pair[1] - pair[0]), strict=True
                ):
                    figure.colorbar(panel.pcolormesh(t.cpu(), x.cpu(), values.cpu()))
                    panel.set(title=f"{name}: {title}", xlabel="t", ylabel="x")
            panels[1, 0].plot(points[:, 1].cpu(), points[:, 0].cpu(), "k.", markersize=1.5)
    bench.save(figure, "cressie_huang.png")


def preconditioner(bench):
    """the smoother as a preconditioner for time kernels that are not Markov: one solve, Colorado at B"""
    kernels = {"smooth": at(RQKernel(), 6.0), "rough": at(MaternKernel(0.5), 189.06) * at(RQKernel(), 100.0)}
    for (name, kernel), option in itertools.product(kernels.items(), ("kalman", "whitened")):
        split = kg.datasets.colorado_anomalies(since=1997 if bench.quick else 1983 if name == "smooth" else 1895)
        model = colorado_at(bench, "B", split, time=kernel, solver=IgnoreGaps(max_iter=1000, preconditioner=option))
        posterior = model.predict()
        try:
            seconds = bench.timed(lambda posterior=posterior: posterior.mean)[1]
        except kg.ConvergenceError:
            note(text := f"over {model.solver.max_iter} steps")
        else:
            text = f"{shown(seconds)}, {posterior.diagnostics.steps} steps"
            bench.check(true_residual(model, posterior) <= 1e-6, f"{name}, {option}: {text}")
        bench.row("smoother", {"Time kernel": name, "Preconditioner": option, "One solve": text})


if __name__ == "__main__":
    Bench(__doc__, [length, ppt, tmax, tmin, cressie_huang, preconditioner], [repeated])
