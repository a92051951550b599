"""kg.fit against a dense optimiser."""

import copy
import itertools
import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, PeriodicKernel, ScaleKernel, SpectralMixtureKernel

import kron_gp as kg
from kron_gp.inference.evidence import evidence
from kron_gp.training import climb as fitting
from kron_gp.training import pilot
from kron_gp.training.initial import initialise
from kron_gp.training.objective import Objective, redundant

from dense import Dense, close, gappy, rand, randn, seeded, stations


def unset():
    return ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(1.5)))


def dense_maximum(model, prior=lambda: 0):
    optimiser = torch.optim.LBFGS(
        [p for p in model.parameters() if p.requires_grad], max_iter=60, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        value = -(Dense(model).evidence() + prior()).sum()
        value.backward()
        return value

    optimiser.step(loss)
    return -loss().item()


@pytest.mark.parametrize("logdet", ["auto", "lanczos"])
def test_reaches_the_dense_maximum(logdet):
    model = kg.GridGP(*stations(12, 25), unset(), logdet=logdet)
    result = kg.fit(model, progress=False)
    reached = Dense(model).evidence().item()
    assert result.converged
    assert result.history[-1] > result.history[0]
    assert reached > dense_maximum(model) - (0.05 if logdet == "auto" else 0.7)
    assert (
        0
        < result.standard_errors["likelihood.noise_covar.noise"]
        < 0.3 * result.parameters["likelihood.noise_covar.noise"]
    )


def test_a_parameter_without_effect_has_an_infinite_error():
    axes, y = stations(12, 25)
    time = gpytorch.kernels.RBFKernel()
    time.lengthscale = 1e-4  # so that no two times are correlated
    kernel = gpytorch.kernels.ScaleKernel(kg.KroneckerKernel(gpytorch.kernels.MaternKernel(1.5), time))
    result = kg.fit(kg.GridGP(axes, y, kernel), progress=False)
    unknown = [name for name, error in result.standard_errors.items() if not error.isfinite().all()]
    assert len(unknown) == 1 and unknown[0].endswith("1.lengthscale")
    assert str(result).count("± inf") == 1


@pytest.mark.parametrize(("units", "level", "stretch"), [(1e4, 3e5, 1e6), (1e-4, 0, 1e-3)])
def test_units_do_not_matter(units, level, stretch):
    axes, y = stations(12, 25)
    plain, other = kg.GridGP(axes, y, unset()), kg.GridGP([axis * stretch for axis in axes], y * units + level, unset())
    values = [kg.fit(model, progress=False).history[-1] for model in (plain, other)]
    assert abs(values[0] - values[1] - y.isfinite().sum() * math.log(units)) < 0.05


def test_priors_and_frozen_parameters():
    kernel = unset()
    space, time = kernel.base_kernel.factors
    space.raw_lengthscale.requires_grad_(False)
    time.register_prior("lengthscale_prior", gpytorch.priors.GammaPrior(400.0, 200.0), "lengthscale")
    model = kg.GridGP(*stations(12, 25), kernel)
    result = kg.fit(model, progress=False)
    assert space.raw_lengthscale == 0
    assert result.history[-1] > dense_maximum(model, lambda: time.lengthscale_prior.log_prob(time.lengthscale)) - 0.05
    assert kg.fit(model.requires_grad_(False), progress=False).converged


@pytest.mark.parametrize("searching", [False, True])
def test_ctrl_c_keeps_the_best_parameters(searching, monkeypatch):
    model, evaluate = kg.GridGP(stations()[0], stations()[1].float(), unset()), Objective.evaluate

    def interrupted(self, vector):
        point = evaluate(self, vector)
        if self.evaluations == 3 and (self.model is not model) == searching:
            raise KeyboardInterrupt
        return point

    started = copy.deepcopy(model)
    kg.initialise(started)
    monkeypatch.setattr(Objective, "evaluate", interrupted)
    if not searching:
        monkeypatch.setattr("kron_gp.training.search._BUDGET", 0)
    with pytest.warns(kg.ApproximationWarning, match="interrupted"):
        result = kg.fit(model, progress=False)
    assert model.kernel.raw_outputscale.dtype == torch.float32
    assert model() > started() and (searching or abs(model() - max(result.history)) < 1e-3)


def test_stopping_early_is_reported(capsys):
    with pytest.warns(kg.ApproximationWarning, match="max_iter"):
        result = kg.fit(kg.GridGP(*stations(), unset()), max_iter=1)
    assert (result.converged, len(result.history)) == (False, 2)
    assert "fit" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::kron_gp.ApproximationWarning")
def test_a_constant_field():
    axes, y = stations()
    model = kg.GridGP(axes, 0 * y + 7, unset())
    kg.fit(model, progress=False)
    close(model.predict().mean, torch.full_like(y, 7), 1e-3)


def test_outputs_and_periods_are_learned():
    times = torch.arange(150.0)
    y = gappy(torch.sin(2 * math.pi * times / 17)[:, None] * torch.tensor([1, -2, 0.5]) + 0.2 * randn(150, 3), 0.3)
    model = kg.GridGP([times, [0, 1, 2]], y, kg.KroneckerKernel(PeriodicKernel(), IndexKernel(3)))
    kg.fit(model, progress=False)
    close(model.kernel.factors[0].period_length, 17, 0.01)
    assert model.kernel.factors[1].covar_matrix.to_dense()[0, 1] < 0


def test_spectral_mixture_finds_a_cycle_in_counts():
    times = torch.arange(130.0)
    rate = torch.exp(0.5 * torch.sin(2 * math.pi * times / 26) + randn(6, 1))
    y = torch.poisson(3 * rate, seeded())
    kernel = kg.KroneckerKernel(MaternKernel(2.5), SpectralMixtureKernel(4))
    model = kg.GridGP([torch.arange(6), times[:104]], y[:, :104], kernel, kg.likelihoods.Poisson())
    kg.fit(model, progress=False, tolerance=0.2)
    assert ((1 / kernel.factors[1].mixture_means - 26).abs() < 1).any()
    assert (model.predict([None, times[104:]]).rate / (3 * rate[:, 104:])).log().std() < 0.2


def test_a_pilot_keeps_runs_of_steps_with_their_own_noise():
    axes, y = stations(3, 900)
    weights = 1 + rand(900)
    model = kg.GridGP([axes[0], torch.arange(900)], y, unset(), kg.likelihoods.ScaledNoise(weights))
    part = pilot.cropped(model.as_problem, 0.2)()
    steps = part.axes[1][:, 0].long()
    assert 150 < len(steps) < 200 and (steps.diff() > 4).sum() == 3
    alone = kg.GridGP([axes[0], steps], y[:, steps], unset(), kg.likelihoods.ScaledNoise(weights[steps]))
    close(evidence(part).values, Dense(alone).evidence())


def test_a_short_record_of_many_sites_starts_on_a_cluster_of_them(iterative, monkeypatch):
    sites, times = rand(240, 2), torch.arange(4.0)
    y = gappy(torch.sin(5 * sites[:, :1] + times / 2) * torch.cos(4 * sites[:, 1:]) + 0.3 * randn(240, 4), 0.3)
    plain, piloted = (kg.GridGP([sites, times], y, unset()) for _ in range(2))
    kg.fit(plain, progress=False)
    monkeypatch.setattr(pilot, "_ESTIMATE_FROM", 0)
    kept = pilot.pilot_for(piloted, piloted.as_problem)().axes[0]
    assert 24 <= len(kept) < 40
    assert torch.cdist(kept, kept).topk(2, largest=False).values.mean() < 0.03  # thinned at random, about 0.05
    assert kg.fit(piloted, progress=False).converged and piloted.diagnostics.logdet == "lanczos"
    assert abs(Dense(piloted).evidence() - Dense(plain).evidence()) < 0.5


def test_redundant_scales_do_not_slow_an_estimated_fit(iterative):
    times = torch.arange(60.0)
    y = gappy(torch.sin(times / 4 + randn(8, 1))[..., None] * torch.tensor([1, 0.6]) + 0.3 * randn(8, 60, 2), 0.3)
    kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(0.5), MaternKernel(1.5), IndexKernel(2)))
    model = kg.GridGP([torch.arange(8), times, [0, 1]], y, kernel)
    objective = Objective(model)
    information = objective.curvature(objective.evaluate(objective.parameters.get()))
    level = redundant(information)
    assert level.any(0).sum() == 2  # five parameters make the three entries of the outputs' covariance
    slope = objective.parameters.gradient(Dense(model).evidence())
    assert (slope @ level).abs().max() < 1e-3
    result = kg.fit(model, progress=False)
    assert model.diagnostics.logdet == "lanczos"
    assert result.converged
    assert len(result.history) < 15


def test_an_estimated_fit_starts_on_pilots_and_borrows_their_information(iterative, monkeypatch):
    times = torch.arange(240.0)
    y = gappy(torch.sin(times / 5 + randn(3, 1)) + 0.3 * randn(3, 240), 0.3)
    plain, piloted = (kg.GridGP([torch.arange(3), times], y, unset()) for _ in range(2))
    kg.fit(plain, progress=False)
    guides, ascend = [], fitting.ascend
    monkeypatch.setattr(pilot, "_ESTIMATE_FROM", 0)
    monkeypatch.setattr(fitting, "ascend", lambda *arguments: guides.append(arguments[2]) or ascend(*arguments))
    assert kg.fit(piloted, progress=False).converged
    assert [guide is None for guide in guides] == [True, False]
    assert abs(Dense(piloted).evidence() - Dense(plain).evidence()) < 0.5
    cyclic = kg.GridGP(plain.axes, y, kg.KroneckerKernel(MaternKernel(), PeriodicKernel()))
    assert pilot.pilot_for(cyclic, cyclic.as_problem) is None


def test_a_wrong_guide_does_not_end_a_fit(iterative):
    model = kg.GridGP(*stations(6, 40), unset()).double()
    objective = Objective(model)
    guide = 1e12 * torch.eye(objective.parameters.size, dtype=torch.float64)
    first, *_, last = fitting.ascend(objective, 0.01, guide)
    assert not first.converged
    assert last.converged
    assert last.value > first.value + 1


def test_a_lone_cycle_of_known_period_starts_as_rough_as_the_data():
    days, true, unset_cycle = torch.arange(365.0), PeriodicKernel(), PeriodicKernel()
    true.period_length = unset_cycle.period_length = 365.25
    true.lengthscale = 0.003
    y = randn(8, 365) @ torch.linalg.cholesky(true(days).to_dense().detach().double() + 0.01 * torch.eye(365)).T
    initialise(kg.GridGP([range(8), days], y, ScaleKernel(kg.KroneckerKernel(MaternKernel(), unset_cycle))))
    assert 0.1 < unset_cycle.lengthscale / true.lengthscale < 10


def test_max_time_stops_within_a_solve(iterative, monkeypatch):
    model, clock = kg.GridGP(*stations(12, 25), unset()), itertools.count()
    started = copy.deepcopy(model)
    kg.initialise(started)
    monkeypatch.setattr("time.perf_counter", lambda: next(clock))  # a second passes whenever it is read
    with pytest.warns(kg.ApproximationWarning, match="max_time"):
        result = kg.fit(model, max_time=6, progress=False)
    assert result.seconds < 12 and not result.history
    close(torch.cat([p.flatten() for p in model.parameters()]), torch.cat([p.flatten() for p in started.parameters()]))
