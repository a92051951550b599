"""CG and Lanczos over hundreds of steps."""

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
    """However small they are, they make the heap grow."""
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


@pytest.mark.parametrize(("rounding", "dtype"), [(0, torch.float32), (1e-3, torch.float64)])
def test_a_long_probe_stays_in_float32_unless_that_spoils_it(rounding, dtype):
    """`rounding` stands for a product that loses digits in float32."""
    used = []

    def apply(x, out):
        used.append(x.dtype)
        torch.mul(x, VALUES.to(x) * (1 + rounding * (x.dtype == torch.float32)), out=out)

    b = torch.randn(48, len(VALUES), dtype=torch.float64) * VALUES.sqrt()
    run, weights = Krylov(apply, None, 5000).probe(b), b.square() / VALUES
    assert used[-2] == dtype and used.count(dtype) > 200
    torch.testing.assert_close(run.mean_log(), weights @ VALUES.log() / weights.sum(1), rtol=0, atol=1e-4)


def test_a_long_solve_leaves_the_probes_in_float32():
    used = []

    def apply(x, out):
        used.append(x.dtype)
        torch.mul(x, VALUES.to(x), out=out)

    b = torch.randn(48, len(VALUES), dtype=torch.float64) * VALUES.sqrt()
    krylov, weights = Krylov(apply, None, 5000), b.square() / VALUES
    torch.testing.assert_close(krylov.solve(b, b.new_full((48,), 1e-6)), b / VALUES, rtol=0, atol=1e-6)
    assert used[0] == torch.float32 and used[-1] == torch.float64
    used.clear()
    found = krylov.probe(b).mean_log()
    assert used.count(torch.float64) == 1  # the check of the residual
    torch.testing.assert_close(found, weights @ VALUES.log() / weights.sum(1), rtol=0, atol=1e-4)
