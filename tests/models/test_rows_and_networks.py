"""Values that come row by row, or from a network."""

import pickle

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.priors import GammaPrior
from torch.distributions import MultivariateNormal

import kron_gp as kg

from dense import close, rand, randn

POINTS = torch.stack([torch.arange(4.0).repeat_interleave(6), 9 * rand(24)], 1).double()  # no two share a time


def kernel():
    return kg.KroneckerKernel(MaternKernel(), MaternKernel()).double()


def prior_on(points):
    return (MaternKernel(active_dims=(0,)) * MaternKernel(active_dims=(1,))).double()(points).to_dense()


@pytest.mark.parametrize("known", [FixedNoiseGaussianLikelihood, kg.likelihoods.ScaledNoise])
def test_noise_and_covariates_stay_with_their_rows(known, tmp_path):
    y, noise, covariates = randn(24), 0.1 + rand(24), randn(24, 2)
    mean, likelihood = kg.CovariateMean(covariates).double(), known(noise).double()
    model = kg.GridGP.from_points(POINTS, y, kernel(), likelihood=likelihood, mean=mean)
    mean.weights.data.fill_(0.7)
    noise = noise * likelihood.noise if known is kg.likelihoods.ScaledNoise else noise
    right = MultivariateNormal(covariates @ mean.weights, prior_on(POINTS) + noise.diag()).log_prob(y)
    value = model.log_marginal_likelihood()
    close(value, right)
    close(*(torch.autograd.grad(each, mean.weights)[0] for each in (value, right)))
    assert mean.covariates.shape == (24, 2)
    kg.save(model, tmp_path / "model.kgp")
    assert torch.equal(kg.load(tmp_path / "model.kgp").predict().mean.isnan(), model.y.isnan())


def test_an_exposure_stays_with_its_row():
    exposure = 10 ** (2 * rand(24))
    values = [
        kg.GridGP.from_points(
            POINTS[order], exposure.round()[order], kernel(), likelihood=kg.likelihoods.Poisson(exposure[order])
        ).log_marginal_likelihood()
        for order in (torch.arange(24), POINTS[:, 1].argsort())
    ]
    close(*values)
    assert values[0] > -100


def test_counts_with_a_covariate_for_each_row():
    y, covariates, found = (3 * rand(24)).round(), randn(24, 1), []
    model = kg.GridGP.from_points(
        POINTS, y, kernel(), likelihood=kg.likelihoods.Poisson(), mean=kg.CovariateMean(covariates)
    )
    known = kg.GridGP(
        model.axes, model.y, kernel(), model.likelihood, kg.CovariateMean(model.mean.covariates.nan_to_num())
    )
    for each in (model, known):
        each.mean.weights.data.fill_(0.3)
        predictive = each.predict().predictive()
        found.append(torch.stack([predictive.mean, predictive.variance, *predictive.interval(0.9)]))
    close(found[0][:, ~model.y.isnan()], found[1][:, ~model.y.isnan()])
    assert found[0][:, model.y.isnan()].isnan().all()


def test_an_unknown_covariate_gives_no_mean():
    model = kg.GridGP.from_points(POINTS, randn(24), kernel(), mean=kg.CovariateMean(randn(24, 1)))
    assert torch.equal(kg.gibbs(model, 2, warmup=1, progress=False).mean.isnan(), model.y.isnan())
    with pytest.raises(ValueError, match="covariates are NaN"):
        kg.GridGP(model.axes, model.y.nan_to_num(), kernel(), mean=model.mean)


def test_an_axis_a_noise_and_covariates_from_a_network_get_their_gradients():
    weight, times, y = randn(3, 3).requires_grad_(), torch.arange(5.0).double(), randn(4, 5)

    def outputs():
        hidden = (rand(4, 3) @ weight).tanh()
        return hidden[:, :2], hidden[:, 2:].exp().expand(4, 5), hidden[:, None, :1].expand(4, 5, 1)

    (sites, noise, covariates), factors = outputs(), (RBFKernel().double(), RBFKernel().double())
    mean = kg.CovariateMean(covariates)
    mean.weights.data.fill_(1)
    model = kg.GridGP([sites, times], y, kg.KroneckerKernel(*factors), FixedNoiseGaussianLikelihood(noise), mean)
    matrix = torch.kron(factors[0](sites).to_dense().contiguous(), factors[1](times).to_dense().contiguous())
    right = MultivariateNormal(covariates.flatten(), matrix + noise.flatten().diag()).log_prob(y.flatten())
    close(
        *(torch.autograd.grad(x, weight, retain_graph=True)[0] for x in (model.log_marginal_likelihood(), right)), 1e-6
    )
    solved = torch.linalg.solve(matrix + noise.flatten().diag(), (y - covariates[..., 0]).flatten())
    close(model.predict().mean.flatten(), covariates.flatten() + matrix @ solved, 1e-6)


@pytest.mark.parametrize("kind", [kg.likelihoods.StudentT, kg.likelihoods.ScaledNoise])
def test_a_likelihood_with_a_prior_can_be_pickled(kind):
    likelihood = pickle.loads(pickle.dumps(kind(noise_prior=GammaPrior(2.0, 1.0))))
    ((_, module, _, read, write),) = likelihood.named_priors()
    write(module, torch.tensor(0.25))
    close(read(module), 0.25, 1e-6)
