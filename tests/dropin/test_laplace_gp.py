"""Counts in ordinary GPyTorch models."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, ProductKernel, ScaleKernel

import kron_gp as kg
from kron_gp.dropin.problem import problem_of
from kron_gp.likelihoods import Binomial, NegativeBinomial, Poisson, StudentT
from kron_gp.training.objective import Objective

from dense import close, finite_differences, gradient, one_term, rand, randn, rows_of, seeded, stations
from plain import build, station_rows


class Counts(kg.LaplaceGP):
    def __init__(self, x, y, kernel, likelihood):
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.to(y.dtype)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def value(self):
        objective = kg.LaplaceMarginalLogLikelihood(self.likelihood, self)
        value = objective(self(*self.train_inputs), self.train_targets)
        self.diagnostics = objective.diagnostics
        return value


def counts(repeats=0):
    x, latent = station_rows(repeats=repeats)
    return x, torch.poisson(2 * latent.tanh().exp(), generator=seeded())


def by_hand(x, y, exposure, test):
    """Poisson's Laplace approximation by dense Newton steps: the evidence, and the posterior at `test`."""
    kernel = build(ProductKernel, "scaled")
    prior, cross, f, identity = kernel(x).to_dense(), kernel(test, x).to_dense(), 0 * y, torch.eye(len(y))
    for _ in range(40):
        rate = exposure * f.exp()
        alpha = torch.linalg.solve(identity + rate[:, None] * prior, rate * f + y - rate)
        f = prior @ alpha
    value = torch.distributions.Poisson(rate).log_prob(y).sum() - (alpha @ f + (identity + rate * prior).logdet()) / 2
    joint = kernel(test).to_dense() - cross @ torch.linalg.solve(prior + torch.diag(1 / rate), cross.T)
    return value, cross @ alpha, joint


@pytest.mark.parametrize("repeats", [0, 15])
@pytest.mark.parametrize("product", [kg.KroneckerKernel, ProductKernel])
def test_against_dense_newton_steps(repeats, product, unrefined):
    (x, y), test = counts(repeats), 3 * rand(5, 3)
    exposure = 1 + rand(len(y))
    value, mean, joint = by_hand(x, y, exposure, test)
    model = Counts(x, y, build(product, "scaled"), Poisson(exposure))
    close(model.value() * len(y), value)
    posterior = model.eval()(test)
    close(posterior.mean, mean, 1e-5)
    close(posterior.covariance_matrix, joint, 1e-5)


@pytest.mark.parametrize("likelihood", [Poisson, NegativeBinomial, lambda: Binomial(30)])
def test_gradients(likelihood):
    model = Counts(*counts(5), build(kg.KroneckerKernel, "scaled"), likelihood())
    model.covar_module.register_prior("prior", gpytorch.priors.GammaPrior(2.0, 1.0).double(), "outputscale")
    close(gradient(model.value(), model), finite_differences(model.value, model), 1e-5)


def test_student_t_resists_an_outlier():
    x, y = station_rows()
    spoilt = y.index_put((torch.tensor(7),), y.new_tensor(50.0))
    clean, model = (Counts(x, own, build(kg.KroneckerKernel, "scaled"), StudentT()) for own in (y, spoilt))
    close(gradient(model.value(), model), finite_differences(model.value, model), 1e-4)
    assert (model.eval()(x[:20] + 0.01).mean - clean.eval()(x[:20] + 0.01).mean).abs().max() < 0.5


def test_the_posterior_in_the_hyperparameters():
    model = Counts(*counts(), build(kg.KroneckerKernel, "scaled"), Poisson())

    def moments():
        with gpytorch.settings.detach_test_caches(False):
            posterior = model.train().eval()(3 * rand(3, 3))
            return (posterior.mean + posterior.variance).sum()

    with pytest.warns(kg.ApproximationWarning, match="Laplace's own"):
        close(gradient(moments(), model), finite_differences(moments, model), 1e-4)


def test_batches_and_float32():
    (x, y), kernel = counts(), build(kg.KroneckerKernel, "scaled")
    both, test = torch.stack([y, y.flip(0)]), 3 * rand(3, 3)
    alone = [Counts(x, member, kernel, Poisson()) for member in both]
    values, means = torch.stack([m.value() for m in alone]), torch.stack([m.eval()(test).mean for m in alone])
    model = Counts(x.float(), both.float(), kernel, Poisson()).train()
    assert model.value().dtype == torch.float32
    close(model.value(), values, 1e-5)
    close(model.eval()(test.float()).mean, means, 1e-4)


def test_the_fiedler_bound_is_the_grid_models():
    axes, latent = stations()
    y = (2 * latent).exp().clamp_max(20).round()
    grid = kg.GridGP(axes, y, one_term(), Poisson(), logdet="fiedler")
    seen, kernel = ~y.isnan().flatten(), build(kg.KroneckerKernel, "scaled")
    kernel.base_kernel = kg.KroneckerKernel(*kernel.base_kernel.factors, logdet="fiedler")
    model = Counts(torch.cat(rows_of(axes), 1)[seen], y.flatten()[seen], kernel, Poisson())
    value, expected = model.value() * seen.sum(), grid.log_marginal_likelihood()
    assert "fiedler" in model.diagnostics.logdet.lower()
    close(value, expected)
    close(gradient(value, model).sort().values, gradient(expected, grid).sort().values, 1e-5)


def test_refusals():
    x, y = counts()
    with pytest.raises(TypeError, match="ExactGP"):
        Counts(x, y, one_term(), gpytorch.likelihoods.GaussianLikelihood())
    with pytest.raises(ValueError, match="count"):
        Counts(x, y - 5, one_term(), Poisson())


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.kernel = build(kg.KroneckerKernel, "scaled")

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


@pytest.mark.filterwarnings("ignore:These .* rows form no useful grid")  # inducing points move
@pytest.mark.parametrize("likelihood", [Poisson(2.0), NegativeBinomial(), Binomial(30)])
def test_our_likelihoods_in_the_variational_bound(likelihood):
    x, y = counts()
    model = Sparse(x[:10]).double()
    latent = model(x)
    value = gpytorch.mlls.VariationalELBO(likelihood.double(), model, len(y))(latent, y)
    nodes = torch.linspace(-9, 9, 2001, dtype=torch.float64)[:, None]
    densities = likelihood(latent.mean + latent.stddev * nodes).log_prob(y)
    expected = (densities * (-(nodes**2) / 2).softmax(0)).sum() - model.variational_strategy.kl_divergence()
    close(value * len(y), expected)
    assert gradient(value, model).abs().sum() > 0


@pytest.mark.parametrize("unit", [0.01, 1.0])
def test_rows_without_a_target_add_nothing_to_the_curvature(unit):
    x = torch.cartesian_prod(torch.arange(6.0), torch.arange(8.0)).double()
    y = unit * (x.sum(1).sin() + 0.3 * randn(48))
    seen = torch.arange(48) % 5 > 0

    def curvature(rows, targets):
        kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel())).double()
        kernel.outputscale = unit**2
        model = Counts(rows, targets, kernel, StudentT(0.1 * unit**2, 5.0))
        objective = Objective(model, lambda warm: problem_of(model, warm))
        return objective.curvature(objective.evaluate(objective.parameters.get())).diagonal()

    torch.testing.assert_close(curvature(x, y.where(seen, torch.nan)), curvature(x[seen], y[seen]), rtol=1e-3, atol=0)
