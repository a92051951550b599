"""Batches of models, and long records in parallel over time, beside GPyTorch and celerite2."""

import math

import gpytorch
import numpy
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg

from common import Bench, at, gaussian, note, shown, term, value_and_gradient


def smooth(source, *shape):
    """Unit variance, with a memory of about thirty steps along the last axis."""
    kernel = numpy.exp(-numpy.arange(200) / 30)
    values = numpy.apply_along_axis(
        numpy.convolve, -1, source.normal(size=(*shape[:-1], shape[-1] + 199)), kernel, "valid"
    )
    return values / values.std()


def wind(bench):
    """The shape of the Irish wind record: weather, seasons and each station's slow drift. A twentieth is gaps."""
    source, days = numpy.random.default_rng(0), 600 if bench.quick else 6574
    y = smooth(source, 12, days) + 0.3 * source.normal(size=(12, days))
    y[source.random(y.shape) < 0.05] = numpy.nan
    kernel = term(0.6, at(MaternKernel(1.5), 3.0), at(MaternKernel(0.5), 2.0))
    kernel += term(0.3, at(MaternKernel(1.5), 5.0), at(MaternKernel(1.5), 40.0))
    kernel += term(0.1, at(MaternKernel(0.5), 0.5), at(MaternKernel(0.5), 400.0))
    return kg.GridGP([4 * source.random((12, 2)), numpy.arange(days)], bench.tensor(y), kernel, gaussian(0.1))


def series(bench):
    source, count = numpy.random.default_rng(0), 5000 if bench.quick else 100_000
    times, y = source.exponential(size=count).cumsum(), smooth(source, count) + 0.3 * source.normal(size=count)
    return kg.GridGP([times], bench.tensor(y), term(1.0, at(MaternKernel(1.5), 30.0)), gaussian(0.1))


def evaluated(bench, model, problem):
    """The model's likelihood, and its row."""
    values = []
    (seconds,) = bench.medians(5, lambda: values.append(value_and_gradient(model)))
    exact = model.diagnostics.logdet == "exact"
    bench.check(exact, f"the likelihood is {values[-1]:,.4f}, {model.diagnostics.logdet}, in {shown(seconds)}")
    return values[-1], {"Problem": problem, "Time": shown(seconds)}


def stations(bench):
    """value and gradient on 12 sites x 6,574 days with three terms"""
    bench.row("batches", evaluated(bench, wind(bench), "12 sites x 6,574 days, three terms")[1])


def uneven(bench):
    """value and gradient on one series of 100,000 uneven times, with Matérn-3/2"""
    import celerite2

    model = series(bench)
    ours, row = evaluated(bench, model, "One series of 100,000 uneven times, Matérn-3/2")
    peer, times, y = (
        celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1, rho=30, eps=1e-5)),
        *(x.flatten().cpu().numpy() for x in (model.axes[0], model.y)),
    )

    def value():
        peer.compute(times, diag=0.1)
        return peer.log_likelihood(y)

    bench.check(abs(value() - ours) < 1e-2, f"celerite2 gives {value():,.4f}")
    with torch.no_grad():
        seconds, other = bench.medians(5, model.log_marginal_likelihood, value)
    bench.ran("celerite2")
    note(text := f"The value alone: {seconds:.2g} s against celerite2's {other:.2g} s")
    bench.row("batches", row | {"Beside it": text})


class Plain(gpytorch.models.ExactGP):
    def __init__(self, x, y, combine):
        batch = {"batch_shape": y.shape[:1]}
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(**batch))
        factors = MaternKernel(1.5, active_dims=[0, 1], **batch), MaternKernel(0.5, active_dims=[2], **batch)
        self.mean, self.kernel = gpytorch.means.ConstantMean(**batch), ScaleKernel(combine(*factors), **batch)
        self.kernel.outputscale = torch.linspace(0.5, 2, len(y))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def small_models(bench, kind):
    """64 members, each with its own hyperparameters, on the same 120 of 10 x 15 cells."""
    source = numpy.random.default_rng(0)
    axes, seen = [3 * source.random((10, 2)), numpy.arange(15.0)], numpy.sort(source.permutation(150)[:120])
    x = bench.tensor(numpy.column_stack([axes[0].repeat(15, 0), numpy.tile(axes[1], 10)])[seen])
    y = bench.tensor(source.normal(size=(64, 120)))
    model = Plain(x, y, gpytorch.kernels.ProductKernel if kind == "dense" else kg.KroneckerKernel).to(y)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    grid = y.new_full((64, 150), math.nan).index_copy(1, torch.as_tensor(seen, device=y.device), y).view(64, 10, 15)
    if kind == "grid":
        model = kg.GridGP(axes, grid, model.kernel, model.likelihood, model.mean)
    values = []

    def work():
        model.zero_grad()
        values.append(model.log_marginal_likelihood().sum() if kind == "grid" else 120 * likelihood(model(x), y).sum())
        values[-1].backward()

    return {"seconds": bench.medians(21, work)[0], "value": values[-1].item()}


def members(bench):
    """value and gradient of 64 members of 120 rows, beside GPyTorch's batched dense model"""
    dense = bench.apart(small_models, "dense")
    for kind in ("grid", "drop-in"):
        ours = bench.apart(small_models, kind)
        bench.check(abs(ours["value"] - dense["value"]) < 1e-3, f"{kind}: the values agree")
        ratio = dense["seconds"] / ours["seconds"]
        bench.target(ratio >= 1, f"{shown(ours['seconds'])}, {ratio:.1f} times as fast as GPyTorch (target 1)")
        problem = f"64 members of 120 rows, {'in `GridGP`' if kind == 'grid' else 'drop-in kernel'}"
        row = {"Problem": problem, "Time": shown(ours["seconds"])}
        bench.ran("gpytorch")
        bench.row("batches", row | {"Beside it": f"GPyTorch's batched dense model: {shown(dense['seconds'])}"})


if __name__ == "__main__":
    Bench(__doc__, [members, stations, uneven], [small_models])
