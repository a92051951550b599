"""Objectives for Gaussian models that stay structured whatever GPyTorch's settings."""

import math
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..inference.gaussian import Gaussian
from ..inference.targets import OnGrid
from ..internals import added_terms, uncompiled
from ..linalg import memory
from ..linalg.deferred import deferred
from ..operators.base import StructuredOperator
from ..operators.composed import exactly
from .operator import KernelOperator
from .problem import gaussian_problem, observed_part


def log_density(covariance: Any, residuals: Tensor) -> Tensor:
    form, logdet = exactly(covariance).inv_quad_logdet(residuals[..., None], logdet=True)
    return -0.5 * (form + logdet + residuals.shape[-1] * math.log(2 * math.pi))


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's objective of the same name, except that no global setting makes it go dense.

    Call it as `objective(model(train_x), train_y)`. It gives log p(y) plus the log priors, over the number of rows.

    Args:
        likelihood: the model's Gaussian likelihood.
        model: an `ExactGP`.
    """

    def __init__(self, likelihood: gpytorch.likelihoods.Likelihood, model: gpytorch.models.ExactGP) -> None:
        super().__init__(likelihood, model)

    @uncompiled
    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        value = log_density(*observed_part(self.likelihood(function_dist, *params, **kwargs), target))
        return added_terms(self, value, params) / function_dist.event_shape.numel()


@torch.no_grad()
def _from_variances(covariance: StructuredOperator) -> Tensor | None:
    """diag(C⁻¹) = (noise - posterior variance) / noise², where one pass over the grid can give those variances."""
    if not isinstance(covariance, KernelOperator) or not covariance.compiled.is_plain:
        return None
    noise = covariance.diag_values.double()
    if any(summand.noise for summand in covariance.compiled.summands) or not noise.min() > 0:
        return None
    fields = Gaussian(gaussian_problem(covariance, noise.new_zeros(covariance.shape[:-1]))).condition()
    variances = [field.exact_variance(OnGrid(field.prior, None)).expand(len(field.members), -1) for field in fields]
    return (noise - torch.cat(variances)[:, covariance.compiled.grid.index].view(covariance.shape[:-1])) / noise**2


def inverse_diagonal(covariance: StructuredOperator) -> Tensor:
    """diag(C⁻¹). Its gradient, -Σ_i g_i s_iᵀ dC s_i with s_i = C⁻¹ e_i, takes one solve for each row."""
    rows, constant = covariance.shape[-1], covariance.detach().remembering()
    leaves = [tensor.view_as(tensor) for tensor in covariance.representation()]

    def solutions() -> Iterator[tuple[slice, Tensor]]:
        for chunk in memory.chunks(rows, 4 * rows * covariance.batch_shape.numel()):
            places = torch.arange(chunk.start, chunk.stop, device=covariance.device)[None]
            units = torch.zeros(rows, places.shape[1], dtype=torch.float64, device=covariance.device).scatter_(
                0, places, 1
            )
            with torch.no_grad():
                solved = constant.solve(units)
            yield chunk, solved

    def terms(upstream: Tensor, again: bool) -> Iterator[Tensor]:
        if again:
            raise RuntimeError("Leave-one-out with a KroneckerKernel is once differentiable: no second derivatives.")
        live = covariance.representation_tree()(*leaves)
        for chunk, solved in solutions():
            yield -((live._matmul(solved) * solved).sum(-2) * upstream[..., chunk]).sum()

    with torch.enable_grad():
        nudge = torch.zeros(covariance.shape[:-1], dtype=torch.float64, device=covariance.device, requires_grad=True)
        nudged = covariance.detach().add_diagonal(nudge)
        value: Tensor | None
        if nudged.plan().exact:  # the slope of log|C| in the diagonal
            (value,) = torch.autograd.grad(nudged.logdet().sum(), nudge)
        elif (value := _from_variances(covariance)) is None:
            value = torch.cat([solved[..., chunk, :].diagonal(dim1=-2, dim2=-1) for chunk, solved in solutions()], -1)
    return deferred(value, leaves, terms).to(covariance.dtype)


def leave_one_out(objective: Any, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
    """`LeaveOneOutPseudoLikelihood`, from C⁻¹ y and diag(C⁻¹) alone."""
    covariance, residuals = observed_part(objective.likelihood(function_dist, *params), target)
    covariance = exactly(covariance)
    if isinstance(covariance, StructuredOperator):
        precisions = inverse_diagonal(covariance)
    else:
        identity = torch.eye(residuals.shape[-1], dtype=residuals.dtype, device=residuals.device)
        precisions = covariance.solve(identity).diagonal(dim1=-2, dim2=-1)
    weights = covariance.solve(residuals[..., None])[..., 0]
    value = 0.5 * (precisions.log() - weights.square() / precisions).sum(-1)
    return added_terms(objective, value, params) / residuals.shape[-1] - 0.5 * math.log(2 * math.pi)
