"""The filter for one state a site and one noise variance."""

import math

import pytest
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood

import kron_gp as kg
from kron_gp.inference.evidence import evidence
from kron_gp.linalg.engines.kalman.sites import SiteKalman
from kron_gp.linalg.engines.kalman.swept import SweptKalman
from kron_gp.solvers import StateSpace

from dense import Dense, check_model, close, gaussian, gradient, matern, one_term, rand, rbf, stations, term


def engine(model):
    return type(evidence(model.as_problem()).fields[0].planned.likelihood_solver.engine)


@pytest.mark.parametrize("seed", range(8))
def test_any_pattern_of_gaps(seed):
    axes, y = stations(1 + 3 * seed, 11, gaps=0.3 * (seed % 3), seed=seed)
    axes[1][3] = axes[1][4]
    if seed % 3:
        y[:, axes[1].argsort()[[0, 5, -1]]] = math.nan
        y[seed:, axes[1] < 6 if seed % 2 else axes[1] > 6] = math.nan  # stations open, or close
    axes, y = (axes[::-1], y.T) if seed > 5 else (axes, y)
    factors = [matern(1.5, 1.2), matern(0.5, 10.0 ** (seed % 4 - 1))][:: -1 if seed > 5 else 1]
    model = kg.GridGP(axes, y, term(1.3, *factors), gaussian(0.1), solver=StateSpace(memory=1000 * (seed % 2)))
    assert engine(model) is SweptKalman
    check_model(model, 1e-8)


@pytest.mark.parametrize(("noise", "lengthscale"), [(1e-7, 100.0), (1e-4, 1e5), (1e7, 3.0), (0.1, 1e-3)])
def test_extreme_parameters(noise, lengthscale):
    axes, y = stations(20, 25)
    kernel = term(1.0, rbf(2.0), matern(0.5, lengthscale))
    model = kg.GridGP(axes, y, kernel, gaussian(noise), solver=StateSpace(memory=0))
    value, expected = model.log_marginal_likelihood(), Dense(model).evidence()
    assert engine(model) is SweptKalman
    close(value, expected)
    close(gradient(value, model), gradient(expected, model), 1e-4)


def test_noise_that_varies_keeps_the_general_filter():
    axes, y = stations()
    weights = torch.where(rand(*y.shape) < 0.3, 1e14, 1.0)
    model = kg.GridGP(axes, y, one_term(), kg.likelihoods.ScaledNoise(weights), solver=StateSpace(memory=0))
    assert engine(model) is SiteKalman
    check_model(model, 1e-7)


def test_no_noise_keeps_the_general_filter():
    axes, y = stations()
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0, transform=None)).double()
    model = kg.GridGP(axes, y, one_term(), likelihood, solver=StateSpace(memory=0))
    assert likelihood.noise == 0
    close(model.log_marginal_likelihood(), Dense(model).evidence())
    assert engine(model) is SiteKalman
