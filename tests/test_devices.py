"""Device-agnostic code, checked without a GPU, and on one where there is one.

CPU data run while the default device is "meta", so any tensor made without regard to its inputs' device is caught.
"""

import contextlib

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel, SpectralMixtureKernel

import kron_gp as kg
from kron_gp.linalg import memory
from kron_gp.solvers import FillGaps, IgnoreGaps, PenalizeGaps, StateSpace

from dense import close, gaussian, gradient, one_term, rand, randn, rbf, scaled, stations, term, two_terms
from maps import clouded, line, pixels
from plain import Plain, build, station_rows
from samples import records
from watch import Watch

ON_CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device"))
pytestmark = pytest.mark.filterwarnings("ignore:fit stopped")


def unset():
    return ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(1.5)))


def grid(kernel=unset, complete=False, long=False, noise=None, **options):
    def make(device):
        axes, y = stations(3, 530, 0.3) if long else stations(gaps=0 if complete else 0.3)
        y = (y.abs().round() if "likelihood" in options else y).to(device)
        return kg.GridGP(axes, y, kernel(), **options, **({"likelihood": gaussian(noise)} if noise else {}))

    return make


def factors(**options):
    return lambda device: kg.GPFA(stations()[0], stations()[1].to(device), components=2, **options)


MODELS = {
    "dense": grid(),
    "complete": grid(complete=True),
    "fill": grid(solver=FillGaps(rank=5), logdet="lanczos"),
    "penalize": grid(solver=PenalizeGaps(), logdet="nystrom"),
    "kronecker": grid(two_terms, complete=True, solver=IgnoreGaps(preconditioner="kronecker"), logdet="lanczos"),
    **{
        name: grid(two_terms, solver=IgnoreGaps(preconditioner=name), logdet="lanczos")
        for name in ("eigen", "whitened", "slices", "vecchia")
    },
    "stand-in": grid(
        lambda: term(1.0, rbf(1.0), rbf(2.0)), solver=IgnoreGaps(preconditioner="kalman"), logdet="lanczos"
    ),
    "kalman": grid(two_terms, solver=StateSpace()),
    "fic": grid(lambda: term(1.0, rbf(1.0), rbf(2.0)), solver=StateSpace(inducing_points=3, order=4)),
    "non-separable": grid(lambda: scaled(kg.kernels.CressieHuangKernel(), 1.0), solver=StateSpace(order=2, basis=2)),
    "long axes": grid(
        lambda: one_term() + term(1.0, rbf(1.0), kg.kernels.CompactKernel(4.0)),
        long=True,
        noise=5.0,  # for few CG steps
        solver=IgnoreGaps(preconditioner="diagonal"),
        logdet="lanczos",
    ),
    "laplace": grid(
        lambda: kg.KroneckerKernel(rbf(1.0), SpectralMixtureKernel(2)),
        likelihood=kg.likelihoods.NegativeBinomial(),
        logdet="lanczos",
    ),
    "variational": grid(likelihood=kg.likelihoods.NegativeBinomial(), inference="variational"),
    "student": grid(likelihood=kg.likelihoods.StudentT()),
    "censored": grid(likelihood=kg.likelihoods.Censored(0.0)),
    "gpfa": factors(inducing=(4, None), noise="site"),
    "gpfa and gp": factors(updates="componentwise", short_scale=unset()),
}
NEW, POINTS = [3 * rand(2, 2, seed=5), torch.tensor([1.0, 20.0])], rand(140, 3) * 3


def exercise(model, steps=1):
    kg.fit(model, max_iter=steps, progress=False)
    results = []
    for posterior in (model.predict(), model.predict(NEW), model.predict_at(POINTS)):
        results += [posterior.mean, posterior.variance, posterior.sample(2)]
        results += [] if getattr(model, "has_gaussian_noise", True) else [posterior.rate]
        results += [posterior.sampled_variance(4)] if isinstance(model, kg.GridGP) else []
    return results


def long_if(slow, names):
    return [pytest.param(name, marks=[pytest.mark.long] * (name in slow)) for name in names]


@pytest.mark.parametrize("name", long_if({"long axes", "non-separable"}, MODELS))
def test_fit_and_predict_follow_the_data(name):
    model = MODELS[name]("cpu")
    with torch.device("meta"), Watch():
        results = exercise(model, 4 if "gpfa" in name else 1)
    assert all(result.isfinite().all() for result in results)


def test_trials_and_sampled_couplings_follow_the_data(monkeypatch):
    monkeypatch.setattr("kron_gp.gpfa.coupling._EXACT_WEIGHTS", 0)
    axes, y = stations()
    model = kg.GPFA.from_trials(axes, [y, y[:, :5]], components=2)
    with torch.device("meta"), Watch():
        kg.fit(model, max_iter=4, progress=False)
        assert model.predict().variance_error.any() and model.predict().sample(2).isfinite().all()


def scenes(space, device):
    lon, lat = line(12, 30.0), line(7, 10.0)
    kernel = ScaleKernel(kg.KroneckerKernel(space(), MaternKernel(0.5)))
    y = clouded(pixels(lon, lat), 2).T.reshape(12, 7, 2).to(device)
    return kg.GridGP([lon, lat, [0, 1]], y, kernel, solver=IgnoreGaps(preconditioner="vecchia"), logdet="lanczos")


SPACES = {
    "rotated": lambda: kg.kernels.RotatedKernel(MaternKernel(0.5, ard_num_dims=2)),
    "sphere": lambda: kg.kernels.SphereKernel(MaternKernel(0.5)),
    "smooth": lambda: RBFKernel(ard_num_dims=2),
}


@pytest.mark.parametrize("device", ["cpu", ON_CUDA])
@pytest.mark.parametrize("name", SPACES)
def test_maps_follow_the_data(name, device, small_lattices):
    model, places = scenes(SPACES[name], device), [[line(9, 15.0), None, None], [[7.7], [3.3, 4.1], None]]
    assert "FFT" in model.plan().grid
    with contextlib.ExitStack() as stack:
        for check in (torch.device("meta"), Watch()) if device == "cpu" else ():
            stack.enter_context(check)
        kg.fit(model, max_iter=1, progress=False)
        results = []
        for posterior in (model.predict(), *map(model.predict, places), model.predict_at(POINTS)):
            results += [posterior.mean, posterior.sampled_variance(4), posterior.sample(2)]
    assert all(result.isfinite().all() and result.device.type == device for result in results)


def test_gibbs_streams_and_the_drop_in_follow_the_data():
    model, plain, y = (
        grid()("cpu"),
        Plain(*station_rows(repeats=3), build(kg.KroneckerKernel, "sum of scaled")),
        randn(9, 1),
    )
    with torch.device("meta"), Watch():
        results = [
            kg.gibbs(model, 2, warmup=1, method=method, progress=False).predict(NEW).mean
            for method in ("collapsed", "whitened")
        ]
        stream = model.stream()
        results += [
            stream.update([20.0], y),
            stream.forecast([21.0]).variance,
            *torch.autograd.grad(plain.loss(), plain.covar_module.parameters()),
        ]
        results.append(plain.eval()(POINTS).variance)
    assert all(result.isfinite().all() for result in results)


@pytest.mark.parametrize("solver", [IgnoreGaps(preconditioner="none"), FillGaps(), StateSpace()], ids=repr)
def test_loops_seldom_wait_for_the_host(solver):
    counts = []
    for rtol, steps in ((1e-2, 100), (1e-10, 400)):
        iterative = hasattr(solver, "rtol")
        own = type(solver)(**vars(solver) | {"rtol": rtol}) if iterative else solver
        model = kg.GridGP(*stations(9, 200 if iterative else steps, 0.6), one_term(), gaussian(1e-3), solver=own)
        with Watch() as watch:
            model.log_marginal_likelihood().backward()
        counts.append((watch.syncs, model.diagnostics.steps or steps))
    assert counts[1][1] - counts[0][1] > 100
    assert counts[1][0] - counts[0][0] < (counts[1][1] - counts[0][1]) / 4


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", MODELS)
def test_on_cuda(name):
    model = MODELS[name]("cuda")
    results = exercise(model)
    assert all(result.is_cuda for result in results)
    close(results[0], model.cpu().predict().mean, 1e-4)


@pytest.mark.parametrize("device", ["cpu", ON_CUDA])
def test_fill_on_a_device(device):
    assert kg.fill(records(5, 30)[0], device=device, effort=0.02, progress=False)["mean"].notnull().all()


@pytest.mark.parametrize(
    "name", long_if({"slices", "stand-in"}, ["dense", "kalman", "fill", "whitened", "slices", "stand-in", "laplace"])
)
@pytest.mark.parametrize("device", ["cpu", ON_CUDA])
def test_batches_follow_the_data(name, device):
    model = MODELS[name](device)
    model.y = torch.stack([model.y, model.y.flip(1), model.y.flip(0)])
    with contextlib.ExitStack() as stack:
        for check in (torch.device("meta"), Watch()) if device == "cpu" else ():
            stack.enter_context(check)
        results = exercise(model)
    assert all(result.isfinite().all() and result.device.type == device for result in results)


@pytest.mark.parametrize("name", ["fill", "whitened", "slices", "vecchia", "long axes", "laplace"])
@pytest.mark.parametrize("device", ["cpu", ON_CUDA])
def test_autocast_and_offloading_change_nothing(name, device, monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.cg.SINGLE_FROM", 0)

    def results():
        model = MODELS[name](device)
        slopes = gradient(model.log_marginal_likelihood(), model)
        posterior = model.predict(NEW)
        return torch.cat([x.flatten() for x in (slopes, posterior.mean, posterior.sampled_variance(4))])

    with torch.autocast(device), torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        found = results()
    close(found, results(), 1e-9)


def test_a_gradient_can_be_taken_twice_only_if_the_graph_is_kept():
    model = MODELS["kalman"]("cpu")
    value, parameters = model.log_marginal_likelihood(), list(model.parameters())
    first = torch.autograd.grad(value, parameters, retain_graph=True)
    close(first[0], torch.autograd.grad(value, parameters)[0])
    with pytest.raises(RuntimeError, match="second time"):
        torch.autograd.grad(value, parameters)


@pytest.mark.parametrize(
    "solver", [None, StateSpace(), StateSpace(memory=0), IgnoreGaps(preconditioner="slices")], ids=repr
)
def test_nan_is_caught_though_cholesky_reports_success(solver, monkeypatch):
    factorise = torch.linalg.cholesky_ex

    def as_on_cuda(matrix, **options):
        root, failed = factorise(matrix, **options)
        return torch.return_types.linalg_cholesky_ex((root, 0 * failed))

    monkeypatch.setattr(torch.linalg, "cholesky_ex", as_on_cuda)
    model = kg.GridGP(*stations(), two_terms(), solver=solver)
    model.kernel.kernels[0].raw_outputscale.data.fill_(torch.nan)
    with pytest.raises(kg.ConvergenceError):
        model.log_marginal_likelihood()


def test_a_priors_base_distribution_moves_with_the_model():
    model = grid()("cpu")
    model.kernel.register_prior("scale", gpytorch.priors.HalfCauchyPrior(2.0), "outputscale")
    assert model.to("meta").kernel.scale.base_dist.scale.is_meta


def test_counting_makes_no_large_copy(monkeypatch):
    monkeypatch.setattr(memory, "CHUNK", 50)
    mask = rand(3, 7, 11) < 0.4
    assert torch.equal(memory.count(mask, 1), mask.sum((1, 2))) and memory.count(mask) == mask.sum()
