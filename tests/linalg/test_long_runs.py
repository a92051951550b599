"""Iterations of hundreds of steps keep no tensor for each step, since those make the heap grow."""

import gc

import pytest
import torch

from kron_gp.linalg import lanczos
from kron_gp.linalg.cg import Krylov

VALUES = torch.logspace(0, 4, 3000, dtype=torch.float64)


class Watched:
    """diag(VALUES), which counts the live tensors at its 10th and 300th products."""

    def __init__(self):
        self.products, self.live = 0, []

    def __call__(self, x, out=None):
        self.products += 1
        if self.products in (10, 300):
            gc.collect()
            self.live.append(sum(type(thing) is torch.Tensor for thing in gc.get_objects()))
        return torch.mul(x, VALUES, out=out)


@pytest.mark.parametrize("job", ["solve", "probe", "inverse root"])
def test_tensors_do_not_pile_up(job, monkeypatch):
    monkeypatch.setattr(lanczos, "_KEPT", 0)
    matrix, b = Watched(), torch.randn(2, len(VALUES), dtype=torch.float64)
    if job == "solve":
        found, expected = Krylov(matrix, None, 5000).solve(b, b.new_full((2,), 1e-8)), b / VALUES
    elif job == "probe":
        weights = b.square() / VALUES
        found, expected = Krylov(matrix, None, 5000).probe(b).mean_log(), weights @ VALUES.log() / weights.sum(1)
    else:
        found, expected = lanczos.inverse_root(matrix, b, 1e-8, 5000)[0], b / VALUES.sqrt()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)
    assert matrix.live[1] - matrix.live[0] < 5
