"""Pictures of what a model has learned: its kernels, its factors and the course of its fit."""

import math
from typing import Any

import numpy
import torch

from ..app.filling.filler import Filler
from ..extras import extra
from ..gpfa.model import GPFA
from ..gpfa.trials import end_to_end
from ..kernels import evaluation
from ..kernels.spans import on_axes
from ..models.grid_gp import GridGP
from ..training.climb import FitResult
from .canvas import draw_map, panel_grid, to_array


@torch.no_grad()
def kernels(model: GridGP | GPFA | Filler) -> Any:
    """Draw each term's correlation against distance along each axis, and for an ordered axis its spectrum too.

    Args:
        model: a `GridGP`.

    Returns:
        A matplotlib figure.
    """
    inner = (model.recipe.model if isinstance(model, Filler) else model).snapshot()
    compiled = [on_axes(kernel, inner.axes) for kernel in (inner.kernel if isinstance(inner, GPFA) else [inner.kernel])]
    terms, axes = [leaf for leaves, _ in compiled for leaf in leaves], compiled[0][1].axes(inner.axes)
    if any(len(leaf.factors) != len(axes) for leaf in terms):
        raise ValueError("A non-separable kernel has no factor for each axis to draw.")
    figure, panels = panel_grid(2, len(axes), 4.5 * len(axes), 5.6)
    for axis, (points, (upper, lower)) in enumerate(zip(axes, panels.T, strict=True)):
        line = points.shape[1] == 1 and len(points) > 12
        lower.set(visible=line, xlabel="frequency", ylabel="spectral density", yscale="log")
        if line:
            count = min(len(points), 1024)
            points = (
                points.min()
                + points[:, 0].sort().values.diff().quantile(0.6) * torch.arange(count, device=points.device)[:, None]
            )
        origin = points[:1] if line else points[(points - points.mean(0)).norm(dim=1).argmin()][None]
        distance = to_array((points - origin).norm(dim=1))
        for number, leaf in enumerate(terms):
            factor = leaf.factors[axis]
            values = to_array(evaluation.matrix(factor, origin, points).reshape(-1, len(points))[0])
            values = values / values[distance.argmin()]
            upper.plot(distance, values, "-" if line else ".", markersize=3, label=f"term {number + 1}")
            if line:
                tapered = values * numpy.linspace(1, 0, count)  # Fejér's window keeps the spectrum positive
                density = (2 * numpy.fft.rfft(tapered, 4 * count).real - tapered[0]) * distance[1]
                lower.plot(numpy.fft.rfftfreq(4 * count, distance[1]), density.clip(1e-12))
        upper.set(xlabel="distance", ylabel="correlation", title=f"axis {axis}")
    if 1 < len(terms) <= 10:
        panels[0, 0].legend(frameon=False)
    return figure


def factors(model: GPFA, count: int = 4, *, rotate: bool = True) -> Any:
    """Draw a `GPFA`'s leading components: each one's pattern in space, and its time course with two deviations.

    Args:
        model: a fitted `GPFA`.
        count: how many components.
        rotate: as for `GPFA.components`.

    Returns:
        A matplotlib figure.
    """
    found = model.components(rotate)
    count = min(count, len(found.explained))
    if count < 1:
        raise ValueError("There is no component to draw.")
    figure = extra("matplotlib.pyplot", "plot").figure(figsize=(12, 2.3 * count), layout="constrained")
    panels = figure.subplots(count, 2, width_ratios=(1, 2), squeeze=False)
    times = to_array((end_to_end(model.axes[-1]) if model.trials else model.axes[-1])[:, 0])
    order = numpy.argsort(times)
    for number, (left, right) in enumerate(panels):
        pattern = to_array(found.loadings[number])
        reach = abs(pattern).max()
        figure.colorbar(
            draw_map(
                left, [to_array(axis) for axis in model.axes[:-1]], pattern, [], cmap="RdBu_r", vmin=-reach, vmax=reach
            )
        )
        mean, spread = to_array(found.factors[number])[order], 2 * to_array(found.factors_std[number])[order]
        right.fill_between(times[order], mean - spread, mean + spread, alpha=0.3, linewidth=0)
        right.plot(times[order], mean, linewidth=0.8)
        right.set_title(f"component {number + 1}: {float(found.explained[number]):.1%} of the variance", fontsize=10)
    return figure


def history(result: FitResult) -> Any:
    """Draw the objective at each step of a fit, and how far below its final value it was.

    Args:
        result: of `fit`.

    Returns:
        A matplotlib figure.
    """
    figure, ((left, right),) = panel_grid(1, 2, 9, 3)
    values = numpy.array(result.history)
    left.plot(values, ".-")
    left.set(xlabel="step", ylabel="objective (nats)", title=result.status)
    right.semilogy(numpy.where(values < values.max(), values.max() - values, math.nan), ".-")
    right.set(xlabel="step", ylabel="nats below the best")
    return figure
