"""The Laplace approximation: a 2-D point pattern, the Fiedler bound, and 10^8 cells."""

import math

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import kron_gp as kg

from common import Bench, at, data_file, note, pyplot, term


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
    figure, panels = pyplot().subplots(1, 2, figsize=(9, 3.2), sharey=True)
    panels[0].semilogx([side**2 for side, _ in cases[:-5]], ratios[:-5], "o-", label=["Fiedler", "Lanczos"])
    panels[1].plot([level for _, level in cases[-5:]], ratios[-5:], "o-")
    panels[0].set(xlabel="cells", ylabel="log-determinant / exact")
    panels[1].set(xlabel="mean log rate")
    panels[0].legend()
    bench.save(figure, "fiedler.png")


@torch.no_grad()
def one_evaluation(bench):
    model = counts_model(bench, (4 if bench.quick else 10,) * 8, [2 + 0.5 * axis for axis in range(8)], 1.0)
    planned = model.plan().memory / 1e9
    value, seconds = bench.timed(model.log_marginal_likelihood)
    return {
        "value": value.item(),
        "seconds": seconds,
        "planned": planned,
        "report": repr(model.diagnostics),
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


if __name__ == "__main__":
    Bench(__doc__, [bei, fiedler, huge], [one_evaluation])
