"""Inputs that trip neighbouring libraries, and inputs that are wrong."""

import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import IndexKernel, PeriodicKernel, RQKernel, SpectralMixtureKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

import kron_gp as kg
from kron_gp.kernels import CompactKernel, SphereKernel, axis
from kron_gp.linalg.planning import planner
from kron_gp.solvers import FillGaps, IgnoreGaps, PenalizeGaps, StateSpace

from dense import (
    Dense,
    check_model,
    check_posterior,
    close,
    gappy,
    gaussian,
    gradient,
    matern,
    one_term,
    rand,
    randn,
    rbf,
    rows_of,
    scaled,
    seeded,
    stations,
    term,
)

SOLVERS = [
    None,
    FillGaps(1e-10),
    IgnoreGaps(1e-10),
    IgnoreGaps(1e-10, preconditioner="whitened"),
    PenalizeGaps(1e-10),
    StateSpace(),
]
every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)


@every_solver
def test_one_axis(solver):
    y = randn(100)
    y[::5] = math.nan
    check_model(kg.GridGP([np.arange(100)], y, term(1.0, matern(2.5, 4.0)), solver=solver))
    check_model(kg.GridGP([np.arange(100)], y, matern(2.5, 4.0), solver=solver))


@every_solver
def test_two_sensors(solver):
    y = randn(100, 2)
    y[::2, 1] = math.nan
    check_model(
        kg.GridGP([torch.arange(100), [0, 1]], y, kg.KroneckerKernel(matern(1.5, 5.0), IndexKernel(2)), solver=solver)
    )


@every_solver
def test_variance_in_a_hole_is_the_priors(solver):
    y = randn(60)
    y[20:30] = math.nan
    close(
        kg.GridGP([torch.arange(60)], y, term(2.0, matern(2.5, 0.7)), solver=solver).predict().variance[24], 2.0, 1e-3
    )


@every_solver
def test_a_different_kernel_on_each_axis(solver):
    kernel = kg.KroneckerKernel(PeriodicKernel(), RQKernel(ard_num_dims=2), matern(0.5, 1.0))
    check_model(kg.GridGP([rand(3), rand(4, 2), rand(5)], gappy(randn(3, 4, 5), 0.2), kernel, solver=solver))


def test_known_noise_for_every_cell():
    y, noise = gappy(randn(75, 2), 0.1), 0.01 + rand(75, 2)
    kernel = kg.KroneckerKernel(rbf(0.1), IndexKernel(2))
    check_model(kg.GridGP([rand(75), [0, 1]], y, kernel, FixedNoiseGaussianLikelihood(noise)))
    model = kg.GridGP(
        [rand(75), [0, 1]], y, kernel, FixedNoiseGaussianLikelihood(noise.masked_fill(y.isnan(), math.nan))
    )
    check_model(model)


@pytest.mark.long
def test_spectral_mixtures_predict_on_a_larger_grid():
    line = torch.linspace(0, 7, 70)
    model = kg.GridGP(
        [line, line],
        torch.sin(line[:, None] + line).double(),
        kg.KroneckerKernel(*(SpectralMixtureKernel(2) for _ in "xy")),
    )
    finer = torch.linspace(0, 9, 100)
    posterior, chosen = model.predict([finer, finer]), torch.arange(0, 10_000, 501)
    with torch.no_grad():
        factor = model.kernel.factors[0](torch.cat([line, finer]).double()).to_dense()
        cross = torch.kron(factor[70:, :70], factor[70:, :70])[chosen]
        root = torch.linalg.cholesky(
            torch.kron(factor[:70, :70], factor[:70, :70]) + model.likelihood.noise * torch.eye(4900)
        )
    solved = torch.cholesky_solve(cross.T, root).T
    close(posterior.mean.flatten()[chosen], solved @ model.y.flatten())
    close(posterior.variance.flatten()[chosen], factor[0, 0] ** 2 - (solved * cross).sum(1))


@every_solver
@pytest.mark.parametrize("lengthscale", [1e-6, 1e7])
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_identity_and_rank_one_factors(solver, lengthscale, gaps):
    axes, y = stations(gaps=gaps)
    check_model(
        kg.GridGP(axes, y, term(1.0, rbf(lengthscale), matern(2.5, lengthscale if gaps else 2.0)), solver=solver), 1e-5
    )


@every_solver
@pytest.mark.parametrize("oddity", ["empty station", "empty day", "twins", "one day", "one cell", "constant", "zeros"])
def test_odd_grids(solver, oddity):
    axes, y = stations()
    if oddity == "empty station":
        y[3] = math.nan
    elif oddity == "empty day":
        y[:, axes[1].argmin()] = y[:, axes[1].argmax()] = y[:, 4] = math.nan
    elif oddity == "twins":
        axes[0][1], axes[1][5] = axes[0][0], axes[1][2]
    elif oddity.startswith("one"):
        size = 1 if oddity == "one cell" else 9
        axes, y = [axes[0][:size], axes[1][:1]], y[:size, :1].nan_to_num(0.4)
    else:
        y = y * 0 + (oddity == "constant") * 3
    model = kg.GridGP(axes, y, term(1.0, rbf(1.0), matern(2.5, 2.0)), solver=solver)
    check_model(model)
    assert model.predict().sample(2).isfinite().all()


@pytest.mark.parametrize("size", [axis.BLOCKED_FROM, axis.BLOCKED_FROM + 1])
@pytest.mark.parametrize("kind", ["Markov", "banded", "sparse", "sphere"])
@pytest.mark.long
def test_either_side_of_the_blocked_threshold(size, kind):
    points, factor = {
        "Markov": (500 * rand(size), matern(1.5, 9.0) + scaled(matern(0.5, 40.0), 0.3)),
        "banded": (500 * rand(size), scaled(CompactKernel(6.0), 0.7)),
        "sparse": (rand(size, 2), CompactKernel(0.06)),
        "sphere": (torch.tensor([360, 160]) * (rand(size, 2) - 0.5), SphereKernel(CompactKernel(700.0))),
    }[kind]
    y = gappy(randn(size, 2), 0.2)
    model = kg.GridGP(
        [points, [0.0, 1.0]],
        y,
        term(1.0, factor, rbf(1.0)),
        gaussian(0.1),
        solver=IgnoreGaps(1e-10, preconditioner="none"),
    )
    assert (kind.replace("sphere", "banded") in model.plan().grid) == (size > axis.BLOCKED_FROM)
    check_model(model)
    new = [points.flip(0) * 0.999, [0.5]]
    posterior, reference = model.predict(new), Dense(model)
    check_posterior(posterior, reference, rows_of(new), 1e-5)
    for factor in model.as_problem().priors[0].terms[0].factors:
        close(factor.root.dense @ factor.root.transposed().dense, factor.dense, 1e-9)


@pytest.mark.parametrize("size", [axis.TOEPLITZ_FROM, axis.TOEPLITZ_FROM + 1])
@pytest.mark.long
def test_either_side_of_the_toeplitz_threshold(size):
    times = torch.randperm(size + 50, generator=seeded())[:size]
    model = kg.GridGP(
        [times], gappy(randn(size), 0.7), term(1.0, rbf(7.0)), solver=IgnoreGaps(1e-10, preconditioner="none")
    )
    assert ("Toeplitz" in model.plan().grid) == (size > axis.TOEPLITZ_FROM)
    check_model(model)
    (factor,) = model.as_problem().priors[0].terms[0].factors
    close(factor.root.dense @ factor.root.dense.T, factor.dense, 1e-9)


def test_either_side_of_the_exact_budget(monkeypatch):
    model = kg.GridGP(*stations(20, 40), term(1.0, rbf(1.0), rbf(2.0)) + term(0.3, rbf(0.3), rbf(9.0)))
    exact = model.log_marginal_likelihood()
    assert model.diagnostics.logdet == "exact"
    monkeypatch.setattr(planner, "EXACT_PREMIUM", 0)
    estimate = model.log_marginal_likelihood()
    assert model.diagnostics.logdet == "lanczos"
    assert abs(estimate - exact) < 4 * model.diagnostics.standard_error


@pytest.mark.long
def test_an_axis_of_100_000_points():
    times = torch.arange(100_000.0)
    y = gappy(torch.sin(times / 9)[:, None] + 0.3 * randn(100_000, 2), 0.2)
    model = kg.GridGP([times, [0.0, 1.0]], y, term(1.0, CompactKernel(12.0), rbf(2.0)), gaussian(0.1))
    assert "banded" in model.plan().grid
    assert gradient(model.log_marginal_likelihood(), model).isfinite().all()
    near = kg.GridGP([times[:400], [0.0, 1.0]], y[:400], model.kernel, model.likelihood)
    close(model.predict().mean[:200], Dense(near).posterior(rows_of(near.axes))[0][:400], 1e-4)


def test_compact_kernel_is_wendlands_in_each_dimension():
    for dimensions, at_half in ((1, 0.171875), (2, 0.108072917), (3, 0.108072917), (4, 0.06640625)):
        x = torch.zeros(3, dimensions, dtype=torch.float64)
        x[:, 0] = torch.tensor([0.0, 1.0, 2.5])
        close(CompactKernel(2.0).double()(x).to_dense()[0], [1, at_half, 0])
        assert torch.linalg.eigvalsh(CompactKernel(0.8).double()(rand(80, dimensions)).to_dense()).min() > 0


def test_sphere_kernel_measures_chords():
    points = torch.tensor([[179.0, 0.0], [-179.0, 0.0], [539.0, 0.0], [10.0, 90.0]], dtype=torch.float64)
    chords = torch.tensor([0, 2 * math.sin(math.radians(1)), 0, math.sqrt(2)]) * 6371
    close(SphereKernel(matern(0.5, 3000.0))(points).to_dense()[0], torch.exp(-chords / 3000))
    with pytest.raises(ValueError, match="latitude"):
        SphereKernel(rbf(1.0))(points.flip(1)).to_dense()


def changed(x, place, value):
    x = x.clone()
    x[place] = value
    return x


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda axes, y: {"y": changed(y, (2, 3), -math.inf)}, r"y\[2, 3\] is -inf"),
        (lambda axes, y: {"axes": [axes[0], changed(axes[1], 4, math.nan)]}, r"axes\[1\]\[4\] is nan"),
        (lambda axes, y: {"y": y.T}, r"axes\[0\] has 9 points where y has 14"),
        (lambda axes, y: {"axes": axes[0]}, "axes must be a list"),
        (
            lambda axes, y: {"axes": [axes[0], np.arange(14).astype("datetime64[D]")]},
            r"axes\[1\] must be an array of real",
        ),
        (lambda axes, y: {"kernel": kg.KroneckerKernel(rbf(1.0))}, "1 factors, but there are 2 axes"),
        (lambda axes, y: {"kernel": rbf(1.0)}, r"RBFKernel that reads axes \[0, 1\] together"),
        (lambda axes, y: {"logdet": "exactly"}, "logdet must be one of"),
        (lambda axes, y: {"likelihood": FixedNoiseGaussianLikelihood(torch.ones(3, 3))}, "noise has shape"),
        (
            lambda axes, y: {"likelihood": gpytorch.likelihoods.GaussianLikelihood(batch_shape=torch.Size([2]))},
            "batch_shape",
        ),
        (lambda axes, y: {"y": changed(y * 0, (1, 2), -1), "likelihood": kg.likelihoods.Poisson()}, r"y\[1, 2\] is -1"),
        (
            lambda axes, y: {"y": changed(y * 0, (1, 2), 0.5), "likelihood": kg.likelihoods.Poisson()},
            r"y\[1, 2\] is 0.5",
        ),
        (lambda axes, y: {"y": changed(y * 0, (1, 2), 2), "likelihood": kg.likelihoods.Bernoulli()}, r"y\[1, 2\] is 2"),
        (lambda axes, y: {"y": y * 0 + 1, "likelihood": kg.likelihoods.Poisson(0.0)}, "exposure is zero"),
    ],
)
def test_bad_input_names_its_place(change, message):
    axes, y = stations()
    with pytest.raises(ValueError, match=message):
        kg.GridGP(**{"axes": axes, "y": y, "kernel": one_term()} | change(axes, y))


def test_bad_options():
    for make in (
        lambda: FillGaps(rtol=0),
        lambda: IgnoreGaps(preconditioner="best"),
        lambda: IgnoreGaps(rank=5),
        lambda: StateSpace(order=0),
    ):
        with pytest.raises(ValueError, match="rtol|preconditioner|order"):
            make()
    with pytest.raises(TypeError, match="solver"):
        kg.GridGP(*stations(), one_term(), solver="fill")
    with pytest.raises(TypeError, match="likelihood"):
        kg.GridGP(*stations(), one_term(), gpytorch.likelihoods.BernoulliLikelihood())
    with pytest.raises(ValueError, match="points has 2 columns"):
        kg.GridGP(*stations(), one_term()).predict_at(rand(3, 2))


def test_jobs_that_cannot_fit_are_refused():
    model = kg.GridGP(*stations(), one_term())
    with pytest.raises(MemoryError, match="GB"):
        model.predict([rand(10**6, 2), rand(10**6)])
    with pytest.raises(MemoryError, match="samples"):
        model.predict().sample(10**11)
    with pytest.raises(MemoryError, match="RBFKernel"):
        kg.GridGP([rand(10**6, 2)], randn(10**6), rbf(1.0)).log_marginal_likelihood()
