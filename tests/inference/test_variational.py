"""The variational Gaussian against dense computations, and expected counts against elliptical slice sampling."""

import math

import numpy
import pytest
import torch
import xarray
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg
from kron_gp.likelihoods import Binomial, Censored, Gamma, LogConcave, NegativeBinomial, Poisson
from kron_gp.likelihoods.averaged import averaged
from kron_gp.solvers import IgnoreGaps, StateSpace

from dense import Dense, close, gappy, gradient, matern, one_term, randn, seeded, stations, term, two_terms

NODES, WEIGHTS = (torch.tensor(x) for x in numpy.polynomial.hermite_e.hermegauss(100))


def counts(likelihood=None, kernel=one_term, batch=None, **options):
    axes, latent = stations(4, 7)
    y = (1.5 * latent).exp().clamp_max(9).floor()
    y = y + isinstance(likelihood, Gamma)
    y = y if batch is None else torch.stack([y, y.flip(1)])[batch]
    return kg.GridGP(axes, y, kernel(), likelihood or Poisson(), inference="variational", **options)


def by_lbfgs(model):
    """The bound maximised over a whitened mean and root; and the Gaussian's marginals on the observed cells."""
    size = int((~model.y.isnan()).sum())
    centre, root = torch.zeros(size).double().requires_grad_(), (0.5 * torch.eye(size)).double().requires_grad_()

    def bound(dense):
        factor, lower = torch.linalg.cholesky(dense.prior), root.tril()
        mean, variance = dense.offset + factor @ centre, (factor @ lower).square().sum(1)
        logs = model.likelihood.log_prob(dense.y, mean + variance.sqrt() * NODES[:, None])
        divergence = (centre @ centre + lower.square().sum() - size) / 2 - lower.diagonal().abs().log().sum()
        return (WEIGHTS / WEIGHTS.sum() @ logs).sum() - divergence, mean, variance

    def closure():
        loss = -bound(fixed)[0]
        centre.grad, root.grad = torch.autograd.grad(loss, [centre, root])
        return loss

    with torch.no_grad():
        fixed = Dense(model)
    options = {"tolerance_grad": 1e-9, "tolerance_change": 1e-15, "line_search_fn": "strong_wolfe"}
    torch.optim.LBFGS([centre, root], max_iter=300, history_size=20, **options).step(closure)
    return bound(Dense(model))


@pytest.mark.parametrize(
    ("likelihood", "kernel", "solver"),
    [
        (Poisson, one_term, None),
        (NegativeBinomial, two_terms, None),
        (lambda: Binomial(9), one_term, StateSpace()),
        (Gamma, one_term, None),
        (lambda: Censored(0, 5), one_term, None),
    ],
)
def test_against_a_dense_optimiser(likelihood, kernel, solver):
    model = counts(likelihood(), kernel, solver=solver)
    (expected, mean, variance), value = by_lbfgs(model), model.log_marginal_likelihood()
    assert model.diagnostics.solver == ("StateSpace" if solver else "Cholesky") and "variational" in str(model.plan())
    close(value, expected)
    close(gradient(value, model), gradient(expected, model), 1e-4)
    posterior, seen = model.predict(), ~model.y.isnan()
    close(posterior.mean[seen], mean, 1e-4)
    close(posterior.variance[seen], variance, 1e-4)


def test_batches_and_cg():
    both, alone = counts(batch=slice(None)), [counts(batch=member) for member in range(2)]
    values = torch.stack([model.log_marginal_likelihood() for model in alone])
    close(both.log_marginal_likelihood(), values)
    close(
        gradient(both.log_marginal_likelihood(), both),
        sum(gradient(v, m) for v, m in zip(values, alone, strict=True)),
        1e-4,
    )
    posterior = counts(solver=IgnoreGaps()).predict()
    close(posterior.rate, alone[0].predict().rate, 1e-4)
    assert posterior.diagnostics.solver == "IgnoreGaps"


def test_sampled_variances_settle(monkeypatch):
    y = gappy(torch.poisson(0.3 * randn(20, 20).exp(), generator=seeded()), 0.2)
    axes, kernel = [torch.arange(20.0)] * 2, term(1.0, matern(1.5, 3.0), matern(1.5, 3.0))
    exact = kg.GridGP(axes, y, kernel, Poisson(), inference="variational")
    value, rate = exact.log_marginal_likelihood(), exact.predict().rate
    monkeypatch.setattr("kron_gp.inference.field.Field.affords_exact", lambda *_: False)
    model = kg.GridGP(axes, y, kernel, Poisson(), inference="variational")
    assert abs(model.log_marginal_likelihood() - value) < 0.3
    assert (model.predict().rate / rate - 1).abs().mean() < 0.04


def by_elliptical_slices(model, chains=200, steps=500):
    """Expected counts on a complete grid (Murray, Adams and MacKay 2010)."""
    with torch.no_grad():
        dense = Dense(model)
    root, y, offset, source = (
        torch.linalg.cholesky(dense.prior).numpy(),
        dense.y.numpy(),
        dense.offset.detach().numpy(),
        numpy.random.default_rng(0),
    )

    r = float(model.likelihood.dispersion.detach()) if isinstance(model.likelihood, NegativeBinomial) else 1e9

    def log_likelihood(f):
        return (y * f - (y + r) * numpy.log1p(numpy.exp(f + offset) / r)).sum(1)

    f, total = numpy.zeros((chains, len(y))), 0
    for step in range(steps):
        other, level = source.normal(size=f.shape) @ root.T, log_likelihood(f) + numpy.log(source.random(chains))
        angle = 2 * math.pi * source.random(chains)
        low, high = angle - 2 * math.pi, angle
        while (
            refused := log_likelihood(new := f * numpy.cos(angle)[:, None] + other * numpy.sin(angle)[:, None]) < level
        ).any():
            low, high = numpy.where(angle < 0, angle, low), numpy.where(angle < 0, high, angle)
            angle = numpy.where(refused, source.uniform(low, high), angle)
        f = new
        total = total + numpy.exp(f + offset).mean(0) * (step >= steps // 2)
    return torch.tensor(total / (steps // 2))


@pytest.mark.parametrize("inference", ["laplace", "variational"])
@pytest.mark.parametrize("likelihood", [Poisson, lambda: NegativeBinomial(dispersion=8.0)])
@pytest.mark.parametrize("counts", [[[4, 6, 1], [3, 2, 2]], [[1, 0, 0], [0, 0, 1]]])
@pytest.mark.long
def test_sparse_counts_against_elliptical_slices(inference, likelihood, counts):
    y = torch.zeros(2, 12).double()
    y[:, :3] = torch.tensor(counts)
    model = kg.GridGP(
        [[0, 1], torch.arange(12.0)],
        y,
        term(4.0, matern(1.5, 2.0), matern(1.5, 4.0)),
        likelihood(),
        inference=inference,
    )
    model.mean.constant = -1.0
    rate, expected = model.predict().rate.flatten(), by_elliptical_slices(model)
    assert (rate / expected - 1).abs().max() < 0.1 and abs(rate.sum() / expected.sum() - 1) < 0.03


def unset():
    return ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel()))


@pytest.mark.parametrize("inference", ["laplace", "variational"])
@pytest.mark.long
def test_a_long_stretch_of_zeros(inference, tmp_path):
    y = torch.poisson(torch.full((4, 80), 30.0), generator=seeded()).double()
    y[:, 20:59] = 0
    model = kg.GridGP([torch.arange(4.0), torch.arange(80.0)], y, unset(), Poisson(), inference=inference)
    assert kg.fit(model, tolerance=0.1, progress=False).converged
    rate = model.predict().rate
    assert rate[:, 22:57].max() < 1 and abs(rate.sum() / y.sum() - 1) < 0.03
    assert model.predict_at([[1.5, 40.5]]).predictive().mean < 1
    kg.save(model, tmp_path / "model.kgp")
    close(kg.load(tmp_path / "model.kgp").log_marginal_likelihood(), model.log_marginal_likelihood())


@pytest.mark.parametrize("inference", ["laplace", "variational"])
@pytest.mark.long
def test_events_in_one_corner(inference):
    events = 1 + 0.4 * randn(3000, 2).clamp(-2.4, 2.4).numpy()
    grid = kg.bin_events(events, cell=0.5, window=[(0, 0), (8, 0), (8, 8), (0, 8)])
    model = kg.GridGP(grid.axes, grid.counts, unset(), NegativeBinomial(grid.exposure), inference=inference)
    kg.fit(model, tolerance=0.5, progress=False)
    assert abs(model.predict().predictive().mean.sum() / 3000 - 1) < 0.03


def test_refined_rates_have_slopes():
    y = torch.poisson(torch.full((4, 30), 5.0), generator=seeded()).double()
    y[:, 8:22] = 0
    kernel = term(9.0, matern(1.5, 3.0), matern(1.5, 6.0))
    model = kg.GridGP([torch.arange(4.0), torch.arange(30.0)], y, kernel, Poisson())
    points = torch.tensor([[1.5, 9.3], [0.2, 15.5]], dtype=torch.float64)
    assert model.predict_at(points).refinement is not None
    moving = points.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(model.predict_at(moving).rate.log().sum(), moving)
    ends = [model.predict_at(points + points.new_tensor([0, step])).rate.log() for step in (1e-4, -1e-4)]
    close(slopes[:, 1], (ends[0] - ends[1]) / 2e-4, 1e-4)


def test_narrow_marginals_are_left_as_they_are():
    axes, latent = stations()
    model = kg.GridGP(axes, (20 * latent.tanh().exp()).round(), one_term(), Poisson())
    posterior = model.predict()
    close(posterior.rate, (posterior.mean + posterior.variance / 2).exp())


def test_the_tilted_bound_and_its_derivatives():
    y, f, variance = torch.arange(40.0).double() % 5, 6 * randn(40), torch.logspace(-4, 2, 40).double()
    likelihood = NegativeBinomial(dispersion=2.0).double()
    bound, exact = averaged(likelihood, variance.requires_grad_(), for_rates=True), averaged(likelihood, variance)
    values = bound.log_prob(y, f)
    assert (values <= exact.log_prob(y, f) + 1e-7).all()
    close(values[:8], exact.log_prob(y, f)[:8])
    slope, w = bound.derivatives(y, f)
    close(w, -2 * torch.autograd.grad(values.sum(), variance)[0])
    close(torch.stack([slope, w - bound.excess(y, f)]), torch.stack(LogConcave.derivatives(bound, y, f)))


@pytest.mark.long
def test_fill_expects_next_to_nothing_among_zeros():
    y = torch.poisson(torch.full((4, 80), 30.0), generator=seeded()).double()
    y[:, 20:59], y[:, 38:42] = 0, torch.nan
    filler = kg.Filler(xarray.DataArray(y.numpy(), dims=("station", "time")), counts=True, effort=0.05, progress=False)
    assert filler.fill()["mean"][:, 38:42].max() < 1 and filler.sample(20)["samples"][..., 38:42].mean() < 1


def test_refusals():
    with pytest.raises(ValueError, match="not Gaussian"):
        kg.GridGP(*stations(), one_term(), inference="variational")
    with pytest.raises(ValueError, match="'laplace'"):
        kg.GridGP(*stations(), one_term(), inference="ep")
