"""A picture of how well a model predicts what it has not seen."""

from typing import Any

import numpy

from ..models.predictive import Predictive
from ..training.validation import CrossValidation
from .canvas import panel_grid, to_array

_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
_MOST_POINTS = 5000


def held_out(result: CrossValidation | Predictive, y: Any = None) -> Any:
    """Draw held-out observations against their predictions, their standardised errors, and the intervals' coverage.

    Args:
        result: of `cross_validate`, or of `GridGP.leave_one_out`.
        y: the observations, which the latter needs.

    Returns:
        A matplotlib figure.
    """
    if y is None and not isinstance(result, CrossValidation):
        raise ValueError("Pass the observations too: held_out(model.leave_one_out(), model.y).")
    predictive, y = (
        (result.predictive, result.y if y is None else y) if isinstance(result, CrossValidation) else (result, y)
    )
    seen = numpy.isfinite(to_array(y) + to_array(predictive.mean))
    values, mean, deviation = (to_array(x)[seen] for x in (y, predictive.mean, predictive.stddev))
    figure, ((left, middle, right),) = panel_grid(1, 3, 11, 3.4)
    shown = slice(None, None, len(values) // _MOST_POINTS + 1)
    left.scatter(mean[shown], values[shown], s=6, alpha=0.4, linewidths=0)
    left.axline((mean.mean(), mean.mean()), slope=1, color="0.3", linewidth=0.8)
    left.set(
        xlabel="held-out prediction", ylabel="observation", title=f"RMSE {numpy.mean((values - mean) ** 2) ** 0.5:.3g}"
    )
    z = numpy.linspace(-5, 5, 41)
    middle.hist(((values - mean) / deviation).clip(z[0], z[-1]), z, density=True, alpha=0.6)
    middle.plot(z, numpy.exp(-(z**2) / 2) / numpy.sqrt(2 * numpy.pi), color="0.3", linewidth=0.8)
    middle.set(xlabel="error over its standard deviation", ylabel="density", title="Beside a standard normal")
    intervals = ([to_array(end)[seen] for end in predictive.interval(level)] for level in _LEVELS)
    right.plot(_LEVELS, [((low <= values) & (values <= high)).mean() for low, high in intervals], "o-")
    right.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    right.set(
        xlabel="level of the interval",
        ylabel="share of observations inside",
        title="Calibration",
        xlim=(0, 1),
        ylim=(0, 1),
    )
    return figure
