"""`predict_at`, differentiated in its points."""

import pytest
import torch

import kron_gp as kg

from dense import Dense, close, covariance, gaussian, rand, randn, seeded, stations, two_terms


def dense_moments(model, points):
    reference, rows = Dense(model), [points[:, :2], points[:, 2:]]
    cross, matrix = covariance(model.kernel, rows, reference.rows), reference.prior + torch.diag(reference.noise)
    weights = torch.linalg.solve(matrix, cross.T).T
    joint = covariance(model.kernel, rows, rows) - weights @ cross.T
    return reference.prior_mean(rows) + weights @ (reference.y - reference.offset), joint.diagonal()


@pytest.mark.parametrize("solver", [None, kg.solvers.IgnoreGaps(1e-10)])
def test_mean_and_variance(solver):
    model = kg.GridGP(*stations(), two_terms(), gaussian(0.1), solver=solver)
    points, weights = (3 * rand(5, 3, seed=4)).requires_grad_(), randn(5)
    posterior = model.predict_at(points)
    for ours, theirs in zip((posterior.mean, posterior.variance), dense_moments(model, points), strict=True):
        close(ours, theirs)
        close(*(torch.autograd.grad(x @ weights, points, retain_graph=True)[0] for x in (ours, theirs)), 1e-5)


def test_samples_and_batches():
    axes, y = stations()
    model = kg.GridGP(axes, torch.stack([y, y.flip(0)]), two_terms(), gaussian(0.1))

    def draws(points):
        with torch.enable_grad():
            return model.predict_at(points.requires_grad_()).sample(2, seeded())

    assert torch.autograd.gradcheck(draws, (3 * rand(2, 3, seed=4)).requires_grad_(), atol=1e-4)
