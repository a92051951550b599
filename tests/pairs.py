"""The same program with `KroneckerKernel`, and with `ProductKernel` and float64 Cholesky factors."""

import contextlib

import gpytorch
import torch
from gpytorch.kernels import ProductKernel

import kron_gp as kg

from dense import close


@contextlib.contextmanager
def by_cholesky():
    with gpytorch.settings.max_cholesky_size(10**6), gpytorch.settings.fast_computations(False, False, False):
        yield


def agree(program, tolerance=1e-6):
    """`program` takes the product's class, and gives tensors."""
    torch.manual_seed(0)
    ours = program(kg.KroneckerKernel)
    torch.manual_seed(0)
    with by_cholesky():
        theirs = program(ProductKernel)
    for actual, expected in zip(ours, theirs, strict=True):
        assert actual.shape == expected.shape
        close(actual, expected, tolerance)
