"""A root K = Φ Φᵀ made of each term's Kronecker eigenmodes."""

import math
from functools import partial

import torch
from torch import Tensor

from . import memory
from .decompose import spectrum
from .engines.eigen import truncated
from .kron import Kron, gram, unravel
from .memory import Scratch
from .sharding import ShardedKron
from .system import System

_EVEN = 0.25  # marginal weights that vary less than this are not worth a decomposition of their own


def marginal_scales(weights: Tensor) -> list[Tensor | None]:
    """Square roots of a separable fit to `weights`, one vector per axis; None where it is nearly flat."""
    scales: list[Tensor | None] = []
    for axis, size in enumerate(weights.shape):
        profile = weights.view(-1, size, math.prod(weights.shape[axis + 1 :])).sum((0, 2))
        profile = profile / profile.mean()
        speckle = 2 * math.sqrt(size / float(weights.count_nonzero()))  # what randomly placed gaps would give
        even = size == 1 or float(profile.std()) < max(_EVEN, min(speckle, 2 * _EVEN))
        scales.append(None if even else profile.clamp_min(1e-3).sqrt())
    return scales


class Modes:
    """Φ, rotated along each axis so that Φᵀ W Φ is diagonal for the separable part of the weights W.

    Coefficients are ``(columns, size)``, the terms side by side.
    """

    def __init__(self, system: System, weights: Tensor) -> None:
        self.system = system
        sharding, largest = system.sharding, weights.max()
        scales = marginal_scales(weights) if sharding is None else [None] * weights.dim()
        product = Kron if sharding is None else partial(ShardedKron, sharding=sharding)
        self._bases: list[Kron] = []
        self._roots: list[Kron] = []
        for term in system.terms:
            spectra = [
                factor.spectrum if scale is None else spectrum(scale[:, None] * factor.dense.detach() * scale)
                for factor, scale in zip(term.factors, scales, strict=True)
            ]
            spectra = truncated(spectra, term.scale.detach() * largest) if sharding is None else spectra
            roots = [
                vectors * values.sqrt() / (1 if scale is None else scale[:, None])
                for (values, vectors), scale in zip(spectra, scales, strict=True)
            ]
            roots[0] = roots[0] * term.scale.detach().sqrt()
            self._bases.append(product([vectors.mT for _, vectors in spectra]))
            self._roots.append(product(roots))
        self._coroots = [root.transposed() for root in self._roots]
        self._sizes = [math.prod(coroot.shape) for coroot in self._coroots]
        self.size = sum(self._sizes)
        self.flops = sum(product.flops for product in self._roots + self._coroots)  # there and back

    def expand(self, c: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """Φ c."""
        scratch = scratch or Scratch()
        first, *others = c.split(self._sizes, 1)
        out = self._roots[0](first, out, scratch)
        for root, part in zip(self._roots[1:], others, strict=True):
            out += root(part, scratch.take("term", out.shape, c), scratch)
        return out

    def project(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """Φᵀ x."""
        scratch = scratch or Scratch()
        out = memory.empty((len(x), self.size), x) if out is None else out
        for coroot, part in zip(self._coroots, out.split(self._sizes, 1), strict=True):
            if part.is_contiguous():
                coroot(x, part, scratch)
            else:
                part.copy_(coroot(x, scratch.take("term", part.shape, x), scratch).flatten(1))
        return out

    def white(self, count: int, source: torch.Generator) -> Tensor:
        """Standard normal coefficients, drawn on the grid so that they do not depend on eigenvector signs."""
        parts = [basis(self.system.terms[0].white(count, source)).flatten(1) for basis in self._bases]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def strengths(self, weights: Tensor) -> Tensor:
        """diag(Φᵀ W Φ)."""
        parts = [coroot.squared()(weights[None]).flatten() for coroot in self._coroots]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def gram(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Φᵀ W Φ on the modes `chosen`."""
        axes = range(len(self.system.shape))
        index = [torch.zeros_like(chosen) for _ in axes]
        start, offsets = 0, [0 for _ in axes]
        for coroot, size in zip(self._coroots, self._sizes, strict=True):
            for axis, along in enumerate(unravel(chosen - start, coroot.shape)):
                index[axis] = torch.where(chosen >= start, along + offsets[axis], index[axis])
                offsets[axis] += coroot.shape[axis]
            start += size
        return gram([torch.cat([root.matrices[axis] for root in self._roots], 1) for axis in axes], index, weights)
