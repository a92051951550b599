"""Fitting hyperparameters on as much of a grid as a budget allows."""

import copy
import warnings
from collections.abc import Callable, Sequence

import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor

from ..models.grid_gp import GridGP
from ..training.fit import FitResult, fit
from ..training.initial import initialise
from ..training.pilot import windows


def fit_on_subset(
    build: Callable[[list[Tensor]], GridGP],
    model: GridGP,
    seconds: float,
    timed: bool,
    steps: int,
    smoother: Sequence[MaternKernel] = (),
) -> str:
    """Fit `model`'s parameters on the largest part of it that costs `seconds` an evaluation.

    `build` makes the model on one index for each axis. If `timed`, the last axis is cut first, to windows.
    The Matérn-3/2 kernels in `smoother` become 5/2 if that fits better.
    """
    initialise(model)
    subset, index = model, [torch.arange(len(axis), device=axis.device) for axis in model.axes]
    counts, share = (~model.y.isnan()).double(), 1.0
    while (cost := subset.plan().seconds) > seconds:
        shrink = min(0.8, max(0.3, seconds / cost))
        kept = windows(model.axes[-1][:, 0], counts.flatten(0, -2).sum(0), share * shrink) if timed else None
        axis = max(range(len(index) - timed), key=lambda number: len(index[number]))
        if kept is not None and len(kept) >= min(120, max(36, len(index[axis]) / 2)):
            index[-1], share = kept, share * shrink
        elif len(index[axis]) > 16:  # the points nearest to where the data are
            weights = counts.movedim(axis, 0).reshape(counts.shape[axis], -1).sum(1)
            points = model.axes[axis]
            offsets = (points - weights @ points / weights.sum()).norm(dim=1)
            centre = points[offsets.masked_fill(weights == 0, torch.inf).argmin()]
            index[axis] = (points - centre).norm(dim=1).argsort()[: int(len(index[axis]) * 0.75)].sort().values
        else:
            break
        try:
            subset = build(index)
        except ValueError:  # nothing is observed in so small a part
            break
    result, note = _quiet_fit(subset, steps), ""
    if smoother:
        kept = copy.deepcopy(subset.state_dict())
        for kernel in smoother:
            kernel.nu = 2.5
        other = _quiet_fit(subset, steps)
        if other.history[-1] > result.history[-1]:
            result, note = other, "; Matérn-5/2 in space fitted better, and is used"
        else:
            subset.load_state_dict(kept)
            for kernel in smoother:
                kernel.nu = 1.5
    used = f"{int((~subset.y.isnan()).sum()):,} of {int(counts.sum()):,}"
    return f"maximum likelihood on {used} observed cells ({result.status}){note}"


def _quiet_fit(model: GridGP, steps: int) -> FitResult:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit stopped")  # the status goes into the description
        result = fit(model, max_iter=steps, tolerance=0.5, progress=False)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def take(x: Tensor, index: Sequence[Tensor]) -> Tensor:
    for axis, kept in enumerate(index):
        x = x.index_select(axis, kept)
    return x
