"""Variances that follow the validation errors: over the map, through time and with the level."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .baselines import anomalies
from .grid import Grid, carried
from .neighbours import Neighbours
from .scales import quantiles
from .validation import Validation

_RIDGE, _RIDGE_SHARE = 150.0, 0.01  # in cells; and as a share of them, since neighbouring errors are alike
_ALIKE = 20  # cells of a wide gap that are worth one independent error, about
_MARGIN = 0.4  # on the log factor, over the root of the number of independent errors, which leave it uncertain
_WIDEST = math.log(4.0)


@dataclass
class Surroundings:
    """What the data alone say about each cell: `Neighbours.roughness` for each group of axes, and `beside`."""

    places: Tensor
    cells: Tensor
    beside: Tensor

    @staticmethod
    def of(grid: Grid, near: Neighbours) -> "Surroundings":
        places, cells = zip(*(near.roughness(anomalies(grid).float(), axes) for axes in near.groups), strict=True)
        return Surroundings(torch.stack(places), torch.cat(cells), near.beside(~grid.y.isnan()))

    def at(self, cells: Tensor) -> Tensor:
        return torch.cat([self.places.expand(-1, *cells.shape)[:, cells], self.cells[:, cells]]).double()


@dataclass
class Regression:
    """The log of the factor on a deviation. Features are the log variance, the level, and then the surroundings'."""

    centres: Tensor
    bounds: Tensor  # (2, features), beyond which nothing was validated
    slopes: Tensor
    offsets: list[float]  # in wide gaps, and beside observed cells

    @staticmethod
    def fit(features: Tensor, errors: Tensor, beside: Tensor) -> "Regression":
        """A gamma regression of the standardised absolute `errors`, then scaled to hold 95% of them."""
        bounds = torch.stack([quantiles(x, (0.005, 0.995)) for x in features], 1)
        features = features.mT.clamp(*bounds)
        centres = features.mean(0)
        design = torch.cat([features - centres, torch.stack([~beside, beside], 1)], 1)
        ridge = torch.cat([torch.full_like(centres, _RIDGE + _RIDGE_SHARE * len(errors)), centres.new_full((2,), 1e-6)])
        weights, errors = torch.zeros_like(ridge), errors.abs() + 1e-6
        inverse = torch.linalg.inv(design.mT @ design + torch.diag(ridge))
        for _ in range(25):
            pull = (errors * torch.exp(-design @ weights)).clamp_max(8) - 1
            weights += inverse @ (design.mT @ pull - ridge * weights)
        left, offsets = errors * torch.exp(-design[:, :-2] @ weights[:-2]), []
        overall = _shrunk(left, len(left), 0.0)
        for members, alike, prior in ((~beside, _ALIKE, max(overall, 0.0)), (beside, 1, overall)):
            count = int(members.sum()) / alike
            offsets.append(_shrunk(left[members], count, prior) + _MARGIN / math.sqrt(count + 10))
        return Regression(centres, bounds, weights[:-2], offsets)

    def part(self, features: Tensor, which: slice) -> Tensor:
        """The share of those `features` ``(k, ...)``."""
        low, high = self.bounds[:, which].to(features.dtype)
        return (features.movedim(0, -1).clamp(low, high) - self.centres[which].to(low)) @ self.slopes[which].to(low)

    def offset(self, beside: Tensor) -> Tensor:
        return torch.where(beside, self.offsets[1], self.offsets[0])

    def at(self, features: Tensor, beside: Tensor) -> Tensor:
        return (self.part(features, slice(None)) + self.offset(beside)).clamp_max(_WIDEST)


def _shrunk(errors: Tensor, count: float, prior: float) -> float:
    """The log of the factor that holds 95% of `errors`, raised to `prior` as far as `count` leaves it uncertain."""
    if len(errors) < 10:
        return prior
    found = math.log(max(float(quantiles(errors, [0.95])[0]) / 1.96, 0.01)) - prior
    doubt = min(abs(found) * 100 / (count + 100), 1.5 / math.sqrt(count))
    # Too narrow is the worse fault, and the model was chosen for its small errors on these cells.
    return prior + found + (doubt if found < 0 else 0)


def features_of(mean: Tensor, variance: Tensor) -> Tensor:
    return torch.stack([variance.clamp_min(1e-300).log(), mean])


def crossed_coverage(features: Tensor, errors: Tensor, validation: Validation) -> float:
    """Of the 95% intervals, each stretch of cells being calibrated on the others."""
    along = validation.cells.nonzero()[:, -1].argsort(stable=True).argsort()
    fold, inside = (8 * along // len(along)) % 2 == 0, 0
    for side in (fold, ~fold):
        regression = Regression.fit(features[:, side], errors[side], validation.beside[side])
        widths = 1.96 * regression.at(features[:, ~side], validation.beside[~side]).exp()
        inside += int((errors[~side].abs() <= widths).sum())
    return inside / len(errors)


@dataclass
class Calibration:
    """A `Regression`, with the surroundings' share worked out on the training grid and for its places."""

    regression: Regression
    on_grid: Tensor
    by_place: Tensor

    @staticmethod
    def of(regression: Regression, surroundings: Surroundings) -> "Calibration":
        split = 2 + len(surroundings.places)
        by_place = regression.part(surroundings.places, slice(2, split))
        on_grid = by_place + regression.part(surroundings.cells, slice(split, None))
        return Calibration(
            regression, on_grid + regression.offset(surroundings.beside), by_place + regression.offsets[0]
        )

    def factor(self, mean: Tensor, variance: Tensor, grid: Grid, axes: list[Tensor] | None) -> Tensor:
        """On the `variance` of observations, at all the `axes` or, for None, on the training grid."""
        known = self.on_grid if axes is None else carried(self.by_place, grid.all_axes, axes)
        log_factor = (self.regression.part(features_of(mean, variance), slice(2)) + known).clamp_max(_WIDEST)
        # Narrowing was shown to be right only near observations, so it fades where the variance is far larger.
        reach = (self.regression.bounds[1, 0].exp() / variance).clamp_max(1)
        return torch.where(log_factor < 0, 1 + (2 * log_factor).expm1() * reach, (2 * log_factor).exp())
