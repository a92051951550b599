"""The regularised incomplete beta function, which torch lacks. It is the distribution function of counts."""

import numpy
import torch
from scipy.special import betainc
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..linalg import memory
from ..linalg.errors import ConvergenceError

_TOLERANCE = 1e-10  # on the value itself, which is a probability
_MOST_TERMS = 2**17  # the number needed grows about as the cube root of the smaller of a and b
_STIRLING_FROM = 1e4


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    """For a large argument, the difference of its two log gammas would cancel, so it comes from Stirling's series."""
    small, large = torch.minimum(a, b), torch.maximum(a, b)
    both = small + large
    stirling = (large - 0.5) * (small / large).log1p() + small * (both.log() - 1) - small / (12 * large * both)
    return small.lgamma() - torch.where(large > _STIRLING_FROM, stirling, both.lgamma() - large.lgamma())


def _coefficient(number: int, a: Tensor, b: Tensor) -> Tensor:
    """d_number / x in the fraction 1 / (1 + d_1 / (1 + d_2 / ...)) of DLMF 8.17.22."""
    m = number // 2
    above = -(a + m) * (a + b + m) if number % 2 else m * (b - m)
    return above / ((a + (number - 1)) * (a + number))


@torch.no_grad()
def incomplete_beta(a: Tensor, b: Tensor, logit: Tensor) -> Tensor:
    """I_x(a, b) at x = sigmoid(`logit`), for positive `a` and `b`. All three broadcast together."""
    if not memory.on_cpu(logit.device):
        return _by_fraction(a, b, logit)
    # SciPy stops each cell's fraction on its own, which on a CPU takes a third of the time.
    return torch.from_numpy(numpy.asarray(betainc(*(x.detach().numpy() for x in (a, b, logit.sigmoid())))))


def _by_fraction(a: Tensor, b: Tensor, logit: Tensor) -> Tensor:
    """The fraction converges fast below about the mean of x. Above it, I_x(a, b) = 1 - I_(1-x)(b, a) is used."""
    mirrored = logit > ((a + 1) / (b + 1)).log()
    x = torch.where(mirrored, -logit, logit).sigmoid()
    value = (a * logsigmoid(logit) + b * logsigmoid(-logit) - _log_beta(a, b)).exp_() / torch.where(mirrored, b, a)
    # Each cell is on one side alone. The coefficients are often far smaller tensors than x.
    x_mirrored = x * mirrored
    x_plain = x.sub_(x_mirrored)

    def term(number: int) -> Tensor:
        return (x_plain * _coefficient(number, a, b)).addcmul_(x_mirrored, _coefficient(number, b, a))

    # Lentz's method: each term multiplies the value by the ratio of two running fractions.
    one = value.new_ones(())
    lower, upper = term(1).add_(1), torch.ones_like(value)
    value /= lower
    check = 8
    for number in range(2, _MOST_TERMS):
        d = term(number)
        torch.addcdiv(one, d, lower, out=lower)
        torch.addcdiv(one, d, upper, out=upper)
        value.mul_(upper).div_(lower)
        if number == check - 2:
            before = value.clone()
        elif number == check:
            if not (before.sub_(value).abs_() * number > _TOLERANCE).any():
                return torch.where(mirrored, 1 - value, value).clamp_(0, 1)
            check += max(4, number // 8 * 2)
    raise ConvergenceError("A count's distribution function did not converge. Its trials or dispersion are too large.")
