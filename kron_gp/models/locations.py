"""The place that a prediction is for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..inference.points import at_points
from ..inference.problem import Prior
from ..inference.targets import OnGrid, Target
from ..kernels.rows import distinct
from ..kernels.spans import Spans
from . import inputs
from .means import CovariateMean, mean_values


@dataclass(frozen=True, eq=False)
class Locations:
    """A grid, or scattered points split into each axis's columns."""

    training: Sequence[Tensor]
    axes: Sequence[Tensor]
    scattered: bool
    covariates: Any = None

    @staticmethod
    def grid(training: Sequence[Tensor], axes: Sequence[Any] | None, covariates: Any = None) -> "Locations":
        axes = training if axes is None else inputs.check_axes(axes, training[0].device, training)
        return Locations(training, axes, False, covariates)

    @staticmethod
    def points(training: Sequence[Tensor], points: Any, covariates: Any = None) -> "Locations":
        return Locations(training, inputs.check_points(points, training), True, covariates)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.axes[0]),) if self.scattered else tuple(map(len, self.axes))

    def target(self, prior: Prior, spans: Spans) -> Target:
        if self.scattered:
            return at_points(prior, spans.points(self.axes))
        return OnGrid(prior, None if self.axes is self.training else spans.axes(self.axes))

    def carried_over(self, values: Tensor, name: str) -> Tensor:
        """Per-cell training values, if they do not vary along any axis that differs here."""
        count = len(self.training)
        values = values.reshape((1,) * (count - values.dim()) + values.shape)
        for old, new, size in zip(self.training, self.axes, values.shape[-count:], strict=True):
            if size > 1 and (self.scattered or not torch.equal(old, new)):
                raise ValueError(f"The model's {name} belongs to the training grid. Pass {name}= for this one.")
        return values.flatten(-count) if self.scattered else values

    def coordinate(self, axis: int) -> Tensor:
        """The first column of that `axis`, so that it broadcasts to `shape`."""
        shape = [-1 if number == axis % len(self.axes) else 1 for number in range(len(self.axes))]
        return self.axes[axis][:, 0].view([-1] if self.scattered else shape)

    def by_output(self, values: Tensor) -> Tensor:
        """Values that vary along an axis of numbered outputs alone, at the outputs here."""
        count = len(self.training)
        along = [-1 if size > 1 else 1 for size in values.shape[-count:]]
        picked = values.flatten(-count)[..., self.axes[along.index(-1)][:, 0].long()]
        return picked if self.scattered else picked.view(*picked.shape[:-1], *along)

    def covariates_of(self, mean: Any) -> Any:
        """Those that were given, or else a `CovariateMean`'s own, if they carry over."""
        if self.covariates is None and isinstance(mean, CovariateMean):
            return torch.stack([self.carried_over(c, "covariates") for c in mean.covariates.unbind(-1)], -1)
        return self.covariates

    def prior_mean(self, mean: Any) -> Tensor:
        return mean_values(mean, self.axes, self.scattered, self.covariates_of(mean))

    def outputs(self, axis: int) -> tuple[Tensor, Tensor]:
        """For each point, flat: the number of its output along `axis`, and that of its place along the other axes."""
        if self.scattered:
            others = torch.cat([torch.zeros_like(x) if n == axis else x for n, x in enumerate(self.axes)], 1)
            return self.axes[axis][:, 0].long(), distinct(others)[1]
        cells = torch.arange(math.prod(self.shape), device=self.axes[0].device).view(self.shape)
        numbers = self.axes[axis][:, 0].long().view(-1, *[1] * (len(self.shape) - axis - 1))
        return numbers.expand(self.shape).flatten(), distinct(
            cells.narrow(axis, 0, 1).expand(self.shape).reshape(-1, 1)
        )[1]
