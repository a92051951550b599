"""The filter in parallel over time: exact for any blocks, at tiny noise too, and chosen where it pays."""

import math

import pytest
import torch
from gpytorch.kernels import ConstantKernel, CosineKernel
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.inference.evidence import evidence
from kron_gp.inference.gaussian import Gaussian
from kron_gp.linalg import scan
from kron_gp.linalg.engines import cost
from kron_gp.linalg.engines.kalman import method, parallel
from kron_gp.linalg.engines.kalman.parallel import ParallelKalman
from kron_gp.linalg.engines.kalman.sites import SiteKalman
from kron_gp.solvers import StateSpace

from dense import (
    Dense,
    check_posterior,
    close,
    gappy,
    gaussian,
    matern,
    rand,
    randn,
    rbf,
    rows_of,
    seeded,
    stations,
    term,
)
from watch import Watch

A100, GAMING = cost.gpu((8, 0), 108), cost.gpu((8, 6), 28)


def in_blocks(patch, blocks):
    """Give every filter this many blocks."""
    patch.setattr(method, "_sequential", lambda traits, axis, *_: method._parallel(traits, axis, 1))
    patch.setattr(method, "ParallelKalman", lambda system, axis, _: ParallelKalman(system, axis, blocks))


def value_and_slopes(value, model):
    return value, torch.cat(
        [g.flatten() for g in torch.autograd.grad(value, model.parameters(), materialize_grads=True)]
    )


def engine(model):
    return evidence(model.as_problem()).fields[0].planned.likelihood_solver.engine


@given(st.integers(1, 20), st.integers(1, 3))
def test_a_scan_is_the_recurrence(length, size):
    maps, inputs, state, expected = randn(2, length, size, size) / 2, randn(2, length, size, 2, seed=1), 0, []
    for step in range(length):
        state = (maps[:, step] @ state if step else 0) + inputs[:, step]
        expected.append(state)
    close(scan.scan(maps, inputs), torch.stack(expected, 1), 1e-12)


@given(st.integers(1, 4), st.integers(1, 23), st.integers(1, 30), st.integers(0, 50))
def test_any_blocks_match_the_dense_result(sites, steps, blocks, seed):
    axes, y = stations(sites, steps, 0.4, seed)
    axes[1][-1], y[0, 0] = axes[1][0], 0.3  # a time that repeats
    kernel = term(1.3, matern(1.5, 1.2), matern([0.5, 1.5, 2.5][seed % 3], 3.0))
    if seed % 2:
        kernel += term(0.4, rbf(0.6), matern(1.5, 7.0) * CosineKernel() + ConstantKernel())
    model = kg.GridGP(axes, y, kernel, kg.likelihoods.ScaledNoise(0.1 + rand(sites, steps)), solver=StateSpace(axis=1))
    with pytest.MonkeyPatch.context() as patch:
        in_blocks(patch, blocks)
        assert isinstance(engine(model), ParallelKalman)
        pairs = (value_and_slopes(value, model) for value in (model.log_marginal_likelihood(), Dense(model).evidence()))
        for ours, theirs in zip(*pairs, strict=True):
            close(ours, theirs, 1e-7)
        for new in (axes, [rand(20, 2), 30 * rand(3)]):
            check_posterior(model.predict(new), Dense(model), rows_of(new), 1e-7)


def drawn(space, time, noise):
    axes = [3 * rand(5, 2), 300 * rand(300, seed=3)]
    model = kg.GridGP(axes, gappy(randn(5, 300), 0.3), term(1.0, space, time), gaussian(noise), solver=StateSpace())
    with torch.no_grad():
        system = Gaussian(model.as_problem()).system()
        model.y = 0 * model.y + (system.sample_prior(1, seeded()) + system.sample_noise(1, seeded(1)))[0]
    return model


@pytest.mark.parametrize(("noise", "tolerance"), [(1e-3, 1e-7), (1e-6, 1e-6), (1e-8, 1e-4)])
@pytest.mark.parametrize(("nu", "lengthscale"), [(0.5, 189.0), (1.5, 5.0), (2.5, 3000.0)])
def test_tiny_noise_and_smooth_kernels(nu, lengthscale, noise, tolerance, monkeypatch):
    model = drawn(rbf(5.0), matern(nu, lengthscale), noise)
    in_blocks(monkeypatch, 30)
    assert engine(model).blocks == 30
    (value, slopes), (exact, expected) = (
        value_and_slopes(value, model) for value in (model.log_marginal_likelihood(), Dense(model).evidence())
    )
    assert abs(value - exact) < 10 * tolerance and (slopes - expected).norm() < tolerance * expected.norm()


def test_blocks_that_will_not_join_become_one(monkeypatch):
    model = drawn(matern(1.5, 1.0), matern(1.5, 20.0), 1e-3)
    in_blocks(monkeypatch, 30)
    monkeypatch.setattr(parallel.Links, "shifts", lambda self, seams: torch.zeros_like(seams))
    assert engine(model).blocks == 1
    close(model.log_marginal_likelihood(), Dense(model).evidence(), 1e-9)


def colorado():
    split = kg.datasets.colorado_anomalies()
    kernel = term(94.226, matern(1.5, 4.1644), matern(0.5, 189.06))
    return kg.GridGP(split.axes, torch.as_tensor(split.train).double(), kernel, gaussian(0.10158))


@pytest.mark.long
def test_colorado_at_its_maximum_on_the_path_for_a_gpu(monkeypatch):
    model = colorado()
    model.y, model.axes[0] = model.y[:100], model.axes[0][:100]  # a quarter of the sites takes about as many calls
    assert isinstance(engine(model), SiteKalman)
    expected = value_and_slopes(model.log_marginal_likelihood(), model)
    monkeypatch.setattr(cost, "rates_of", lambda device: A100)
    with Watch() as watch:
        found = value_and_slopes(model.log_marginal_likelihood(), model)
    close(found[0], expected[0], 1e-11)
    close(found[1], expected[1], 1e-6)
    assert watch.operations < 10_000 and watch.syncs < 40


def test_the_plan_follows_the_device(monkeypatch):
    model, reasons = colorado(), {}
    for name, rates in (("cpu", cost.CPU), ("a100", A100), ("gaming", GAMING), ("again", A100)):
        monkeypatch.setattr(cost, "rates_of", lambda device, rates=rates: rates)
        reasons[name] = model.plan().reason
    assert "whatever the gaps" in reasons["cpu"] and "whatever the gaps" in reasons["gaming"]
    assert reasons["a100"] == reasons["again"] and int(reasons["a100"].split("in runs of ")[1]) < 80


def test_a_long_uneven_series_is_exact_in_few_calls():
    times = rand(100_000).cumsum(0)
    model = kg.GridGP([times], torch.sin(times / 9) + 0.3 * randn(100_000), term(1.0, matern(1.5, 30.0)), gaussian(0.1))
    with Watch() as watch:
        model.log_marginal_likelihood().backward()
    assert (model.diagnostics.solver, model.diagnostics.logdet) == ("StateSpace", "exact")
    assert watch.operations < 100 * math.sqrt(len(times))
