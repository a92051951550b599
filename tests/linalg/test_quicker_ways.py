"""What only saves time must leave the answer alone: peeled terms, deflation, float32, kept solves, fewer threads."""

import copy
import itertools
import math
import pickle
from dataclasses import replace

import pytest
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, PeriodicKernel, ScaleKernel
from gpytorch.means import ZeroMean
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.inference.evidence import evidence, first_system
from kron_gp.linalg import threads
from kron_gp.linalg.engines.iterative import vecchia, whitened
from kron_gp.linalg.engines.kalman.recursions import Kalman
from kron_gp.linalg.engines.traits import Traits
from kron_gp.linalg.planning import planned, planner
from kron_gp.solvers import IgnoreGaps, StateSpace
from kron_gp.training import pilot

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
    seeded,
    stations,
    term,
    two_terms,
)
from maps import line


def only(monkeypatch, wanted):
    """Let the planner see only the direct methods for which `wanted` holds."""
    direct = planner._direct
    monkeypatch.setattr(planner, "ESTIMATE_CALLS", 0)
    monkeypatch.setattr(planner, "_iterative", lambda *arguments: [])
    monkeypatch.setattr(planner, "_direct", lambda traits, markov: list(filter(wanted, direct(traits, True))))


def cycle(period):
    kernel = PeriodicKernel().double()
    return kernel.initialize(period_length=period, lengthscale=6.0)


@pytest.mark.parametrize("period", [6.0, 7.3])
@pytest.mark.parametrize("outputs", [False, True])
def test_a_season_is_peeled_off_exactly(period, outputs, monkeypatch):
    only(monkeypatch, lambda method: method.family == "peeled" and method.name == "StateSpace")
    axes, more = [3 * rand(4, 2), line(60), *[line(2)] * outputs], lambda: [IndexKernel(2).double()] * outputs
    kernel = term(0.7, matern(2.5, 2.0), cycle(period), *more()) + term(
        1.2, matern(1.5, 1.0), matern(0.5, 3.0), *more()
    )
    model = kg.GridGP(axes, gappy(randn(*map(len, axes)), 0.3), kernel, gaussian(0.1), ZeroMean())
    assert "added exactly" in model.plan().reason and model.plan().exact
    check_model(model)
    new = [3 * rand(3, 2, seed=5), line(9) * 7.7, *axes[2:]]
    posterior = model.predict(new)
    monkeypatch.setattr("kron_gp.inference.field.Field.explained_at", None)
    monkeypatch.setattr("kron_gp.inference.field.EXACT_PREMIUM", math.inf)
    check_posterior(posterior, Dense(model), rows_of(new), 1e-5)


def curves(count=40, length=16, lengthscale=0.4, **options):
    seen = line(length) < torch.randint(1, length + 3, (count, 1), generator=seeded())
    y = randn(count, length).masked_fill(~seen, math.nan)
    return kg.GridGP(
        [rand(count, 3), line(length).log1p()], y, term(2.0, rbf(lengthscale), rbf(0.8)), gaussian(0.01), **options
    )


def test_unfinished_curves_are_deflated():
    model = curves(solver=IgnoreGaps(preconditioner="deflated"), logdet="lanczos")
    value, reference = model.log_marginal_likelihood(), Dense(model)
    report = model.diagnostics
    assert report.preconditioner == "deflated" and report.steps < 40
    assert abs(value - reference.evidence()) < 4 * report.standard_error < 4
    close(model.predict().mean, reference.posterior(rows_of(model.axes))[0], 1e-4)
    with pytest.raises(ValueError, match="one unbatched term"):
        kg.GridGP(*stations(), two_terms(), solver=IgnoreGaps(preconditioner="deflated")).plan()


def test_many_curves_are_planned_for_deflation():
    assert "deflated" in curves(1500, 50, 0.07).plan().logdet


@pytest.mark.parametrize("kernel", [one_term, two_terms])
def test_a_float32_filter_steers(kernel, monkeypatch):
    only(monkeypatch, lambda method: method.family == "StateSpace")
    model = kg.GridGP(*stations(12, 60), kernel(), gaussian(0.1))
    found, expected = evidence(replace(model.as_problem(), steering=True)), Dense(model).evidence()
    assert found.fields[0].planned.likelihood_solver.rough and found.values != expected
    close(found.values, expected, 1e-5)
    close(gradient(found.values, model), gradient(expected, model), 2e-3)


def test_a_fit_that_steered_in_float32_ends_in_float64(monkeypatch):
    only(monkeypatch, lambda method: method.family == "StateSpace")
    model = kg.GridGP(*stations(12, 60), ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(0.5))))
    plain, dtypes, arrange = copy.deepcopy(model), [], Kalman._schedule
    expected = kg.fit(plain, progress=False)
    monkeypatch.setattr(pilot, "_EXACT_FROM", 0)
    monkeypatch.setattr(pilot, "_SHARE", 1)
    monkeypatch.setattr(Kalman, "_schedule", lambda self, *rest: dtypes.append(self.dtype) or arrange(self, *rest))
    result = kg.fit(model, progress=False)
    assert result.converged and torch.float32 in dtypes and dtypes[-1] == torch.float64
    close(result.history[-1], Dense(model).evidence(), 1e-9)
    assert abs(result.history[-1] - expected.history[-1]) < 0.05


def test_float32_blocks_and_weak_modes_leave_the_estimate_right(monkeypatch):
    monkeypatch.setattr(vecchia, "_SINGLE_FROM", 0)
    monkeypatch.setattr(whitened, "_WEAK_FROM", 0)
    monkeypatch.setattr("kron_gp.linalg.engines.iterative.base.SINGLE_FROM", 0)
    monkeypatch.setattr("kron_gp.linalg.cg.SINGLE_FROM", 0)
    for name in ("vecchia", "whitened"):
        options = {"solver": IgnoreGaps(preconditioner=name), "logdet": "lanczos"}
        model = kg.GridGP(*stations(30, 40), term(1.0, rbf(2.0), matern(2.5, 30.0)), gaussian(0.1), **options)
        value, reference = model.log_marginal_likelihood(), Dense(model)
        assert abs(value - reference.evidence()) < 4 * model.diagnostics.standard_error < 8
        slopes, expected = gradient(value, model), gradient(reference.evidence(), model)
        assert (slopes - expected).norm() < 0.05 * expected.norm() + 2
        close(model.predict().mean, reference.posterior(rows_of(model.axes))[0], 1e-4)


@pytest.mark.parametrize("solver", [StateSpace(), IgnoreGaps(preconditioner="whitened")])
def test_the_mean_reuses_the_likelihoods_solve_only_while_it_holds(solver, monkeypatch):
    monkeypatch.setattr(planned, "_COSTLY", 0)
    model = kg.GridGP(*stations(), one_term(), gaussian(0.1), solver=solver)
    model.log_marginal_likelihood()
    with monkeypatch.context() as patch:
        patch.setattr(Kalman, "solve", None)
        patch.setattr(whitened.Whitened, "_correct", None)
        close(model.predict().mean, Dense(model).posterior(rows_of(model.axes))[0], 1e-5)
    assert not pickle.loads(pickle.dumps(model)).as_problem().history.weights
    model.likelihood.noise = 0.2
    model.y[0] = math.nan
    close(model.predict().mean, Dense(model).posterior(rows_of(model.axes))[0], 1e-5)


def test_a_solve_that_overruns_changes_the_plan(iterative, monkeypatch):
    monkeypatch.setattr(planned, "_COSTLY", 0)
    monkeypatch.setattr(whitened, "_STEPS_BEYOND_BLOCK", 0.01)
    model = curves()
    before = model.plan()
    model.log_marginal_likelihood()
    assert before.preconditioner == "whitened" and model.plan().seconds > 2 * before.seconds


def test_an_overrun_brings_in_a_pilot(iterative, monkeypatch):
    monkeypatch.setattr(planned, "_COSTLY", 0)
    monkeypatch.setattr(whitened, "_STEPS_BEYOND_BLOCK", 0.01)
    known, asked, pilot_for = curves(), [], pilot.pilot_for
    model = kg.GridGP(known.axes, known.y, ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel())))
    monkeypatch.setattr(pilot, "pilot_for", lambda *given: asked.append(model.plan().steps) or pilot_for(*given))
    assert kg.fit(model, progress=False).converged
    assert len(asked) == 2 and asked[1] > 3 * asked[0]


@given(st.integers(20, 400), st.floats(0.5, 30), st.sampled_from([0.5, 1.5, 2.5]))
def test_the_sampled_spectrum_counts_the_strong_modes(length, lengthscale, nu):
    model = kg.GridGP(
        [line(length), line(15)], randn(length, 15), term(1.0, matern(nu, lengthscale), rbf(2.0)), gaussian(0.05)
    )
    system = first_system(model.as_problem()).system
    values = torch.outer(*(torch.linalg.eigvalsh(factor.dense.detach()) for factor in system.terms[0].factors)) / 0.05
    assert 0.6 < Traits(system).spectrum.above(1) / (values > 1).sum() < 1.6


def test_threads_give_way_to_other_processes_and_return(monkeypatch):
    asked, seen = torch.get_num_threads(), []
    torch.set_num_threads(2)
    try:
        for free in (1.95, 1.0, 0.2):
            monkeypatch.setattr(threads._LOAD, "free_cores", itertools.repeat(free).__next__)
            with threads.on_free_cores():
                seen.append(torch.get_num_threads())
            assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(asked)
    assert seen == [2, 1, 1]
