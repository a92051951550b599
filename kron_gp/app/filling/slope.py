"""The trend of a map or a short record, whose places have too few values for levels of their own."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .grid import Grid, carried

_FEWEST = 50  # observed cells, for a tilt


def _features(axes: Sequence[Tensor], tilted: Sequence[int], spherical: bool) -> list[Tensor]:
    """Each broadcasts to the grid. On the sphere they are a profile from pole to pole."""
    lines = [axes[axis].view(-1, *[1] * (len(axes) - axis - 1)) for axis in tilted]
    return [torch.deg2rad(lines[0]).sin() ** power for power in (1, 2)] if spherical and lines else lines


@dataclass
class Slope:
    """A level for each depth or variable, and a tilt across the map. It is known too well to add variance."""

    axes: list[Tensor]  # time last
    levels: Tensor
    tilted: list[int]
    spherical: bool
    weights: Tensor

    @staticmethod
    def fit(grid: Grid, y: Tensor) -> "Slope":
        seen = ~y.isnan()
        tilted = list(grid.plane.axes) if grid.plane and seen.sum() >= _FEWEST else []
        spherical = grid.plane is not None and grid.plane.spherical
        shape = layers(grid)
        counts = seen.double().sum_to_size(shape)

        def level(x: Tensor) -> Tensor:
            x = torch.where(seen, x, 0)
            return (x.sum_to_size(shape) + 1e-9 * x.sum() / counts.sum()) / (counts + 1e-9)

        features, weights = _features(grid.all_axes, tilted, spherical), y.new_zeros(0)
        if features:
            design = torch.stack([(x - level(x)).expand_as(y)[seen] for x in features], 1)
            weights = torch.linalg.pinv(design.mT @ design, rtol=1e-10) @ (design.mT @ (y - level(y))[seen])
        tilt = sum((weight * x for weight, x in zip(weights, features, strict=True)), y.new_zeros(()))
        return Slope(grid.all_axes, level(y - tilt), tilted, spherical, weights)

    def at(self, axes: Sequence[Tensor] | None, times: Tensor) -> tuple[Tensor, Tensor]:
        """As `Trend.at`."""
        wanted = [*(self.axes[:-1] if axes is None else axes), times[:, None]]
        mean = carried(self.levels, self.axes, wanted)
        for weight, x in zip(self.weights, _features(wanted, self.tilted, self.spherical), strict=True):
            mean = mean + weight * x
        return mean.expand(*map(len, wanted)), mean.new_zeros(())


def layers(grid: Grid) -> list[int]:
    """The grid's shape, with ones but along axes whose steps may hold different things, like depths or variables."""
    mapped = grid.plane.axes if grid.plane else ()
    distinct = ("category", "line") if mapped else ("category",)
    sizes = [
        grid.y.shape[axis] if kind in distinct and axis not in mapped else 1 for axis, kind in enumerate(grid.kinds)
    ]
    return [*sizes, 1]
