"""What a modeller asks of a posterior, against dense algebra: on every engine, in batches, on grids and at points."""

import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.priors import NormalPrior
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.likelihoods import Binomial, Censored, Gamma, NegativeBinomial, Poisson, StudentT
from kron_gp.linalg.engines.kalman.recursions import Kalman
from kron_gp.linalg.planning import planned
from kron_gp.solvers import FillGaps, IgnoreGaps, StateSpace

from dense import (
    Dense,
    DenseLaplace,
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
    rows_of,
    seeded,
    stations,
    term,
    two_terms,
)
from maps import line

SOLVERS = {"automatic": None, "filter": StateSpace(), "CG": IgnoreGaps(rtol=1e-9)}
GRID, POINTS = [3 * rand(3, 2, seed=7), 15 * rand(4, seed=8)], rand(7, 3, seed=9) * 4
engines = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
places = pytest.mark.parametrize("place", ["training", "grid", "points"])


def at(model, place, monkeypatch=None, **options):
    """The posterior there, and the rows for the dense computation."""
    if place == "points":
        if monkeypatch:
            monkeypatch.setattr("kron_gp.models.locations.at_points", kg.inference.points.AtPoints)
        return model.predict_at(POINTS, **options), [POINTS[:, :2], POINTS[:, 2:]]
    axes = None if place == "training" else GRID
    return model.predict(axes, **options), rows_of(axes or model.axes)


def batched(solver=None):
    """Two members with their own gaps and lengthscales; and each as a model of its own."""
    (axes, y), shape = stations(5, 8), torch.Size([2])
    y, time = torch.stack([y, gappy(randn(5, 8, seed=3), 0.4, 5)]), MaternKernel(0.5, batch_shape=shape).double()
    time.lengthscale = torch.tensor([2.0, 5.0]).double().view(2, 1, 1)

    def kernel(time):
        return term(1.3, matern(1.5, 1.2), time) + term(0.4, matern(2.5, 0.6), matern(1.5, 7.0))

    alone = [kg.GridGP(axes, y[n], kernel(matern(0.5, length)), gaussian(0.1)) for n, length in enumerate((2.0, 5.0))]
    return kg.GridGP(axes, y, kernel(time), gaussian(0.1), solver=solver), alone


@engines
@places
def test_covariance_total_and_terms(solver, place, monkeypatch):
    model = kg.GridGP(*stations(6, 9), two_terms(), gaussian(0.1), solver=solver)
    (posterior, rows), reference = at(model, place, monkeypatch), Dense(model)
    (mean, joint), weights = reference.posterior(rows), randn(*posterior.shape)
    close(posterior.covariance.to_dense(), joint)
    close(posterior.covariance[1:3, 2:6].to_dense(), joint[1:3, 2:6])
    close(posterior.covariance.diagonal(), joint.diagonal())
    total = posterior.total(weights)
    close(
        torch.stack([total.mean, total.stddev**2]),
        [weights.flatten() @ mean, weights.flatten() @ joint @ weights.flatten()],
    )
    close(total.interval(0.9)[1] - total.mean, 1.644853627 * total.stddev)
    check_samples(total.sample(4000, seeded())[:, None], total.mean[None], total.stddev.view(1, 1) ** 2)
    alpha, inverse = reference._weights_and_inverse()
    for own, kernel in zip(posterior.terms, model.kernel.kernels, strict=True):
        cross = covariance(kernel, rows, reference.rows).detach()
        joint = (covariance(kernel, rows, rows) - cross @ inverse @ cross.T).detach()
        close(own.mean, cross @ alpha)
        close(own.variance, joint.diagonal())
        close(own.covariance.to_dense(), joint)
        check_samples(own.sample(1500, seeded()), own.mean.flatten(), joint)
        assert (
            (own.sampled_variance(200).flatten() - joint.diagonal()).abs() < 5 * own.variance_error.flatten() + 1e-3
        ).all()


@engines
@places
def test_batch_members_answer_as_they_would_alone(solver, place, monkeypatch):
    model, alone = batched(solver)
    posterior = at(model, place, monkeypatch)[0]
    for number, member in enumerate(alone):
        own = at(member, place, monkeypatch)[0]
        close(posterior.covariance.to_dense()[number], own.covariance.to_dense())
        close(posterior.total().stddev[number], own.total().stddev)
        close(posterior.terms[0].variance[number], own.terms[0].variance)
        close(model.leave_one_out().mean[number].nan_to_num(), member.leave_one_out().mean.nan_to_num())


def with_trend(y=None, **options):
    axes, own = stations(6, 9)
    covariates = torch.stack(
        [axes[1].expand(6, 9), randn(6, 9, seed=4), torch.ones(6, 9).double()], -1
    )  # one is redundant
    return kg.GridGP(
        axes,
        own if y is None else y,
        one_term(),
        options.pop("likelihood", gaussian(0.1)),
        kg.CovariateMean(covariates),
        **options,
    )


def universal(model, rows, design, precision=0):
    """The covariance of universal kriging, with the first two covariates and the bias."""
    reference = Dense(model)
    own = model.mean.covariates.flatten(0, 1)[reference.seen]
    inverse, cross = (
        torch.linalg.inv(reference.prior + torch.diag(reference.noise)),
        covariance(model.kernel, rows, reference.rows),
    )
    rest = design - cross @ inverse @ own
    joint = covariance(model.kernel, rows, rows) - cross @ inverse @ cross.T
    return joint + rest @ torch.linalg.solve(own.T @ inverse @ own + precision, rest.T)


@engines
def test_learned_weights_are_uncertain(solver):
    model, new = with_trend(solver=solver), torch.cat([30 + randn(3, 4, 2), torch.ones(3, 4, 1).double()], -1)
    posterior, joint = model.predict(GRID, covariates=new), universal(model, rows_of(GRID), new.flatten(0, 1)).detach()
    close(posterior.variance, joint.diagonal())
    close(posterior.covariance.to_dense(), joint)
    close(posterior.total().stddev, joint.sum().sqrt())
    close(pickle.loads(pickle.dumps(posterior)).variance, joint.diagonal())
    check_samples(posterior.sample(3000, seeded()), posterior.mean.flatten(), joint)
    model.mean.requires_grad_(False)
    assert model.predict(GRID, covariates=new).variance.max() < 1.31


def test_a_prior_on_the_weights_narrows_them():
    model = with_trend()
    model.mean.bias.requires_grad_(False)
    model.mean.register_prior("narrow", NormalPrior(0.0, 0.125), "weights")
    expected = universal(model, rows_of(model.axes), model.mean.covariates.flatten(0, 1), 64 * torch.eye(3))
    close(model.predict().variance, expected.diagonal())


def test_a_level_without_events_leaves_rates_finite():
    y = torch.poisson(torch.full((6, 9), 3.0).double(), seeded())
    y[0] = 0
    mean = kg.CovariateMean((line(6) == 0).double().view(6, 1, 1))
    model = kg.GridGP(
        [line(6), line(9)], y, term(0.05, matern(1.5, 2.0), matern(1.5, 2.0)).requires_grad_(False), Poisson(), mean
    )
    kg.fit(model, progress=False)
    rate = model.predict().rate
    assert rate[0].max() < 0.05 and abs(rate.sum() / y.sum() - 1) < 0.03


@engines
@pytest.mark.parametrize("kernel", [one_term, two_terms])
def test_leave_one_out(solver, kernel):
    model = kg.GridGP(*stations(6, 9), kernel(), gaussian(0.1), solver=solver)
    left, reference = model.leave_one_out(), Dense(model)
    alpha, inverse = reference._weights_and_inverse()
    close(left.mean.flatten()[reference.seen], reference.y - alpha / inverse.diagonal())
    close(left.variance.flatten()[reference.seen], 1 / inverse.diagonal())
    assert all(torch.equal(x.isnan(), model.y.isnan()) for x in (left.mean, left.variance, left.log_prob(model.y)))


def test_sampled_leave_one_out_says_so(iterative, monkeypatch):
    monkeypatch.setattr("kron_gp.inference.field.Field.affords_exact", lambda *_: False)
    model = kg.GridGP(*stations(12, 25), two_terms(), gaussian(0.01))
    with pytest.warns(kg.ApproximationWarning, match="draws"):
        left, reference = model.leave_one_out(), Dense(model)
    errors = left.variance.flatten()[reference.seen] * reference._weights_and_inverse()[1].diagonal() - 1
    assert errors.square().mean().sqrt() < 0.22


def counts(level=1.5, scale=0.3, likelihood=None, **options):
    mean = gpytorch.means.ConstantMean().double().initialize(constant=level)
    y = gappy(torch.poisson((level + scale**0.5 * randn(6, 7)).exp(), seeded()), 0.25)
    return kg.GridGP(
        [line(6), line(7)], y, term(scale, matern(1.5, 2.0), matern(1.5, 2.0)), likelihood or Poisson(), mean, **options
    )


def test_leaving_one_count_out_is_close_to_refitting_without_it():
    model = counts()
    left, numbers = model.leave_one_out(), torch.arange(42).view(6, 7)
    exact, seen = kg.cross_validate(model, numbers), ~model.y.isnan()
    close(left.mean[seen] / exact.mean[seen], torch.ones(int(seen.sum())), 0.04)
    close(left.log_prob(model.y).nanmean(), exact.log_density, 0.01)
    assert torch.equal(left.mean.isnan(), ~seen)


@given(st.integers(2, 6), st.integers(0, 50), st.booleans())
def test_cross_validation_is_each_fold_left_out(count, seed, by_site):
    model = kg.GridGP(*stations(6, 7, seed=seed), two_terms(), gaussian(0.1))
    result = kg.cross_validate(model, torch.arange(6)[:, None] % count - 1 if by_site else count, seed=seed)
    for fold in result.folds[result.folds >= 0].unique():
        out = result.folds == fold
        mean, joint = Dense(model, model.y.masked_fill(out, math.nan)).posterior(rows_of(model.axes))
        close(result.mean[out], mean[out.flatten()])
        close(result.variance[out], joint.diagonal()[out.flatten()] + 0.1)
    held = result.folds >= 0
    z = ((model.y - result.mean) / result.variance.sqrt())[held]
    assert torch.equal(result.mean.isnan(), ~held) and (by_site or torch.equal(held, ~model.y.isnan()))
    close(result.rmse, (model.y - result.mean)[held].square().mean().sqrt())
    close(result.coverage, (z.abs() < 1.959964).double().mean())
    close(result.log_density, -(z**2 + (2 * math.pi * result.variance[held]).log()).mean() / 2)


def test_cross_validation_refits_and_leaves_the_model_alone():
    model = kg.GridGP(*stations(8, 12), one_term(), gaussian(2.0))
    before, folds = model.likelihood.noise.item(), torch.arange(12) % 2
    plain, refitted = kg.cross_validate(model, folds), kg.cross_validate(model, folds, refit=True)
    alone = kg.GridGP(model.axes, model.y.masked_fill(folds == 0, math.nan), one_term(), gaussian(2.0))
    kg.fit(alone, progress=False)
    close(refitted.variance[refitted.folds == 0], alone.predict().predictive().variance[refitted.folds == 0], 1e-4)
    assert refitted.log_density > plain.log_density + 0.2 and model.likelihood.noise.item() == before
    assert 0.7 < refitted.coverage <= 1 and "RMSE" in str(refitted) and len(kg.plot.held_out(refitted).axes) == 3
    assert kg.cross_validate(batched()[0], 3).rmse.shape == (2,)


@pytest.mark.parametrize(
    ("folds", "message"),
    [(1, "at least 2"), (2.5, "count"), ([0.5] * 14, "integer"), ([0, 1], "broadcast"), ([-1] * 14, "no observation")],
)
def test_bad_folds(folds, message):
    with pytest.raises(ValueError, match=message):
        kg.cross_validate(kg.GridGP(*stations(), one_term()), folds)


def test_new_observations_are_drawn_jointly():
    model = kg.GridGP(*stations(4, 5), one_term(), gaussian(0.3))
    mean, joint = Dense(model).posterior(rows_of(model.axes))
    check_samples(model.predict().predictive().sample(4000, seeded()), mean, joint + 0.3 * torch.eye(20))
    likelihood = MultitaskGaussianLikelihood(2, rank=1).double()
    tasks = kg.GridGP([line(3), line(2)], randn(3, 2), term(1.0, matern(1.5, 2.0), IndexKernel(2).double()), likelihood)
    noise = (likelihood.task_noise_covar + likelihood.noise * torch.eye(2)).detach()
    for posterior in (tasks.predict(), tasks.predict_at(torch.cat(rows_of(tasks.axes), 1))):
        joint = posterior.covariance.to_dense() + torch.kron(torch.eye(3), noise)
        check_samples(posterior.predictive().sample(6000, seeded()), posterior.mean.flatten(), joint)


@pytest.mark.parametrize(
    "likelihood",
    [Poisson(2.0), NegativeBinomial(dispersion=3.0), Binomial(30), StudentT(8.0), Censored(1.0, 6.0), Gamma()],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.parametrize(("level", "scale"), [(1.5, 0.05), (-0.5, 1.5)], ids=["dense", "sparse"])
def test_draws_rates_and_totals_agree(likelihood, level, scale):
    model = counts(level, scale)
    model = kg.GridGP(model.axes, model.y + isinstance(likelihood, Gamma), model.kernel, likelihood, model.mean)
    posterior, state = model.predict(), torch.get_rng_state()
    predictive = posterior.predictive()
    draws = predictive.sample(6000, seeded())
    assert torch.equal(draws, predictive.sample(6000, seeded())) and torch.equal(state, torch.get_rng_state())
    assert ((draws.mean(0) - predictive.mean).abs() < 5 * predictive.stddev / 6000**0.5).all()
    total = posterior.total()
    close(total.mean, (posterior.rate if posterior.has_link else posterior.mean).sum())
    assert abs(total.sample(4000, seeded(1)).mean() - total.mean) < 5 * total.stddev / 4000**0.5


class OnRows(kg.LaplaceGP):
    def __init__(self, x, y, grid):
        super().__init__(x, y, Poisson())
        self.mean, self.kernel = (
            grid.mean,
            term(1.5, matern(1.5, 2.0, active_dims=[0]), matern(1.5, 2.0, active_dims=[1])),
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@torch.no_grad()
def test_a_total_of_sparse_counts_is_that_of_the_true_posterior():
    """The reference is importance sampling from a widened Laplace approximation."""
    model = counts(-0.5, 1.5)
    reference = DenseLaplace(model, lambda y, f, seen: torch.distributions.Poisson(f.exp()).log_prob(y))
    rows, normal = rows_of(model.axes), torch.distributions.MultivariateNormal
    mode, joint = reference.posterior(rows)
    proposal, prior = (
        normal(mode - 0.1, 1.15 * joint),
        normal(model.mean.constant.expand(42), covariance(model.kernel, rows, rows)),
    )
    f = proposal.sample((200_000,))
    logs = (
        (reference.y * f[:, reference.seen] - f[:, reference.seen].exp()).sum(1)
        + prior.log_prob(f)
        - proposal.log_prob(f)
    )
    weights, totals = logs.softmax(0), f.exp().sum(1)
    mean = weights @ totals
    total, deviation = model.predict().total(), (weights @ (totals - mean) ** 2).sqrt()
    assert abs(total.mean - mean) < 0.15 * deviation and abs(total.stddev / deviation - 1) < 0.15
    low, high = total.interval()
    assert weights @ ((low < totals) & (totals < high)).double() > 0.92
    x = torch.cat(rows, 1)
    latent = OnRows(x[reference.seen], reference.y, model).eval()(x)
    assert abs((latent.mean + latent.variance / 2).exp().sum() - mean) < 0.15 * deviation


@pytest.mark.parametrize("solver", [StateSpace(), None])
@given(st.integers(0, 4), st.integers(0, 4), st.integers(0, 99))
def test_new_data_amend_the_last_engine(solver, gained, lost, seed):
    axes, y = stations(6, 9)
    model, new = (
        kg.GridGP(axes, y, two_terms(), gaussian(0.1), solver=solver),
        randn(6, 9, seed=seed).masked_fill(y.isnan(), math.nan),
    )
    for cells, count, value in ((y.isnan(), gained, 0.7), (~y.isnan(), lost, math.nan)):
        index = cells.flatten().nonzero()[:, 0]
        new.view(-1)[index[torch.randperm(len(index), generator=seeded(seed))[:count]]] = value
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planned, "_KEPT_FROM", 0)
        before = model.predict()
        mean, _ = before.mean.clone(), before.variance
        model.set_train_data(new)
        expected, joint = Dense(model).posterior(rows_of(axes))
        with pytest.MonkeyPatch.context() as unused:
            unused.setattr(Kalman, "_sweep", None)
            unused.setattr("kron_gp.linalg.engines.direct.cholesky.strict_cholesky", None)
            close(model.predict().mean, expected)
            close(model.predict().variance, joint.diagonal())
        close(model.predict(GRID).variance, Dense(model).posterior(rows_of(GRID))[1].diagonal())
        close(before.mean, mean)
        model.kernel.kernels[1].outputscale = 0.41
        close(model.predict().mean, Dense(model).posterior(rows_of(axes))[0])


def test_bad_new_data_keep_the_old():
    model = counts()
    before = model.y.clone()
    for bad, message in ((torch.zeros(7, 6), "grid's shape"), (before + 0.5, "whole"), (before + math.inf, "finite")):
        with pytest.raises(ValueError, match=message):
            model.set_train_data(bad)
    assert torch.equal(model.y.nan_to_num(-1), before.nan_to_num(-1))


@pytest.mark.parametrize("solver", [*SOLVERS.values(), FillGaps()])
@pytest.mark.parametrize("likelihood", [lambda: gaussian(0.1), Poisson])
def test_no_data_give_the_prior(solver, likelihood):
    if isinstance(solver, FillGaps) and likelihood is Poisson:
        solver = None
    (axes, y), empty = stations(5, 8), torch.full((5, 8), math.nan).double()
    y, prior = y.abs().round(), covariance(one_term(), *[rows_of(axes)] * 2).detach()
    alone = kg.GridGP(axes, y, one_term(), likelihood(), solver=solver)
    model = kg.GridGP(axes, torch.stack([y, empty, empty, y.flip(0)]), one_term(), likelihood(), solver=solver)
    values, posterior = model.log_marginal_likelihood(), model.predict()
    assert not values[1:3].any() and gradient(values, model).isfinite().all()
    close(posterior.mean[0], alone.predict().mean)
    close(posterior.covariance.to_dense()[1], prior)
    close(posterior.variance[2], prior.diagonal())
    alone.set_train_data(empty)
    assert alone.log_marginal_likelihood() == 0 and not alone.predict().mean.any()
    check_samples(alone.predict().sample(2000, seeded()), torch.zeros(40), prior)
    with pytest.raises(ValueError, match="nothing to fit"):
        kg.fit(alone)


def test_a_member_without_data_does_not_disturb_a_fit():
    axes, y = stations(6, 10)
    models = [
        kg.GridGP(axes, values, ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel())))
        for values in (y, torch.stack([y * math.nan, y]))
    ]
    close(*(kg.fit(model, progress=False).history[-1] for model in models), 1e-3)


def slopes(value, tensors):
    return torch.cat(
        [x.flatten() for x in torch.autograd.grad(value, tensors, retain_graph=True, materialize_grads=True)]
    )


@engines
@places
def test_predictions_have_the_dense_gradients(solver, place, monkeypatch):
    axes, y = stations(5, 7)
    sites, y = axes[0].requires_grad_(solver != StateSpace()), y.requires_grad_()
    model = kg.GridGP([sites, axes[1]], y, two_terms(), gaussian(0.1), solver=solver)
    posterior, rows = at(model, place, monkeypatch, differentiable=True)
    tensors = [*model.parameters(), y, *[sites] * sites.requires_grad]
    train, seen = rows_of([sites, axes[1]]), ~y.isnan().flatten()
    rows, train = train if place == "training" else rows, [x[seen] for x in train]
    cross = covariance(model.kernel, rows, train)
    gain = torch.linalg.solve(
        covariance(model.kernel, train, train) + model.likelihood.noise * torch.eye(len(train[0])), cross.T
    ).T
    mean = model.mean.constant + gain @ (y.flatten()[seen] - model.mean.constant)
    joint, weights = covariance(model.kernel, rows, rows) - gain @ cross.T, randn(len(mean))
    for ours, right in ((posterior.mean, mean), (posterior.variance, joint.diagonal())):
        close(ours, right)
        close(slopes(ours.flatten() @ weights, tensors), slopes(right @ weights, tensors), 1e-5)
    # The mean square of a weighted sum of draws estimates a known function, and so does its gradient.
    spread = ((posterior.sample(6000, seeded()) - posterior.mean).flatten(1) @ weights).square().mean()
    expected = slopes(weights @ joint @ weights, tensors)
    assert (slopes(spread, tensors) - expected).norm() < 0.15 * expected.norm()


def by_differences(value, tensors, step=1e-5):
    found = []
    for tensor in tensors:
        for number in range(tensor.numel()):
            tensor.data.view(-1)[number] += step
            up = value()
            tensor.data.view(-1)[number] -= 2 * step
            found.append((up - value()) / (2 * step))
            tensor.data.view(-1)[number] += step
    return torch.stack(found)


MODELS = {
    "counts": lambda: counts(scale=0.05),
    "batch": lambda: batched()[0],
    "batch by filter": lambda: batched(StateSpace())[0],
    "trend": with_trend,
    "counts with a trend": lambda: with_trend(stations(6, 9)[1].abs().mul(60).round(), likelihood=Poisson()),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("answer", ["mean", "variance", "sample", "predictive"])
def test_gradients_match_differences(name, answer):
    if (name, answer) == ("counts with a trend", "sample"):
        pytest.skip("the same seed gives draws in another basis, so differences mean nothing")
    model = MODELS[name]()

    def value():
        posterior = model.predict(differentiable=True)
        found = {"sample": lambda: posterior.sample(2, seeded()), "predictive": lambda: posterior.predictive().mean}
        values = found[answer]() if answer in found else getattr(posterior, answer)
        return (values * randn(*values.shape)).sum()

    tensors = list(model.parameters())
    expected = by_differences(value, tensors).detach()
    close(slopes(value(), tensors) / expected.abs().max(), expected / expected.abs().max(), 2e-4)


def test_points_keep_their_gradient_under_an_uncertain_mean():
    model, points, covariates = with_trend(), POINTS.clone().requires_grad_(), randn(7, 3)
    for options in ({}, {"differentiable": True}):

        def value(options=options):
            return model.predict_at(points, covariates=covariates, **options).variance.sum()

        close(slopes(value(), [points]), by_differences(value, [points]), 1e-5)


def test_what_cannot_be_differentiated_says_so():
    with pytest.raises(ValueError, match="variational"):
        counts(inference="variational").predict(differentiable=True)
    with pytest.raises(RuntimeError, match="refinement"):
        counts(-0.5, 1.5).predict(differentiable=True).rate.sum().backward()
