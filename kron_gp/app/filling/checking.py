"""The fill's scores on cells that it was not shown, beside the best simple method's."""

import math
import warnings

import torch
from torch import Tensor

from .directions import Variables
from .grid import Grid
from .recipe import Moments, Recipe
from .rivals import Rivals
from .trend import Trend
from .validation import FEWEST_CELLS, Validation

_MOST = 1000  # observed cells, to leave each out in turn
_FOLDS = 40  # in which the rivals leave them out
_MOST_ENTRIES = 10**7  # in a stack of grids, one for each cell or fold
_COVERAGE = 0.9, 0.99  # of 95% intervals, give or take the sampling error
_ALIKE = 5  # validation cells that are worth one independent error, about


def single_cells(grid: Grid) -> Validation | None:
    """Every observed cell, if there are neither too few nor too many to leave each out in turn."""
    seen = ~grid.y.isnan()
    return Validation(seen, seen[seen], 1.0) if FEWEST_CELLS <= seen.sum() <= _MOST else None


def _left_out_moments(grid: Grid, recipe: Recipe) -> Moments:
    """Of each observation given all the others. The trend is left without it too, but not the hyperparameters."""
    model, seen = recipe.model, ~grid.y.isnan()
    if not model.has_gaussian_noise:  # the mean of a count, as a rate with no variance
        rates = recipe.to_grid(model.leave_one_out().mean).clamp_min(1e-300).log()
        return Moments(rates - (0 if grid.log_exposure is None else grid.log_exposure), *grid.y.new_zeros(2))
    spread, solve = recipe.spread(), recipe.posterior().solve
    if not isinstance(recipe.trend, Trend) or seen.sum() * seen.numel() > _MOST_ENTRIES:
        found = model.leave_one_out()
        variance = spread.square() * recipe.to_grid(found.variance)
        return Moments(recipe.mean_given(found.mean).nan_to_num(0), variance.nan_to_num(1), variance.new_zeros(()))
    units = torch.eye(int(seen.sum()), dtype=grid.y.dtype, device=seen.device)
    sides = units.new_zeros(len(units), *seen.shape).masked_scatter_(seen, units) / spread
    inverse = (recipe.to_grid(solve(torch.stack([recipe.to_model(side) for side in sides]))) / spread)[:, seen]
    pull = inverse @ (grid.y - recipe.trend_at(None)[0] - spread * model.mean.constant)[seen]
    inverse = torch.linalg.solve(units + inverse @ recipe.trend.prior_covariance(seen.nonzero(), grid.times), inverse)
    variance = torch.ones_like(grid.y).masked_scatter_(seen, 1 / inverse.diagonal())
    return Moments(grid.y - variance * torch.zeros_like(variance).masked_scatter_(seen, pull), variance, 0 * variance)


def left_out(grid: Grid, recipe: Recipe, rivals: Rivals) -> tuple[Moments, dict[str, Tensor]]:
    """The model's and the `rivals`' predictions of each observed cell, when they are not shown it."""
    seen = ~grid.y.isnan()
    folds, fills = torch.full_like(grid.y, -1), rivals.fills(grid)
    count = min(_FOLDS, int(seen.sum()), max(_MOST_ENTRIES // seen.numel(), 2))
    folds[seen] = (torch.arange(int(seen.sum()), device=seen.device) % count).to(folds)
    for fold in range(count):
        found = zip(fills.items(), rivals.fills(grid.without(folds == fold)).values(), strict=True)
        fills = {name: torch.where(folds == fold, new, old) for (name, old), new in found}
    return _left_out_moments(grid, recipe), fills


def _rms(errors: Tensor) -> float:
    return float(errors.square().mean().sqrt())


def check(
    truth: Tensor,
    variables: Variables,
    cells: Tensor,
    mean: Tensor,
    baselines: dict[str, Tensor],
    coverage: float | None,
    alone: bool,
) -> tuple[dict[str, list[float]], str]:
    """The scores for each variable, and a sentence about them. All values are layers in the data's units.

    `alone` says that each of the `cells` was left out by itself.
    """
    scores: dict[str, list[float]] = {"cells": [], "rmse": [], "mae": [], "baseline_rmse": []}
    errors = {label: variables.errors(values, truth) for label, values in baselines.items()}
    sentences, kind = [], "cells, each left out in turn" if alone else "validation cells"
    for number, (own, (_, (held,))) in enumerate(
        zip(variables.errors(mean, truth), variables.each(cells), strict=True)
    ):
        held = held[..., :1, :] if variables.widths[number] > 1 else held
        own, others = own[held], {label: _rms(each[number][held]) for label, each in errors.items()}
        best = min(others, key=others.__getitem__)
        for key, value in zip(scores, (len(own), _rms(own), float(own.abs().mean()), others[best]), strict=True):
            scores[key].append(value)
        figures = f"RMSE {_rms(own):.4g} on {len(own):,} {kind}, against {others[best]:.4g} for {best}"
        sentences.append(f"{variables.names[number]}: {figures}" if len(variables.names) > 1 else figures)
    if coverage is not None:
        count = int(cells.sum())
        scores["coverage"], slack = [coverage], 2 * math.sqrt(0.05 * 0.95 * _ALIKE / count)
        sentences.append(f"95% intervals hold {coverage:.1%}")
        if not _COVERAGE[0] - slack <= coverage <= _COVERAGE[1] + slack and max(scores["rmse"]) > 0:
            warnings.warn(f"The 95% intervals hold {coverage:.1%} of {count:,} validation cells.", stacklevel=2)
    return scores, "; ".join(sentences)
