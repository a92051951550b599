"""Speed, held by counts and not by the clock: the method chosen, its steps, a fit's evaluations, a GPU's traffic."""

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import kron_gp as kg
from kron_gp.linalg import memory
from kron_gp.linalg.engines.kalman import method
from kron_gp.linalg.engines.kalman.parallel import ParallelKalman
from kron_gp.training.objective import Objective

from dense import gappy, gaussian, matern, randn, rbf, scaled, seeded, term
from maps import clouded, line, pixels, streaks
from watch import Traffic

# For a fit of Colorado's record on a GPU: its evaluations, the launches of each, and the host reads of all.
EVALUATIONS, LAUNCHES, READS = 10, 2500, 150


def colorado(every=1, kernel=None):
    split = kg.datasets.colorado_anomalies()
    kernel = kernel or ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(0.5)))
    return kg.GridGP([split.axes[0][::every], split.axes[1]], torch.as_tensor(split.train[::every]).double(), kernel)


def at_its_maximum():
    model = colorado(kernel=term(94.226, matern(1.5, 4.1644), matern(0.5, 189.06)))
    model.likelihood.noise = 0.10158
    return model


def cube(side):
    kernel = term(1.0, *(matern(1.5, 3.0) for _ in range(3)))
    return kg.GridGP([line(side)] * 3, gappy(randn(side, side, side), 0.5), kernel, gaussian(0.1))


def image(side):
    y = clouded(pixels(line(side), line(side))).view(side, side)
    return kg.GridGP([line(side)] * 2, y, scaled(streaks(), 1.0), gaussian(0.01))


def counts(*shape, **options):
    kernel = term(1.0, *(matern(2.5, size / 5) for size in shape))
    y = torch.poisson(torch.full(shape, 1.5, dtype=torch.float64), seeded())
    return kg.GridGP([*map(line, shape)], y, kernel, kg.likelihoods.Poisson(), **options)


@pytest.fixture
def evaluations(monkeypatch):
    """A list that grows with each evaluation of a fit's objective."""
    calls, evaluate = [], Objective.evaluate
    monkeypatch.setattr(Objective, "evaluate", lambda *arguments: calls.append(1) or evaluate(*arguments))
    return calls


def test_colorado_is_exact_by_the_filter():
    plan = at_its_maximum().plan()
    assert (plan.solver, plan.logdet, plan.variance) == ("StateSpace", "exact, by StateSpace", "exact, by StateSpace")


def test_a_colorado_fit_on_a_gpu_takes_few_launches_and_host_reads(gpu_path, evaluations, monkeypatch):
    """The counts hardly depend on the sites, so a few of them are fitted in the blocks that all of them would get."""
    monkeypatch.setattr(memory, "available", lambda device: 80e9)
    blocks = -(-1236 // int(at_its_maximum().plan().reason.split("in runs of ")[1]))
    monkeypatch.setattr(method, "ParallelKalman", lambda system, axis, _: ParallelKalman(system, axis, blocks))
    model = colorado(every=24)
    with Traffic() as traffic:
        result = kg.fit(model, progress=False)
    assert result.converged and (model.diagnostics.solver, model.diagnostics.logdet) == ("StateSpace", "exact")
    assert len(evaluations) <= EVALUATIONS
    assert traffic.launches <= len(evaluations) * LAUNCHES and traffic.reads <= READS


def test_a_laplace_gradient_on_a_gpu_takes_few_launches(gpu_path):
    model = counts(17, 26, 208)
    with Traffic() as traffic:
        model.log_marginal_likelihood().backward()
    assert model.diagnostics.newton_steps <= 8
    assert traffic.launches < 3500 and traffic.reads < 150


def test_an_axis_is_examined_once(gpu_path):
    model = image(70)
    model.as_problem().prior()
    with Traffic() as traffic:
        assert model.as_problem().prior().terms[0].factors[0].kind == "FFT"
    assert not traffic.reads


def test_an_image_under_clouds_takes_few_steps():
    posterior = image(120).predict()
    assert posterior.mean.isfinite().all()
    assert posterior.diagnostics.preconditioner == "vecchia" and posterior.diagnostics.steps <= 20


def test_a_complete_video_is_fitted_in_few_evaluations(evaluations):
    axes = [line(96), line(54), line(2)]
    y = torch.sin(axes[0] / 9)[:, None, None] * torch.cos(axes[1][:, None] / 7 + axes[2] / 5) + 0.02 * randn(96, 54, 2)
    model = kg.GridGP(axes, y, ScaleKernel(kg.KroneckerKernel(*(RBFKernel() for _ in axes))))
    assert kg.fit(model, progress=False).converged
    assert model.diagnostics.solver == "Eigen" and len(evaluations) <= 16


def test_counts_take_few_newton_and_cg_steps():
    model = counts(30, 30, 30, logdet="fiedler")
    model.log_marginal_likelihood()
    report = model.diagnostics
    assert report.preconditioner == "whitened" and report.newton_steps <= 8 and report.steps <= 40


def test_a_gpu_does_not_buy_exactness_with_seconds_that_an_estimate_would_save(gpu_path, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device: 80e9)
    large, small, laplace = cube(60).plan(), cube(20).plan(), counts(17, 26, 416).plan()
    assert large.variance.startswith("sampled") and large.logdet.startswith("estimated")
    assert small.exact and small.variance.startswith("exact")
    assert laplace.logdet.startswith("estimated")


def test_nor_does_a_cpu():
    assert image(40).plan().exact
    plan = image(90).plan()
    assert plan.variance.startswith("sampled") and plan.logdet.startswith("estimated")


def test_the_plans_memory_counts_the_engine_for_variances():
    kernel = term(1.0, rbf(2.0), rbf(2.0))
    plan = kg.GridGP([line(90)] * 2, gappy(randn(90, 90), 0.25), kernel, gaussian(0.1)).plan()
    assert plan.logdet.startswith("estimated") and plan.variance == "exact, by FillGaps"
    gaps = 0.25 * 90**2
    assert plan.memory > plan.likelihood_memory + 3 * 8 * gaps**2  # their system, its root and its inverse
    assert cube(60).plan().memory > 64 * 4 * 8 * 60**3  # the draws of a sampled variance
