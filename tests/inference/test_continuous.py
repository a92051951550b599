"""Student's, the gamma and the censored likelihood, against SciPy and dense computations."""

import numpy
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy import stats

import kron_gp as kg
from kron_gp.likelihoods import Censored, Gamma, StudentT
from kron_gp.models.predictive import predictive_of

from dense import Dense, close, gradient, one_term, randn, seeded, stations

KINDS = {
    "student": lambda: StudentT(0.09, 4.0),
    "gamma": lambda: Gamma(3.0),
    "censored": lambda: Censored(-0.5, 0.8, 0.09),
}
each_kind = pytest.mark.parametrize("kind", KINDS)
both = pytest.mark.parametrize("inference", ["laplace", "variational"])


def by_scipy(kind, f):
    return {"student": stats.t(4, f, 0.3), "gamma": stats.gamma(3, scale=numpy.exp(f) / 3)}.get(
        kind, stats.norm(f, 0.3)
    )


def small(kind, **options):
    axes, y = stations(4, 7)
    y[1, 3] = 6.0
    return kg.GridGP(axes, y.exp() if kind == "gamma" else y, one_term(), KINDS[kind](), **options)


def dense_laplace(model):
    """Autograd follows plain reweighted least squares all the way to the mode."""
    dense, likelihood = Dense(model), model.likelihood
    f = likelihood.guess(dense.y)
    for _ in range(120):
        slope, w = likelihood.derivatives(dense.y, f)
        inner = torch.eye(len(f)) + w[:, None] * dense.prior
        weights = torch.linalg.solve(inner, slope + w * (f - dense.offset))
        f = dense.offset + dense.prior @ weights
    return likelihood.log_prob(dense.y, f).sum() - (weights @ (f - dense.offset) + inner.logdet()) / 2, f


@each_kind
def test_densities_and_derivatives(kind):
    likelihood, f = KINDS[kind]().double(), 3 * randn(40).requires_grad_()
    y = randn(40, seed=5).exp() if kind == "gamma" else randn(40, seed=5)
    given = by_scipy(kind, f.detach().numpy())
    expected = given.logpdf(y)
    if kind == "censored":
        expected = numpy.select([y <= -0.5, y >= 0.8], [given.logcdf(-0.5), given.logsf(0.8)], expected)
    close(likelihood.log_prob(y, f), torch.tensor(expected))
    (slope, w), excess = likelihood.derivatives(y, f), likelihood.excess(y, f)
    close(
        torch.stack([slope, w if excess is None else w - excess]),
        torch.stack(kg.likelihoods.LogConcave.derivatives(likelihood, y, f)),
    )


@each_kind
@pytest.mark.parametrize("solver", [None, kg.solvers.StateSpace()])
def test_laplace_against_dense(kind, solver):
    model = small(kind, solver=solver)
    (expected, mode), value = dense_laplace(model), model.log_marginal_likelihood()
    assert model.diagnostics.solver == ("StateSpace" if solver else "Cholesky")
    close(value, expected, 1e-5)
    close(gradient(value, model), gradient(expected, model), 1e-4)
    close(model.predict().mean[~model.y.isnan()], mode, 1e-4)


def test_students_bound_against_dense_updates():
    """Mean-field updates of the field and of each cell's gamma precision, and their bound term by term."""
    model, distributions = small("student", inference="variational"), torch.distributions
    dense, nu, noise = Dense(model), model.likelihood.deg_free, model.likelihood.noise
    with torch.no_grad():
        precision = distributions.Gamma((nu + 1) / 2, torch.ones_like(dense.y) * nu / 2)
        for _ in range(200):
            joint = torch.linalg.inv(dense.prior.inverse() + torch.diag(precision.mean / noise))
            mean = dense.offset + joint @ (precision.mean / noise * (dense.y - dense.offset))
            squares = (dense.y - mean).square() + joint.diagonal()
            precision = distributions.Gamma((nu + 1) / 2, (nu + squares / noise) / 2)
    logs = precision.concentration.digamma() - precision.rate.log() - torch.log(2 * torch.pi * noise)
    field = distributions.MultivariateNormal(mean, (joint + joint.T) / 2)
    expected = (logs - precision.mean * squares / noise).sum() / 2
    expected = expected - distributions.kl_divergence(precision, distributions.Gamma(nu / 2, nu / 2)).sum()
    expected = expected - distributions.kl_divergence(
        field, distributions.MultivariateNormal(dense.offset, dense.prior)
    )
    value = model.log_marginal_likelihood()
    close(value, expected)
    close(gradient(value, model), gradient(expected, model), 1e-4)


@each_kind
def test_predictives_against_scipy(kind):
    mean, variance = torch.tensor([0.1, 0.6]).double(), torch.tensor([0.02, 0.5]).double()
    found, z = predictive_of(mean, variance, KINDS[kind]().double()), numpy.linspace(-9, 9, 2001)[:, None]
    given, weights = by_scipy(kind, mean.numpy() + variance.sqrt().numpy() * z), stats.norm.pdf(z[:, 0]) * 0.009
    y = torch.tensor([0.3 if kind == "censored" else 9.0, 0.5]).double()
    close(found.log_prob(y), torch.tensor(weights @ given.pdf(y.numpy())).log(), 1e-5)
    for end, level in zip(found.interval(0.1), (0.45, 0.55), strict=True):
        close(torch.tensor(weights @ given.cdf(end.numpy())), [level] * 2, 1e-5)
    draws = by_scipy(kind, (mean + variance.sqrt() * randn(400_000, 2)).numpy()).rvs(random_state=0)
    draws = torch.tensor(draws.clip(-0.5, 0.8) if kind == "censored" else draws)
    close(found.mean, draws.mean(0), 0.01)
    close(found.stddev, draws.std(0), 0.03)


def fitted(y, likelihood=None, **options):
    kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel()))
    model = kg.GridGP([torch.arange(float(n)) for n in y.shape], y, kernel, likelihood, **options)
    assert kg.fit(model, tolerance=0.1, progress=False).converged
    return model


def waves(side):
    steps = torch.arange(side).double()
    return torch.sin(steps[:, None] / 4) * torch.cos(steps / 5) + 0.5 * torch.sin((steps[:, None] + steps) / 7)


@both
@pytest.mark.parametrize(("unit", "size"), [(1e-4, 2.0), (1e3, 50.0)])
@pytest.mark.long
def test_five_gross_outliers_cost_little(inference, unit, size):
    truth = waves(30)
    y = truth + 0.2 * randn(30, 30)
    clean = (fitted(y).predict().mean - truth).norm()
    y.view(-1)[37::190] += size
    robust = fitted(unit * y, StudentT(), inference=inference).predict().mean / unit
    assert (robust - truth).norm() < 1.1 * clean


@both
@pytest.mark.long
def test_censoring_and_skew_are_seen_through(inference, tmp_path):
    truth, limit = waves(16), torch.linspace(-0.2, 0.2, 16).double()
    y = (truth + 0.1 * randn(16, 16)).maximum(limit)
    censored = fitted(y, Censored(limit), inference=inference)
    assert (censored.predict().mean - truth).norm() < 0.6 * (fitted(y).predict().mean - truth).norm()
    with pytest.raises(ValueError, match="Pass lower="):
        censored.predict([None, [1.5]]).predictive()
    assert censored.predict([None, [1.5]]).predictive(lower=-0.1).interval()[0].min() == -0.1
    skewed = fitted(truth.exp() * torch._standard_gamma(0 * y + 8, seeded()) / 8, Gamma(), inference=inference)
    assert 6 < skewed.likelihood.concentration < 10.5 and (skewed.predict().rate.log() - truth).std() < 0.12
    for model in (censored, skewed, small("student", inference=inference)):
        kg.save(model, tmp_path / "model.kgp")
        close(kg.load(tmp_path / "model.kgp").log_marginal_likelihood(), model.log_marginal_likelihood(), 1e-5)


def test_refusals():
    axes, y = stations()
    for make, message in (
        (Censored, "needs a limit"),
        (lambda: Censored(1.0, 0.5), "below upper"),
        (Gamma, "positive values"),
        (lambda: StudentT(deg_free=1.0), "exceed 2"),
    ):
        with pytest.raises(ValueError, match=message):
            kg.GridGP(axes, y, one_term(), make())
