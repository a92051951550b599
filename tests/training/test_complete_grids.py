"""The shortcuts of a fit on a complete grid."""

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import kron_gp as kg
from kron_gp.linalg import memory
from kron_gp.solvers import Eigen
from kron_gp.training import eigenbasis, pilot
from kron_gp.training.objective import Objective

from dense import Dense, close, gaussian, gradient, matern, randn, rbf, term


def complete(shape, kernel):
    axes = [torch.arange(size, dtype=torch.float64) / size for size in shape]
    y = torch.sin(4 * sum(torch.meshgrid(*axes, indexing="ij"))) + 0.2 * randn(*shape)
    return kg.GridGP(axes, y, kernel, gaussian(0.05), kg.CovariateMean(randn(*shape, 2, seed=1)), Eigen())


@torch.no_grad()
def dense_information(objective):
    def state(vector):
        objective.parameters.set(vector)
        dense = Dense(objective.model)
        return dense.prior + torch.diag(dense.noise), dense.y - dense.offset

    start = objective.parameters.get()
    covariance, residuals = state(start)
    weights, columns = torch.linalg.solve(covariance, residuals), []
    for step in 1e-5 * torch.eye(len(start), dtype=torch.float64):
        (above, less), (below, more) = state(start + step), state(start - step)
        columns.append(((above - below) @ weights / 2**0.5 + more - less) / 2e-5)
    return torch.stack(columns) @ torch.linalg.solve(covariance, torch.stack(columns, 1))


@pytest.mark.parametrize(
    ("shape", "factors", "truncated"),
    [
        ((7, 5, 3), lambda: (matern(0.5, 0.4), matern(1.5, 0.7), rbf(0.5)), False),
        ((40, 6), lambda: (rbf(0.3), matern(0.5, 0.5)), True),
        ((2, 400), lambda: (matern(0.5, 1.0), rbf(0.2)), True),
    ],
)
def test_the_information_in_the_eigenbasis(shape, factors, truncated, monkeypatch):
    engines, products = [], eigenbasis.products
    monkeypatch.setattr(eigenbasis, "products", lambda *given: engines.append(given[0]) or products(*given))
    objective = Objective(complete(shape, term(1.3, *factors())))
    start = objective.parameters.get()
    found = objective.curvature(objective.evaluate(start))
    assert [bool(engine.dropped) for engine in engines] == [truncated]
    close(objective.parameters.get(), start, 1e-12)
    expected = dense_information(objective)
    scale = expected.diagonal().sqrt()
    close(found / scale / scale[:, None], expected / scale / scale[:, None], 1e-4)


@pytest.mark.parametrize("smooth", [(0,), (1,), (2,), (0, 2)])
def test_products_and_gradients_through_narrow_roots(smooth):
    shape = [400 if axis in smooth else 2 for axis in range(3)]
    model = complete(shape, term(1.3, *(rbf(0.3) if size > 2 else matern(0.5, 1.0) for size in shape)))
    (own,), u, v = model.as_problem().prior().terms, randn(2, *shape), randn(2, *shape, seed=1)
    expected = v
    for factor, axis in zip(model.kernel.base_kernel.factors, model.axes, strict=True):
        expected = torch.tensordot(expected, factor(axis).to_dense(), ([1], [0]))
    expected = model.kernel.outputscale * expected
    assert [len(factor.spectrum[0]) < 100 and factor.compressed is not None for factor in own.factors] == [
        size > 2 for size in shape
    ]
    with torch.no_grad():
        close(own.apply(v), expected, 1e-8)
        slopes = own.adjoint(u, v)
    found = sum((tensor * slope).sum() for tensor, slope in zip(own.inputs, slopes, strict=True))
    close(gradient(found, model.kernel), gradient((u * expected).sum(), model.kernel), 1e-7)


def test_a_fit_starts_on_windows_and_ends_at_the_same_maximum(monkeypatch):
    y = complete((5, 240), term(1.0, rbf(1.0), rbf(1.0))).y
    plain, piloted = (
        kg.GridGP([range(5), range(240)], y, ScaleKernel(kg.KroneckerKernel(MaternKernel(), RBFKernel())))
        for _ in range(2)
    )
    best = kg.fit(plain, progress=False)
    monkeypatch.setattr(pilot, "_EXACT_FROM", 0)
    assert pilot.pilot_for(piloted, piloted.as_problem)().y.numel() < y.numel() / 5
    result = kg.fit(piloted, progress=False)
    assert result.converged and piloted.diagnostics.solver == "Eigen"
    assert abs(Dense(piloted).evidence() - best.history[-1]) < 0.1


def test_a_small_grid_never_asks_how_much_memory_is_free(monkeypatch):
    model = kg.GridGP([range(20)] * 3, randn(20, 20, 20), term(1.0, *(matern(1.5, 3.0) for _ in range(3))))
    monkeypatch.setattr(memory, "available", lambda device: pytest.fail("that takes as long as the likelihood"))
    model.log_marginal_likelihood().backward()
    assert model.diagnostics.solver == "Eigen"
