"""The samplers against quadrature, a joint-distribution test, and checkpoints."""

import math

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from gpytorch.priors import LogNormalPrior

import kron_gp as kg
from kron_gp.kernels import CompactKernel
from kron_gp.sampling import auxiliary
from kron_gp.sampling.mixing import diagnose
from kron_gp.sampling.sampler import Sampler
from kron_gp.training import pilot

from dense import (
    Dense,
    close,
    covariance,
    gaussian,
    matern,
    one_term,
    rand,
    randn,
    rbf,
    rows_of,
    seeded,
    stations,
    term,
)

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


@pytest.mark.long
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


@pytest.mark.long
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


@pytest.mark.long
def test_hamiltonian_moves_alone_against_quadrature():
    """On a scale that the data know well, so that no slice step is taken."""
    axes, y = stations(6, 10, 0.2)
    model = kg.GridGP(axes, y, term(1.0, rbf(0.3), matern(0.5, 1.0)), gaussian(0.01), ZeroMean(), logdet="nystrom")
    model.requires_grad_(False).kernel.raw_outputscale.requires_grad_()
    result = kg.gibbs(model, 160, warmup=10, progress=False)
    assert result.method == "whitened"
    nodes, logs = torch.linspace(-3, 1, 60).double(), []
    for node in nodes:
        model.kernel.outputscale = node.exp()
        logs.append(Dense(model).evidence().detach() - (node / 3) ** 2 / 2)
    weights, draws = torch.stack(logs).softmax(0), result.samples["kernel.outputscale"].log()
    within(draws, centre := weights @ nodes)
    within((draws - centre) ** 2, weights @ (nodes - centre) ** 2)
    assert diagnose(result.vectors)[1] > 80


def test_the_auxiliary_density_and_its_gradient():
    model = small().double()
    model.kernel.base_kernel.factors[0].requires_grad_().register_constraint("raw_lengthscale", Interval(0.1, 3))
    sampler, seen = Sampler(model, "whitened"), ~model.y.isnan()
    z, vector, (prior, system) = (rand(3, 5) * seen)[None], sampler.parameters.get() + 0.2, sampler.system()

    def dense(at):
        sampler.parameters.set(at)
        reference, noise = Dense(model), (model.likelihood.noise * model.likelihood.weights).expand(3, 5)[seen]
        matrix = reference.prior + torch.diag(noise)
        forms = reference.y @ torch.linalg.solve(matrix, reference.y) + z[0][seen] @ matrix @ z[0][seen]
        return (sampler.prior(at) - forms / 2).detach()

    value, slope = auxiliary._density(sampler, prior.planned(system).choice, z, vector)
    close(dense(vector), value)
    close(
        slope, torch.stack([dense(vector + h) - dense(vector - h) for h in 1e-5 * torch.eye(3).double()]) / 2e-5, 1e-5
    )


def test_diagnostics_and_the_warning():
    arviz, draws = pytest.importorskip("arviz"), randn(2, 600, 2)
    for step in range(1, 600):
        draws[:, step] += 0.7 * draws[:, step - 1]
    draws[0, :, 1] += 1
    r_hat, effective = diagnose(draws)
    close(r_hat, [float(arviz.rhat(x.numpy(), method="z_scale")) for x in draws.unbind(2)], 1e-3)
    close(effective[0], float(arviz.ess(draws[..., 0].numpy())), 0.05)
    with pytest.warns(kg.ApproximationWarning, match="R-hat"):
        kg.gibbs(small(), 8, warmup=0, chains=1, progress=False)


@pytest.mark.parametrize("short", [False, True])
def test_the_lapped_preconditioner(short):
    axes = [torch.arange(2.0 if short else 520.0), torch.arange(555.0) + 0.3 * rand(555)]
    kernel = term(1.0, CompactKernel(6.0), CompactKernel(9.0))
    kernel = kernel + term(0.2, rbf(1.0), CompactKernel(3.0)) if short else kernel
    solver = kg.solvers.IgnoreGaps(1e-9, preconditioner="lapped")
    model = kg.GridGP(axes, randn(*map(len, axes)), kernel, gaussian(0.1), solver=solver, logdet="lanczos")
    posterior, value = model.predict(), model.log_marginal_likelihood()
    error, model.solver, model.logdet = model.diagnostics.standard_error, None, "auto"
    close(posterior.mean, model.predict().mean)
    assert posterior.diagnostics.preconditioner == "lapped" and posterior.diagnostics.steps < 40
    assert abs(value - model.log_marginal_likelihood()) < 5 * error + 1e-6 and model.diagnostics.logdet == "exact"
    with pytest.raises(ValueError, match="banded axis"):
        kg.GridGP(*stations(), one_term(), solver=solver).predict().mean.sum()


@pytest.mark.long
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
    assert (summary["r_hat"].astype(float) < 1.1).all()
    assert (summary["ess_bulk"].astype(float) > 50).all()


def test_bad_requests():
    axes, y = stations()
    with pytest.raises(ValueError, match="Gaussian likelihood"):
        kg.gibbs(kg.GridGP(axes, y * 0, one_term(), kg.likelihoods.Poisson()))
    with pytest.raises(ValueError, match="exact marginal likelihood"):
        kg.gibbs(kg.GridGP(axes, y, one_term(), logdet="nystrom"), method="collapsed")
    with pytest.raises(ValueError, match="draws"):
        kg.gibbs(small(), 0)


@pytest.mark.filterwarnings("ignore:The chains may not have mixed")
def test_a_dear_model_nears_the_mode_on_pilots(iterative, monkeypatch):
    times = torch.arange(240.0)
    y = torch.sin(times / 5 + randn(3, 1)) + 0.3 * randn(3, 240)
    y[:, ::7] = y[0, 100:130] = torch.nan
    model = kg.GridGP(
        [torch.arange(3), times], y, ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(1.5)))
    )
    visits, evaluate = [], auxiliary._Posterior.evaluate
    monkeypatch.setattr(auxiliary._Posterior, "evaluate", lambda *given: visits.append(evaluate(*given)) or visits[-1])
    ends = []
    for threshold in (math.inf, 0):
        visits.clear()
        monkeypatch.setattr(pilot, "_ESTIMATE_FROM", threshold)
        kg.gibbs(model, 1, warmup=1, chains=1, method="whitened", progress=False)
        ends.append((visits[0].value, max(point.value for point in visits)))
    (plain_start, plain_end), (piloted_start, piloted_end) = ends
    assert piloted_start > plain_start + 10
    assert abs(piloted_end - plain_end) < 1
