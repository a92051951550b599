"""A preconditioner for long banded axes, whose eigenvectors would cost the cube of their length.

Smooth, overlapping windows cut an axis into blocks by an orthogonal map, as in the lapped transforms of Malvar (1992).
The blocks hardly interact, so their own eigenvectors nearly diagonalise the factor, at a fixed cost for each cell.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ... import lapack
from ...factors.banded import BandedFactor
from ...factors.base import DenseFactor, Factor
from ...kron import outer
from ...memory import Precisions, Scratch
from ...system import System, Term
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .ignore_gaps import Preconditioner, preconditioned_method

_SHORTEST, _REACHES = 32, 4  # a block's length: in points, and in the kernel's reach
_FEWEST = 8  # blocks
_PIECE_FLOPS = 300  # for each element, to move it in and out of cache
_LEAKAGE, _LEAKAGE_POWER = 0.3, 0.35  # the condition number, from the signal-to-noise ratio; an empirical fit


def _block(factors: Sequence[Factor]) -> int | None:
    """The length of this axis's blocks, if it is worth cutting."""
    bands = [factor for factor in factors if isinstance(factor, BandedFactor) and factor.in_order]
    if len(bands) < len(factors):
        return None
    block = max(_SHORTEST, 8 * math.ceil(_REACHES * max(band.reach for band in bands) / 8))
    return block if _FEWEST * block <= factors[0].shape[0] else None


class _Lapped(Factor):
    """The windows, and then one orthogonal matrix for each block; the last block takes the points left over."""

    kind = "lapped"

    def __init__(self, blocks: Tensor, last: Tensor, forward: bool = True) -> None:
        count, block, _ = blocks.shape
        self.shape, self._forward = (count * block + len(last),) * 2, forward
        ramp = (torch.arange(block, dtype=last.dtype, device=last.device) + 0.5) * (math.pi / 2 / block)
        rising, falling = ramp.sin(), ramp.cos()
        # About each boundary, mirrored points are rotated into each other.
        fold = torch.diag(torch.maximum(rising, falling))
        fold = fold + torch.diag(torch.where(rising < falling, -rising, falling)).flip(1)
        self._values = fold, blocks, last

    @property
    def values(self) -> Sequence[Tensor]:
        return self._values

    @property
    def flops(self) -> float:
        return 4 * len(self._values[0]) + _PIECE_FLOPS

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        fold, blocks, last = values if self._forward else [value.mT for value in values]
        shape, cut, half = (len(blocks), len(fold), x.shape[1]), len(blocks) * len(fold), len(fold) // 2

        def folded(x: Tensor) -> Tensor:
            out = torch.empty_like(x)
            out[:half], out[half + cut :] = x[:half], x[half + cut :]
            torch.bmm(fold.expand_as(blocks), x[half : half + cut].view(shape), out=out[half : half + cut].view(shape))
            return out

        def turned(x: Tensor) -> Tensor:
            out = torch.empty_like(x)
            torch.bmm(blocks, x[:cut].view(shape), out=out[:cut].view(shape))
            torch.mm(last, x[cut:], out=out[cut:])
            return out

        return turned(folded(x.contiguous())) if self._forward else folded(turned(x.contiguous()))

    def transposed(self) -> Factor:
        return _Lapped(self._values[1], self._values[2], not self._forward)


def _diagonal_blocks(factor: Factor, block: int) -> tuple[Tensor, Tensor]:
    """Of the windowed factor. Blocks that lie three apart do not interact, so they share their probes."""
    like, count = factor.values[0].detach(), factor.shape[0] // block - 1
    cut, rest = count * block, factor.shape[0] - count * block
    identity = torch.diag(like.new_ones(rest))
    windows = _Lapped(identity[:block, :block].expand(count, -1, -1), identity)
    colours = torch.arange(count, device=like.device) % 3
    probes = like.new_zeros(factor.shape[0], 3 * block + rest)
    probes[:cut, : 3 * block] = torch.diag(like.new_ones(3 * block)).view(3, block, -1)[colours].flatten(0, 1)
    probes[cut:, 3 * block :] = identity
    found = windows.multiply(factor.multiply(windows.transposed().multiply(probes)))
    blocks = found[:cut, : 3 * block].view(count, block, 3, block)[torch.arange(count, device=like.device), :, colours]
    return blocks, found[cut:, 3 * block :]


def _basis(factors: Sequence[Factor]) -> tuple[Factor, list[Tensor]]:
    """One axis's map to the modes, and each factor's diagonal in those."""
    block = _block(factors)
    pieces = [(f.dense.detach(),) if block is None else _diagonal_blocks(f, block) for f in factors]
    sizes = [factor.diagonal().mean().clamp_min(1e-300) for factor in factors]
    turns = [lapack.eigh(reduce(torch.add, map(torch.div, alike, sizes)))[1].mT for alike in zip(*pieces, strict=True)]
    diagonals = [
        torch.cat([((q @ matrix) * q).sum(-1).flatten() for matrix, q in zip(own, turns, strict=True)]).clamp_min(0)
        for own in pieces
    ]
    return DenseFactor(turns[0]) if block is None else _Lapped(turns[0].contiguous(), turns[1]), diagonals


class Lapped(Preconditioner):
    """B D Bᵀ, with B the Kronecker product of the axes' bases and D the diagonal of Bᵀ C B."""

    def __init__(self, system: System) -> None:
        bases, diagonals = zip(*map(_basis, zip(*(term.factors for term in system.terms), strict=True)), strict=True)
        diagonal = system.noise.detach()
        for term, along in zip(system.terms, zip(*diagonals, strict=True), strict=True):
            diagonal = outer(along).mul_(term.scale.detach()).add_(diagonal)
        self.logdet = diagonal.log().sum()
        self._inverse = Precisions(diagonal.reciprocal_().view(system.shape))
        self._to_modes = Term(diagonal.new_ones(()), bases)
        self._back = self._to_modes.transposed()

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        modes = self._to_modes.apply(r, scratch.take("modes", r.shape, r), scratch)
        return self._back.apply(modes.mul_(self._inverse.like(r)), out, scratch)


def _blocks(traits: Traits) -> list[int | None]:
    return [_block(along) for along in zip(*(term.factors for term in traits.system.terms), strict=True)]


def _applies(traits: Traits) -> bool:
    if traits.gaps or traits.system.batch or not (traits.system.uniform and traits.positive):
        return False
    whole = [size for size, block in zip(traits.system.shape, _blocks(traits), strict=True) if block is None]
    return len(whole) < traits.axes and max(whole, default=0) <= cost.LONGEST_EIGEN


def _method(traits: Traits, request: Request) -> Method:
    if not _applies(traits):
        raise ValueError('preconditioner="lapped" needs a complete grid, one noise, and a long, sorted, banded axis.')
    axes = list(zip(traits.system.shape, _blocks(traits), strict=True))
    flops = sum(2 * max(size, cost.NARROWEST) if block is None else 4 * block + _PIECE_FLOPS for size, block in axes)
    setup = sum(size / (block or size) * traits.rates.eigendecomposition(block or size) for size, block in axes)
    method = preconditioned_method(
        traits,
        "lapped",
        Lapped,
        "overlapping blocks nearly diagonalise a long banded axis",
        condition=1 + _LEAKAGE * sum(traits.strengths) ** _LEAKAGE_POWER,
        step=traits.product + 2 * flops * traits.cells,
        setup=setup,
        memory=cost.MATRIX * traits.terms * sum(size * (4 * block if block else size) for size, block in axes),
    )
    return replace(method, batched=False)


CANDIDATE = Candidate("lapped", _method, _applies)
