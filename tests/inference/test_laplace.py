"""The Laplace approximation against a dense one built on torch.distributions."""

import math

import pytest
import torch
from torch import distributions

import kron_gp as kg
from kron_gp.likelihoods import Bernoulli, Binomial, LogConcave, NegativeBinomial, Poisson
from kron_gp.solvers import IgnoreGaps, StateSpace

from dense import (
    DenseLaplace,
    check_posterior,
    check_samples,
    close,
    covariance,
    finite_differences,
    gappy,
    gradient,
    matern,
    one_term,
    rand,
    randn,
    rbf,
    rows_of,
    seeded,
    stations,
    term,
    two_terms,
)


class Gamma(LogConcave):
    def __init__(self):
        super().__init__()
        self.log_shape = torch.nn.Parameter(torch.tensor(1.0))

    def log_prob(self, y, f):
        return distributions.Gamma(self.log_shape.exp(), (self.log_shape - f).exp()).log_prob(y)


def problem(name, sites=6, steps=8):
    """Axes, y, the likelihood, and the same density from torch.distributions."""
    axes, smooth = stations(sites, steps)
    size = (1 + 5 * rand(sites, 1)).round().expand(sites, steps)
    counts = torch.poisson(size * smooth.nan_to_num().exp(), seeded()) + 0 * smooth
    flat = size.flatten()
    if name == "poisson":
        return (
            axes,
            counts,
            Poisson(size[:, :1]),
            lambda y, f, seen: distributions.Poisson(flat[seen] * f.exp()).log_prob(y),
        )
    if name == "negative binomial":
        own = NegativeBinomial(size, dispersion=3.0)
        return (
            axes,
            counts,
            own,
            lambda y, f, seen: distributions.NegativeBinomial(
                own.dispersion, logits=f + (flat[seen] / own.dispersion).log()
            ).log_prob(y),
        )
    if name == "binomial":
        return (
            axes,
            counts.minimum(size),
            Binomial(size),
            lambda y, f, seen: distributions.Binomial(flat[seen], logits=f).log_prob(y),
        )
    if name == "bernoulli":
        return (
            axes,
            (counts > 4) + 0 * smooth,
            Bernoulli(),
            lambda y, f, seen: distributions.Bernoulli(logits=f).log_prob(y),
        )
    gamma = Gamma()
    return axes, counts + 0.5, gamma, lambda y, f, seen: gamma.log_prob(y, f)


NAMES = ["poisson", "negative binomial", "binomial", "bernoulli", "own"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "solver", [None, IgnoreGaps(1e-9, preconditioner="whitened", rank=5), StateSpace()], ids=["auto", "cg", "kalman"]
)
def test_value_gradient_and_posterior(name, solver):
    axes, y, likelihood, density = problem(name)
    mean = kg.CovariateMean(randn(6, 8, 2))
    mean.weights.data += 0.2
    model = kg.GridGP(axes, y, two_terms(), likelihood, mean, solver=solver)
    value, reference = model.log_marginal_likelihood(), DenseLaplace(model, density)
    assert model.diagnostics.newton_steps > 1
    assert model.diagnostics.solver == ("Cholesky" if solver is None else type(solver).__name__)
    assert not model.plan().exact
    close(value, reference.value)
    with torch.no_grad():
        close(kg.GridGP(axes, y, two_terms(), likelihood, mean, solver=solver).log_marginal_likelihood(), value, 1e-7)
    close(gradient(value, model), finite_differences(lambda: DenseLaplace(model, density).value, model), 1e-5)
    mean.requires_grad_(False)  # as the reference takes it
    check_posterior(model.predict(), reference, rows_of(axes), 1e-5)


def test_new_grids_and_samples():
    axes, y, likelihood, density = problem("poisson")
    model, new = kg.GridGP(axes, y, one_term(), likelihood), [3 * rand(3, 2, seed=5), torch.tensor([1.0, 9.0])]
    posterior, reference = model.predict(new), DenseLaplace(model, density)
    check_posterior(posterior, reference, rows_of(new))
    check_samples(posterior.sample(3000, seeded()), *reference.posterior(rows_of(new)))
    close(posterior.rate, (posterior.mean + posterior.variance / 2).exp())
    with pytest.raises(ValueError, match="Pass exposure="):
        posterior.predictive()


@pytest.mark.parametrize("preconditioner", ["whitened", "diagonal"])
def test_the_estimate_is_consistent(preconditioner, monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.engines.iterative.base.probe_count", lambda cells: 1000)
    axes, y, likelihood, _ = problem("negative binomial", 10, 15)
    model = kg.GridGP(axes, y, two_terms(), likelihood)
    exact = model.log_marginal_likelihood()
    slopes = gradient(exact, model)
    model.solver, model.logdet = IgnoreGaps(preconditioner=preconditioner), "lanczos"
    value = model.log_marginal_likelihood()
    assert abs(value - exact) <= 4 * model.diagnostics.standard_error + 1e-3 < 1
    assert (gradient(value, model) - slopes).abs().max() < 0.3


@pytest.mark.parametrize("kernel", [one_term, two_terms])
def test_fiedler_is_a_lower_bound_with_its_own_gradient(kernel):
    axes, y, likelihood, density = problem("poisson")
    model = kg.GridGP(axes, y, kernel(), likelihood, logdet="fiedler")
    value, reference = model.log_marginal_likelihood(), DenseLaplace(model, density)
    assert value < reference.value
    close(gradient(value, model), finite_differences(model.log_marginal_likelihood, model, 1e-4), 1e-4)
    if kernel is one_term:
        values = torch.linalg.eigvalsh(covariance(model.kernel, rows_of(axes), rows_of(axes)))[-len(reference.y) :]
        close(
            value,
            reference.value + (reference.logdet - torch.log1p(values * reference.curvature.sort().values).sum()) / 2,
        )


@pytest.mark.parametrize("level", [0.01, 30, 5e6])
@pytest.mark.parametrize("solver", [None, IgnoreGaps()], ids=["auto", "cg"])
def test_any_level_of_counts_with_a_zero_mean(level, solver):
    y = torch.poisson(torch.full((75,), float(level), dtype=torch.float64), seeded())
    model = kg.GridGP([torch.arange(75)], y, term(4.0, matern(2.5, 20.0)), Poisson(), solver=solver)
    reference = DenseLaplace(model, lambda y, f, seen: distributions.Poisson(f.exp()).log_prob(y))
    close(model.log_marginal_likelihood(), reference.value)
    assert model.diagnostics.newton_steps < 12
    close(model.predict().mean, reference.posterior(rows_of(model.axes))[0])
    assert level < 1 or ((model.predict().rate / level - 1).abs() < 0.25).all()


def test_batches_and_warm_starts():
    axes, y, likelihood, _ = problem("poisson")
    batch = torch.stack([y, gappy(3 * y, 0.2, seed=7)])
    model = kg.GridGP(axes, batch, one_term(), likelihood)
    values, cold = model.log_marginal_likelihood(), model.diagnostics.newton_steps
    singles = [kg.GridGP(axes, member, one_term(), likelihood) for member in batch]
    close(values, torch.stack([single.log_marginal_likelihood() for single in singles]))
    close(gradient(values, model), sum(gradient(single.log_marginal_likelihood(), single) for single in singles))
    model.kernel.outputscale = 1.31
    model.log_marginal_likelihood()
    assert model.diagnostics.newton_steps < cold


@pytest.mark.parametrize("name", NAMES[:4])
def test_predictive_against_brute_force(name):
    axes, y, likelihood, density = problem(name)
    posterior = kg.GridGP(axes, y, one_term(), likelihood).predict()
    z = torch.linspace(-9, 9, 601, dtype=torch.float64)[:, None]
    f = posterior.mean.flatten() + posterior.stddev.flatten() * z
    seen, counts = (
        torch.ones(48, dtype=torch.bool),
        torch.arange(500.0 if name[0] in "pn" else 7.0, dtype=torch.float64),
    )
    distributions.Distribution.set_default_validate_args(False)
    with torch.no_grad():
        mass = (
            torch.stack([(density(k, f, seen).exp().nan_to_num(0) * (-(z**2) / 2).exp()).sum(0) for k in counts])
            * 0.03
            / math.sqrt(2 * math.pi)
        )
    distributions.Distribution.set_default_validate_args(True)
    mass[2:] *= name != "bernoulli"
    predictive = posterior.predictive()
    close(predictive.mean, counts @ mass, 1e-3)
    close(predictive.variance, counts**2 @ mass - (counts @ mass) ** 2, 3e-2)
    expected = mass.gather(0, y.nan_to_num().long().view(1, -1)).log() + 0 * y.flatten()
    torch.testing.assert_close(predictive.log_prob(y).flatten(), expected[0], equal_nan=True, atol=1e-5, rtol=0)
    for end, probability in zip(predictive.interval(0.9), (0.05, 0.95), strict=True):
        assert torch.equal(end.flatten().long(), (mass.cumsum(0) < probability).sum(0))


def test_a_likelihood_that_is_not_log_concave_is_refused():
    class Cauchy(LogConcave):
        def log_prob(self, y, f):
            return -torch.log1p((y - f) ** 2)

    with pytest.raises(ValueError, match="log-concave"):
        kg.GridGP([torch.arange(3)], torch.tensor([0.0, 9.0, 0.0]), rbf(1.0), Cauchy()).log_marginal_likelihood()
