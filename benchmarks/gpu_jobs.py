"""The main jobs, whole: from a fit to the mean and the variance. They need no data but the bundled records."""

import math

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg
from kron_gp.datasets import Split
from kron_gp.linalg.planning.planner import VARIANCE_SAMPLES

from common import at, prior_draw, randn, rmse, term, unset_term

ADAM_RATE = 0.1
COMPARED = 2000  # test cells whose means and variances are compared between devices


def adam_steps(bench):
    return 3 if bench.quick else 40


def held_out(axes, y, hidden, truth=None, scale=1.0):
    """The cells that are `hidden` are scored, against the `truth` if that is not `y`."""
    test = (y if truth is None else truth).masked_fill(~hidden, math.nan)
    return Split([axis.numpy() for axis in axes], y.masked_fill(hidden, math.nan).numpy(), test.numpy(), scale)


def lines(*sizes):
    return [torch.arange(size, dtype=torch.float64) for size in sizes]


def colorado(bench):
    split = kg.datasets.colorado_anomalies(since=1995 if bench.quick else 1895)
    kept = slice(None, None, 12 if bench.quick else 1)
    return Split([split.axes[0][kept], split.axes[1]], split.train[kept], split.test[kept], split.scale)


def rough_field(host, rows, columns, reach, seed):
    """Of unit variance, with about the spectrum of an exponential kernel."""
    down, across = torch.fft.fftfreq(2 * rows)[:, None], torch.fft.rfftfreq(2 * columns)
    amplitude = ((2 * math.pi * reach) ** -2 + down**2 + across**2) ** -0.75
    field = torch.fft.irfft2(torch.fft.rfft2(randn(host, 2 * rows, 2 * columns, seed=seed)) * amplitude)
    field = field[:rows, :columns]
    return (field - field.mean()) / field.std()


def image(bench):
    """The size of the MODIS image, with as many of its pixels under clouds."""
    host, shape = bench.on("cpu"), (20, 24) if bench.quick else (300, 500)
    y, cover = rough_field(host, *shape, 20, 0) + 0.05 * randn(host, *shape, seed=1), rough_field(host, *shape, 10, 2)
    return held_out(lines(*shape), y, cover > cover.quantile(0.7))


def counts(bench):
    """The size of Chicago's grid. The error is that of the log rate, on a tenth of the cells."""
    host, axes = bench.on("cpu"), lines(*((4, 5, 12) if bench.quick else (17, 26, 416)))
    field = prior_draw(host, axes, term(0.5, *(at(MaternKernel(2.5), length) for length in (3.0, 3.0, 30.0)))) + 0.5
    y = torch.poisson(field.exp(), torch.Generator().manual_seed(0))
    return held_out(axes, y, randn(host, *y.shape) > 1.28, field)


def drawn(bench, shape, seed=0):
    """Matérn-3/2 x Matérn-1/2 with noise, over the last two of `shape`, and with 35% of the cells hidden."""
    host, axes = bench.on("cpu"), lines(*shape[-2:])
    kernels = at(MaternKernel(1.5), 4.0), at(MaternKernel(0.5), 6.0)
    with torch.no_grad():
        down, across = (torch.linalg.cholesky(k(axis).to_dense()) for k, axis in zip(kernels, axes, strict=True))
    y = down @ randn(host, *shape, seed=seed) @ across.T + 0.3 * randn(host, *shape, seed=seed + 1)
    return held_out(axes, y, (randn(host, *shape[-2:], seed=seed + 2) > 0.385).expand(shape))


def batch(bench):
    return drawn(bench, (3, 5, 6) if bench.quick else (64, 24, 40))


def loop(bench):
    return drawn(bench, (8, 9) if bench.quick else (100, 150))


def outcome(bench, split, mean, variance, **others):
    """`mean` and `variance` are on the test cells, in order."""
    test = bench.tensor(split.test)
    every = slice(None, None, max(len(mean) // COMPARED, 1))
    report = {"rmse": rmse(mean, test[test.isfinite()]) * split.scale}
    return report | {"mean": mean[every].tolist(), "variance": variance[every].tolist()} | others


def method_of(report):
    solver = report.solver + f" ({report.preconditioner})" * (not report.preconditioner.startswith("none"))
    return {"method": f"{solver}, {report.logdet}", "error": report.standard_error}


def grid_outcome(bench, split, model, value):
    posterior, scored = model.predict(), bench.tensor(split.test).isfinite()
    mean, variance, error = (x[scored] for x in (posterior.mean, posterior.variance, posterior.variance_error))
    details = method_of(model.diagnostics) | {"value": value, "variance_error": float(error.square().mean().sqrt())}
    return outcome(bench, split, mean, variance, **details)


def fitted(bench, split, kernel, **options):
    model = kg.GridGP(split.axes, bench.tensor(split.train), kernel, **options)
    result = kg.fit(model, progress=False)
    if not result.converged:
        raise RuntimeError(f"the fit ended with status {result.status}")
    return grid_outcome(bench, split, model, result.history[-1])


def fit_colorado(bench, split):
    return fitted(bench, split, unset_term())


def fit_image(bench, split):
    return fitted(bench, split, ScaleKernel(MaternKernel(0.5)))


def fit_counts(bench, split):
    kernel = ScaleKernel(kg.KroneckerKernel(*(MaternKernel(2.5) for _ in split.axes)))
    return fitted(bench, split, kernel, likelihood=kg.likelihoods.Poisson(), logdet="fiedler")


def trained(bench, model, loss):
    """Take the steps of Adam, and return the last loss."""
    optimiser = torch.optim.Adam(model.parameters(), lr=ADAM_RATE)
    for _ in range(adam_steps(bench)):
        optimiser.zero_grad()
        (value := loss()).backward()
        optimiser.step()
    return value.item()


class Plain(gpytorch.models.ExactGP):
    """An ordinary GPyTorch model. `product` is `KroneckerKernel` or `ProductKernel`."""

    def __init__(self, x, y, product):
        members = {"batch_shape": y.shape[:-1]}
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(**members))
        factors = (MaternKernel(nu, active_dims=[column], **members) for column, nu in enumerate((1.5, 0.5)))
        self.mean, self.kernel = gpytorch.means.ConstantMean(**members), ScaleKernel(product(*factors), **members)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def rows_of(bench, values):
    """The coordinates of the cells that hold a value, which are the same in every member, and those values."""
    values = bench.tensor(values)
    known = values.isfinite().reshape(-1, *values.shape[-2:])[0]
    return known.nonzero().double(), values[..., known]


def train_batch(bench, split):
    x, y = rows_of(bench, split.train)
    parts = Plain(x, y, kg.KroneckerKernel)
    model = kg.GridGP(split.axes, bench.tensor(split.train), parts.kernel, parts.likelihood, parts.mean)
    loss = trained(bench, model, lambda: -model.log_marginal_likelihood().sum() / len(x))
    return grid_outcome(bench, split, model, -loss * len(x))


def trained_plain(bench, split, product):
    """The model after its steps, and its outcome on the test rows."""
    x, y = rows_of(bench, split.train)
    model = Plain(x, y, product).to(y)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    loss = trained(bench, model, lambda: -objective(model(x), y).sum())
    with torch.no_grad():
        posterior = model.eval()(rows_of(bench, split.test)[0])
        mean, variance = posterior.mean.flatten(), posterior.variance.flatten()
    return model, outcome(bench, split, mean, variance, value=-loss * len(x))


def train_loop(bench, split):
    model, result = trained_plain(bench, split, kg.KroneckerKernel)
    with torch.no_grad():  # one more likelihood, to learn the method and its error
        covariance = model.likelihood(model.train()(*model.train_inputs)).lazy_covariance_matrix.remembering()
        covariance.inv_quad_logdet(model.train_targets[:, None], logdet=True)
    sampled = covariance.plan().variance.startswith("sampled")
    spread = sampled * (2 / VARIANCE_SAMPLES) ** 0.5 * max(result["variance"])  # at the most
    return result | method_of(covariance.diagnostics()) | {"variance_error": spread}
