"""Batch members with their own hyperparameters, noise and gaps, against a dense computation for each."""

import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import CosineKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.inference.evidence import evidence
from kron_gp.linalg import memory
from kron_gp.linalg.planning import candidates
from kron_gp.solvers import Eigen, FillGaps, IgnoreGaps, PenalizeGaps, StateSpace

from dense import Dense, DenseLaplace, close, gappy, gaussian, rand, randn, rows_of, seeded
from watch import Watch

TIGHT = {"rtol": 1e-10}
# The solver, the number of terms, whether there are gaps, and what the diagnostics must name.
ROUTES = {
    "eigen": (Eigen(), 1, False, "Eigen"),
    "cholesky": ("Cholesky", 2, True, "Cholesky"),
    "factored gaps": ("FillGaps", 1, True, "FillGaps"),
    "kalman": (StateSpace(), 2, True, "StateSpace"),
    "fill": (FillGaps(**TIGHT), 1, True, "FillGaps"),
    "fill with rank": (FillGaps(rank=6, **TIGHT), 1, True, "FillGaps"),
    "penalize": (PenalizeGaps(**TIGHT), 2, True, "PenalizeGaps"),
    "kronecker": (IgnoreGaps(preconditioner="kronecker", **TIGHT), 2, False, "IgnoreGaps"),
    "block": (IgnoreGaps(preconditioner="whitened", rank=9, **TIGHT), 2, True, "IgnoreGaps"),
    **{
        name: (IgnoreGaps(preconditioner=name, **TIGHT), 2, True, "IgnoreGaps")
        for name in ("none", "diagonal", "whitened", "slices")
    },
    "top modes": (IgnoreGaps(preconditioner="eigen", rank=9, **TIGHT), 2, True, "IgnoreGaps"),
    "smoother": (IgnoreGaps(preconditioner="kalman", **TIGHT), 3, True, "IgnoreGaps"),
}
ITERATIVE = [name for name, route in ROUTES.items() if hasattr(route[0], "rtol")]
NEW, POINTS = [3 * rand(2, 2, seed=5), torch.tensor([1.0, 20.0, 3.0])], 3 * rand(140, 3)


def build(batch, terms, y, own="all", likelihood=None, **options):
    """`own` says what has a batch: "all", only the "time" kernel, or nothing but the "gaps"."""
    shape = {"batch_shape": torch.Size(batch)}
    every, timed = (shape if own in kinds else {} for kinds in (["all"], ["all", "time"]))
    times = [MaternKernel(0.5, **timed), MaternKernel(1.5, **timed) * CosineKernel(**every), RBFKernel(**timed)]
    parts = [ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5, **every), time), **every) for time in times[:terms]]
    likelihood = likelihood or gpytorch.likelihoods.GaussianLikelihood(**every)
    axes = [3 * rand(y.shape[-2], 2), y.shape[-1] * rand(y.shape[-1], seed=1) / 2]
    return kg.GridGP(axes, y, sum(parts[1:], parts[0]), likelihood, gpytorch.means.ConstantMean(**every), **options)


def problem(batch, terms=1, gaps=True, grid=(5, 9), counts=False, **options):
    """The batched model with random parameters, and a function that gives one member as a model of its own."""
    y = randn(*batch, *grid)
    y = y.abs().mul(2).round() if counts else y
    y = gappy(y, 0.1 + 0.5 * rand(*batch, 1, 1)) if gaps else y
    likelihood = kg.likelihoods.Poisson() if counts else None
    model = build(batch, terms, y, likelihood=likelihood, **options)
    for number, parameter in enumerate(model.parameters()):
        parameter.data = rand(*parameter.shape, seed=number) * 2 - 0.5

    def member(number):
        alone = build((), terms, y.reshape(-1, *grid)[number], likelihood=likelihood, **options)
        for mine, theirs in zip(alone.parameters(), model.parameters(), strict=True):
            mine.data = theirs.data.reshape(-1, *mine.shape)[number % (theirs.numel() // mine.numel())]
        return alone

    return model, member


def routed(name, monkeypatch, batch=(2, 2), **options):
    solver, terms, gaps, _ = ROUTES[name]
    if isinstance(solver, str):
        monkeypatch.setattr(candidates, "DIRECT", [candidates.DIRECT[{"Cholesky": 0, "FillGaps": 2}[solver]]])
        monkeypatch.setattr("kron_gp.linalg.planning.planner._NEGLIGIBLE", 1)
    return problem(batch, terms, gaps, solver=None if isinstance(solver, str) else solver, **options)


def check_evidence(model, member, evidence, tolerance=1e-8):
    """Values, and the gradient of their sum under uneven weights."""
    values = model.log_marginal_likelihood().flatten()
    weights = 0.5 + rand(len(values))
    slopes = torch.autograd.grad(values @ weights, list(model.parameters()))
    expected = [torch.zeros_like(slope) for slope in slopes]
    for number, weight in enumerate(weights):
        alone = member(number)
        value = evidence(alone)
        close(values[number], value, tolerance)
        for total, slope in zip(expected, torch.autograd.grad(value, list(alone.parameters())), strict=True):
            rows = total.view(-1, *slope.shape)
            rows[number % len(rows)] += weight * slope
    close(torch.cat([slope.flatten() for slope in slopes]), torch.cat([x.flatten() for x in expected]), 10 * tolerance)


@pytest.mark.parametrize("own", ["all", "time", "gaps"])
@pytest.mark.parametrize("name", ROUTES)
def test_exact_evidence_and_posteriors(name, own, monkeypatch):
    model, member = routed(name, monkeypatch, own=own)
    check_evidence(model, member, lambda alone: Dense(alone).evidence())
    assert model.diagnostics.solver == ROUTES[name][3]
    assert "4 members at once" in model.plan().grid or (own == "gaps" and not ROUTES[name][2])
    reference, points = Dense(member(3)), list(POINTS.split([2, 1], 1))
    for posterior, rows in (
        (model.predict(), rows_of(model.axes)),
        (model.predict(NEW), rows_of(NEW)),
        (model.predict_at(POINTS), points),
    ):
        mean, joint = reference.posterior(rows)
        close(posterior.mean[1, 1].flatten(), mean)
        close(posterior.variance[1, 1].flatten(), joint.diagonal())


@pytest.mark.parametrize("name", ITERATIVE)
def test_estimates_are_those_of_each_member_alone(name, monkeypatch):
    model, member = routed(name, monkeypatch, (3,), logdet="lanczos")
    if name in ("whitened", "block", "top modes", "smoother"):  # the members share a rank or a smoothness
        monkeypatch.setattr("kron_gp.linalg.engines.iterative.base.probe_count", lambda cells: 3000)
        check_evidence(model, member, lambda alone: Dense(alone).evidence(), 5e-3)
    else:
        check_evidence(model, member, kg.GridGP.log_marginal_likelihood, 1e-5)
    assert model.diagnostics.solver == ROUTES[name][3]


@pytest.mark.parametrize("logdet", ["nystrom", "fiedler"])
@pytest.mark.parametrize("counts", [False, True])
def test_bounds_are_those_of_each_member_alone(logdet, counts):
    check_evidence(*problem((3,), 2, counts=counts, logdet=logdet), kg.GridGP.log_marginal_likelihood, 1e-6)


@pytest.mark.parametrize("solver", [None, StateSpace(), IgnoreGaps(preconditioner="whitened")], ids=repr)
def test_laplace(solver):
    model, member = problem((3,), 2, counts=True, solver=solver)
    check_evidence(model, member, kg.GridGP.log_marginal_likelihood, 1e-6)
    reference = DenseLaplace(member(2), lambda y, f, _: torch.distributions.Poisson(f.exp()).log_prob(y))
    close(model.log_marginal_likelihood()[2], reference.value, 1e-6)
    mean, joint = reference.posterior(rows_of(NEW))
    posterior = model.predict(NEW)
    close(posterior.mean[2].flatten(), mean, 1e-5)
    close(posterior.variance[2].flatten(), joint.diagonal(), 1e-5)
    assert len(posterior.fields) == 1


@pytest.mark.parametrize("own", ["all", "gaps"])
@pytest.mark.parametrize("terms", [1, 2])
def test_draws_are_each_members_own_and_independent(terms, own):
    model, member = problem((2,), terms, own=own)
    for posterior, rows in ((model.predict(NEW), rows_of(NEW)), (model.predict_at(POINTS), POINTS.split([2, 1], 1))):
        joint = torch.block_diag(*(Dense(member(number)).posterior(list(rows))[1] for number in range(2)))
        draws = posterior.sample(4000, seeded()).flatten(1)
        assert (draws.mT.cov() - joint).abs().max() < 0.12 * joint.max()
        sampled = posterior.sampled_variance(500).flatten()
        assert ((sampled - joint.diagonal()).abs() < 6 * posterior.variance_error.flatten() + 1e-6).all()


@pytest.mark.parametrize("solver", [StateSpace(), IgnoreGaps(preconditioner="diagonal", **TIGHT)], ids=repr)
def test_long_markov_axes(solver):
    model, member = problem((2,), 2, grid=(2, 530), solver=solver)
    assert "Markov and dense factors; 2 members" in model.plan().grid
    check_evidence(model, member, lambda alone: Dense(alone).evidence())
    new = [None, 300 * rand(520)]
    mean, joint = Dense(member(1)).posterior(rows_of([model.axes[0], new[1]]))
    posterior = model.predict(new)
    close(posterior.mean[1].flatten(), mean)
    close(posterior.variance[1].flatten(), joint.diagonal())
    assert (posterior.sample(200, seeded()).var(0)[1].flatten() / joint.diagonal()).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("time", [RBFKernel, PeriodicKernel])
def test_state_space_approximations(time):
    def model(y, **batch):
        kernel = time(**batch)
        kernel.lengthscale = torch.tensor([1.0, 2.0]).view(2, 1, 1) if batch else 2.0
        return kg.GridGP([rand(9)], y, kernel, gaussian(0.1), solver=StateSpace(order=4))

    y = randn(2, 9)
    close(model(y, batch_shape=torch.Size([2])).log_marginal_likelihood()[1], model(y[1]).log_marginal_likelihood())


@given(st.lists(st.integers(1, 3), min_size=1, max_size=2), st.integers(1, 4), st.integers(2, 5), st.integers(1, 2))
def test_any_shapes(batch, sites, steps, terms):
    y = randn(*batch, sites, steps)
    y[..., 1:] = gappy(y[..., 1:], 0.4)
    for solver in (None, StateSpace(), IgnoreGaps(**TIGHT)):
        alone = build((), terms, y.reshape(-1, sites, steps)[-1])
        close(build(batch, terms, y, solver=solver).log_marginal_likelihood().flatten()[-1], Dense(alone).evidence())


@pytest.mark.parametrize(
    "options",
    [
        {"solver": IgnoreGaps(preconditioner="diagonal"), "logdet": "lanczos"},
        {"solver": IgnoreGaps(), "logdet": "lanczos"},
        {"solver": FillGaps(), "logdet": "lanczos"},
        {"solver": StateSpace()},
        {"logdet": "fiedler", "counts": True},
        {"logdet": "fiedler", "counts": True, "solver": IgnoreGaps()},
        {},
    ],
    ids=repr,
)
def test_sixteen_members_take_under_twice_the_calls_of_one(options):
    model, member = problem((16,), grid=(10, 40), **options)
    counts = []
    for one in (model, member(0)):
        with Watch() as watch:
            one.log_marginal_likelihood().sum().backward()
            assert one.predict().variance.isfinite().all() if "solver" not in options else True
        counts.append((watch.operations, watch.syncs))
    assert counts[0][0] < 2 * counts[1][0] and counts[0][1] < 2 * counts[1][1], counts


@pytest.mark.parametrize("name", ["cholesky", "kalman", "eigen", "diagonal", "whitened", "fill"])
def test_a_failure_names_its_member(name, monkeypatch):
    model, _ = routed(name, monkeypatch, (2, 3), logdet="lanczos" if name in ITERATIVE else "auto")
    next(p for label, p in model.named_parameters() if "lengthscale" in label).data[1, 1] = math.nan
    with pytest.raises(kg.ConvergenceError, match=r"Batch member \[1, 1\]"):
        model.log_marginal_likelihood()


def test_one_slow_member_is_named():
    model, _ = problem((3,), grid=(12, 30), solver=IgnoreGaps(preconditioner="none", max_iter=25), logdet="nystrom")
    model.kernel.outputscale = torch.tensor([0.1, 1e5, 0.1], dtype=torch.float64)
    with pytest.raises(kg.ConvergenceError, match=r"Batch member \[1\].*did not converge"):
        model.log_marginal_likelihood()


@pytest.mark.parametrize("options", [{}, {"solver": StateSpace()}, {"counts": True}], ids=repr)
def test_a_batch_beyond_memory_goes_in_runs_that_keep_nothing(options, monkeypatch):
    model, member = problem((7,), grid=(8, 20), **options)
    whole = model.predict().variance
    plan = model.plan()  # Laplace's runs serve its posterior too
    room = 0.9 * ((plan.likelihood_memory if model.has_gaussian_noise else plan.memory) - 3e7)
    monkeypatch.setattr(memory, "fits", lambda size, device: size <= room or size > 1e30)
    monkeypatch.setattr(memory, "require", lambda *_: None)
    monkeypatch.setattr(memory, "available", lambda device: room)
    fields = evidence(model.as_problem()).fields
    assert 1 < len(fields) < 7 and all(field.planned.frugal for field in fields)
    assert not any({"_root", "_filtered"} & set(vars(field.planned.likelihood_solver.engine)) for field in fields)
    check_evidence(model, member, kg.GridGP.log_marginal_likelihood, 1e-6)
    close(model.predict().variance, whole, 1e-6)


def test_members_go_alone_where_the_method_needs_that():
    model, member = problem((2,), solver=IgnoreGaps(preconditioner="vecchia", **TIGHT))
    check_evidence(model, member, lambda alone: Dense(alone).evidence())
    assert len(model.predict().fields) == 2


def test_fit_gives_each_member_its_own_maximum():
    axes, y = [rand(6, 2), torch.arange(15.0)], gappy(randn(2, 6, 15).cumsum(2) + randn(2, 6, 15, seed=3), 0.2)
    batched, alone = (build(batch, 1, data) for batch, data in (((2,), y), ((), y[1])))
    batched.axes = alone.axes = [axes[0], axes[1][:, None].double()]
    assert kg.fit(batched, progress=False).converged and kg.fit(alone, progress=False).converged
    assert abs(batched.log_marginal_likelihood()[1] - alone.log_marginal_likelihood()) < 0.1
