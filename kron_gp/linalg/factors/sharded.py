"""Products along an axis that is split over ranks."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..kron import Kron
from ..memory import Scratch
from ..sharding import Sharding
from .base import DenseFactor, Factor


class ShardedFactor(Factor):
    """A square factor of the whole axis, acting on each rank's block of a vector. Its adjoint is this rank's share."""

    def __init__(self, whole: Factor, sharding: Sharding) -> None:
        self.whole, self.sharding, self.kind = whole, sharding, f"sharded {whole.kind}"
        self.shape = (sharding.sizes[sharding.rank],) * 2

    @property
    def values(self) -> Sequence[Tensor]:
        return self.whole.values

    @property
    def flops(self) -> float:
        return self.whole.flops

    @cached_property
    def largest(self) -> Tensor:
        return self.whole.largest

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """Of the whole axis, padded to full rank, so that modes are sharded as points are."""
        values, vectors = self.whole.spectrum
        missing = (0, len(vectors) - len(values))
        return torch.nn.functional.pad(values, missing), torch.nn.functional.pad(vectors, missing)

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        raise NotImplementedError("A sharded factor has no local matrix.")

    def apply(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        return self.sharding.blocks(
            self.whole.apply(self.sharding.lines(x)), x.new_empty(x.shape) if out is None else out
        )

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor]:
        return self.whole.adjoint(self.sharding.lines(u), self.sharding.lines(v))

    def diagonal(self) -> Tensor:
        return self.whole.diagonal()[self.sharding.block]

    def _root(self) -> Factor:
        return ShardedFactor(self.whole.root, self.sharding)


class ShardedKron(Kron):
    """`Kron` with a square matrix on the sharded axis."""

    def __init__(self, matrices: Sequence[Tensor], sharding: Sharding) -> None:
        super().__init__(matrices)
        self.sharding, held = sharding, sharding.sizes[sharding.rank]
        self._factors = [DenseFactor(matrix) for matrix in self.matrices]
        self.shape = tuple(held if axis == sharding.axis else size for axis, size in enumerate(self.shape))

    def _like(self, matrices: Sequence[Tensor]) -> Kron:
        return ShardedKron(matrices, self.sharding)

    def __call__(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        count = left = len(x)
        for axis, factor in enumerate(self._factors):
            local = ShardedFactor(factor, self.sharding) if axis == self.sharding.axis else factor
            x, left = local.apply(x.reshape(left, local.shape[1], -1)), left * local.shape[0]
        x = x.view(count, *self.shape)
        return x if out is None else out.view(x.shape).copy_(x)
