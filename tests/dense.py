"""Independent dense float64 computations to check against, and small problems to check on."""

import math

import gpytorch
import torch
from gpytorch.kernels import AdditiveKernel, MaternKernel, RBFKernel, ScaleKernel

import kron_gp as kg


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def rand(*shape, seed=0):
    return torch.rand(shape, generator=seeded(seed), dtype=torch.float64)


def randn(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def with_lengthscale(kernel, value):
    kernel = kernel.double()
    kernel.lengthscale = torch.as_tensor(value, dtype=torch.float64)
    return kernel


def matern(nu, lengthscale, **options):
    return with_lengthscale(MaternKernel(nu, **options), lengthscale)


def rbf(lengthscale, **options):
    return with_lengthscale(RBFKernel(**options), lengthscale)


def scaled(kernel, scale):
    kernel = ScaleKernel(kernel).double()
    kernel.outputscale = torch.tensor(scale, dtype=torch.float64)
    return kernel


def term(scale, *factors):
    return scaled(kg.KroneckerKernel(*factors), scale)


def gaussian(noise):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.GreaterThan(1e-9)
    ).double()
    likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return likelihood


def gappy(y, share, seed=1):
    return y.masked_fill(rand(*y.shape, seed=seed) < share, math.nan)


def stations(sites=9, steps=14, gaps=0.3, seed=0):
    """Scattered sites and uneven, unsorted times."""
    axes = [3 * rand(sites, 2, seed=seed), steps * rand(steps, seed=seed + 1)]
    y = torch.sin(axes[0][:, :1] + axes[1] / 2) + 0.3 * randn(sites, steps, seed=seed) + 0.5
    return axes, gappy(y, gaps, seed + 2)


def one_term():
    return term(1.3, matern(1.5, 1.2), matern(0.5, 3.0))


def two_terms():
    return one_term() + term(0.4, rbf(0.6), matern(1.5, 7.0))


def rows_of(axes):
    """Each axis's coordinates for every cell, in C order."""
    axes = [torch.as_tensor(axis, dtype=torch.float64).reshape(len(axis), -1) for axis in axes]
    index = torch.cartesian_prod(*(torch.arange(len(axis)) for axis in axes)).reshape(-1, len(axes))
    return [axis[index[:, number]] for number, axis in enumerate(axes)]


def covariance(kernel, left, right):
    """The kernel cell by cell, with no Kronecker algebra."""
    if isinstance(kernel, kg.KroneckerKernel):
        return math.prod(factor(a, b).to_dense() for factor, a, b in zip(kernel.factors, left, right, strict=True))
    if isinstance(kernel, AdditiveKernel):
        return sum(covariance(part, left, right) for part in kernel.kernels)
    if isinstance(kernel, ScaleKernel):
        return kernel.outputscale * covariance(kernel.base_kernel, left, right)
    return kernel(torch.cat(left, 1), torch.cat(right, 1)).to_dense()


class Dense:
    """The textbook computation for an unbatched model."""

    def __init__(self, model, y=None):
        self.model = model
        y = (model.y if y is None else y).flatten().double()
        self.seen = ~y.isnan()
        self.y = y[self.seen]
        self.rows = [rows[self.seen] for rows in rows_of(model.axes)]
        self.prior = covariance(model.kernel, self.rows, self.rows)
        self.offset = self.prior_mean(rows_of(model.axes))[self.seen]

    def prior_mean(self, rows):
        mean = self.model.mean
        return mean(mean.covariates).flatten() if isinstance(mean, kg.CovariateMean) else mean(torch.cat(rows, 1))

    @property
    def noise(self):
        likelihood = self.model.likelihood
        noise = likelihood.noise * getattr(likelihood, "weights", 1)
        return noise.expand(*[len(axis) for axis in self.model.axes]).flatten()[self.seen]

    def evidence(self):
        normal = torch.distributions.MultivariateNormal(
            self.offset, self.prior + torch.diag(self.noise), validate_args=False
        )
        return normal.log_prob(self.y)

    def _weights_and_inverse(self):
        inverse = torch.linalg.inv(self.prior + torch.diag(self.noise))
        return inverse @ (self.y - self.offset), inverse

    @torch.no_grad()
    def posterior(self, rows):
        cross = covariance(self.model.kernel, rows, self.rows)
        weights, inverse = self._weights_and_inverse()
        return self.prior_mean(rows) + cross @ weights, covariance(
            self.model.kernel, rows, rows
        ) - cross @ inverse @ cross.T


class DenseLaplace(Dense):
    """Newton's method on the dense matrix, given the log density from `torch.distributions`."""

    def __init__(self, model, log_prob):
        super().__init__(model)
        self.log_prob = lambda f: log_prob(self.y, f, self.seen).sum()
        self.prior, self.offset = self.prior.detach(), self.offset.detach()
        alpha, identity = torch.zeros_like(self.y), torch.eye(len(self.y), dtype=torch.float64)

        def objective(a):
            return (self.log_prob(self.offset + self.prior @ a) - a @ self.prior @ a / 2).nan_to_num(-math.inf).item()

        for _ in range(200):
            with torch.enable_grad():
                f = (self.offset + self.prior @ alpha).requires_grad_()
                (slope,) = torch.autograd.grad(self.log_prob(f), f, create_graph=True)
                self.curvature = -torch.autograd.grad(slope.sum(), f)[0]
            step = torch.linalg.solve(identity + self.curvature[:, None] * self.prior, slope.detach() - alpha)
            while (self.prior @ step).abs().max() > 1e-3 and objective(alpha + step) < objective(alpha):
                step = step / 2
            alpha = alpha + step
            if (self.prior @ step).abs().max() < 1e-11:
                break
        self.alpha = alpha
        self.logdet = torch.logdet(identity + self.curvature[:, None] * self.prior)
        self.value = objective(alpha) - self.logdet.item() / 2

    def _weights_and_inverse(self):
        return self.alpha, torch.linalg.inv(self.prior + torch.diag(1 / self.curvature))


def gradient(value, model):
    parts = torch.autograd.grad(value.sum(), [p for p in model.parameters() if p.requires_grad], materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


def finite_differences(function, model, step=1e-5):
    slopes = []
    for parameter in model.parameters():
        for number in range(parameter.numel()):
            values = []
            for move in (step, -2 * step, step):
                parameter.data.view(-1)[number] += move
                values.append(function() if len(values) < 2 else None)
            slopes.append((values[0] - values[1]) / (2 * step))
    return torch.tensor(slopes, dtype=torch.float64)


def close(actual, expected, tolerance=1e-6):
    actual, expected = (torch.as_tensor(x, dtype=torch.float64).detach().cpu() for x in (actual, expected))
    torch.testing.assert_close(actual.flatten(), expected.flatten(), rtol=tolerance, atol=tolerance)


def check_posterior(posterior, reference, rows, tolerance=1e-6):
    mean, joint = reference.posterior(rows)
    close(posterior.mean, mean, tolerance)
    close(posterior.variance, joint.diagonal(), tolerance)
    assert not posterior.variance_error.any()


def check_model(model, tolerance=1e-6):
    """Likelihood, gradient, mean and variance against the dense computation."""
    reference, value = Dense(model), model.log_marginal_likelihood()
    expected = reference.evidence()
    close(value, expected, tolerance)
    close(gradient(value, model), gradient(expected, model), 10 * tolerance)
    check_posterior(model.predict(), reference, rows_of(model.axes), 10 * tolerance)


def check_samples(samples, mean, joint):
    """Mean and covariance within five standard errors."""
    samples, variance = samples.flatten(1).double(), joint.diagonal()
    assert ((samples.mean(0) - mean).abs() <= 5 * (variance / len(samples)).sqrt() + 1e-5).all()
    error = ((joint.square() + variance * variance[:, None]) / len(samples)).sqrt()
    assert ((samples.T.cov() - joint).abs() <= 5 * error + 1e-5).all()
