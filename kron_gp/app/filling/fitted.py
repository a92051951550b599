"""All that `fill` has learned, and the predictions that follow from it."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...internals import standard_gamma
from ...library import predictive_of
from ...linalg import memory
from .calibration import Calibration
from .censoring import Rest
from .draws import normal
from .grid import Grid, by_variable, joined
from .recipe import Moments, Recipe
from .response import Response
from .scales import Scale, count_moments

_FAR_BELOW = -1e4  # any lower bound, on the standardised scale


@dataclass
class Blend:
    """On the training grid the fill is `kept` times the model's mean plus `values`, with `factor` on its variance."""

    kept: Tensor
    values: Tensor
    factor: Tensor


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
    responses: Sequence[Response | None] = ()  # to the covariates beyond their linear effects, for each layer
    blend: Blend | None = None
    rests: Sequence[Rest | None] = ()  # for each layer

    @property
    def leader(self) -> Recipe:
        return self.members[0]

    @torch.no_grad()
    def moments(self, grid: Grid, axes: list[Tensor] | None, offset: Tensor | None) -> tuple[Moments, Tensor]:
        """At all the `axes`, or on the training grid; and the factor that validation put on the variances.

        `offset` is the covariates' effect there.
        """
        found = self.leader.moments(axes)
        others = [member.mean_given(member.posterior(axes).mean, axes) for member in self.members[1:]]
        mean, widening = pooled([found.mean, *others], self.shares, found.variance + found.noise)
        factor = mean.new_ones(())
        blend = self.blend if axes is None else None
        mean = mean if blend is None else blend.kept * mean + blend.values
        mean = mean if offset is None else mean + offset
        if self.calibration is not None:
            factor = self.calibration.factor(
                mean, (widening * (found.variance + found.noise)).expand_as(mean), grid, axes
            )
        factor = factor * widening * (1 if blend is None else blend.factor)
        if any(self.rests):
            times = grid.times if axes is None else axes[-1][:, 0]
            resting = torch.stack([rest.at(times) if rest else times.isnan() for rest in self.rests])
            mean = torch.where(resting, _FAR_BELOW, mean)
        mean, variance, noise = torch.broadcast_tensors(mean, found.variance * factor, found.noise * factor)
        return Moments(mean, variance, noise, found.error), factor

    def _each(self, *tensors: Tensor) -> Iterator[tuple[Scale, list[Tensor]]]:
        parts = [by_variable(x, len(self.scales)) for x in tensors]
        return ((scale, [part[number] for part in parts]) for number, scale in enumerate(self.scales))

    def values(self, z: Tensor) -> Tensor:
        """From the model's scale to the data's units."""
        if not self.leader.model.has_gaussian_noise:
            return z.exp()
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
        return self.values(moments.mean + z * (moments.variance + moments.noise).sqrt())

    @torch.no_grad()
    def samples(
        self, moments: Moments, factor: Tensor, count: int, noise: bool, source: torch.Generator
    ) -> Iterator[Tensor]:
        """Joint draws on the training grid, in the data's units, some at a time."""
        posterior, likelihood = self.leader.posterior().refined, self.leader.model.likelihood
        for chunk in memory.chunks(count, moments.mean.numel(), memory.working_set(moments.mean.device, 2**23)):
            z = moments.mean + factor.sqrt() * self.leader.deviations(posterior, chunk.stop - chunk.start, source)
            if self.leader.model.has_gaussian_noise:
                yield self.values(z + moments.noise.sqrt() * normal(z.shape, z, source) if noise else z)
            elif noise:
                dispersion = likelihood.dispersion.expand_as(z)
                yield torch.poisson(z.exp() * standard_gamma(dispersion, source) / dispersion, source)
            else:
                yield z.exp()


def pooled(means: Sequence[Tensor], shares: Sequence[float], variance: Tensor) -> tuple[Tensor, Tensor]:
    """The average of the members' `means`, and the factor by which their disagreement widens the `variance`."""
    if len(means) == 1:
        return means[0], variance.new_ones(())
    mean = functools.reduce(torch.add, (share * x for share, x in zip(shares, means, strict=True)))
    apart = functools.reduce(torch.add, (share * (x - mean).square() for share, x in zip(shares, means, strict=True)))
    return mean, 1 + apart / variance.clamp_min(1e-300)


def effect(weights: Tensor, responses: Sequence[Response | None], covariates: Tensor, times: Tensor) -> Tensor:
    """Σ weight · covariate on the grid, plus each layer's response. Layers share the `covariates` ``(p, *grid)``."""
    layers = list((covariates.movedim(0, -1) @ weights).unbind(-1))
    for number, response in enumerate(responses):
        layers[number] = layers[number] + (0 if response is None else response.at(covariates, times))
    return joined(layers)
