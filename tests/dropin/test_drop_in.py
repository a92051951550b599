"""KroneckerKernel in place of ProductKernel, in an ordinary ExactGP."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, ProductKernel, ScaleKernel

import kron_gp as kg
from kron_gp.dropin.operator import KernelOperator
from kron_gp.dropin.posterior import PosteriorCovariance

from dense import (
    check_samples,
    close,
    gaussian,
    gradient,
    matern,
    one_term,
    rand,
    randn,
    rbf,
    rows_of,
    scaled,
    stations,
    term,
)
from plain import Plain, build, station_rows
from watch import Watch


def check_same(ours, theirs, test, tolerance=1e-6):
    with gpytorch.settings.max_cholesky_size(10**6):
        expected = theirs.loss()
        slopes = gradient(expected, theirs)
        reference = theirs.eval()(test)
        mean, joint = reference.mean, reference.covariance_matrix
    loss = ours.loss()
    close(loss, expected, tolerance)
    close(gradient(loss, ours), slopes, 10 * tolerance)
    prediction = ours.eval()(test)
    close(prediction.mean, mean, 10 * tolerance)
    close(prediction.variance, joint.diagonal(dim1=-2, dim2=-1), 10 * tolerance)
    close(prediction.covariance_matrix, joint, 10 * tolerance)
    return prediction


@pytest.mark.parametrize("nesting", ["bare", "scaled", "sum of scaled", "scaled sum"])
@pytest.mark.parametrize("repeats", [0, 20])
@pytest.mark.parametrize("place", ["grid", "scattered"])
def test_matches_product_kernel(nesting, repeats, place):
    x, y = station_rows(repeats=repeats)
    ours, theirs = Plain(x, y, build(kg.KroneckerKernel, nesting)), Plain(x, y, build(ProductKernel, nesting))
    assert isinstance(ours.likelihood(ours(x)).lazy_covariance_matrix.evaluate_kernel(), KernelOperator)
    test = 3 * rand(200, 3) if place == "scattered" else torch.cat(rows_of([x[:3, :2], torch.arange(5.0)]), 1)
    prediction = check_same(ours, theirs, test)
    assert isinstance(prediction.lazy_covariance_matrix, PosteriorCovariance)
    close(ours.likelihood(prediction).variance, prediction.variance + 0.1)
    check_samples(
        prediction.sample(torch.Size([2000])), prediction.mean.detach(), prediction.covariance_matrix.detach()
    )


def test_fixed_noise_and_batches():
    x, y = station_rows(repeats=5)
    noise = 0.1 + rand(len(y))
    pair = [
        Plain(x, y, build(p, "scaled"), gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        for p in (kg.KroneckerKernel, ProductKernel)
    ]
    check_same(*pair, 3 * rand(4, 3))

    def batched(product):
        lengths = torch.tensor([1.0, 2.0]).view(2, 1, 1)
        kernel = product(
            rbf(lengths, active_dims=(0, 1), batch_shape=torch.Size([2])), matern(0.5, 3.0, active_dims=(2,))
        )
        return Plain(x.expand(2, -1, -1), torch.stack([y, -2 * y]), scaled(kernel, 1.3))

    check_same(batched(kg.KroneckerKernel), batched(ProductKernel), 3 * rand(4, 3))


def test_factors_read_their_own_column_by_default():
    x = torch.cat(rows_of([rand(6), rand(7, seed=1)]), 1)
    theirs = rbf(0.3, active_dims=(0,)) * matern(2.5, 0.5, active_dims=(1,))
    check_same(
        Plain(x, randn(42), kg.KroneckerKernel(rbf(0.3), matern(2.5, 0.5))), Plain(x, randn(42), theirs), rand(5, 2)
    )
    with pytest.raises(ValueError, match="active_dims"):
        kg.KroneckerKernel(rbf(1.0), rbf(1.0))(rand(5, 3)).to_dense()


def test_the_planner_picks_kalman_for_station_records():
    x, y = station_rows(25, 600, gaps=0.5)
    model = Plain(x, y, build(kg.KroneckerKernel, "scaled"))
    assert model.likelihood(model(x)).lazy_covariance_matrix.evaluate_kernel().plan().logdet == "exact, by StateSpace"
    grid = kg.GridGP.from_points(x, y, one_term(), likelihood=gaussian(0.1), solver=kg.solvers.StateSpace())
    loss, value = model.loss(), grid.log_marginal_likelihood()
    close(-loss * len(y), value, 1e-9)
    close((-len(y) * gradient(loss, model)).sort().values, gradient(value, grid).sort().values, 1e-6)


def test_scattered_rows_fall_back_with_a_warning():
    x, y = 3 * rand(900, 3), randn(900)
    with pytest.warns(kg.ApproximationWarning, match="no useful grid"):
        check_same(
            Plain(x, y, build(kg.KroneckerKernel, "sum of scaled")),
            Plain(x, y, build(ProductKernel, "sum of scaled")),
            rand(5, 3),
        )


def test_gradients_in_the_test_inputs():
    x, y = station_rows()
    slopes = []
    for product in (kg.KroneckerKernel, ProductKernel):
        test = (3 * rand(4, 3)).requires_grad_()
        prediction = Plain(x, y, build(product, "sum of scaled")).eval()(test)
        slopes.append(torch.autograd.grad((prediction.mean + prediction.variance).sum(), test)[0])
    close(*slopes, 1e-5)


@pytest.mark.long
def test_six_outputs_train_with_adam_in_float32():
    x = torch.cat(rows_of([torch.linspace(0, 1, 200), torch.arange(6)]), 1).float()
    x = x[rand(1200) < 0.8]
    y = torch.sin(7 * x[:, 0] + x[:, 1]) + 0.1 * randn(len(x)).float()
    model = Plain(
        x,
        y,
        kg.KroneckerKernel(gpytorch.kernels.RBFKernel(), IndexKernel(6, rank=2)),
        gpytorch.likelihoods.GaussianLikelihood(),
    )
    optimiser, losses = torch.optim.Adam(model.parameters(), lr=0.1), []
    for _ in range(100):
        optimiser.zero_grad()
        losses.append(model.loss())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[50] < losses[0] - 1
    assert model.eval()(x[:7] + torch.tensor([0.001, 0])).variance.dtype == torch.float32


@pytest.mark.long
def test_a_large_grid_stays_structured():
    x = torch.cat(rows_of([torch.arange(300.0), torch.arange(300.0)]), 1)
    seen = rand(len(x)) < 0.7
    y = torch.sin(x[:, 0] / 20) * torch.cos(x[:, 1] / 30)
    model = Plain(x[seen], y[seen], term(1.0, rbf(20.0), rbf(30.0)) + term(0.01, rbf(9.0), rbf(9.0)))
    with (
        gpytorch.settings.fast_computations(log_prob=False),
        pytest.raises(MemoryError, match="fast_computations.log_prob"),
    ):
        model.loss()
    prediction = model.eval()(x[~seen])
    assert (prediction.mean - y[~seen]).abs().max() < 0.05
    with pytest.warns(kg.ApproximationWarning, match="sampled"):
        assert 0 < prediction.variance.max() < 0.05


def test_the_grid_is_found_once_and_models_copy(monkeypatch):
    x, y = station_rows()
    model = Plain(x, y, build(kg.KroneckerKernel, "scaled"))
    loss = model.loss()
    assert pickle.loads(pickle.dumps(model)).loss() == loss
    monkeypatch.setattr("kron_gp.kernels.layout.distinct", None)
    assert model.loss() == copy.deepcopy(model).loss() == loss


def test_sums_of_other_kernels_keep_gpytorchs_strategy():
    model = Plain(rand(9, 1), randn(9), rbf(1.0) + matern(1.5, 1.0)).eval()
    model(rand(3, 1, seed=1))
    assert type(model.prediction_strategy).__name__ == "DefaultPredictionStrategy"


@pytest.mark.parametrize("rows", [(6, 12), (8, 150)], ids=["Cholesky", "StateSpace"])
def test_a_batch_with_its_own_parameters_runs_together(rows):
    axes, y = stations(*rows)
    x, seen = torch.cat(rows_of(axes), 1), ~y.flatten().isnan()
    results, calls = [], []
    for combine, size in ((ProductKernel, 8), (kg.KroneckerKernel, 8), (kg.KroneckerKernel, 1)):
        batch = {"batch_shape": torch.Size([size])}
        kernel = ScaleKernel(
            combine(MaternKernel(active_dims=[0, 1], **batch), MaternKernel(0.5, active_dims=[2], **batch))
        )
        model = Plain(x[seen], randn(size, int(seen.sum())), kernel)
        for number, parameter in enumerate(model.parameters()):
            parameter.data = rand(*parameter.shape, seed=number)
        with Watch() as watch, gpytorch.settings.max_cholesky_size(2000):
            loss = model.loss().sum()
            slopes, posterior = gradient(loss, model), model.eval()(3 * rand(5, 3))
            results.append([loss, slopes, posterior.mean, posterior.variance, posterior.covariance_matrix])
        calls.append(watch.operations)
    for ours, theirs in zip(results[1], results[0], strict=True):
        close(ours, theirs)
    assert calls[1] < 2 * calls[2]
