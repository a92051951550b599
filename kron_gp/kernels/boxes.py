"""Means of a kernel over pairs of intervals or boxes.

A pair is given by the `lag` between the centres and the two `widths`, each ``(pairs, d)``. Results have the kernel's
batch in front.
"""

import functools
import math
from collections.abc import Callable

import numpy
import torch
from torch import Tensor

from ..linalg.errors import ConvergenceError
from .rows import distinct

# The Matérn correlation is a polynomial in z times exp(-z).
POLYNOMIALS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}
_NARROW = 0.02  # of a Gaussian's deviation. A narrower interval is taken as a Gaussian of its own variance.
_POINT = 1e-7  # of the other interval's width, below which an interval counts as a point
_FIRST_NODES, _MOST_NODES = 4, 2**17  # for each piece of each dimension; and in all
TOLERANCE = 1e-7  # of the largest value, by which a rule may differ from that with half its nodes


def _over_both(parts: tuple[Callable[[Tensor], Tensor], ...], lag: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The mean of f(lag + s - t) for s and t uniform about zero. `parts` are f and its two antiderivatives."""
    value, once, twice = parts
    wide, narrow = torch.maximum(first, second), torch.minimum(first, second)
    one, other = wide.where(wide > 0, 1), narrow.where(narrow > 0, 1)
    outer, inner = (one + other) / 2, (one - other) / 2
    both = (twice(lag + outer) + twice(lag - outer) - twice(lag + inner) - twice(lag - inner)) / (one * other)
    single = (once(lag + one / 2) - once(lag - one / 2)) / one
    return torch.where(narrow > _POINT * wide, both, torch.where(wide > 0, single, value(lag)))


def _partial_moments(x: Tensor, count: int) -> list[Tensor]:
    """∫ s^k exp(-s) ds from zero to `x`, for each k below `count`. They keep their digits where `x` is tiny."""
    later = (math.factorial(k) * torch.special.gammainc(x.new_tensor(k + 1.0), x) for k in range(1, count))
    return [-torch.expm1(-x), *later]


def matern_on_intervals(nu: float, lengthscale: Tensor, lag: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """In closed form, for the smoothnesses of `POLYNOMIALS`. The arguments are ``(pairs,)``, but for the batch's."""
    coefficients, rate = POLYNOMIALS[nu], math.sqrt(2 * nu) / lengthscale
    count, gap = len(coefficients), lag.abs() - (first + second) / 2

    def means(width: Tensor) -> list[Tensor]:
        """Of s^k exp(-s) over an interval from zero."""
        z = (rate * width).clamp_min(1e-100)
        return [moment / z for moment in _partial_moments(z, count)]

    # Between intervals that lie apart, the exponential factorises and no digit cancels.
    z, (left, right) = rate * gap.clamp_min(0), map(means, (first, second))
    sums = [sum(math.comb(k, j) * left[j] * right[k - j] for j in range(k + 1)) for k in range(count)]
    powers = (c * math.comb(k, j) * sums[j] * z ** (k - j) for k, c in enumerate(coefficients) for j in range(k + 1))
    values = functools.reduce(torch.add, powers) * (-z).exp()

    def integral(h: Tensor, shift: int) -> Tensor:
        moments = _partial_moments(h.abs(), count + shift)[shift:]
        return functools.reduce(torch.add, (c * moment for c, moment in zip(coefficients, moments, strict=True)))

    def once(h: Tensor) -> Tensor:
        return h.sign() * integral(h, 0)

    close = (gap < 0).nonzero()[:, 0]
    parts = (torch.zeros_like, once, lambda h: h * once(h) - integral(h, 1))
    return values.index_copy(-1, close, _over_both(parts, *(rate * x[close] for x in (lag, first, second))))


def _gaussian_on_intervals(variance: Tensor, lag: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The mean of exp(-h² / (2 variance))."""
    narrow = [width.square() < _NARROW**2 * variance for width in (first, second)]
    total = variance + (narrow[0] * first.square() + narrow[1] * second.square()) / 12
    unit = (2 * total).rsqrt()

    def once(h: Tensor) -> Tensor:
        return math.sqrt(math.pi) / 2 * h.erf()

    parts = (lambda h: (-h.square()).exp(), once, lambda h: h * once(h) + (-h.square()).expm1() / 2)
    return (variance / total).sqrt() * _over_both(
        parts, unit * lag, unit * first * ~narrow[0], unit * second * ~narrow[1]
    )


def gaussians_on_boxes(weights: Tensor, variances: Tensor, lag: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """For a mixture of Gaussians, each a product over the dimensions.

    weights: ``(*batch, nodes)``.
    variances: ``(*batch, nodes, d)``.
    """
    product = weights[..., None]
    for number in range(lag.shape[1]):
        own = torch.stack([lag[:, number].abs(), first[:, number], second[:, number]], 1)
        own, places = (own, slice(None)) if own.requires_grad else distinct(own)  # few, on a lattice
        product = product * _gaussian_on_intervals(variances[..., number, None], *own.mT)[..., places]
    return product.sum(-2)


def _rule(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss and Legendre's nodes on (0, 1), and their weights."""
    nodes, weights = numpy.polynomial.legendre.leggauss(count)
    return like.new_tensor((nodes + 1) / 2), like.new_tensor(weights / 2)


def _over_lags(count: int, lag: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights ``(pairs, 4 count)`` for the lag between points of two intervals, whose density is a trapezoid.

    Its pieces are split at a lag of zero too, where a kernel may have a kink.
    """
    wide, narrow = torch.maximum(first, second)[:, None], torch.minimum(first, second)[:, None]
    outer, inner = (wide + narrow) / 2, (wide - narrow) / 2
    ends = torch.cat([-outer, -inner, inner, outer, (-lag[:, None]).clamp(-outer, outer)], 1).sort(1).values
    nodes, weights = _rule(count, lag)
    offsets = (ends[:, :-1, None] + ends.diff()[..., None] * nodes).flatten(1)
    density = ((outer - offsets.abs()) / narrow.where(narrow > 0, 1)).clamp_max(1).where(narrow > 0, 1)
    masses = ((ends.diff()[..., None] * weights).flatten(1) * density).where(wide > 0, 1)
    return lag[:, None] + offsets, masses / masses.sum(1, keepdim=True)


def by_quadrature(
    function: Callable[[Tensor, Tensor], Tensor],
    stationary: bool,
    centres: tuple[Tensor, Tensor],
    widths: tuple[Tensor, Tensor],
) -> Tensor:
    """For any `function` of pairs of points. The nodes are doubled until the result holds to `TOLERANCE`."""
    pairs, dimensions = centres[0].shape

    def along(count: int, number: int) -> tuple[Tensor, Tensor, Tensor]:
        (a, b), (first, second) = ((x[:, number] for x in pair) for pair in (centres, widths))
        if stationary:
            lags, weights = _over_lags(count, a - b, first, second)
            return lags, torch.zeros_like(lags), weights
        nodes, weights = _rule(count, a)
        left, right = a[:, None] + first[:, None] * (nodes - 0.5), b[:, None] + second[:, None] * (nodes - 0.5)
        return (
            left.repeat_interleave(count, 1),
            right.repeat(1, count),
            weights.outer(weights).view(1, -1).expand(pairs, -1),
        )

    def estimate(count: int) -> Tensor:
        rules = [along(count, number) for number in range(dimensions)]
        size = rules[0][0].shape[1]
        picks = torch.cartesian_prod(*[torch.arange(size, device=centres[0].device)] * dimensions).view(-1, dimensions)
        left, right, weights = (
            torch.stack([rule[part][:, at] for rule, at in zip(rules, picks.mT, strict=True)], -1) for part in range(3)
        )
        values = function(left.flatten(0, 1), right.flatten(0, 1))
        return (values.unflatten(-1, (pairs, -1)) * weights.prod(-1)).sum(-1)

    count, change = _FIRST_NODES, math.inf
    found = estimate(count)
    while nodes_for(2 * count, stationary, dimensions) <= _MOST_NODES and 2 * count <= 256:
        count, before = 2 * count, found
        found = estimate(count)
        change = float((found - before).detach().abs().max() / found.detach().abs().max().clamp_min(1e-300))
        if change <= TOLERANCE:
            return found
    raise ConvergenceError(
        f"The mean of this kernel over such wide boxes did not settle: it still changed by {change:.1g} at {count} "
        "nodes a side. Use a Matérn, squared exponential or rational quadratic kernel, or narrower boxes."
    )


def nodes_for(count: int, stationary: bool, dimensions: int) -> int:
    """In `by_quadrature`, for each pair."""
    return (4 * count if stationary else count**2) ** dimensions
