"""Objectives for Gaussian models that stay structured whatever GPyTorch's settings."""

import math
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..internals import added_terms, uncompiled
from ..linalg import memory
from ..linalg.deferred import deferred
from ..operators.base import StructuredOperator
from ..operators.composed import exactly


def flattened(distribution: MultivariateNormal, target: Tensor) -> Tensor:
    """`target` in the order of the covariance's rows."""
    if len(distribution.event_shape) == 1:
        return target
    return (target if distribution.loc.equal(distribution.mean.flatten(-2)) else target.mT).flatten(-2)


def observed_part(marginal: MultivariateNormal, target: Tensor) -> tuple[Any, Tensor]:
    """The covariance and the residuals, without the rows that `observation_nan_policy("mask")` drops."""
    covariance, residuals = (
        marginal.lazy_covariance_matrix.evaluate_kernel(),
        flattened(marginal, target) - marginal.loc,
    )
    missing = target.isnan().any() and flattened(marginal, target).isnan().reshape(-1, residuals.shape[-1]).any(0)
    if not torch.is_tensor(missing) or not missing.dim():
        return covariance, residuals
    if gpytorch.settings.observation_nan_policy.value() != "mask":
        raise ValueError("The training targets hold NaN. Drop those rows: KroneckerKernel finds the gaps itself.")
    seen = (~missing).nonzero()[:, 0]
    return covariance._getitem(seen, seen, *[slice(None)] * len(covariance.batch_shape)), residuals[..., seen]


def log_density(covariance: Any, residuals: Tensor) -> Tensor:
    form, logdet = exactly(covariance).inv_quad_logdet(residuals[..., None], logdet=True)
    return -0.5 * (form + logdet + residuals.shape[-1] * math.log(2 * math.pi))


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's, priors added and divided by the number of rows, but never dense because of a global setting."""

    @uncompiled
    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        value = log_density(*observed_part(self.likelihood(function_dist, *params, **kwargs), target))
        return added_terms(self, value, params) / function_dist.event_shape.numel()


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
        if nudged.plan().exact:  # the slope of log|C| in the diagonal
            (value,) = torch.autograd.grad(nudged.logdet().sum(), nudge)
        else:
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
