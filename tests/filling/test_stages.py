"""The stages of `fill`, each against a plain computation."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.app.filling.calibration import Regression
from kron_gp.app.filling.grid import Grid, Plane
from kron_gp.app.filling.neighbours import Neighbours
from kron_gp.app.filling.scales import Scale
from kron_gp.app.filling.validation import Validation, mixture
from kron_gp.kernels.sphere import ZonalKernel
from kron_gp.training.free_form import rescaled

from dense import close, matern, rand, randn, term


@given(
    st.floats(-3, 12),
    st.floats(0.01, 2),
    st.sampled_from([None, "sqrt", "log"]),
    st.sampled_from([0, 0.4]),
    st.sampled_from([3, np.inf]),
)
def test_moments_in_the_datas_units(mean, variance, transform, low, high):
    scale, z = (
        Scale(transform, 0.3, 0.7, low if transform or low else -np.inf, high),
        torch.linspace(-12, 12, 200_001, dtype=torch.float64),
    )
    weights = (-z.square() / 2).softmax(0)
    values = scale.value(mean + z * (variance + 0.1) ** 0.5)
    level, _, spread = scale.moments(*torch.tensor([mean, variance, 0.1], dtype=torch.float64))
    assert float(level) == pytest.approx(float(weights @ values), rel=1e-5, abs=1e-9)
    assert float(spread) == pytest.approx(float(weights @ (values - level).square()), rel=1e-5, abs=1e-9)


def test_one_step_takes_a_complete_sample_to_its_own_covariance():
    draws, start = randn(50, 1) * 3, torch.tensor([[2.0]]).double()
    inverse = start.inverse()
    close(rescaled(start, inverse @ draws.T @ draws @ inverse, 50 * inverse, 0.0), draws.T @ draws / 50, 1e-7)


def stations(sites, steps, mixing):
    kernel = term(1.0, matern(1.5, 0.3), matern(0.5, 2.0))
    times = torch.arange(steps).double()
    root = torch.linalg.cholesky(torch.exp(-(times - times[:, None]).abs() / 2))
    y = mixing @ randn(sites, steps, seed=2) @ root.T + 0.3 * randn(sites, steps, seed=3)
    y[rand(sites, steps, seed=4) < 0.2], y[0, 50:150] = torch.nan, torch.nan
    model = kg.GridGP([rand(sites, 2), times], y, kernel, kg.likelihoods.ScaledNoise(1.0, (1, 1)))
    model.likelihood.noise = 0.09
    return model


def test_learning_climbs_the_exact_likelihood_to_the_true_covariance():
    mixing = randn(5, 5) / 2
    model, values = stations(5, 600, mixing), []
    learner = kg.CovarianceLearner(model, [0])
    for _, mean in zip(range(7), learner.steps(16), strict=False):
        values.append(float(model.log_marginal_likelihood().detach()))
        close(mean, model.predict().mean, 1e-6)
    assert values[0] < values[1] < values[2] < values[-1]
    truth = mixing @ mixing.T
    assert (learner.values[1] - truth).norm() < 0.2 * truth.norm()


def test_pooled_variances_are_near_the_exact_ones():
    model = stations(6, 300, torch.eye(6).double())
    posterior = model.predict()
    variance, error = posterior.variance_within(1e-9), posterior.variance_error
    ratio = (variance / posterior.exact_variance()).sqrt()
    assert abs(ratio.mean() - 1) < 0.03 and ratio.std() < 0.1
    assert 0 < (error / variance).mean() < 0.15


def test_validation_gaps_are_shaped_like_the_real_ones():
    y = randn(30, 40, 6)
    for step in range(6):
        y[4 * step : 4 * step + 10, 5 * step : 5 * step + 15, step] = torch.nan
    lines = [torch.arange(n).double()[:, None] for n in (30, 40)]
    grid = Grid(lines, ["line", "line"], torch.arange(6).double(), [], y, plane=Plane((0, 1)))
    held = Validation.choose(grid, Neighbours(grid), 0)
    assert y[held.cells].isfinite().all()
    assert 0.15 < held.beside.double().mean() < 0.9 and held.share == pytest.approx(0.3, abs=0.05)
    assert torch.equal(held.cells, Validation.choose(grid, Neighbours(grid), 0).cells)


def test_a_mixture_weighs_by_precision_and_drops_the_useless():
    errors = randn(3, 20_000) * torch.tensor([[1.0], [2**0.5], [10.0]])
    np.testing.assert_allclose(mixture(list(errors), torch.ones(20_000).double()), [2 / 3, 1 / 3, 0], atol=0.02)


def test_calibration_finds_what_the_errors_grow_with():
    features, beside = randn(3, 20_000), rand(20_000) < 0.5
    errors = randn(20_000, seed=1) * torch.exp(0.5 * features[1] + 0.7 * beside)
    regression = Regression.fit(features, errors, beside)
    np.testing.assert_allclose([*regression.slopes, *regression.offsets], [0, 0.5, 0, 0, 0.7], atol=0.1)


def test_a_zonal_kernel_multiplies_by_rings(small_lattices):
    points = torch.cartesian_prod(torch.arange(0, 360, 30.0), torch.linspace(-90, 90, 7)).double()
    kernel, y = ZonalKernel(matern(1.5, 4000.0)).double(), randn(84)
    model = kg.GridGP(
        [points], y, kg.KroneckerKernel(kernel), solver=kg.solvers.IgnoreGaps(1e-10, preconditioner="none")
    )
    assert "FFT along longitude" in str(model.plan())
    lon, lat = points.deg2rad().T
    x = 6371 * torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin(), np.log(2) * lat], 1)
    r = 3**0.5 * (x[:, None] - x).norm(dim=2) / 4000
    matrix = (1 + r) * torch.exp(-r)
    close(model.predict().mean, matrix @ torch.linalg.solve(matrix + model.likelihood.noise * torch.eye(84), y), 1e-6)
