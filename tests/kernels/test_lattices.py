"""Kernels on lattices and on the globe as FFT factors, against their dense matrices."""

import math

import gpytorch
import pytest
import torch
from gpytorch import kernels
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.kernels import CompactKernel, RotatedKernel, SphereKernel, WhiteKernel, lattices
from kron_gp.kernels.axis import ExactAxis
from kron_gp.linalg import lanczos
from kron_gp.linalg.factors.base import DenseFactor
from kron_gp.linalg.factors.long_roots import IteratedRoot
from kron_gp.linalg.factors.tabulated import EmbeddedRoot, TabulatedFactor
from kron_gp.linalg.members import BatchMember

from dense import close, gradient, matern, rand, randn, rbf, scaled, with_lengthscale
from maps import line, pixels, streaks


def factor_of(kernel, points, **options):
    return ExactAxis(kernel, BatchMember(), **options).factor(points)


def pairwise(kernel, points):
    """By differences, since GPyTorch's matrices lose half the digits between close points."""
    left, right = points.repeat_interleave(len(points), 0), points.repeat(len(points), 1)
    return kernel(left, right, diag=True).view(len(points), -1)


def check_factor(kernel, points, kind="FFT", matrix=None):
    factor = factor_of(kernel, points)
    assert isinstance(factor, TabulatedFactor)
    assert factor.kind == kind
    matrix = pairwise(kernel, points) if matrix is None else matrix
    u, v = randn(2, len(points), 3), randn(2, len(points), 3, seed=1)
    close(factor.apply(v), matrix @ v, 1e-9)
    close(factor.apply(v.float()), matrix @ v, 1e-3)
    close(factor.dense, matrix, 1e-9)
    close(factor.diagonal(), matrix.diagonal(), 1e-9)
    through_adjoint = (factor.adjoint(u, v)[0] * factor.values[0]).sum()
    close(gradient(through_adjoint, kernel), gradient((u * (matrix @ v)).sum(), kernel), 1e-6)


KERNELS = {
    "exponential": lambda d: matern(0.5, 4.0),
    "anisotropic": lambda d: matern(2.5, [2.0, 5.0, 1.0][:d], ard_num_dims=d),
    "rotated": lambda d: streaks([9.0, 3.0, 2.0][:d], [0.6, -0.3, 0.2][: d * (d - 1) // 2]),
    "sum with a nugget": lambda d: scaled(rbf(2.0), 0.5) + matern(1.5, 9.0) + scaled(WhiteKernel(), 0.1),
    "product by columns": lambda d: matern(0.5, 3.0, active_dims=(0,)) * rbf(2.0, active_dims=tuple(range(1, d))),
    "compact": lambda d: CompactKernel(4.0).double(),
    "mixture": lambda d: kernels.SpectralMixtureKernel(2, ard_num_dims=d).double(),
}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(KERNELS)),
    st.sampled_from([(9, 14), (16, 8), (1, 110), (5, 4, 7), (2, 9, 8)]),
    st.sampled_from([0.0, 0.3]),
    st.booleans(),
    st.floats(0.3, 2),
)
def test_any_lattice(small_lattices, name, shape, land, shuffled, step):
    lines = [line(count, step * (-1.3) ** axis, 100 * axis) for axis, count in enumerate(shape)]
    check_factor(KERNELS[name](len(shape)), pixels(*lines, land=land, shuffled=shuffled))


GLOBES = {
    "global, with both poles": (line(12, 30.0), line(7, 30.0, -90)),
    "past 360": (line(12, 30.0, 21), line(6, 30.0, -75)),
    "an odd number round": (line(9, 40.0, -180), line(8, 20.0, -70)),
    "the seam twice": (line(13, 30.0, -180), line(6, 30.0, -75)),
    "across the date line": ((line(14, 3.0, 160) + 180) % 360 - 180, line(8, 4.0, 10)),
    "most of the way round, on a step that does not close": (line(19, 17.0), line(5, 25.0, -50)),
    "uneven latitudes": (line(12, 30.0), torch.tensor([-80.0, -41.0, -3.0, 10.0, 55.0, 77.0]).double()),
}


@pytest.mark.parametrize("land", [0.0, 0.15])
@pytest.mark.parametrize("name", GLOBES)
def test_the_sphere(name, land, small_lattices):
    points = pixels(*GLOBES[name], land=land, shuffled=bool(land))
    kernel = SphereKernel(matern(0.5, 4000.0)) + scaled(SphereKernel(rbf(2000.0)), 0.5)
    check_factor(kernel, points, "FFT along longitude")
    check_factor(SphereKernel(matern(1.5, 4000.0), active_dims=(1, 0)), points.flip(1), "FFT along longitude")
    root = factor_of(kernel, points).root.dense
    close(root @ root.T, pairwise(kernel, points), 1e-6)


def test_either_side_of_the_threshold():
    points = pixels(line(40), line(40))
    assert factor_of(matern(0.5, 3.0), points[: lattices.LATTICE_FROM]).kind == "dense"
    assert factor_of(matern(0.5, 3.0), points).kind == "FFT"
    check_factor(matern(0.5, 3.0), pixels(line(36), line(30)))


class Cauchy(kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, **options):
        return 1 / (1 + ((x1[:, None] - x2) / self.lengthscale).square().sum(-1))


class Warped(Cauchy):
    def forward(self, x1, x2, **options):
        return super().forward(x1**2, x2**2)


def test_only_what_is_the_same_under_shifts_is_tabulated(small_lattices):
    points, globe = pixels(line(9), line(9)), pixels(*GLOBES["past 360"])
    own = with_lengthscale(Cauchy(), 2.0)
    check_factor(own, points, matrix=own(points).to_dense())
    for kernel, x in (
        (with_lengthscale(Warped(), 2.0), points),
        (kernels.LinearKernel().double(), points),
        (matern(0.5, 3.0), points + 0.05 * rand(81, 2)),
        (SphereKernel(matern(0.5, [3e3, 4e3, 5e3], ard_num_dims=3)), globe),
        (SphereKernel(rbf(3e3)) + rbf(30.0), globe),
    ):
        assert factor_of(kernel, x).kind == "dense"


def test_rounded_coordinates_are_moved_and_say_so(small_lattices):
    exact = pixels(line(12, 1 / 24, 34.0), line(15, 1 / 24, -120.0))
    y, new = randn(len(exact)), exact[:9] + 0.01
    expected = kg.GridGP([exact], y, rbf(0.2))
    assert not expected.plan().approximations
    single = kg.GridGP([exact.float()], y, rbf(0.2))
    assert "moved by up to" in single.plan().approximations[0]
    close(single.predict().mean, expected.predict().mean, 1e-4)
    close(single.predict_at(new).mean, expected.predict_at(new).mean, 1e-4)
    close(single.predict_at(exact.float()[::7]).mean, single.predict().mean[::7], 1e-9)
    with pytest.warns(kg.ApproximationWarning, match="moved onto it"):
        kg.GridGP([exact.round(decimals=4)], y, rbf(0.2)).plan()


@pytest.mark.parametrize(
    ("kernel", "square", "kind"),
    [
        (lambda: matern(1.5, 0.4), False, EmbeddedRoot),
        (lambda: matern(1.5, 0.4), True, IteratedRoot),
        (lambda: streaks((300.0, 100.0)), False, IteratedRoot),
        (lambda: matern(2.5, 30.0), False, IteratedRoot),
        (lambda: rbf(6.0), False, DenseFactor),
        (lambda: rbf(1.0), True, DenseFactor),
    ],
)
def test_roots_are_exact_at_any_range(kernel, square, kind, small_lattices):
    points = pixels(line(14), line(17), land=0.2, shuffled=True)
    root = factor_of(kernel(), points, square_roots=square).root
    assert isinstance(root, kind)
    close(root.dense @ root.dense.T, pairwise(kernel(), points), 1e-6)
    close(root.transposed().dense, root.dense.T, 1e-6)


def test_a_smooth_kernel_of_long_range_has_a_narrow_root(small_lattices):
    points = pixels(line(30), line(30))
    root = factor_of(rbf(15.0), points).root.dense
    assert root.shape[1] < 150
    close(root @ root.T, pairwise(rbf(15.0), points), 1e-9)


def test_a_square_root_moves_smoothly_with_the_parameters(small_lattices):
    points, white = pixels(line(20), line(20)), randn(1, 400, 1)
    draws = [factor_of(streaks(angles=angle), points, square_roots=True).root.apply(white) for angle in (0.6, 0.61)]
    assert 0 < (draws[0] - draws[1]).abs().max() < 0.05


@pytest.mark.parametrize("kept", [2**28, 0])
def test_inverse_roots(kept, monkeypatch):
    monkeypatch.setattr(lanczos, "_KEPT", kept)
    vectors, values = torch.linalg.qr(randn(60, 60)).Q, torch.logspace(-1, 1, 60, dtype=torch.float64)
    matrix, b = vectors * values @ vectors.T, torch.cat([randn(2, 60), vectors[:, :1].T, 0 * randn(1, 60)])
    close(lanczos.inverse_root(lambda x: x @ matrix, b, 1e-10, 500)[0], b @ vectors / values.sqrt() @ vectors.T, 1e-8)
    with pytest.raises(kg.ConvergenceError, match="3 Lanczos steps"):
        lanczos.inverse_root(lambda x: x @ matrix, b, 1e-10, 3)


def test_a_rotated_kernel_has_its_lengthscales_along_its_angle():
    along, across = (torch.tensor([[math.cos(a), math.sin(a)]]).double() for a in (0.6, 0.6 + math.pi / 2))
    values = streaks()(torch.cat([9 * along, 3 * across]), 0 * along).to_dense()
    close(values, [math.exp(-1)] * 2)
    kernel = streaks([1.0, 2.0, 3.0], [0.4, -1.0, 0.7])
    close(kernel.rotation @ kernel.rotation.T, torch.eye(3), 1e-12)
    close(kernel.angles_of(kernel.rotation * torch.tensor([1, -1, -1])), kernel.angles, 1e-12)


def test_a_rotated_kernel_in_a_batch_and_on_chosen_columns():
    batch, x = torch.Size([2]), rand(5, 3)
    kernel = RotatedKernel(matern(0.5, [[[9.0, 3.0]]] * 2, ard_num_dims=2, batch_shape=batch), active_dims=(2, 0))
    kernel.double().angles = [[0.6], [0.1]]
    for matrix, angle in zip(gpytorch.kernels.ScaleKernel(kernel)(x).to_dense(), (0.6, 0.1), strict=True):
        close(matrix, math.log(2) * streaks(angles=angle)(x[:, [2, 0]]).to_dense())


def test_a_rotated_kernel_names_what_is_wrong():
    with pytest.raises(ValueError, match="ard_num_dims=2"):
        RotatedKernel(kernels.MaternKernel())
    with pytest.raises(ValueError, match="active_dims to the RotatedKernel"):
        RotatedKernel(kernels.MaternKernel(ard_num_dims=2, active_dims=(0, 1)))
    with pytest.raises(ValueError, match="turns 2 columns, but its input has 3"):
        streaks()(rand(4, 3)).to_dense()
