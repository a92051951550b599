"""Local averages on a grid with gaps. They need no model, and so can prepare the data for one and check it."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .grid import Grid, nearest_points

_RANKS = 256  # of the nearest sites that are ever looked at
_COARSER_WORTH = 10.0  # observations, as a prior for the next finer average


class Neighbours:
    """`space` and `time` list the axes along which cells have neighbours."""

    def __init__(self, grid: Grid) -> None:
        self._axes, last = grid.all_axes, len(grid.axes)
        placed = [kind in ("sites", "line") and len(x) > 1 for x, kind in zip(grid.axes, grid.kinds, strict=True)]
        self.space = [axis for axis, real in enumerate(placed) if real] + [last] * (last in grid.map_axes)
        self.time = [last] * (last not in grid.map_axes and len(grid.times) > 1)
        self.groups = [axes for axes in (self.space, self.time) if axes]
        # The axes along which a gap is wide or narrow: a map's, a table's hours, or time.
        lines = [axis for axis in self.space if last > 1 and axis < last and grid.kinds[axis] == "line"]
        self.adjoining = list(grid.map_axes) or lines or self.time or self.space
        self._circle = None
        if grid.plane is not None and grid.plane.spherical:
            lon = self._axes[grid.plane.axes[1]]
            self._circle = grid.plane.axes[1] if (lon.max() - lon.min()) * (1 + 1.5 / len(lon)) >= 360 else None
        self._ranked = {
            axis: nearest_points(points, points, min(len(points), _RANKS + 1))
            for axis, points in enumerate(self._axes)
            if axis in self.space and points.shape[1] > 1
        }

    def _table(self, axis: int, stride: int, reach: int) -> Tensor:
        """``(neighbours, n)``, where n stands for none."""
        if axis in self._ranked:
            return self._ranked[axis][:, stride::stride][:, : 4 * reach**2].mT
        order = self._axes[axis][:, 0].argsort()
        offsets = stride * torch.arange(1, reach + 1, device=order.device)[:, None]
        ranks = order.argsort() + torch.cat([-offsets, offsets])
        ranks = ranks % len(order) if axis == self._circle else ranks
        return torch.where((ranks >= 0) & (ranks < len(order)), order[ranks.clamp(0, len(order) - 1)], len(order))

    def _shifted(self, x: Tensor, axis: int, stride: int, reach: int, absent: float) -> Iterator[Tensor]:
        padded = torch.cat([x, torch.full_like(x.narrow(axis, 0, 1), absent)], axis)
        return (padded.index_select(axis, row) for row in self._table(axis, stride, reach))

    def around(self, x: Tensor, axes: Sequence[int], reach: int = 1) -> Tensor:
        """Each cell's neighbours' values, ``(neighbours, *grid)``, NaN where there is none."""
        return torch.stack([values for axis in axes for values in self._shifted(x, axis, 1, reach, torch.nan)])

    def beside(self, seen: Tensor) -> Tensor:
        """Whether a cell is observed, or next to one that is."""
        shifted = (x for axis in self.adjoining for x in self._shifted(seen, axis, 1, 1, False))
        return torch.stack([seen, *shifted]).any(0)

    def _widening(self, totals: Tensor, counts: Tensor, axes: Sequence[int]) -> Iterator[tuple[Tensor, Tensor]]:
        """Both, summed under a tent that doubles its reach each time, until it spans the axes."""
        for level in range(max((len(self._axes[axis]) for axis in axes), default=0).bit_length()):
            for axis in axes:
                totals, counts = (
                    sum((near / 2 for near in self._shifted(x, axis, 1 << level, 1, 0)), x) for x in (totals, counts)
                )
            yield totals, counts

    def nearest_mean(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        """`x`, with each gap given the mean of the observed cells in the smallest tent that holds any."""
        for totals, counts in self._widening(x.nan_to_num(0), (~x.isnan()).to(x.dtype), axes):
            x = torch.where(x.isnan(), totals / counts, x)
            if not x.isnan().any():
                break
        return x

    def local_mean(self, totals: Tensor, counts: Tensor, axes: Sequence[int], levels: slice, prior: Tensor) -> Tensor:
        """The mean under the finest tent of `levels`, drawn to coarser ones and to `prior` where data are few."""
        tents = [(totals, counts), *itertools.islice(self._widening(totals, counts, axes), levels.stop - 1)]
        for total, count in reversed(tents[levels] or tents[-1:]):
            prior = (total + _COARSER_WORTH * prior) / (count + _COARSER_WORTH)
        return prior

    def roughness(self, anomalies: Tensor, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        """How far cells lie from their neighbours along `axes`, as log mean squares relative to the whole grid's.

        Returns that of each place, ``(*space, 1)``, and what each cell's surroundings and step add, ``(2, *grid)``.
        """
        squares = (anomalies - self.around(anomalies, axes).nanmean(0)).square_()
        counts = (~squares.isnan()).to(squares.dtype)
        squares = (squares / squares.nanmean().clamp_min(1e-30)).clamp_(1e-4, 50).nan_to_num_(0)
        mapped = [axis for axis in self.adjoining if axis not in self.time]
        totals = [x.sum(-1, keepdim=True) if self.time else x for x in (squares, counts)]
        place = self.local_mean(totals[0], totals[1], mapped, slice(2 if self.time else 4, 7), squares.new_ones(()))
        squares = squares / place
        local = self.local_mean(squares, counts, self.adjoining, slice(2, 7), squares.new_ones(()))
        shape = [1] * (squares.dim() - 1) + [squares.shape[-1] if self.time else 1]
        totals = [x.sum_to_size(shape) for x in (squares, counts)]
        step = self.local_mean(totals[0], totals[1], self.time, slice(1, 3), squares.new_ones(()))
        return place.log(), torch.stack([local, step.expand_as(local)]).log_()

    def noisiness(self, anomalies: Tensor) -> Tensor:
        """Each place's log roughness in space, without what lasts from step to step: a front is no noise."""
        changes = anomalies - self.around(anomalies, self.time).nanmean(0) if self.time else anomalies
        return self.roughness(changes, self.space)[0]


def persistence(x: Tensor) -> float:
    """The correlation between successive steps of the last axis; NaN if no two are observed."""
    return float(1 - x.diff(dim=-1).square().nanmean() / (2 * (x - x.nanmean()).square().nanmean()))
