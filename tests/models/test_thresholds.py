"""A size threshold changes the method, and never the answer."""

import pytest
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior

import kron_gp as kg
from kron_gp.kernels import CompactKernel, SphereKernel, WhiteKernel, evaluation, lattices
from kron_gp.kernels.axis import ExactAxis
from kron_gp.linalg.members import BatchMember

from dense import close, randn, with_lengthscale


def line(start, end, count):
    return torch.linspace(start, end, count, dtype=torch.float64)


def sphere(**options):
    return SphereKernel(with_lengthscale(MaternKernel(1.5), 2000.0), **options)


def swapped():
    return sphere(active_dims=(1, 0))


PATCH = torch.cartesian_prod(line(20, 60, 33), line(0, 31, 32))
YEARS = 2000 + line(0, 2099, 2100)[:, None] / 365
GLOBE = torch.cartesian_prod(line(-180, 180, 49), line(-80, 80, 21))
CASES = {
    "swapped outside": (lambda: ScaleKernel(sphere(), active_dims=(1, 0)), PATCH, "Tabulated"),
    "swapped inside": (lambda: ScaleKernel(swapped()), PATCH, "Tabulated"),
    "swapped twice": (lambda: ScaleKernel(swapped() + swapped(), active_dims=(1, 0)), PATCH, "Tabulated"),
    "later columns": (lambda: sphere(active_dims=(3, 1)), PATCH, "Tabulated"),
    "white at the seam": (lambda: sphere() + WhiteKernel(), GLOBE, "Tabulated"),
    "compact on one column": (lambda: ScaleKernel(CompactKernel(2.0), active_dims=(0,)), 20 * randn(600, 2), "Banded"),
    "decimal years": (lambda: with_lengthscale(RBFKernel(), 0.02), YEARS, "Toeplitz"),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_a_fast_factor_is_the_kernels_matrix(name):
    make, points, method = CASES[name]
    kernel = make().double()
    factor = ExactAxis(kernel, BatchMember((), 0, 1)).factor(points)
    assert type(factor).__name__ == f"{method}Factor"
    close(factor.dense, kernel(evaluation.widened(kernel, points)).to_dense(), 1e-6)


class Changed(Kernel):
    has_lengthscale = True

    def __init__(self, how):
        super().__init__()
        self.how = how

    def forward(self, x1, x2, diag=False, **params):
        if self.how == "fault":
            x1, x2 = (x + 0.5 * (x == 37) * x.new_tensor([1, 0]) for x in (x1, x2))
        values = (-self.covar_dist(x1, x2, diag=diag) / 8).exp()
        s1, s2 = (1 - 0.9 * (self.how == "eclipse") * (x == 37).all(-1) for x in (x1, x2))
        return values * (s1 * s2 if diag else s1[:, None] * s2)


@pytest.mark.parametrize("how", ["nowhere", "eclipse", "fault"])
def test_a_local_change_in_a_users_kernel_is_seen(how):
    points = torch.cartesian_prod(line(0, 69, 70), line(0, 69, 70))
    assert (lattices.find(Changed(how), points) is not None) == (how == "nowhere")


def test_a_prior_for_each_lengthscale_is_no_batch():
    values, sites, y = [], randn(6, 2), randn(6, 5)
    for prior in (None, GammaPrior(torch.tensor([2.0, 3.0]), torch.ones(2))):
        kernel = kg.KroneckerKernel(MaternKernel(ard_num_dims=2, lengthscale_prior=prior), MaternKernel())
        values.append(kg.GridGP([sites, line(0, 4, 5)], y, kernel).log_marginal_likelihood())
    close(*values)
