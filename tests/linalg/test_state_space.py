"""The Kalman engine: conversions, approximations, FIC, non-separable kernels and streaming."""

import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import ConstantKernel, CosineKernel, PeriodicKernel, RQKernel

import kron_gp as kg
from kron_gp.kernels import CressieHuangKernel
from kron_gp.solvers import StateSpace

from dense import (
    Dense,
    check_model,
    check_posterior,
    close,
    covariance,
    finite_differences,
    gappy,
    gaussian,
    gradient,
    matern,
    rand,
    randn,
    rbf,
    rows_of,
    scaled,
    seeded,
    stations,
    term,
    two_terms,
    with_lengthscale,
)


def periodic(period=5.0):
    kernel = with_lengthscale(PeriodicKernel(), 1.5)
    kernel.period_length = period
    return kernel


@pytest.mark.parametrize(
    "time",
    [
        lambda: matern(0.5, 3.0),
        lambda: matern(1.5, 3.0),
        lambda: matern(2.5, 3.0),
        lambda: scaled(matern(2.5, 3.0), 0.5) + matern(0.5, 20.0) + ConstantKernel(),
        lambda: matern(0.5, 1.0) + matern(0.5, 20.0),
        lambda: matern(1.5, 9.0) * CosineKernel(),
    ],
)
@pytest.mark.parametrize("memory", [None, 0, 3000])
def test_exact_kernels(time, memory):
    axes, y = stations(20, 14)
    y[10:, axes[1] < 9] = math.nan  # a network that grew, so the state shrinks
    model = kg.GridGP(axes, y, term(1.3, rbf(1.0), time()), gaussian(0.1), solver=StateSpace(memory=memory))
    check_model(model, 1e-8)
    assert model.plan().exact
    assert (model.diagnostics.solver, model.diagnostics.steps) == ("StateSpace", 0)


@pytest.mark.parametrize("time_axis", [0, 1, 2])
def test_time_on_any_axis(time_axis):
    axes, y = [rand(3), rand(4, seed=1), rand(5, seed=2)], gappy(randn(3, 4, 5), 0.3)
    kernel = term(1.0, *(matern(1.5, 0.5) if axis == time_axis else rbf(0.4) for axis in range(3)))
    model = kg.GridGP(
        axes, y, kernel, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.1 + rand(3, 4, 5)), solver=StateSpace()
    )
    assert f"axis {time_axis}" in model.plan().reason
    check_model(model)
    new = [rand(2, seed=7), rand(3, seed=8), rand(4, seed=9)]
    check_posterior(model.predict(new), Dense(model), rows_of(new))


@pytest.mark.parametrize(
    ("time", "orders"),
    [(lambda: rbf(3.0), (4, 10)), (periodic, (2, 8)), (lambda: periodic() * matern(1.5, 20.0), (2, 8))],
)
def test_approximations_are_stated_and_converge(time, orders):
    axes, y = stations(4, 30)
    errors = []
    for order in orders:
        model = kg.GridGP(axes, y, term(1.0, rbf(1.0), time()), gaussian(0.1), solver=StateSpace(order=order))
        assert not model.plan().exact
        assert f"order {order}" in str(model.plan())
        value, reference, new = model.log_marginal_likelihood(), Dense(model), [axes[0], torch.arange(35.0)]
        close(gradient(value, model), finite_differences(model.log_marginal_likelihood, model), 1e-4)
        errors.append(abs(value - reference.evidence()))
    assert errors[1] < min(errors[0] / 5, 0.05)
    check_posterior(model.predict(new), reference, rows_of(new), 5e-3)
    model.solver = StateSpace()
    with pytest.warns(kg.ApproximationWarning, match="order"):
        model.log_marginal_likelihood()
    model.solver = None
    assert model.plan().solver != "StateSpace"


def test_an_unconvertible_kernel_is_named():
    with pytest.raises(ValueError, match="RQKernel has no state-space form"):
        kg.GridGP(*stations(), term(1.0, rbf(1.0), RQKernel()), solver=StateSpace()).log_marginal_likelihood()


class DenseFic(Dense):
    def __init__(self, model, points):
        self.points = points
        super().__init__(model)
        self.exact, self.prior = self.prior, self.projected(model.kernel, self.rows, self.rows)
        self.prior = self.prior + torch.diag((self.exact - self.prior).diagonal())

    def projected(self, kernel, left, right):
        total = 0
        for part in kernel.kernels:
            space, time = part.base_kernel.factors
            link = torch.linalg.solve(space(self.points).to_dense(), space(self.points, right[0]).to_dense())
            total = (
                total
                + part.outputscale
                * (space(left[0], self.points).to_dense() @ link)
                * time(left[1], right[1]).to_dense()
            )
        return total


@pytest.mark.parametrize("sites", [9, 60])
def test_fic_matches_its_dense_form(sites):
    axes, y = stations(sites, 10)
    points = 3 * rand(4, 2, seed=3)
    model = kg.GridGP(axes, y, two_terms(), gaussian(0.1), solver=StateSpace(inducing_points=points))
    reference, value = DenseFic(model, points), model.log_marginal_likelihood()
    assert "FIC with 4" in str(model.plan())
    close(value, reference.evidence())
    close(gradient(value, model), gradient(reference.evidence(), model), 1e-5)
    new = [3 * rand(3, 2, seed=8), torch.tensor([2.5, 11.0])]
    rows, posterior = rows_of(new), model.predict(new)
    cross, (weights, inverse) = (
        reference.projected(model.kernel, rows, reference.rows),
        reference._weights_and_inverse(),
    )
    close(posterior.mean, cross @ weights)
    close(posterior.variance, (covariance(model.kernel, rows, rows) - cross @ inverse @ cross.T).diagonal())
    close(posterior.sample(4000, seeded()).var(0) / posterior.variance, torch.ones(6), 0.06)


def test_fic_on_every_site_is_exact():
    check_model(kg.GridGP(*stations(), two_terms(), gaussian(0.1), solver=StateSpace(inducing_points=9)), 1e-5)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_cressie_huang_on_scattered_points(dimensions):
    points = rand(40, dimensions + 1) * torch.tensor([2.0] * dimensions + [6.0])
    y = torch.sin(points.sum(1)) + 0.1 * randn(40)
    kernel = scaled(CressieHuangKernel(a=0.6, b=0.8), 1.2)
    model = kg.GridGP.from_points(
        points, y, kernel, likelihood=gaussian(0.05), solver=StateSpace(order=6 if dimensions == 1 else 4)
    )
    test = points[:10] + 0.2
    posterior, reference = model.predict_at(test), Dense(model)
    assert "eigenfunctions" in str(model.plan())
    check_posterior(posterior, reference, [test[:, :-1], test[:, -1:]], 0.03 * dimensions)
    if dimensions == 1:
        value = model.log_marginal_likelihood()
        assert abs(value - reference.evidence()) < 1
        close(gradient(value, model), finite_differences(model.log_marginal_likelihood, model), 1e-4)
    model.solver = None
    with pytest.raises(ValueError, match="not separable"):
        model.plan()


def test_cressie_huang_density_is_its_fourier_transform():
    kernel = CressieHuangKernel(a=0.6, b=0.8).double()
    x, t = torch.linspace(-150, 150, 3001).double(), torch.linspace(-25, 25, 501).double()
    rows = torch.cartesian_prod(x, t)
    transform = (kernel(rows, 0 * rows, diag=True) * torch.cos(1.1 * rows[:, 0] + 0.7 * rows[:, 1])).sum() * 0.01
    close(kernel.log_density(torch.tensor(1.1), torch.tensor(0.49), 1).exp(), transform, 1e-4)


@pytest.mark.parametrize("solver", [None, StateSpace(inducing_points=4)], ids=["exact", "FIC"])
def test_streaming_equals_refitting(solver):
    (sites, _), y = stations(6, 20)
    times, y = torch.arange(20.0) ** 1.1, torch.stack([y, gappy(y + 1, 0.2)])
    y[..., 15] = math.nan
    whole = kg.GridGP([sites, times], y, two_terms(), gaussian(0.1), solver=solver)
    stream = kg.GridGP([sites, times[:12]], y[..., :12], two_terms(), gaussian(0.1), solver=solver).stream()
    for part in (slice(12, 15), slice(15, 16), slice(16, 20)):
        stream.update(times[part], y[..., part])
    close(stream.log_marginal_likelihood, whole.log_marginal_likelihood())
    forecast, posterior = stream.forecast([40.0, 27.0]), whole.predict([None, [40.0, 27.0]])
    close(forecast.mean, posterior.mean)
    close(forecast.variance, posterior.variance)
    with pytest.raises(ValueError, match="already at"):
        stream.update([3.0], y[..., :1])
