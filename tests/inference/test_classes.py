"""`Categorical`, against Newton's method on the dense joint system."""

import math

import gpytorch
import pytest
import torch

import kron_gp as kg
from kron_gp.linalg.engines import coupled

from dense import close, covariance, gappy, matern, one_term, rand, randn, rows_of, stations, term, two_terms

CLASSES = 3


def labelled(kernel, *batch, **options):
    axes, _ = stations(6, 7)
    y = gappy((CLASSES * rand(*batch, 6, 7, seed=5)).floor(), 0.25)
    model = kg.GridGP(axes, y, kernel, kg.likelihoods.Categorical(CLASSES), **options)
    model.mean.constant = torch.tensor([0.3, -0.5, 0.0]).double()
    return model


def dense(kernel, levels, rows, y, new):
    """The evidence, which autograd follows through Newton's steps; and the joint posterior at `new`."""
    seen, eye = y.isfinite(), torch.eye(CLASSES).double()
    old, hot = [x[seen] for x in rows], eye[y[seen].long()].mT
    prior, cross, own = (
        torch.kron(eye, covariance(kernel, a, b).contiguous()) for a, b in ((old, old), (new, old), (new, new))
    )
    alpha, identity = torch.zeros(hot.numel()).double(), torch.eye(hot.numel()).double()
    for _ in range(12):
        logs = ((prior @ alpha).view_as(hot) + levels[:, None]).log_softmax(0)
        stacked = torch.cat([torch.diag(row) for row in logs.exp()])
        curvature = torch.diag(logs.exp().flatten()) - stacked @ stacked.mT
        alpha = alpha + torch.linalg.solve(identity + curvature @ prior, (hot - logs.exp()).flatten() - alpha)
    evidence = (hot * logs).sum() - alpha @ prior @ alpha / 2 - (identity + curvature @ prior).logdet() / 2
    mean = (cross @ alpha).view(CLASSES, -1) + levels[:, None]
    return (
        evidence,
        mean.detach(),
        (own - cross @ torch.linalg.solve(identity + curvature @ prior, curvature @ cross.mT)).detach(),
    )


def gradient(value, model):
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, list(model.parameters()))])


@pytest.mark.parametrize("make", [one_term, two_terms])
def test_evidence_gradient_and_posterior(make):
    model = labelled(make())
    rows, posterior = rows_of(model.axes), model.predict()
    expected, mean, joint = dense(model.kernel, model.mean.constant, rows, model.y.flatten(), rows)
    found = model.log_marginal_likelihood()
    assert (model.diagnostics.solver, model.diagnostics.logdet) == ("Cholesky", "exact")
    close(found, expected, 1e-7)
    close(gradient(found, model), gradient(expected, model), 1e-5)
    close(posterior.mean.flatten(1), mean, 1e-6)
    close(posterior.variance.flatten(), joint.diagonal(), 1e-6)
    close(posterior.covariance.to_dense(), joint, 1e-6)
    draws = mean + (randn(40_000, len(joint)) @ torch.linalg.cholesky(joint + 1e-9 * torch.eye(len(joint))).mT).view(
        -1, *mean.shape
    )
    assert (posterior.rate.flatten(1) - draws.softmax(1).mean(0)).abs().max() < 0.006
    close(posterior.rate.sum(0), torch.ones(6, 7).double())
    assert (posterior.sample(4000).softmax(1).mean(0) - posterior.rate).abs().max() < 0.02
    predictive = posterior.predictive()
    assert ((predictive.sample(3000) == 1).double().mean(0) - posterior.rate[1]).abs().max() < 0.04
    close(predictive.log_prob(2 + 0 * model.y).nan_to_num(0), posterior.rate[2].log() * model.y.isfinite())
    close(posterior.total().mean, posterior.rate.sum((1, 2)))
    close(model.predict_at(torch.cat(rows, 1)[:4]).rate, posterior.rate.flatten(1)[:, :4], 1e-6)


@pytest.mark.parametrize("block", [0, 30, 4000])
def test_the_iterative_method_agrees_within_its_error(block, monkeypatch):
    exact, model = labelled(two_terms()), labelled(two_terms(), logdet="lanczos")
    expected = exact.log_marginal_likelihood()
    monkeypatch.setattr(coupled, "_LARGEST_BLOCK", block)
    monkeypatch.setattr("kron_gp.linalg.engines.iterative.base.probe_count", lambda cells: 2000)
    found = model.log_marginal_likelihood()
    assert (model.diagnostics.solver, model.diagnostics.logdet) == ("IgnoreGaps", "lanczos")
    assert abs(found - expected) < 4 * model.diagnostics.standard_error + 0.02
    close(gradient(found, model), gradient(expected, exact), 0.05)


def test_a_batch_and_a_file(tmp_path):
    model = labelled(one_term(), 2)
    kg.save(model, tmp_path / "model.kgp")
    values, rate = model.log_marginal_likelihood(), kg.load(tmp_path / "model.kgp").predict().rate
    assert rate.shape == (CLASSES, 2, 6, 7)
    for member in range(2):
        alone = kg.GridGP(model.axes, model.y[member], model.kernel, model.likelihood, model.mean)
        close(values[member], alone.log_marginal_likelihood(), 1e-7)
        close(rate[:, member], alone.predict().rate, 1e-6)


class Classifier(kg.LaplaceGP):
    def __init__(self, x, y):
        super().__init__(x, y, kg.likelihoods.Categorical(CLASSES))
        self.mean = gpytorch.means.ConstantMean(batch_shape=torch.Size([CLASSES])).double()
        self.kernel = term(1.3, matern(1.5, 1.2, active_dims=(0, 1)), matern(0.5, 3.0, active_dims=(2,)))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def test_a_laplace_gp_with_repeated_rows():
    x = torch.cat(rows_of(stations(5, 6)[0]), 1)[[*range(24), 0, 0, 7]]
    y, new = (CLASSES * rand(27)).floor(), 3 * rand(4, 3)
    model = Classifier(x, y.long())
    model.mean.constant = torch.tensor([0.3, -0.5, 0.0]).double()
    expected, mean, joint = dense(one_term(), model.mean.constant, x.split([2, 1], 1), y, new.split([2, 1], 1))
    close(27 * kg.LaplaceMarginalLogLikelihood(model.likelihood, model)(model(x), y), expected, 1e-7)
    posterior = model.eval()(new)
    close(posterior.mean, mean.mT, 1e-6)
    close(posterior.covariance_matrix, joint.view(CLASSES, 4, CLASSES, 4).permute(1, 0, 3, 2).reshape(12, 12), 1e-6)
    assert model.likelihood(posterior).probs.shape[-2:] == (4, CLASSES)
    assert kg.fit(model, progress=False).history[-1] > expected


def test_a_fit_finds_the_map_on_a_lattice(small_lattices):
    a, b = torch.meshgrid(*[torch.arange(22.0).double() / 4] * 2, indexing="ij")
    odds = (4 * torch.stack([a.sin(), b.cos(), (a - b).sin()])).softmax(0)
    y = gappy((rand(22, 22) > odds.cumsum(0)[:-1]).sum(0).double(), 0.3)
    kernel = gpytorch.kernels.ScaleKernel(kg.KroneckerKernel(gpytorch.kernels.MaternKernel()))
    model = kg.GridGP([range(22), range(22)], y, kernel, kg.likelihoods.Categorical(CLASSES))
    assert kg.fit(model, tolerance=0.5, progress=False).converged
    assert (model.predict().rate - odds).abs().mean() < 0.12


@pytest.mark.parametrize("label", [-1, 0.5, 3])
def test_bad_labels(label):
    with pytest.raises(ValueError, match="whole number from 0 to 2"):
        kg.GridGP([range(3)], [0, label, math.nan], kg.KroneckerKernel(matern(1.5, 1.0)), kg.likelihoods.Categorical(3))


def test_what_is_refused():
    model = labelled(one_term())
    for call in (model.leave_one_out, lambda: kg.cross_validate(model), lambda: model.predict(differentiable=True)):
        with pytest.raises(ValueError, match="not available with a Categorical"):
            call()
    with pytest.raises(ValueError, match="changes no probability"):
        labelled(one_term(), mean=gpytorch.means.ConstantMean())
    with pytest.raises(ValueError, match="takes no solver"):
        labelled(one_term(), solver=kg.solvers.StateSpace()).predict()
