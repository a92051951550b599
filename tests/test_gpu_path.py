"""What the library does differently on a GPU, against dense computations: simulated, and on CUDA where there is one."""

import math

import pytest
import scipy.special
import torch
from gpytorch.kernels import RBFKernel
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import kron_gp as kg
from kron_gp.likelihoods.beta import _by_fraction
from kron_gp.linalg import lapack
from kron_gp.linalg.engines import cost
from kron_gp.linalg.scatter import Scatter
from kron_gp.models.predictive import CountPredictive
from kron_gp.solvers import IgnoreGaps, StateSpace

from dense import Dense, close, gappy, gaussian, gradient, matern, rand, randn, rbf, rows_of, scaled, stations, term
from maps import clouded, line, pixels, streaks
from watch import Traffic


class Calls(TorchDispatchMode):
    """The arguments of each call to the operations with these `names`."""

    def __init__(self, *names):
        super().__init__()
        self.names, self.arguments = names, []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket.__name__ in self.names:
            self.arguments.append(arguments)
        return function(*arguments, **(options or {}))


def matches_dense(make, device, tolerance=1e-6):
    """The likelihood, its gradient, the mean and the variance of `make(device)`."""
    model, plain = make(device), make("cpu")
    value, expected = model.log_marginal_likelihood(), Dense(plain).evidence()
    close(value, expected, tolerance)
    close(gradient(value, model), gradient(expected, plain), 10 * tolerance)
    posterior, (mean, joint) = model.predict(), Dense(plain).posterior(rows_of(plain.axes))
    close(posterior.mean, mean, 10 * tolerance)
    close(posterior.variance, joint.diagonal(), 10 * tolerance)
    return model


@pytest.mark.parametrize("left", [True, False])
def test_no_triangular_solve_gets_more_columns_than_cublas_takes(gpu, left):
    roots, rhs = (randn(2, 3, 3).tril() + 4 * torch.eye(3)).to(gpu), randn(2, 3, 524_285).to(gpu)
    with Calls("linalg_solve_triangular") as calls:
        solved = lapack.solve_triangular(roots, rhs if left else rhs.mT, upper=False, left=left)
    assert max(max(call[1].shape) for call in calls.arguments) <= 524_280
    close(roots @ solved if left else (solved @ roots).mT, rhs, 1e-12)


def test_two_small_members_predict_on_a_large_grid(gpu):
    axes, y, fine = [line(6), line(6)], gappy(randn(2, 6, 6), 0.8), [line(800, 1 / 160)] * 2
    model = kg.GridGP(axes, y.to(gpu), term(1.0, rbf(1.0), rbf(2.0)) + term(0.5, rbf(3.0), rbf(1.0)), gaussian(0.1))
    with Calls("linalg_solve_triangular") as calls:
        variance = model.predict(fine).variance
    assert max(call[1].shape[-1] for call in calls.arguments) == 524_280
    for own, values in zip(y, variance, strict=True):
        joint = Dense(model.cpu(), own).posterior(rows_of([axis[::99] for axis in fine]))[1]
        close(values[::99, ::99], joint.diagonal())


@pytest.mark.parametrize("shape", [(40_000, 2), (2, 3, 40), (3, 130), (5,)], ids=str)
def test_eigendecompositions_of_any_batch(gpu, shape):
    half = randn(*shape, shape[-1])
    matrix = (half + half.mT).to(gpu).requires_grad_()
    with Calls("_linalg_eigh") as calls:
        values, vectors = lapack.eigh(matrix)
    assert max(math.prod(call[0].shape[:-2]) for call in calls.arguments) < 32_000
    assert values.device == vectors.device == matrix.device
    close(vectors * values[..., None, :] @ vectors.mT, matrix, 1e-9)
    close(torch.autograd.grad(lapack.eigvalsh(matrix).square().sum(), matrix)[0], 2 * matrix, 1e-9)


def test_inverses_and_solves_never_wait_for_the_host(gpu_path):
    half = randn(3, 7, 7)
    matrix = half @ half.mT + torch.eye(7)
    root = torch.linalg.cholesky(matrix)
    with Traffic() as traffic:
        inverse, solved = lapack.cholesky_inverse(root), lapack.cholesky_solve(half, root)
    assert not traffic.reads
    close(inverse, torch.linalg.inv(matrix), 1e-12)
    close(solved, torch.linalg.solve(matrix, half), 1e-12)


@pytest.mark.parametrize("index", [[3, 0, 5], [4, 1, 4, 4, 0, 1, 4]], ids=["distinct", "repeated"])
def test_a_scatter_is_the_adjoint_of_picking(gpu, index):
    picking = torch.eye(7, dtype=torch.float64)[index]
    values = randn(2, 3, len(index)).to(gpu).requires_grad_()
    found = Scatter(torch.tensor(index, device=gpu), 7)(values)
    close(found, values.cpu() @ picking, 1e-14)
    close(torch.autograd.grad(found.square().sum(), values)[0], 2 * found.cpu() @ picking.T, 1e-14)


class Shuffled(TorchDispatchMode):
    """Adds into a tensor in a random order, as a GPU's threads do."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket.__name__ in ("scatter_add_", "index_add_"):
            out, dim, index, values = arguments
            order = torch.randperm(values.shape[dim])
            arguments = (
                out,
                dim,
                index.index_select(dim if index.dim() > 1 else 0, order),
                values.index_select(dim, order),
            )
        return function(*arguments, **(options or {}))


def test_float32_steps_do_not_depend_on_the_order_of_additions(gpu_path, small_lattices, monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.cg.SINGLE_FROM", 0)
    points = pixels(line(20), line(20)).repeat(3, 1)  # so that the lattice's own scatter has repeats too
    solver = IgnoreGaps(1e-3, preconditioner="vecchia")
    model = kg.GridGP([points], clouded(points), scaled(streaks(), 1.0), gaussian(0.1), solver=solver)
    with Shuffled():
        assert torch.equal(model.predict().mean, model.predict().mean)
    assert "FFT" in model.plan().grid


def test_the_sparse_preconditioner_is_repeatable_and_right(gpu, monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.cg.SINGLE_FROM", 0)
    points, solver = pixels(line(15), line(15)), IgnoreGaps(1e-8, preconditioner="vecchia")
    model = kg.GridGP([points], clouded(points).to(gpu), scaled(streaks(), 1.0), gaussian(0.1), solver=solver)
    first, second = model.predict().mean, model.predict().mean
    assert torch.equal(first, second)
    close(first, Dense(model.cpu()).posterior([points])[0])


@pytest.mark.parametrize(("sites", "steps"), [(4, 200), (1, 2100)])
def test_the_filter_in_parallel_needs_no_lu_factorisation(gpu, sites, steps):
    def make(device):
        axes, y = stations(sites, steps, 0.6)
        kernel = term(1.3, matern(1.5, 1.2), matern(1.5, 9.0))
        return kg.GridGP(axes, y.to(device), kernel, gaussian(0.1), solver=StateSpace(axis=1))

    model = matches_dense(make, gpu)
    with Calls("_linalg_solve_ex", "linalg_lu_factor_ex") as calls:
        model.log_marginal_likelihood().backward()
    assert "in runs of" in model.plan().reason and not calls.arguments
    assert ("Markov" in model.plan().grid) == (steps > 2048)


@given(st.floats(-2, 6), st.floats(0, 6), st.booleans())
def test_the_incomplete_beta_function(log_a, log_b, whole):
    a, b = torch.tensor(10**log_a, dtype=torch.float64), torch.tensor(10**log_b, dtype=torch.float64)
    b = b.round() if whole else b
    logit = (a / b).log() + (1 / a + 1 / b).clamp_max(30).sqrt() * line(33, 0.5, -8)
    below, above = scipy.special.betainc(a, b, logit.sigmoid()), scipy.special.betainc(b, a, (-logit).sigmoid())
    close(_by_fraction(a, b, logit), torch.where(logit < 0, below, 1 - above), 1e-9)


@pytest.mark.parametrize("likelihood", [kg.likelihoods.NegativeBinomial(dispersion=3.0), kg.likelihoods.Binomial(40)])
def test_intervals_of_counts_stay_on_the_device(gpu, likelihood, monkeypatch):
    latent, variance, z, counts = randn(30), 0.3 * rand(30), line(201, 0.07, -7)[:, None], line(400)[:, None, None]
    counts = counts[:41] if isinstance(likelihood, kg.likelihoods.Binomial) else counts
    masses = likelihood.cpu().log_prob(counts, latent + variance.sqrt() * z).exp() * (-z.square() / 2).softmax(0)
    below = masses.sum(1).cumsum(0)
    monkeypatch.setattr("kron_gp.likelihoods.beta.betainc", None)
    interval = CountPredictive(latent.to(gpu), variance.to(gpu), likelihood.to(gpu)).interval(0.9)
    for found, level in zip(interval, (0.05, 0.95), strict=True):
        close(found, (below < level).sum(0))


def test_a_small_image_is_exact_on_the_planners_own_path(gpu):
    def image(device):
        points = pixels(line(12), line(14))
        return kg.GridGP([points], clouded(points).to(device), scaled(RBFKernel(ard_num_dims=2), 1.0), gaussian(0.1))

    assert matches_dense(image, gpu).diagnostics.logdet == "exact"


# Capability, multiprocessors, float64 and float32 TFLOP/s, and TB/s, as published.
CARDS = {
    "Tesla V100-SXM2-16GB": ((7, 0), 80, 7.8, 15.7, 0.9),
    "Tesla T4": ((7, 5), 40, 0.25, 8.1, 0.32),
    "NVIDIA A100-SXM4-40GB": ((8, 0), 108, 19.5, 19.5, 1.555),
    "NVIDIA L4": ((8, 9), 58, 0.47, 30.3, 0.3),
    "NVIDIA L40S": ((8, 9), 142, 1.4, 91.6, 0.864),
    "NVIDIA H20": ((9, 0), 78, 1.0, 44.0, 4.0),
    "NVIDIA H100 80GB HBM3": ((9, 0), 132, 67.0, 67.0, 3.35),
    "NVIDIA H200": ((9, 0), 132, 67.0, 67.0, 4.8),
}


@pytest.mark.parametrize("name", CARDS)
def test_a_cards_rates_lie_under_its_peaks(name):
    capability, multiprocessors, *peaks = CARDS[name]
    rates = cost.gpu(capability, multiprocessors, name)
    for rate, peak in zip((rates.second, rates.float32, rates.bandwidth), peaks, strict=True):
        assert peak / 4 < rate / 1e12 <= peak
