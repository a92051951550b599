"""The chosen model's scores on the validation cells, beside simple baselines', and warnings where they are poor."""

import math
import warnings
from collections.abc import Sequence

from torch import Tensor

from .baselines import quick_baselines
from .fitted import by_variable
from .grid import Grid
from .neighbours import Neighbours

_BEATEN_BY, _SURELY = 0.03, 2.0  # a share of the RMSE, and standard errors of the difference
_COVERAGE = 0.9, 0.99  # of 95% intervals, give or take the sampling error
_ALIKE = 5  # validation cells that are worth one independent error, about


def _rms(errors: Tensor) -> float:
    return float(errors.square().mean().sqrt())


def _beaten(own: Tensor, other: Tensor) -> bool:
    gains = own.square() - other.square()
    return _rms(other) < (1 - _BEATEN_BY) * _rms(own) and bool(gains.mean() > _SURELY * gains.std() / len(gains) ** 0.5)


def check(
    grid: Grid, near: Neighbours, names: Sequence[str], cells: Tensor, mean: Tensor, coverage: float | None
) -> tuple[dict[str, list[float]], str]:
    """The scores for each variable, and a sentence about them. `grid` and `mean` are in the data's units."""
    scores: dict[str, list[float]] = {"cells": [], "rmse": [], "mae": [], "baseline_rmse": []}
    sentences = []
    for name, y, held, predicted in zip(
        names, *(by_variable(x, len(names)) for x in (grid.y, cells, mean)), strict=True
    ):
        shown, own = grid.holding(y.masked_fill(held, math.nan)), (predicted - y)[held]
        others = {label: (values - y)[held] for label, values in quick_baselines(shown, near).items()}
        best = min(others, key=lambda label: _rms(others[label]))
        for key, value in zip(scores, (len(own), _rms(own), float(own.abs().mean()), _rms(others[best])), strict=True):
            scores[key].append(value)
        figures = f"RMSE {_rms(own):.4g} on {len(own):,} validation cells, against {_rms(others[best]):.4g} for {best}"
        sentences.append(f"{name}: {figures}" if len(names) > 1 else figures)
        if len(own) > 1 and _beaten(own, others[best]) and _rms(own) > 1e-6 * _rms(y[held]):
            warnings.warn(f"A simple baseline fills {name} better than the model, which has {figures}.", stacklevel=2)
    if coverage is not None:
        count = int(cells.sum())
        scores["coverage"], slack = [coverage], 2 * math.sqrt(0.05 * 0.95 * _ALIKE / count)
        sentences.append(f"95% intervals hold {coverage:.1%}")
        if not _COVERAGE[0] - slack <= coverage <= _COVERAGE[1] + slack and max(scores["rmse"]) > 0:
            warnings.warn(f"The 95% intervals hold {coverage:.1%} of {count:,} validation cells.", stacklevel=2)
    return scores, "; ".join(sentences)
