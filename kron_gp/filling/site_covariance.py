"""Letting the data correct a stationary covariance between sites, and each site's noise.

A long record shows which sites really vary together: valley with valley, say, whatever the distance.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..inference.targets import OnGrid
from ..kernels.covariance import leaves
from ..kernels.learned import LearnedSiteKernel
from ..likelihoods import ScaledNoise
from ..linalg.decompose import cholesky
from ..linalg.errors import ConvergenceError
from ..models.grid_gp import GridGP

_PATIENCE = 2


def learn_site_covariance(model: GridGP, validation: Tensor, steps: int, tick: Callable[[], object]) -> int:
    """Over-relaxed EM on axis 0, keeping the step that best predicts `validation` (NaN elsewhere). Returns that step.

    With K = R Rᵀ and G the likelihood's gradient in K, EM's update is R (I + 2 Rᵀ G R / slices) Rᵀ. Its matrix
    exponential form stays positive definite at any step length. Stopping early is what keeps it from overfitting.
    """
    model.requires_grad_(False)
    sites, seen = model.axes[0], (~model.y.isnan()).flatten(1)
    kernels = []
    for leaf in leaves(model.kernel):
        leaf.kernel.factors[0] = LearnedSiteKernel(leaf.kernel.factors[0], sites)
        kernels.append(leaf.kernel.factors[0])
    assert isinstance(model.likelihood, ScaledNoise)
    weights = model.likelihood.weights = sites.new_ones(len(sites), *[1] * (len(model.axes) - 1)).requires_grad_()
    tensors = [weights, *(kernel.matrix for kernel in kernels)]
    # The site's own count, plus a prior's worth, sets how far its noise may move.
    slices, counts = float(seen.any(0).sum()), (seen.sum(1) + 30).view_as(weights)

    def put(values: list[Tensor]) -> None:
        for tensor, value in zip(tensors, values, strict=True):
            tensor.data = value

    def moved(values: list[Tensor], slopes: tuple[Tensor, ...], length: float) -> list[Tensor]:
        result = [values[0] * torch.exp((2 * length * slopes[0] * values[0] / counts).clamp(-1.5, 1))]
        for matrix, slope in zip(values[1:], slopes[1:], strict=True):
            root = cholesky(matrix)
            rates, vectors = torch.linalg.eigh(root.mT @ (slope + slope.mT) @ root / slices)
            rates = length * rates
            half = root @ vectors * torch.where(rates > 0, 1 + rates, rates.clamp_min(-2).exp()).sqrt()
            result.append(half @ half.mT)
        return result

    length, last = 2.0, None
    best_error, best, best_step = torch.inf, [tensor.data for tensor in tensors], 0
    for step in range(steps + 1):
        try:
            with torch.enable_grad():
                value, (field,) = model.evidence()
        except ConvergenceError:
            break
        if last is not None and value <= last[0]:
            length /= 2.5
        else:
            mean = field.mean(OnGrid(field.prior, None)).view_as(validation) + model.mean.constant
            error = float((mean - validation).square().nanmean())
            if error < best_error:
                best_error, best, best_step = error, [tensor.data for tensor in tensors], step
            if step in (steps, best_step + _PATIENCE) or step > best_step + _PATIENCE:
                break
            last = float(value.detach()), [tensor.data for tensor in tensors], torch.autograd.grad(value, tensors)
            length *= 1.25
            del field
        del value
        put(moved(last[1], last[2], length))
        tick()
    put(best)
    model.likelihood.weights = weights.detach()
    model.requires_grad_(False)
    return best_step
