"""The samplers against quadrature, a joint-distribution test, and checkpoints."""

import math

import pytest
import torch
from gpytorch.means import ZeroMean
from gpytorch.priors import LogNormalPrior

import kron_gp as kg
from kron_gp.kernels import CompactKernel
from kron_gp.sampling.sampler import Sampler

from dense import Dense, close, covariance, gaussian, matern, one_term, rand, rbf, rows_of, seeded, stations, term

both = pytest.mark.parametrize("method", ["collapsed", "whitened"])


def small():
    """A free cut-off and a free noise scale, under log-normal priors."""
    axes, y = stations(3, 5, 0.2)
    time = CompactKernel(4.0, lengthscale_prior=LogNormalPrior(1.2, 0.5))
    kernel = term(1.0, rbf(1.0).requires_grad_(False), time)
    kernel.raw_outputscale.requires_grad_(False)
    likelihood = kg.likelihoods.ScaledNoise(0.5 + rand(3, 1), noise_prior=LogNormalPrior(-1.0, 0.6))
    return kg.GridGP(axes, y, kernel, likelihood, ZeroMean())


def within(draws, expected, errors=4.5):
    """By batch means, which allow for autocorrelation."""
    means = draws.flatten().view(20, -1).mean(1)
    assert abs(means.mean() - expected) < errors * means.std() / math.sqrt(20)


@both
def test_against_quadrature(method):
    model = small()
    result = kg.gibbs(model, 500, warmup=40, method=method, progress=False)
    assert result.method == method
    close(model.kernel.base_kernel.factors[1].cutoff, 4.0)
    nodes = torch.cartesian_prod(1.2 + 0.5 * torch.linspace(-4, 4, 17), -1 + 0.6 * torch.linspace(-4, 4, 17)).double()
    new, logs, moments = [model.axes[0], torch.tensor([0.5, 6.0])], [], []
    for cutoff, noise in nodes:
        model.kernel.base_kernel.factors[1].cutoff, model.likelihood.noise = cutoff.exp(), noise.exp()
        reference = Dense(model)
        logs.append(reference.evidence().detach() - ((cutoff - 1.2) / 0.5) ** 2 / 2 - ((noise + 1) / 0.6) ** 2 / 2)
        mean, joint = reference.posterior(
            [torch.cat(pair) for pair in zip(rows_of(model.axes), rows_of(new), strict=True)]
        )
        moments.append(torch.stack([mean, joint.diagonal() + mean**2]))
    weights = torch.stack(logs).softmax(0)
    for name, values in zip(["kernel.base_kernel.factors.1.lengthscale", "likelihood.noise"], nodes.T, strict=True):
        within(result.samples[name].log(), weights @ values)
        within(result.samples[name].log() ** 2, weights @ values**2)
    mean, square = torch.tensordot(weights, torch.stack(moments), 1)
    averaged = result.predict(new, draws=100)
    close(torch.cat([result.mean.flatten(), averaged.mean.flatten()]), mean, 0.07)
    close(torch.cat([result.variance.flatten(), averaged.variance.flatten()]), square - mean**2, 0.08)
    assert averaged.sample(3).shape == (3, 3, 2)


@both
def test_joint_distribution(method):
    """Geweke: redrawing the data from the fields between sweeps must leave the prior invariant."""
    model, source = small(), seeded()
    sampler = Sampler(model, method)
    vector, trace = sampler.parameters.get(), []
    for _ in range(800):
        vector, _, (field,) = sampler.sweep(vector, 1.5 * torch.eye(2, dtype=torch.float64), source)
        spread = (model.likelihood.noise * model.likelihood.weights).sqrt().detach()
        model.y = field + spread * torch.randn(field.shape, generator=source) + 0 * model.y
        trace.append(torch.cat([vector, field.square().mean()[None]]))
    cutoff, noise, power = torch.stack(trace).T
    for draws, expected in (
        (cutoff, 1.2),
        (noise, -1),
        ((cutoff - 1.2) ** 2, 0.25),
        ((noise + 1) ** 2, 0.36),
        (power, 1),
    ):
        within(draws, expected)


def test_each_terms_field_has_its_dense_moments():
    axes, y = stations(3, 600, 0.5)
    kernel = term(1.0, rbf(1.0), CompactKernel(9.0)) + term(0.4, rbf(0.3), matern(1.5, 50.0))
    model = kg.GridGP(axes, y, kernel, gaussian(0.1)).requires_grad_(False)
    assert "Markov and banded" in model.plan().grid
    result, reference = kg.gibbs(model, 100, warmup=0, chains=1, progress=False), Dense(model)
    weights, inverse = reference._weights_and_inverse()
    for mean, variance, part in zip(result.term_means, result.term_variances, kernel.kernels, strict=True):
        cross = covariance(part, rows_of(axes), reference.rows)
        exact = part.outputscale - (cross @ inverse * cross).sum(1)
        assert 0.6 < ((mean.flatten() - cross @ weights) / (exact / 100).sqrt()).square().mean().sqrt() < 1.4
        close((variance.flatten() / exact).mean(), 1, 0.04)


@both
def test_seeds_and_checkpoints_give_the_same_chain(method, tmp_path, monkeypatch):
    options = {"warmup": 4, "method": method, "progress": False}
    model, path = kg.GridGP(*stations(4, 6), one_term()), tmp_path / "chain.kgp"
    whole = kg.gibbs(model, 6, **options)
    sweep, calls = Sampler.sweep, []
    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "sweep", lambda *a: sweep(*a) if calls.append(0) or len(calls) < 6 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            kg.gibbs(model, 3, checkpoint=path, **options)
    kg.gibbs(model, 3, checkpoint=path, **options)
    resumed = kg.gibbs(model, 6, checkpoint=path, **options)
    for name, values in whole.samples.items():
        assert torch.equal(values, resumed.samples[name])
        assert not torch.equal(values[0], values[1])
    assert torch.equal(whole.variance, resumed.variance)
    with pytest.raises(ValueError, match="another model"):
        kg.gibbs(model, 6, checkpoint=path, seed=1, **options)


def test_arviz_export():
    arviz = pytest.importorskip("arviz")
    summary = arviz.summary(kg.gibbs(small(), 100, warmup=20, progress=False).to_arviz())
    assert (summary["r_hat"] < 1.1).all()
    assert (summary["ess_bulk"] > 50).all()


def test_bad_requests():
    axes, y = stations()
    with pytest.raises(ValueError, match="Gaussian likelihood"):
        kg.gibbs(kg.GridGP(axes, y * 0, one_term(), kg.likelihoods.Poisson()))
    with pytest.raises(ValueError, match="exact marginal likelihood"):
        kg.gibbs(kg.GridGP(axes, y, one_term(), logdet="nystrom"), method="collapsed")
    with pytest.raises(ValueError, match="draws"):
        kg.gibbs(small(), 0)
