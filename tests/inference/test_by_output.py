"""`ByOutput`, against Newton's method on the dense system."""

import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel
from torch.distributions import Normal, Poisson

import kron_gp as kg
from kron_gp.likelihoods import ByOutput, Censored

from dense import close, covariance, gappy, gaussian, matern, rand, randn, rows_of

STEPS = 15
EXPOSURE = 1 + 3 * rand(STEPS)


def data(*batch):
    counts = torch.poisson(20 * EXPOSURE.expand(*batch, -1), torch.Generator().manual_seed(0))
    return gappy(torch.stack([randn(*batch, STEPS), counts, randn(*batch, STEPS, seed=1).clamp_min(0)], -1), 0.2)


def parts(exposure=EXPOSURE):
    kernel = kg.KroneckerKernel(matern(1.5, 3.0), IndexKernel(3).double())
    return kernel, ByOutput([gaussian(0.2), kg.likelihoods.Poisson(exposure), Censored(0, noise=0.3).double()], axis=1)


def dense(kernel, likelihood, y):
    """The evidence, the mode, and the variances."""
    rows, seen = rows_of([torch.arange(STEPS), torch.arange(3)]), y.isfinite().flatten()
    prior, (first, _, third), y = covariance(kernel, rows, rows), likelihood.likelihoods, y.nan_to_num(0)

    def log_likelihood(f):
        f, rain = f.view(STEPS, 3), Normal(f.view(STEPS, 3)[:, 2], third.noise.sqrt())
        wet = torch.where(y[:, 2] > 0, rain.log_prob(y[:, 2]), torch.special.log_ndtr(-rain.mean / rain.stddev))
        each = (
            Normal(f[:, 0], first.noise.sqrt()).log_prob(y[:, 0]),
            Poisson(EXPOSURE * f[:, 1].exp()).log_prob(y[:, 1]),
            wet,
        )
        return torch.stack(each, 1).flatten()[seen].sum()

    f, identity = torch.tensor([0, 3.0, 0]).double().repeat(STEPS).requires_grad_(), torch.eye(3 * STEPS).double()
    for _ in range(12):
        (slope,) = torch.autograd.grad(log_likelihood(f), f, create_graph=True)
        weights = -torch.autograd.grad(slope.sum(), f, create_graph=True)[0]
        alpha = torch.linalg.solve(identity + weights[:, None] * prior, weights * f + slope)
        f = prior @ alpha
    whole = identity + weights[:, None] * prior
    evidence = log_likelihood(f) - alpha @ f / 2 - whole.logdet() / 2
    return evidence, f.view(STEPS, 3).detach(), (prior @ whole.inverse()).diagonal().view(STEPS, 3).detach()


def gradient(value, modules):
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, [p for m in modules for p in m.parameters()])])


def test_a_grid_in_a_batch_and_a_file(tmp_path):
    modules, y = parts(), data(2)
    model = kg.GridGP([range(STEPS), range(3)], y, *modules, gpytorch.means.ZeroMean())
    expected, mean, variance = dense(*modules, y[1])
    found = model.log_marginal_likelihood()[1]
    close(found, expected, 1e-7)
    close(gradient(found, modules), gradient(expected, modules), 1e-5)
    kg.save(model, tmp_path / "model.kgp")
    posterior = kg.load(tmp_path / "model.kgp").predict()
    close(posterior.mean[1], mean, 1e-6)
    close(posterior.variance[1], variance, 1e-6)


def test_each_output_has_its_own_predictive():
    modules, y = parts(), data()
    model = kg.GridGP([range(STEPS), range(3)], y, *modules, gpytorch.means.ZeroMean())
    posterior = model.predict()
    (mean, variance), predictive = posterior.marginals(), posterior.predictive()
    close(predictive.variance[:, 0], variance[:, 0] + 0.2)
    close(predictive.mean[:, 1], EXPOSURE * (mean + variance / 2)[:, 1].exp(), 1e-6)
    close(predictive.log_prob(0 * mean)[:, 2], torch.special.log_ndtr(-mean / (variance + 0.3).sqrt())[:, 2], 1e-6)
    low, draws = predictive.interval()[0], predictive.sample(3000)
    assert low[:, 0].min() < 0 and not low[:, 1].frac().any() and low[:, 2].min() == 0 == draws[..., 2].min()
    assert ((draws.mean(0) - predictive.mean).abs() < 0.1 * predictive.stddev).all()
    there = model.predict_at(torch.tensor([[4.0, 2], [4, 1], [4, 0]])).predictive(exposure=EXPOSURE[4])
    close(there.mean, predictive.mean[4].flip(0), 1e-4)
    assert (
        math.isfinite(kg.cross_validate(model, 3).log_density)
        and model.leave_one_out().mean[y.isfinite()].isfinite().all()
    )


class Mixed(kg.LaplaceGP):
    def __init__(self, x, y, kernel, likelihood):
        super().__init__(x, y, likelihood)
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))


def test_rows_in_a_laplace_gp_and_from_points(unrefined):
    y = data()
    seen, rows = y.isfinite().flatten(), torch.cat(rows_of([torch.arange(STEPS), torch.arange(3)]), 1)
    x, values, modules = rows[seen], y.flatten()[seen], parts(EXPOSURE[y[:, 1].isfinite()])
    model, (expected, mean, variance) = Mixed(x, values, *modules), dense(*modules, y)
    close(len(x) * kg.LaplaceMarginalLogLikelihood(model.likelihood, model)(model(x), values), expected, 1e-7)
    posterior = model.eval()(rows)
    close(posterior.mean, mean.flatten(), 1e-6)
    close(posterior.variance, variance.flatten(), 1e-5)
    by_row = parts(EXPOSURE.repeat_interleave(3)[seen])[1]
    grid = kg.GridGP.from_points(x, values, modules[0], likelihood=by_row, mean=gpytorch.means.ZeroMean())
    close(grid.log_marginal_likelihood(), expected, 1e-7)
    assert kg.fit(model, progress=False).history[-1] > expected


def test_a_fit_with_outputs_in_unlike_units():
    field = torch.sin(torch.arange(80.0).double() / 5)
    y = torch.stack([9e4 + 800 * field + 50 * randn(80), torch.poisson((field - 1).exp())], 1)
    y[60:, 1] = math.nan
    likelihood = ByOutput([gpytorch.likelihoods.GaussianLikelihood(), kg.likelihoods.Poisson()], -1)
    model = kg.GridGP(
        [range(80), range(2)], y, kg.KroneckerKernel(gpytorch.kernels.MaternKernel(), IndexKernel(2)), likelihood
    )
    assert kg.fit(model, progress=False).converged
    assert likelihood.likelihoods[0].noise.sqrt().item() == pytest.approx(50, rel=0.3)
    assert (model.predict().rate[60:, 1] - (field[60:] - 1).exp()).abs().max() < 0.5


def test_bad_input():
    kernel, likelihood = parts()
    with pytest.raises(ValueError, match="whole numbers"):
        kg.GridGP([range(STEPS), range(3)], data() + 0.5, kernel, likelihood)
    with pytest.raises(ValueError, match="likelihoods for 0 to 2"):
        kg.GridGP([range(STEPS), [0, 1, 3]], data(), kernel, likelihood)
    with pytest.raises(ValueError, match="axis=2"):
        kg.GridGP([range(STEPS), range(3)], data(), kernel, ByOutput(list(likelihood.likelihoods), 2))
    with pytest.raises(TypeError, match="not Categorical"):
        ByOutput([kg.likelihoods.Categorical(3)], 0)
