"""Figures, and values drawn on a map."""

from typing import Any

import numpy
import torch
from numpy.typing import NDArray

from ..app.data.names import role
from ..extras import extra


def panel_grid(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    pyplot = extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=(width, height), layout="constrained", squeeze=False)


def to_array(x: Any) -> NDArray[Any]:
    return x.detach().cpu().numpy() if torch.is_tensor(x) else numpy.asarray(x)


def draw_map(panel: Any, space: list[NDArray[Any]], values: NDArray[Any], labels: list[str], **style: Any) -> Any:
    """Scattered points, a mesh, or a line. Axes beyond the first two are shown at their first point."""
    if space[0].shape[1] > 1:
        x, y = space[0][:, 0], space[0][:, 1]
        panel.scatter(x, y, s=3, c="0.8")
        drawn = panel.scatter(x, y, c=values.reshape(len(x), -1)[:, 0], s=min(60, 8000 / len(x) + 4), **style)
    elif len(space) > 1:
        flipped = labels[:1] and role(labels[0]) in ("lat", "y")
        (x, y), values = (axis[:, 0] for axis in space[:2]), values.reshape(len(space[0]), len(space[1]), -1)[..., 0]
        values, x, y = values[numpy.argsort(x)][:, numpy.argsort(y)], numpy.sort(x), numpy.sort(y)
        drawn = panel.pcolormesh(*((y, x, values) if flipped else (x, y, values.T)), shading="nearest", **style)
        labels = labels[1::-1] if flipped else labels
    else:
        drawn = panel.scatter(space[0][:, 0], values, c=values, **style)
    panel.set(**dict(zip(("xlabel", "ylabel"), labels, strict=False)))
    return drawn
