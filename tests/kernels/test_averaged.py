"""`AveragedKernel`, against means of the base kernel over fine points."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, PeriodicKernel, RQKernel
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.kernels import AveragedKernel, RotatedKernel

from dense import close, gappy, gaussian, matern, rand, randn, rbf, scaled, term, with_lengthscale
from plain import Plain

ON_A_LINE = {
    "matern12": lambda: matern(0.5, 1.3),
    "matern32": lambda: matern(1.5, 1.3),
    "matern52": lambda: scaled(matern(2.5, 0.7), 2.0) + rbf(2.0),
    "any smoothness": lambda: with_lengthscale(kg.kernels.MaternKernel(0.9), 1.3),
    "rq": lambda: with_lengthscale(RQKernel(), 0.8),
    "product": lambda: matern(0.5, 2.0) * PeriodicKernel().double().initialize(period_length=3.0),
    "linear": lambda: LinearKernel().double(),
}
ON_A_MAP = {
    "matern12": lambda: matern(0.5, [1.0, 2.0], ard_num_dims=2),
    "rbf": lambda: rbf(1.0),
    "rotated": lambda: (
        RotatedKernel(matern(1.5, [1.0, 3.0], ard_num_dims=2)).double().initialize(angles=torch.tensor([0.5]).double())
    ),
}


def by_points(kernel, boxes, count):
    """The midpoint rule, extrapolated from two fineness levels."""

    def rule(count):
        lower, upper = boxes.chunk(2, 1)
        nodes = torch.cartesian_prod(*[(torch.arange(count).double() + 0.5) / count] * lower.shape[1]).view(
            -1, lower.shape[1]
        )
        points = (lower[:, None] + (upper - lower)[:, None] * nodes).flatten(0, 1)
        return kernel(points).to_dense().view(len(boxes), len(nodes), len(boxes), -1).mean((1, 3))

    return (4 * rule(2 * count) - rule(count)) / 3


def gradients(kernel, matrix):
    return torch.cat(
        [g.flatten() for g in torch.autograd.grad((matrix * randn(*matrix.shape)).sum(), list(kernel.parameters()))]
    )


@pytest.mark.parametrize(
    ("name", "dimensions"), [*((name, 1) for name in ON_A_LINE), *((name, 2) for name in ON_A_MAP)]
)
def test_values_and_gradients(name, dimensions):
    base = (ON_A_LINE if dimensions == 1 else ON_A_MAP)[name]()
    spans = torch.tensor([[0, 2], [2, 3], [0.5, 0.5], [1, 2.5], [6, 6], [5, 5.001]]).double()
    boxes = spans if dimensions == 1 else torch.stack([spans, spans[[1, 0, 2, 2, 4, 3]]], 2).flatten(1)
    found, expected = AveragedKernel(base)(boxes).to_dense(), by_points(base, boxes, 120 if dimensions == 1 else 8)
    tolerance = 2e-5 if dimensions == 1 else 3e-3
    close(found, expected, tolerance)
    close(gradients(base, found), gradients(base, expected), 3 * tolerance)
    close(AveragedKernel(base)(boxes, diag=True), found.diagonal(), 1e-7)


@given(st.sampled_from([0.5, 1.5, 2.5]), st.floats(-6, 6), st.integers(0, 99))
def test_a_mean_is_the_mean_of_its_parts_by_every_method(nu, log_lengthscale, seed):
    """A product with a constant goes by quadrature, and a second dimension without width by a mixture of Gaussians."""
    ends = torch.sort(rand(3, seed=seed) * 2).values
    spans = torch.stack([ends[[0, 1]], ends[[1, 2]], ends[[0, 2]], rand(1, seed=seed + 1).expand(2)])
    base = matern(nu, 10 * np.exp(log_lengthscale))
    matrix, widths = AveragedKernel(base)(spans).to_dense(), ends.diff()
    close(matrix[2], widths @ matrix[:2] / widths.sum(), 1e-9)
    close(AveragedKernel(base * rbf(1e9))(spans).to_dense(), matrix, 1e-6)
    close(AveragedKernel(base)(torch.stack([spans, 0 * spans], 2).flatten(1)).to_dense(), matrix, 1e-6)


def squares(rows, columns, size):
    lower = size * torch.cartesian_prod(torch.arange(rows), torch.arange(columns)).double()
    return torch.cat([lower, lower + size], 1)


@pytest.mark.parametrize("others", [0, 1, "points"])
def test_boxes_on_a_lattice_keep_the_fft(others, small_lattices):
    coarse, fine = squares(8, 7, 2), squares(16, 14, 1)
    boxes = coarse if not others else torch.cat([coarse, fine[::5] if others == 1 else fine[::5, [0, 1, 0, 1]]])
    kernel, y = AveragedKernel(matern(1.5, 3.0)), gappy(randn(len(boxes)), 0.2)
    solver = kg.solvers.IgnoreGaps(1e-10, preconditioner="none")
    model = kg.GridGP([boxes], y, kg.KroneckerKernel(kernel), gaussian(0.2), gpytorch.means.ZeroMean(), solver)
    assert "FFT" in model.plan().grid
    seen, posterior = y.isfinite(), model.predict([fine])
    noisy, cross = (
        kernel(boxes[seen]).to_dense() + 0.2 * torch.eye(int(seen.sum())),
        kernel(fine, boxes[seen]).to_dense(),
    )
    close(posterior.mean, cross @ torch.linalg.solve(noisy, y[seen]), 1e-6)
    variance = kernel(fine, diag=True) - (cross * torch.linalg.solve(noisy, cross.mT).mT).sum(1)
    close(posterior.exact_variance(), variance, 1e-6)
    assert (posterior.sample(400).var(0) / variance).mean().item() == pytest.approx(1, abs=0.06)
    model.solver = None
    expected = torch.distributions.MultivariateNormal(0 * y[seen], noisy).log_prob(y[seen])
    close(
        *(
            torch.autograd.grad(x, kernel.base_kernel.raw_lengthscale)[0]
            for x in (model.log_marginal_likelihood(), expected)
        ),
        1e-6,
    )


def test_months_beside_days_in_a_batch_a_plain_model_and_a_file(tmp_path):
    days = torch.arange(60.0, 75).double()
    spans, sites = torch.cat([torch.tensor([[0.0, 31], [31, 59]]), torch.stack([days, days + 1], 1)]), rand(4, 2)
    base = matern(0.5, [[[9.0]], [[20.0]]], batch_shape=torch.Size([2]))
    kernel = term(1.0, matern(1.5, 1.0, active_dims=(0, 1)), AveragedKernel(base, active_dims=(2, 3)))
    y = randn(2, 4, 17)
    model = kg.GridGP([sites, spans], y, kernel, gaussian(0.1), gpytorch.means.ZeroMean())
    each = [
        torch.kron(matern(1.5, 1.0)(sites).to_dense(), by_points(matern(0.5, size), spans, 40)) for size in (9.0, 20.0)
    ]
    expected = torch.distributions.MultivariateNormal(
        0 * y.flatten(1), torch.stack(each) + 0.1 * torch.eye(68)
    ).log_prob(y.flatten(1))
    close(model.log_marginal_likelihood(), expected, 1e-5)
    rows = torch.cat([sites.repeat_interleave(17, 0), spans.repeat(4, 1)], 1)
    plain = Plain(rows, y.flatten(1), kernel)
    close(
        68 * gpytorch.mlls.ExactMarginalLogLikelihood(plain.likelihood, plain)(plain(rows), y.flatten(1)),
        expected,
        1e-5,
    )
    kg.save(model, tmp_path / "model.kgp")
    close(kg.load(tmp_path / "model.kgp").predict_at(rows[:5]).mean, plain.eval()(rows[:5]).mean, 1e-7)
    assert kg.fit(
        kg.GridGP([sites, spans], y[0], term(1.0, matern(1.5, 1.0), AveragedKernel(gpytorch.kernels.MaternKernel()))),
        progress=False,
    ).converged


@pytest.mark.parametrize(
    ("boxes", "message"), [([[0.0, 1], [3, 2]], "upper corner must not lie below"), ([[0.0, 1, 2]] * 2, "must be even")]
)
def test_bad_boxes(boxes, message):
    with pytest.raises(ValueError, match=message):
        kg.GridGP([boxes], randn(2), kg.KroneckerKernel(AveragedKernel(rbf(1.0)))).log_marginal_likelihood()
