"""Images, scenes and globes in every kind of model, against the dense computation."""

import copy
import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, ProductKernel, ScaleKernel

import kron_gp as kg
from kron_gp.inference import variance
from kron_gp.kernels import RotatedKernel, SphereKernel
from kron_gp.linalg.planning import planner
from kron_gp.solvers import IgnoreGaps, StateSpace
from kron_gp.training.initial import initialise

from dense import (
    Dense,
    DenseLaplace,
    check_model,
    check_posterior,
    check_samples,
    close,
    gaussian,
    gradient,
    matern,
    rand,
    randn,
    rbf,
    rows_of,
    scaled,
    seeded,
    term,
)
from maps import clouded, line, pixels, streaks
from plain import Plain

pytestmark = pytest.mark.usefixtures("small_lattices")
VECCHIA = IgnoreGaps(1e-10, preconditioner="vecchia")
POINTS = pixels(line(9), line(11), land=0.15, shuffled=True)
TIMES = torch.tensor([0.0, 1.0, 3.0])


def image(**options):
    return kg.GridGP([POINTS], clouded(POINTS), scaled(streaks(nu=1.5), 1.5), gaussian(0.05), **options)


def scenes(**options):
    kernel = term(1.0, streaks(nu=1.5), matern(0.5, 2.0)) + term(0.3, matern(2.5, 2.0), rbf(5.0))
    likelihood = kg.likelihoods.ScaledNoise(0.05 + 0.1 * rand(len(POINTS), 3))
    return kg.GridGP([POINTS, TIMES], clouded(POINTS, 3).T, kernel, likelihood, **options)


def globe(**options):
    points = pixels(line(12, 30.0), line(7, 30.0, -90))
    return kg.GridGP([points], clouded(points), SphereKernel(matern(1.5, 5000.0)), gaussian(0.05), **options)


@pytest.mark.parametrize("solver", [None, VECCHIA, IgnoreGaps(1e-10, preconditioner="whitened")], ids=repr)
@pytest.mark.parametrize("make", [image, scenes, globe])
def test_value_gradient_and_posterior(make, solver):
    model = make(solver=solver)
    assert "FFT" in model.plan().grid
    check_model(model, 1e-5)
    assert model.diagnostics.preconditioner == ("none" if solver is None else solver.preconditioner)


def test_a_pole_has_one_value():
    model = globe(solver=VECCHIA)
    posterior, pole = model.predict(), model.axes[0][:, 1] == 90
    assert posterior.mean[pole].std() < 1e-9
    assert posterior.sample(3)[:, pole].std(1).max() < 1e-4


PLACES = {
    "training": POINTS,
    "finer": pixels(line(9, 0.5, 2), line(10, 0.5, 3)),
    "between": pixels(line(8, 0.5, 1.75), line(8, 0.5, 6.25)),
    "scattered": 10 * rand(20, 2),
}


@pytest.mark.parametrize("place", [*PLACES, "points"])
@pytest.mark.parametrize("make", [image, scenes])
def test_posterior_anywhere(make, place):
    model = make(solver=IgnoreGaps(1e-8, preconditioner="vecchia"))
    if place == "points":
        points = 10 * rand(130, sum(axis.shape[1] for axis in model.axes))
        posterior, rows = model.predict_at(points), list(points.split(2, 1))
    else:
        axes = [PLACES[place], [1.0, 4.0]][: len(model.axes)]
        posterior, rows = model.predict(axes), rows_of(axes)
    reference = Dense(model)
    check_posterior(posterior, reference, rows, 1e-5)
    mean, joint = reference.posterior(rows)
    check_samples(posterior.sample(500, seeded()), mean, joint)
    estimate = posterior.sampled_variance(32).flatten()
    assert ((estimate - joint.diagonal()).abs() <= 8 * posterior.variance_error.flatten() + 1e-5).all()


@pytest.mark.parametrize("solver", ["vecchia", "diagonal"])
@pytest.mark.parametrize("times", [1, 3])
@pytest.mark.long
def test_variance_maps_are_smooth_and_their_errors_honest(times, solver, iterative, monkeypatch):
    monkeypatch.setattr(planner, "VARIANCE_PREMIUM", 0)
    monkeypatch.setattr(variance, "_by_split", None)
    points = pixels(line(48 // times + 8), line(40))
    kernel = term(1.0, matern(0.5, 2.0), streaks((20.0, 10.0)))
    model = kg.GridGP([line(times), points], clouded(points, times), kernel, gaussian(0.02))
    model.solver = IgnoreGaps(preconditioner=solver)
    posterior, exact = model.predict(), Dense(model).posterior(rows_of(model.axes))[1].diagonal().view(times, -1)
    errors = posterior.variance - exact
    assert (errors / exact).square().mean().sqrt() < 0.01  # plain sampling would give 0.18
    sampled = posterior.variance_error > 1e-5 * exact
    assert 0.4 < (errors / posterior.variance_error)[sampled].square().mean().sqrt() < 2


@pytest.mark.parametrize("poor", [0.02, 0.0], ids=["a few exact solves", "joint draws"])
def test_where_local_kriging_is_poor_the_variance_is_found_otherwise(poor, iterative, monkeypatch):
    points = pixels(line(30), line(30))
    model = kg.GridGP([points], clouded(points), streaks((20.0, 10.0)), gaussian(0.02), solver=VECCHIA)
    posterior, exact = model.predict(), Dense(model).posterior([points])[1].diagonal()
    estimate = posterior.sampled_variance(64)
    explained = posterior.variance_error / math.sqrt(2 / 64)
    shares = explained / (explained + estimate)
    monkeypatch.setattr(variance, "_POOR", float(shares.quantile(1 - poor)) if poor else 0.0)
    close(posterior.sampled_variance(64), exact, 0.01)
    assert int((posterior.variance_error == 0).sum()) == round(poor * len(points))


def test_few_points_are_sampled_even_where_the_prior_has_no_root(monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.factors.long_roots._MAX_ITER", 1)
    model, points = image(), PLACES["scattered"]
    check_samples(model.predict_at(points).sample(2000, seeded()), *Dense(model).posterior([points]))
    monkeypatch.setattr("kron_gp.inference.field._FEW_JOINT", 0)
    with pytest.raises(kg.ConvergenceError, match="too smooth to be sampled"):
        model.predict_at(points).sample(2)


def test_counts():
    y = (2 * clouded(POINTS)).exp().round()
    model = kg.GridGP([POINTS], y, scaled(streaks(nu=1.5), 1.5), kg.likelihoods.Poisson(), solver=VECCHIA)
    reference = DenseLaplace(model, lambda y, f, _: torch.distributions.Poisson(f.exp()).log_prob(y))
    exact = model.log_marginal_likelihood()
    close(exact, reference.value, 1e-5)
    check_posterior(model.predict(), reference, [POINTS], 1e-4)
    slopes, model.logdet = gradient(exact, model), "lanczos"
    estimate = model.log_marginal_likelihood()
    assert (model.diagnostics.preconditioner, model.diagnostics.logdet) == ("vecchia", "lanczos")
    close(estimate, exact, 1e-4)
    close(gradient(estimate, model), slopes, 0.02)


@pytest.mark.long
def test_gibbs_draws_the_exact_field():
    model = image(solver=IgnoreGaps(preconditioner="vecchia")).requires_grad_(False)
    result, (mean, joint) = kg.gibbs(model, 150, warmup=0, chains=1, progress=False), Dense(model).posterior([POINTS])
    assert ((result.mean - mean).abs() < 5 * (joint.diagonal() / 150).sqrt()).all()
    close((result.variance / joint.diagonal()).mean(), 1, 0.08)
    moving = kg.gibbs(image(), 2, warmup=1, chains=1, method="whitened", progress=False)
    assert moving.samples["kernel.base_kernel.angles"].std() > 0


def test_batch_members_have_their_own_angles():
    batch = torch.Size([2])
    kernel = RotatedKernel(matern(1.5, [[[9.0, 3.0]]] * 2, ard_num_dims=2, batch_shape=batch)).double()
    kernel.angles = [[0.6], [-0.2]]
    y = clouded(POINTS, 2)
    values = kg.GridGP([POINTS], y, kernel, gaussian(0.05), solver=VECCHIA).log_marginal_likelihood()
    for value, member, angle in zip(values, y, (0.6, -0.2), strict=True):
        close(value, Dense(kg.GridGP([POINTS], member, streaks(angles=angle, nu=1.5), gaussian(0.05))).evidence())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("logdet", ["exact", "estimated"])
def test_the_drop_in_kernel(logdet, dtype, request):
    if logdet == "estimated":
        request.getfixturevalue("iterative")
    rows, y = torch.cat(rows_of([POINTS, TIMES]), 1), clouded(POINTS, 3).T.flatten()
    rows, y = rows[~y.isnan()], y[~y.isnan()]

    def build(product):
        first = product(streaks(nu=1.5, active_dims=(0, 1)), matern(0.5, 2.0, active_dims=(2,)))
        return scaled(first, 1.3) + product(rbf(2.0, active_dims=(0, 1)), rbf(4.0, active_dims=(2,)))

    ours, theirs = Plain(rows.to(dtype), y.to(dtype), build(kg.KroneckerKernel)), Plain(rows, y, build(ProductKernel))
    operator, matrix = ours.covar_module(rows.to(dtype)).evaluate_kernel(), theirs.covar_module(rows).to_dense()
    assert "FFT" in operator.add_jitter(0.1).plan().grid
    close(operator.to_dense(), matrix, 1e-5)
    close(operator.diagonal(), matrix.diagonal(), 1e-5)
    close(operator[3:9, 20:24].to_dense(), matrix[3:9, 20:24], 1e-5)
    close(gradient((operator @ y.to(dtype)).sum(), ours), gradient((matrix @ y).sum(), theirs), 1e-3)
    tolerance = 1e-5 if logdet == "exact" else 0.02
    loss, expected = ours.loss(), theirs.loss()
    close(loss, expected, tolerance)
    close(gradient(loss, ours), gradient(expected, theirs), tolerance)
    for test in (torch.cat(rows_of([PLACES["finer"], [2.0]]), 1), 10 * rand(9, 3)):
        prediction, reference = ours.eval()(test.to(dtype)), theirs.eval()(test)
        close(prediction.mean, reference.mean, 1e-4)
        close(prediction.variance, reference.variance, 1e-4)


LAT, LON = line(8, 2.0, 30), line(10, 2.0, -5)
SPANNING = {
    "active_dims": (lambda: matern(1.5, 5.0, active_dims=(1, 2)), lambda: matern(1.5, 5.0)),
    "ard_num_dims": (lambda: rbf([3.0, 5.0], ard_num_dims=2),) * 2,
    "rotated": (streaks,) * 2,
    "sphere": tuple(lambda dims=dims: SphereKernel(matern(0.5, 900.0), active_dims=dims) for dims in ((2, 1), (1, 0))),
}


def twins(name, y, likelihood=lambda flat: gaussian(0.1), **options):
    """The same model with y shaped (time, lat, lon), and with one axis of pixels."""
    spanning, plain = (term(1.2, matern(0.5, 2.0), space()) for space in SPANNING[name])
    return (
        kg.GridGP([TIMES, LAT, LON], y, spanning, likelihood(lambda x: x), **options),
        kg.GridGP([TIMES, pixels(LAT, LON)], y.flatten(-2), plain, likelihood(lambda x: x.expand(8, 10).flatten())),
    )


@pytest.mark.parametrize("solver", [None, VECCHIA, StateSpace(axis=0)], ids=repr)
@pytest.mark.parametrize("name", SPANNING)
def test_one_factor_spans_two_axes(name, solver):
    y = clouded(pixels(LAT, LON), 3).view(3, 8, 10)
    model, flat = twins(name, y, lambda flat: kg.likelihoods.ScaledNoise(flat(0.1 + rand(8, 1))), solver=solver)
    reference, value = Dense(flat), model.log_marginal_likelihood()
    close(value, reference.evidence())
    close(gradient(value, model), gradient(reference.evidence(), flat), 1e-4)
    assert model.predict().mean.shape == model.predict().predictive().variance.shape == y.shape
    check_posterior(model.predict(), reference, rows_of(flat.axes), 1e-5)
    finer = [[1.5], LAT[:3] + 1, None]
    assert model.predict(finer).sample(2).shape == (2, 1, 3, 10)
    check_posterior(model.predict(finer), reference, rows_of([[1.5], pixels(LAT[:3] + 1, LON)]), 1e-5)
    points = torch.tensor([0.0, 30, -5]) + 9 * rand(5, 3)
    check_posterior(model.predict_at(points), reference, [points[:, :1], points[:, 1:]], 1e-5)


@pytest.mark.filterwarnings("ignore:fit stopped")
def test_spanning_models_do_all_that_others_do(tmp_path):
    y = clouded(pixels(LAT, LON), 2, 3).view(2, 3, 8, 10)
    counts = twins("rotated", y.exp().round(), lambda flat: kg.likelihoods.Poisson(flat(1 + rand(10))))
    close(*(model.log_marginal_likelihood() for model in counts))
    close(*(model.predict().rate for model in counts))
    models = twins("rotated", y[0])
    close(*(kg.fit(copy.deepcopy(model), max_iter=2, progress=False).history for model in models))
    draws = [kg.gibbs(model, 2, warmup=0, chains=1, progress=False).mean for model in models]
    close(*draws)
    assert draws[0].shape == y[0].shape
    kg.save(models[0], tmp_path / "map.kgp")
    close(kg.load(tmp_path / "map.kgp").predict().mean, models[1].predict().mean)
    assert len(kg.plot.kernels(models[0]).axes) == 4
    single = kg.GridGP([LAT, LON], y[0, 0], matern(1.5, 5.0), gaussian(0.1))
    close(
        single.predict().mean,
        kg.GridGP([pixels(LAT, LON)], y[0, 0].flatten(), single.kernel, gaussian(0.1)).predict().mean,
    )


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda: term(1.0, rbf(1.0), rbf(1.0)), "2 factors, but there are 3 axes.*active_dims"),
        (lambda: term(1.0, rbf(1.0, active_dims=(1, 2)), rbf(1.0)), "in the order of the axes"),
    ],
)
def test_an_unclear_span_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        kg.GridGP([TIMES, LAT, LON], randn(3, 8, 10), kernel())


def unset(dimensions=2):
    return ScaleKernel(RotatedKernel(MaternKernel(0.5, ard_num_dims=dimensions)))


def drawn(points, kernel, noise=0.05):
    with torch.no_grad(), gpytorch.settings.lazily_evaluate_kernels(False):
        root = torch.linalg.cholesky(kernel(points).to_dense() + noise**2 * torch.eye(len(points)))
    return root @ randn(len(points))


@pytest.mark.filterwarnings("ignore:fit stopped")
@pytest.mark.parametrize("angle", [-1.2, -0.4, 0.785, 1.5])
@pytest.mark.parametrize("scattered", [False, True])
def test_the_rotation_starts_from_the_data(angle, scattered):
    points = 1e3 * (36 * rand(1300, 2) if scattered else pixels(line(36), line(36)))
    model = kg.GridGP([points], drawn(points, streaks((30e3, 5e3), angle)), unset())
    initialise(model)
    kernel = model.kernel.base_kernel
    lengths = kernel.base_kernel.lengthscale[0]
    longest = kernel.rotation[:, lengths.argmax()]
    assert abs(longest[0] * math.sin(angle) - longest[1] * math.cos(angle)) < 0.1
    assert 3 < lengths.max() / lengths.min() < 12


@pytest.mark.long
def test_drift_is_learned():
    points, truth = pixels(line(12), line(12), line(8)), streaks((5.0, 5.0, 40.0), [0.0, -0.7, 0.0])
    model = kg.GridGP([line(12), line(12), line(8)], drawn(points, truth).view(12, 12, 8), unset(3))
    assert kg.fit(model, progress=False).converged
    kernel = model.kernel.base_kernel
    path = kernel.rotation[:, kernel.base_kernel.lengthscale.argmax()]
    close(path / path[2], [math.tan(0.7), 0, 1], 0.1)
