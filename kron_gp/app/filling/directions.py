"""Directions, which are modelled as two variables: their cosine and their sine."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor

_NODES, _STRIDE = 6765, 4181  # a Fibonacci lattice, on which to integrate over both components
_RATIOS = 64  # tabulated, of a vector's deviation to its length


class Circle(NamedTuple):
    """Angles run from `start` through one whole `turn`, such as 360."""

    start: float
    turn: float

    def components(self, angles: Any) -> list[Any]:
        """The cosine and the sine of an array."""
        radians = angles.astype(float) * (2 * math.pi / self.turn)
        return [numpy.cos(radians), numpy.sin(radians)]

    def wrapped(self, angles: Any) -> Any:
        return (angles - self.start) % self.turn + self.start

    def angle(self, pair: Tensor) -> Tensor:
        """Of vectors whose two components lie along the axis before the last."""
        return self.wrapped(torch.atan2(pair[..., 1:, :], pair[..., :1, :]) * (self.turn / (2 * math.pi)))

    def shortest(self, differences: Any) -> Any:
        """The same differences of angles, taken the short way round."""
        return (differences + self.turn / 2) % self.turn - self.turn / 2

    def scatter(self, mean: Tensor, variance: Tensor, statistic: Callable[[Tensor], Tensor]) -> Tensor:
        """A `statistic` of the angle between a Gaussian vector and its mean. It maps rows of angles to one value each.

        That angle depends only on the ratio of the deviation across the mean to its length, so a table serves.
        """
        squares = mean.square() + 1e-300
        length = squares.sum(-2, keepdim=True)
        across = (variance * squares.flip(-2)).sum(-2, keepdim=True) / length
        place = torch.atan2(across.sqrt(), length.sqrt()) * (2 * _RATIOS / math.pi)
        steps = torch.linspace(0, math.pi / 2, _RATIOS + 1, dtype=mean.dtype, device=mean.device)[:, None]
        nodes = torch.special.ndtri((torch.arange(_NODES).to(mean) + 0.5) / _NODES)
        along = nodes[torch.arange(_NODES, device=mean.device) * _STRIDE % _NODES]
        table = statistic(torch.atan2(steps.sin() * nodes, steps.cos() + steps.sin() * along))
        below = place.nan_to_num(0).long().clamp_max(_RATIOS - 1)
        return torch.lerp(table[below], table[below + 1], place - below) * (self.turn / (2 * math.pi))


@dataclass(frozen=True)
class Variables:
    """From the model's layers, which lie along the axis before the last, to the user's variables.

    `circles` has an entry for each variable: None for a plain one, which is one layer, while a direction is two.
    """

    names: Sequence[str]
    circles: Sequence[Circle | None]

    @property
    def layer_names(self) -> list[str]:
        pairs = zip(self.names, self.circles, strict=True)
        return [layer for name, circle in pairs for layer in ([f"cos {name}", f"sin {name}"] if circle else [name])]

    @property
    def widths(self) -> list[int]:
        return [1 if circle is None else 2 for circle in self.circles]

    @property
    def sines(self) -> list[int]:
        """The layers that are the second of a pair."""
        return [sum(self.widths[:number]) + 1 for number, circle in enumerate(self.circles) if circle]

    def each(self, *layered: Tensor) -> Iterator[tuple[Circle | None, list[Tensor]]]:
        """Each variable's circle, and its part of each tensor."""
        parts = [x.split(self.widths, -2) if sum(self.widths) > 1 else [x] for x in layered]
        return ((circle, [part[number] for part in parts]) for number, circle in enumerate(self.circles))

    def values(self, layered: Tensor) -> list[Tensor]:
        return [x if circle is None else circle.angle(x) for circle, (x,) in self.each(layered)]

    def errors(self, predicted: Tensor, truth: Tensor) -> list[Tensor]:
        return [
            own - true if circle is None else circle.shortest(circle.angle(own) - circle.angle(true))
            for circle, (own, true) in self.each(predicted, truth)
        ]

    def deviations(self, mean: Tensor, variance: Tensor) -> list[Tensor]:
        """For a direction, the root mean square of its angle from the mean."""
        return [
            spread.sqrt() if circle is None else circle.scatter(centre, spread, lambda x: x.square().mean(1).sqrt())
            for circle, (centre, spread) in self.each(mean, variance)
        ]

    def quantiles(self, layered: Tensor, mean: Tensor, variance: Tensor, level: float) -> list[Tensor]:
        """From each layer's own quantiles. Those of a direction count round the circle from opposite its mean."""
        return [
            own
            if circle is None
            else circle.wrapped(circle.angle(centre) + circle.scatter(centre, spread, lambda x: x.quantile(level, 1)))
            for circle, (own, centre, spread) in self.each(layered, mean, variance)
        ]
