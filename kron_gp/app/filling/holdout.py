"""Judging `fill` on cells that it was not shown."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy
import torch
from torch import Tensor

from ...extras import extra
from ..data.cf import Meaning
from ..data.layout import Layout
from .baselines import BASELINES
from .filler import Filler
from .grid import Grid
from .inputs import prepared


@dataclass(frozen=True)
class Score:
    """The interval is mean ± 1.96 deviations, and the density Gaussian, in the data's units."""

    rmse: float
    coverage: float
    log_density: float

    @staticmethod
    def of(errors: Any, deviations: Any = None) -> "Score":
        """A method without error bars is granted its own test RMSE as one."""
        rmse = float(numpy.sqrt(numpy.mean(errors**2)))
        deviations = max(rmse, 1e-300) if deviations is None else deviations
        density = -0.5 * (errors / deviations) ** 2 - numpy.log(deviations) - 0.5 * math.log(2 * math.pi)
        return Score(rmse, float(numpy.mean(abs(errors) <= 1.96 * deviations)), float(density.mean()))


class Scores(dict[str, dict[str, Score]]):
    """By variable, then by method."""

    def __repr__(self) -> str:
        lines = []
        for name, methods in self.items():
            lines.append(f"{name:<22} {'RMSE':>10} {'95% coverage':>13} {'log density':>12}")
            lines += [
                f"  {m:<20} {s.rmse:>10.4g} {s.coverage:>13.1%} {s.log_density:>12.3f}" for m, s in methods.items()
            ]
        return "\n".join(lines)


def _hidden(shape: tuple[int, ...], share: float, block: int, seed: int) -> Any:
    """Runs of `block` steps along the last axis, at a random offset for each site."""
    source = numpy.random.default_rng(seed)
    chosen = source.random((*shape[:-1], -(-shape[-1] // block) + (block > 1))) < share
    runs = (numpy.arange(shape[-1]) + source.integers(block, size=(*shape[:-1], 1))) // block
    return numpy.take_along_axis(chosen, runs, -1)


def _alone(grid: Grid, count: int, y: Tensor) -> Grid:
    """The grid of one variable, which has `count` space axes."""
    plane = grid.plane and replace(grid.plane, axes=(min(grid.plane.axes[0], count), min(grid.plane.axes[1], count)))
    return replace(
        grid, axes=grid.axes[:count], kinds=grid.kinds[:count], y=y, plane=plane, wanted=None, layers=1, sines=()
    )


def _filled_by(baseline: Callable[[Grid], Tensor], filler: Filler, values: Any) -> Any:
    """For one variable's `values` on the layout's axes."""
    centre, scale = numpy.nanmean(values), numpy.nanstd(values) or 1.0
    y = torch.as_tensor((values - centre) / scale, device=filler.grid.y.device).contiguous()
    return centre + scale * baseline(_alone(filler.grid, len(filler.layout.space), y)).cpu().numpy()


def holdout(data: Any, share: float = 0.1, *, block: int = 1, **options: Any) -> Scores:
    """Hide some observed cells, and score `fill` and three simple methods on them.

    Args:
        data: as for `fill`.
        share: the share of the observed cells to hide.
        block: the length, in time steps, of each hidden run.
        **options: those of `Filler`.

    Returns:
        A dict by variable and then by method, which prints as a table. Each entry has `rmse`, `coverage` and
            `log_density`.

    Raises:
        ValueError: if `share` hides no cell.
    """
    if not 0 < share < 1 or not (isinstance(block, int) and block >= 1):
        raise ValueError(f"share must lie between 0 and 1, and block be a positive integer, not {share} and {block}.")
    meaning = Meaning(options.pop("good_flags", None), options.pop("scale_factor", None), options.get("na_values", ()))
    data = prepared(data, meaning, options.get("keep_extremes", False))
    first = next(iter(data.data_vars.values()))
    dims = Layout.of(first, options.get("time")).dims
    hidden = extra("xarray", "data").Variable(
        dims, _hidden(first.transpose(*dims).shape, share, block, options.get("seed", 0))
    )
    filler = Filler(data.where(~hidden), **options)
    filled, layout, several = filler.fill(), filler.layout, len(data.data_vars) > 1
    scores, tested = Scores(), data.where(hidden).reindex_like(filler.data)
    for name, circle in zip(data.data_vars, filler.variables.circles, strict=True):
        mean, deviation = (
            layout.to_grid(filled[f"{name}_{statistic}" if several else statistic])
            for statistic in ("mean", "predictive_std")
        )
        truth = layout.to_grid(tested[name])
        test = numpy.isfinite(truth) & numpy.isfinite(mean)
        if not test.any():
            raise ValueError(f"share={share} hides no observed cell of {name}.")
        shown, fills = layout.to_grid(filler.data[name].where(~filler.mask)).astype(float), {"kron_gp": mean}
        for method, baseline in BASELINES.items():
            if circle is None:
                fills[method] = _filled_by(baseline, filler, shown)
            else:
                cosine, sine = (_filled_by(baseline, filler, x) for x in circle.components(shown))
                fills[method] = numpy.arctan2(sine, cosine) * circle.turn / (2 * math.pi)
        scores[name] = {}
        for method, values in fills.items():
            errors = (values - truth)[test]
            own = deviation[test] if values is mean else None
            scores[name][method] = Score.of(errors if circle is None else circle.shortest(errors), own)
    return scores
