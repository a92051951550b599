"""`kg.kernels.MaternKernel`, against SciPy's Bessel function."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import kron_gp as kg

from dense import close, gaussian, matern, rand, randn, stations, term, with_lengthscale


def bessel(nu, r):
    z = np.sqrt(2 * nu) * np.maximum(r, 1e-300)
    with np.errstate(all="ignore"):
        values = np.exp((1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(z) + np.log(special.kve(nu, z)) - z)
    return np.where((r > 0) & np.isfinite(values), values, 1)


@given(st.floats(-2.9, 3.8))
def test_values(log_nu):
    r = torch.cat([torch.zeros(1), torch.logspace(-12, 3, 300)]).double()
    kernel = with_lengthscale(kg.kernels.MaternKernel(np.exp(log_nu)), 1.0)
    np.testing.assert_allclose(
        kernel(r, torch.zeros(1).double()).to_dense()[:, 0].detach(), bessel(np.exp(log_nu), r.numpy()), atol=1e-10
    )


def test_a_batch_has_the_likelihood_and_gradient_of_the_dense_one():
    points, y, nus = 5 * rand(30, 2), randn(2, 30), np.array([0.8, 3.1])
    kernel = with_lengthscale(
        kg.kernels.MaternKernel(learn_nu=True, ard_num_dims=2, batch_shape=torch.Size([2])), [1.0, 2.0]
    )
    kernel.nu = nus
    model = kg.GridGP([points], y, kg.KroneckerKernel(kernel), gaussian(0.1))

    def dense(nu, values):
        scaled = points / torch.tensor([1, 2])
        return stats.multivariate_normal(
            cov=bessel(nu, (scaled[:, None] - scaled).norm(dim=2).numpy()) + 0.1 * np.eye(30)
        ).logpdf(values)

    found = model.log_marginal_likelihood()
    np.testing.assert_allclose(found.detach(), list(map(dense, nus, y)), rtol=1e-9)
    by_raw, slope = (torch.autograd.grad(x.sum(), kernel.raw_nu)[0] for x in (found, kernel.nu))
    np.testing.assert_allclose(
        by_raw / slope,
        [(dense(n + 1e-5, v) - dense(n - 1e-5, v)) / 2e-5 for n, v in zip(nus, y, strict=True)],
        rtol=1e-5,
    )


@pytest.mark.parametrize(("nu", "filtered"), [(0.5, True), (2.5, True), (1.0, False)])
def test_the_usual_smoothnesses_keep_the_filter(nu, filtered):
    axes, y = stations()
    ours = kg.GridGP(
        axes,
        y,
        term(1.0, matern(1.5, 1.0), with_lengthscale(kg.kernels.MaternKernel(nu), 2.0)),
        solver=kg.solvers.StateSpace(),
    )
    if not filtered:
        with pytest.raises(ValueError, match="state-space"):
            ours.log_marginal_likelihood()
        return
    close(
        ours.log_marginal_likelihood(),
        kg.GridGP(axes, y, term(1.0, matern(1.5, 1.0), matern(nu, 2.0))).log_marginal_likelihood(),
    )
    assert ours.diagnostics.solver == "StateSpace"


def test_it_is_learned_on_a_lattice_and_stored(tmp_path, small_lattices):
    axes = [torch.arange(22.0), torch.arange(20.0)]
    pixels = torch.cartesian_prod(*axes).double()
    y = torch.linalg.cholesky(
        torch.tensor(bessel(1.0, (pixels[:, None] - pixels).norm(dim=2).numpy() / 5)) + 1e-3 * torch.eye(440)
    ) @ randn(440)
    kernel = kg.kernels.MaternKernel(2.5, learn_nu=True)
    model = kg.GridGP(axes, y.view(22, 20), term(1.0, kernel))
    assert "FFT" in model.plan().grid and kg.fit(model, progress=False).converged
    assert kernel.nu.item() == pytest.approx(1, abs=0.35)
    kg.save(model, tmp_path / "model.kgp")
    close(kg.load(tmp_path / "model.kgp").predict_at(rand(3, 2)).mean, model.predict_at(rand(3, 2)).mean)


@pytest.mark.parametrize("options", [{"nu": 0}, {"nu": np.nan}, {"nu": np.inf}, {"nu": 80, "learn_nu": True}])
def test_bad_smoothness(options):
    with pytest.raises(ValueError, match="nu must lie between"):
        kg.kernels.MaternKernel(**options)
