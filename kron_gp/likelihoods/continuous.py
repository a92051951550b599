"""Real values whose noise is not Gaussian: heavy tails, positive values, and readings cut off at a limit."""

import math
from typing import Any

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution

from ..checks import as_tensor, check_broadcasts, refuse
from ..constrained import learn, learned
from .base import LogConcave

_SURE = 30.0  # deviations, beyond which the normal distribution function is one


class InDataUnits(LogConcave):
    """y is f plus noise, whose squared scale is `noise`."""

    noise = learned("noise")

    @property
    def unit(self) -> float:
        return float(self.noise.detach()) ** 0.5

    def guess(self, y: Tensor) -> Tensor:
        return y


class StudentT(InDataUnits):
    """Heavy-tailed noise, under which outliers lose their pull: y = f + √noise · t.

    Its log density is not concave. It is a normal one whose precision varies, and that precision's expectation stands
    in for the curvature. The methods' `spread` is a variance of f, for the lower bound that treats f and the precision
    as independent.

    Args:
        noise: the starting squared scale. It is learned.
        deg_free: the starting degrees of freedom, above 2. They are learned.
        noise_prior: a GPyTorch prior on the former.
        deg_free_prior: one on the latter.
    """

    deg_free = learned("deg_free")

    def __init__(
        self,
        noise: float | None = None,
        deg_free: float | None = None,
        noise_prior: Prior | None = None,
        deg_free_prior: Prior | None = None,
    ) -> None:
        super().__init__()
        learn(self, "noise", noise, noise_prior)
        learn(self, "deg_free", deg_free, deg_free_prior, least=2)

    def log_prob(self, y: Tensor, f: Tensor, spread: Tensor | float = 0) -> Tensor:
        nu = self.deg_free.double()
        width = nu * self.noise.double()
        constant = torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - torch.log(math.pi * width) / 2
        return constant - (nu + 1) / 2 * (((y - f).square() + spread) / width).log1p()

    def derivatives(self, y: Tensor, f: Tensor, spread: Tensor | float = 0) -> tuple[Tensor, Tensor]:
        nu = self.deg_free.double()
        precision = (nu + 1) / (nu * self.noise.double() + (y - f).square() + spread)
        return precision * (y - f), precision

    def excess(self, y: Tensor, f: Tensor, spread: Tensor | float = 0) -> Tensor:
        return 2 * self.derivatives(y, f, spread)[0].square() / (self.deg_free.double() + 1)

    def distribution(self, f: Tensor) -> Distribution:
        return torch.distributions.StudentT(self.deg_free, f, self.noise.sqrt())


class Censored(InDataUnits):
    """f plus Gaussian noise, seen only between limits: a `y` at or beyond one says only that it lay beyond.

    Args:
        lower: the lower limits, which broadcast to `y`. A cell with NaN has none.
        upper: the upper limits, likewise.
        noise: the starting noise variance. It is learned.
        noise_prior: a GPyTorch prior on it.

    Raises:
        ValueError: if neither limit is given.
    """

    def __init__(
        self, lower: Any = None, upper: Any = None, noise: float | None = None, noise_prior: Prior | None = None
    ) -> None:
        super().__init__()
        if lower is None and upper is None:
            raise ValueError("Censored needs a limit: pass lower=, upper= or both.")
        for name, limit in (("lower", lower), ("upper", upper)):
            self.register_buffer(name, as_tensor(math.nan if limit is None else limit, name).double())
        learn(self, "noise", noise, noise_prior)

    @property
    def known_names(self) -> tuple[str, ...]:
        return "lower", "upper"

    @property
    def limits(self) -> tuple[Tensor, Tensor]:
        lower, upper = self.lower.double(), self.upper.double()
        return torch.where(lower.isnan(), -torch.inf, lower), torch.where(upper.isnan(), torch.inf, upper)

    def check(self, y: Tensor) -> None:
        for name in self.known_names:
            check_broadcasts(getattr(self, name), y.shape, name)
        refuse(self.lower >= self.upper, self.lower, "lower", "it must lie below upper")

    def sides(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """-1 at the lower limit, 1 at the upper and 0 between; and `y` within the limits."""
        lower, upper = self.limits
        below, above = (y <= lower) | (y == lower.float()), (y >= upper) | (y == upper.float())  # y may be rounded
        return above.double() - below.double(), torch.where(below, lower, torch.where(above, upper, y))

    def log_prob(self, y: Tensor, f: Tensor, spread: Tensor | float = 0) -> Tensor:
        """With a `spread`, of f drawn with that variance."""
        (side, y), variance = self.sides(y), self.noise.double() + spread
        z = (f - y) / variance.sqrt()
        density = -(z.square() + torch.log(2 * math.pi * variance)) / 2
        return torch.where(side == 0, density, torch.special.log_ndtr(side * z))

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        (side, y), variance = self.sides(y), self.noise.double()
        z = (side * (f - y) / variance.sqrt()).clamp_max(_SURE)
        ratio = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))  # φ(z) / Φ(z)
        slope = torch.where(side == 0, (y - f) / variance, side * ratio / variance.sqrt())
        return slope, torch.where(side == 0, 1, (ratio * (z + ratio)).clamp(0, 1)) / variance

    def guess(self, y: Tensor) -> Tensor:
        return self.sides(y)[1]

    def _draw(self, f: Tensor) -> Tensor:
        return (f + self.noise.detach().sqrt() * torch.randn_like(f)).clamp(*self.limits)


class Gamma(LogConcave):
    """Positive values with the mean exp f and the variance mean² / concentration.

    Args:
        concentration: its starting value. It is learned.
        concentration_prior: a GPyTorch prior on it.
    """

    concentration = learned("concentration")

    def __init__(self, concentration: float | None = None, concentration_prior: Prior | None = None) -> None:
        super().__init__()
        learn(self, "concentration", concentration, concentration_prior)

    def check(self, y: Tensor) -> None:
        refuse(y <= 0, y, "y", "Gamma needs positive values; for zeros at a limit use Censored")

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        shape, log_ratio = self.concentration.double(), y.log() - f
        return shape * (shape.log() + log_ratio - log_ratio.exp()) - shape.lgamma() - y.log()

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        curvature = self.concentration.double() * (y.log() - f).exp()
        return curvature - self.concentration.double(), curvature

    def guess(self, y: Tensor) -> Tensor:
        return y.log()

    def mean(self, f: Tensor) -> Tensor:
        return f.exp()

    def variance(self, f: Tensor) -> Tensor:
        return (2 * f).exp() / self.concentration

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.special.gammainc(self.concentration.double(), self.concentration * y / f.exp())

    def distribution(self, f: Tensor) -> Distribution:
        return torch.distributions.Gamma(self.concentration, self.concentration / f.exp())
