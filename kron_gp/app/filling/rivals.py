"""Simple methods, and regressions on the other variables. Each takes a share of the fill where it helps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .baselines import completed, quick_baselines
from .fitted import Blend
from .fitting import latent
from .grid import Grid, by_variable, joined
from .neighbours import Neighbours
from .response import Response, learn_response
from .validation import Validation, clearly_better, mixture

_PRESENT = 0.8  # the share of a variable's gaps on which another must be observed, to serve as its driver
_MOST_DRIVERS = 6
_MOST_FOLDS, _FOLD_CELLS = 5, 50_000  # of validation cells for a response; and the cells that all may cover
_LEAST_RATE = 0.02  # of the mean rate, since a simple method may give none
REGRESSION = "a regression on the other variables"


def _simply_filled(grid: Grid, near: Neighbours, held: Validation) -> tuple[Tensor, list[float]]:
    """The errors of the best blend of the simple methods on the `held` cells, and its shares."""
    fills = quick_baselines(grid.without(held.cells), near)
    errors = [(values - grid.y)[held.cells] for values in fills.values()]
    shares = mixture(errors, held.weights(errors[-1]))
    return torch.stack(errors, -1) @ grid.y.new_tensor(shares), shares


def response_of(grid: Grid, near: Neighbours, drivers: Tensor, held: Validation) -> tuple[Response, Response] | None:
    """How one variable responds to `drivers` ``(drivers, *grid)``, if it does: without the `held` cells, and with."""

    def errors(effect: Tensor, fold: Validation) -> Tensor:
        return _simply_filled(grid.holding(grid.y - effect), near, fold)[0]

    # A short record has few long gaps, and further folds are cheap there.
    more = range(1, min(_MOST_FOLDS, _FOLD_CELLS // grid.y.numel()))
    folds = [held, *filter(None, (Validation.choose(grid.without(held.cells), near, seed) for seed in more))]
    return learn_response(grid, near, drivers, folds, errors) if len(held.beside) else None


@dataclass
class _FromOthers:
    """One layer as the `effect` of the others, where they are `known`, plus a simple fill of the rest by `shares`."""

    effect: Tensor
    known: Tensor
    shares: list[float]

    @staticmethod
    def of(layers: Sequence[Grid], near: Neighbours, grid: Grid, held: Validation) -> "_FromOthers | None":
        """For the layer `grid`, from those `layers` that are observed on its gaps."""
        gaps = grid.y.isnan()
        present = [float((gaps & ~other.y.isnan()).sum() / gaps.sum().clamp_min(1)) for other in layers]
        ranked = sorted(range(len(layers)), key=lambda number: -present[number])[:_MOST_DRIVERS]
        others = [layers[number] for number in ranked if present[number] >= _PRESENT]
        if not others:
            return None
        drivers = torch.stack([completed(other, near) for other in others])
        if (response := response_of(grid, near, drivers, held)) is None:
            return None
        effect = response[0].at(drivers, grid.times)
        known = ~torch.stack([other.y.isnan() for other in others]).any(0)
        return _FromOthers(effect, known, _simply_filled(grid.holding(grid.y - effect), near, held)[1])

    def fill(self, grid: Grid, near: Neighbours) -> Tensor:
        rest = torch.stack(list(quick_baselines(grid.holding(grid.y - self.effect), near).values()), -1)
        return (self.effect + rest @ rest.new_tensor(self.shares)).masked_fill(~self.known, math.nan)


class Rivals:
    """For a `grid` of standardised values or of `counts`. Regressions on the other variables need `held` cells."""

    def __init__(self, grid: Grid, near: Neighbours, counts: bool, held: Validation | None) -> None:
        self._near, self._counts = near, counts
        layers = grid.holding(latent(grid, counts)).each_layer()
        self._regressions = [
            None if held is None else _FromOthers.of(layers, near, layer, held.of_layer(number, grid.layers))
            for number, layer in enumerate(layers)
        ]

    def fills(self, grid: Grid) -> dict[str, Tensor]:
        """By name, on the model's scale. They are NaN where a method has no answer."""
        found = quick_baselines(grid.holding(rates(grid)) if self._counts else grid, self._near)
        if self._counts:
            least = _LEAST_RATE * rates(grid).nanmean().clamp_min(_LEAST_RATE)
            found = {name: values.maximum(least).log() for name, values in found.items()}
        if any(self._regressions):
            layers = zip(self._regressions, grid.holding(latent(grid, self._counts)).each_layer(), strict=True)
            found[REGRESSION] = joined([own.fill(x, self._near) if own else x.y * math.nan for own, x in layers])
        return found


def rates(grid: Grid) -> Tensor:
    return grid.y if grid.log_exposure is None else grid.y / grid.log_exposure.exp()


def _earned(own: Tensor, others: dict[str, Tensor], weights: Tensor) -> tuple[dict[str, float], float]:
    """The others' shares beside the model, given their errors and its `own`; and the factor on its squared error."""
    errors = [own, *(torch.where(x.isnan(), own, x) for x in others.values())]
    shares = mixture(errors, weights)
    blended = torch.stack(errors, -1) @ own.new_tensor(shares)
    wins = (torch.stack(errors).square() @ weights).argmin() > 0
    if not (wins or clearly_better(blended, own, weights)):
        return {}, 1.0
    earned = {name: share for name, share in zip(others, shares[1:], strict=True) if share}
    return earned, max(float(blended.square().sum() / own.square().sum()), 1e-12)


@dataclass
class Shares:
    """For each layer: what the rivals have `earned`, by name, and the `factors` by which that lowers the variance."""

    earned: list[dict[str, float]]
    factors: list[float]

    @staticmethod
    def of(own: Tensor, others: dict[str, Tensor], held: Validation, count: int) -> "Shares":
        """From the errors of the model and of the `others`, on a grid of `count` layers."""
        found = []
        for layer in range(count):
            part = held.of_layer(layer, count)
            mine, *theirs = (by_variable(x, count)[layer][part.cells] for x in (own, *others.values()))
            found.append(_earned(mine, dict(zip(others, theirs, strict=True)), part.weights(mine)))
        return Shares([earned for earned, _ in found], [factor for _, factor in found])

    def blend(self, fills: dict[str, Tensor], cells: Tensor) -> Blend:
        """Each of the `fills` gets its share of those `cells` on which it has a value."""

        def by_layer(values: list[float]) -> Tensor:
            return kept.new_tensor(values)[:, None]

        kept = torch.ones_like(next(iter(fills.values())))
        values = torch.zeros_like(kept)
        for name, fill in fills.items():
            taken = by_layer([earned.get(name, 0.0) for earned in self.earned]) * (cells & fill.isfinite())
            kept, values = kept - taken, values + taken * fill.nan_to_num(0)
        whole = by_layer([sum(earned.values()) or 1.0 for earned in self.earned])
        return Blend(kept, values, by_layer(self.factors) ** ((1 - kept) / whole))

    def describe(self, names: Sequence[str]) -> str:
        return "; ".join(
            f"{name}: " * (len(names) > 1) + ", ".join(f"{share:.0%} by {method}" for method, share in earned.items())
            for name, earned in zip(names, self.earned, strict=True)
            if earned
        )
