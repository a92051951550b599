"""Small problems drawn from their own model, each with a dense likelihood that shares no code with the library."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import gpytorch
import numpy
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from scipy.optimize import minimize

import kron_gp as kg
from kron_gp.kernels import RotatedKernel

FLOOR = 1e-4  # of the noise variance
STARTS = 10


def matern(nu, distances):
    r = math.sqrt(2 * nu) * distances
    return (-r).exp() * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[nu]


def apart(points):
    points = points.view(len(points), -1)
    return (points[:, None] - points).norm(dim=-1)


def term(*factors):
    return ScaleKernel(kg.KroneckerKernel(*factors))


@dataclass
class Kind:
    """`covariance` takes the kernel's parameters, most of them as logarithms, and `draw` gives a value of those."""

    axes: list
    kernel: Callable
    covariance: Callable
    draw: Callable
    counts: bool = False


def logs(source, *ranges):
    return [source.uniform(math.log(low), math.log(high)) for low, high in ranges]


def stations(source, terms=1, counts=False):
    sites, times = (
        torch.tensor(source.uniform(0, 10, (source.integers(6, 13), 2))),
        torch.arange(source.integers(12, 21)).double(),
    )
    nus = source.choice([0.5, 1.5, 2.5], (terms, 2)).tolist()

    def covariance(v):
        each = zip(nus, v.view(-1, 3).exp(), strict=True)
        return sum(
            s * torch.kron(matern(n[0], apart(sites) / a), matern(n[1], apart(times) / b)) for n, (s, a, b) in each
        )

    def kernel():
        parts = [term(*map(MaternKernel, pair)) for pair in nus]
        return sum(parts[1:], parts[0])

    return Kind(
        [sites, times], kernel, covariance, lambda: logs(source, *[(0.3, 3), (1.5, 15), (1, 20)] * terms), counts
    )


def images(source):
    axes, nu = [torch.arange(source.integers(10, 15)).double() for _ in range(2)], float(source.choice([0.5, 1.5, 2.5]))
    lags = torch.cartesian_prod(*axes)[:, None] - torch.cartesian_prod(*axes)

    def covariance(v):
        along = (lags[..., 0] * v[3].cos() + lags[..., 1] * v[3].sin()) / v[1].exp()
        across = (lags[..., 1] * v[3].cos() - lags[..., 0] * v[3].sin()) / v[2].exp()
        return v[0].exp() * matern(nu, (along**2 + across**2 + 1e-30).sqrt())

    def draw():
        return [*logs(source, (0.3, 3), (1.5, 10), (1.5, 10)), source.uniform(-1.5, 1.5)]

    return Kind(axes, lambda: ScaleKernel(RotatedKernel(MaternKernel(nu, ard_num_dims=2))), covariance, draw)


def seasons(source):
    """A cycle that slowly changes its shape, on a trend."""
    sites, times = torch.arange(2.0).double(), torch.arange(source.integers(70, 100)).double()

    def covariance(v):
        trend, near, slow, season, alike, shape, period, memory = v.exp()
        cycle = (-2 * (math.pi * apart(times) / period).sin() ** 2 / shape - (apart(times) / memory) ** 2 / 2).exp()
        smooth = (-((apart(times) / slow) ** 2) / 2).exp()
        space = (matern(2.5, apart(sites) / reach) for reach in (near, alike))
        return trend * torch.kron(next(space), smooth) + season * torch.kron(next(space), cycle)

    def draw():
        return logs(source, (0.5, 10), (0.7, 5), (15, 60), (0.5, 3), (0.7, 5), (0.3, 3), (5, 16), (60, 400))

    def kernel():
        return term(MaternKernel(), RBFKernel()) + term(MaternKernel(), PeriodicKernel() * RBFKernel())

    return Kind([sites, times], kernel, covariance, draw)


def outputs(source):
    times, nu = torch.tensor(source.uniform(0, 40, source.integers(30, 60))), float(source.choice([0.5, 1.5, 2.5]))

    def covariance(v):
        return torch.kron(matern(nu, apart(times) / v[0].exp()), v[4:, None] * v[4:] + v[1:4].exp().diag())

    def draw():
        return [*logs(source, (2, 20), *[(0.05, 1)] * 3), *source.normal(size=3)]

    return Kind(
        [times, torch.arange(3.0)], lambda: kg.KroneckerKernel(MaternKernel(nu), IndexKernel(3)), covariance, draw
    )


KINDS = {
    "stations": stations,
    "images": images,
    "seasons": seasons,
    "sums": lambda source: stations(source, terms=2),
    "outputs": outputs,
    "counts": lambda source: stations(source, counts=True),
}


class Drawn:
    """The problem of that `seed`. Its parameters end in the log of the noise, and the mean."""

    def __init__(self, seed):
        self.seed, self.name = seed, list(KINDS)[seed % len(KINDS)]
        self.source = source = numpy.random.default_rng(seed)
        self.kind = kind = KINDS[self.name](source)
        self.truth = truth = torch.tensor(self.start())
        matrix = kind.covariance(truth[:-2])
        white = torch.tensor(source.normal(size=(2, len(matrix))))
        field = truth[-1] + torch.linalg.cholesky(matrix + 1e-9 * torch.eye(len(matrix))) @ white[0]
        y = (
            torch.tensor(source.poisson(field.exp())).double()
            if kind.counts
            else field + (truth[-2] / 2).exp() * white[1]
        )
        self.seen = torch.tensor(source.random(len(y)) > source.uniform(0, 0.4))
        self.y = y.where(self.seen, math.nan).view(*map(len, kind.axes))

    def start(self):
        return [*self.kind.draw(), *logs(self.source, (0.01, 0.5)), self.source.uniform(0, 2)]

    def model(self):
        torch.manual_seed(self.seed)
        likelihood = kg.likelihoods.Poisson() if self.kind.counts else gpytorch.likelihoods.GaussianLikelihood()
        return kg.GridGP(self.kind.axes, self.y, self.kind.kernel(), likelihood, gpytorch.means.ConstantMean())

    def log_likelihood(self, v):
        y, matrix = self.y.flatten()[self.seen], self.kind.covariance(v[:-2])[self.seen][:, self.seen]
        identity = torch.eye(len(y), dtype=y.dtype)
        if not self.kind.counts:
            root = torch.linalg.cholesky(matrix + (FLOOR + v[-2].exp()) * identity)
            return torch.distributions.MultivariateNormal(v[-1].expand(len(y)), scale_tril=root).log_prob(y)
        f, moved = (y + 0.5).log(), math.inf
        for _ in range(60):  # Newton's method. Autograd follows only its last step, which is enough at the mode.
            with torch.set_grad_enabled(moved < 1e-8):
                noise = (-f).exp()
                weights = torch.linalg.solve(matrix + noise.diag(), f - v[-1] + y * noise - 1)
                step = (v[-1] + matrix @ weights - f).clamp(-2, 2)
            f, moved, settled = f + step, float(step.detach().abs().max()), moved < 1e-8
            if settled:
                break
        fit = (y * f - f.exp() - (y + 1).lgamma()).sum() - weights @ (f - v[-1]) / 2
        return fit - (torch.logdet(matrix + (-f).exp().diag()) + f.sum()) / 2

    def best(self):
        """The highest of `STARTS` climbs by L-BFGS: one from the true parameters, and the others from other draws."""

        def loss(values):
            v = torch.tensor(values, requires_grad=True)
            try:
                value = -self.log_likelihood(v)
                return value.item(), torch.autograd.grad(value, v)[0].numpy()
            except (torch.linalg.LinAlgError, ValueError, RuntimeError):
                return 1e10, numpy.zeros_like(values)

        starts = [self.truth.numpy(), *(numpy.array(self.start()) for _ in range(STARTS - 1))]
        options = {
            "jac": True,
            "method": "L-BFGS-B",
            "bounds": [(-14, 14)] * len(self.truth),
            "options": {"ftol": 1e-7},
        }
        return -min(minimize(loss, start, **options).fun for start in starts)
