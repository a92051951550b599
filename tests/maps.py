"""Small images with clouds, and kernels for them."""

import math

import torch

from kron_gp.kernels import RotatedKernel

from dense import matern, rand, randn, seeded


def line(count, step=1.0, start=0.0):
    return start + step * torch.arange(count, dtype=torch.float64)


def pixels(*lines, land=0.0, shuffled=False):
    points = torch.cartesian_prod(*lines)
    points = points[rand(len(points), seed=7) >= land]
    return points[torch.randperm(len(points), generator=seeded())] if shuffled else points


def clouded(points, *batch, seed=0):
    """A wavy field at `points`, last, under a wide cloud of its own in each slice and some speckle."""
    unit = (points - points.amin(0)) / (points.amax(0) - points.amin(0))
    y = torch.sin(6 * unit[:, 0] + 3 * unit[:, 1] + randn(*batch, 1, seed=seed)) + 0.2 * randn(*batch, len(points))
    cloud = (unit[:, :2] - rand(*batch, 1, 2, seed=seed + 1)).norm(dim=-1) < 0.35
    return y.masked_fill(cloud | (rand(*y.shape, seed=seed + 2) < 0.1), math.nan)


def streaks(lengthscales=(9.0, 3.0), angles=0.6, nu=0.5, **options):
    kernel = RotatedKernel(matern(nu, lengthscales, ard_num_dims=len(lengthscales)), **options).double()
    kernel.angles = angles
    return kernel
