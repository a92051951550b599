"""The three operators: linear_operator's own suite, then tight checks."""

import math
import unittest

import linear_operator
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.operators import DiagLinearOperator
from linear_operator.test import linear_operator_test_case as suite

from kron_gp.operators import FillGapsLinearOperator, KroneckerSumPlusDiagLinearOperator, SelectionMaskedLinearOperator
from kron_gp.solvers import FillGaps, IgnoreGaps

from dense import close, rand, randn

Sum = KroneckerSumPlusDiagLinearOperator


def definite(size, batch=(), seed=0):
    root = randn(*batch, size, size, seed=seed)
    return root @ root.mT / size + 0.5 * torch.eye(size)


def by_definition(operator):
    if isinstance(operator, FillGapsLinearOperator):
        base = by_definition(operator.base)
        return torch.linalg.inv((base + base.mT) / 2)[..., operator.gaps.index[:, None], operator.gaps.index]
    if isinstance(operator, SelectionMaskedLinearOperator):
        total = by_definition(operator.base)[..., operator.rows.index[:, None], operator.cols.index]
    else:
        total = 0
        for scale, factors in zip(operator.scales.unbind(-1), operator.terms, strict=True):
            product = scale[..., None, None]
            for factor in factors:
                product = torch.einsum("...ij,...kl->...ikjl", product, factor).flatten(-4, -3).flatten(-2)
            total = total + product
    return total + torch.diag_embed(operator.diag_values.expand(operator.shape[:-1])) if operator.is_square else total


class Conformance(suite.LinearOperatorTestCase):
    __test__ = False
    should_call_cg = False
    should_call_lanczos = False  # roots are exact
    should_test_sample = True
    seed, batch, per_cell, count = 0, (), False, 2

    def base(self):
        terms = [
            [definite(size, self.batch, size + d).float().requires_grad_() for size in (2, 3)]
            for d in range(self.count)
        ]
        diag = (0.5 + rand(*self.batch, 6 if self.per_cell else 1)).float().requires_grad_()
        return Sum(terms, diag=diag, scales=torch.full((*self.batch, self.count), 0.5, requires_grad=True))

    def create_linear_op(self):
        return self.base()

    def evaluate_linear_op(self, operator):
        return by_definition(operator)


class TestSum(Conformance, unittest.TestCase):
    __test__ = True


class TestSumBatch(TestSum):
    batch, per_cell = (3,), True


class TestSumTwoBatchDimensions(TestSum):
    batch, count = (3, 2), 1


class TestSelection(TestSum):
    def create_linear_op(self):
        diag = (0.5 + rand(*self.batch, 5)).float().requires_grad_()
        return SelectionMaskedLinearOperator(self.base(), torch.tensor([4, 0, 2, 4, 5]), diag=diag)


class TestSelectionBatch(TestSelection):
    batch = (3,)


class TestFillGaps(TestSum):
    count = 1

    def create_linear_op(self):
        return FillGapsLinearOperator(self.base(), torch.tensor([4, 0, 2, 1]))


class TestFillGapsBatch(TestFillGaps):
    batch = (3,)


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.integers(1, 3),
    st.sampled_from([(), (2,)]),
    st.sampled_from(["whole", "mask", "repeats", "gaps"]),
    st.booleans(),
    st.sampled_from([None, IgnoreGaps(1e-11)]),
)
def test_solves_determinants_and_gradients_are_tight(shape, count, batch, kind, per_cell, solver):
    shape = [3, *shape]
    cells = math.prod(shape)
    leaves = [definite(size, batch, size + d).requires_grad_() for d in range(count) for size in shape]
    leaves.append((0.1 + rand(cells if per_cell else 1)).requires_grad_())

    def build():
        factors = [(leaf + leaf.mT) / 2 for leaf in leaves[:-1]]
        base = Sum(
            [factors[d * len(shape) : (d + 1) * len(shape)] for d in range(count)], diag=leaves[-1], solver=solver
        )
        mask = torch.arange(cells) % 3 > 0
        if kind == "repeats":
            return SelectionMaskedLinearOperator(base, (rand(cells + 2) * cells).long(), diag=0.2)
        return {
            "whole": base,
            "mask": SelectionMaskedLinearOperator(base, mask),
            "gaps": FillGapsLinearOperator(base, mask),
        }[kind]

    operator, matrix = build(), by_definition(build())
    rhs = randn(operator.shape[-1], 2).requires_grad_()
    with linear_operator.settings.fast_computations(False, False, False):
        actual = [operator @ rhs, operator.solve(rhs), *operator.inv_quad_logdet(rhs, logdet=True)]
    solved = torch.linalg.solve(matrix, rhs.expand(*batch, -1, -1))
    expected = [matrix @ rhs, solved, (solved * rhs).sum((-1, -2)), torch.logdet(matrix)]
    for ours, theirs in zip(actual, expected, strict=True):
        close(ours, theirs, 1e-8)
        slopes = [
            torch.autograd.grad(x.sin().sum(), [*leaves, rhs], retain_graph=True, materialize_grads=True)
            for x in (ours, theirs)
        ]
        for a, b in zip(*slopes, strict=True):
            close(a, b, 1e-6)


def test_algebra_keeps_the_structure():
    base = Sum([[definite(3), definite(4)]], solver=FillGaps())
    rows = torch.arange(12) % 4 > 0
    for operator in (base, SelectionMaskedLinearOperator(base, rows)):
        size = operator.shape[-1]
        result = (operator * 2.0 + operator).add_jitter(0.1) + DiagLinearOperator(rand(size))
        assert type(result) is type(operator)
        close(result.to_dense(), 3 * by_definition(operator) + torch.diag(0.1 + rand(size)), 1e-12)
        assert operator.add_jitter(0.1).plan().solver == "FillGaps"
        assert operator.to(torch.float32).solve(torch.ones(size)).dtype == torch.float32


def test_rectangular_factors_and_selections():
    base = Sum([[randn(2, 3), randn(5, 4)], [randn(2, 3, seed=1), randn(5, 4, seed=1)]])
    for operator in (base, SelectionMaskedLinearOperator(base, torch.tensor([9, 1]), torch.tensor([0, 11, 3]))):
        matrix = by_definition(operator)
        close(operator.to_dense(), matrix, 1e-12)
        close(operator.mT @ randn(len(matrix), 2), matrix.T @ randn(len(matrix), 2), 1e-12)


def test_fill_gaps_fills_with_the_posterior_mean():
    base, gaps, y = Sum([[definite(3), definite(4)]], diag=0.1), torch.arange(12) % 5 == 0, randn(12)
    matrix = by_definition(base)
    filled = FillGapsLinearOperator(base, gaps).fill(y.masked_fill(gaps, math.nan))
    close(filled[gaps], matrix[gaps][:, ~gaps] @ torch.linalg.solve(matrix[~gaps][:, ~gaps], y[~gaps]), 1e-10)
    assert torch.equal(filled[~gaps], y[~gaps])


def test_bad_operators_are_refused():
    with pytest.raises(ValueError, match=r"terms\[1\]"):
        Sum([[definite(2)], [definite(3)]])
    with pytest.raises(ValueError, match="diag must end"):
        Sum([[definite(2)]], diag=torch.ones(3))
    with pytest.raises(ValueError, match="rows"):
        SelectionMaskedLinearOperator(Sum([[definite(2)]]), torch.tensor([2]))
