"""Fitting hyperparameters on as much of a grid as a budget allows."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ..models.grid_gp import GridGP
from ..training.fit import fit, fit_conditionals
from ..training.initial import initialise
from ..training.pilot import central, windows
from .schedule import Schedule

_SHORTEST = 240  # steps that are kept before sites are dropped, since slow terms show only in long runs
_FEWEST_POINTS = 16
_SMALL_MAP = 200  # cells


def _take(x: Tensor, index: Sequence[Tensor]) -> Tensor:
    for axis, kept in enumerate(index if x.dim() else []):
        x = x.index_select(axis, kept) if x.shape[axis] > 1 else x
    return x


def _part(model: GridGP, index: Sequence[Tensor]) -> GridGP:
    """The model on one index for each axis, sharing its parameters."""
    likelihood = model.likelihood
    if not model.has_gaussian_noise:
        likelihood = likelihood.with_size(_take(likelihood.exposure, index))
    axes = [points[kept] for points, kept in zip(model.axes, index, strict=True)]
    return GridGP(axes, _take(model.y, index), model.kernel, likelihood, model.mean)


def _affordable(model: GridGP, seconds: float, timed: bool) -> GridGP:
    subset, index = model, [torch.arange(len(axis), device=axis.device) for axis in model.axes]
    counts, share = (~model.y.isnan()).double(), 1.0
    while (cost := subset.plan().seconds) > seconds:
        shrink = min(0.8, max(0.3, seconds / cost))
        kept = windows(model.axes[-1][:, 0], counts.flatten(0, -2).sum(0), share * shrink) if timed else None
        axis = max(range(len(index) - timed), key=lambda number: len(index[number]))
        size = len(index[axis])
        if kept is not None and len(kept) >= min(_SHORTEST, max(36, 4 * size)):
            index[-1], share = kept, share * shrink
        elif size > _FEWEST_POINTS:
            within = counts[..., index[-1]] if timed else counts
            weights = within.movedim(axis, 0).reshape(counts.shape[axis], -1).sum(1)
            index[axis] = central(model.axes[axis], weights, int(size * max(0.5, min(0.8, seconds / cost) ** 0.33)))
        else:
            break
        try:
            subset = _part(model, index)
        except ValueError:  # nothing is observed in so small a part
            break
    return subset


def fit_on_subset(model: GridGP, seconds: float, timed: bool, steps: int, schedule: Schedule) -> str:
    """Fit `model`'s parameters on the largest part of it that costs `seconds` an evaluation.

    If `timed`, the last axis is cut first, to windows.
    """
    initialise(model)
    subset = _affordable(model, seconds, timed)
    limit = max(schedule.spare, 0.1) if math.isfinite(schedule.spare) else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit stopped")  # the status goes into the description
        result = fit(subset, max_iter=steps, tolerance=0.5, max_time=limit, progress=False)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    used = f"{int((~subset.y.isnan()).sum()):,} of {int((~model.y.isnan()).sum()):,}"
    return f"maximum likelihood on {used} observed cells ({result.status})"


def fit_on_map(model: GridGP, seconds: float, steps: int, schedule: Schedule) -> str:
    """For a model whose last axis holds pixels. A sample from all over the map stands for it; a crop would not."""
    initialise(model)
    if not model.has_gaussian_noise or model.y.numel() <= _SMALL_MAP:
        return fit_on_subset(model, seconds if model.y.numel() > _SMALL_MAP else math.inf, False, steps, schedule)
    fit_conditionals(model, steps, lambda: schedule.late)
    return "maximum likelihood on a sample of Vecchia's conditionals"
