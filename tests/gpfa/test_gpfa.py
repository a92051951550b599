"""Factor analysis: its updates against dense algebra, and its bound."""

import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import kron_gp as kg
from kron_gp.gpfa.regression import Line, Regression
from kron_gp.kernels import CompactKernel, WhiteKernel

from dense import check_samples, close, gappy, matern, rand, randn, rows_of, seeded

pytestmark = pytest.mark.filterwarnings("ignore:fit stopped")


def two_signals(sites=15, steps=40, gaps=0.4):
    axes = [3 * rand(sites, 2), torch.arange(steps, dtype=torch.float64)]
    truth = (
        2 * torch.sin(axes[0][:, :1]) * torch.sin(axes[1] / 6)
        + torch.cos(2 * axes[0][:, 1:]) * torch.cos(axes[1] / 2)
        + 3
    )
    return axes, gappy(truth + 0.1 * randn(sites, steps), gaps), truth


def smooth():
    return kg.KroneckerKernel(RBFKernel(), MaternKernel(2.5))


@pytest.mark.parametrize("kind", ["dense", "banded", "Markov", "white", "joint", "inducing"])
def test_regressions_against_dense_algebra(kind):
    size, count = (530, 1) if kind in ("banded", "Markov") else (12, 1 if kind == "dense" else 2)
    points, inducing = size * rand(size, 1), torch.linspace(0, 12, 5).double()[:, None] if kind == "inducing" else None
    kernels = [
        {"banded": CompactKernel(5.0).double(), "white": WhiteKernel()}.get(kind, matern(1.5, 2.0 + d))
        for d in range(count)
    ]
    scale = torch.tensor(1.4, dtype=torch.float64, requires_grad=True)
    root = randn(size, count, count) * (rand(size, 1, 1, seed=3) > 0.2)
    precision, linear = root @ root.mT, (root @ randn(size, count, 1, seed=2))[..., 0]
    regression = Regression.of([Line(kernel, scale, points, inducing) for kernel in kernels], precision, linear)
    assert kind not in ("banded", "Markov") or regression.line.factor.kind == kind

    full = prior = scale * torch.block_diag(*(kernel(points).to_dense() for kernel in kernels))
    if inducing is not None:
        links = [(k(points, inducing).to_dense(), k(inducing).to_dense()) for k in kernels]
        prior = scale * torch.block_diag(*(a @ torch.linalg.solve(b, a.T) for a, b in links))
    coupled = torch.diag_embed(precision.permute(1, 2, 0)).transpose(1, 2).reshape(size * count, -1)
    inner, pull = torch.eye(size * count) + prior @ coupled, linear.T.flatten()
    posterior = torch.linalg.solve(inner, prior)
    evidence = (
        pull @ posterior @ pull - torch.logdet(inner) - (coupled.diagonal() * (full - prior).diagonal()).sum()
    ) / 2
    close(regression.evidence, evidence, 1e-5)
    marginals, joint = regression.marginals(), (posterior + full - prior).detach()
    close(marginals.mean.T, posterior @ pull, 1e-5)
    close(marginals.covariance, joint.view(count, size, count, size).diagonal(dim1=1, dim2=3).permute(2, 0, 1), 1e-5)
    leaves = [scale, *kernels[0].parameters()]
    for ours, theirs in zip(
        torch.autograd.grad(regression.evidence, leaves), torch.autograd.grad(evidence, leaves), strict=True
    ):
        close(ours, theirs, 1e-4)
    with torch.no_grad():
        check_samples(regression.deviations(3000, seeded()).mT.flatten(1)[:, :24], 0, joint[:24, :24])


@pytest.mark.parametrize(
    "options",
    [
        {"updates": "joint"},
        {"updates": "componentwise", "noise": "site"},
        {"updates": "joint", "inducing": (9, 20), "noise": "time"},
        {"updates": "componentwise", "inducing": (9, 20), "learn_inducing": True, "weights": 0.5 + rand(15, 1)},
        {"kernel": kg.KroneckerKernel(WhiteKernel(), WhiteKernel())},
        {
            "updates": "componentwise",
            "short_scale": ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(0.5))),
        },
    ],
    ids=lambda options: "+".join(options),
)
def test_the_bound_never_falls_and_gaps_are_filled(options):
    axes, y, truth = two_signals()
    model = kg.GPFA(axes, y, **{"kernel": smooth(), "components": 3} | options)
    history = torch.tensor(kg.fit(model, max_iter=40, progress=False).history, dtype=torch.float64)
    assert history.diff().min() > -1e-6
    close(model.lower_bound(), history[-1], 1e-6)
    posterior = model.predict()
    assert (posterior.mean - truth).square().mean().sqrt() < 0.13
    draws = posterior.sample(2000, seeded())
    close((draws.var(0) / posterior.variance).mean(), 1, 0.03)
    assert ((draws.mean(0) - posterior.mean).abs() < 5.5 * posterior.stddev / math.sqrt(2000)).all()


def test_the_bound_is_its_monte_carlo_definition():
    axes, y, _ = two_signals(5, 6, 0.2)
    model = kg.GPFA(axes, y, kg.KroneckerKernel(matern(0.5, 1.0), matern(0.5, 3.0)), 1, updates="componentwise")
    kg.fit(model, max_iter=8, progress=False)
    total, draws = 0, []
    for side, points, scale in (
        (model.space, model.axes[0], model.kernel[0].outputscale),
        (model.time, model.axes[1], 1),
    ):
        prior = (scale * side.components[0].kernel(points).to_dense()).detach()
        joint = torch.linalg.inv(torch.linalg.inv(prior) + torch.diag(side.precision[:, 0]))
        q = torch.distributions.MultivariateNormal(joint @ side.linear[:, 0], (joint + joint.T) / 2)
        total = total - torch.distributions.kl_divergence(q, torch.distributions.MultivariateNormal(0 * q.mean, prior))
        draws.append(q.sample([40_000]))
    normal = torch.distributions.Normal(
        draws[0][:, :, None] * draws[1][:, None] + model.mean.constant, model.likelihood.noise.sqrt()
    )
    fits = (normal.log_prob(y.nan_to_num()) * y.isfinite()).sum((1, 2))
    assert abs(model.lower_bound() - total - fits.mean()) < 4 * fits.std() / 200


@pytest.mark.parametrize("updates", ["joint", "componentwise"])
def test_spare_components_prune_themselves_and_the_rest_rotate(updates):
    axes, y, _ = two_signals()
    model = kg.GPFA(axes, y.float(), smooth(), 5, updates=updates)
    kg.fit(model, max_iter=80, progress=False)
    found = model.components()
    assert model.active.sum() <= 3
    assert (found.explained.diff() <= 0).all()
    assert 0.95 < found.explained.sum() < 1
    close(found.loadings.T @ found.factors + model.mean.constant, model.predict().mean, 1e-4)
    close(found.factors[:2] @ found.factors[:2].T / 40, torch.eye(2), 0.05)
    assert (found.factors_std > 0).all() and (found.loadings_std > 0).all()


def test_new_sites_times_and_points_on_three_axes():
    axes = [torch.linspace(0, 2, 6), torch.linspace(0, 2, 5), torch.arange(30.0)]

    def field(a, b, t):
        return (torch.sin(a + b) * torch.sin(t / 4)).double()

    y = gappy(field(*torch.meshgrid(*axes, indexing="ij")) + 0.02 * randn(6, 5, 30), 0.3)
    model = kg.GPFA(axes, y, kg.KroneckerKernel(RBFKernel(), RBFKernel(), RBFKernel()), 2)
    with pytest.raises(RuntimeError, match="fit"):
        model.predict()
    kg.fit(model, max_iter=40, progress=False)
    new = [torch.tensor([0.3, 1.1]), torch.tensor([0.7]), torch.tensor([4.5, 9.0, 20.2])]
    on_grid, at_points = model.predict(new), model.predict_at(torch.cat(rows_of(new), 1))
    close(on_grid.mean, field(*torch.meshgrid(*new, indexing="ij")), 0.03)
    close(at_points.mean, on_grid.mean)
    close(at_points.variance, on_grid.variance)
    assert at_points.sample(2).shape == (2, 6)
    assert model.components().loadings.shape[1:] == (6, 5)
