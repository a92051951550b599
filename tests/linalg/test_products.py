"""Kronecker products in cache-sized blocks, and with most columns pruned, against the dense product."""

from functools import reduce

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.linalg import kron
from kron_gp.linalg.engines.iterative import modes
from kron_gp.linalg.engines.iterative.pruned import Pruned
from kron_gp.linalg.memory import Scratch

from dense import Dense, close, gappy, gaussian, randn, rbf, rows_of, term
from watch import Watch

SHAPES = st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5)), min_size=1, max_size=5)


def tiny_cache(patch, block):
    patch.setattr(kron, "_BLOCK", block)
    patch.setattr(kron, "_THIN", 2)
    patch.setattr(kron, "_MERGED_WIDTH", 4)


def factors(shapes):
    source = torch.Generator().manual_seed(len(shapes))
    matrices = [torch.randn(shape, generator=source, dtype=torch.float64) for shape in shapes]
    return matrices, reduce(torch.kron, matrices)


@given(SHAPES, st.integers(1, 3), st.sampled_from([4, 16, 30, 2**18]))
def test_products_match_the_dense_matrix(shapes, count, block):
    matrices, dense = factors(shapes)
    x = randn(count, dense.shape[1])
    with pytest.MonkeyPatch.context() as patch:
        tiny_cache(patch, block)
        close(kron.Kron(matrices)(x).flatten(1), x @ dense.mT, 1e-12)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(1, 7), st.sampled_from([4, 60, 2**18]))
def test_slopes_match_autograd_on_the_dense_matrix(sizes, count, block):
    matrices = [matrix.requires_grad_() for matrix in factors([(size, size) for size in sizes])[0]]
    u, v = (randn(count, *sizes, seed=seed) for seed in (1, 2))
    expected = torch.autograd.grad((u.flatten(1) @ reduce(torch.kron, matrices) * v.flatten(1)).sum(), matrices)
    with pytest.MonkeyPatch.context() as patch:
        tiny_cache(patch, block)
        found = kron.slopes([matrix.detach() for matrix in matrices], u, v)
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-12)


@pytest.mark.parametrize("leading", range(4))
def test_narrow_axes_run_in_blocks(leading, monkeypatch):
    tiny_cache(monkeypatch, 20)
    calls, blocked = [], kron._in_blocks
    monkeypatch.setattr(kron, "_in_blocks", lambda *arguments: calls.append(len(arguments[0])) or blocked(*arguments))
    matrices, dense = factors([(3, 4), (5, 3), (4, 4)][:leading] + [(4, 3), (3, 5)])
    x = randn(7, dense.shape[1])
    close(kron.Kron(matrices)(x).flatten(1), x @ dense.mT, 1e-12)
    assert calls == [leading]


@given(SHAPES, st.integers(1, 3), st.sampled_from([4, 16, 2**18]), st.integers(1, 7))
def test_pruned_columns_match_the_dense_matrix(shapes, count, block, stride):
    matrices, dense = factors(shapes)
    kept = torch.arange(dense.shape[1])[::stride]
    c, x, scratch = randn(count, len(kept)), randn(count, len(dense)), Scratch()
    with pytest.MonkeyPatch.context() as patch:
        tiny_cache(patch, block)
        pruned = Pruned(kron.Kron(matrices), kept, stride % len(matrices))
        for columns, matrix in ((pruned, dense[:, kept]), (pruned.squared(), dense[:, kept] ** 2)):
            out = c.new_empty(count, len(kept) + 1)[:, 1:]
            columns.project(x, out, scratch)
            close(out, x @ matrix, 1e-12)
            close(columns.expand(c, None, scratch).flatten(1), c @ matrix.mT, 1e-12)


@pytest.mark.parametrize("rank", [0, 60])
@pytest.mark.parametrize("terms", [1, 2])
def test_a_smooth_kernel_on_many_axes_is_solved_in_few_modes(rank, terms, monkeypatch):
    monkeypatch.setattr(modes, "_PRUNED_FROM", 0)
    axes, y = [torch.arange(4.0)] * 5, gappy(randn(*[4] * 5), 0.3)
    parts = [term(1.0, *(rbf(12.0 + axis + number) for axis in range(5))) for number in range(terms)]
    solver = kg.solvers.IgnoreGaps(preconditioner="whitened", rank=rank)
    model = kg.GridGP(axes, y, sum(parts[1:], parts[0]), gaussian(0.1), solver=solver, logdet="lanczos")
    with torch.device("meta"), Watch():
        posterior, value = model.predict(), model.log_marginal_likelihood()
        mean = posterior.mean
    close(mean, Dense(model).posterior(rows_of(axes))[0], 1e-5)
    used = posterior.fields[0].planned.solver.engine.modes
    assert all(isinstance(part, Pruned) for part in used._terms)
    assert used.size < 0.3 * terms * y.numel()
    assert abs(value - Dense(model).evidence()) < 4 * model.diagnostics.standard_error + 1e-3


def test_counts_in_few_modes_match_all_modes(iterative, monkeypatch):
    axes, y = [torch.arange(4.0)] * 5, gappy((2 + randn(*[4] * 5)).abs().round(), 0.2)
    solver, results = kg.solvers.IgnoreGaps(preconditioner="whitened"), []
    for pruned_from in (0, 2**30):
        monkeypatch.setattr(modes, "_PRUNED_FROM", pruned_from)
        kernel = term(1.0, *(rbf(12.0 + axis) for axis in range(5)))
        model = kg.GridGP(axes, y, kernel, kg.likelihoods.Poisson(), solver=solver)
        with torch.no_grad():
            quick = model.log_marginal_likelihood()
        value, posterior = model.log_marginal_likelihood(), model.predict()
        close(quick, value, 1e-8)
        assert isinstance(posterior.fields[0].planned.solver.engine.modes._terms[0], Pruned) == (not pruned_from)
        results.append((value, posterior.mean, *torch.autograd.grad(value, list(model.parameters()))))
    for few, every in zip(*results, strict=True):
        close(few, every, 1e-4)
