"""The directions in which data vary fast and slowly, from differences between near points."""

import torch
from torch import Tensor

from ..linalg.neighbours import Tree

_CLUSTER, _PAIRS = 32, 2**16
_MOST_SERIES = 16


def _spacings(points: Tensor) -> Tensor:
    """Each column's step if its values repeat, as on a lattice; else its share of the points' spread."""
    spacings = []
    for column in points.mT:
        values = column.unique()
        marks = len(values) if 4 * len(values) < len(column) else len(column) ** (1 / points.shape[1])
        spacings.append((values[-1] - values[0]) / marks)
    spacing = torch.stack(spacings)
    return torch.where(spacing > 0, spacing, 1)


def variogram_form(points: Tensor, series: Tensor) -> Tensor:
    """M ``(d, d)`` for which half the mean square difference at short lags h is about (hᵀ M h)^p, up to a factor.

    `points` is ``(n, d)``, and `series` ``(n, slices)`` with NaN on gaps. The fit is a gamma regression.
    """
    spacing, device = _spacings(points), points.device
    series = series[:, :: max(1, series.shape[1] // _MOST_SERIES)]
    observed = (~series.isnan()).any(1).nonzero()[:, 0]
    scaled = (points - points.mean(0)) / spacing
    clusters = Tree(scaled.float(), observed[None], _CLUSTER).nodes(_CLUSTER)[: -(-len(observed) // _CLUSTER)]
    within = torch.triu_indices(_CLUSTER, _CLUSTER, 1, device=device)
    first, second = clusters[:: max(1, len(clusters) * within.shape[1] // _PAIRS)][:, within].transpose(0, 1).flatten(1)
    lags, squares = scaled[first] - scaled[second], (series[first] - series[second]).square().nanmean(1)
    usable = (first >= 0) & (second >= 0) & (lags.norm(dim=1) > 0) & squares.isfinite()
    lags, squares = lags[usable], squares[usable] / squares[usable].mean()
    identity = torch.eye(points.shape[1], dtype=points.dtype, device=device)
    form, power = identity, points.new_tensor(0.5)
    if len(lags) < 4 * identity.numel() or not squares.isfinite().all():
        return form / spacing / spacing[:, None]

    # Fisher scoring on log γ = level + power · log |R h|², with R <- exp(E / 2) R for a symmetric E.
    root, level = identity, -power * lags.square().sum(1).log().mean()
    for _ in range(12):
        turned = lags @ root.mT
        lengths = turned.square().sum(1, keepdim=True)
        shapes = (turned[:, :, None] * turned[:, None] / lengths[..., None] - identity / len(identity)).flatten(1)
        design = torch.cat([torch.ones_like(lengths), lengths.log(), power * shapes], 1)
        residuals = (squares * torch.exp(-level - power * lengths[:, 0].log()) - 1).clamp_max(20)
        normal = design.mT @ design + 10 * torch.eye(design.shape[1], dtype=points.dtype, device=device)
        step = torch.linalg.solve(normal, design.mT @ residuals)
        step = step / step.abs().max().clamp_min(1)
        level, power = level + step[0], (power + step[1]).clamp(0.25, 1)
        root = torch.linalg.matrix_exp(step[2:].view_as(identity) / 2) @ root
    return root.mT @ root / spacing / spacing[:, None]
