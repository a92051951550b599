"""Pictures of data beside their posterior: one series, or maps."""

from typing import Any

import numpy

from ..app.filling.filler import Filler
from ..gpfa.model import GPFA
from ..models.grid_gp import GridGP
from .canvas import draw_map, panel_grid, to_array


class _View:
    """Data, mean and deviations as ``(*space, time)`` arrays, with coordinates to draw them on."""

    def __init__(self, model: Any, posterior: Any, variable: str | None) -> None:
        if isinstance(model, Filler):
            layout, filled = model.layout, model.fill() if posterior is None else posterior
            self.name = str(model.names[0] if variable is None else variable)
            prefix, source = f"{self.name}_" * (len(model.names) > 1), model.data[self.name]
            self.data = layout.to_grid(source)
            self.mean, self.std, spread = (
                layout.to_grid(filled[prefix + statistic]) for statistic in ("mean", "std", "predictive_std")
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
        self.data, self.mean, self.std = to_array(model.y), to_array(self._predictive.mean), to_array(posterior.stddev)
        self.space, self.times = [to_array(axis) for axis in model.axes[:-1]], to_array(model.axes[-1][:, 0])

    def __getattr__(self, name: str) -> Any:
        if name != "band":
            raise AttributeError(name)
        return tuple(map(to_array, self._predictive.interval()))  # slow for counts, and maps do not need it


def series(
    model: Any, site: int | tuple[int, ...] | None = None, *, posterior: Any = None, variable: str | None = None
) -> Any:
    """Draw one site's observations, mean and 95% predictive band.

    Args:
        model: a `GridGP`, a `GPFA` or a `Filler`.
        site: an index into the space axes; by default a site with some gaps.
        posterior: its `predict()` or `fill()`, to save computing that.
        variable: which of a `Filler`'s variables.

    Returns:
        A matplotlib figure.
    """
    view = _View(model, posterior, variable)
    if site is None:
        share = numpy.isfinite(view.data).mean(-1)
        site = tuple(map(int, numpy.unravel_index(numpy.where(share > 0, abs(share - 0.6), 9).argmin(), share.shape)))
    figure, ((panel,),) = panel_grid(1, 1, 10, 3.2)
    order = numpy.argsort(view.times)
    low, high, mean, data = (values[site][order] for values in (*view.band, view.mean, view.data))
    panel.fill_between(view.times[order], low, high, alpha=0.3, linewidth=0, label="95% predictive interval")
    panel.plot(view.times[order], mean, linewidth=0.8, label="mean")
    panel.plot(view.times[order], data, "k.", markersize=2.5, label="observed")
    panel.set(xlabel=view.time_label, ylabel=view.name, title=f"site {', '.join(map(str, numpy.atleast_1d(site)))}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def maps(model: Any, step: int | None = None, *, posterior: Any = None, variable: str | None = None) -> Any:
    """Draw the data, the mean and the latent deviation as maps.

    Args:
        model: a `GridGP`, a `GPFA` or a `Filler`.
        step: the time step; by default the last. A plain 2-D grid is then drawn whole.
        posterior: its `predict()` or `fill()`, to save computing that.
        variable: which of a `Filler`'s variables.

    Returns:
        A matplotlib figure.
    """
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
    figure, (panels,) = panel_grid(1, 3, 13, 3.6)
    for panel, values, title in zip(panels, layers, ("observed", "mean", "latent standard deviation"), strict=True):
        style = {"cmap": "magma"} if values is layers[2] else limits
        figure.colorbar(draw_map(panel, space, values, labels, **style))
        panel.set_title(title)
    figure.suptitle(
        view.name
        + ("" if whole else f" at {str(view.times[-1 if step is None else step])[:19].removesuffix('T00:00:00')}")
    )
    return figure
