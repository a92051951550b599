import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from kron_gp.gpfa.regression import Line, Regression


@pytest.mark.parametrize("seed", range(4))
def test_the_closed_form_gradient_with_inducing_points_matches_a_dense_bound(seed):
    source = torch.Generator().manual_seed(seed)
    points, inducing, precision, linear = (
        torch.rand(shape, generator=source, dtype=torch.float64) for shape in ((40, 2), (9, 2), (40,), (40,))
    )
    precision[::5] = linear[::5] = 0
    kernel, scale = (RBFKernel() if seed % 2 else MaternKernel(2.5)).double(), torch.tensor(1.7, dtype=torch.float64)
    kernel.lengthscale = 0.3
    learned = [kernel.raw_lengthscale, scale.requires_grad_(), inducing.requires_grad_()]

    found = Regression.of([Line(kernel, scale, points, inducing)], precision[:, None, None], linear[:, None], True)
    assert type(found).__name__ == "_Learning"

    cross, gram = kernel(points, inducing).to_dense(), kernel(inducing).to_dense()
    prior = scale * cross @ torch.linalg.solve(gram + 1e-8 * torch.eye(9), cross.T)
    inner = torch.eye(40) + precision[:, None] * prior
    fit = linear @ prior @ torch.linalg.solve(inner, linear)
    expected = (fit - inner.logdet() - precision @ (scale - prior.diagonal())) / 2
    torch.testing.assert_close(found.evidence, expected)
    torch.testing.assert_close(torch.autograd.grad(found.evidence, learned), torch.autograd.grad(expected, learned))
