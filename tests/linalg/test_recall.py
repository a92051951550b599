"""Facts about axes and masks are found once, and again whenever they may have changed."""

import gc
import weakref

import torch

import kron_gp as kg
from kron_gp.linalg.recall import recalled

from dense import check_model, gappy, gaussian, matern, randn, rbf, term


def counted():
    calls = []
    return calls, recalled(lambda x, other=None: calls.append(1) or x.sum() + (0 if other is None else other))


def test_views_of_the_same_values_share_a_result():
    (calls, total), x = counted(), randn(4, 2)
    assert total(x[:, 0]) is total(x[:, 0]) and len(calls) == 1
    assert total(x[:, 1]) == x[:, 1].sum() and total(x[:2, 0]) == x[:2, 0].sum() and total(x[:, 0], 1) != total(x[:, 0])


def test_a_change_of_any_argument_is_noticed():
    (_, total), x, other = counted(), torch.zeros(3), torch.zeros(())
    assert total(x, other) == 0
    x[1:] += 1
    assert total(x, other) == 2
    assert total(x, other.add_(1)) == 3
    assert [total(x, torch.tensor(value)) for value in (5.0, 6.0)] == [7, 8]


def test_a_result_dies_with_its_argument():
    (_, total), x = counted(), randn(3)
    result = weakref.ref(total(x))
    assert result() is not None
    del x
    gc.collect()
    assert result() is None


def test_gradients_and_inference_mode_are_left_alone():
    (calls, total), x = counted(), randn(3)
    with torch.inference_mode():
        assert not total(x).is_inference() and total(x + 1) == (x + 1).sum()
    x.requires_grad_()
    assert total(x).requires_grad and len(calls) == 3


def test_a_model_follows_its_axes_and_its_gaps():
    axes, y = [torch.arange(6.0), torch.arange(9.0)], gappy(randn(6, 9), 0.3)
    model = kg.GridGP(axes, y, term(1.0, rbf(2.0), matern(1.5, 3.0)), gaussian(0.1), solver=kg.solvers.StateSpace())
    kg.fit(model, progress=False)
    model.axes[0][2] += 0.3
    model.axes[1][0] += 20
    model.y.numpy()[1] = float("nan")
    check_model(model)
