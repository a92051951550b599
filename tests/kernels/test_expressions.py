"""Drawn kernel expressions: a `GridGP`, the drop-in and a dense computation agree, on every fast path."""

import copy
import math
import random

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal

import kron_gp as kg
from kron_gp.dropin.operator import KernelOperator
from kron_gp.kernels import axis

from dense import close, gaussian, rand, randn
from maps import line, pixels
from pairs import by_cholesky
from plain import Plain, PlainCounts

SITES, TIME, TASK, COVARIATE, COHORT = (0, 1), (2,), (3,), (4,), (5,)


class Doubled(kernels.MaternKernel):
    """A subclass that computes something else, and so must get no fast path of its parent's."""

    def forward(self, x1, x2, **options):
        return super().forward(2 * x1, 2 * x2, **options)


class Tempered(kernels.ScaleKernel):
    def forward(self, x1, x2, **options):
        return super().forward(x1, x2, **options) * 0.5


@pytest.fixture(autouse=True)
def _every_fast_path(small_lattices, monkeypatch):
    for name in ("BLOCKED_FROM", "TOEPLITZ_FROM"):
        monkeypatch.setattr(axis, name, 8)
    monkeypatch.setattr("kron_gp.dropin.posterior._FEW", 2)
    for module in ("operators.exact", "dropin.assembly", "dropin.posterior"):
        monkeypatch.setattr(f"kron_gp.{module}.SMALL", 4)  # so that anything dense is announced, and fails the test


class Drawn:
    """The same `seed` gives the same expression and parameters, whatever class multiplies the factors."""

    def __init__(self, seed, product, batch=(), tasks=False):
        self.choose, self.product, self.tasks = random.Random(seed), product, tasks
        self.batch = {"batch_shape": torch.Size(batch)}

    def one(self, *options):
        return self.choose.choice(options)()

    def simple(self, columns):
        named = {"active_dims": columns} | self.one(dict, lambda: self.batch)
        if columns == TASK:
            return kernels.IndexKernel(2, active_dims=columns)
        return self.one(
            lambda: kernels.MaternKernel(self.choose.choice((0.5, 1.5, 2.5)), **named),
            lambda: kernels.MaternKernel(1.5, ard_num_dims=len(columns), **named | {"active_dims": columns[::-1]}),
            lambda: kernels.RBFKernel(**named),
            lambda: Doubled(1.5, **named),
            lambda: kernels.PeriodicKernel(active_dims=columns[:1]) * kernels.MaternKernel(0.5, **named),
        )

    def factor(self, columns):
        if columns == TASK:
            return self.simple(columns)
        local = tuple(range(len(columns)))

        def selecting(kernel):
            kernel.register_buffer("active_dims", torch.tensor(columns))
            return kernel

        return self.one(
            lambda: self.simple(columns),
            lambda: self.simple(columns),
            lambda: self.simple(columns) + self.simple(columns),
            lambda: kernels.ScaleKernel(kernels.MaternKernel(0.5), active_dims=columns),
            lambda: selecting(self.simple(local) + kernels.RBFKernel()),
            lambda: Tempered(kernels.MaternKernel(1.5, active_dims=columns)),
        )

    def term(self):
        product = self.product(*map(self.factor, (SITES, TIME, TASK) if self.tasks else (SITES, TIME)))
        return self.one(
            lambda: product,
            lambda: kernels.ScaleKernel(product, **self.batch),
            lambda: product * self.factor(TIME),
            lambda: kernels.ScaleKernel(self.factor(SITES) * product),
        )

    def on_axes(self):
        term = self.term()
        return self.one(
            lambda: term,
            lambda: term + self.term(),
            lambda: kernels.AdditiveKernel(self.factor(TIME), term),
            lambda: kernels.ScaleKernel(term + self.simple(SITES) * self.simple(TIME)),
            lambda: (term + self.simple(SITES)) * (self.simple(TIME) + kernels.ConstantKernel()),
            lambda: term + kernels.LinearKernel(active_dims=(0, 2), ard_num_dims=2) + kernels.ConstantKernel(),
        )

    def on_rows(self):
        """With columns that differ from row to row."""
        slope = kernels.LinearKernel(active_dims=COVARIATE, **self.one(dict, lambda: self.batch))
        return self.on_axes() + self.one(
            lambda: slope,
            lambda: self.product(self.factor(self.choose.choice((SITES, TIME))), slope),
            lambda: self.term() * kernels.ScaleKernel(slope),
            lambda: kernels.ScaleKernel(kernels.MaternKernel(0.5, active_dims=COHORT)),
            lambda: self.product(kernels.RBFKernel(active_dims=COHORT), slope),
        )


def drawn(seed, product, how, **options):
    torch.manual_seed(seed)
    kernel = getattr(Drawn(seed, product, **options), how)().double()
    for parameter in kernel.parameters():
        parameter.data.add_(0.3 * torch.randn_like(parameter))
    return kernel


def data(seed):
    """Axes, values with gaps, and the options that go with them."""
    choose = random.Random(seed)
    sites, steps = (pixels(line(8), line(7)), 3) if seed % 4 == 0 else (3 * rand(6, 2, seed=seed), 14)
    times = line(steps, 0.5) if choose.random() < 0.5 else 6 * rand(steps, seed=seed + 1)
    tasks, batch = choose.random() < 0.3, choose.choice([(), (), (2,)])
    axes = [sites, times[:, None], *[line(2)[:, None]] * tasks]
    y = randn(*batch, *map(len, axes), seed=seed)
    y[..., rand(*map(len, axes), seed=seed + 2) < choose.choice([0, 0.3])] = math.nan
    return axes, y, {"batch": batch, "tasks": tasks}


def every_row(axes):
    index = torch.cartesian_prod(*(torch.arange(len(points)) for points in axes))
    return torch.cat([points[along] for points, along in zip(axes, index.mT, strict=True)], 1)


def outcomes(model, new, objective):
    x, y = model.train_inputs[0], model.train_targets
    value = objective(model.likelihood, model)(model(x), y) * y.shape[-1]
    slopes = torch.autograd.grad(value.sum(), [*model.covar_module.parameters(), *[x] * x.requires_grad])
    with torch.no_grad():
        posterior = model.eval()(new.expand(*y.shape[:-1], -1, -1))
        return [value, *slopes, posterior.mean, posterior.variance]


def check(found, expected, tolerance=2e-5):
    for actual, right in zip(found, expected, strict=True):
        assert actual.shape == right.shape
        close(actual, right, tolerance)


@pytest.fixture(autouse=True)
def _plain_products(monkeypatch):
    """For the reference. GPyTorch's own multiplies lazy matrices through their roots, with jitter."""

    def forward(self, x1, x2, diag=False, **options):
        return math.prod(part(x1, x2, diag=diag).to_dense() for part in self.kernels)

    monkeypatch.setattr(kernels.ProductKernel, "forward", forward)


@pytest.fixture(autouse=True)
def _no_estimates(monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.planning.planner.EXACT_PREMIUM", 1e9)
    monkeypatch.setattr("kron_gp.linalg.planning.planner.VARIANCE_PREMIUM", 1e9)


@pytest.mark.parametrize("seed", range(40))
def test_a_grid_and_its_rows(seed):
    axes, y, options = data(seed)
    cells, flat = every_row(axes), y.flatten(-len(axes))
    order = torch.randperm(len(cells))
    order = order[flat.reshape(-1, len(cells))[0, order].isfinite()]
    new = cells[::5] + torch.tensor([0.1, 0, 0.2, 0][: cells.shape[1]])
    ours, plain = (
        drawn(seed, product, "on_axes", **options) for product in (kg.KroneckerKernel, kernels.ProductKernel)
    )
    with by_cholesky():
        expected = outcomes(Plain(cells[order], flat[..., order], plain), new, gpytorch.mlls.ExactMarginalLogLikelihood)
    check(outcomes(Plain(cells[order], flat[..., order], ours), new, kg.ExactMarginalLogLikelihood), expected)
    model = kg.GridGP(axes, y, ours, gaussian(0.1), gpytorch.means.ConstantMean())
    value, posterior = model.log_marginal_likelihood(), model.predict_at(new)
    check(
        [value, *torch.autograd.grad(value.sum(), list(ours.parameters())), posterior.mean, posterior.variance],
        expected,
    )


def rows_with_own_values(seed):
    """Shuffled, with some cells repeated, a covariate in every row, and a cohort of three values."""
    axes, y, options = data(seed)
    cells = every_row([*axes[:2], line(2)[:, None] if options["tasks"] else line(1)[:, None]])
    cells = cells[torch.randint(len(cells), (len(cells),)) if seed % 3 == 0 else torch.randperm(len(cells))[10:]]
    cohort = (cells[:, :1] + cells[:, 2:3]).floor() % 3
    x = torch.cat([cells, randn(len(cells), 1, seed=seed), cohort], 1)
    return x, randn(*options["batch"], len(x), seed=seed + 1), options


@pytest.mark.parametrize("method", ["Cholesky", "Woodbury"])
@pytest.mark.parametrize("seed", range(24))
def test_terms_off_the_grid(seed, method, monkeypatch):
    from kron_gp.linalg.planning import planner

    ranked, around = planner._ranked, lambda m: "added exactly" in m.reason

    def forced(methods, price, traits):
        mapped = any(term.mapped for term in traits.system.terms)
        return ranked([m for m in methods if not mapped or around(m) == (method == "Woodbury")], price, traits)

    monkeypatch.setattr(planner, "_ranked", forced)
    x, y, options = rows_with_own_values(seed)
    ours, plain = (
        drawn(seed, product, "on_rows", **options) for product in (kg.KroneckerKernel, kernels.ProductKernel)
    )
    new = x[:9] + 0.1 * (torch.arange(6) != 3)
    with by_cholesky():
        expected = outcomes(Plain(x, y, plain), new, gpytorch.mlls.ExactMarginalLogLikelihood)
    model = Plain(x, y, ours)
    covariance = model.likelihood(model(x)).lazy_covariance_matrix
    assert isinstance(covariance, KernelOperator) and covariance.plan().exact
    assert covariance.compiled.is_plain or ("added exactly" in covariance.plan().reason) == (method == "Woodbury")
    check(outcomes(model, new, kg.ExactMarginalLogLikelihood), expected)


@pytest.mark.parametrize("seed", range(10))
def test_counts_with_terms_off_the_grid(seed):
    x, y, options = rows_with_own_values(seed)
    ours, plain = (
        drawn(seed, product, "on_rows", **options) for product in (kg.KroneckerKernel, kernels.ProductKernel)
    )
    y = y.exp().round()
    model = PlainCounts(x, y, ours)
    value = kg.LaplaceMarginalLogLikelihood(model.likelihood, model)(model(x), y) * len(x)
    matrix, f = plain(x).to_dense(), torch.zeros_like(y)
    for _ in range(25):  # Newton's method, which autograd follows
        system = torch.eye(len(x)) + f.exp()[..., None] * matrix
        weights = torch.linalg.solve(system, (f.exp() * f + y - f.exp())[..., None])
        f = f + ((matrix @ weights)[..., 0] - f).clamp(-1, 1)
    expected = (y * f - f.exp() - (y + 1).lgamma() - weights[..., 0] * f / 2).sum(-1) - system.logdet() / 2
    slopes = (torch.autograd.grad(v.sum(), list(k.parameters())) for v, k in ((value, ours), (expected, plain)))
    check([value, *next(slopes)], [expected, *next(slopes)], 1e-4)


class Deep(Plain):
    """Networks give the sites' features and the covariate. Time is left as it is."""

    def __init__(self, x, y, kernel):
        super().__init__(x, y, kernel)
        torch.manual_seed(0)
        kernel.nets = torch.nn.ModuleList([torch.nn.Linear(2, 2), torch.nn.Linear(1, 1)]).double()

    def forward(self, x):
        sites, covariate = (
            net(x[..., at]).tanh() for net, at in zip(self.covar_module.nets, (SITES, COVARIATE), strict=True)
        )
        x = torch.cat([sites, x[..., 2:4], covariate, x[..., 5:]], -1)
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


@pytest.mark.parametrize("seed", range(1, 9))
def test_rows_from_networks(seed):
    x, y, options = rows_with_own_values(seed)
    ours, plain = (
        drawn(seed, product, "on_rows", **options) for product in (kg.KroneckerKernel, kernels.ProductKernel)
    )
    with by_cholesky():
        expected = outcomes(Deep(x, y, copy.deepcopy(plain)), x[:5], gpytorch.mlls.ExactMarginalLogLikelihood)
    check(outcomes(Deep(x, y, ours), x[:5], kg.ExactMarginalLogLikelihood), expected, 1e-4)
