"""What `fill` chose, in words."""

from collections.abc import Sequence
from typing import Any

from .fitted import Fitted
from .grid import Grid
from .placement import Placement
from .trend import Trend


def _axes(placement: Placement, fitted: Fitted) -> str:
    layout, found = placement.layout, placement.map
    texts = [str(axis) if axis.dims else "one series" for axis in layout.space]
    texts.append(f"{layout.time}: {len(layout.calendar.values):,} steps")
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
    cycles = [f"a {name} of {period:.5g} steps ({count} harmonics)" for name, (period, count) in named]
    return (
        f"each site's level{', long-term slope' * bool(trend.ramp)} and {' and '.join(cycles) or 'no seasonal cycle'}"
    )


def describe(
    names: Sequence[Any],
    placement: Placement,
    grid: Grid,
    fitted: Fitted,
    options: dict[str, Any],
    covariates: str | None,
) -> str:
    y = grid.y
    transforms = ", ".join(scale.transform or "no" for scale in fitted.scales)
    floor = ", never below zero" * any(scale.floored for scale in fitted.scales)
    rows = {
        "data": f"{', '.join(map(str, names))}; {y.numel():,} cells, {float(y.isnan().double().mean()):.1%} empty",
        "axes": _axes(placement, fitted),
        "values": "negative binomial counts" if options["counts"] else f"Gaussian, {transforms} transform{floor}",
        "spikes": fitted.spikes is not None and f"{int(fitted.spikes.sum()):,} left out of the model, and flagged",
        "covariates": covariates,
        "trend": _trend(grid, fitted, options["cycles"]),
        **fitted.notes,
        "observed": "kept as they are" if options["keep_observed"] else "smoothed",
    }
    return "\n".join(f"{name:<16} {text}" for name, text in rows.items() if text)
