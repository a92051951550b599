"""Rows that are mostly a grid."""

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.linalg import memory
from kron_gp.linalg.engines import bordered
from kron_gp.linalg.planning import planner

from dense import close, covariance, gaussian, matern, one_term, rand, randn, term, two_terms
from plain import Plain


def nearly_a_grid(sites, steps, strays, seed=0):
    """Some strays share a site or a time with the grid."""
    grid = torch.cat([3 * rand(sites, 2).repeat_interleave(steps, 0), torch.arange(steps).repeat(sites)[:, None]], 1)
    grid, off = grid[rand(len(grid), seed=seed) > 0.1], rand(strays, 3, seed=seed + 1) * torch.tensor([3, 3, steps])
    off[:2, :2], off[2:4, 2] = grid[0, :2], 1
    rows = torch.cat([grid, off])
    return rows, torch.sin(rows.sum(1)) + 0.2 * randn(len(rows), seed=seed)


@given(st.sampled_from([one_term, two_terms]), st.booleans(), st.integers(0, 9), st.sampled_from([4, 15]))
def test_the_border_is_exact(make, uneven, seed, run):
    (rows, y), kernel = nearly_a_grid(7, 12, 15, seed), make()
    weights = 0.5 + rand(len(y))
    noise = kg.likelihoods.ScaledNoise(weights).double() if uneven else gaussian(0.2)
    direct = planner._direct
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bordered, "_RUN", run)
        patch.setattr(memory, "working_set", lambda device, on_a_cpu=200: on_a_cpu)
        patch.setattr(planner, "_worth", lambda estimate, rates: 1e30 * bool(estimate))
        patch.setattr(planner, "_direct", lambda *given: [m for m in direct(*given) if "strays" in m.reason])
        model = kg.GridGP.from_points(rows, y, kernel, likelihood=noise, mean=gpytorch.means.ZeroMean())
        found, new = model.log_marginal_likelihood(), rand(5, 3)
        assert "15 strays" in model.plan().reason
        posterior = model.predict_at(new)
        mean, variance = posterior.mean, posterior.variance
    old, new = rows.split([2, 1], 1), new.split([2, 1], 1)
    matrix = covariance(kernel, old, old) + torch.diag(noise.noise * (weights if uneven else 1 + 0 * y))
    expected, free = torch.distributions.MultivariateNormal(0 * y, matrix).log_prob(y), list(model.parameters())
    close(found, expected, 1e-7)
    close(*(torch.cat([g.flatten() for g in torch.autograd.grad(x, free)]) for x in (found, expected)), 1e-6)
    cross = covariance(kernel, new, old)
    close(mean, cross @ torch.linalg.solve(matrix, y), 1e-6)
    close(variance, (covariance(kernel, new, new) - cross @ torch.linalg.solve(matrix, cross.mT)).diagonal(), 1e-6)


def test_a_plain_model_finds_the_grid_among_many_strays():
    rows, y = nearly_a_grid(60, 90, 1100)
    kernel = term(1.0, matern(1.5, 1.0, active_dims=(0, 1)), matern(0.5, 3.0, active_dims=(2,)))
    model = Plain(rows, y, kernel)
    assert "1,100 strays" in model.likelihood(model(rows)).lazy_covariance_matrix.plan().reason


def test_where_there_is_no_grid_an_approximation_is_named():
    sensors = torch.cat([rand(9000, 2), torch.arange(300).repeat(30)[:, None]], 1)
    assert "inducing_points" in kg.GridGP.from_points(sensors, randn(9000), one_term()).plan().reason
    with pytest.raises(MemoryError, match="inducing_points"):
        kg.GridGP.from_points(rand(200_000, 3), randn(200_000), one_term())
