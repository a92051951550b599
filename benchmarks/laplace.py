"""The Laplace approximation: a 2-D point pattern, the Fiedler bound, a spectral mixture, and 10^8 cells."""

import copy
import math

import gpytorch
import numpy
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel, SpectralMixtureKernel

import kron_gp as kg

from common import Bench, at, data_file, note, prior_draw, pyplot, randn, rmse, shown, term


def bei(bench):
    """the Barro Colorado trees with elevation and slope as covariates"""
    import xarray

    size = 50 if bench.quick else 10
    grid = kg.bin_events(data_file("bei_trees.csv"), cell=size, window=[(0, 0), (1000, 0), (1000, 500), (0, 500)])
    maps = xarray.load_dataset(data_file("bei_covariates.nc")).sel(x=grid.axes[0], y=grid.axes[1])
    covariates = bench.tensor(maps.to_dataarray().transpose("x", "y", "variable").values)
    covariates = (covariates - covariates.mean((0, 1))) / covariates.std((0, 1))
    kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(1.5)))
    model = kg.GridGP(
        grid.axes, bench.tensor(grid.counts), kernel, kg.likelihoods.Poisson(), kg.CovariateMean(covariates)
    )
    result = kg.fit(model, progress=False)
    note(str(result).replace("\n", "\n       "))
    rate = model.predict().rate
    bench.check(abs(rate.sum() / 3604 - 1) < 0.2, f"the fitted rates add up to {rate.sum():.0f} trees, of 3,604")
    weights = dict(zip(maps.data_vars, model.mean.weights.flatten().tolist(), strict=True))
    cells = {"Trees": "3,604", "Expected": f"{rate.sum():,.0f}"}
    bench.row("bei", cells | {f"Weight of {name}": f"{weight:.2f}" for name, weight in weights.items()})
    figure, panels = pyplot().subplots(2, figsize=(8, 7))
    for panel, values, title in zip(
        panels, (grid.counts, rate.cpu().numpy()), ("trees counted", "expected trees"), strict=True
    ):
        figure.colorbar(panel.pcolormesh(*grid.edges, values.T, vmin=0, vmax=float(rate.quantile(0.995))), label=title)
        panel.set(aspect="equal", ylabel="m")
    bench.save(figure, "bei.png")


def counts_model(bench, shape, lengthscales, level, **options):
    """Poisson counts around a draw from the model's own prior."""
    axes = [torch.arange(size, dtype=torch.float64, device=bench.device) for size in shape]
    kernel, source = (
        term(1.0, *(at(RBFKernel(), length) for length in lengthscales)).to(bench.device),
        torch.Generator(bench.device).manual_seed(0),
    )
    field = torch.randn(shape, generator=source, device=bench.device)
    for factor, axis in zip(kernel.base_kernel.factors, axes, strict=True):
        values, vectors = torch.linalg.eigh(factor(axis).to_dense().detach())
        field = torch.tensordot(field, (vectors * values.clamp_min(0).sqrt()).float(), ([0], [1]))
    mean = gpytorch.means.ConstantMean()
    mean.constant = level
    return kg.GridGP(
        axes,
        torch.poisson(field.add_(level).exp_(), source).double(),
        kernel,
        kg.likelihoods.Poisson(),
        mean,
        **options,
    )


@torch.no_grad()
def fiedler(bench):
    """log|I + W K| by Fiedler's bound and by the default's estimate, over the exact value (the paper's Figure 1)"""
    cases = [(side, 1.0) for side in ((10, 20) if bench.quick else (10, 20, 40, 60))] + [
        (30, level) for level in (0.0, 2.5, 5.0, 7.5, 10.0)
    ]
    ratios = []
    for side, level in cases:
        model = counts_model(bench, (side, side), (side / 8, side / 8), level, logdet="fiedler")
        mode, bound = model.predict().mean.flatten(), model.log_marginal_likelihood()
        model.logdet = "lanczos"
        estimate = model.log_marginal_likelihood()
        prior = torch.kron(
            *(
                factor(axis).to_dense()
                for factor, axis in zip(model.kernel.base_kernel.factors, model.axes, strict=True)
            )
        )
        exact = torch.logdet(torch.eye(side**2, device=bench.device) + mode.exp()[:, None] * prior)
        value = (
            model.likelihood.log_prob(model.y.flatten(), mode).sum()
            - (model.y.flatten() - mode.exp()) @ (mode - level) / 2
            - exact / 2
        )
        ratios.append([float(1 + 2 * (value - other) / exact) for other in (bound, estimate)])
        bench.check(
            ratios[-1][0] >= 1,
            f"{side} x {side}, mean log rate {level:g}: Fiedler {ratios[-1][0]:.3f}, estimate {ratios[-1][1]:.3f}",
        )
        cells = {"Cells": f"{side**2:,}", "Mean log rate": f"{level:g}", "Fiedler": f"{ratios[-1][0]:.2f}"}
        bench.row("fiedler", cells | {"Lanczos": f"{ratios[-1][1]:.3f}"})
    figure, panels = pyplot().subplots(1, 2, figsize=(9, 3.2), sharey=True)
    panels[0].semilogx([side**2 for side, _ in cases[:-5]], ratios[:-5], "o-", label=["Fiedler", "Lanczos"])
    panels[1].plot([level for _, level in cases[-5:]], ratios[-5:], "o-")
    panels[0].set(xlabel="cells", ylabel="log-determinant / exact")
    panels[1].set(xlabel="mean log rate")
    panels[0].legend()
    bench.save(figure, "fiedler.png")


def spectral(bench, seed=None):
    """Two components along each axis. With a `seed`, every parameter is off by a factor of about 1.2."""
    frequencies = bench.tensor([[0.04, 0.17], [0.08, 0.25], [0.06, 0.33]])
    values = torch.stack([0 * frequencies + 0.5, frequencies, 0 * frequencies + 0.02], 1)
    values = values if seed is None else values * randn(bench, *values.shape, seed=seed).mul(0.2).exp()
    factors = [SpectralMixtureKernel(2).double().to(bench.device) for _ in values]
    for factor, (weights, means, scales) in zip(factors, values, strict=True):
        factor.initialize(mixture_weights=weights, mixture_means=means.view(2, 1, 1))
        factor.mixture_scales = scales.view(2, 1, 1)
    return kg.KroneckerKernel(*factors)


@torch.no_grad()
def correlations(kernel, axis):
    rows = torch.stack([factor(axis[:1], axis).to_dense()[0] for factor in kernel.factors])
    return rows / rows[:, :1]


def mixture(bench):
    """the paper's section 8.1: negative binomial counts on a cube, five folds, each fitted from a perturbed truth"""
    for side in (8,) if bench.quick else (10, 20, 30):
        axis, truth = bench.tensor(range(side)), spectral(bench)
        field, source = prior_draw(bench, [axis] * 3, truth) + 1, numpy.random.default_rng(0)
        y = bench.tensor(source.negative_binomial(10, 10 / (10 + field.exp().cpu().numpy())))
        folds, true, runs = bench.tensor(source.integers(5, size=y.shape)), correlations(truth, axis), []
        for fold in range(1 if bench.quick else 5):
            train, start = y.masked_fill(folds == fold, math.nan), spectral(bench, fold)
            model = kg.GridGP([axis] * 3, train, copy.deepcopy(start), kg.likelihoods.NegativeBinomial())
            result = kg.fit(model, tolerance=0.1, progress=False)
            known = kg.GridGP([axis] * 3, train, truth, kg.likelihoods.NegativeBinomial(dispersion=10.0))
            known.mean.constant = 1.0
            errors = [rmse(x, field, folds == fold) ** 2 for x in (model.predict().mean, known.predict().mean, 1)]
            misses = [rmse(correlations(kernel, axis), true) for kernel in (start, model.kernel)]
            runs.append([result.seconds, result.converged, *errors, *misses])
        seconds, converged, *scores = numpy.mean(runs, 0)
        names = "MSE", "MSE, true parameters", "MSE, constant", "Kernel error at the start", "Kernel error"
        cells = {"Cells": f"{side}³", "Fit": shown(seconds)} | dict(
            zip(names, map("{:.3f}".format, scores), strict=True)
        )
        bench.check(converged == 1 and scores[0] < scores[2] / 2, str(cells))
        bench.row("mixture", cells)
    bench.target(scores[4] < scores[3] / 2, "on the largest cube, the fit halves the kernel's error")
    figure, panels = pyplot().subplots(1, 3, figsize=(12, 3.2), sharey=True)
    for label, style, kernel in (("true", "k-", truth), ("start", "C1:", start), ("learned", "C0--", model.kernel)):
        for panel, row in zip(panels, correlations(kernel, axis).cpu(), strict=True):
            panel.plot(row, style, label=label)
    panels[0].set(xlabel="lag", ylabel="correlation")
    panels[0].legend()
    bench.save(figure, "mixture.png")


@torch.no_grad()
def one_evaluation(bench):
    model = counts_model(bench, (4 if bench.quick else 10,) * 8, [2 + 0.5 * axis for axis in range(8)], 1.0)
    planned = model.plan().likelihood_memory / 1e9
    value, seconds = bench.timed(model.log_marginal_likelihood)
    return {
        "value": value.item(),
        "seconds": seconds,
        "planned": planned,
        "report": repr(model.diagnostics),
        "error": model.diagnostics.standard_error,
        "cells": model.y.numel(),
    }


def huge(bench):
    """one marginal likelihood of Poisson counts on 10^8 cells in 8 dimensions, squared exponential kernels"""
    result = bench.apart(one_evaluation)
    bench.check(
        -3 < result["value"] / result["cells"] < -1 and math.isfinite(result["value"]),
        f"{result['value']:,.0f} nats; {result['report']}",
    )
    bench.target(result["seconds"] < 600, f"{result['seconds']:.0f} s (target 600)")
    bench.target(result["peak"] < 16, f"{result['peak']:.1f} GB (target 16; the plan said {result['planned']:.1f})")
    cells = {"Cells": f"{result['cells']:,}", "Time": shown(result["seconds"]), "Peak": f"{result['peak']:.1f} GB"}
    bench.row("huge", cells | {"Likelihood": f"{result['value']:,.0f} ± {result['error']:.0f} nats"})


if __name__ == "__main__":
    Bench(__doc__, [bei, fiedler, mixture, huge], [one_evaluation])
