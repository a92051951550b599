"""The sparse inverse Cholesky factor, and the order and neighbours behind it."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.inference.gaussian import Gaussian
from kron_gp.kernels import SphereKernel
from kron_gp.linalg import inverse_cholesky
from kron_gp.linalg.engines.iterative.vecchia import SparseInverse
from kron_gp.linalg.geometry import Geometry
from kron_gp.linalg.neighbours import Tree, conditioning_sets, listed
from kron_gp.solvers import IgnoreGaps

from dense import Dense, close, gappy, gaussian, gradient, matern, rand, randn, rbf, scaled, stations, term, two_terms
from maps import clouded, line, pixels, streaks
from watch import Watch

VECCHIA = IgnoreGaps(preconditioner="vecchia")


@given(st.integers(1, 400), st.integers(1, 3), st.integers(1, 3), st.floats(0, 0.95), st.booleans(), st.integers(0, 99))
def test_every_point_follows_its_neighbours(size, dimensions, slices, share, repeats, seed):
    points = rand(size, dimensions, seed=seed).float()
    present = rand(slices, size, seed=seed + 1) >= share
    present[0, 0] = True
    sets, rows, levels = conditioning_sets(Tree((3 * points).round() if repeats else points, listed(present), 8), 10)
    for row in range(slices):
        done = set()
        for group in sets[rows == row][levels[rows == row].argsort(descending=True, stable=True)].tolist():
            neighbours, members = ([point for point in side if point >= 0] for side in (group[:10], group[10:]))
            assert len(set(neighbours + members)) == len(neighbours + members)
            assert set(neighbours) <= done
            assert not set(members) & done
            done |= set(members)
        assert done == set(present[row].nonzero()[:, 0].tolist())


def space_time():
    points = pixels(line(13), line(15), land=0.2)
    kernel = term(1.0, matern(0.5, 4.0), streaks()) + term(0.3, matern(1.5, 9.0), matern(1.5, 2.0))
    y = clouded(points, 5)
    return kg.GridGP([[0, 3, 1, 2, 7], points], y, kernel, kg.likelihoods.ScaledNoise(0.02 + 0.1 * rand(*y.shape)))


def image():
    points = pixels(line(24), line(30))
    return kg.GridGP([points], clouded(points), scaled(streaks(), 2.0), gaussian(0.01))


MODELS = {
    "image": image,
    "space and time, two terms, per-cell noise": space_time,
    "stations": lambda: kg.GridGP(*stations(60, 12), two_terms(), gaussian(0.1)),
    "three lines": lambda: kg.GridGP(
        [line(9), line(4), line(11)],
        gappy(randn(9, 4, 11), 0.3),
        term(1.0, matern(0.5, 3.0), rbf(1.0), matern(1.5, 2.0)),
        gaussian(0.1),
    ),
}


@pytest.mark.parametrize("stored", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_the_factor_is_vecchias(name, stored, small_lattices, monkeypatch):
    if stored == torch.float32:
        monkeypatch.setattr(inverse_cholesky, "_DOUBLE_UP_TO", 0)
    model = MODELS[name]()
    system, reference = Gaussian(model.as_problem()).system(), Dense(model)
    matrix, geometry = reference.prior + torch.diag(reference.noise), Geometry(system)
    factor, places = SparseInverse(system, geometry).factor, reference.seen.cumsum(0) - 1
    precision, logdet = torch.zeros_like(matrix), 0
    for cells in geometry.conditioning[0]:
        for sign, used in ((1, cells), (-1, cells[: -geometry.group])):
            at = places[used[used >= 0]]
            precision[at[:, None], at] += sign * torch.linalg.inv(matrix[at][:, at])
            logdet += sign * torch.logdet(matrix[at][:, at])
    identity = system.scatter(torch.eye(len(matrix), dtype=torch.float64)).flatten(1)
    close(factor.logdet, logdet)
    close(factor.precision(identity, torch.empty_like(identity))[:, reference.seen], precision, 1e-4)
    close(factor.unwhiten(factor.whiten(identity))[:, reference.seen], precision, 1e-4)
    close((precision * matrix).sum(), len(matrix), 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_the_estimate_and_its_gradient_are_tight(name, small_lattices, monkeypatch):
    model = MODELS[name]()
    model.solver, model.logdet = VECCHIA, "lanczos"
    value, expected = model.log_marginal_likelihood(), Dense(model).evidence()
    assert (model.diagnostics.preconditioner, model.diagnostics.logdet) == ("vecchia", "lanczos")
    error = model.diagnostics.standard_error
    assert abs(value - expected) < 4 * error + 1e-4
    slopes = gradient(expected, model)
    assert (gradient(value, model) - slopes).abs().max() < 0.03 * slopes.abs().max() + 2 * error
    assert model.log_marginal_likelihood() == value
    with monkeypatch.context() as patch:
        patch.setattr("kron_gp.linalg.engines.iterative.base.probe_count", lambda cells: 2000)
        assert (gradient(model.log_marginal_likelihood(), model) - slopes).abs().max() < 0.3
    model.solver = IgnoreGaps(preconditioner="diagonal")
    model.log_marginal_likelihood()
    assert error < model.diagnostics.standard_error / 2


@pytest.mark.long
def test_the_estimate_has_no_bias(small_lattices, monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.engines.iterative.base.probe_count", lambda cells: 4000)
    monkeypatch.setattr("kron_gp.linalg.geometry._SIZES", dict.fromkeys(range(4), (2, 1)))  # a poor factor
    model = space_time()
    model.solver, model.logdet = VECCHIA, "lanczos"
    value, expected = model.log_marginal_likelihood(), Dense(model).evidence()
    assert abs(value - expected) < 4 * model.diagnostics.standard_error < 1.2
    assert (gradient(value, model) - gradient(expected, model)).abs().max() < 0.4


def cloudy_image(side):
    points = pixels(line(side), line(side))
    return kg.GridGP([points], clouded(points), streaks((60.0, 25.0)), gaussian(1e-4))


def globe():
    points = pixels(line(120, 3.0), line(61, 3.0, -90))
    return kg.GridGP([points], clouded(points), SphereKernel(matern(0.5, 3000.0)), gaussian(1e-3))


def scattered_sites():
    points = rand(4000, 2)
    return kg.GridGP([line(4), points], clouded(points, 4), term(1.0, rbf(0.8), matern(0.5, 0.5)), gaussian(1e-3))


@pytest.mark.parametrize("make", [lambda: cloudy_image(120), globe, scattered_sites], ids=["image", "globe", "sites"])
def test_the_planner_picks_it_and_it_takes_few_steps(make):
    posterior = make().predict()
    assert posterior.mean.isfinite().all()
    assert posterior.diagnostics.preconditioner == "vecchia"
    assert posterior.diagnostics.steps <= 25
    assert posterior.diagnostics.residual <= 1e-6


def test_host_reads_grow_with_the_levels_and_not_with_the_cells():
    reads = []
    for side in (110, 220):
        model = cloudy_image(side)
        with Watch() as watch:
            model.log_marginal_likelihood().backward()
        assert model.diagnostics.preconditioner == "vecchia"
        reads.append(watch.syncs)
    assert reads[1] < reads[0] + 15


def test_a_long_axis_without_a_table_is_refused():
    times = 1e4 * rand(13_000)
    with pytest.raises(ValueError, match="vecchia.*12,000 points"):
        kg.GridGP([times], times.sin(), matern(0.5, 3.0), solver=VECCHIA).plan()


def test_a_singular_block_is_an_error():
    points = pixels(line(8), line(8))
    likelihood = kg.likelihoods.ScaledNoise(1e-30)
    with pytest.raises(kg.ConvergenceError, match="not positive definite"):
        _ = kg.GridGP([points], randn(64), rbf(math.inf), likelihood, solver=VECCHIA).predict().mean
