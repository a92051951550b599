"""The distribution of new observations, cell by cell."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, check_level
from ..likelihoods import ByOutput, Censored, Gamma, LogConcave, StudentT
from ..likelihoods.by_output import Normal
from ..linalg import memory

_NODE_VALUES = 2**18  # nodes times cells that a CPU works on at once, so that a likelihood's passes stay in cache


def _nodes(first: int, stop: int, step: float, like: Tensor) -> Iterator[Tensor]:
    """`step` times the integers from `first` up to `stop`, in runs along a new dimension before those of `like`."""
    nodes = (step * torch.arange(first, stop, dtype=like.dtype, device=like.device)).view(-1, *[1] * like.dim())
    for chunk in memory.chunks(len(nodes), like.numel(), memory.working_set(like.device, _NODE_VALUES)):
        yield nodes[chunk]


class Predictive(ABC):
    """The distribution of a new observation in each cell.

    Attributes:
        mean: its mean in each cell.
        variance: its variance, with the noise.
    """

    mean: Tensor
    variance: Tensor
    sampler: Callable[[int, torch.Generator | None], Tensor] | None = None  # of joint draws, from the posterior

    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """Draw new observations jointly.

        Args:
            n: how many draws.
            generator: the source of random numbers, if not torch's global one.

        Returns:
            `(n, *shape)`.

        Raises:
            ValueError: if the distribution is known only cell by cell, as that of `leave_one_out` is.
        """
        if self.sampler is None:
            raise ValueError("This distribution is known only cell by cell. Draw from posterior.predictive().")
        return self.sampler(n, generator)

    @abstractmethod
    def _quantile(self, probability: float) -> Tensor: ...

    @abstractmethod
    def _log_prob(self, y: Tensor) -> Tensor: ...

    @property
    def stddev(self) -> Tensor:
        """The square root of `variance`."""
        return self.variance.sqrt()

    @torch.no_grad()
    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Find each cell's central interval.

        Args:
            level: the probability that it holds. For counts it includes both ends, and so holds at least that.

        Returns:
            The lower ends and the upper ends.
        """
        check_level(level)
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    @torch.no_grad()
    def log_prob(self, y: Any) -> Tensor:
        """Score observations, each by itself.

        Args:
            y: they broadcast to the shape of `mean`.

        Returns:
            Each cell's log density or log probability, NaN where `y` is.
        """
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
        self._unknown = latent.isnan()  # for lack of a covariate. It must not reach the steps that all cells share.
        self._latent = latent.double().masked_fill(self._unknown, 0)
        self._spread = latent_variance.double().clamp_min(1e-18).sqrt()
        self._likelihood, self._dtype = likelihood, latent.dtype

    def _expect(self, function: Callable[[Tensor], Tensor], step: float, reach: float) -> Tensor:
        count, total = math.ceil(reach / step), torch.zeros_like(self._latent)
        for z in _nodes(-count, count + 1, step, total):
            weights = (-z.square() / 2).exp() * (step / math.sqrt(2 * math.pi))
            total += (function(self._latent + z * self._spread) * weights).sum(0)
        return total

    def _moment(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        widest = float(self._spread.detach().max())
        with torch.set_grad_enabled(self._latent.requires_grad and torch.is_grad_enabled()):
            return self._where_exposed(self._expect(function, 0.7 / max(widest, 1), 7 + 2 * min(widest, 8)))

    def _where_exposed(self, values: Tensor) -> Tensor:
        exposed = self._likelihood.informative()
        return self._where_known(values if exposed is None else torch.where(exposed, values, 0))

    def _where_known(self, values: Tensor) -> Tensor:
        return values.masked_fill(self._unknown, torch.nan)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self._moment(self._likelihood.mean).to(self._dtype)

    @cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        likelihood, mean = self._likelihood, self.mean.double()
        return self._moment(lambda f: likelihood.variance(f) + (likelihood.mean(f) - mean).square()).to(self._dtype)

    def _cdf(self) -> Callable[[Tensor], Tensor]:
        likelihood = self._likelihood
        # The integrand is the sharper the more the latent spread outweighs the count's own.
        high = self._latent + 2 * self._spread
        sharpness = float((self._spread * likelihood.derivatives(likelihood.mean(high), high)[1].sqrt()).max())
        step = min(0.6, max(0.7 / max(sharpness, 1e-9), 0.03))
        return lambda y: self._expect(lambda f: likelihood.cdf(y, f), step, 5.5)

    def _surely_above(self, probability: float) -> Tensor:
        """By Cantelli's inequality."""
        return (
            (self.mean + self.stddev * math.sqrt(probability / (1 - probability)))
            .masked_fill(self._unknown, 1)
            .double()
        )

    def _quantile(self, probability: float) -> Tensor:
        cdf, below = self._cdf(), torch.full_like(self._latent, -1)
        above = self._surely_above(probability).ceil().clamp_max(2.0**52)
        while (above - below).max() > 1:
            middle = ((above + below) / 2).ceil()
            enough = cdf(middle) >= probability
            above, below = torch.where(enough, middle, above), torch.where(enough, below, middle)
        return self._where_known(above).to(self._dtype)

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
        for z in _nodes(-44, 45, 0.08, total):
            total = total.logaddexp((joint(peak + 2 * z.sinh() * width) + (0.16 * z.cosh()).log()).logsumexp(0))
        density = total + width.log() - 0.5 * torch.log(2 * math.pi * variance)
        return torch.where(given.isnan(), torch.nan, self._where_exposed(density)).to(self._dtype)


class GammaPredictive(CountPredictive):
    def _quantile(self, probability: float) -> Tensor:
        cdf, above, step = self._cdf(), self._surely_above(probability).log().clamp_max(700), 128.0
        while step > 1e-7:  # bisection in the logarithm
            above, step = above - step * (cdf((above - step).exp()) >= probability), step / 2
        return self._where_known(above.exp()).to(self._dtype)


class StudentPredictive(Predictive):
    """A mixture of normal distributions over the noise's precision, by the trapezoid rule in its logarithm."""

    def __init__(self, latent: Tensor, latent_variance: Tensor, likelihood: StudentT) -> None:
        self._nu, self._noise = min(float(likelihood.deg_free.detach()), 1e5), likelihood.unit**2
        self.mean, self._spread = latent, latent_variance.double()
        self.variance = latent_variance + self._noise * self._nu / max(self._nu - 2, 1e-12) + 0 * latent

    def _mixture(self, errors: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Runs of members' log weights and variances, out to those that explain the largest of `errors`."""
        nu, width = self._nu, math.sqrt(2 / self._nu)
        low = -math.log1p(float(errors.nan_to_num(0).square().max()) / (nu * self._noise)) - 8 * width - 40 / nu
        step, constant = 0.4 * width, nu / 2 * math.log(nu / 2) - math.lgamma(nu / 2)
        for u in _nodes(math.floor(low / step), math.ceil(math.log1p(8 * width + 40 / nu) / step), step, self._spread):
            yield math.log(step) + constant + nu / 2 * (u - u.exp()), self._spread + self._noise * (-u).exp()

    def _log_density(self, errors: Tensor) -> Tensor:
        total = torch.full_like(self._spread, -torch.inf)
        for weight, variance in self._mixture(errors):
            densities = weight - (errors.square() / variance + torch.log(2 * math.pi * variance)) / 2
            total = total.logaddexp(densities.logsumexp(0))
        return total

    def _quantile(self, probability: float) -> Tensor:
        # From the centre outwards the distribution function is concave, so Newton's method cannot overshoot.
        error = torch.zeros_like(self._spread)
        for _ in range(100):
            tail = sum((w.exp() * torch.special.ndtr(-error / v.sqrt())).sum(0) for w, v in self._mixture(error))
            step = (tail - min(probability, 1 - probability)) / self._log_density(error).exp()
            error = error + step
            if not (step > 1e-6 * error).any():
                break
        return self.mean + math.copysign(1, probability - 0.5) * error.to(self.mean.dtype)

    def _log_prob(self, y: Tensor) -> Tensor:
        check_broadcasts(y, self.mean.shape, "y", "the prediction")
        return self._log_density(y.to(self._spread) - self.mean).to(self.mean.dtype)


class CensoredPredictive(Predictive):
    """A normal distribution whose tails are moved onto the limits. There `log_prob` is the log of their mass."""

    def __init__(self, latent: Tensor, latent_variance: Tensor, likelihood: Censored) -> None:
        self._latent, self._spread, self._likelihood = latent.double(), latent_variance.double(), likelihood
        self._deviation = (self._spread + likelihood.noise.detach()).sqrt()
        a, b = (
            ((limit - self._latent).clamp(-1e150, 1e150) / self._deviation).clamp(-9, 9) for limit in likelihood.limits
        )
        below, above = torch.special.ndtr(a), torch.special.ndtr(-b)
        at_a, at_b = ((-z.square() / 2).exp() / math.sqrt(2 * math.pi) for z in (a, b))
        first = a * below + b * above + at_a - at_b
        second = 1 + (a.square() - 1) * below + (b.square() - 1) * above + a * at_a - b * at_b
        self.mean = (self._latent + self._deviation * first).clamp(*likelihood.limits).to(latent.dtype)
        self.variance = ((second - first.square()).clamp_min(0) * self._deviation.square()).to(latent.dtype)

    def _quantile(self, probability: float) -> Tensor:
        plain = self._latent + torch.special.ndtri(self._latent.new_tensor(probability)) * self._deviation
        return plain.clamp(*self._likelihood.limits).to(self.mean.dtype)

    def _log_prob(self, y: Tensor) -> Tensor:
        check_broadcasts(y, self.mean.shape, "y", "the prediction")
        return self._likelihood.log_prob(y.to(self._latent), self._latent, self._spread).to(self.mean.dtype)


class JoinedPredictive(Predictive):
    """Each cell's distribution from the one of the `parts` whose mask in `owned` is true there, or else NaN."""

    def __init__(self, parts: Sequence[Predictive], owned: Sequence[Tensor]) -> None:
        self._parts, self._owned = parts, owned

    def _own(self, value: Callable[[Predictive, Tensor], Tensor]) -> Tensor:
        values = torch.tensor(torch.nan, device=self._owned[0].device)
        for part, own in zip(self._parts, self._owned, strict=True):
            values = torch.where(own, value(part, own), values)
        return values

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self._own(lambda part, _: part.mean)

    @cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        return self._own(lambda part, _: part.variance)

    def _quantile(self, probability: float) -> Tensor:
        return self._own(lambda part, _: part.interval(abs(2 * probability - 1))[probability > 0.5])

    def _log_prob(self, y: Tensor) -> Tensor:
        check_broadcasts(y, self.mean.shape, "y", "the prediction")
        return self._own(lambda part, own: part.log_prob(torch.where(own, y.to(own.device), torch.nan)))


def predictive_of(latent: Tensor, latent_variance: Tensor, likelihood: LogConcave) -> Predictive:
    """Make the distribution of observations from any latent means and variances.

    Args:
        latent: the field's mean in each cell.
        latent_variance: its variance.
        likelihood: from `kron_gp.likelihoods`.

    Returns:
        The distribution, cell by cell.
    """
    if isinstance(likelihood, ByOutput):
        members, owned = zip(*likelihood.members(), strict=True)
        each = zip(members, owned, strict=True)
        return JoinedPredictive(
            [predictive_of(latent.where(own, 0), latent_variance * own, x) for x, own in each], owned
        )
    if isinstance(likelihood, Normal):
        return GaussianPredictive(latent, latent_variance + likelihood.noise.detach().to(latent.dtype))
    if isinstance(likelihood, StudentT):
        return StudentPredictive(latent, latent_variance, likelihood)
    if isinstance(likelihood, Censored):
        return CensoredPredictive(latent, latent_variance, likelihood)
    return (GammaPredictive if isinstance(likelihood, Gamma) else CountPredictive)(latent, latent_variance, likelihood)
