"""Between a variable's own units and the standardised scale on which it is modelled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

_CLEAR_OF_ZERO = 8.0  # deviations


def quantiles(x: Tensor, levels: Sequence[float]) -> Tensor:
    """Of the finite values. `torch.quantile` refuses large tensors."""
    ordered = x[x.isfinite()].sort().values
    return ordered[[round(level * (len(ordered) - 1)) for level in levels]]


def _above_zero(mean: Tensor, variance: Tensor, power: int) -> tuple[Tensor, Tensor]:
    """The mean and variance of max(x, 0) ** power for a Gaussian x, by the recurrence of its partial moments."""
    deviation = variance.sqrt().clamp_min(1e-150)
    z = mean / deviation
    moments = [torch.special.erfc(-z / math.sqrt(2)) / 2]
    moments.append(mean * moments[0] + deviation * torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi))
    for order in range(2, 2 * power + 1):
        moments.append(mean * moments[-1] + (order - 1) * variance * moments[-2])
    return moments[power].clamp_min(0), (moments[-1] - moments[power].square()).clamp_min(0)


@dataclass(frozen=True)
class Scale:
    """The modelled value is (transform(y) - centre) / size. Counts are modelled as they are, by a log link."""

    transform: str | None
    centre: float = 0.0
    size: float = 1.0
    floored: bool = False  # whether a value below zero means zero

    @staticmethod
    def of(y: Tensor, transform: str | None) -> "Scale":
        z = Scale(transform).modelled(y)
        centre = float(z.nanmean())
        return Scale(transform, centre, float((z - centre).square().nanmean().sqrt()) or 1.0, not bool((y < 0).any()))

    def modelled(self, y: Tensor) -> Tensor:
        return ((y.log() if self.transform == "log" else y.sqrt() if self.transform else y) - self.centre) / self.size

    def value(self, z: Tensor) -> Tensor:
        """The inverse of `modelled`."""
        z = self.centre + self.size * z
        if self.transform == "log":
            return z.exp()
        z = z.clamp_min(0) if self.floored else z
        return z.square() if self.transform else z

    def slope(self, z: Tensor) -> Tensor:
        """Of `value`, up to a constant factor."""
        if self.transform is None:
            return torch.ones_like(z)
        return self.value(z) if self.transform == "log" else (self.value(z) + self.size**2 / 10).sqrt()

    def _power(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        plain = (mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2) if self.transform else (mean, variance)
        if not self.floored:
            return plain
        clear = mean > _CLEAR_OF_ZERO * variance.sqrt()  # where the recurrence would lose digits for nothing
        cut = _above_zero(mean, variance, 2 if self.transform else 1)
        return torch.where(clear, plain[0], cut[0]), torch.where(clear, plain[1], cut[1])

    def moments(self, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In the variable's units: an observation's mean; the variance without noise; and that with it."""
        mean, variance, noise = self.centre + self.size * mean, self.size**2 * variance, self.size**2 * noise
        if self.transform == "log":
            level = torch.exp(mean + (variance + noise) / 2)
            return level, level**2 * variance.expm1(), level**2 * (variance + noise).expm1()
        level, observed = self._power(mean, variance + noise)
        return level, self._power(mean, variance)[1].minimum(observed), observed


def count_moments(mean: Tensor, variance: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `Scale.moments`, for negative binomial counts with a Gaussian log rate."""
    level = torch.exp(mean + variance / 2)
    return level, level**2 * variance.expm1(), level + level**2 * (variance.expm1() + variance.exp() / dispersion)
