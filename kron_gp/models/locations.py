"""The place that a prediction is for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..inference.points import at_points
from ..inference.problem import Prior
from ..inference.targets import OnGrid, Target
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

    def by_output(self, values: Tensor) -> Tensor:
        """Values that vary along an axis of numbered outputs alone, at the outputs here."""
        count = len(self.training)
        along = [-1 if size > 1 else 1 for size in values.shape[-count:]]
        picked = values.flatten(-count)[..., self.axes[along.index(-1)][:, 0].long()]
        return picked if self.scattered else picked.view(*picked.shape[:-1], *along)

    def prior_mean(self, mean: Any) -> Tensor:
        covariates = self.covariates
        if covariates is None and isinstance(mean, CovariateMean):
            covariates = torch.stack([self.carried_over(c, "covariates") for c in mean.covariates.unbind(-1)], -1)
        return mean_values(mean, self.axes, self.scattered, covariates)
