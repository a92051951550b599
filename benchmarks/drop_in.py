"""The same model as a `GridGP` and as a plain `ExactGP`: fit, then the mean and the variance of every cell."""

import warnings

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg
from kron_gp.kernels import RotatedKernel

from common import Bench, randn, shown, unset_term
from maps import image

LIMIT = 1.3  # the ExactGP's time and memory, over the GridGP's


class Plain(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def problem(bench, name):
    """The axes, the values and the kernel."""
    if name == "Colorado":
        split = kg.datasets.colorado_anomalies(since=1994 if bench.quick else 1895)
        kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5, active_dims=(0, 1)), MaternKernel(0.5)))
        return list(map(bench.tensor, split.axes)), bench.tensor(split.train), kernel
    if name == "MODIS":
        data, train, _ = image(bench)
        kernel = ScaleKernel(kg.KroneckerKernel(RotatedKernel(MaternKernel(0.5, ard_num_dims=2))))
        return [bench.tensor(data[axis].values.copy()) for axis in ("lat", "lon")], train, kernel
    sites, times = bench.tensor(range(5)), bench.tensor(range(5000 if bench.quick else 100_000))
    y = torch.sin(times / 20 + sites[:, None] / 3) + 0.1 * randn(bench, 5, len(times))
    return [sites, times], y.masked_fill(randn(bench, *y.shape, seed=1) > 0.84, torch.nan), unset_term(1.5)


def whole_job(bench, name, on_rows):
    axes, y, kernel = problem(bench, name)
    index = torch.cartesian_prod(*(torch.arange(len(axis)) for axis in axes))
    cells = torch.cat([axis.view(len(axis), -1)[along] for axis, along in zip(axes, index.mT, strict=True)], 1)
    seen = ~y.isnan().flatten()

    def work():
        model = Plain(cells[seen], y.flatten()[seen], kernel).to(y) if on_rows else kg.GridGP(axes, y, kernel)
        result = kg.fit(model, progress=False)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Variances at")  # a GridGP samples the same ones
            posterior = model.eval()(cells) if on_rows else model.predict()
            return result.history[-1], float(posterior.mean.std()), float(posterior.variance.mean())

    (value, spread, variance), seconds = bench.timed(work)
    return {"seconds": seconds, "value": value, "spread": spread, "variance": variance}


def compare(bench, name):
    grid, rows = (bench.apart(whole_job, name, on_rows) for on_rows in (False, True))
    same = all(abs(rows[key] / grid[key] - 1) < 0.02 for key in ("value", "spread", "variance"))
    bench.check(same, f"{grid['value']:,.1f} and {rows['value']:,.1f} nats")
    cells = {"Data": name}
    for key, column, form in (("seconds", "time", shown), ("peak", "memory", "{:.2f} GB".format)):
        ratio = rows[key] / grid[key]
        bench.target(ratio <= LIMIT, f"{form(rows[key])} against {form(grid[key])}: {ratio:.2f} times (target {LIMIT})")
        cells |= {f"`GridGP`'s {column}": form(grid[key]), f"`ExactGP`'s {column}": form(rows[key])}
    bench.row("drop-in", cells)


def colorado(bench):
    """376 stations x 1,236 months"""
    compare(bench, "Colorado")


def modis(bench):
    """an image under clouds"""
    compare(bench, "MODIS")


def long_record(bench):
    """five stations x 100,000 times, simulated"""
    compare(bench, "5 x 100,000 times")


if __name__ == "__main__":
    Bench(__doc__, [colorado, modis, long_record], [whole_job])
