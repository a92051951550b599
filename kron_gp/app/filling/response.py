"""An effect of drivers that may be delayed, curved, and drift over time.

It is a regression on features of the drivers, whose slopes are Gaussian processes over a few knots in time. All its
variants share their normal equations, so many can be ranked on the validation cells at little cost.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...linalg import memory
from .draws import generator
from .grid import Grid
from .neighbours import Neighbours
from .trend import Season, harmonics
from .validation import Validation, mixture

_MEMORY_RATIO, _MEMORIES_IN_RECORD = 3.0, 20  # between time constants; and how often the longest fits in the record
_BUMPS, _KNOTS, _MOST_SLOPES = 32, 24, 1600
_CELLS_FOR_A_BUMP, _STEPS_FOR_A_KNOT = 20, 30
_HINGES = (-0.7, 0.0, 0.7)  # in deviations of a driver
_MOST_CELLS = 100_000  # that the regression looks at
_DRIFTS, _DRIFT_KNOTS = (0.03, 0.3), 3.0  # the drift's share of a slope's variance; and its lengthscale
_RIDGE, _MOST_ALIKE = 1e-3, 0.99  # in rough regressions; and the largest correlation of neighbouring errors
_MIXED = 3  # of the best variants
_GAIN = 0.05  # the share of the squared error that it must remove
_PARTS = ("delayed", "curved", "dependent on its own level")


def remembered(drivers: Tensor, times: Tensor, constants: Tensor) -> Tensor:
    """Exponentially weighted means of the past: ``(constants, *drivers.shape)``, by a scan that doubles its reach."""
    order = times.argsort()
    kept = torch.exp(-times[order].diff(prepend=times.min()[None] - 1) / constants[:, None])
    kept = kept.view(len(constants), *[1] * (drivers.dim() - 1), len(times))
    means = (1 - kept) * drivers[..., order]
    for reach in (1 << level for level in range((len(times) - 1).bit_length())):
        means[..., reach:] += kept[..., reach:] * means[..., :-reach]
        kept = torch.cat([kept[..., :reach], kept[..., reach:] * kept[..., :-reach]], -1)
    return means[..., order.argsort()]


@dataclass(frozen=True)
class Response:
    """A regression on four groups of features.

    They are: one, a cycle and the drivers; the drivers' past means; their hinges and bumps; and functions of the
    `level` that they explain linearly, as when a full reservoir rises no further.
    """

    sizes: Tensor  # of the drivers, which are centred
    timed: Tensor  # the drivers that change in time
    constants: Tensor  # of the past means, in time steps
    centres: Tensor  # of the bumps, (bumps, drivers)
    level: Tensor  # the weights of the inputs, for a sum with unit variance
    seasons: list[Season]
    knots: Tensor  # evenly spaced times
    slopes: Tensor  # (knots, features, variants)
    words: str = ""

    def inputs(self, drivers: Tensor, times: Tensor) -> Tensor:
        """From ``(drivers, *grid)`` to ``(cells, inputs)``: the standardised drivers, and then their past means."""
        drivers = drivers / self.sizes.view(-1, *[1] * (drivers.dim() - 1))
        past = remembered(drivers[self.timed], times, self.constants).flatten(0, 1)
        return torch.cat([drivers, past]).flatten(1).mT

    def features(self, inputs: Tensor, times: Tensor) -> list[Tensor]:
        """For rows of `inputs` at those `times`: the plain features, and then those of each of `_PARTS`."""
        now, past = inputs[:, : len(self.sizes)], inputs[:, len(self.sizes) :]
        hinges = (now[:, :, None] - now.new_tensor(_HINGES)).abs().flatten(1)
        bumps = torch.exp(-torch.cdist(now, self.centres).square() / (len(self.sizes) / 2))
        level = (inputs @ self.level)[:, None]
        by_level = torch.cat([(level - now.new_tensor(_HINGES)).abs(), level.tanh() * inputs], 1)
        return [torch.cat([harmonics(times, self.seasons), now], 1), past, torch.cat([hinges, 2 * bumps], 1), by_level]

    def shares(self, times: Tensor) -> Tensor:
        """Of each knot in the slopes at `times`. Beyond the record they return to their mean."""
        if len(self.knots) == 1:
            return times.new_ones(len(times), 1)
        place = ((times - self.knots[0]) / (self.knots[1] - self.knots[0]))[:, None]
        inside = place.clamp(0, len(self.knots) - 1)
        tents = (1 - (inside - torch.arange(len(self.knots)).to(times)).abs()).clamp_min(0)
        return torch.lerp(
            times.new_tensor(1 / len(self.knots)), tents, torch.exp(-(place - inside).abs() / _DRIFT_KNOTS)
        )

    def variants(self, drivers: Tensor, times: Tensor) -> Tensor:
        """The effect of each variant, ``(variants, *grid)``."""
        inputs = self.inputs(drivers, times).unflatten(0, (-1, len(times)))
        effects = []
        for steps in memory.chunks(len(times), (len(inputs) + self.slopes.shape[2]) * self.slopes.shape[1], 2**22):
            rows = inputs[:, steps].flatten(0, 1)
            features = torch.cat(self.features(rows, times[steps].repeat(len(inputs))), 1).unflatten(
                0, (len(inputs), -1)
            )
            slopes = torch.tensordot(self.shares(times[steps]), self.slopes, 1)
            effects.append(torch.einsum("stf,tfv->vst", features, slopes))
        return torch.cat(effects, -1).view(-1, *drivers.shape[1:])

    def at(self, drivers: Tensor, times: Tensor) -> Tensor:
        """The effect on the grid, for `drivers` ``(drivers, *grid)``."""
        return self.variants(drivers, times)[0]


def _blank(grid: Grid, near: Neighbours, drivers: Tensor) -> Response:
    """With features that suit the data, and no slopes yet."""
    seen, times = ~grid.y.isnan(), grid.times
    sizes = drivers.flatten(1).std(1).clamp_min(1e-150)
    timed = (drivers != drivers[..., :1]).flatten(1).any(1) & bool(near.time)
    count = max(int(math.log(max(len(times) / _MEMORIES_IN_RECORD / 2, 0.5), _MEMORY_RATIO) + 1), 0)
    points = drivers[:, seen].mT / sizes
    points = points[torch.randperm(len(points), generator=generator(times.device), device=times.device)[:5000]]
    centres = points[: min(_BUMPS, 8 * len(sizes), len(points) // _CELLS_FOR_A_BUMP + 1)]
    for _ in range(5):  # k-means
        members = torch.nn.functional.one_hot(torch.cdist(points, centres).argmin(1), len(centres)).to(points)
        centres = (members.mT @ points + centres) / (members.sum(0)[:, None] + 1)
    seasons = [(period, min(harmonic, 2)) for period, harmonic in sorted(grid.seasons)[:1]]
    constants = 2 * _MEMORY_RATIO ** torch.arange(count).to(times)
    blank = Response(sizes, timed, constants, centres, times[:0], seasons, times[:1], times[:0])
    inputs = blank.inputs(drivers, times)[seen.flatten()]
    centred = (grid.y - grid.y.nanmean(-1, keepdim=True) if grid.long else grid.y - grid.y.nanmean())[seen]
    ridge = _RIDGE * len(inputs) * torch.eye(inputs.shape[1]).to(inputs)
    level = torch.linalg.solve(inputs.mT @ inputs + ridge, inputs.mT @ centred)
    return replace(blank, level=level / (inputs @ level).std().clamp_min(1e-150))


def _partners(y: Tensor, near: Neighbours, cells: Tensor) -> Tensor:
    """For each of the flat `cells`, its neighbour in the direction in which cells are most alike; or else itself."""
    numbers = torch.arange(y.numel(), device=y.device).view(y.shape).to(y).masked_fill(y.isnan(), math.nan)
    best, values = (cells, 0.0), y.flatten()
    for axes in near.groups:
        found = near.around(numbers, axes)[0].flatten()[cells]
        partners = found.nan_to_num(0).long().where(found.isfinite(), cells)
        pair = values[torch.stack([cells, partners])[:, partners != cells]]
        correlation = float(torch.corrcoef(pair)[0, 1].nan_to_num(0)) if pair.shape[1] > 2 else 0.0
        best = max(best, (partners, correlation), key=lambda option: option[1])
    return best[0]


def _systems(grid: Grid, near: Neighbours, drivers: Tensor, blank: Response) -> Iterator[tuple[Tensor, Tensor]]:
    """Normal equations for the knots' slopes, with the data as a last feature; and the data's number and variance.

    The first take the errors as independent, which suits wide gaps. The second whiten them by a neighbour, so that
    a driver gets no credit for a slow pattern that it happens to share with the data.
    """
    y, steps = grid.y, len(grid.times)
    cells = (~y.isnan()).flatten().nonzero()[:, 0]
    cells = cells[torch.randperm(len(cells), generator=generator(y.device), device=y.device)[:_MOST_CELLS]]
    partners = _partners(y - y.nanmean(-1, keepdim=True) if grid.long else y, near, cells)
    inputs = blank.inputs(drivers, grid.times)
    own, other = (
        torch.cat([*blank.features(inputs[at], grid.times[at % steps]), y.flatten()[at, None]], 1)
        for at in (cells, partners)
    )
    if grid.long:  # each place has a level of its own
        places, count = cells // steps, y.numel() // steps
        sums = own.new_zeros(count, own.shape[1]).index_add_(0, places, own)
        levels = sums / sums[:, :1].clamp_min(1)
        levels[:, :-1] -= own[:, :-1].mean(0)
        own, other = own - levels[places], other - levels[partners // steps]
    shares, count = blank.shares(grid.times[cells % steps]), len(blank.knots)
    paired, steady = partners != cells, own.mT @ own / len(cells)
    slopes = torch.linalg.solve(steady[:-1, :-1] + _RIDGE * torch.eye(len(steady) - 1).to(y), steady[:-1, -1])
    first, second = ((x[:, -1] - x[:, :-1] @ slopes)[paired] for x in (own, other))
    correlation = min(max(float((first @ second / (first.norm() * second.norm())).nan_to_num(0)), 0), _MOST_ALIKE)
    independent = len(cells) * (1 - correlation) / (1 + correlation)  # what so many correlated errors are worth
    for rho, worth in ((0.0, independent), (correlation, len(cells))):
        rows = torch.where(paired[:, None], own - rho * other, own * math.sqrt(1 - rho**2))
        gram = rows.new_zeros(count, rows.shape[1], count, rows.shape[1])
        for knot in range(count):  # a row touches only the knots on either side
            touched, around = shares[:, knot] > 0, slice(max(knot - 1, 0), knot + 2)
            spread = (shares[touched, around, None] * rows[touched, None]).flatten(1)
            gram[knot, :, around] = ((shares[touched, knot, None] * rows[touched]).mT @ spread).view(
                rows.shape[1], -1, rows.shape[1]
            )
        yield gram / len(cells), rows.new_tensor([worth, own[:, -1].var()])


def _solved(gram: Tensor, totals: Tensor, used: Tensor, drift: float) -> Tensor:
    """The slopes' posterior mean, ``(knots, features)``, with only the features that are `used`."""
    (count, variance), knots, size = totals, len(gram), len(used)
    steady = gram.sum((0, 2))
    prior = (used.sum().sqrt() / variance.clamp_min(1e-300)) * torch.eye(size, dtype=gram.dtype, device=gram.device)[
        used
    ][:, used]
    slopes, noise = gram.new_zeros(knots, size), steady[-1, -1]
    for _ in range(2):
        normal, side = steady[:-1, :-1][used][:, used], steady[:-1, -1][used]
        found = torch.linalg.solve(normal + prior * (noise + 1e-12) / count, side)
        noise = (steady[-1, -1] - 2 * found @ side + found @ normal @ found).clamp_min(0)
    slopes[:, used] = found
    if drift:
        lags = torch.arange(knots).to(gram)
        precision = torch.linalg.inv(1 + drift * torch.exp(-(lags - lags[:, None]).abs() / _DRIFT_KNOTS)).contiguous()
        normal = gram[:, :-1, :, :-1][:, used][..., used].flatten(0, 1).flatten(1)
        normal = normal + torch.kron(precision, prior.contiguous()) * (noise + 1e-12) / count
        slopes[:, used] = torch.linalg.solve(normal, gram[:, :-1, :, -1].sum(2)[:, used].flatten()).view(knots, -1)
    return slopes


Variant = tuple[int, tuple[bool, ...], float]  # which of the systems, which of `_PARTS`, and the drift


def learn_response(
    grid: Grid,
    near: Neighbours,
    drivers: Tensor,
    folds: Sequence[Validation],
    errors: Callable[[Tensor, Validation], Tensor],
) -> tuple[Response, Response] | None:
    """The best blend of the variants, if it beats no effect: fitted without the first of the `folds`, and with it.

    grid: one variable.
    drivers: centred and without gaps, ``(drivers, *grid)``.
    folds: sets of validation cells, which are held back in turn.
    errors: gives the errors on one of those, when an effect is used and what it leaves is filled simply.
    """
    blank = _blank(grid.without(folds[0].cells), near, drivers)
    widths = [x.shape[1] for x in blank.features(blank.inputs(drivers[..., :1], grid.times[:1])[:1], grid.times[:1])]
    knots = min(_KNOTS, _MOST_SLOPES // sum(widths), len(grid.times) // _STEPS_FOR_A_KNOT) if near.time else 1
    span = float(grid.times.min()), float(grid.times.max())
    blank = replace(blank, knots=torch.linspace(*span, max(knots, 1), dtype=grid.y.dtype, device=grid.y.device))
    systems = [list(_systems(grid.without(held.cells), near, drivers, blank)) for held in folds]
    none = torch.cat([errors(torch.zeros_like(grid.y), held) for held in folds])
    weights = replace(folds[0], beside=torch.cat([held.beside for held in folds])).weights(none)
    found: list[tuple[float, Tensor, Tensor, Variant]] = []

    def solved(equations: list[tuple[Tensor, Tensor]], variants: Sequence[Variant]) -> Tensor:
        masks = [torch.tensor([True, *parts]).repeat_interleave(torch.tensor(widths)) for _, parts, _ in variants]
        each = zip(variants, masks, strict=True)
        return torch.stack([_solved(*equations[v[0]], used.to(none.device), v[2]) for v, used in each], -1)

    def rank(variants: list[Variant]) -> None:
        lefts, slopes = [], []
        for held, own in zip(folds, systems, strict=True):
            slopes.append(solved(own, variants))
            effects = replace(blank, slopes=slopes[-1]).variants(drivers, grid.times)
            lefts.append(torch.stack([errors(effect, held) for effect in effects]))
        for variant, left, first in zip(variants, torch.cat(lefts, 1), slopes[0].unbind(-1), strict=True):
            found.append((float(weights @ left.square()), left, first, variant))
        found.sort(key=lambda entry: entry[0])

    delays = [(False, False), (True, False), (True, True)] if widths[1] else [(False, False)]
    choices = [(delayed, curved, by_level) for delayed, by_level in delays for curved in (False, True)]
    rank([(system, parts, 0.0) for system in range(2) for parts in choices])
    if knots > 1:
        rank([(found[0][3][0], found[0][3][1], drift) for drift in _DRIFTS])
    _, lefts, slopes, variants = zip(*found[:_MIXED], strict=True)
    shares = mixture(lefts, weights)
    if not weights @ (torch.stack(lefts, -1) @ none.new_tensor(shares)).square() < 1 - _GAIN:
        return None
    _, parts, drift = variants[shares.index(max(shares))]
    words = ", ".join([*itertools.compress(_PARTS, parts), *["drifting"] * bool(drift)]) or "linear"
    both = torch.stack(slopes, -1), solved(list(_systems(grid, near, drivers, blank)), variants)
    tested, final = (replace(blank, slopes=x @ none.new_tensor(shares)[:, None], words=words) for x in both)
    return tested, final
