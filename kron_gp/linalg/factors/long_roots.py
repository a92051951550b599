"""Square roots of a factor that is too long for its dense matrix, from its products and entries."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import lapack, memory
from ..decompose import cholesky, generator
from ..errors import ConvergenceError
from ..inverse_cholesky import InverseCholesky
from ..lanczos import inverse_root
from ..neighbours import Tree, conditioning_sets
from .base import DenseFactor, Factor

_JITTER = 1e-10  # relative
_RTOL, _MAX_ITER = 1e-7, 1500
_GROUP, _NEIGHBOURS = 16, 64
_STEPS = 25  # typical
_PIVOTS, _LARGEST_RANK, _LARGEST_FEATURES = 128, 4096, 2**28
_LONGEST_CHOLESKY = 2**14


def long_root(factor: Factor, continuous: bool = False) -> Factor:
    """R with R Rᵀ = `factor`. If `continuous`, it is square and varies smoothly with the kernel's parameters."""
    if factor.analytic:  # its neighbours do not screen a point off, so the sparse factor would be poor
        if not continuous and (features := _low_rank(factor)) is not None:
            return DenseFactor(features)
        if factor.shape[0] <= _LONGEST_CHOLESKY:
            return DenseFactor(cholesky(factor.dense.detach()))
    return IteratedRoot(factor, continuous)


def _low_rank(factor: Factor) -> Tensor | None:
    """Φ ``(n, r)`` with K - Φ Φᵀ under the jitter, by Cholesky steps on blocks of random pivots; None if r is large."""
    left = factor.diagonal().clone()
    size, floor, source = len(left), _JITTER * left.max(), generator(left.device)
    features = left.new_zeros(0, size)
    while len(features) < min(size, _LARGEST_RANK, _LARGEST_FEATURES // size):
        chances = left / torch.empty_like(left).exponential_(generator=source)
        pivots = chances.topk(min(_PIVOTS, size)).indices
        rows = factor.rows(pivots).addmm_(features[:, pivots].mT, features, alpha=-1)
        values, vectors = lapack.eigh(rows[:, pivots])
        kept = values > torch.maximum(floor / 10, 1e-6 * values[-1])  # the weaker wait for a later, cleaner block
        new = (vectors[:, kept] * values[kept].rsqrt()).mT @ rows
        features, left = torch.cat([features, new]), left.sub_(new.square_().sum(0))
        if left.max() <= floor:
            return features.mT
        if not len(new):
            break
    return None


class IteratedRoot(Factor):
    """R = K U A^(-1/2), with U the sparse inverse Cholesky factor of K and A = Uᵀ K U.

    R Rᵀ = K whatever U is. A good U makes A nearly the identity, so that its root takes few Lanczos steps.
    """

    _transposed = False

    def __init__(self, factor: Factor, fixed_order: bool = False) -> None:
        self.factor, self.shape, self.kind = factor, factor.shape, factor.kind
        self._jitter = _JITTER * factor.diagonal().max()
        everything = torch.arange(self.shape[0], device=self._jitter.device)[None]
        plain = factor.coordinates if fixed_order else None
        points = factor.positions() if plain is None else (plain - plain[0]).float()
        sets = conditioning_sets(Tree(points, everything, 2 * _GROUP), _NEIGHBOURS)[0]
        self._inverse = InverseCholesky(sets, _GROUP, self._blocks, self._jitter)

    def _blocks(self, index: Tensor) -> Tensor:
        blocks = self.factor.entries(index[:, :, None], index[:, None])
        blocks.diagonal(dim1=1, dim2=2).add_(self._jitter)
        return blocks

    @property
    def values(self) -> Sequence[Tensor]:
        return (self._jitter,)

    @property
    def flops(self) -> float:
        return _STEPS * self.factor.flops

    def _piece(self, device: torch.device) -> int:
        return memory.working_set(device)

    def _covariance(self, x: Tensor) -> Tensor:
        return self.factor.apply(x[..., None])[..., 0].addcmul_(x, self._jitter)

    def _whitened(self, z: Tensor) -> Tensor:
        return self._inverse.whiten(self._covariance(self._inverse.unwhiten(z)))

    def _inverse_root(self, z: Tensor) -> Tensor:
        try:
            return inverse_root(self._whitened, z, _RTOL, _MAX_ITER)[0]
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{error} The kernel is too smooth to be sampled on {self.shape[0]:,} points. Use a Matérn kernel, or "
                "give a squared exponential one factor for each direction, which is the same kernel."
            ) from None

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        x = x.mT.contiguous()
        if self._transposed:
            return self._inverse_root(self._inverse.whiten(self._covariance(x))).mT
        return self._covariance(self._inverse.unwhiten(self._inverse_root(x))).mT

    def transposed(self) -> Factor:
        other = copy.copy(self)
        vars(other).update(_transposed=not self._transposed)
        vars(other).pop("dense", None)
        return other
