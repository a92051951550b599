"""Vecchia's likelihood as the stand-in for a fit's first steps."""

import math

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg
from kron_gp.kernels import RotatedKernel
from kron_gp.solvers import IgnoreGaps
from kron_gp.training.conditionals import Conditionals
from kron_gp.training.objective import Objective

from dense import Dense, close, gaussian, matern, rand, randn, scaled, term
from maps import clouded, line, pixels, streaks

OPTIONS = {"solver": IgnoreGaps(preconditioner="vecchia"), "logdet": "lanczos"}


def test_with_every_neighbour_it_is_the_exact_likelihood():
    points = pixels(line(7), line(8))
    model = kg.GridGP([points], clouded(points), scaled(streaks(nu=1.5), 2.0), gaussian(0.1), **OPTIONS)
    objective, exact = Conditionals(model), Objective(model)
    point = objective.evaluate(objective.parameters.get())
    close(point.value, Dense(model).evidence())
    close(objective.gradient(point), exact.parameters.gradient(Dense(model).evidence()), 1e-4)


def test_its_gradient_and_information_follow_from_its_values(small_lattices):
    points = pixels(line(12), line(14))
    periodic = gpytorch.kernels.PeriodicKernel(period_length_prior=gpytorch.priors.GammaPrior(2.0, 1.0))
    kernel = term(1.0, matern(0.5, 3.0), streaks()) + term(
        0.2, gpytorch.kernels.IndexKernel(4) * periodic, matern(1.5, 2.0)
    )
    likelihood, mean = kg.likelihoods.ScaledNoise(0.1 + rand(4, 1)), kg.CovariateMean(randn(4, len(points), 2))
    model = kg.GridGP([line(4), points], clouded(points, 4), kernel, likelihood, mean, **OPTIONS)
    objective = Conditionals(model)
    start = objective.parameters.get()
    point = objective.evaluate(start)
    slopes, information = objective.gradient(point), objective.curvature(point)
    steps = 1e-5 * torch.eye(len(start), dtype=torch.float64)
    values = torch.tensor(
        [[objective.evaluate(start + side * step).value for step in steps] for side in (1, -1)], dtype=torch.float64
    )
    close(slopes, (values[0] - values[1]) / 2e-5, 2e-3)
    objective.parameters.set(start)
    reference, design = Dense(model), mean.covariates[~model.y.isnan()]
    expected = design.T @ torch.linalg.solve(reference.prior + torch.diag(reference.noise), design)
    close(information[-3:-1, -3:-1].diagonal() / expected.diagonal(), [1, 1], 0.02)


def test_a_fit_starts_on_it_and_ends_at_the_exact_maximum(small_lattices, monkeypatch):
    points = pixels(line(36), line(40))
    root = torch.linalg.cholesky(streaks((20.0, 6.0))(points).to_dense().detach() + 0.01 * torch.eye(len(points)))
    y = (3 + root @ randn(len(points))).masked_fill(clouded(points).isnan(), math.nan)
    ours, plain = (
        kg.GridGP([points], y, ScaleKernel(RotatedKernel(MaternKernel(0.5, ard_num_dims=2))), **options)
        for options in (OPTIONS, {})
    )
    calls, evaluate = [], Conditionals.evaluate
    monkeypatch.setattr(Conditionals, "evaluate", lambda *arguments: calls.append(0) or evaluate(*arguments))
    best = kg.fit(plain, progress=False)
    assert (plain.diagnostics.logdet, calls) == ("exact", [])
    result = kg.fit(ours, progress=False)
    assert result.converged
    assert len(result.history) < min(len(calls), len(best.history))
    assert Dense(ours).evidence() > best.history[-1] - 0.5
    assert abs(result.history[-1] - Dense(ours).evidence()) < 0.3
    name = "kernel.base_kernel.angles"
    close(result.standard_errors[name] / best.standard_errors[name], 1, 0.15)
