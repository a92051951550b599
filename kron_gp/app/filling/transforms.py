"""Choosing each variable's transform on the validation cells."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .baselines import anomalies, climatology
from .candidates import candidates
from .censoring import NOTABLE
from .fitting import fit_candidate
from .grid import Grid, by_variable, joined
from .neighbours import Neighbours
from .scales import Bounds, Scale
from .schedule import Schedule
from .validation import Validation

_SKEWED = 0.75  # less skewed values are so far from zero, or so even, that a transform changes little
_CELLS = 100_000  # of a long record, about, that the choice looks at
_RUNS, _SHORTEST_RUN = 4, 24
_GAIN = 0.01  # in the error, for a transform to be worth having


def _options(y: Tensor, bounds: Bounds) -> list[str | None]:
    inside = y[(y > bounds[0]) & (y < bounds[1])]
    inside = inside if 0 < len(inside) < (1 - NOTABLE) * (~y.isnan()).sum() else y  # a bound alone makes no skew
    z = Scale.of(inside, None).modelled(inside)
    if bounds[0] < 0 or not z.pow(3).nanmean() > _SKEWED:
        return [None]
    return [None, "sqrt"] if (y == 0).any() else [None, "sqrt", "log"]


def standardised(y: Tensor, scales: Sequence[Scale]) -> Tensor:
    return joined([scale.modelled(x) for scale, x in zip(scales, by_variable(y, len(scales)), strict=True)])


def _sampled_steps(y: Tensor) -> Tensor | slice:
    """A few runs of steps, spread over the observations, with about `_CELLS` cells in all."""
    share, counts = _CELLS / y.numel(), (~y.isnan()).flatten(0, -2).sum(0)
    runs = min(max(int(share * len(counts) / _SHORTEST_RUN), 1), _RUNS)
    phases = (counts.cumsum(0) - counts / 2) / counts.sum() * runs % 1
    kept = (((phases - 0.5).abs() <= share / 2) & (counts > 0)).nonzero()[:, 0]
    return kept if share < 1 and len(kept) >= _SHORTEST_RUN else slice(None)


def _error(scale: Scale, predicted: Tensor, truth: Tensor, beside: Tensor) -> float:
    """The log of the geometric mean of the RMSE and the MAE, in narrow and in wide gaps."""
    total = 0.0
    for members in (beside, ~beside):
        if members.any():
            z, y = predicted[members], truth[members]
            errors = scale.moments(z, torch.zeros_like(z), (scale.modelled(y) - z).square().mean())[0] - y
            total += len(y) * float((errors.square().mean().sqrt() * errors.abs().mean() + 1e-300).log()) / 2
    return total / max(len(truth), 1)


@torch.no_grad()
def choose_scales(
    grid: Grid, bounds: Sequence[Bounds], validation: Validation | None, schedule: Schedule
) -> list[Scale]:
    """For layers in their own units, with those `bounds`.

    One rough model, fitted to the square roots, predicts under each.
    """
    count = grid.layers
    parts = zip(by_variable(grid.y, count), bounds, strict=True)
    options = [[Scale.of(y, transform, ends) for transform in _options(y, ends)] for y, ends in parts]
    if validation is None or max(map(len, options)) == 1:
        return [scales[0] for scales in options]
    shown = grid.y.masked_fill(validation.cells, torch.nan)

    def under(number: int) -> tuple[list[Scale], Grid]:
        scales = [each[min(number, len(each) - 1)] for each in options]
        return scales, grid.holding(standardised(shown, scales))

    every, grids = zip(*map(under, range(max(map(len, options)))), strict=True)
    residuals = torch.stack([anomalies(each) for each in grids])
    steps = slice(None) if grid.plane else _sampled_steps(shown)
    middle = replace(
        grid, times=grid.times[steps], y=residuals[1][..., steps], wanted=grid.wanted if grid.plane else None
    )
    first = replace(next(candidates(middle, middle.y, None, [])), own_levels=False, local_spread=False, learned=())
    recipe = fit_candidate(middle, Neighbours(middle), first, False, schedule, steps=6).recipe
    smoothed, errors = recipe.smoothed(residuals[..., steps]), []
    beside = torch.zeros_like(validation.cells).masked_scatter_(validation.cells, validation.beside)
    for number, (scales, transformed) in enumerate(zip(every, grids, strict=True)):
        tensors = (
            climatology(transformed)[..., steps] + smoothed[number],
            *(x[..., steps] for x in (grid.y, beside, validation.cells)),
        )
        each = zip(scales, *(by_variable(x, count) for x in tensors), strict=True)
        errors.append([_error(s, z[held], y[held], b[held]) + _GAIN * (number > 0) for s, z, y, b, held in each])
    return [
        scales[min(range(len(scales)), key=found.__getitem__)]
        for scales, found in zip(options, zip(*errors, strict=True), strict=True)
    ]
