"""The distribution of new observations, cell by cell."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import as_tensor, check_broadcasts
from ..likelihoods import LogConcave


class Predictive(ABC):
    mean: Tensor
    variance: Tensor

    @abstractmethod
    def _quantile(self, probability: float) -> Tensor: ...

    @abstractmethod
    def _log_prob(self, y: Tensor) -> Tensor: ...

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()

    @torch.no_grad()
    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The central interval. For counts it includes both ends, and so holds at least `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    @torch.no_grad()
    def log_prob(self, y: Any) -> Tensor:
        """Each cell's log predictive density, NaN where `y` is."""
        return self._log_prob(as_tensor(y, "y"))


class GaussianPredictive(Predictive):
    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        self.mean, self.variance = mean, variance

    def _quantile(self, probability: float) -> Tensor:
        return self.mean + torch.special.ndtri(self.mean.new_tensor(probability)) * self.stddev

    def _log_prob(self, y: Tensor) -> Tensor:
        check_broadcasts(y, self.mean.shape, "y", "the prediction")
        return -0.5 * ((y.to(self.mean) - self.mean).square() / self.variance + torch.log(2 * math.pi * self.variance))


class CountPredictive(Predictive):
    """The likelihood integrated over the latent Gaussian by the trapezoid rule, which converges geometrically."""

    def __init__(self, latent: Tensor, latent_variance: Tensor, likelihood: LogConcave) -> None:
        self._latent, self._spread = latent.double(), latent_variance.double().clamp_min(1e-18).sqrt()
        self._likelihood, self._dtype = likelihood, latent.dtype

    def _expect(self, function: Callable[[Tensor], Tensor], step: float, reach: float) -> Tensor:
        count, total = math.ceil(reach / step), torch.zeros_like(self._latent)
        for z in (step * number for number in range(-count, count + 1)):
            total.add_(
                function(self._latent + z * self._spread), alpha=step * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            )
        return total

    def _moment(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        widest = float(self._spread.detach().max())
        with torch.set_grad_enabled(self._latent.requires_grad and torch.is_grad_enabled()):
            return self._where_exposed(self._expect(function, 0.7 / max(widest, 1), 7 + 2 * min(widest, 8)))

    def _where_exposed(self, values: Tensor) -> Tensor:
        exposed = self._likelihood.informative()
        return values if exposed is None else torch.where(exposed, values, 0)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self._moment(self._likelihood.mean).to(self._dtype)

    @cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        likelihood, mean = self._likelihood, self.mean.double()
        return self._moment(lambda f: likelihood.variance(f) + (likelihood.mean(f) - mean).square()).to(self._dtype)

    def _quantile(self, probability: float) -> Tensor:
        likelihood, latent = self._likelihood, self._latent
        # The integrand is the sharper the more the latent spread outweighs the count's own.
        high = latent + 2 * self._spread
        sharpness = float((self._spread * likelihood.derivatives(likelihood.mean(high), high)[1].sqrt()).max())
        step = min(0.6, max(0.7 / max(sharpness, 1e-9), 0.03))
        below = torch.full_like(latent, -1)
        # Cantelli's inequality gives a count that is surely high enough.
        bound = self.mean + self.stddev * math.sqrt(probability / (1 - probability))
        above = bound.double().ceil().clamp_max(2.0**52)
        while (above - below).max() > 1:
            middle = ((above + below) / 2).ceil()
            enough = self._expect(lambda f, at=middle: likelihood.cdf(at, f), step, 5.5) >= probability  # type: ignore[misc]
            above, below = torch.where(enough, middle, above), torch.where(enough, below, middle)
        return above.to(self._dtype)

    def _log_prob(self, y: Tensor) -> Tensor:
        likelihood, latent, variance = self._likelihood, self._latent, self._spread.square()
        check_broadcasts(y, latent.shape, "y", "the prediction")
        given = y.to(latent).expand_as(latent)
        likelihood.check(given)
        y = given.nan_to_num(0)

        def joint(f: Tensor) -> Tensor:
            return likelihood.log_prob(y, f) - (f - latent).square() / (2 * variance)

        # A large count pins f down far from the latent mean, so the nodes are centred on the integrand's peak.
        peak = latent.clone()
        for _ in range(200):
            slope, curvature = likelihood.derivatives(y, peak)
            step = (slope - (peak - latent) / variance) / (curvature + 1 / variance)
            peak += step.clamp(-1, 1)
            if not step.abs().max() > 1e-6:
                break
        width, total = (curvature + 1 / variance).rsqrt(), torch.full_like(latent, -torch.inf)
        # sinh spreads the nodes out, for a tail that falls off only as slowly as the prior's.
        for z in (0.08 * number for number in range(-44, 45)):
            total = torch.logaddexp(total, joint(peak + 2 * math.sinh(z) * width) + math.log(0.16 * math.cosh(z)))
        density = total + width.log() - 0.5 * torch.log(2 * math.pi * variance)
        return torch.where(given.isnan(), torch.nan, self._where_exposed(density)).to(self._dtype)
