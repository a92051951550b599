"""A likelihood averaged over Gaussian noise in its latent value: E log p(y | f + ε), which is as concave in f."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..linalg import memory
from .base import LogConcave
from .continuous import Gamma, StudentT
from .counts import NegativeBinomial, Poisson

# The trapezoid rule's step, in deviations and in the likelihood's unit: both keep its error near 1e-8.
_STEP, _STEP_IN_F, _FINEST = 0.9, 1.0, 0.03
_REACH, _FURTHEST = 6.5, 16.0  # deviations; exp f moves the integrand's peak out by one for each unit of spread
_TILT_STEPS = 9


def averaged(likelihood: LogConcave, variance: Tensor, for_rates: bool = False) -> LogConcave:
    """With `for_rates`, in a form whose best Gaussian gives sound expected counts."""
    if (own := likelihood.averaged_within(variance, for_rates)) is not None:
        return own
    closed: dict[type, type[_Averaged]] = {Poisson: _Shifted, Gamma: _Shifted}
    closed |= {NegativeBinomial: _Tilted} if for_rates else {}
    kind = _Bounded if isinstance(likelihood, StudentT) else closed.get(type(likelihood), _ByQuadrature)
    return kind(likelihood, variance)


class _Averaged(LogConcave):
    def __init__(self, likelihood: LogConcave, variance: Tensor) -> None:
        super().__init__()
        self.likelihood, self.spread = likelihood, variance

    def guess(self, y: Tensor) -> Tensor | None:
        return self.likelihood.guess(y)


class _Shifted(_Averaged):
    """A log density that is linear in f and in exp(±f) only moves."""

    @property
    def _shift(self) -> Tensor:
        return self.spread / (2 if isinstance(self.likelihood, Poisson) else -2)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        slope = y if isinstance(self.likelihood, Poisson) else -self.likelihood.concentration.double()
        return self.likelihood.log_prob(y, f + self._shift) - slope * self._shift

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        return self.likelihood.derivatives(y, f + self._shift)


class _Bounded(_Averaged):
    """Student's own average would give some cells a negative W, and this lower bound of it does not."""

    likelihood: StudentT

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return self.likelihood.log_prob(y, f, self.spread)

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        return self.likelihood.derivatives(y, f, self.spread)

    def excess(self, y: Tensor, f: Tensor) -> Tensor:
        return self.likelihood.excess(y, f, self.spread)


class _Tilted(_Averaged):
    """The negative binomial hardly minds a rare, huge rate, though that would rule the expected count.

    Knowles and Minka's (2011) bound does: E softplus(x) ≤ a² v / 2 + softplus(m + (1 - 2a) v / 2), tight for small v.
    """

    likelihood: NegativeBinomial

    def _tilt(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """The logit x, and the root of z = x + (1 / 2 - sigmoid z) v, whose sigmoid is the best a."""
        x, v = self.likelihood.logit(f), self.spread
        # On the side of zero where the root lies the equation is convex, so Newton's method cannot overshoot.
        z = (v / 2 - x.abs()).clamp_max(0)
        for _ in range(_TILT_STEPS):
            a = z.sigmoid()
            z = z - (z + x.abs() + (a - 0.5) * v) / (1 + v * a * (1 - a))
        return x, torch.where(x > 0, -z, z)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        x, z = self._tilt(f)
        rise = z.sigmoid().square() * self.spread / 2 + softplus(z, threshold=40) - softplus(x, threshold=40)
        return self.likelihood.log_prob(y, f) - (y + self.likelihood.dispersion) * rise

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        z, r = self._tilt(f)[1], self.likelihood.dispersion.double()
        a, b = z.sigmoid(), (-z).sigmoid()
        return y * b - r * a, (y + r) * a * b

    def excess(self, y: Tensor, f: Tensor) -> Tensor:
        curvature = self.derivatives(y, f)[1]
        return curvature * (1 - 1 / (1 + self.spread * curvature / (y + self.likelihood.dispersion)))


class _ByQuadrature(_Averaged):
    def __init__(self, likelihood: LogConcave, variance: Tensor) -> None:
        super().__init__(likelihood, variance)
        self._deviation, unit = variance.sqrt(), likelihood.unit
        widest = float(self._deviation.max()) / (unit or 1)
        self._step = min(_STEP, max(_STEP_IN_F / max(widest, 1e-9), _FINEST))
        self._count = math.ceil(min(_REACH + (0 if unit else widest), _FURTHEST) / self._step)

    def _nodes(self, f: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        nodes = self._step * torch.arange(-self._count, self._count + 1, dtype=f.dtype, device=f.device)
        nodes = nodes.view(-1, *[1] * f.dim())
        weights = (-nodes.square() / 2).softmax(0)
        for chunk in memory.chunks(len(nodes), 8 * f.numel()):
            yield f + nodes[chunk] * self._deviation, weights[chunk]

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        total = torch.zeros_like(f)
        for at, weights in self._nodes(f):
            total = total + (self.likelihood.log_prob(y, at) * weights).sum(0)
        return total

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        totals = f.new_zeros(2, *f.shape)
        for at, weights in self._nodes(f):
            totals = totals + (torch.stack(self.likelihood.derivatives(y, at)) * weights).sum(1)
        return totals[0], totals[1]
