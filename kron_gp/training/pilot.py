"""Cheap stand-ins for a large problem, on which a fit can take its first, long steps, or all of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..inference.evidence import first_system
from ..inference.problem import Pose, Problem, WarmStart
from ..kernels.covariance import Leaf, OwnGrid
from ..kernels.spans import Spans
from ..linalg import memory
from ..linalg.engines import cost
from ..linalg.engines.iterative import vecchia
from ..linalg.mapped import CellMap
from ..linalg.planning.planned import PlannedSystem
from .conditionals import Conditionals

_SHARE = 0.12
_EXACT_FROM = 1.0  # planned seconds for one evaluation
_NESTED_FROM = 0.15
_ESTIMATE_FROM = 3.0
_CHOLESKY_FROM = 0.1
_WINDOWS = 4
_SHORTEST_WINDOW = 24
_SHORTEST_RECORD = 240  # steps that are kept before sites are dropped, since slow terms show only in long runs
_FEWEST_POINTS = 16
_CUT = 0.3, 0.8  # the least and the most that one cut leaves of the cost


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


class Part:
    """The `Pose` of some points along each axis. `index` holds their positions, or None where all are kept."""

    def __init__(self, pose: Pose, index: Sequence[Tensor | None]) -> None:
        self.index, self._pose = list(index), pose
        self._whole = WarmStart(kept={})
        self._data: tuple[list[Tensor], Tensor, Tensor] | None = None

    def __call__(self, warm: WarmStart | None = None) -> Problem:
        whole = self._pose(self._whole)

        def take(values: Tensor) -> Tensor:
            values = whole.spans.values(values)
            for axis, kept in enumerate(self.index, -len(self.index)):
                values = values if kept is None or values.shape[axis] == 1 else values.index_select(axis, kept)
            return values

        def on_part(leaf: Leaf) -> Leaf:
            if leaf.own is None:
                return leaf
            cells = [
                None if x is None else take(x.view(whole.shape)).flatten()
                for x in (leaf.own.cells.index, leaf.own.cells.weights)
            ]
            return replace(leaf, own=OwnGrid(leaf.own.axes, CellMap(spans.shape, *cells)))  # type: ignore[arg-type]

        if self._data is None:  # the same tensors each time, so that what follows from them is found once
            axes = [
                points if kept is None else points[kept] for points, kept in zip(whole.axes, self.index, strict=True)
            ]
            self._data = axes, take(whole.y), take(whole.mask)
        axes, y, mask = self._data
        spans = Spans.apart([len(points) for points in axes])
        return replace(
            whole,
            leaves=list(map(on_part, whole.leaves)),
            axes=axes,
            spans=spans,
            history=None,
            y=y,
            mask=mask,
            mean=take(whole.mean),
            likelihood=whole.likelihood if whole.is_gaussian else whole.likelihood.on_part(take),
            noise=None if whole.noise is None else take(whole.noise),
            rest=None if whole.rest is None else whole.rest * (memory.count(mask) / memory.count(whole.mask)),
        )


def _seconds(planned: PlannedSystem) -> float:
    return (
        planned.system.members * planned.choice.determinant[0].likelihood / cost.rates_of(planned.system.device).second
    )


def seconds(problem: Problem) -> float:
    """What the planner expects a likelihood and its gradient to cost."""
    return _seconds(first_system(problem))


def counts_along(problem: Problem, axis: int) -> Tensor:
    """The observed cells at each point of an axis."""
    mask = problem.spans.values(problem.mask).movedim(axis - len(problem.axes), 0)
    return memory.count(mask.reshape(len(mask), -1), 1).double()


def _usable(part: Part) -> bool:
    """Whether every batch member has data in it."""
    problem = part()
    return bool(problem.flat(problem.mask).flatten(1).any(1).all())


@torch.no_grad()
def cropped(pose: Pose, share: float, sites: bool = False) -> Part | None:
    """That `share` of the data: windows of the longest line, or a cluster of the `sites`. None if there is no such."""
    problem = pose(None)
    choices = [axis for axis, points in enumerate(problem.axes) if (points.shape[1] > 1) == sites]
    if not choices:
        return None
    axis = max(choices, key=lambda number: len(problem.axes[number]))
    points, counts = problem.axes[axis], counts_along(problem, axis)
    share = max(share, (_SHORTEST_WINDOW + 2) / len(counts))
    if share > 0.5:
        return None
    kept = central(points, counts, round(share * len(points))) if sites else windows(points[:, 0], counts, share)
    part = Part(pose, [kept if number == axis else None for number in range(len(problem.axes))])
    return part if kept is not None and _usable(part) else None


def can_be_cut(pose: Pose) -> bool:
    """A sharded grid cannot, and nor can axes that move during the fit."""
    with torch.enable_grad():
        problem = pose(None)
    return problem.sharding is None and not any(axis.requires_grad for axis in problem.axes)


@torch.no_grad()
def suits_conditionals(model: Any, pose: Pose, on_any_map: bool = False) -> bool:
    """Whether they precondition the likelihood, or it is a costly Cholesky on a map. `on_any_map`: any map."""
    problem, free = pose(None), sum(p.numel() for p in model.parameters() if p.requires_grad)
    if not Conditionals.can_stand_for(problem, free):
        return False
    if on_any_map and problem.axes[-1].shape[1] > 1:
        return True
    method = (planned := first_system(problem)).choice.determinant[0]
    small_map = method.name == "Cholesky" and problem.axes[-1].shape[1] > 1 and _seconds(planned) > _CHOLESKY_FROM
    return small_map or method.preconditioner == vecchia.LABEL


@torch.no_grad()
def is_quicker_in_float32(pose: Pose) -> bool:
    """Whether the likelihood is costly, and its engine would work in float32 for steps that only steer."""
    planned = first_system(replace(pose(None), steering=True))
    return _seconds(planned) > _EXACT_FROM and planned.likelihood_solver.rough


@torch.no_grad()
def pilot_for(model: Any, pose: Pose, nested: bool = False) -> Part | None:
    """A part to start on, if the whole is costly and its cost falls with the length of the record.

    nested: whether the whole is itself a pilot, which takes many steps and so gains from a part at a lower cost.
    """
    planned = first_system(pose(None))
    choice, price = planned.choice, _seconds(planned)
    # Windows alias a frequency, and would undo the start that the whole record's periodogram gave it.
    free = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    cyclic = any(name.endswith(("raw_period_length", "raw_mixture_means")) for name in free)
    exact = choice.determinant[0].name if choice.exact_logdet else None
    if exact == "StateSpace":
        return cropped(pose, _SHARE) if price > (_NESTED_FROM if nested else _EXACT_FROM) else None
    if exact == "Eigen" and price > _EXACT_FROM and not cyclic:
        part = cropped(pose, _SHARE)  # of no use if decomposing another axis takes the time
        return part if part is not None and 2 * seconds(part()) < price else None
    estimated = exact is None and choice.logdet in ("auto", "lanczos")
    if estimated and price > _ESTIMATE_FROM and not cyclic:
        parts = [part for sites in (False, True) if (part := cropped(pose, _SHARE, sites)) is not None]
        # Windows come first, since they keep every site, unless they leave most of the cost.
        return next((part for part in parts if 2 * seconds(part()) < price), None)
    return None


@torch.no_grad()
def affordable(pose: Pose, budget: float) -> Part | None:
    """The largest part whose likelihood costs `budget` planned seconds, or the smallest there is.

    A last axis that is a line is cut first, to windows. Then the longest other axis shrinks to a cluster.
    """
    whole, part, share = pose(None), None, 1.0
    time = len(whole.axes) - 1 if whole.axes[-1].shape[1] == 1 else None
    index: list[Tensor | None] = [None] * len(whole.axes)
    while (price := seconds(problem := (part or pose)(None))) > budget:
        cut = min(max(budget / price, _CUT[0]), _CUT[1])
        kept = None if time is None else windows(whole.axes[time][:, 0], counts_along(whole, time), share * cut)
        others = [axis for axis, size in enumerate(problem.shape) if axis != time and size > _FEWEST_POINTS]
        axis = max(others, key=problem.shape.__getitem__, default=None)
        sites = max((size for number, size in enumerate(problem.shape) if number != time), default=1)
        if kept is not None and len(kept) >= min(_SHORTEST_RECORD, max(1.5 * _SHORTEST_WINDOW, 4 * sites)):
            index[-1], share = kept, share * cut
        elif axis is not None:
            counts = counts_along(
                Part(pose, [None if number == axis else at for number, at in enumerate(index)])(), axis
            )
            size = problem.shape[axis] * max(0.5, min(budget / price, _CUT[1]) ** (1 / 3))
            index[axis] = central(whole.axes[axis], counts, int(size))
        else:
            break
        if not _usable(smaller := Part(pose, index)):
            break
        part = smaller
    return part
