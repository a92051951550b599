"""Gaussian noise on a grid."""

from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.priors import Prior
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, refuse
from ..constrained import put_prior
from ..migration import complete_state

_REACH = 9.0  # how far an output's log noise may move from where the data put it


class ScaledNoise(gpytorch.Module):
    """Gaussian noise whose variance is a learned scale, `noise`, times known weights.

    Args:
        weights: they broadcast to `y`.
        shape: such as `(1, 1, outputs)`, for one learned scale in each of its entries.
        noise_prior: a GPyTorch prior on the scale.
        noise_constraint: a GPyTorch constraint on it.
    """

    def __init__(
        self,
        weights: Any = 1.0,
        shape: Sequence[int] = (),
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("weights", as_tensor(weights, "weights").double())
        self.register_parameter("raw_noise", torch.nn.Parameter(torch.zeros(tuple(shape))))
        self.register_constraint("raw_noise", noise_constraint or GreaterThan(1e-6))
        if noise_prior is not None:
            put_prior(self, "noise_prior", noise_prior, "noise")

    @property
    def noise(self) -> Tensor:
        return self.raw_noise_constraint.transform(self.raw_noise)

    @noise.setter
    def noise(self, value: float | Tensor) -> None:
        value = torch.as_tensor(value, dtype=self.raw_noise.dtype, device=self.raw_noise.device)
        self.initialize(raw_noise=self.raw_noise_constraint.inverse_transform(value))


class OutputNoise(GaussianLikelihood):
    """The variance is `noise` times each output's entry of `weights`, which are all one until `part` is called.

    `shape` is that of the grid, with ones but along the outputs.
    """

    def __init__(self, shape: Sequence[int], **options: Any) -> None:
        super().__init__(**options)
        self.register_buffer("units", torch.ones(tuple(shape)))
        self.register_parameter("raw_log_ratio", torch.nn.Parameter(torch.zeros(tuple(shape)), requires_grad=False))
        self.register_constraint("raw_log_ratio", Interval(-_REACH, _REACH, transform=None))

    @property
    def weights(self) -> Tensor:
        return self.units.double() * self.raw_log_ratio.double().exp()

    def part(self, variances: Tensor) -> None:
        self.units.copy_(variances.view_as(self.units))
        self.raw_log_ratio.requires_grad_()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        complete_state(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *arguments)


GAUSSIAN = (GaussianLikelihood, FixedNoiseGaussianLikelihood, MultitaskGaussianLikelihood, ScaledNoise)


def task_axis(likelihood: MultitaskGaussianLikelihood, grid: Sequence[int]) -> int:
    """The last axis of a `grid` of that shape that has a point for each task."""
    fitting = [axis for axis, size in enumerate(grid) if size == likelihood.num_tasks]
    if not fitting:
        raise ValueError(f"The likelihood has {likelihood.num_tasks} tasks, but the grid has the shape {tuple(grid)}.")
    return fitting[-1]


def task_covariance(likelihood: MultitaskGaussianLikelihood) -> Tensor:
    """Of the noise between the tasks, ``(*batch, tasks, tasks)``."""
    shared = likelihood.noise.double() if likelihood.has_global_noise else 0
    if likelihood.has_task_noise and likelihood.rank:
        matrix = likelihood.task_noise_covar.double()
        return matrix + torch.diag_embed(shared + torch.zeros_like(matrix[..., 0]))
    own = (
        likelihood.task_noises.double()
        if likelihood.has_task_noise
        else likelihood.noise.new_zeros(likelihood.num_tasks)
    )
    return torch.diag_embed(own + shared)


def is_correlated(likelihood: Any) -> bool:
    """Whether its noise is correlated between tasks."""
    return isinstance(likelihood, MultitaskGaussianLikelihood) and likelihood.has_task_noise and likelihood.rank > 0


def _known(likelihood: Any, shape: Sequence[int], axes: int) -> tuple[str, Tensor] | None:
    if isinstance(likelihood, ScaledNoise):
        return "weights", likelihood.weights
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        noise, grid = likelihood.noise_covar.noise, torch.Size(shape[-axes:])
        flattened = noise.shape[-1:] == (grid.numel(),) and noise.dim() < len(shape)
        return "noise", noise.unflatten(-1, grid) if flattened else noise
    return None


def check_noise(likelihood: Any, y: Tensor, axes: int) -> None:
    if (known := _known(likelihood, y.shape, axes)) is not None:
        name, values = known
        check_broadcasts(values, y.shape, name)
        refuse(
            ~(values.isfinite() & (values > 0)) & ~y.isnan(), values, name, "it must be positive where y is observed"
        )
    if isinstance(likelihood, ScaledNoise):
        check_broadcasts(likelihood.raw_noise, y.shape, "ScaledNoise's shape")


def noise_variance(likelihood: Any, shape: Sequence[int], axes: int) -> Tensor:
    """The variance, broadcastable to ``(*batch, *grid)``. It is NaN on gaps where the user left it so."""

    def per_member(noise: Tensor) -> Tensor:
        return noise.double().reshape(*noise.shape[:-1], *[1] * axes)

    known = _known(likelihood, shape, axes)
    if isinstance(likelihood, MultitaskGaussianLikelihood):
        variances, along = task_covariance(likelihood).diagonal(dim1=-2, dim2=-1), task_axis(likelihood, shape[-axes:])
        return variances.reshape(*variances.shape[:-1], *(-1 if axis == along else 1 for axis in range(axes)))
    if isinstance(likelihood, OutputNoise):
        weights = likelihood.weights
        shared = not likelihood.raw_log_ratio.requires_grad and bool((weights == 1).all())
        return per_member(likelihood.noise) if shared else per_member(likelihood.noise) * weights
    if known is None:
        return per_member(likelihood.noise)
    values = known[1].double()
    if not values.requires_grad and bool((values == values.flatten()[0]).all()):
        values = values.flatten()[0]  # constant noise allows the fastest methods
    if isinstance(likelihood, ScaledNoise):
        usable = values.isfinite()
        return torch.where(usable, likelihood.noise.double() * torch.where(usable, values, 1), values)
    return values if likelihood.second_noise_covar is None else values + per_member(likelihood.second_noise)
