"""Counts with a log link, and successes with a logit link."""

from typing import Any

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from ..checks import as_tensor, check_broadcasts, refuse
from ..constrained import learn, learned
from .base import LogConcave
from .beta import incomplete_beta


class _Counts(LogConcave):
    size_name: str

    def __init__(self, size: Any) -> None:
        super().__init__()
        values = as_tensor(1.0 if size is None else size, self.size_name).double()
        refuse((values < 0) | values.isinf(), values, self.size_name, "it must be finite and not negative")
        self.register_buffer(self.size_name, values)

    @property
    def size(self) -> Tensor:
        """Cells of unknown or zero size are gaps; a one there keeps their unused terms finite."""
        size = getattr(self, self.size_name).double()
        return torch.where(size > 0, size, 1)

    def informative(self) -> Tensor:
        return getattr(self, self.size_name) > 0

    def check(self, y: Tensor) -> None:
        size = getattr(self, self.size_name)
        check_broadcasts(size, y.shape, self.size_name)
        refuse((y < 0) | (y.frac().abs() > 0), y, "y", "counts must be whole numbers, not negative or fractional")
        refuse(size.isnan() & ~y.isnan(), size, self.size_name, "it must be known where y is observed")
        refuse((size == 0) & (y > 0), y, "y", f"{self.size_name} is zero there")


class Poisson(_Counts):
    """Counts: y ~ Poisson(exposure · exp f).

    Args:
        exposure: it broadcasts to `y`; by default one. Cells with none are gaps.

    Raises:
        ValueError: if it is negative or infinite.
    """

    size_name = "exposure"

    def __init__(self, exposure: Any = None) -> None:
        super().__init__(exposure)

    def mean(self, f: Tensor) -> Tensor:
        return (f + self.size.log()).exp_()

    def variance(self, f: Tensor) -> Tensor:
        return self.mean(f)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        log_rate = f + self.size.log()
        return (y * log_rate).sub_(log_rate.exp()).sub_((y + 1).lgamma_())

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.mean(f)
        return y - rate, rate

    def guess(self, y: Tensor) -> Tensor:
        return (y + 0.5).div_(self.size).log_()

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.special.gammaincc(y + 1, self.mean(f))

    def distribution(self, f: Tensor) -> Distribution:
        return torch.distributions.Poisson(self.mean(f).to(f.dtype))


class NegativeBinomial(Poisson):
    """Counts with the mean m = exposure · exp f and the variance m + m² / dispersion.

    Args:
        exposure: as for `Poisson`.
        dispersion: its starting value. It is learned.
        dispersion_prior: a GPyTorch prior on it.
    """

    dispersion = learned("dispersion")

    def __init__(
        self, exposure: Any = None, dispersion: float | None = None, dispersion_prior: Prior | None = None
    ) -> None:
        super().__init__(exposure)
        learn(self, "dispersion", dispersion, dispersion_prior)

    def logit(self, f: Tensor) -> Tensor:
        return f + (self.size.log() - self.dispersion.double().log())

    def variance(self, f: Tensor) -> Tensor:
        return self.mean(f) * (1 + self.mean(f) / self.dispersion)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        r, logit = self.dispersion.double(), self.logit(f)
        return (
            torch.lgamma(y + r) - torch.lgamma(r) - torch.lgamma(y + 1) + y * logsigmoid(logit) + r * logsigmoid(-logit)
        )

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        r, logit = self.dispersion.double(), self.logit(f)
        p, q = torch.sigmoid(logit), torch.sigmoid(-logit)
        return y * q - r * p, (y + r) * p * q

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return incomplete_beta(self.dispersion.double(), y + 1, -self.logit(f))

    def distribution(self, f: Tensor) -> Distribution:
        return torch.distributions.NegativeBinomial(self.dispersion, logits=self.logit(f).to(f.dtype))


class Binomial(_Counts):
    """Successes, each with the probability sigmoid(f).

    Args:
        trials: whole numbers that broadcast to `y`. Cells with none are gaps.

    Raises:
        ValueError: if they are negative or fractional.
    """

    size_name = "trials"

    def __init__(self, trials: Any) -> None:
        super().__init__(trials)
        refuse(self.trials.frac() > 0, self.trials, "trials", "it must be a whole number")

    def check(self, y: Tensor) -> None:
        super().check(y)
        limit = "a Bernoulli observation is 0 or 1" if isinstance(self, Bernoulli) else "it cannot exceed trials"
        refuse(y > self.trials, y, "y", limit)

    def mean(self, f: Tensor) -> Tensor:
        return self.size * torch.sigmoid(f)

    def variance(self, f: Tensor) -> Tensor:
        return self.mean(f) * torch.sigmoid(-f)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        n = self.size
        ways = torch.lgamma(n + 1) - torch.lgamma(y + 1) - torch.lgamma(n - y + 1)
        return ways + y * logsigmoid(f) + (n - y) * logsigmoid(-f)

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        return y * torch.sigmoid(-f) - (self.size - y) * torch.sigmoid(f), self.variance(f)

    def guess(self, y: Tensor) -> Tensor:
        return torch.logit((y + 0.5) / (self.size + 1))

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        below = incomplete_beta((self.size - y).clamp_min(1), y + 1, -f)
        return torch.where(y >= self.size, 1, below)

    def distribution(self, f: Tensor) -> Distribution:
        return torch.distributions.Binomial(self.size, logits=f)


class Bernoulli(Binomial):
    """y is 1 with probability sigmoid(f), else 0."""

    def __init__(self) -> None:
        super().__init__(1)
