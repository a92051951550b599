"""A root K = Φ Φᵀ made of each term's Kronecker eigenmodes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ... import memory
from ...decompose import spectrum
from ...factors.sharded import ShardedKron
from ...gram import gram
from ...kron import Kron, cache_split, outer, unravel
from ...members import padded, principal_block
from ...memory import Scratch
from ...sharding import Sharding
from ...system import System, Term
from ..direct.eigen import NEGLIGIBLE, truncated
from .pruned import Columns, Pruned

_EVEN = 0.25  # marginal weights that vary less than this are not worth a decomposition of their own
_PRUNED_FROM = 2**16
_FEW = 0.3  # the share of modes below which gathering them saves more than it costs


def marginal_scales(weights: Tensor, system: System) -> list[Tensor | None]:
    """Square roots of a separable fit to `weights`, ``(*batch, n)`` for each axis; None where it is nearly flat."""
    batch, shape, scales = system.batch, system.shape, list[Tensor | None]()
    observed = max(float(memory.count(weights != 0)) / math.prod(batch), 1)
    for axis, size in enumerate(shape):
        profile = weights.view(*batch, -1, size, math.prod(shape[axis + 1 :])).sum((-3, -1))
        profile = profile / profile.mean(-1, keepdim=True)
        speckle = 2 * math.sqrt(size / observed)  # what randomly placed gaps would give
        even = size == 1 or float(profile.std(-1).max()) < max(_EVEN, min(speckle, 2 * _EVEN))
        if not even:  # the floor is on the ratio of signal to noise, since outputs may come in any units
            variances = system.terms[0].factors[axis].diagonal()
            variances = variances.maximum(1e-30 * variances.amax(-1, keepdim=True)).clamp_min(1e-300)
            profile = profile.maximum((1e-3 * (profile * variances).mean(-1, keepdim=True) / variances).clamp_max(1e-3))
        scales.append(None if even else profile.sqrt())
    return scales


def stretched(matrix: Tensor, scale: Tensor) -> Tensor:
    return scale[..., None] * matrix * scale[..., None, :]


def _agreed(sharding: Sharding, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    missing = (0, int(sharding.largest(values.new_tensor(len(values)))) - len(values))
    values, vectors = (sharding.agreed(torch.nn.functional.pad(x, missing)) for x in (values, vectors))
    return values, vectors


def _modes(term: Term, scales: Sequence[Tensor | None], largest_weight: Tensor) -> tuple[Columns, Columns]:
    """One term's part of Φ, and the orthonormal eigenvectors behind it; both without the negligible modes."""
    size, sharding = term.scale.detach(), term.sharding
    spectra = [
        factor.spectrum if scale is None else spectrum(stretched(factor.dense.detach(), scale))
        for factor, scale in zip(term.factors, scales, strict=True)
    ]
    if sharding is None:
        spectra = truncated(spectra, size * largest_weight)
    else:  # where eigenvalues repeat, ranks on unlike processors find different vectors
        spectra = [_agreed(sharding, *pair) for pair in spectra]
    roots = [
        vectors * values.sqrt()[..., None, :] / (1 if scale is None else scale[..., None])
        for (values, vectors), scale in zip(spectra, scales, strict=True)
    ]
    roots[0], bases = roots[0] * padded(size.sqrt(), 2), [vectors for _, vectors in spectra]
    if sharding is not None:
        return Columns(ShardedKron(roots, sharding)), Columns(ShardedKron(bases, sharding))
    if not largest_weight.dim() and math.prod(term.shape) >= _PRUNED_FROM and (split := cache_split(roots)) is not None:
        counts = outer([values for values, _ in spectra]) > NEGLIGIBLE / (size * largest_weight)
        # Where whole eigenvectors could be dropped, the coefficients are few already.
        if 0 < memory.count(counts) < _FEW * len(counts) and 10 * len(counts) > math.prod(term.shape):
            kept = counts.nonzero()[:, 0]
            return Pruned(Kron(roots), kept, split), Pruned(Kron(bases), kept, split)
    return Columns(Kron(roots)), Columns(Kron(bases))


class Modes:
    """Φ, rotated along each axis so that Φᵀ W Φ is diagonal for the separable part of the weights W.

    Coefficients are ``(columns, size)``, the terms side by side.
    """

    def __init__(self, system: System, weights: Tensor, weakest: float = NEGLIGIBLE) -> None:
        """Modes may be left out if their share of the noise is under `weakest`."""
        self.system = system
        scales = marginal_scales(weights, system) if system.sharding is None else [None] * weights.dim()
        largest = weights.view(*system.batch, -1).amax(-1) * (NEGLIGIBLE / weakest)
        self._terms, self._bases = zip(*(_modes(term, scales, largest) for term in system.terms), strict=True)
        self._sizes = [term.size for term in self._terms]
        self.size = sum(self._sizes)
        self.flops = sum(term.flops for term in self._terms)  # there and back

    @property
    def matrices(self) -> list[Tensor]:
        """The first term's part of Φ is their Kronecker product, or on two long axes some columns of that."""
        return self._terms[0].matrices

    def expand(self, c: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """Φ c."""
        scratch = scratch or Scratch()
        first, *others = c.split(self._sizes, 1)
        out = self._terms[0].expand(first, out, scratch)
        for term, coefficients in zip(self._terms[1:], others, strict=True):
            out += term.expand(coefficients, scratch.take("term", out.shape, c), scratch)
        return out

    def project(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """Φᵀ x."""
        scratch = scratch or Scratch()
        out = memory.empty((len(x), self.size), x) if out is None else out
        for term, coefficients in zip(self._terms, out.split(self._sizes, 1), strict=True):
            term.project(x, coefficients, scratch)
        return out

    def weighted(self, c: Tensor, weights: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """Φᵀ W Φ c."""
        scratch = scratch or Scratch()
        field = self.expand(c, scratch.take("field", (len(c), *self.system.shape), c), scratch)
        self.system.each(field).mul_(weights)
        return self.project(field, out, scratch)

    def white(self, count: int, source: torch.Generator, dtype: torch.dtype = torch.float64) -> Tensor:
        """Standard normal coefficients, drawn on the grid so that they do not depend on eigenvector signs."""
        out = memory.empty((count, self.size), self.system.noise, dtype)
        for basis, coefficients in zip(self._bases, out.split(self._sizes, 1), strict=True):
            basis.project(self.system.terms[0].white(count, source, dtype), coefficients, Scratch())
        return out

    def strengths(self, weights: Tensor) -> Tensor:
        """diag(Φᵀ W Φ)."""
        out = memory.empty((self.system.members, self.size), weights)
        for term, diagonal in zip(self._terms, out.split(self._sizes, 1), strict=True):
            term.squared().project(weights.view(len(out), -1), diagonal, Scratch())
        return out.view(*self.system.batch, -1)

    def gram(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Φᵀ W Φ on the modes `chosen`."""
        if self.system.batch:
            return principal_block(lambda c: self.weighted(c, weights), chosen, self.size, weights)
        axes = range(len(self.system.shape))
        index = [torch.zeros_like(chosen) for _ in axes]
        start, offsets = 0, [0 for _ in axes]
        for term in self._terms:
            ranks = [matrix.shape[1] for matrix in term.matrices]
            for axis, along in enumerate(unravel(term.places((chosen - start).clamp(0, term.size - 1)), ranks)):
                index[axis] = torch.where(chosen >= start, along + offsets[axis], index[axis])
                offsets[axis] += ranks[axis]
            start += term.size
        vectors = [torch.cat([term.matrices[axis] for term in self._terms], 1).to(weights.dtype) for axis in axes]
        return gram(vectors, index, weights)
