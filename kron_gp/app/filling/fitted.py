"""All that `fill` has learned, and the predictions that follow from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...internals import standard_gamma
from ...library import predictive_of
from ...linalg import memory
from .calibration import Calibration
from .draws import normal
from .grid import Grid
from .recipe import Moments, Recipe
from .scales import Scale, count_moments


def by_variable(x: Tensor, count: int) -> Sequence[Tensor]:
    """Several variables lie along the axis before the last, which each part keeps."""
    return x.split(1, -2) if count > 1 else [x]


def joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts), -2) if len(parts) > 1 else parts[0]


@dataclass
class Fitted:
    """The mean is the average of the `members`, by their `shares`. The first, which has the largest, gives the rest."""

    members: list[Recipe]
    shares: list[float]
    scales: list[Scale]  # one for each variable
    effects: Tensor | None = None  # of the covariates, (covariates, variables)
    calibration: Calibration | None = None
    spikes: Tensor | None = None
    notes: dict[str, str] = field(default_factory=dict)
    scores: dict[str, list[float]] = field(default_factory=dict)  # on the validation cells, for each variable

    @property
    def leader(self) -> Recipe:
        return self.members[0]

    @torch.no_grad()
    def moments(self, grid: Grid, axes: list[Tensor] | None, covariates: Tensor | None) -> tuple[Moments, Tensor]:
        """At all the `axes`, or on the training grid; and the factor that calibration put on the variances."""
        found = self.leader.moments(axes)
        mean, factor = self.shares[0] * found.mean, found.mean.new_ones(())
        for share, member in zip(self.shares[1:], self.members[1:], strict=True):
            mean = mean + share * member.mean_given(member.posterior(axes).mean, axes)
        if self.effects is not None and covariates is not None:
            mean = mean + effect(self.effects, covariates)
        if self.calibration is not None:
            factor = self.calibration.factor(mean, (found.variance + found.noise).expand_as(mean), grid, axes)
        mean, variance, noise = torch.broadcast_tensors(mean, found.variance * factor, found.noise * factor)
        return Moments(mean, variance, noise, found.error), factor

    def _each(self, *tensors: Tensor) -> Iterator[tuple[Scale, list[Tensor]]]:
        parts = [by_variable(x, len(self.scales)) for x in tensors]
        return ((scale, [part[number] for part in parts]) for number, scale in enumerate(self.scales))

    def _values(self, z: Tensor) -> Tensor:
        return joined([scale.value(x) for scale, (x,) in self._each(z)])

    @torch.no_grad()
    def in_units(self, moments: Moments) -> list[Tensor]:
        """An observation's mean; the variance without noise; and that with it."""
        if not self.leader.model.has_gaussian_noise:
            return list(count_moments(moments.mean, moments.variance, self.leader.model.likelihood.dispersion))
        each = [scale.moments(*parts) for scale, parts in self._each(moments.mean, moments.variance, moments.noise)]
        return [joined(parts) for parts in zip(*each, strict=True)]

    @torch.no_grad()
    def quantile(self, moments: Moments, level: float) -> Tensor:
        """Of an observation."""
        if not self.leader.model.has_gaussian_noise:
            likelihood = self.leader.model.likelihood.with_size(moments.mean.new_ones(()))
            interval = predictive_of(moments.mean, moments.variance, likelihood).interval(abs(2 * level - 1) or 1e-9)
            return interval[level > 0.5]
        z = torch.special.ndtri(moments.mean.new_tensor(level))
        return self._values(moments.mean + z * (moments.variance + moments.noise).sqrt())

    @torch.no_grad()
    def samples(
        self, moments: Moments, factor: Tensor, count: int, noise: bool, source: torch.Generator
    ) -> Iterator[Tensor]:
        """Joint draws on the training grid, in the data's units, some at a time."""
        posterior, likelihood = self.leader.posterior().refined, self.leader.model.likelihood
        for chunk in memory.chunks(count, moments.mean.numel(), memory.working_set(moments.mean.device, 2**23)):
            z = moments.mean + factor.sqrt() * self.leader.deviations(posterior, chunk.stop - chunk.start, source)
            if self.leader.model.has_gaussian_noise:
                yield self._values(z + moments.noise.sqrt() * normal(z.shape, z, source) if noise else z)
            elif noise:
                dispersion = likelihood.dispersion.expand_as(z)
                yield torch.poisson(z.exp() * standard_gamma(dispersion, source) / dispersion, source)
            else:
                yield z.exp()


def effect(weights: Tensor, covariates: Tensor) -> Tensor:
    """Σ weight · covariate on the grid, for `covariates` ``(p, *grid)`` that all variables share."""
    total = covariates.movedim(0, -1) @ weights
    return total[..., 0] if weights.shape[1] == 1 else total[..., 0, :, :].mT
