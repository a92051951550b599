"""A compactly supported kernel whose entries lie in a band."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .. import lapack, memory
from ..decompose import cholesky
from .base import Factor
from .blocked import BlockedFactor, block_deviance


class BandedFactor(BlockedFactor):
    """A symmetric matrix from its lower entries, whose `rows` and `cols` count along `order`."""

    kind = "banded"

    def __init__(self, entries: Tensor, rows: Tensor, cols: Tensor, order: Tensor) -> None:
        self.reach = int((rows - cols).max())
        super().__init__(order, max(self.reach, 24))
        self.stored, self.row_index, self.col_index = entries, rows, cols

    @cached_property
    def values(self) -> Sequence[Tensor]:
        """The diagonal blocks ``(blocks, b, b)``, and those below them ``(blocks - 1, b, b)``."""
        block, size = self.block, self.shape[0]
        memory.require(40 * size * block, self.stored.device, f"A band of width {block:,} on {size:,} points")
        place = (
            self.row_index // block - self.col_index // block,
            self.row_index // block,
            self.row_index % block,
            self.col_index % block,
        )
        with torch.enable_grad():
            diagonal, below = self.stored.new_zeros(2, self.count, block, block).index_put(place, self.stored)
            return diagonal + diagonal.tril(-1).mT, below[1:]

    @property
    def flops(self) -> float:
        return 6 * self.block + 200

    def _off_diagonal(self, values: Sequence[Tensor], x: Tensor, result: Tensor) -> None:
        if self.lower:
            result[1:].baddbmm_(values[1], x[:-1])
        if self.upper:
            result[:-1].baddbmm_(values[1].mT, x[1:])

    def diagonal(self) -> Tensor:
        variances = self.stored.detach() * (self.row_index == self.col_index)
        return variances.new_zeros(self.shape[0]).index_add_(0, self.row_index, variances)[self.back]

    def deviance(self, noise: Tensor, y: Tensor) -> Tensor:
        """Σ yᵀ C⁻¹ y + log|C| for C = this + diag(noise), by a block Cholesky that autograd can follow."""
        roots: list[Tensor] = []
        halves: list[Tensor] = []
        links = (None, *self.values[1].unbind(0))
        for pivot, below, rhs in zip(self._noisy_blocks(noise), links, self._blocks(y).unbind(0), strict=True):
            if below is not None:
                link = lapack.solve_triangular(roots[-1], below.mT, upper=False)
                pivot = pivot - link.mT @ link
                rhs = rhs - link.mT @ halves[-1]
            roots.append(torch.linalg.cholesky_ex(pivot).L)
            halves.append(lapack.solve_triangular(roots[-1], rhs, upper=False))
        return block_deviance(roots, halves)

    @torch.no_grad()
    def solved(self, noise: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """C⁻¹ y, diag(C⁻¹) by Takahashi's recurrence, and `deviance`. Only the recurrences run block by block."""
        pivots, block = self._noisy_blocks(noise), self.block
        above = torch.nn.functional.pad(self.values[1].mT, (0, 0, 0, 0, 0, 1))
        roots: list[Tensor] = []
        halves: list[Tensor] = []  # L⁻¹ times the block to the right, beside that of y
        for pivot, sides in zip(pivots, torch.cat([above, self._blocks(y)], 2), strict=True):
            if halves:
                passed = halves[-1][:, :block].mT @ halves[-1]
                pivot = pivot - passed[:, :block]
                sides[:, block:] -= passed[:, block:]
            roots.append(torch.linalg.cholesky_ex(pivot).L)
            halves.append(lapack.solve_triangular(roots[-1], sides, upper=False))
        root, half = torch.stack(roots), torch.stack(halves)
        identity = torch.diag(noise.new_ones(block))
        inverse = lapack.solve_triangular(root, identity, upper=False)
        gains, weights = (inverse.mT @ half).split([block, y.shape[1]], 2)
        inverse = inverse.mT @ inverse
        steps = list(zip(gains, weights, inverse, strict=True))
        for (_, later, spread), (gain, own, variance) in itertools.pairwise(reversed(steps)):
            own.addmm_(gain, later, alpha=-1)
            variance.addmm_(gain @ spread, gain.mT)
        weights, diagonal = (x.flatten(0, 1)[self.back] for x in (weights, inverse.diagonal(dim1=1, dim2=2)))
        return weights, diagonal, block_deviance(roots, [half[..., block:]])

    def _root(self) -> Factor:
        """Block Cholesky: B_i = A_i,i-1 L_i-1⁻ᵀ and L_i L_iᵀ = A_ii - B_i B_iᵀ."""
        diagonal, below = (memory.copy(value.detach()) for value in self.values)
        scale = diagonal.diagonal(dim1=1, dim2=2).max()
        for number in range(self.count):
            if number:
                link = lapack.solve_triangular(diagonal[number - 1], below[number - 1].mT, upper=False).mT
                below[number - 1] = link
                diagonal[number].addmm_(link, link.mT, alpha=-1)
            diagonal[number] = cholesky(diagonal[number], 100 * scale)
        return self._variant((diagonal, below), lower=True, upper=False)
