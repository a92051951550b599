"""GridGP with Gaussian noise, by every method, against the dense computation."""

import math
from dataclasses import replace

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.linalg.engines.iterative import diagonal
from kron_gp.linalg.planning import planner
from kron_gp.solvers import Eigen, FillGaps, IgnoreGaps, PenalizeGaps, StateSpace

from dense import (
    Dense,
    check_model,
    check_posterior,
    check_samples,
    close,
    covariance,
    gappy,
    gaussian,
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

PRECONDITIONERS = ["none", "diagonal", "eigen", "whitened", "slices", "kalman", "vecchia"]
ITERATIVE = [FillGaps(1e-10), FillGaps(1e-10, rank=10), PenalizeGaps(1e-10), PenalizeGaps(1e-10, penalty=1e4)]
ITERATIVE += [IgnoreGaps(1e-10, preconditioner=name) for name in PRECONDITIONERS]
ITERATIVE += [IgnoreGaps(1e-10, preconditioner="eigen", rank=7), IgnoreGaps(1e-10, preconditioner="whitened", rank=7)]


def per_cell(y):
    return gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.05 + 0.3 * rand(*y.shape), learn_additional_noise=True)


@pytest.mark.parametrize("solver", [*ITERATIVE, StateSpace()], ids=repr)
def test_each_solver(solver):
    model = kg.GridGP(*stations(), one_term(), gaussian(0.1), solver=solver)
    check_model(model)
    assert model.diagnostics.solver == model.plan().solver == type(solver).__name__
    assert model.diagnostics.preconditioner.startswith(getattr(solver, "preconditioner", ""))
    assert (model.diagnostics.steps > 0) == hasattr(solver, "rtol")
    assert model.diagnostics.logdet == "exact"


@pytest.mark.parametrize("solver", [None, *ITERATIVE[2:], StateSpace()], ids=repr)
def test_sums_with_per_cell_noise(solver):
    axes, y = stations()
    check_model(kg.GridGP(axes, y, two_terms(), per_cell(y), solver=solver))


@pytest.mark.parametrize("lengthscale", [0.7, 30.0])
def test_complete_grid_needs_no_iteration(lengthscale):
    axes = [torch.arange(32.0), torch.arange(32.0)]
    model = kg.GridGP(axes, randn(32, 32), term(2.0, rbf(lengthscale), matern(2.5, 4.0)), gaussian(0.1))
    check_model(model)
    assert (model.diagnostics.solver, model.diagnostics.steps) == ("Eigen", 0)


@pytest.mark.parametrize("lengthscale", [0.7, 300.0])
def test_few_gaps_are_factored(lengthscale):
    axes = [torch.arange(400.0), rand(4)]
    model = kg.GridGP(
        axes, gappy(randn(400, 4), 0.01), term(2.0, rbf(lengthscale), rbf(0.3)), gaussian(0.1), solver=FillGaps(1e-10)
    )
    assert model.plan().logdet == "exact, by FillGaps"
    assert model.plan().variance == "exact, by FillGaps"
    check_model(model)


@pytest.mark.parametrize("solver", [*ITERATIVE[:3], *ITERATIVE[4:], StateSpace(), None], ids=repr)
def test_lanczos_is_within_its_standard_error(solver, monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.engines.iterative.base.probe_count", lambda cells: 400)
    simple = isinstance(solver, FillGaps)
    axes, y = stations(12, 20)
    likelihood = gaussian(0.1) if simple else per_cell(y)
    model = kg.GridGP(axes, y, one_term() if simple else two_terms(), likelihood, solver=solver, logdet="lanczos")
    value, expected = model.log_marginal_likelihood(), Dense(model).evidence()
    assert model.diagnostics.standard_error < 0.7
    assert abs(value - expected) <= 4 * model.diagnostics.standard_error + 1e-5
    assert not model.plan().exact
    assert (gradient(value, model) - gradient(expected, model)).abs().max() < 0.8
    assert model.log_marginal_likelihood() == value


@pytest.mark.long
def test_two_terms_on_a_complete_cube():
    axes, y = [torch.arange(18.0)] * 3, randn(18, 18, 18)
    kernel = term(1.0, rbf(3.0), rbf(2.0), rbf(4.0)) + term(0.5, rbf(1.0), rbf(0.8), rbf(9.0))
    model = kg.GridGP(axes, y, kernel, gaussian(0.1), solver=IgnoreGaps(preconditioner="kronecker"))
    with torch.no_grad():
        value = model.log_marginal_likelihood()
        matrix = 0.1 * torch.eye(18**3, dtype=torch.float64)
        for part in kernel.kernels:
            a, b, c = (factor(model.axes[0]).to_dense() for factor in part.base_kernel.factors)
            matrix += torch.kron(part.outputscale * a, torch.kron(b, c))
        root = torch.linalg.cholesky(matrix)
    weights = torch.cholesky_solve(y.view(-1, 1), root)[:, 0]
    expected = -0.5 * y.flatten() @ weights - root.diagonal().log().sum() - 18**3 / 2 * math.log(2 * math.pi)
    assert (model.diagnostics.preconditioner, model.diagnostics.logdet) == ("kronecker", "lanczos")
    assert abs(value - expected) < 4 * model.diagnostics.standard_error < 40
    model.solver = None
    close(model.predict().mean, y.flatten() - 0.1 * weights, 1e-4)


def test_nystrom_and_fiedler_follow_their_formulas():
    axes, y = stations()
    for name in ("nystrom", "fiedler"):
        model = kg.GridGP(axes, y, one_term(), gaussian(0.1), logdet=name)
        reference, rows = Dense(model), rows_of(axes)
        count, noise = len(reference.y), model.likelihood.noise
        values = torch.linalg.eigvalsh(covariance(model.kernel, rows, rows))[-count:]
        logdet = torch.log(values * (count / y.numel() if name == "nystrom" else 1) + noise).sum()
        exact = torch.logdet(reference.prior + torch.diag(reference.noise))
        expected, value = reference.evidence() + (exact - logdet) / 2, model.log_marginal_likelihood()
        close(value, expected)
        close(gradient(value, model), gradient(expected, model), 1e-5)
        assert model.diagnostics.logdet == name
        assert not model.plan().exact


@given(st.integers(0, 1000), st.floats(0, 0.8))
def test_fiedler_bounds_sums_too(seed, share):
    axes, y = stations(5, 6, share, seed)
    y[0, 0] = 0.3
    model = kg.GridGP(axes, y, two_terms(), per_cell(y), logdet="fiedler")
    assert model.log_marginal_likelihood() <= Dense(model).evidence() + 1e-9


@given(
    st.lists(st.integers(1, 6), min_size=1, max_size=4),
    st.integers(1, 3),
    st.floats(0, 0.8),
    st.sampled_from([None, IgnoreGaps(1e-11), IgnoreGaps(1e-11, preconditioner="whitened", rank=3), StateSpace()]),
    st.integers(0, 1000),
)
def test_any_grid(shape, terms, share, solver, seed):
    axes = [3 * rand(size, seed=seed + size) + number for number, size in enumerate(shape)]
    y = gappy(randn(*shape, seed=seed), share, seed)
    y.view(-1)[0] = 1.0
    parts = [
        term(1 / (1 + d), *(matern(1.5 + (d + a) % 2, 0.5 + d + a) for a in range(len(shape)))) for d in range(terms)
    ]
    check_model(kg.GridGP(axes, y, sum(parts[1:], parts[0]), gaussian(0.2), solver=solver))


@pytest.mark.parametrize("solver", [None, FillGaps(1e-10), StateSpace()], ids=repr)
@pytest.mark.parametrize("place", ["training", "subset", "new sites", "new times", "both", "points", "many points"])
def test_posterior_anywhere(place, solver):
    axes, y = stations(6, 8)
    model = kg.GridGP(
        axes, y, one_term() if isinstance(solver, FillGaps) else two_terms(), gaussian(0.1), solver=solver
    )
    sites, times = torch.cat([3 * rand(2, 2, seed=5), axes[0][:1]]), torch.cat([axes[1][2:3], 12 * rand(3, seed=6) - 1])
    new = {
        "training": axes,
        "subset": [axes[0][[3, 0]], axes[1][[5, 1, 1]]],
        "new sites": [sites, axes[1]],
        "new times": [axes[0], times],
        "both": [sites, times],
    }.get(place)
    if new is None:
        points = rand(7 if place == "points" else 150, 3, seed=9) * torch.tensor([3, 3, 9])
        posterior, rows = model.predict_at(points), [points[:, :2], points[:, 2:]]
    else:
        posterior, rows = model.predict(new), rows_of(new)
        assert posterior.mean.shape == tuple(map(len, new))
    reference = Dense(model)
    check_posterior(posterior, reference, rows)
    close(posterior.term_means.sum(0) + model.mean.constant, posterior.mean)
    mean, joint = reference.posterior(rows)
    check_samples(posterior.sample(3000, seeded()), mean, joint)
    estimate = posterior.sampled_variance(2000).flatten()
    assert ((estimate - joint.diagonal()).abs() <= 5 * posterior.variance_error.flatten() + 1e-6).all()
    assert posterior.variance_error.max() > 0


def test_term_means_are_each_terms_own():
    axes, y = stations()
    model = kg.GridGP(axes, y, two_terms(), gaussian(0.1))
    reference = Dense(model)
    for share, part in zip(model.predict().term_means, model.kernel.kernels, strict=True):
        close(share, covariance(part, rows_of(axes), reference.rows) @ reference._weights_and_inverse()[0])


@pytest.mark.parametrize("noise", ["constant", "per cell"])
def test_large_variances_are_sampled_with_honest_errors(noise, iterative, monkeypatch):
    monkeypatch.setattr(planner, "VARIANCE_PREMIUM", 0)
    axes, y = stations(20, 40)
    model = kg.GridGP(axes, y, one_term(), gaussian(0.1) if noise == "constant" else per_cell(y))
    posterior, exact = model.predict(), Dense(model).posterior(rows_of(axes))[1].diagonal().view(20, 40)
    assert "sampled" in model.plan().variance
    assert 0.7 < ((posterior.variance - exact) / posterior.variance_error).std() < 1.4
    close(posterior.exact_variance(), exact)
    assert not posterior.variance_error.any()


@pytest.mark.parametrize("kind", ["shared", "own gaps", "own parameters"])
@pytest.mark.parametrize("solver", [None, FillGaps(1e-10), StateSpace()], ids=repr)
def test_batches_match_their_members(kind, solver):
    axes, y = stations()
    batch = y + randn(2, 3, 9, 14)
    batch = gappy(batch, 0.2) if kind == "own gaps" else batch
    own = torch.Size([3] if kind == "own parameters" else [])
    lengths, noises = torch.tensor([1.0, 2.0, 3.0]), torch.tensor([0.1, 0.2, 0.3])
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=own).double()
    likelihood.noise = noises[:, None].double() if own else noises[0].double()
    kernel = term(1.3, matern(1.5, 1.2), matern(0.5, lengths.view(3, 1, 1) if own else 1.0, batch_shape=own))
    model = kg.GridGP(axes, batch, kernel, likelihood, solver=solver)
    values, posterior = model.log_marginal_likelihood(), model.predict()
    assert values.shape == (2, 3)
    assert posterior.sample(2).shape == (2, *batch.shape)
    slopes = torch.autograd.grad(values.sum(), kernel.raw_outputscale)[0].sum()
    for i, j in torch.cartesian_prod(torch.arange(2), torch.arange(3)).tolist():
        k = j if own else 0
        single = kg.GridGP(
            axes, batch[i, j], term(1.3, matern(1.5, 1.2), matern(0.5, lengths[k])), gaussian(noises[k].item())
        )
        reference = Dense(single)
        mean, joint = reference.posterior(rows_of(axes))
        close(values[i, j], reference.evidence())
        close(posterior.mean[i, j], mean)
        close(posterior.variance[i, j], joint.diagonal())
        slopes = slopes - torch.autograd.grad(reference.evidence(), single.kernel.raw_outputscale)[0]
    close(slopes, 0, 1e-5)


def test_float32_with_large_coordinates():
    axes, y = stations()
    axes = [axes[0] * 1000 + 4.4e6, (axes[1] * 3600).round().long() + 1_700_000_000]
    wide = kg.GridGP(axes, y, term(1.0, matern(1.5, 1500.0), rbf(9000.0)), gaussian(0.1))
    narrow = kg.GridGP(axes, y.float().numpy(), term(1.0, matern(1.5, 1500.0), rbf(9000.0)), gaussian(0.1))
    value = narrow.log_marginal_likelihood()
    assert value.dtype == narrow.predict().variance.dtype == narrow.kernel.raw_outputscale.dtype == torch.float32
    close(value, wide.log_marginal_likelihood(), 1e-5)
    close(gradient(value, narrow), gradient(wide.log_marginal_likelihood(), wide), 1e-4)
    close(narrow.predict().mean, wide.predict().mean, 1e-5)


@pytest.mark.parametrize(
    "solver", [FillGaps(), IgnoreGaps(preconditioner="whitened"), IgnoreGaps(preconditioner="diagonal")], ids=repr
)
def test_float32_steps_still_meet_the_true_residual(solver):
    axes, y = (
        [torch.arange(400.0), torch.arange(400.0)],
        gappy(randn(400, 400), 0.85 if isinstance(solver, FillGaps) else 0.3),
    )
    model = kg.GridGP(axes, y, term(1.0, rbf(1.5), matern(1.5, 2.0)), gaussian(0.5), solver=solver)
    posterior = model.predict()
    weights = ((y - posterior.mean) / model.likelihood.noise).nan_to_num().detach()
    a, b = (
        factor(axis).to_dense().detach()
        for factor, axis in zip(model.kernel.base_kernel.factors, model.axes, strict=True)
    )
    assert 0 < posterior.diagnostics.residual <= 1e-6
    assert (a @ weights @ b - posterior.mean).norm() < 1e-4 * y.nan_to_num().norm()


def test_failure_to_converge_is_an_error():
    for solver in (FillGaps(max_iter=2), IgnoreGaps(max_iter=2, preconditioner="none"), PenalizeGaps(max_iter=2)):
        model = kg.GridGP(*stations(), one_term(), gaussian(0.01), solver=solver)
        with pytest.raises(kg.ConvergenceError, match=f"{type(solver).__name__}.*max_iter"):
            _ = model.predict().mean


def test_a_stalled_method_hands_over(monkeypatch):
    monkeypatch.setattr(planner, "_NEGLIGIBLE", 0)
    axes, y = stations(30, 60, gaps=0)
    y[:20, :40] = math.nan
    model = kg.GridGP(axes, y, term(1000.0, matern(2.5, 3.0), matern(2.5, 30.0)), gaussian(1e-4))
    plain, flattering = diagonal.preconditioned_method, {"setup": 0, "column": 1e5, "fixed": 1e5, "steps": 1e-2}
    monkeypatch.setattr(diagonal, "preconditioned_method", lambda *a, **k: replace(plain(*a, **k), **flattering))
    assert model.plan().preconditioner == "diagonal"
    posterior = model.predict()
    close(posterior.mean, Dense(model).posterior(rows_of(axes))[0], 1e-4)
    assert posterior.diagnostics.preconditioner != "diagonal"


def test_inapplicable_solvers_say_why():
    axes, y = stations()
    with pytest.raises(ValueError, match="Eigen needs a complete grid"):
        kg.GridGP(axes, y, one_term(), solver=Eigen()).log_marginal_likelihood()
    with pytest.raises(ValueError, match="FillGaps needs a single Kronecker term"):
        kg.GridGP(axes, y, two_terms(), solver=FillGaps()).plan()


def test_results_ignore_mode_settings_and_later_training():
    model = kg.GridGP(*stations(), two_terms(), logdet="lanczos")
    value, posterior, mean = model.log_marginal_likelihood(), model.predict(), model.predict().mean
    settings = gpytorch.settings
    with settings.fast_computations(False, False, False), settings.max_cholesky_size(0), settings.cg_tolerance(9):
        assert model.eval().log_marginal_likelihood() == value
    model.likelihood.noise = 3.0
    assert torch.equal(posterior.mean, mean)


def test_second_derivatives_are_refused():
    model = kg.GridGP(*stations(), one_term())
    (slope,) = torch.autograd.grad(model.log_marginal_likelihood(), model.kernel.raw_outputscale, create_graph=True)
    with pytest.raises(RuntimeError, match="once differentiable"):
        slope.backward()


def test_predictive_adds_the_noise():
    axes, y = stations()
    model = kg.GridGP(axes, y, one_term(), kg.likelihoods.ScaledNoise(1 + rand(9, 1)), gpytorch.means.LinearMean(3))
    check_model(model)
    posterior = model.predict([None, [20.0, 21.0]])
    normal = torch.distributions.Normal(
        posterior.mean, (posterior.variance + model.likelihood.noise * model.likelihood.weights).sqrt()
    )
    close(posterior.predictive().log_prob(y[:, :2].nan_to_num()), normal.log_prob(y[:, :2].nan_to_num()))
    close(posterior.predictive().interval(0.9)[1], normal.icdf(torch.tensor(0.95)))
    with pytest.raises(ValueError, match="Pass noise="):
        model.predict([rand(9, 2, seed=4), None]).predictive()


def test_the_plan_counts_each_terms_coefficients_for_every_probe():
    """CG holds five vectors of coefficients for each of 16 probes, at no less than 4 bytes an entry."""
    axes, y = [torch.arange(60.0)] * 3, gappy(randn(60, 60, 60), 0.3)
    terms = [term(1.0, *(matern(1.5, length) for _ in axes)) for length in (2.0, 4.0, 8.0)]
    solver = IgnoreGaps(preconditioner="whitened", rank=0)
    one, three = (
        kg.GridGP(axes, y, k, gaussian(0.1), solver=solver).plan() for k in (terms[0], sum(terms[1:], terms[0]))
    )
    assert "16 probes" in three.logdet and three.likelihood_memory - one.likelihood_memory > 2 * 5 * 16 * 4 * y.numel()
