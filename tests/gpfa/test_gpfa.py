"""Factor analysis: its updates against dense algebra, and its bound."""

import math

import pytest
import torch
from gpytorch.kernels import AdditiveKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior

import kron_gp as kg
from kron_gp.gpfa.regression import Line, Regression
from kron_gp.gpfa.start import by_smoothness
from kron_gp.gpfa.trials import TrialKernel
from kron_gp.kernels import CompactKernel, WhiteKernel

from dense import check_samples, close, gappy, matern, rand, randn, rows_of, seeded, term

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
    with torch.no_grad():
        close(regression.means(linear[..., None])[..., 0], marginals.mean, 1e-5)
        close(
            regression.spread(regression.damped(regression.gathered(linear[..., None])))[..., 0], marginals.mean, 1e-5
        )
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
@pytest.mark.long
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


def linearised(model, axes):
    """The field's variance on `axes`, which extend the model's, under the GP that the fitted means make of it."""
    sides = zip((model.space, model.time), model.sites_and_times(), axes, strict=True)
    w, x = (side.moments(points, model.active, at)[0] for side, points, at in sides)
    joint = 0
    for d in model.active.nonzero()[:, 0]:
        across, along = (
            side.components[d].kernel.forward(a, a) for side, a in zip((model.space, model.time), axes, strict=True)
        )
        joint = joint + model.kernel[d].outputscale * torch.kron(across, x.mean[:, d, None] * x.mean[:, d])
        joint = joint + torch.kron(w.mean[:, d, None] * w.mean[:, d], along)
    seen = torch.zeros(*map(len, axes), dtype=torch.bool)
    seen[: len(model.y), : model.y.shape[1]] = ~model.y.isnan()
    cross = joint[seen.flatten()]
    noisy = cross[:, seen.flatten()] + model.likelihood.noise * torch.eye(len(cross))
    second = w.covariance.flatten(1) @ x.covariance.flatten(1).T
    return (joint.diagonal() - (cross * torch.linalg.solve(noisy, cross)).sum(0)).view(seen.shape) + second


@pytest.mark.parametrize("updates", ["joint", "componentwise"])
def test_coupled_variances_against_dense(updates, monkeypatch):
    axes, y, _ = two_signals(8, 20, 0.5)
    model = kg.GPFA(axes, y, kg.KroneckerKernel(MaternKernel(), MaternKernel(1.5)), 2, updates=updates)
    kg.fit(model, max_iter=6, progress=False)
    wider = [torch.cat([model.axes[0], rand(2, 2, seed=4)]), torch.cat([model.axes[1], 20.5 + rand(2, 1)])]
    with torch.no_grad():
        expected = linearised(model, wider)
    close(model.predict().variance, expected[:8, :20], 1e-5)
    close((posterior := model.predict(wider)).variance, expected, 1e-5)
    assert not posterior.variance_error.any()
    assert (posterior.sample(3000, seeded()).var(0) / expected - 1).abs().max() < 0.15
    monkeypatch.setattr("kron_gp.gpfa.coupling._EXACT_WEIGHTS", 0)
    posterior = model.predict(wider)
    assert ((posterior.variance - expected).abs() < 5 * posterior.variance_error).all()


def test_mixed_signals_are_parted_and_given_to_kernels_by_smoothness():
    times = torch.randperm(240, generator=seeded(0)).double()
    signals = 2**0.5 * torch.cos(2 * math.pi * (times[:, None] + 0.5) / torch.tensor([24.0, 6.0, 120.0]))
    kernels = [term(1.0, matern(1.5, 0.4), matern(1.5, steps)) for steps in (8.0, 2.0, 40.0)]
    model, mixed = kg.GPFA([rand(5, 2), times], randn(5, 240), kernels), (randn(5, 3), signals @ randn(3, 3, seed=1))
    loadings, factors = by_smoothness(model, *mixed)
    close(loadings @ factors.T, mixed[0] @ mixed[1].T)
    assert (factors * signals).mean(0).abs().min() > 0.999
    mixed[1][:, 1] = 0  # as a component that has faded leaves it
    loadings, factors = by_smoothness(model, *mixed)
    close(loadings @ factors.T, mixed[0] @ mixed[1].T)


@pytest.mark.parametrize("known", [True, pytest.param(False, marks=pytest.mark.long)])
def test_sparse_data_keep_their_components_and_are_covered(known):
    axes = [rand(30, 2), torch.arange(200.0).double()]
    kernels = [term(1.0, matern(1.5, 0.4), matern(1.5, steps)).requires_grad_(False) for steps in (40.0, 12.0, 4.0)]
    truth = sum(
        torch.outer(
            *(
                torch.linalg.cholesky(kernel(x).to_dense()) @ randn(len(x), seed=2 * d + side)
                for side, (kernel, x) in enumerate(zip(own.base_kernel.factors, axes, strict=True))
            )
        )
        for d, own in enumerate(kernels)
    )
    y, unset = gappy(truth + 0.1 * randn(30, 200, seed=9), 0.92), kg.KroneckerKernel(MaternKernel(), MaternKernel())
    model = kg.GPFA(axes, y, kernels if known else unset, 3, updates="componentwise")
    kg.fit(model, max_iter=30, progress=False)
    posterior = model.predict()
    assert ((posterior.mean - truth).abs() < 1.96 * posterior.stddev).double().mean() > 0.9
    assert model.components(rotate=False).explained.min() > 0.02


@pytest.mark.parametrize("updates", ["joint", "componentwise"])
def test_only_a_scale_that_may_vanish_is_pruned(updates):
    """On pure noise, two components of declared scale cost nats that the bound must count."""
    terms = [term(1.0, matern(1.5, 1.0), matern(1.5, 3.0)) for _ in range(3)]
    terms[0].raw_outputscale.requires_grad_(False)
    terms[1].register_prior("outputscale_prior", LogNormalPrior(0.0, 0.1), "outputscale")
    y = 0.1 * randn(6, 12)
    model = kg.GPFA([rand(6, 2), torch.arange(12.0)], y, terms, updates=updates)
    kg.fit(model, max_iter=40, tolerance=1e-6, progress=False)
    assert model.active[:2].all() and (model.active[2] or terms[2].outputscale < 1e-15)
    assert model.lower_bound() < torch.distributions.Normal(y.mean(), y.std()).log_prob(y).sum() - 5


def test_trials_against_their_dense_kernel():
    points = torch.tensor([[2, 0], [0, 1], [0, 0], [1, 0], [2, 1.5], [0, 3]]).double()
    kernels, scale, root = (
        [TrialKernel(matern(1.5, 2.0 + d)) for d in range(2)],
        torch.ones(()).double(),
        randn(6, 2, 2),
    )
    found, dense = (
        Regression.of([Line(wrap(kernel), scale, points) for kernel in kernels], root @ root.mT, randn(6, 2))
        for wrap in (lambda kernel: kernel, AdditiveKernel)
    )
    assert found.lines[0].trials.shape == (3, 3) and dense.lines[0].trials is None
    close(found.evidence, dense.evidence)
    close(*(torch.autograd.grad(x.evidence, kernels[1].base_kernel.raw_lengthscale)[0] for x in (found, dense)))
    close(found.marginals().mean, dense.marginals().mean)
    close(found.marginals().covariance, dense.marginals().covariance)


@pytest.mark.parametrize("updates", ["joint", "componentwise"])
def test_trials_share_their_loadings(updates, tmp_path):
    loadings, times = randn(10, 2), torch.arange(30.0).double()
    courses = [torch.sin(times[:n] / times.new_tensor([[2], [5]]) + 6 * rand(2, 1, seed=n)) for n in (30, 17, 22, 9)]
    ys = [loadings @ x + 0.1 * randn(10, x.shape[1], seed=n) for n, x in enumerate(courses)]
    ys[1][:4] = torch.nan  # neurons that one trial lacks
    kernel = kg.KroneckerKernel(WhiteKernel(), RBFKernel())
    model = kg.GPFA.from_trials([torch.arange(10), times], ys, kernel, 2, updates=updates, noise="site")
    assert torch.tensor(kg.fit(model, max_iter=25, progress=False).history).diff().min() > -1e-4
    posterior = model.predict()
    assert (posterior.mean[:4, 30:47] - (loadings @ courses[1])[:4]).std() < 0.1
    known, unseen = model.predict_at([[0, 1, 3.0], [0, 7, 3.0]]).variance
    assert abs(known / posterior.variance[0, 33] - 1) < 1e-3 and unseen > 10 * known
    drawn = kg.plot.factors(model, 1).axes[1].lines[0].get_xdata()
    assert len(set(drawn)) == model.y.shape[-1]  # the trials stand one after another
    kg.save(model, tmp_path / "trials.kgp")
    close(kg.load(tmp_path / "trials.kgp").predict().variance, posterior.variance)
    with pytest.raises(ValueError, match="Trial 0 has 30 steps, but 20 times"):
        kg.GPFA.from_trials([torch.arange(10), times[:20]], ys)


def test_each_component_has_its_own_inducing_points(tmp_path):
    axes, y, truth = two_signals()

    def make():
        return kg.GPFA(axes, y, smooth(), 3, inducing=({1: 9}, {0: 20, 2: axes[1][::3]}), learn_inducing=True)

    kg.fit(model := make(), max_iter=25, progress=False)
    assert [None if c.inducing is None else len(c.inducing) for c in model.time.components] == [20, None, 14]
    assert (model.predict().mean - truth).std() < 0.13
    kg.save(model, tmp_path / "model.kgp")
    (fresh := make()).load_state_dict(model.state_dict())
    for other in (kg.load(tmp_path / "model.kgp"), fresh):
        close(other.predict().variance, model.predict().variance)
    with pytest.raises(ValueError, match="component 3"):
        kg.GPFA(axes, y, smooth(), 3, inducing=({3: 9}, None))
