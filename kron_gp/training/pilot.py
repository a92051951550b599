"""A cheap stand-in for a large model, on which a fit can take its first, long steps."""

import torch
from torch import Tensor

from ..linalg import memory
from ..models.grid_gp import GridGP

_SHARE = 0.12
_EXACT_FROM = 1.0  # planned seconds for one evaluation
_ESTIMATE_FROM = 10.0  # part of a cheaper estimate might go to a dearer exact method
_WINDOWS = 4
_SHORTEST_WINDOW = 24


def windows(times: Tensor, counts: Tensor, share: float) -> Tensor | None:
    """Positions of a few runs of consecutive steps, spread over the record, with about `share` of the `counts`."""
    order = times.argsort()
    middle = (counts[order].long().cumsum(0) - counts[order] / 2) / counts.sum()
    runs = max(1, min(_WINDOWS, int(share * len(times) / _SHORTEST_WINDOW)))
    kept = order[(((middle * runs) % 1 - 0.5).abs() <= share / 2) & (counts[order] > 0)]
    return kept.sort().values if _SHORTEST_WINDOW <= len(kept) < len(times) else None


def central(points: Tensor, counts: Tensor, number: int) -> Tensor:
    """The points nearest to where the data are, those with few data counting as farther."""
    offsets = (points - counts @ points / counts.sum()).norm(dim=1)
    distances = (points - points[offsets.masked_fill(counts == 0, torch.inf).argmin()]).norm(dim=1)
    return (distances / counts.clamp_min(1e-9) if points.shape[1] > 1 else distances).argsort()[:number].sort().values


def cropped(model: GridGP, share: float, sites: bool = False) -> GridGP | None:
    """The model on windows of its longest line, or on a cluster of its `sites`, sharing its parameters; if possible."""
    choices = [axis for axis, points in enumerate(model.axes) if (points.shape[1] > 1) == sites]
    if not choices:
        return None
    axis = max(choices, key=lambda number: len(model.axes[number]))
    along = axis - len(model.axes)
    counts = memory.count((~model.y.isnan()).movedim(along, 0).reshape(len(model.axes[axis]), -1), 1).double()
    share = max(share, (_SHORTEST_WINDOW + 2) / len(counts))
    if share > 0.5:
        return None
    line = model.axes[axis]
    kept = central(line, counts, round(share * len(line))) if sites else windows(line[:, 0], counts, share)
    if kept is None:
        return None
    axes = [points[kept] if number == axis else points for number, points in enumerate(model.axes)]
    y = model.y.index_select(along, kept).to(torch.float64)
    try:
        pilot = GridGP(
            axes, y, model.kernel, model.likelihood, model.mean, model.solver, model.logdet, inference=model.inference
        )
        pilot.as_problem()
    except ValueError:  # the noise, the exposure or the covariates vary along this axis
        return None
    return pilot


def pilot_for(model: GridGP) -> GridGP | None:
    """A pilot, if the model is dear and its cost falls with the length of the record."""
    if model.sharding is not None:
        return None
    plan = model.plan()
    # Windows alias a frequency, and would undo the start that the whole record's periodogram gave it.
    free = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    cyclic = any(name.endswith(("raw_period_length", "raw_mixture_means")) for name in free)
    if plan.logdet.endswith("StateSpace"):
        return cropped(model, _SHARE) if plan.seconds > _EXACT_FROM else None
    if plan.logdet.endswith("Eigen") and plan.seconds > _EXACT_FROM and not cyclic:
        pilot = cropped(model, _SHARE)  # of no use if decomposing another axis takes the time
        return pilot if pilot is not None and 2 * pilot.plan().seconds < plan.seconds else None
    worthwhile = plan.logdet.startswith("estimated") and plan.seconds > _ESTIMATE_FROM and not cyclic
    return (cropped(model, _SHARE) or cropped(model, _SHARE, sites=True)) if worthwhile else None
