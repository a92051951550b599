"""Predictions of a plain `ExactGP` whose kernel holds a `KroneckerKernel`.

GPyTorch's default strategy forms the test x train matrix, and a dense or low-rank root for variances.
"""

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from ..internals import noise_covariance, refuse_transforms, uncompiled
from ..linalg import memory
from ..linalg.deferred import independent
from ..migration import upgraded
from ..operators.exact import Dense
from .assembly import unbatched
from .lazy import Source, on_a_grid
from .posterior import AtRows, PosteriorCovariance
from .training_data import Solves, TrainingData, WithFantasies


def _residuals(prior: Any, targets: Tensor) -> Tensor:
    if targets.isnan().any():
        raise ValueError("The training targets hold NaN. Drop those rows: KroneckerKernel finds the gaps itself.")
    return targets.flatten(-len(prior.event_shape)) - prior.loc


def _training_data(inputs: Any, prior: Any, targets: Tensor, likelihood: Any) -> TrainingData:
    source = Source.of(prior.lazy_covariance_matrix)
    assert source is not None
    return TrainingData(source, noise_covariance(likelihood, prior, inputs), _residuals(prior, targets))


def _parameters(model: Any) -> Tensor:
    return torch.cat([value.detach().flatten() for value in model.parameters()] or [model.train_targets[..., :0]])


def note_parameters(model: Any) -> None:
    """Record the parameters that the `model`'s new caches were made with."""
    strategy = model.prediction_strategy
    if isinstance(strategy, KroneckerPredictionStrategy) and strategy.made_with is None:
        strategy.made_with = _parameters(model)


def forget_if_stale(model: Any) -> None:
    """Drop the `model`'s caches if a parameter has changed since."""
    then = getattr(model.prediction_strategy, "made_with", None)
    if then is not None and not torch.equal(now := _parameters(model), then.to(now)):
        model.prediction_strategy = None


class KroneckerPredictionStrategy(DefaultPredictionStrategy):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(upgraded(self, state))

    def __init__(
        self,
        train_inputs: Any,
        train_prior_dist: Any,
        train_labels: Tensor,
        likelihood: Any,
        data: Solves | None = None,
    ) -> None:
        self.train_inputs, self.train_prior_dist, self.likelihood = train_inputs, train_prior_dist, likelihood
        self.train_labels = train_labels.flatten(-len(train_prior_dist.event_shape))
        self.made_with: Tensor | None = None  # the model's parameters, end to end
        self.data = data or _training_data(train_inputs, train_prior_dist, train_labels, likelihood)

    @property
    def train_shape(self) -> torch.Size:
        return self.train_prior_dist.event_shape

    @property
    def num_train(self) -> int:
        return self.train_shape.numel()

    @property
    def lik_train_train_covar(self) -> Any:
        return self.likelihood(self.train_prior_dist, self.train_inputs).lazy_covariance_matrix

    @property
    def mean_cache(self) -> Tensor:
        return self.data.weights[..., 0].to(self.train_labels.dtype)

    @uncompiled
    def exact_prediction(self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any) -> tuple[Tensor, Any]:
        refuse_transforms()
        data, test, detached = self.data, Source.of(test_train_covar), gpytorch.settings.detach_test_caches.on()
        posterior = None
        if isinstance(data, TrainingData) and test is not None and self._structured(data):
            rows = test.rows if test.rows.requires_grad else unbatched(test.rows)
            posterior = AtRows(data, Source(test.kernel, test.rows if rows is None else rows, test.params), detached)
        if posterior is not None and (not torch.is_grad_enabled() or independent(posterior.inputs)):
            mean = test_mean + posterior.mean().to(test_mean.dtype)
            covariance: Any = PosteriorCovariance(mean.new_zeros(*mean.shape[:-1], 1), posterior)
        else:
            mean, covariance = self._by_rows(test_mean, test_test_covar, test_train_covar, detached)
        return mean, ZeroLinearOperator(
            *covariance.shape
        ) if gpytorch.settings.skip_posterior_variances.on() else covariance

    @staticmethod
    def _structured(data: TrainingData) -> bool:
        """Whether the training rows are one constant grid."""
        moving = data.source.rows.requires_grad and torch.is_grad_enabled()
        return not moving and data.rows.dim() == 2 and on_a_grid(data.kernel, data.rows, data.params)

    def _by_rows(self, test_mean: Tensor, prior: Any, cross: Any, detached: bool) -> tuple[Tensor, Any]:
        """With the dense test x train matrix, and one exact solve for each of its rows."""
        memory.require(48 * cross.shape.numel(), test_mean.device, "The test x train covariance")
        cross = to_dense(cross).double()
        if detached or not torch.is_grad_enabled():
            solver, weights = self.data.constant, self.data.weights
        else:
            solver, residuals = self.data.live()
            weights = solver.solve(residuals.double()[..., None])
        mean = test_mean + (cross @ weights)[..., 0].to(test_mean.dtype)
        if gpytorch.settings.skip_posterior_variances.on():
            return mean, prior
        return mean, Dense((to_dense(prior) - cross @ solver.solve(cross.mT)).to(mean.dtype))

    def get_fantasy_strategy(
        self, inputs: Any, targets: Tensor, full_inputs: Any, full_targets: Tensor, full_output: Any, **kwargs: Any
    ) -> "KroneckerPredictionStrategy":
        """New rows that are constant and shared simply join the grid. Others border the training covariance."""
        likelihood, old = self.likelihood.get_fantasy_likelihood(**kwargs), self.num_train
        source = Source.of(full_output.lazy_covariance_matrix)
        if source is not None and on_a_grid(source.kernel, source.rows, source.params):
            return type(self)(full_inputs, full_output, full_targets, likelihood)
        joint = full_output.lazy_covariance_matrix
        new = type(full_output)(
            full_output.mean[..., old // full_output.event_shape[-1] :, :]
            if isinstance(full_output, MultitaskMultivariateNormal)
            else full_output.mean[..., old:],
            Dense(to_dense(joint[..., old:, old:])),
        )
        corner = likelihood(new, inputs, **kwargs).covariance_matrix
        data = WithFantasies(self.data, to_dense(joint[..., old:, :old]), corner, _residuals(full_output, full_targets))
        return type(self)(full_inputs, full_output, full_targets, likelihood, data)
