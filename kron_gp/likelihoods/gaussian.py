"""Gaussian noise on a grid."""

from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import Prior
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, refuse


class ScaledNoise(gpytorch.Module):
    """Gaussian noise of variance ``noise * weights``: a learned scale times known weights that broadcast to `y`.

    With `shape`, such as ``(1, 1, outputs)``, there is one learned scale for each of its entries.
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
            self.register_prior("noise_prior", noise_prior, "noise")

    @property
    def noise(self) -> Tensor:
        return self.raw_noise_constraint.transform(self.raw_noise)

    @noise.setter
    def noise(self, value: float | Tensor) -> None:
        value = torch.as_tensor(value, dtype=self.raw_noise.dtype, device=self.raw_noise.device)
        self.initialize(raw_noise=self.raw_noise_constraint.inverse_transform(value))


GAUSSIAN = (GaussianLikelihood, FixedNoiseGaussianLikelihood, ScaledNoise)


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
    if known is None:
        return per_member(likelihood.noise)
    values = known[1].double()
    if not values.requires_grad and bool((values == values.flatten()[0]).all()):
        values = values.flatten()[0]  # constant noise allows the fastest methods
    if isinstance(likelihood, ScaledNoise):
        usable = values.isfinite()
        return torch.where(usable, likelihood.noise.double() * torch.where(usable, values, 1), values)
    return values if likelihood.second_noise_covar is None else values + per_member(likelihood.second_noise)
