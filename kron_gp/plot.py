"""Pictures of data, posteriors, kernels, factors and fits. Each function returns a matplotlib figure."""

import math
from typing import Any

import numpy
import torch
from numpy.typing import NDArray

from .data.names import role
from .extras import extra
from .fill import Filler
from .kernels import evaluation
from .kernels.covariance import leaves
from .models.gpfa import GPFA
from .models.grid_gp import GridGP
from .training.fit import FitResult

__all__ = ["factors", "history", "kernels", "maps", "series"]


def _figure(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    pyplot = extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=(width, height), layout="constrained", squeeze=False)


def _array(x: Any) -> NDArray[Any]:
    return x.detach().cpu().numpy() if torch.is_tensor(x) else numpy.asarray(x)


class _View:
    """Data, mean and deviations as ``(*space, time)`` arrays, with coordinates to draw them on."""

    def __init__(self, model: Any, posterior: Any, variable: str | None) -> None:
        if isinstance(model, Filler):
            layout, filled = model._layout, model.fill() if posterior is None else posterior
            self.name = str(model._names[0] if variable is None else variable)
            prefix, source = f"{self.name}_" * (len(model._names) > 1), model._data[self.name]
            self.data = layout.to_grid(source)
            self.mean, self.std, spread = (
                layout.to_grid(filled[prefix + part]) for part in ("mean", "std", "predictive_std")
            )
            self.band = self.mean - 1.96 * spread, self.mean + 1.96 * spread
            self.name += f" ({source.attrs['units']})" if "units" in source.attrs else ""
            self.space = [numpy.stack(list(a.known.values()), 1) if a.known else a.points() for a in layout.space]
            self.labels = [str(name) for a in layout.space for name in list(a.coordinates.values())[:2] or a.dims]
            times = layout.calendar.values
            self.times, self.time_label = (
                layout.calendar.steps(times) if times.dtype.kind == "O" else times,
                str(layout.time),
            )
            return
        if not isinstance(model, GridGP | GPFA) or model.y.dim() > len(model.axes) or variable is not None:
            raise ValueError("This plots a Filler, or an unbatched GridGP or GPFA; variable applies only to a Filler.")
        posterior = model.predict() if posterior is None else posterior
        if posterior.shape != model.y.shape:
            raise ValueError("posterior must be on the training grid.")
        self._predictive = posterior.predictive()
        self.name, self.labels, self.time_label = "y", [], f"axis {len(model.axes) - 1}"
        self.data, self.mean, self.std = _array(model.y), _array(self._predictive.mean), _array(posterior.stddev)
        self.space, self.times = [_array(axis) for axis in model.axes[:-1]], _array(model.axes[-1][:, 0])

    def __getattr__(self, name: str) -> Any:
        if name != "band":
            raise AttributeError(name)
        return tuple(map(_array, self._predictive.interval()))  # slow for counts, and maps do not need it


def series(
    model: Any, site: int | tuple[int, ...] | None = None, *, posterior: Any = None, variable: str | None = None
) -> Any:
    """One site's observations, mean and 95% predictive band.

    `site` indexes the space axes; by default it is one with some gaps.
    `model` is a `GridGP`, `GPFA` or `Filler`. Pass its `predict()` or `fill()` as `posterior` to save computing it.
    """
    view = _View(model, posterior, variable)
    if site is None:
        share = numpy.isfinite(view.data).mean(-1)
        site = tuple(map(int, numpy.unravel_index(numpy.where(share > 0, abs(share - 0.6), 9).argmin(), share.shape)))
    figure, ((panel,),) = _figure(1, 1, 10, 3.2)
    order = numpy.argsort(view.times)
    low, high, mean, data = (values[site][order] for values in (*view.band, view.mean, view.data))
    panel.fill_between(view.times[order], low, high, alpha=0.3, linewidth=0, label="95% predictive interval")
    panel.plot(view.times[order], mean, linewidth=0.8, label="mean")
    panel.plot(view.times[order], data, "k.", markersize=2.5, label="observed")
    panel.set(xlabel=view.time_label, ylabel=view.name, title=f"site {', '.join(map(str, numpy.atleast_1d(site)))}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_map(panel: Any, space: list[NDArray[Any]], values: NDArray[Any], labels: list[str], **style: Any) -> Any:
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


def maps(model: Any, step: int | None = None, *, posterior: Any = None, variable: str | None = None) -> Any:
    """Data, mean and latent deviation at one time `step`; without one, at the last, or whole for a plain 2-D grid."""
    view = _View(model, posterior, variable)
    whole = step is None and len(view.space) == 1 and view.space[0].shape[1] == 1 and view.times.dtype.kind in "iuf"
    if not view.space:
        raise ValueError("A single series has no map. Use series().")
    space, labels = (
        ([*view.space, view.times[:, None]], [*view.labels, view.time_label]) if whole else (view.space, view.labels)
    )
    layers = [
        values if whole else values[..., -1 if step is None else step] for values in (view.data, view.mean, view.std)
    ]
    limits = {"vmin": numpy.nanmin(layers[1]), "vmax": numpy.nanmax(layers[1])}
    figure, (panels,) = _figure(1, 3, 13, 3.6)
    for panel, values, title in zip(panels, layers, ("observed", "mean", "latent standard deviation"), strict=True):
        style = {"cmap": "magma"} if values is layers[2] else limits
        figure.colorbar(_draw_map(panel, space, values, labels, **style))
        panel.set_title(title)
    figure.suptitle(
        view.name
        + ("" if whole else f" at {str(view.times[-1 if step is None else step])[:19].removesuffix('T00:00:00')}")
    )
    return figure


@torch.no_grad()
def kernels(model: GridGP | GPFA | Filler) -> Any:
    """For each axis, every term's correlation against distance; below it, for an ordered line, the spectrum."""
    inner = (model._recipe.model if isinstance(model, Filler) else model)._snapshot()
    terms = [leaf for part in (inner.kernel if isinstance(inner, GPFA) else [inner.kernel]) for leaf in leaves(part)]
    if any(len(leaf.factors) != len(inner.axes) for leaf in terms):
        raise ValueError("A non-separable kernel has no factor for each axis to draw.")
    figure, panels = _figure(2, len(inner.axes), 4.5 * len(inner.axes), 5.6)
    for axis, (points, (upper, lower)) in enumerate(zip(inner.axes, panels.T, strict=True)):
        line = points.shape[1] == 1 and len(points) > 12
        lower.set(visible=line, xlabel="frequency", ylabel="spectral density", yscale="log")
        if line:
            count = min(len(points), 1024)
            points = (
                points.min()
                + points[:, 0].sort().values.diff().quantile(0.6) * torch.arange(count, device=points.device)[:, None]
            )
        origin = points[:1] if line else points[(points - points.mean(0)).norm(dim=1).argmin()][None]
        distance = _array((points - origin).norm(dim=1))
        for number, leaf in enumerate(terms):
            own = leaf.factors[axis]
            values = _array(evaluation.matrix(own, origin, points).reshape(-1, len(points))[0])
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
    """The leading components: each one's pattern in space, and its time course with two standard deviations."""
    found = model.components(rotate)
    count = min(count, len(found.explained))
    if count < 1:
        raise ValueError("There is no component to draw.")
    figure = extra("matplotlib.pyplot", "plot").figure(figsize=(12, 2.3 * count), layout="constrained")
    panels, times = figure.subplots(count, 2, width_ratios=(1, 2), squeeze=False), _array(model.axes[-1][:, 0])
    order = numpy.argsort(times)
    for number, (left, right) in enumerate(panels):
        pattern = _array(found.loadings[number])
        reach = abs(pattern).max()
        figure.colorbar(
            _draw_map(
                left, [_array(axis) for axis in model.axes[:-1]], pattern, [], cmap="RdBu_r", vmin=-reach, vmax=reach
            )
        )
        mean, spread = _array(found.factors[number])[order], 2 * _array(found.factors_std[number])[order]
        right.fill_between(times[order], mean - spread, mean + spread, alpha=0.3, linewidth=0)
        right.plot(times[order], mean, linewidth=0.8)
        right.set_title(f"component {number + 1}: {float(found.explained[number]):.1%} of the variance", fontsize=10)
    return figure


def history(result: FitResult) -> Any:
    """The objective at each step of a fit, and how far below its final value it was."""
    figure, ((left, right),) = _figure(1, 2, 9, 3)
    values = numpy.array(result.history)
    left.plot(values, ".-")
    left.set(xlabel="step", ylabel="objective (nats)", title=result.status)
    right.semilogy(numpy.where(values < values.max(), values.max() - values, math.nan), ".-")
    right.set(xlabel="step", ylabel="nats below the best")
    return figure
