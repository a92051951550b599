"""A rough count of a system's eigenvalues by size, from a small sample of each factor. CG's steps depend on it."""

import math

import numpy
import torch
from torch import Tensor

from .. import lapack
from ..factors.base import DenseFactor, Factor
from ..geometry import patch
from ..system import System

_SAMPLE = 96  # points of an axis
_REACHES = 8  # of the kernel, that the sample spans if it can
_BIN, _BINS = 0.5, 56  # of the logarithm, falling from a factor's largest eigenvalue


def sampled_eigenvalues(factor: Factor, stride: int = 1) -> Tensor:
    """Those among every `stride`-th point of a patch, times the stride; rising."""
    points = patch(factor, _SAMPLE * stride)
    points = (points if factor.times is None else points[factor.times[points].argsort()])[::stride]
    if isinstance(factor, DenseFactor) or factor.tabulated:
        block = factor.entries(points[:, None], points)
    else:
        picks = factor.values[0].new_zeros(factor.shape[0], len(points)).scatter_(0, points[None], 1)
        block = factor.multiply(picks)[points]
    return stride * lapack.eigvalsh(block)


def _weighted_logs(factor: Factor, reach: float) -> Tensor:
    """``(2, k)``: logarithms of eigenvalues, and how many of the factor's each stands for.

    A thinned patch that spans the kernel's `reach` shows the strong ones, and a full patch the weak ones.
    """
    size = factor.shape[0]
    stride, values = int(max(min(_REACHES * reach, size) // _SAMPLE, 1)), sampled_eigenvalues(factor)
    weights = torch.full_like(values, size / len(values))
    if stride > 1:
        strong, weak = sampled_eigenvalues(factor, stride), len(values) - max(len(values) // stride, 1)
        values = torch.cat([values[:weak], strong])
        weights = torch.cat([weights[:weak], torch.full_like(strong, size / stride / len(strong))])
    return torch.stack([values.nan_to_num(0).clamp_min(1e-100).log(), weights])


class Spectrum:
    """Of the prior over the noise, for an unbatched `system`. `reaches` are those of each term along each axis."""

    def __init__(self, system: System, reaches: list[list[float]]) -> None:
        precision = system.noise.detach().reciprocal().mean()
        strengths, counts = [], []
        for term, own in zip(system.terms, reaches, strict=True):
            sampled = list(map(_weighted_logs, term.factors, own))
            fetched = torch.cat([(term.scale.detach() * precision).expand(2, 1), *sampled], 1).cpu()
            top, *by_axis = (part.numpy() for part in fetched.split([1, *(x.shape[1] for x in sampled)], 1))
            largest, histogram = float(top[0, 0]), numpy.ones(1)
            for logs, weights in by_axis:
                bins = ((logs.max() - logs) / _BIN).round().clip(0, _BINS).astype(int)
                largest *= math.exp(logs.max())
                histogram = numpy.convolve(histogram, numpy.bincount(bins, weights))
            strengths.append(largest * numpy.exp(-_BIN * numpy.arange(len(histogram))))
            counts.append(histogram)
        order = numpy.argsort(-numpy.concatenate(strengths))
        self._strengths, self._above = numpy.concatenate(strengths)[order], numpy.concatenate(counts)[order].cumsum()

    def beyond(self, rank: float) -> float:
        """The largest eigenvalue after the first `rank`."""
        place = int(numpy.searchsorted(self._above, rank, "right"))
        return float(self._strengths[place]) if place < len(self._strengths) else 0.0

    def above(self, strength: float) -> float:
        """How many eigenvalues exceed `strength`."""
        place = int(numpy.searchsorted(-self._strengths, -strength))
        return float(self._above[place - 1]) if place else 0.0
