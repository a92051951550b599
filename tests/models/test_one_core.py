"""What users write, in a `GridGP` and in a GPyTorch model, that takes the compiler beyond sums of Kronecker terms."""

import copy
import pickle
import subprocess
import sys
import threading

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import IndexKernel, LCMKernel, LinearKernel, MaternKernel, ProductKernel, ScaleKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.priors import LogNormalPrior

import kron_gp as kg

from dense import (
    Dense,
    check_samples,
    close,
    gappy,
    gaussian,
    gradient,
    matern,
    one_term,
    rand,
    randn,
    rbf,
    scaled,
    stations,
)
from pairs import agree, by_cholesky
from plain import Plain, build, station_rows


def test_importing_changes_nothing():
    program = """
import signal, gpytorch, linear_operator
owners = gpytorch.models.ExactGP, gpytorch.kernels.Kernel, linear_operator.LinearOperator
owners += (gpytorch.lazy.LazyEvaluatedKernelTensor,)
state = lambda: [signal.getsignal(signal.SIGINT), *(dict(vars(owner)) for owner in owners)]
before = state()
import kron_gp
assert state() == before
kron_gp.KroneckerKernel(gpytorch.kernels.RBFKernel())
assert state() != before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_no_global_setting_is_touched(monkeypatch):
    for setting in vars(gpytorch.settings).values():
        for name in ("_set_state", "_set_value"):
            if isinstance(setting, type) and hasattr(setting, name):
                monkeypatch.setattr(setting, name, lambda *_: pytest.fail("a global setting was changed"))
    kernel = build(kg.KroneckerKernel, "scaled sum")
    assert kg.GridGP(*stations(), kernel).predict().variance.isfinite().all()
    assert Plain(*station_rows(), kernel).loss().isfinite()


def test_threads_share_a_float32_model():
    axes, y = stations()
    model, values = kg.GridGP(axes, y.float(), one_term()), []
    threads = [threading.Thread(target=lambda: values.extend(model().item() for _ in range(15))) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert values == [model().item()] * 45


def test_an_operator_keeps_the_parameters_that_it_was_made_with():
    x, kernel = station_rows()[0], build(kg.KroneckerKernel, "scaled")
    operator, before = kernel(x).evaluate_kernel(), kernel(x).to_dense()
    kernel.base_kernel.factors[0].lengthscale = 9.0
    close(operator @ torch.eye(len(x)).double(), before)


def test_a_long_time_axis_is_filtered_and_never_dense():
    x = torch.cartesian_prod(rand(3), torch.arange(60_000.0).double())
    y = randn(len(x))
    kernel = scaled(kg.KroneckerKernel(matern(1.5, 1.0), matern(0.5, 5.0)), 1.0) + matern(1.5, 90.0, active_dims=(1,))
    model = Plain(x, y, kernel)
    assert model.likelihood(model(x)).lazy_covariance_matrix.plan().logdet == "exact, by StateSpace"
    grid = kg.GridGP([rand(3), range(60_000)], y.view(3, -1), kernel, gaussian(0.1))
    close(-model.loss() * len(y), grid.log_marginal_likelihood(), 1e-9)


class Tasks(Plain):
    def forward(self, x):
        return MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.covar_module(x))


@pytest.mark.parametrize("rank", [0, 1])
def test_a_linear_model_of_coregionalisation(rank, monkeypatch):
    monkeypatch.setattr("kron_gp.linalg.planning.planner.VARIANCE_PREMIUM", 1e9)

    def program(product):
        x, y = station_rows(14, 45)
        kernel = LCMKernel([build(product, "scaled"), build(product, "sum of scaled")], 2)
        model = Tasks(x, torch.stack([y, y.cos()], 1), kernel, MultitaskGaussianLikelihood(2, rank=rank))
        value = model.loss()
        slopes = gradient(value, model.covar_module), gradient(model.loss(), model.likelihood)
        with torch.no_grad():
            posterior = model.eval()(3 * rand(300, 3))
            return value, *slopes, posterior.mean, posterior.variance

    agree(program, 1e-5)


class Written(Plain):
    """The kernels are combined in `forward`."""

    def __init__(self, x, y, product, combine):
        parts = [build(product, "scaled"), rbf(4.0, active_dims=(2,)), build(product, "bare")]
        super().__init__(x, y, torch.nn.ModuleList(parts))
        self.combine = combine

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.combine(*(kernel(x) for kernel in self.covar_module)))


@pytest.mark.parametrize("combine", [lambda a, b, c: b + a + c, lambda a, b, c: a * b + 2 * c])
def test_operators_that_are_combined_in_forward(combine, monkeypatch):
    monkeypatch.setattr("kron_gp.operators.exact.SMALL", 20)
    x, y = station_rows()
    ours, plain = (Written(x, y, product, combine) for product in (kg.KroneckerKernel, ProductKernel))
    matrix = combine(*(kernel(x).to_dense() for kernel in plain.covar_module)) + 0.1 * torch.eye(len(x))
    expected = -torch.distributions.MultivariateNormal(0 * y, matrix).log_prob(y) / len(y)
    loss = -kg.ExactMarginalLogLikelihood(ours.likelihood, ours)(ours(x), y)
    close(loss, expected)
    close(gradient(loss, ours.covar_module), gradient(expected, plain.covar_module))
    assert kg.fit(ours, progress=False).history[-1] > -len(y) * expected


def test_rows_with_gradients_of_their_own_go_dense_and_say_so():
    x, y = station_rows()
    found = []
    for product in (kg.KroneckerKernel, ProductKernel):
        model = Plain(x.clone().requires_grad_(), y, build(product, "scaled"))
        with by_cholesky() if found else pytest.warns(kg.ApproximationWarning, match="different derivatives"):
            found.append(torch.autograd.grad(model.loss(), model.train_inputs)[0][:, :2])
    close(*found, 1e-5)


def slopes_model(product, **options):
    x, y = station_rows(12, 30)
    x = torch.cat([x, randn(len(x), 1)], 1)
    factors = MaternKernel(active_dims=(0, 1)), MaternKernel(1.5, active_dims=(2,))
    slope = product(MaternKernel(active_dims=(0, 1)), LinearKernel(active_dims=(3,)))
    return Plain(x, y + x[:, 0] * x[:, 3], ScaleKernel(product(*factors, **options)) + slope)


def test_a_fit_with_a_varying_slope_ends_at_the_dense_maximum():
    model = slopes_model(kg.KroneckerKernel)
    result, plain = kg.fit(model, progress=False), slopes_model(ProductKernel)
    plain.load_state_dict({name.replace("factors", "kernels"): x for name, x in model.state_dict().items()})
    optimiser = torch.optim.LBFGS(plain.parameters(), max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := plain.loss()).backward()
        return value

    with by_cholesky():
        close(-plain.loss() * len(plain.train_targets), result.history[-1], 1e-6)
        optimiser.step(loss)
        assert result.converged and -plain.loss() * len(plain.train_targets) < result.history[-1] + 0.1


@pytest.mark.parametrize("solver", [kg.solvers.StateSpace(), kg.solvers.IgnoreGaps(1e-9)])
@pytest.mark.parametrize("logdet", ["auto", "lanczos"])
def test_a_slope_around_a_chosen_solver(solver, logdet):
    model, exact = slopes_model(kg.KroneckerKernel, solver=solver, logdet=logdet), slopes_model(kg.KroneckerKernel)
    (x,), y = model.train_inputs, model.train_targets
    covariance = model.likelihood(model(x)).lazy_covariance_matrix
    assert covariance.plan().solver == type(solver).__name__
    close(covariance.solve(y), torch.linalg.solve(covariance.to_dense(), y), 1e-4)
    close(model.loss(), exact.loss(), 1e-6 if covariance.plan().exact else 0.02)
    close(gradient(model.loss(), model), gradient(exact.loss(), exact), 1e-6 if covariance.plan().exact else 0.03)


def test_many_predictions_and_draws_with_a_slope(monkeypatch):
    monkeypatch.setattr("kron_gp.dropin.posterior.SMALL", 20)
    model = slopes_model(kg.KroneckerKernel)
    (x,), y = model.train_inputs, model.train_targets
    new = x + torch.tensor([0, 0, 0.5, 1])
    with torch.no_grad():
        matrix = model.covar_module(x).to_dense()
        check_samples(model(x).sample(torch.Size([4000])), 0 * y, matrix)
        expected = model.covar_module(new, x).to_dense() @ torch.linalg.solve(matrix + 0.1 * torch.eye(len(x)), y)
        close(model.eval()(new).mean, expected)


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("solver", [None, kg.solvers.StateSpace()])
def test_a_multitask_likelihood_on_a_grid(rank, solver, tmp_path):
    axes, y = [rand(4, 2), torch.arange(9.0), [0, 1]], gappy(randn(4, 9, 2), 0.3)
    kernel, likelihood = (
        kg.KroneckerKernel(rbf(1.0), matern(1.5, 2.0), IndexKernel(2)),
        MultitaskGaussianLikelihood(2, rank),
    )
    model = kg.GridGP(axes, y, kernel, likelihood, gpytorch.means.ZeroMean(), solver)
    first, second, third = (f(x).to_dense().contiguous() for f, x in zip(kernel.factors, model.axes, strict=True))
    prior, seen = torch.kron(torch.kron(first, second), third), ~y.isnan().flatten()
    tasks = (likelihood.task_noise_covar if rank else likelihood.task_noises.diag()) + likelihood.noise * torch.eye(2)
    matrix = (prior + torch.kron(torch.eye(36).double(), tasks))[seen][:, seen]
    expected = torch.distributions.MultivariateNormal(0 * y.flatten()[seen], matrix).log_prob(y.flatten()[seen])
    close(model.log_marginal_likelihood(), expected)
    close(gradient(model.log_marginal_likelihood(), model), gradient(expected, model), 1e-5)
    gain = torch.linalg.solve(matrix, prior[seen]).mT.detach()
    mean, joint = gain @ y.flatten()[seen], prior.detach() - gain @ prior.detach()[seen]
    kg.save(model, tmp_path / "model.kgp")
    posterior = kg.load(tmp_path / "model.kgp").predict()
    close(posterior.mean, mean)
    close(posterior.predictive().variance, joint.diagonal().view(-1, 2) + tasks.diagonal())
    check_samples(posterior.sample(4000).flatten(1), mean, joint)
    close(posterior.sampled_variance(2000), joint.diagonal(), 0.1)
    assert kg.fit(model, progress=False).history[-1] > expected


def test_repeated_rows_in_from_points():
    x, y = station_rows(repeats=25)
    noise = 0.05 + rand(len(y))
    likelihood, kernel = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise), build(kg.KroneckerKernel, "scaled")
    model, new = kg.GridGP.from_points(x, y, kernel, likelihood=likelihood), 3 * rand(5, 3)
    matrix, cross = kernel(x).to_dense() + noise.diag(), kernel(new, x).to_dense()
    close(model.log_marginal_likelihood(), torch.distributions.MultivariateNormal(0 * y, matrix).log_prob(y))
    close(model.predict_at(new).mean, cross @ torch.linalg.solve(matrix, y))
    model.solver = kg.solvers.StateSpace()
    close(model.predict_at(new).variance, 1.3 - (cross @ torch.linalg.solve(matrix, cross.mT)).diagonal())


def test_an_axis_that_is_a_parameter_is_learned_and_stored(tmp_path):
    (sites, times), y = stations()
    axis = torch.nn.Parameter(sites.clone())
    model = kg.GridGP([axis, times], y.float(), one_term())
    assert axis.dtype == torch.float64 and model.state_dict()["axis_0"].equal(sites)
    kg.fit(model, tolerance=1, progress=False)
    assert not axis.equal(sites)
    kg.save(model, tmp_path / "model.kgp")
    for other in (kg.load(tmp_path / "model.kgp"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        close(gradient(other(), other), gradient(model(), model))
        close(other.predict().mean, model.predict().mean)


def test_a_float32_network_in_the_mean():
    class Net(gpytorch.means.Mean):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Linear(3, 1)

        def forward(self, x):
            return self.net(x.float())[..., 0]

    axes, y = stations()
    model = kg.GridGP(axes, y.float(), one_term(), mean=Net())
    start = model().item()
    assert kg.fit(model, progress=False).history[-1] > start
    assert model.predict().mean.dtype == model.mean.net.weight.dtype == torch.float32


def with_priors():
    factors = (MaternKernel(lengthscale_prior=LogNormalPrior(0.0, 1.0)) for _ in range(2))
    return kg.GridGP(*stations(), ScaleKernel(kg.KroneckerKernel(*factors), outputscale_prior=LogNormalPrior(0.0, 1.0)))


def test_pyros_draws_reach_every_factor_with_their_gradients():
    model = with_priors()
    drawn, lengthscale = model.to_random_module(), torch.tensor([[2.0]], dtype=torch.float64, requires_grad=True)
    drawn.kernel.base_kernel.factors[1].lengthscale = model.kernel.base_kernel.factors[1].lengthscale = lengthscale
    assert str(drawn.plan()) == str(model.plan())
    raw = model.kernel.base_kernel.factors[1].raw_lengthscale
    close(
        torch.autograd.grad(drawn(), lengthscale)[0] * raw.sigmoid(),
        torch.autograd.grad(Dense(model).evidence(), raw)[0],
    )


def test_pyros_samples_become_a_batch():
    model, one = with_priors(), with_priors()
    samples = {name: 0.5 + rand(3, *value(owner).shape) for name, owner, _, value, _ in model.named_priors()}
    model.pyro_load_from_samples(samples)
    for name, owner, _, _, setter in one.named_priors():
        setter(owner, samples[name][2])
    close(model.predict().mean[2], one.predict().mean)


def test_botorchs_kronecker_multitask_model(botorch):
    from botorch.models import KroneckerMultiTaskGP

    def program(product):
        x, y = station_rows()
        model = KroneckerMultiTaskGP(x / 14, torch.stack([y, -y], 1), data_covar_module=build(product, "scaled"))
        with torch.no_grad():
            posterior = model.posterior(rand(3, 3))
        return posterior.mean, posterior.variance

    agree(program, 1e-5)


def test_effort_ends_on_a_part_without_a_warning():
    axes, y = stations(6, 600)
    y = gappy(torch.sin(torch.arange(600) / 8 + axes[0][:, :1]) + 0.2 * randn(6, 600), 0.2)
    whole, part, ample = (
        kg.GridGP([axes[0], range(600)], y, ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel(1.5))))
        for _ in range(3)
    )
    best, result = kg.fit(whole, progress=False), kg.fit(part, effort=1e-9, progress=False)
    assert (result.status, result.converged) == ("pilot", False) and "observed cells" in result.pilot
    assert (part.predict().mean - whole.predict().mean).std() < 0.02
    assert kg.fit(ample, effort=100, progress=False).history == best.history
    with pytest.raises(ValueError, match="effort"):
        kg.fit(kg.GPFA(*stations(), components=2), effort=1)


def test_solves_and_smoothing_of_other_values(iterative):
    model = kg.GridGP(*stations(), one_term(), gaussian(0.1))
    reference, seen, values = Dense(model), ~model.y.isnan(), randn(2, *model.y.shape)
    posterior, matrix = model.predict(), reference.prior + torch.diag(reference.noise)
    close(posterior.solve(values)[:, seen], torch.linalg.solve(matrix, values[:, seen].mT).mT, 1e-4)
    close(posterior.smooth(torch.stack([model.y, 2 * model.y]))[1], 2 * posterior.mean, 1e-5)
    close(posterior.prior_variance[seen], reference.prior.diagonal())
    rough = model.predict(tolerance=0.01)
    close(rough.mean, posterior.mean, 0.05)
    assert 1e-6 < rough.diagnostics.residual <= 0.01
