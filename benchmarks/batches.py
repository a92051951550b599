"""Batches of models, and long records in parallel over time, beside the first release, GPyTorch and celerite2."""

import math

import gpytorch
import numpy
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch.utils._python_dispatch import TorchDispatchMode

import kron_gp as kg

from common import EXACT, RELEASE, Bench, at, colorado_at, gaussian, note, shown, term


class Count(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.operations += 1
        return function(*arguments, **(options or {}))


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


def colorado(bench):
    return colorado_at(bench, "B", kg.datasets.colorado_anomalies())


def evaluate(bench, name):
    model, values = {"wind": wind, "series": series, "colorado": colorado}[name](bench), []

    def work():
        model.zero_grad()
        values.append(model.log_marginal_likelihood())
        values[-1].backward()

    (seconds,) = bench.medians(5, work)
    slopes = torch.cat([parameter.grad.flatten() for parameter in model.parameters()]).tolist()
    return {"seconds": seconds, "value": values[-1].item(), "slopes": slopes, "logdet": model.diagnostics.logdet}


def cells(problem, ours, old):
    estimated = ", an estimate" * (old.get("logdet", "exact") != "exact")
    return {"Problem": problem, "Time": shown(ours["seconds"]), f"At {RELEASE}": shown(old["seconds"]) + estimated}


def beside_the_release(bench, name, factor, problem):
    ours, old = bench.apart(evaluate, name), bench.apart(evaluate, name, released=True)
    bench.check(ours["logdet"] == "exact", f"the likelihood is {ours['logdet']}: {ours['value']:,.4f}")
    if old["logdet"] == "exact":
        same = numpy.allclose([ours["value"], *ours["slopes"]], [old["value"], *old["slopes"]], rtol=1e-7, atol=1e-5)
        bench.check(same, "value and gradient are the release's")
    ratio = old["seconds"] / ours["seconds"]
    text = f"{ours['seconds']:.3g} s against the release's {old['seconds']:.3g} s ({old['logdet']}): {ratio:.1f}x"
    bench.target(ratio >= factor, f"{text} (target {factor})")
    return ours["value"], cells(problem, ours, old)


def stations(bench):
    """value and gradient on 12 sites x 6,574 days with three terms"""
    bench.row("batches", beside_the_release(bench, "wind", 5, "12 sites x 6,574 days, three terms")[1])


def uneven(bench):
    """value and gradient on one series of 100,000 uneven times, with Matérn-3/2"""
    import celerite2

    ours, row = beside_the_release(bench, "series", 10, "One series of 100,000 uneven times, Matérn-3/2")
    model = series(bench)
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
    note(text := f"The value alone: {seconds:.2g} s against celerite2's {other:.2g} s")
    bench.row("batches", row | {"Beside it": text})


def launches(bench):
    """Colorado at B: the time here, and the operations on the path that is planned for an A100"""
    from kron_gp.linalg.engines import cost

    if not bench.quick:
        _, row = beside_the_release(bench, "colorado", 1, "Colorado at B")
    model, own = colorado(bench), cost.rates_of
    cost.rates_of = lambda device: cost.gpu((8, 0), 108)
    try:
        note(model.plan().reason)
        if not bench.quick:
            with Count() as count:
                value = model.log_marginal_likelihood()
                value.backward()
            bench.check(abs(value.item() - EXACT["B"]) < 0.01, f"the likelihood is {value.item():,.2f}")
            bench.target(count.operations < 10_000, f"{count.operations:,} operations (target 10,000)")
            bench.row("batches", row | {"Beside it": f"{count.operations:,} operations on the path for an A100"})
    finally:
        cost.rates_of = own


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
        ours, old = bench.apart(small_models, kind), bench.apart(small_models, kind, released=True)
        bench.check(abs(ours["value"] - dense["value"]) < 1e-3, f"{kind}: the values agree")
        times = ", ".join(f"{1000 * run['seconds']:.0f}" for run in (ours, old, dense))
        ratio = dense["seconds"] / ours["seconds"]
        bench.target(ratio >= 1, f"ours, the release's and GPyTorch's take {times} ms: {ratio:.1f}x (target 1)")
        row = cells(f"64 members of 120 rows, {'in `GridGP`' if kind == 'grid' else 'drop-in kernel'}", ours, old)
        bench.row("batches", row | {"Beside it": f"GPyTorch's batched dense model: {shown(dense['seconds'])}"})


if __name__ == "__main__":
    Bench(__doc__, [members, stations, uneven, launches], [evaluate, small_models])
