"""`fit` on ordinary models, within bounds, and on data in any units."""

import copy

import gpytorch
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import IndexKernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel

import kron_gp as kg

from dense import close, gappy, randn, rows_of, seeded
from plain import Plain, PlainCounts

AXES = [torch.linspace(0, 3, 12).double(), torch.linspace(0, 6, 30).double()]
FIELD = torch.sin(AXES[0][:, None] + AXES[1]) * torch.cos(AXES[0])[:, None]


def term(*factors):
    return ScaleKernel(kg.KroneckerKernel(*(factors or (MaternKernel(), MaternKernel()))))


def as_rows(y):
    seen = ~y.isnan().flatten()
    return torch.cat(rows_of(AXES), 1)[seen], y.flatten()[seen]


class Counts(kg.LaplaceGP):
    def __init__(self, x, y):
        super().__init__(x, y, kg.likelihoods.Poisson())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), term()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("counts", [False, True])
def test_an_ordinary_model_reaches_the_grid_models_maximum(counts, dtype):
    y = torch.poisson(3 * FIELD.exp(), generator=seeded()) if counts else FIELD + 0.1 * randn(12, 30)
    y = gappy(y, 0.3).to(dtype)
    x, targets = as_rows(y)
    gaussian = gpytorch.likelihoods.GaussianLikelihood()
    model = Counts(x.to(dtype), targets).to(dtype) if counts else Plain(x.to(dtype), targets, term(), gaussian)
    grid = kg.GridGP(AXES, y, term(), kg.likelihoods.Poisson() if counts else None)
    result, expected = kg.fit(model, progress=False), kg.fit(grid, progress=False)
    assert result.converged and abs(result.history[-1] - expected.history[-1]) < 0.2
    assert {p.dtype for p in model.parameters()} == {dtype} and model.train_targets.dtype == dtype
    close(model.eval()(x[:5].to(dtype)).mean, grid.predict_at(x[:5]).mean, 0.03)


@pytest.mark.parametrize("ordinary", [False, True])
def test_bounds_without_a_transform_hold(ordinary):
    def reached(**options):
        short = RBFKernel(lengthscale_constraint=Interval(0.05, 0.4, initial_value=0.2, **options))
        noise = gpytorch.likelihoods.GaussianLikelihood(
            noise_constraint=GreaterThan(0.05, initial_value=0.5, **options)
        )
        y, kernel = gappy(FIELD + 0.1 * randn(12, 30), 0.2), term(short, RBFKernel())
        model = Plain(*as_rows(y), kernel, noise) if ordinary else kg.GridGP(AXES, y, kernel, noise)
        result = kg.fit(model, progress=False)
        assert 0.39 < short.lengthscale <= 0.4 + 1e-7 and 0.05 - 1e-7 <= noise.noise < 0.051
        return result.history[-1]

    assert abs(reached(transform=None) - reached()) < 1


def test_outputs_in_their_own_units():
    times = torch.arange(150.0).double()
    signal = torch.stack([torch.sin(times / 6), torch.sin(times / 6 + 0.4)])
    units, levels = torch.tensor([[800.0], [0.002]]), torch.tensor([[101_325.0], [0.008]])
    y = gappy(levels + units * (signal + torch.tensor([[0.05], [0.3]]) * randn(2, 150)), 0.3)
    model = kg.GridGP([torch.arange(2), times], y, term(IndexKernel(2), MaternKernel()))
    assert kg.fit(model, progress=False).converged
    posterior = model.predict()
    assert (((posterior.mean - levels) / units - signal).square().mean(1).sqrt() < 0.2).all()
    noise = (posterior.predictive().variance - posterior.variance)[:, :1].sqrt() / units
    close(noise.flatten(), [0.05, 0.3], 0.06)


def test_outputs_keep_their_units_in_a_file(tmp_path):
    y = torch.tensor([[1e3], [1.0]]) * (5 + FIELD[:2] + 0.1 * randn(2, 30))
    model = kg.GridGP([torch.arange(2), AXES[1]], y, term(IndexKernel(2), MaternKernel()))
    kg.fit(model, progress=False)
    kg.save(model, tmp_path / "model.kgp")
    close(kg.load(tmp_path / "model.kgp").log_marginal_likelihood(), model.log_marginal_likelihood())


def test_a_linear_term_in_epoch_seconds():
    years, means = 30 + AXES[1], []
    for times in (years, years * 31_557_600):
        y = gappy(FIELD + 0.5 * years + 0.1 * randn(12, 30), 0.3)
        model = kg.GridGP([AXES[0], times], y, term() + term(MaternKernel(), LinearKernel()))
        kg.fit(model, progress=False)
        means.append(model.predict().mean)
    close(*means, 1e-3)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_extreme_values_need_a_scale(size):
    y = size * gappy(FIELD + 0.1 * randn(12, 30), 0.3)
    with pytest.raises(ValueError, match="ScaleKernel"):
        kg.fit(kg.GridGP(AXES, y, kg.KroneckerKernel(MaternKernel(), MaternKernel())), progress=False)
    model = kg.GridGP(AXES, y, term())
    kg.fit(model, progress=False)
    assert (model.predict().mean / size - FIELD).std() < 0.06


@pytest.mark.parametrize("counts", [False, True])
def test_a_model_of_rows_takes_the_steps_of_a_grid(counts, monkeypatch):
    monkeypatch.setattr("kron_gp.training.pilot._EXACT_FROM", 0)
    axes = [torch.arange(4.0).double(), torch.arange(300.0).double()]
    y = gappy(torch.sin(axes[1] / 9 + axes[0][:, None]) + 0.3 * randn(4, 300), 0.3)
    y[0] = y[0].nan_to_num()  # so that the rows have every step
    y = (2 * y.exp()).round() if counts else y
    rows = torch.cartesian_prod(*axes)[~y.isnan().flatten()], y[~y.isnan()]
    noise = kg.likelihoods.Poisson if counts else gpytorch.likelihoods.GaussianLikelihood
    grid, plain = (
        kg.GridGP(axes, y, term(), noise()),
        PlainCounts(*rows, term()) if counts else Plain(*rows, term(), noise()),
    )
    for effort in (1e-9, None):
        first, second = (kg.fit(copy.deepcopy(model), effort=effort, progress=False) for model in (grid, plain))
        assert first.status == second.status == ("pilot" if effort else "converged") and first.pilot == second.pilot
        assert first.history == pytest.approx(second.history, abs=0.01)
