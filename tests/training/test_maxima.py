"""A fit that says "converged" is at the maximum, and the errors that it states hold."""

import copy
import math
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch.kernels import (
    ConstantKernel,
    IndexKernel,
    MaternKernel,
    PeriodicKernel,
    RBFKernel,
    ScaleKernel,
    SpectralMixtureKernel,
)
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import GammaPrior, UniformPrior

import kron_gp as kg
from kron_gp.training import climb, periodogram
from kron_gp.training.objective import Objective, independent_members

from dense import Dense, close, gappy, gaussian, matern, rand, randn, rbf, stations, term
from plain import Plain


def unset(*factors, **options):
    return ScaleKernel(kg.KroneckerKernel(*factors), **options)


@pytest.fixture
def one_start(monkeypatch):
    """As a larger problem has."""
    monkeypatch.setattr("kron_gp.training.search._BUDGET", 0)


@pytest.mark.parametrize("seed", range(2000, 2006))
def test_a_drawn_problem_of_each_kind(seed, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    monkeypatch.setattr("drawn.STARTS", 2)
    from drawn import Drawn

    problem = Drawn(seed)
    result = kg.fit(problem.model(), progress=False)
    assert result.converged and result.history[-1] > problem.best() - 1


@pytest.mark.parametrize("weights", [(0.5, 1, 0), (0.4, 0.3, 1), (1, 0, 0)])
@pytest.mark.parametrize("count", [300, 30_000])
def test_a_period_is_found_under_a_trend_and_its_overtones(weights, count):
    times = torch.arange(count).double()
    cycle = sum(
        weight * torch.sin(2 * math.pi * times * number / 24 + number) for number, weight in enumerate(weights, 1)
    )
    series = gappy((cycle + 40 * (times / count) ** 2)[:, None] + 0.3 * randn(count, 2), 0.2)
    assert periodogram.likely_periods(times, series, True)[0] == pytest.approx(24, abs=24**2 / (8 * count))


def test_each_cycle_gets_what_the_other_leaves(one_start):
    times = torch.arange(400.0).double()
    truth = 0.02 * times + 2 * torch.sin(2 * math.pi * times / 31) + torch.sin(2 * math.pi * times / 7.3)
    kernel = ScaleKernel(RBFKernel()) + ScaleKernel(PeriodicKernel()) + ScaleKernel(PeriodicKernel())
    model = kg.GridGP([times[:340]], truth[:340] + 0.2 * randn(340), kernel)
    assert kg.fit(model, progress=False).converged
    close(torch.tensor(sorted(part.base_kernel.period_length.item() for part in kernel.kernels[1:])), [7.3, 31], 0.005)
    close(model.predict([times[340:]]).mean, truth[340:], 0.25)


@pytest.mark.parametrize("kernel", [lambda: SpectralMixtureKernel(2, ard_num_dims=2), PeriodicKernel])
def test_a_column_that_never_varies_is_ignored(kernel, one_start):
    x = torch.stack([torch.full((130,), 400.0), torch.arange(130.0)], 1).double()
    truth = 3 * torch.sin(2 * math.pi * x[:, 1] / 13)
    model = kg.GridGP([x[:100]], truth[:100] + 0.1 * randn(100), unset(kernel()))
    kg.fit(model, progress=False)
    close(model.predict([x[100:]]).mean, truth[100:], 0.2)


def test_a_lengthscale_is_brought_back_from_its_plateau():
    axes, y = stations(12, 25)
    y = gappy(torch.sin(axes[0][:, :1] + axes[1] / 3) + 0.3 * randn(12, 25), 0.2)
    best, stuck = (kg.GridGP(axes, y, unset(MaternKernel(), MaternKernel())) for _ in range(2))
    kg.initialise(stuck)
    objective, ends = Objective(stuck), []
    start = objective.parameters.get()
    for returning in (None, start):
        stuck.kernel.base_kernel.factors[0].lengthscale = 1e-3
        *_, last = climb.climb(objective, 0.01, climb.FitResult(), None, returning)
        ends.append(last.value)
        assert last.converged
    assert ends[0] + 10 < ends[1] == pytest.approx(kg.fit(best, progress=False).history[-1], abs=0.05)


def curves(count, shape):
    x = torch.linspace(0, 1, 30).double()
    y = 10 ** (3 * rand(count, 1) - 1) * (torch.sin((3 + 15 * rand(count, 1, seed=1)) * x) + 0.15 * randn(count, 30))
    batch = {"batch_shape": torch.Size(shape)}
    kernel = unset(MaternKernel(1.5, lengthscale_prior=GammaPrior(2.0, 2.0), **batch), **batch)
    return x, y, kernel, GaussianLikelihood(**batch), gpytorch.means.ConstantMean(**batch)


@pytest.mark.parametrize("on_rows", [False, True])
def test_independent_members_end_where_each_would_alone(on_rows):
    x, y, kernel, likelihood, mean = curves(400, (20, 20))
    if on_rows:
        model = Plain(x[:, None], y.view(20, 20, -1), kernel, likelihood)
        model.mean_module = mean.double()
    else:
        model = kg.GridGP([x], y.view(20, 20, -1), kernel, likelihood, mean)
    result = kg.fit(model, progress=False)
    assert result.converged and len(result.history) < 40
    for number in (0, 133, 399):
        alone = kg.fit(kg.GridGP([x], y[number], *curves(1, ())[2:]), tolerance=1e-4, progress=False)
        for name in ("outputscale", "lengthscale", "noise"):
            (ours, error), (right, right_error) = (
                next(
                    (x.flatten()[at], each.standard_errors[key].flatten()[at])
                    for key, x in each.parameters.items()
                    if key.endswith(name)
                )
                for each, at in ((result, number), (alone, 0))
            )
            assert abs(ours - right) < 0.3 * right_error and 0.6 < error / right_error < 1.6


def test_shapes_that_agree_by_chance_do_not_make_members_independent():
    x, y, kernel, likelihood, mean = curves(3, (3,))
    model = kg.GridGP([x], y, kernel, likelihood, mean)
    assert independent_members(model, model.as_problem) == 3
    shared = kg.CovariateMean(randn(30, 3))
    shared.bias.requires_grad_(False)
    model = kg.GridGP([x], y, kernel, likelihood, shared)
    assert independent_members(model, model.as_problem) == 1


@pytest.mark.parametrize("bounds", [(0.2, 0.5), (40.0, 60.0), (0.01, 1000.0)])
def test_a_priors_support_is_a_bound(bounds):
    axes, y = stations(8, 24)
    y = gappy(torch.sin(axes[0][:, :1] + axes[1] / 3) + 0.2 * randn(8, 24), 0.2)
    time, limited = (
        MaternKernel(lengthscale_prior=UniformPrior(*bounds)),
        MaternKernel(lengthscale_constraint=gpytorch.constraints.Interval(*bounds)),
    )
    model, reference = (kg.GridGP(axes, y, unset(MaternKernel(), each)) for each in (time, limited))
    keys = list(model.state_dict())
    assert all(kg.fit(each, progress=False).converged for each in (model, reference))
    assert bounds[0] <= time.lengthscale <= bounds[1] and list(model.state_dict()) == keys
    assert type(time.raw_lengthscale_constraint) is gpytorch.constraints.Positive
    assert abs(Dense(model).evidence() - Dense(reference).evidence()) < 0.1


def test_an_output_without_data_is_refused_by_name():
    y = randn(20, 3).index_fill(1, torch.tensor(1), math.nan)
    kernel = kg.KroneckerKernel(MaternKernel(), IndexKernel(3))
    rows = torch.cartesian_prod(torch.arange(20.0), torch.tensor([0.0, 2])).double()
    for model in (kg.GridGP([range(20), range(3)], y, kernel), Plain(rows, y[:, ::2].flatten(), kernel)):
        with pytest.raises(ValueError, match="Output 1 has no observation"):
            kg.fit(model, progress=False)
    kernel.factors[1].requires_grad_(False)
    assert kg.fit(model, progress=False).converged


@pytest.mark.parametrize("counts", [False, True])
def test_a_redundant_scale_leaves_the_other_errors_alone(counts):
    axes, y = stations(10, 30)
    y = 2 + torch.sin(axes[0][:, :1] + axes[1] / 3) + torch.cos(axes[1] / 5)
    y, errors = torch.poisson(y.exp()) if counts else y + 0.2 * randn(10, 30), []
    for free in (True, False):
        kernel = unset(MaternKernel(), MaternKernel()) + unset(ConstantKernel().requires_grad_(free), MaternKernel())
        result = kg.fit(kg.GridGP(axes, y, kernel, kg.likelihoods.Poisson() if counts else None), progress=False)
        errors.append(result.standard_errors["kernel.kernels.0.base_kernel.factors.1.lengthscale"])
        assert result.standard_errors["kernel.kernels.1.outputscale"].isinf() == free
    close(errors[0] / errors[1], 1, 0.1)


def test_an_estimate_from_few_probes_does_not_understate_its_error():
    ratios = []
    for seed in range(60):
        axes, y = [torch.tensor([0, 1.4, 101]), 9 * rand(5, 2, seed=seed)], gappy(randn(3, 5, seed=seed), 0.4, seed)
        exact = kg.GridGP(
            axes, y, term(1.1, matern(1.5, 80.0), rbf(50.0)) + term(0.3, rbf(3.4), matern(1.5, 4.8)), gaussian(2e-5)
        )
        model = copy.deepcopy(exact)
        model.solver, model.logdet = kg.solvers.IgnoreGaps(preconditioner="vecchia"), "lanczos"
        ratios.append(abs(model() - exact()).item() / (model.diagnostics.standard_error + 1e-4))
    assert max(ratios) < 5 and sum(ratio > 2 for ratio in ratios) <= 6
