"""Whatever works with ProductKernel gives the same values and gradients, or a clear refusal."""

import contextlib
import io
import warnings

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, ProductKernel, RBFKernel, ScaleKernel
from hypothesis import given, reject
from hypothesis import settings as examples
from hypothesis import strategies as st

import kron_gp as kg

from dense import check_samples, close, gaussian, gradient, matern, rand, randn, rbf, scaled, seeded
from pairs import agree, by_cholesky
from plain import Plain, build, station_rows


def lines(*sizes, kept=1.0):
    rows = torch.cartesian_prod(*(torch.arange(float(size), dtype=torch.float64) / 4 for size in sizes))
    rows = rows[rand(len(rows)) < kept]
    return rows, torch.sin(rows.sum(1)) + 0.3 * randn(len(rows))


def columns(product, **options):
    return product(rbf(0.7, active_dims=(0,), **options), matern(1.5, 1.1, active_dims=(1,), **options))


SETTINGS = {
    "none": contextlib.nullcontext,
    "no Cholesky": lambda: settings.max_cholesky_size(0),
    "fast variances": settings.fast_pred_var,
    "attached": lambda: settings.detach_test_caches(False),
    "eager": lambda: settings.lazily_evaluate_kernels(False),
    "no fast solves": lambda: settings.fast_computations(solves=False, covar_root_decomposition=False),
}


@examples(max_examples=40)
@given(
    shape=st.sampled_from([(3, 4), (4, 4), (2, 3), (4, 7), (3, 4), (28, 29)]),
    members=st.sampled_from([None, 2, 3, 4]),
    batched=st.sets(st.sampled_from(["factor", "scale", "noise", "rows", "test"])),
    dtype=st.sampled_from([torch.float64, torch.float32]),
    nesting=st.sampled_from(["one", "shared factor", "shared term", "linear", "two"]),
    kept=st.sampled_from([1.0, 0.98, 0.7]),
    setting=st.sampled_from(list(SETTINGS)),
    points=st.integers(1, 4),
    steps=st.lists(st.sampled_from(["loss", "step", "predict", "slopes", "draw"]), min_size=2, max_size=4),
)
@pytest.mark.long
def test_small_programs(shape, members, batched, dtype, nesting, kept, setting, points, steps):
    batch = torch.Size([] if members is None or shape[0] > 10 else [members])

    def own(part):
        return {"batch_shape": batch if part in batched else torch.Size()}

    def run(product, dtype, setting):
        first, second = RBFKernel(active_dims=(0,), **own("factor")), MaternKernel(1.5, active_dims=(1,))
        kernel = ScaleKernel(product(first, second), **own("scale"))
        kernel = {
            "one": lambda: kernel,
            "shared factor": lambda: kernel + product(first, RBFKernel(active_dims=(1,))),
            "shared term": lambda: kernel + ScaleKernel(kernel.base_kernel),
            "linear": lambda: gpytorch.kernels.LinearKernel() + kernel,
            "two": lambda: ScaleKernel(kernel + product(MaternKernel(active_dims=(0,)), RBFKernel(active_dims=(1,)))),
        }[nesting]()
        x, y = lines(*shape, kept=kept)
        y = (y + 0.3 * randn(*batch, len(y), seed=2)).to(dtype)
        x = x.to(dtype).expand(*own("rows")["batch_shape"], -1, -1)
        model = Plain(x, y, kernel, gpytorch.likelihoods.GaussianLikelihood(**own("noise")))
        for number, parameter in enumerate(model.parameters()):
            parameter.data.copy_(rand(*parameter.shape, seed=number) - 0.5)
        results = []
        for step in steps:
            with SETTINGS[setting]():
                if step in ("loss", "step"):
                    loss = model.train().loss()
                    results += [loss, gradient(loss, model)]
                    if step == "step":
                        model.zero_grad()
                        model.loss().sum().backward()
                        torch.optim.SGD(model.parameters(), 0.1).step()
                    continue
                test = rand(*own("test")["batch_shape"], points, 2).to(dtype).requires_grad_(step == "slopes")
                latent = (model.train() if setting == "attached" else model).eval()(test)
                noisy = model.likelihood(latent)
                spread = latent.variance.expand_as(latent.mean)
                results += [latent.mean, spread, latent.covariance_matrix.expand(*spread.shape, -1)]
                if step == "draw":
                    results.append(noisy.rsample(base_samples=randn(2, *noisy.mean.shape).to(dtype)))
                if step == "slopes":
                    total = noisy.log_prob(torch.zeros_like(noisy.mean)).sum()
                    results.append(torch.autograd.grad(total, test, retain_graph=True)[0])
                    results += [gradient(total, model)] if setting == "attached" else []
        return results

    with by_cholesky(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            expected = run(ProductKernel, torch.float64, "attached" if setting == "attached" else "none")
        except RuntimeError:  # GPyTorch itself cannot broadcast these batches
            reject()
    for ours, theirs in zip(run(kg.KroneckerKernel, dtype, setting), expected, strict=True):
        assert ours.dtype == dtype and ours.shape == theirs.shape
        close(ours, theirs, 1e-6 if dtype == torch.float64 else 3e-4)


def test_a_kernel_used_twice_keeps_learning_in_float32():
    (x, y), factor = lines(6, 7), RBFKernel()
    model = Plain(x.float(), y.float(), ScaleKernel(kg.KroneckerKernel(factor, factor)))
    parameter, optimiser, seen = factor.raw_lengthscale, torch.optim.Adam(model.parameters(), 0.1), set()
    for _ in range(3):
        optimiser.zero_grad()
        model.loss().backward()
        optimiser.step()
        seen.add(factor.lengthscale.item())
    assert factor.raw_lengthscale is parameter and len(seen) == 3


@pytest.mark.parametrize("kind", [RBFKernel, MaternKernel])
def test_a_batch_as_long_as_a_regular_axis(kind):
    x, y = lines(12, 5)

    def factors():
        first = kind(batch_shape=torch.Size([12]), active_dims=(0,)).double()
        first.lengthscale = torch.linspace(0.3, 2, 12).view(12, 1, 1)
        return first, rbf(0.5, active_dims=(1,))

    with by_cholesky():
        expected = -60 * Plain(x, y.expand(12, -1), ProductKernel(*factors())).loss()
    axes = [x[::5, 0], x[:5, 1]]
    grid = kg.GridGP(axes, y.view(12, 5).expand(12, -1, -1), kg.KroneckerKernel(*factors()), gaussian(0.1))
    close(grid.log_marginal_likelihood(), expected)
    close(-60 * Plain(x, y.expand(12, -1), kg.KroneckerKernel(*factors())).loss(), expected)


@pytest.mark.parametrize("points", [3, 300])
def test_held_out_density_in_the_hyperparameters(points):
    def program(product):
        model = Plain(*station_rows(), build(product, "sum of scaled")).eval()
        with settings.detach_test_caches(False):
            value = model.likelihood(model(3 * rand(points, 3))).log_prob(randn(points))
            return value, gradient(value, model)

    agree(program)


def test_prior_and_predictive_samples_keep_their_variance():
    x, y = lines(40, 40)
    kernel = kg.KroneckerKernel(matern(0.5, 0.2), matern(0.5, 0.2))
    close(MultivariateNormal(torch.zeros_like(y), kernel(x)).sample(torch.Size([40])).var(), 1, 0.03)
    model = Plain(*lines(8, 9, kept=0.7), scaled(kernel, 1.0)).eval()
    with torch.no_grad():
        predictive = model.likelihood(model(x[:1000]))
        draws, dense = predictive.sample(torch.Size([60])), predictive.covariance_matrix
        close((draws - predictive.mean).square().mean(), dense.diagonal().mean(), 0.03)
        close(
            predictive.log_prob(draws[0]),
            torch.distributions.MultivariateNormal(predictive.mean, dense).log_prob(draws[0]),
        )


@pytest.mark.parametrize("rows", [40, 41])
def test_the_gradient_of_an_operators_samples(rows):
    x, y = lines(rows, 20)
    kernel = scaled(columns(kg.KroneckerKernel), 2.0)
    draws = MultivariateNormal(torch.zeros_like(y), kernel(x)).rsample(torch.Size([3]))
    (slope,) = torch.autograd.grad(draws.square().sum(), kernel.raw_outputscale)
    close(slope, draws.square().sum() / 2 * kernel.raw_outputscale.sigmoid())  # the squares are linear in the scale


def test_a_factor_without_active_dims_reads_the_columns_left():
    x = station_rows()[0]
    ours = kg.KroneckerKernel(rbf(1.0, active_dims=(0, 1)), rbf(2.0))
    close(ours(x).to_dense(), (rbf(1.0, active_dims=(0, 1)) * rbf(2.0, active_dims=(2,)))(x).to_dense())


class Stretched(Kernel):
    def forward(self, x1, x2, diag=False, stretch=1.0, **params):
        return torch.exp(-stretch * self.covar_dist(x1, x2, square_dist=True, diag=diag))


def test_keywords_reach_the_factors():
    def program(product):
        kernel, x = product(Stretched(active_dims=(0,)), Stretched(active_dims=(1,))), lines(4, 5)[0]
        return kernel(x, stretch=3.0).to_dense(), kernel(x, x[:3], stretch=2.0).to_dense()

    agree(program)


def test_axes_that_are_parameters():
    x, y = lines(5, 6)
    places = torch.nn.Parameter(x[::6, 0].clone())
    model = kg.GridGP([places, x[:6, 1]], y.view(5, 6), kg.KroneckerKernel(rbf(0.7), matern(1.5, 1.1)), gaussian(0.1))
    rows = torch.stack([places.repeat_interleave(6), x[:, 1]], 1)
    dense = columns(ProductKernel)(rows).to_dense() + 0.1 * torch.eye(30)
    expected = torch.distributions.MultivariateNormal(torch.zeros_like(y), dense).log_prob(y)
    close(*(torch.autograd.grad(value, places)[0] for value in (model.log_marginal_likelihood(), expected)), 1e-5)


def reloaded(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("points", [4, 400])
def test_saving_after_a_prediction(points):
    model, test = Plain(*station_rows(), build(kg.KroneckerKernel, "scaled")).eval(), 3 * rand(points, 3)
    with torch.no_grad():
        prediction = model(test)
        variance = prediction.variance
        close(reloaded(model)(test).variance, variance)
        close(reloaded(prediction).covariance_matrix, prediction.covariance_matrix)
    grid = kg.GridGP.from_points(*station_rows(), scaled(kg.KroneckerKernel(rbf(1.0, ard_num_dims=2), rbf(1.0)), 1.0))
    posterior = grid.predict_at(test)
    expected = posterior.variance
    close(reloaded(posterior).variance, expected)
    close(reloaded(grid).predict_at(test).mean, posterior.mean)


class Deep(Kernel):
    def __init__(self, **options):
        super().__init__(**options)
        self.net, self.base = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.BatchNorm1d(2)), RBFKernel()

    def forward(self, x1, x2, diag=False, **params):
        return self.base(self.net(x1), self.net(x2), diag=diag)


@pytest.mark.filterwarnings("ignore:.*as BatchNorm does in training")
@pytest.mark.parametrize("kept", [1.0, 0.7])
def test_a_float32_deep_kernel_with_buffers(kept):
    def program(product):
        x, y = lines(5, 6, kept=kept)
        model = Plain(x.float(), y.float(), product(Deep(active_dims=(0,)), RBFKernel(active_dims=(1,))))
        loss, norm = model.loss(), model.covar_module.kernels[0].net[1]
        assert norm.running_mean.dtype == torch.float32 and norm.running_mean.abs().sum() > 0
        return loss, gradient(loss, model), norm.running_mean, model.eval()(x[:3].float()).mean

    agree(program, 2e-2)  # the running variance's correction depends on how many points are seen


def test_training_after_predicting_in_inference_mode():
    def program(product):
        model = Plain(*station_rows(), build(product, "scaled")).eval()
        with torch.inference_mode():
            variance = model(3 * rand(4, 3)).variance
        loss = model.train().loss()
        return variance, loss, gradient(loss, model)

    agree(program)


@pytest.mark.long
def test_torch_compile():
    model = Plain(*lines(4, 5, kept=0.8), scaled(columns(kg.KroneckerKernel), 1.0))
    compiled, expected = torch.compile(model.loss, backend="eager")(), model.loss()
    close(compiled, expected)
    close(gradient(compiled, model), gradient(expected, model))


def test_no_test_points():
    prediction = Plain(*station_rows(), build(kg.KroneckerKernel, "scaled")).eval()(rand(0, 3))
    assert prediction.mean.shape == prediction.variance.shape == (0,)


@pytest.mark.parametrize("moment", ["mean", "variance"])
def test_hessians_in_the_test_inputs(moment):
    def program(product):
        model = Plain(*lines(5, 6, kept=0.8), product(rbf(0.7, active_dims=(0,)), rbf(1.0, active_dims=(1,)))).eval()
        return [torch.autograd.functional.hessian(lambda x: getattr(model(x), moment).square().sum(), rand(2, 2))]

    agree(program, 1e-5)


def test_sums_of_other_kernels_are_left_alone():
    x, y = lines(3, 4)
    model = Plain(x, y, rbf(1.0) + rbf(2.0))
    strategy = model.covar_module.prediction_strategy(
        train_inputs=[x], train_prior_dist=model(x), train_labels=y, likelihood=model.likelihood
    )
    assert type(strategy) is gpytorch.models.exact_prediction_strategies.DefaultPredictionStrategy
    assert type(model.covar_module(x)) is gpytorch.lazy.LazyEvaluatedKernelTensor


def test_a_product_kernels_checkpoint_loads():
    ours, theirs = (Plain(*station_rows(), build(p, "sum of scaled")) for p in (kg.KroneckerKernel, ProductKernel))
    for parameter in theirs.parameters():
        parameter.data.add_(0.3)
    ours.load_state_dict(theirs.state_dict())
    close(ours.loss(), theirs.loss())


def test_joint_samples_at_many_points():
    model = Plain(*station_rows(), build(kg.KroneckerKernel, "scaled")).eval()
    with torch.no_grad():
        prediction = model(
            torch.cat([3 * rand(3, 2).repeat(300, 1), torch.arange(300.0).repeat_interleave(3)[:, None]], 1)
        )
        draws = prediction.sample(torch.Size([1000]))
    some = torch.randperm(60, generator=seeded())[:20]
    check_samples(draws[:, some], prediction.mean[some], prediction.covariance_matrix[some][:, some])


@pytest.mark.filterwarnings("ignore:These .* rows form no useful grid")
def test_as_the_base_of_an_inducing_point_kernel():
    def program(product):
        (x, y), likelihood = station_rows(), gaussian(0.1)
        kernel = gpytorch.kernels.InducingPointKernel(build(product, "scaled"), x[:9].clone(), likelihood)
        model = Plain(x, y, kernel, likelihood)
        loss = model.loss()
        return loss, gradient(loss, model), model.eval()(3 * rand(4, 3)).variance

    agree(program)


def test_vectorised_transforms_are_refused():
    model, test = Plain(*station_rows(), build(kg.KroneckerKernel, "scaled")).eval(), 3 * rand(4, 3)
    model(test)
    with pytest.raises(NotImplementedError, match="torch.autograd"):
        torch.func.grad(lambda x: model(x).mean.sum())(test)
    with pytest.raises(NotImplementedError, match="torch.autograd"):
        torch.autograd.functional.jacobian(lambda x: model(x).mean, test, vectorize=True)
