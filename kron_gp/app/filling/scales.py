"""Between a variable's own units and the standardised scale on which it is modelled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...migration import upgraded

Bounds = tuple[float, float]
UNBOUNDED = -math.inf, math.inf
_CLEAR = 8.0  # deviations from a bound, beyond which it changes nothing


def quantiles(x: Tensor, levels: Sequence[float]) -> Tensor:
    """Of the finite values. `torch.quantile` refuses large tensors."""
    ordered = x[x.isfinite()].sort().values
    return ordered[[round(level * (len(ordered) - 1)) for level in levels]]


def _below(z: Tensor) -> Tensor:
    return torch.special.erfc(-z / math.sqrt(2)) / 2


def _clipped_power(mean: Tensor, variance: Tensor, ends: Bounds, power: int) -> tuple[Tensor, Tensor]:
    """The mean and variance of clip(x, *ends) ** power for a Gaussian x, by the recurrence of its partial moments."""
    deviation = variance.sqrt().clamp_min(1e-150)
    finite = [
        (sign, end, (end - mean) / deviation) for sign, end in zip((1, -1), ends, strict=True) if math.isfinite(end)
    ]
    beyond = [(end, _below(sign * z)) for sign, end, z in finite]
    edges = [(end, sign * deviation * torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)) for sign, end, z in finite]
    inside = [torch.zeros_like(mean), _below((ends[1] - mean) / deviation) - _below((ends[0] - mean) / deviation)]
    for order in range(2 * power):
        inside.append(mean * inside[-1] + order * variance * inside[-2] + sum(end**order * x for end, x in edges))
    first, second = (inside[order + 1] + sum(end**order * x for end, x in beyond) for order in (power, 2 * power))
    return first, (second - first.square()).clamp_min(0)


def _clipped_exponential(mean: Tensor, variance: Tensor, ends: Bounds) -> tuple[Tensor, Tensor]:
    """The mean and variance of exp(clip(x, *ends)) for a Gaussian x."""
    deviation = variance.sqrt().clamp_min(1e-150)
    low, high = ((end - mean) / deviation for end in ends)

    def moment(order: int) -> Tensor:
        inside = _below(high - order * deviation) - _below(low - order * deviation)
        above = math.exp(order * ends[1]) * _below(-high) if math.isfinite(ends[1]) else 0
        return (order * mean + order**2 * variance / 2).exp() * inside + math.exp(order * ends[0]) * _below(low) + above

    return moment(1), (moment(2) - moment(1).square()).clamp_min(0)


@dataclass(frozen=True)
class Scale:
    """The modelled value is (transform(y) - centre) / size. Counts are modelled as they are, by a log link.

    A modelled value beyond `low` or `high`, which are in the variable's units, stands for that bound. In draws
    and quantiles so does one within the `low_margin` or the `high_margin`, which are on the modelled scale.
    """

    transform: str | None
    centre: float = 0.0
    size: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    low_margin: float = 0.0
    high_margin: float = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state))

    @staticmethod
    def of(y: Tensor, transform: str | None, bounds: Bounds = UNBOUNDED) -> "Scale":
        z = Scale(transform).modelled(y)
        centre, low = float(z.nanmean()), max(bounds[0], 0.0) if transform else bounds[0]
        return Scale(transform, centre, float((z - centre).square().nanmean().sqrt()) or 1.0, low, bounds[1])

    def modelled(self, y: Tensor) -> Tensor:
        return ((y.log() if self.transform == "log" else y.sqrt() if self.transform else y) - self.centre) / self.size

    @property
    def _ends(self) -> Bounds:
        """The bounds, transformed."""
        if self.transform is None:
            return self.low, self.high
        if self.transform == "log":
            return math.log(self.low) if self.low > 0 else -math.inf, math.log(self.high)
        return math.sqrt(self.low) if self.low >= 0 else -math.inf, math.sqrt(self.high)

    @property
    def limits(self) -> Bounds:
        """The bounds on the modelled scale."""
        low, high = self._ends
        return (low - self.centre) / self.size, (high - self.centre) / self.size

    def value(self, z: Tensor) -> Tensor:
        """The inverse of `modelled`."""
        if self.low_margin or self.high_margin:
            low, high = self.limits
            z = z.masked_fill(z < low + self.low_margin, -math.inf).masked_fill(z > high - self.high_margin, math.inf)
        z = (self.centre + self.size * z).clamp(*self._ends)
        return (z.exp() if self.transform == "log" else z.square() if self.transform else z).clamp(self.low, self.high)

    def slope(self, z: Tensor) -> Tensor:
        """Of `value`, up to a constant factor."""
        if self.transform is None:
            return torch.ones_like(z)
        return self.value(z) if self.transform == "log" else (self.value(z) + self.size**2 / 10).sqrt()

    def _in_units(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the value, given those of its transform."""
        mean, variance = (x.clone() for x in torch.broadcast_tensors(mean, variance))
        ends, reach = self._ends, _CLEAR * variance.sqrt()
        near = (mean - reach < ends[0]) | (mean + reach > ends[1])  # elsewhere the recurrence would only lose digits
        if self.transform == "log":
            cut = _clipped_exponential(mean[near], variance[near], ends)
            mean = (mean + variance / 2).exp()
            variance = mean**2 * variance.expm1()
        else:
            cut = _clipped_power(mean[near], variance[near], ends, 2 if self.transform else 1)
            if self.transform:
                mean, variance = mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2
        mean[near], variance[near] = cut
        return mean.clamp(self.low, self.high), variance

    def moments(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In the variable's units: an observation's mean; the variance without noise; and that with it."""
        mean, variance, noise = self.centre + self.size * mean, self.size**2 * variance, self.size**2 * noise
        level, observed = self._in_units(mean, variance + noise)
        unbiased = mean + noise / 2 if self.transform == "log" else mean
        return level, self._in_units(unbiased, variance)[1].minimum(observed), observed


def count_moments(mean: Tensor, variance: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `Scale.moments`, for negative binomial counts with a Gaussian log rate."""
    level = torch.exp(mean + variance / 2)
    return level, level**2 * variance.expm1(), level + level**2 * (variance.expm1() + variance.exp() / dispersion)
