"""Data ready to model, and the geometry that the stages of `fill` share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...linalg import memory
from .trend import Ramp, Season

_MOSTLY = 0.7  # a share of the cells
_LONG_AT_SITES, _LONG_ON_MAPS = 10, 24  # observations at a typical place, for it to get a level of its own


def by_variable(x: Tensor, count: int) -> Sequence[Tensor]:
    """Several variables lie along the axis before the last, which each part keeps."""
    return x.split(1, -2) if count > 1 else [x]


def joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts), -2) if len(parts) > 1 else parts[0]


@dataclass(frozen=True)
class Plane:
    """The two axes of a grid that make a map. On the sphere they hold latitude and longitude, in degrees."""

    axes: tuple[int, int]
    spherical: bool = False
    certain: bool = True  # false where only the array's shape suggests a map


@dataclass
class Grid:
    """`y` is ``(*space, times)``. In an array without time, another axis takes the place of `times`."""

    axes: list[Tensor]
    kinds: list[str]  # "sites" (scattered), "line", or without geometry "category" (a few) and "unplaced" (many)
    times: Tensor  # in steps
    seasons: list[Season]
    y: Tensor
    ramp: Ramp | None = None
    plane: Plane | None = None
    wanted: Tensor | None = None  # false on the cells to leave empty
    log_exposure: Tensor | None = None  # of counts
    layers: int = 1  # along the axis before the last: one for each variable, and two for a direction
    sines: Sequence[int] = ()  # the layers that make a direction together with the one before

    def holding(self, y: Tensor) -> Self:
        return replace(self, y=y)

    def without(self, cells: Tensor) -> Self:
        return self.holding(self.y.masked_fill(cells, torch.nan))

    def each_layer(self) -> list[Self]:
        return [replace(self, y=y, layers=1, sines=()) for y in by_variable(self.y, self.layers)]

    @property
    def all_axes(self) -> list[Tensor]:
        return [*self.axes, self.times[:, None]]

    @property
    def timed(self) -> bool:
        """Whether the last axis is, or may be, time."""
        return self.plane is None or len(self.axes) not in self.plane.axes or not self.plane.certain

    @property
    def map_axes(self) -> tuple[int, ...]:
        return self.plane.axes if self.plane and (self.plane.certain or len(self.axes) > 1) else ()

    @property
    def along_tracks(self) -> bool:
        """Whether it may be a map, and has too few observations to be a set of series."""
        return self.plane is not None and not self.map_axes and bool(self.y.isnan().double().mean() > _MOSTLY)

    @property
    def long(self) -> bool:
        """Whether the records are long enough to give each place its own level and cycles."""
        counts = (~self.y.isnan()).sum(-1)
        typical = counts[counts > 0].double().sort().values[int((counts > 0).sum()) // 2]
        return self.timed and bool(typical >= (_LONG_ON_MAPS if self.map_axes else _LONG_AT_SITES))


@dataclass
class Pixels:
    """A map as one axis of pixels, after the grid's other axes. Only those that are `kept` are modelled."""

    axes: Sequence[int]
    kept: Tensor  # (rows, columns)

    @staticmethod
    def of(grid: Grid) -> "Pixels":
        assert grid.plane is not None
        wanted = ~grid.y.isnan() | (True if grid.wanted is None else grid.wanted)
        wanted = wanted.movedim(grid.plane.axes, (-2, -1))
        kept = wanted.reshape(-1, *wanted.shape[-2:]).any(0).contiguous()
        if kept.sum() < 2:  # since a single value stands for all pixels
            kept.view(-1)[:2] = True
        return Pixels(list(grid.plane.axes), kept)

    def model_axes(self, axes: Sequence[Tensor], whole: bool = False) -> list[Tensor]:
        """Pixels have the eastward coordinate first. With `whole`, none is left out."""
        pixels = torch.cartesian_prod(*(axes[axis][:, 0] for axis in self.axes)).flip(1)
        others = [points for axis, points in enumerate(axes) if axis not in self.axes]
        return [*others, pixels if whole else pixels[self.kept.flatten()]]

    def to_model(self, x: Tensor) -> Tensor:
        x = x.movedim(tuple(self.axes), (-2, -1))
        return x[..., 0] if x.shape[-2:].numel() == 1 else x.expand(*x.shape[:-2], *self.kept.shape)[..., self.kept]

    def to_grid(self, x: Tensor, sizes: Sequence[int]) -> Tensor:
        """From ``(..., *model)`` to ``(..., *sizes)``, with zeros on the pixels that were left out."""
        shape = [sizes[axis] for axis in self.axes]
        if x.shape[-1] == 1:
            x = x[..., None]
        elif x.shape[-1] == shape[0] * shape[1]:
            x = x.unflatten(-1, shape)
        else:
            x = x.new_zeros(*x.shape[:-1], *shape).masked_scatter_(self.kept, x)
        return x.movedim((-2, -1), tuple(axis - len(sizes) for axis in self.axes))


def nearest_points(points: Tensor, queries: Tensor, count: int) -> Tensor:
    """``(queries, count)``, nearest first, with every column in units of its spread."""
    units = points.std(0).nan_to_num(1).clamp_min(1e-12)
    chunks = memory.chunks(len(queries), len(points), 2**24)
    return torch.cat([torch.cdist(queries[c] / units, points / units).topk(count, largest=False)[1] for c in chunks])


def carried(x: Tensor, old: Sequence[Tensor], new: Sequence[Tensor]) -> Tensor:
    """Values on the leading `old` axes at the `new` ones: interpolated along lines, else the nearest site's."""
    for axis, (known, wanted) in enumerate(zip(old, new, strict=False)):
        if axis >= x.dim() or x.shape[axis] == 1 or torch.equal(known, wanted):
            continue
        if known.shape[1] > 1:
            x = x.index_select(axis, nearest_points(known, wanted, 1)[:, 0])
            continue
        marks, order = known[:, 0].sort()
        after = torch.searchsorted(marks, wanted[:, 0].contiguous()).clamp(1, len(marks) - 1)
        share = ((wanted[:, 0] - marks[after - 1]) / (marks[after] - marks[after - 1])).nan_to_num(0).clamp(0, 1)
        low, high = x.index_select(axis, order[after - 1]), x.index_select(axis, order[after])
        x = torch.lerp(low, high, share.view(-1, *[1] * (x.dim() - axis - 1)).to(x.dtype))
    return x
