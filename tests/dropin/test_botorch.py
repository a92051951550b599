"""A SingleTaskGP with our kernel. Going dense above 800 rows would warn, which fails a test."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg

from dense import close, rand, randn
from pairs import agree


def curves(configurations=6, epochs=7):
    x = torch.cat(
        [rand(configurations, 2).repeat_interleave(epochs, 0), rand(epochs, 1, seed=1).repeat(configurations, 1)], 1
    )
    x = x[rand(len(x), seed=2) < 0.8]
    return x, (torch.sin(4 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.05 * randn(len(x)))[:, None]


def single_task(botorch, product, x, y):
    batch = {"batch_shape": torch.Size([y.shape[1]] if y.shape[1] > 1 else [])}
    factors = MaternKernel(ard_num_dims=2, active_dims=(0, 1), **batch), MaternKernel(1.5, active_dims=(2,), **batch)
    return botorch.models.SingleTaskGP(x, y, covar_module=ScaleKernel(product(*factors), **batch))


def with_slope(acquisition, x):
    value = acquisition(x.requires_grad_())
    return value, torch.autograd.grad(value.sum(), x)[0]


def sampler(botorch, count=8):
    return botorch.sampling.SobolQMCNormalSampler(torch.Size([count]), seed=0)


def test_the_knowledge_gradient(botorch):
    def program(product):
        model = single_task(botorch, product, *curves())
        return with_slope(botorch.acquisition.qKnowledgeGradient(model, 4, sampler(botorch, 4)), rand(2, 6, 3))

    agree(program, 1e-5)


@pytest.mark.parametrize("cached", [True, False])
def test_noisy_expected_improvement(botorch, cached):
    def program(product):
        x, y = curves()
        acquisition = botorch.acquisition.qLogNoisyExpectedImprovement(
            single_task(botorch, product, x, y), x[:9], sampler(botorch), prune_baseline=False, cache_root=cached
        )
        return with_slope(acquisition, rand(3, 2, 3))

    agree(program, 1e-5)


def test_two_outputs_and_batched_fantasies(botorch):
    def program(product):
        x, y = curves()
        model, candidates = single_task(botorch, product, x, torch.cat([y, y.square()], 1)), rand(4, 2, 3)
        posterior, fantasy = model.posterior(candidates), model.fantasize(candidates, sampler(botorch, 3))
        later = fantasy.posterior(rand(5, 3, seed=3), observation_noise=True)
        return posterior.mean, posterior.variance, later.mean, later.variance

    agree(program, 1e-5)


@pytest.mark.long
def test_training_and_optimising_stay_structured(botorch):
    x, y = curves(40, 30)
    model, other = (single_task(botorch, kg.KroneckerKernel, x, y) for _ in range(2))
    objective = kg.ExactMarginalLogLikelihood(model.likelihood, model)
    botorch.fit.fit_gpytorch_mll(objective)
    result = kg.fit(other, progress=False)
    reached = objective.train()(model(x), model.train_targets) * len(x)
    assert result.converged and result.history[-1] > reached - 0.5
    acquisition = botorch.acquisition.UpperConfidenceBound(other, beta=4.0)
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3]).double()
    _, value = botorch.optim.optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=128)
    assert value >= acquisition(rand(50, 1, 3)).max()


def test_gpytorchs_own_objective_says_that_it_is_dense(botorch):
    model = single_task(botorch, kg.KroneckerKernel, *curves(40, 30))
    prior, y = model(*model.train_inputs), model.train_targets
    with pytest.warns(kg.ApproximationWarning, match="kron_gp.ExactMarginalLogLikelihood"):
        value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(prior, y)
    close(kg.ExactMarginalLogLikelihood(model.likelihood, model)(prior, y), value)
