"""What `fill` chose, in words."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from .directions import Variables
from .fitted import Fitted
from .grid import Grid
from .placement import Placement
from .trend import Trend


def _axes(placement: Placement, fitted: Fitted) -> str:
    layout, found = placement.layout, placement.map
    texts = [str(axis) if axis.dims else "one series" for axis in layout.space]
    texts.append("no time" if layout.time is None else f"{layout.time}: {len(layout.calendar.values):,} steps")
    if found is not None and fitted.leader.pixels is not None:
        dims = [*(axis.dims[0] if axis.dims else None for axis in layout.space), layout.time]
        names, sizes = zip(
            *((str(dims[axis]), f"{placement.first.sizes[dims[axis]]:,}") for axis in found.axes), strict=True
        )
        texts = [text for axis, text in enumerate(texts) if axis not in found.axes]
        texts.insert(0, f"{' x '.join(names)}: a {'globe' if found.spherical else 'map'} of {' x '.join(sizes)}")
    texts[-1:-1] = [f"{placement.count} variables"] * (placement.count > 1)
    return "; ".join(texts)


def _trend(grid: Grid, fitted: Fitted, names: Sequence[str]) -> str:
    trend = fitted.leader.trend
    if not isinstance(trend, Trend):
        return "one level" + (" and a profile by latitude" if trend.spherical else " and a tilt") * bool(trend.tilted)
    named = zip([*names, *["cycle"] * len(grid.seasons)], grid.seasons, strict=False)
    cycles, waves = [], []
    for name, (period, count) in named:
        if name.startswith("wave"):
            waves.append(f"{period:.5g}")
        else:
            cycles.append(f"a {name} of {period:.5g} steps ({count} harmonics)")
    cycles += [f"waves of {', '.join(waves)} steps"] * bool(waves)
    return (
        f"each site's level{', long-term slope' * bool(trend.ramp)} and {' and '.join(cycles) or 'no seasonal cycle'}"
    )


def _values(fitted: Fitted, layer: int) -> str:
    scale, rests = fitted.scales[layer], bool(fitted.rests and fitted.rests[layer])
    ends = {"below": scale.low, "above": scale.high}
    never = " or ".join(f"{side} {f'{end:g}' if end else 'zero'}" for side, end in ends.items() if math.isfinite(end))
    return (
        f"{scale.transform or 'no'} transform"
        + f", never {never}" * bool(never)
        + ", and on that floor at fixed times of the cycle" * rests
    )


def describe(
    variables: Variables,
    placement: Placement,
    grid: Grid,
    fitted: Fitted,
    options: dict[str, Any],
    covariates: str | None,
) -> str:
    y = grid.y
    starts = itertools.accumulate(variables.widths, initial=0)
    values = "; ".join(
        f"{name}: " * (len(variables.names) > 1)
        + ("a direction, by its cosine and sine" if circle else _values(fitted, start))
        for name, circle, start in zip(variables.names, variables.circles, starts, strict=False)
    )
    rows = {
        "data": f"{', '.join(variables.names)}; {y.numel():,} cells, {float(y.isnan().double().mean()):.1%} empty",
        "axes": _axes(placement, fitted),
        "values": "negative binomial counts" if options["counts"] else f"Gaussian, {values}",
        "spikes": fitted.spikes is not None and f"{int(fitted.spikes.sum()):,} left out of the model, and flagged",
        "covariates": covariates,
        "trend": _trend(grid, fitted, options["cycles"]),
        **fitted.notes,
        "observed": "kept as they are" if options["keep_observed"] else "smoothed",
    }
    return "\n".join(f"{name:<16} {text}" for name, text in rows.items() if text)
