"""Simple ways to fill gaps, to judge the model by. Each works on anomalies from the sites' own seasonal means."""

import torch
from torch import Tensor

from .candidates import Candidate
from .draws import generator, normal
from .fitting import fit_candidate
from .grid import Grid
from .neighbours import Neighbours
from .schedule import Schedule
from .trend import columns, site_regression


def climatology(grid: Grid) -> Tensor:
    """Where records are short, the mean of all places."""
    if not grid.long:
        return grid.y.nanmean().expand_as(grid.y)
    basis = columns(grid.times, grid.seasons, grid.ramp)
    return site_regression(grid.y, basis) @ basis.mT


def anomalies(grid: Grid) -> Tensor:
    return grid.y - climatology(grid)


def nearest_neighbours(grid: Grid, near: Neighbours) -> Tensor:
    """The mean of the nearest observed cells at the same step."""
    return climatology(grid) + near.nearest_mean(anomalies(grid), near.space).nan_to_num(0)


def completed(grid: Grid, near: Neighbours) -> Tensor:
    """The values, with each gap given the mean of its nearest ones, allowing for the cycles."""
    if not grid.y.isnan().any():
        return grid.y
    cycle = climatology(grid) if grid.seasons else grid.y.new_zeros(1)
    cycle = cycle - cycle.mean(-1, keepdim=True)
    values = grid.y - cycle
    for axes in near.groups:
        values = near.nearest_mean(values, axes)
    return values.nan_to_num(float(values.nanmean())) + cycle


def linear_interpolation(grid: Grid) -> Tensor:
    """Along time at each site; level beyond its first and last values."""
    mean, order = climatology(grid), grid.times.argsort()
    y, times = (grid.y - mean)[..., order], grid.times[order]
    steps = torch.arange(len(times), device=y.device).expand(y.shape)
    before = torch.where(y.isnan(), -1, steps).cummax(-1).values
    after = torch.where(y.isnan(), len(times), steps).flip(-1).cummin(-1).values.flip(-1)
    before, after = torch.where(before < 0, after, before), torch.where(after == len(times), before, after)
    before, after = before.clamp(0, len(times) - 1), after.clamp(0, len(times) - 1)
    share = ((times - times[before]) / (times[after] - times[before])).nan_to_num(0, 0, 0)
    return mean + torch.lerp(y.gather(-1, before), y.gather(-1, after), share).nan_to_num(0)[..., order.argsort()]


def kriging(grid: Grid) -> Tensor:
    """Each time step alone, with an anisotropic Matérn covariance and a nugget tuned by maximum likelihood."""
    mapped = bool(grid.map_axes)
    candidate = Candidate(
        [("matern32", "white")], own_levels=grid.long or not (mapped or len(grid.times) == 1), as_map=mapped
    )
    return fit_candidate(grid, Neighbours(grid), candidate, False, Schedule(effort=4)).mean


def iterated_eofs(grid: Grid) -> Tensor:
    """Fill the gaps from a truncated SVD until it settles, adding modes while that helps on held-back cells."""
    mean, source = climatology(grid), generator(grid.y.device)
    y = (grid.y - mean).flatten(0, -2)
    held = ~y.isnan() & (torch.rand(y.shape, generator=source, device=y.device) < 0.05)

    def settle(known: Tensor, estimate: Tensor, rank: int) -> Tensor:
        basis = normal((y.shape[1], min(rank + 4, *y.shape)), y, source)
        for _ in range(40):
            filled = torch.where(known.isnan(), estimate, known)
            left = torch.linalg.qr(filled @ basis).Q
            turn, values, basis = torch.linalg.svd(left.mT @ filled, full_matrices=False)
            estimate, basis = (left @ turn[:, :rank] * values[:rank]) @ basis[:rank], basis.mT
        return estimate

    estimate, rank = torch.zeros_like(y), 1
    best = float(y[held].square().mean()), estimate, 0
    while rank < min(y.shape) and rank <= 2 * best[2] + 2:
        estimate = settle(y.masked_fill(held, torch.nan), estimate, rank)
        best = min(best, (float((estimate - y)[held].square().mean()), estimate, rank), key=lambda entry: entry[0])
        rank = max(rank + 1, int(1.3 * rank))
    return mean + (settle(y, best[1], best[2]) if best[2] else best[1]).view_as(mean)


def quick_baselines(grid: Grid, near: Neighbours) -> dict[str, Tensor]:
    """Those that cost next to nothing, by name."""
    found = {"each place's usual value" if grid.long else "the overall mean": climatology(grid)}
    found |= {"the mean of the nearest cells": nearest_neighbours(grid, near)} if near.space else {}
    return found | ({"linear interpolation in time": linear_interpolation(grid)} if near.time else {})


BASELINES = {"per-step kriging": kriging, "iterated EOFs": iterated_eofs, "linear interpolation": linear_interpolation}
