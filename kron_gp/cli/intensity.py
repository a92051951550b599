"""The model behind `kron-gp events`."""

from typing import Any

import torch
from gpytorch.kernels import ConstantKernel, Kernel, MaternKernel, ScaleKernel
from torch import Tensor

from ..app.data.calendar import Calendar
from ..app.data.events import EventGrid
from ..app.filling.trend import harmonics
from ..library import CovariateMean, GridGP, KroneckerKernel
from ..likelihoods import NegativeBinomial

_DRIFT = 0.03  # the variance in the log rate that each changing term starts with
_QUICK = 0.3  # planner seconds for a likelihood


def cycles(grid: EventGrid, steps: Any) -> Tensor | None:
    """The harmonics at `steps` of those cycles that the record is long enough to show."""
    seasons = [] if grid.steps is None else list(Calendar.of(grid.times(), {}).cycles(len(grid.steps)).values())
    return harmonics(torch.as_tensor(steps).double(), seasons)[:, 1:] if seasons else None


def _flat() -> Kernel:
    kernel = ConstantKernel()
    kernel.constant = torch.ones(())
    return kernel.requires_grad_(False)


def _changing(*factors: Kernel, steps: float) -> Kernel:
    term = ScaleKernel(KroneckerKernel(*factors, memory := MaternKernel(0.5)))
    term.outputscale, memory.lengthscale = _DRIFT, steps
    return term


def event_model(grid: EventGrid, device: Any, steps: int | None = None) -> GridGP:
    """Negative binomial counts in the first `steps` time steps, by default all.

    The log rate is a lasting map, plus regional drift, plus swings and seasonal cycles that all cells share.
    """
    y = torch.as_tensor(grid.counts, device=device)
    if grid.steps is None:
        kernel = ScaleKernel(KroneckerKernel(MaternKernel(1.5), MaternKernel(1.5)))
        return GridGP(grid.axes, y, kernel, NegativeBinomial(grid.exposure))
    times = grid.steps[:steps]
    terms = (
        ScaleKernel(KroneckerKernel(MaternKernel(0.5), MaternKernel(0.5), _flat()))
        + _changing(MaternKernel(0.5), MaternKernel(0.5), steps=len(times) / 3)
        + _changing(_flat(), _flat(), steps=1.0)
    )
    seasons = cycles(grid, times)
    mean = None if seasons is None else CovariateMean(seasons)
    model = GridGP([*grid.axes[:2], times], y[..., :steps], terms, NegativeBinomial(grid.exposure[..., :steps]), mean)
    model.logdet = "lanczos" if model.plan().seconds > _QUICK else "auto"  # a map of rates needs no exact likelihood
    return model
