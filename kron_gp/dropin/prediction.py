"""Predictions of a plain `ExactGP` whose kernel is made of `KroneckerKernel`s.

GPyTorch's default strategy forms the test x train matrix for variances; this one keeps the structure.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from ..inference.field import Field
from ..inference.points import at_points
from ..inference.problem import Prior, can_run_together
from ..inference.targets import Target
from ..inference.variance import sampled_variance
from ..internals import noise_covariance
from ..kernels.covariance import leaves
from ..kernels.kronecker import KroneckerKernel, unbatched, warn_no_grid
from ..kernels.substitution import frozen_copy
from ..linalg import memory
from ..linalg.errors import ApproximationWarning
from ..linalg.members import BatchMember
from ..linalg.planning.groups import in_groups
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import VARIANCE_SAMPLES
from ..operators.base import StructuredOperator
from ..operators.kronecker_sum import KroneckerSumPlusDiagLinearOperator
from ..operators.selection import Pooled, SelectionMaskedLinearOperator


class PosteriorCovariance(LinearOperator):
    """K** - K* C⁻¹ K*ᵀ for each batch member. Nothing is computed until it is asked for."""

    def __init__(self, prior: LinearOperator, members: Sequence[tuple[Field, Target]]) -> None:
        super().__init__(prior, members=members)
        self.prior, self.members = prior, members

    def _size(self) -> torch.Size:
        return self.prior.shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _stack(self, values: Sequence[Tensor]) -> Tensor:
        """From ``(members, ...)`` for each run."""
        return torch.cat(list(values)).view(*self.batch_shape, *values[0].shape[1:]).to(self.dtype)

    @cached_property
    @torch.no_grad()
    def _variance(self) -> Tensor:
        variances = []
        for field, target in self.members:
            if field.affords_exact(target):
                variances.append(field.exact_variance(target))
                continue
            variance, error = sampled_variance(field, target, VARIANCE_SAMPLES)
            warnings.warn(
                f"Variances at {target.size:,} points were sampled, with a mean relative error of "
                f"{float((error / variance.clamp_min(1e-300)).mean()):.1%}. Ask for fewer at a time to get exact ones.",
                ApproximationWarning,
                stacklevel=2,
            )
            variances.append(variance)
        return self._stack(variances)

    def _diagonal(self) -> Tensor:
        return self._variance

    @cached_property
    @torch.no_grad()
    def _dense(self) -> Tensor:
        memory.require(32 * self.shape.numel(), self.device, f"The joint covariance of {self.shape[-1]:,} test points")
        explained = [field.explained_jointly(target).view(-1, *self.matrix_shape) for field, target in self.members]
        return to_dense(self.prior) - self._stack(explained)

    def to_dense(self) -> Tensor:
        return self._dense

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._dense @ rhs

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return to_linear_operator(self._dense)._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Any, col_index: Any, *batch_indices: Any) -> Tensor:
        return self._dense[(*batch_indices, row_index, col_index)]

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return to_linear_operator(self._dense.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return to_linear_operator(self._dense.permute(*dims, -2, -1))

    @torch.no_grad()
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = [torch.cat(list(field.deviations(target, num_samples, None))) for field, target in self.members]
        draws = [draw.unflatten(0, (num_samples, -1)).transpose(0, 1) for draw in draws]
        return self._stack(draws).movedim(-2, 0).contiguous()


def _test_rows(covariance: Any) -> Tensor | None:
    """The rows behind a test x train operator, which is all that GPyTorch hands a strategy."""
    if isinstance(covariance, SelectionMaskedLinearOperator):
        return None if covariance.inputs is None else covariance.inputs.rows
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        return covariance.x1
    found = (_test_rows(operand) for operand in covariance._args if isinstance(operand, LinearOperator))
    return next((rows for rows in found if rows is not None), None)


class KroneckerPredictionStrategy(DefaultPredictionStrategy):
    @cached_property
    def _centred(self) -> Tensor:
        return (self.train_labels - self.train_prior_dist.mean).detach()

    @cached_property
    def _columns(self) -> list[list[int]] | None:
        """The columns of each axis, if all terms agree on them."""
        lazy = self.train_prior_dist.lazy_covariance_matrix
        groups = [leaf.kernel.columns(lazy.x1.shape[-1]) for leaf in leaves(lazy.kernel)]
        return groups[0] if all(group == groups[0] for group in groups) else None

    @cached_property
    @torch.no_grad()
    def _fields(self) -> list[Field] | None:
        """The posterior of each run of batch members, if the training rows lie on a grid and the noise is diagonal."""
        lazy = self.train_prior_dist.lazy_covariance_matrix
        rows = unbatched(lazy.x1.detach())
        noise = noise_covariance(self.likelihood, self.train_prior_dist.mean.shape, self.train_inputs)
        if rows is None or self._columns is None or not isinstance(noise, DiagLinearOperator):
            return None
        grid = leaves(lazy.kernel)[0].kernel.grid(rows)
        if grid.index is None:
            return None
        noise = noise.diag_values if isinstance(noise, ConstantDiagLinearOperator) else noise._diagonal()
        batch = torch.broadcast_shapes(self._centred.shape[:-1], lazy.batch_shape, noise.shape[:-1])
        kernel, whole = frozen_copy(lazy.kernel), BatchMember(tuple(batch), 0, batch.numel())

        def plan(members: range) -> tuple[Field, PlannedSystem]:
            assert grid.index is not None
            run = whole.run(members)
            prior = Prior.of(kernel, grid.axes, None, "auto", run)
            pooled = Pooled(grid.index, run.each(noise, 1).double(), grid.shape)
            shape = grid.shape if pooled.cell_noise.shape[-1] > 1 else [1] * len(grid.shape)
            planned = prior.planned(
                prior.system(pooled.cell_noise.unflatten(-1, shape), pooled.mask.view(grid.shape), run)
            )
            residuals = pooled.pool(run.each(self._centred, 1).double().reshape(len(members), -1))
            return Field(prior, planned, members, residuals), planned

        together = whole.count > 1 and can_run_together(kernel, grid.axes, None)
        sizes = whole.count, math.prod(grid.shape), rows.device
        return [field for _, field, _ in in_groups(plan, *sizes, likelihood=False, posterior=True, together=together)]

    def exact_prediction(self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any) -> tuple[Tensor, Any]:
        if self._centred.isnan().any():
            raise ValueError("The training targets hold NaN. Drop those rows: KroneckerKernel finds the gaps itself.")
        given = _test_rows(test_train_covar)
        differentiated = given is not None and given.requires_grad and torch.is_grad_enabled()
        rows = None if given is None or differentiated else unbatched(given.detach())
        fields = None if rows is None else self._fields
        if (
            rows is None
            or fields is None
            or self._columns is None
            or fields[-1].members.stop != test_test_covar.batch_shape.numel()
        ):
            return self._by_solves(test_mean, test_test_covar, test_train_covar)
        with torch.no_grad():
            points = [rows[:, group].double() for group in self._columns]
            members = [(field, at_points(field.prior, points)) for field in fields]
            mean = torch.cat([field.mean(target) for field, target in members]).view(test_test_covar.shape[:-1])
        return test_mean + mean.to(test_mean.dtype), PosteriorCovariance(test_test_covar, members)

    def _by_solves(self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any) -> tuple[Tensor, Any]:
        """One exact solve for each test point; differentiable in the test inputs."""
        memory.require(48 * test_train_covar.shape.numel(), test_mean.device, "The test x train covariance")
        cross, train = to_dense(test_train_covar), self.lik_train_train_covar.evaluate_kernel().detach()
        if not isinstance(train, StructuredOperator):
            warn_no_grid(train.shape[-1], "or their noise is not diagonal")
            memory.require(48 * train.shape.numel(), cross.device, "The training covariance")
            train = KroneckerSumPlusDiagLinearOperator([[train.to_dense()]])
        solved = train.solve(cross.mT)
        return test_mean + (self._centred[..., None, :] @ solved)[..., 0, :], test_test_covar + -(cross @ solved)


def _strategy(self: Kernel, *arguments: Any) -> DefaultPredictionStrategy:
    # Decided on the whole model's kernel, since `self` may sit inside a ScaleKernel.
    whole = leaves(arguments[1].lazy_covariance_matrix.kernel)
    ours = all(isinstance(leaf.kernel, KroneckerKernel) for leaf in whole)
    return KroneckerPredictionStrategy(*arguments) if ours else Kernel.prediction_strategy(self, *arguments)


def install() -> None:
    """`a + b` makes an `AdditiveKernel`, which never asks its parts for a strategy, so it is taught to.

    Sums of other kernels behave as before.
    """
    KroneckerKernel.prediction_strategy = _strategy
    AdditiveKernel.prediction_strategy = _strategy
