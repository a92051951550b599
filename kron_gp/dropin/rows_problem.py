"""Rows with a likelihood that is not Gaussian, as the problem on a grid that inference solves."""

import math
from functools import cached_property

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_dense
from torch import Tensor

from ..inference.problem import Prior, Problem
from ..kernels.covariance import Covariance
from ..likelihoods import LogConcave
from ..likelihoods.base import least_curvature, possible
from ..linalg.members import BatchMember
from ..operators.exact import announce_dense
from ..operators.kronecker_sum import KroneckerSumPlusDiagLinearOperator
from ..operators.selection import SelectionMaskedLinearOperator


class _OnCells(LogConcave):
    """The rows' likelihood, summed within each cell. It holds their prior mean too, which may differ among repeats."""

    def __init__(
        self, likelihood: LogConcave, targets: Tensor, mean: Tensor, index: Tensor, shape: tuple[int, ...]
    ) -> None:
        super().__init__()
        self.likelihood, self.index, self.shape = likelihood, index, shape
        informative = likelihood.informative()
        self.seen = ~targets.isnan() if informative is None else ~targets.isnan() & informative
        self.targets = possible(targets, self.seen)
        self.offset = mean.double()

    def on_rows(self, f: Tensor) -> Tensor:
        return f.flatten(-len(self.shape))[..., self.index] + self.offset

    def pooled(self, values: Tensor) -> Tensor:
        cells = values.new_zeros(*values.shape[:-1], math.prod(self.shape))
        return cells.index_add(-1, self.index, torch.where(self.seen, values, 0)).unflatten(-1, self.shape)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return self.pooled(self.likelihood.log_prob(self.targets, self.on_rows(f)))

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = self.likelihood.derivatives(self.targets, self.on_rows(f))
        return self.pooled(slope), self.pooled(curvature)

    def excess(self, y: Tensor, f: Tensor) -> Tensor | None:
        excess = self.likelihood.excess(self.targets, self.on_rows(f))
        return None if excess is None else self.pooled(excess)

    @property
    def unit(self) -> float | None:
        return self.likelihood.unit

    def guess(self, y: Tensor) -> Tensor | None:
        guess = self.likelihood.guess(self.targets)
        if guess is None:
            return None
        return self.pooled(guess - self.offset.detach()) / self.pooled(torch.ones_like(guess)).clamp_min(1)


class _GivenPrior(Prior):
    def __post_init__(self) -> None:
        """The terms are the operator's, and are set from outside."""


class RowsProblem(Problem):
    """The `prior`'s grid if it has one, and otherwise its dense matrix as a grid of one axis."""

    def __init__(self, prior: MultivariateNormal, targets: Tensor, likelihood: LogConcave) -> None:
        if len(prior.event_shape) > 1:
            raise ValueError("The Laplace approximation takes one output for each row. Number tasks in a column.")
        covariance, rows = prior.lazy_covariance_matrix, prior.event_shape[0]
        covariance = getattr(covariance, "evaluated", None) or covariance.evaluate_kernel()
        if isinstance(covariance, SelectionMaskedLinearOperator) and not (
            covariance.diag_values.any() or covariance.base.diag_values.any()
        ):
            self._base, index = covariance.base, covariance.rows.index
        else:
            announce_dense(rows, "since the Laplace approximation needs a sum of Kronecker terms on one grid.")
            self._base = KroneckerSumPlusDiagLinearOperator([[to_dense(covariance)]])
            index = torch.arange(rows, device=targets.device)
        batch = torch.broadcast_shapes(prior.batch_shape, targets.shape[:-1])
        self._shape, self._batch = self._base.col_shape, tuple(batch)
        cells = _OnCells(likelihood, targets.expand(*batch, rows), prior.mean.expand(*batch, rows), index, self._shape)
        mask = cells.pooled(torch.ones_like(cells.targets)) > 0
        if not mask.flatten(-len(self._shape)).any(-1).all():
            raise ValueError("The training targets hold no observation.")
        self.y, self.mask, self.mean, self.likelihood = (
            cells.targets.new_zeros(mask.shape),
            mask,
            cells.targets.new_zeros(()),
            cells,
        )
        self.solver, self.logdet, self.tracked = (
            self._base.options["solver"],
            self._base.options["logdet"],
            torch.is_grad_enabled(),
        )

    @property
    def batch(self) -> tuple[int, ...]:
        return self._batch

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @cached_property
    def has_own_priors(self) -> bool:
        return bool(self._base.batch_shape)

    @property
    def runs_together(self) -> bool:
        return all(map(torch.is_tensor, self._base.factors))

    def _new_prior(self, member: BatchMember) -> Prior:
        prior = _GivenPrior(Covariance([]), [], self.solver, self.logdet)
        prior.terms = self._base.terms_of(member)
        return prior

    def pseudo_observations(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """For each row, from the mode `f`: f + slope / W less the prior mean, and 1 / W."""
        cells = self.likelihood
        latent = cells.on_rows(f.view(self.y.shape))
        slope, curvature = cells.likelihood.derivatives(cells.targets, latent)
        noise = torch.where(cells.seen, curvature, 0).clamp_min(least_curvature(cells)).reciprocal()
        return latent - cells.offset + torch.where(cells.seen, slope, 0) * noise, noise
