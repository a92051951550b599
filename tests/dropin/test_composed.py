"""What GPyTorch composes from our operators is exact, and cached solves follow the parameters."""

import warnings
from functools import partial

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import MaternKernel, ProductKernel, ScaleKernel
from linear_operator.operators import DiagLinearOperator

import kron_gp as kg
from kron_gp.dropin.problem import problem_of
from kron_gp.training.objective import Objective

from dense import close, rand
from plain import Plain, build, station_rows


def kernel_of(product, **options):
    return ScaleKernel(product(*(MaternKernel(active_dims=d, **options) for d in ((0, 1), (2,)))), **options)


class Independent(gpytorch.models.ExactGP):
    def __init__(self, x, y, product):
        super().__init__(x, torch.stack([y, y.cos()], 1), gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
        self.kernel = kernel_of(product, batch_shape=torch.Size([2]))
        self.kernel.outputscale, self.likelihood.task_noises = torch.tensor([0.5, 2]), torch.tensor([0.1, 0.3])

    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(x.new_zeros(2, len(x)), self.kernel(x)))


class Amplitude(Plain):
    def __init__(self, x, y, product):
        super().__init__(x, y, kernel_of(product))
        self.slope = torch.nn.Parameter(torch.tensor(0.05))

    def amplitudes(self, x):
        return (self.slope * x.sum(-1)).exp() * x[:, 2].sin().sign().add(0.5).sign()

    def forward(self, x):
        sides = [DiagLinearOperator(self.amplitudes(x)) for _ in range(2)]
        return MultivariateNormal(self.mean_module(x), sides[0] @ self.covar_module(x) @ sides[1])


class Vanishing(Amplitude):
    def amplitudes(self, x):
        return (self.slope * (x[:, 2] - 3)).relu()


@pytest.mark.parametrize("objective", [gpytorch.mlls.ExactMarginalLogLikelihood, kg.ExactMarginalLogLikelihood])
@pytest.mark.parametrize(("kind", "dense"), [(Independent, False), (Amplitude, False), (Vanishing, True)])
def test_values_gradients_and_predictions(kind, dense, objective, monkeypatch):
    monkeypatch.setattr("kron_gp.operators.exact.SMALL", 20)
    (x, y), new, found = station_rows(), 3 * rand(4, 3), []
    for product, cholesky_size in ((kg.KroneckerKernel, 0), (ProductKernel, 1000)):
        model = kind(x, y, product).double()
        with (
            gpytorch.settings.max_cholesky_size(cholesky_size),
            gpytorch.settings.fast_computations(True, True, True),
            warnings.catch_warnings(record=True) as said,
        ):
            warnings.simplefilter("always")
            value = objective(model.likelihood, model)(model(x), model.train_targets)
            announced = any("dense" in str(warning.message) for warning in said)
            slopes = torch.autograd.grad(value, list(model.parameters()))
            posterior = model.eval()(new)
            found.append([value, *slopes, posterior.mean, posterior.variance])
        assert product is ProductKernel or announced == dense
    for ours, right in zip(*found, strict=True):
        close(ours, right, 1e-6)


@pytest.mark.parametrize("kind", [Independent, Amplitude])
def test_fit_allows_for_an_estimated_log_determinant(kind):
    x, y = station_rows()
    exact, estimated = (kind(x, y, partial(kg.KroneckerKernel, logdet=name)).double() for name in ("auto", "lanczos"))
    errors = [
        (o := Objective(model, partial(problem_of, model))).evaluate(o.parameters.get()).error
        for model in (exact, estimated)
    ]
    assert errors[0] == 0 < errors[1]
    results = [kg.fit(model, progress=False) for model in (exact, estimated)]
    assert all(result.converged for result in results)
    assert results[1].history[-1] == pytest.approx(results[0].history[-1], abs=1 + 2 * float(errors[1]))


@pytest.mark.parametrize("changed", ["kernel", "noise", "mean"])
def test_a_parameter_set_in_eval_mode(changed):
    (x, y), new = station_rows(), 3 * rand(4, 3)
    model, fresh = (Plain(x, y, build(product, "scaled")).eval() for product in (kg.KroneckerKernel, ProductKernel))
    model(new).mean.sum()
    kept = model.prediction_strategy
    assert model(new) and model.prediction_strategy is kept
    for each in (model, fresh):
        part = {"kernel": each.covar_module, "noise": each.likelihood, "mean": each.mean_module}[changed]
        next(part.parameters()).data.add_(1)
    close(model(new).mean, fresh(new).mean, 1e-6)
    close(model(new).variance, fresh(new).variance, 1e-6)
