"""Factors of long axes, cut into blocks along a sorting of the points: banded, sparse and Markov."""

import copy
import warnings
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from . import memory
from .decompose import cholesky
from .factors import Factor
from .process import Timeline


class _Blocked(Factor):
    """Diagonal blocks plus a lower part and its mirror image; a root keeps only one of the two."""

    lower = upper = True

    def __init__(self, order: Tensor, block: int) -> None:
        size = len(order)
        self.shape, self.block = (size, size), min(block, size)
        self.count = -(-size // self.block)
        self.order, self.back = order, torch.argsort(order)
        self._sorted = bool((order.diff() > 0).all())

    def _off_diagonal(self, values: Sequence[Tensor], x: Tensor, result: Tensor) -> None:
        raise NotImplementedError

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        size = len(x)
        x = self._blocks(x)
        result = torch.bmm(values[0] if self.lower else values[0].mT, x)
        self._off_diagonal(values, x, result)
        result = result.flatten(0, 1)[:size]
        return result if self._sorted else result[self.back]

    def _blocks(self, x: Tensor, fill: float = 0) -> Tensor:
        """``(points, c)`` sorted, padded and cut into ``(blocks, block, c)``."""
        padding = (0, 0, 0, self.count * self.block - len(x))
        x = torch.nn.functional.pad(x if self._sorted else x[self.order], padding, value=fill)
        return x.reshape(self.count, self.block, -1)

    def _noisy_blocks(self, noise: Tensor) -> tuple[Tensor, ...]:
        """The diagonal blocks plus `noise`, with the padding made an identity that nothing else touches."""
        real = self._blocks(torch.ones_like(noise)[:, None])
        return (self.values[0] * real * real.mT + torch.diag_embed(self._blocks(noise[:, None], 1)[..., 0])).unbind(0)

    def _variant(self, values: Sequence[Tensor], lower: bool, upper: bool) -> "_Blocked":
        other = copy.copy(self)
        for cached in ("dense", "spectrum", "root", "largest", "_constants", "_compressed"):
            vars(other).pop(cached, None)
        vars(other).update(values=values, lower=lower, upper=upper, timeline=None)
        return other

    def transposed(self) -> Factor:
        return self._variant(self.values, self.upper, self.lower)


class BandedFactor(_Blocked):
    """A symmetric matrix from its lower entries, whose `rows` and `cols` count along `order`."""

    kind = "banded"

    def __init__(self, entries: Tensor, rows: Tensor, cols: Tensor, order: Tensor) -> None:
        super().__init__(order, max(int((rows - cols).max()), 24))
        self.entries, self.rows, self.cols = entries, rows, cols

    @cached_property
    def values(self) -> Sequence[Tensor]:
        block, size = self.block, self.shape[0]
        memory.require(40 * size * block, self.entries.device, f"A band of width {block:,} on {size:,} points")
        place = (self.rows // block - self.cols // block, self.rows // block, self.rows % block, self.cols % block)
        with torch.enable_grad():
            own, below = self.entries.new_zeros(2, self.count, block, block).index_put(place, self.entries)
            return own + own.tril(-1).mT, below[1:]

    @property
    def flops(self) -> float:
        return 6 * self.block + 200

    def _off_diagonal(self, values: Sequence[Tensor], x: Tensor, result: Tensor) -> None:
        if self.lower:
            result[1:].baddbmm_(values[1], x[:-1])
        if self.upper:
            result[:-1].baddbmm_(values[1].mT, x[1:])

    def diagonal(self) -> Tensor:
        own = self.entries.detach() * (self.rows == self.cols)
        return own.new_zeros(self.shape[0]).index_add_(0, self.rows, own)[self.back]

    def deviance(self, noise: Tensor, y: Tensor) -> Tensor:
        """Σ yᵀ C⁻¹ y + log|C| for C = this + diag(noise), by a block Cholesky that autograd can follow."""
        roots: list[Tensor] = []
        halves: list[Tensor] = []
        links = (None, *self.values[1].unbind(0))
        for own, below, part in zip(self._noisy_blocks(noise), links, self._blocks(y).unbind(0), strict=True):
            if below is not None:
                link = torch.linalg.solve_triangular(roots[-1], below.mT, upper=False)
                own, part = own - link.mT @ link, part - link.mT @ halves[-1]
            roots.append(torch.linalg.cholesky_ex(own).L)
            halves.append(torch.linalg.solve_triangular(roots[-1], part, upper=False))
        return _deviance(roots, halves)

    def _root(self) -> Factor:
        own, below = (memory.copy(value.detach()) for value in self.values)
        scale = own.diagonal(dim1=1, dim2=2).max()
        for number in range(self.count):
            if number:
                link = torch.linalg.solve_triangular(own[number - 1], below[number - 1].mT, upper=False).mT
                below[number - 1] = link
                own[number].addmm_(link, link.mT, alpha=-1)
            own[number] = cholesky(own[number], 100 * scale)
        return self._variant((own, below), lower=True, upper=False)


class SparseFactor(Factor):
    """The same matrix by compressed rows, for scattered points whose band is mostly empty."""

    kind = "sparse"

    def __init__(self, band: BandedFactor) -> None:
        self.band, self.shape = band, band.shape
        mirrored = (band.rows != band.cols).nonzero()[:, 0]
        rows = band.order[torch.cat([band.rows, band.cols[mirrored]])]
        cols = band.order[torch.cat([band.cols, band.rows[mirrored]])]
        order = torch.argsort(rows * self.shape[0] + cols)
        self.rows, self.cols = rows[order], cols[order]
        self._entries = torch.cat([band.entries, band.entries[mirrored]])[order]
        self._starts = torch.searchsorted(self.rows, torch.arange(self.shape[0] + 1, device=rows.device))

    @property
    def values(self) -> Sequence[Tensor]:
        return (self._entries,)

    @property
    def flops(self) -> float:
        return 16 * len(self.rows) / self.shape[0] + 200

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")  # torch calls its CSR support beta
            matrix = torch.sparse_csr_tensor(
                self._starts, self.cols, values[0].detach(), self.shape, device=x.device, check_invariants=False
            )
            return matrix @ x.contiguous()

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor]:
        u, v = (x.transpose(0, 1).flatten(1).contiguous() for x in (u, v))
        parts = memory.chunks(len(self.rows), u.shape[1], 2**19)
        return [torch.cat([(u[self.rows[part]] * v[self.cols[part]]).sum(1) for part in parts])]

    def diagonal(self) -> Tensor:
        return self.band.diagonal()

    def _densify(self) -> Tensor:
        return self._entries.new_zeros(self.shape).index_put((self.rows, self.cols), self._entries)

    def _root(self) -> Factor:
        return self.band.root


class MarkovFactor(_Blocked):
    """The covariance of a state-space process at any times. Blocks interact only through the state."""

    kind = "Markov"
    timeline: Timeline

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(torch.argsort(timeline.times, stable=True), 64)
        self.timeline = timeline

    @cached_property
    def values(self) -> Sequence[Tensor]:
        """Each block's covariance, and the maps block -> state, state -> next block, state -> state."""
        process, count, block = self.timeline.process, self.count, self.block
        times = self.timeline.times[self.order]
        gaps = torch.nn.functional.pad(times.diff(), (1, count * block - len(times)))
        distinct, which = torch.unique(gaps.view(count, block), return_inverse=True)
        with torch.enable_grad():
            steps = process.transition(distinct)[which].unbind(1)
            entering = process.stationary @ process.readout
            states = torch.eye(process.size, dtype=times.dtype, device=times.device).expand(count, -1, -1)
            rows = []
            for position, step in enumerate(steps):
                states = torch.cat([step @ states, entering.expand(count, -1)[..., None]], -1)
                rows.append(torch.nn.functional.pad(process.readout @ states, (0, block - position - 1)))
            leaving, own = torch.stack(rows, 1).split([process.size, block], -1)
            carry, arriving = states.split([process.size, block], -1)
            return own + own.tril(-1).mT, arriving, leaving, carry

    @property
    def flops(self) -> float:
        return 2 * self.block + 8 * self.timeline.process.size + 300

    def _off_diagonal(self, values: Sequence[Tensor], x: Tensor, result: Tensor) -> None:
        _, arriving, leaving, carry = values
        if self.lower:
            result.baddbmm_(leaving, _scan(carry, arriving @ x))
        if self.upper:
            result.baddbmm_(arriving.mT, _scan(carry.mT.flip(0), (leaving.mT @ x).flip(0)).flip(0))

    def diagonal(self) -> Tensor:
        return self.timeline.process.variance.detach().expand(self.shape[0])

    def deviance(self, noise: Tensor, y: Tensor) -> Tensor:
        """Σ yᵀ C⁻¹ y + log|C| for C = this + diag(noise), by a filter over blocks that autograd can follow."""
        _, arrivals, departures, carries = self.values
        departures = departures * self._blocks(torch.ones_like(noise)[:, None])
        known, state, roots, halves = torch.zeros_like(carries[0]), y.new_zeros(len(carries[0]), y.shape[1]), [], []
        steps = zip(self._noisy_blocks(noise), arrivals, departures, carries, self._blocks(y), strict=True)
        for own, arriving, leaving, carry, part in steps:
            shared = leaving @ known
            roots.append(torch.linalg.cholesky_ex(own - shared @ leaving.mT).L)
            both = torch.cat([arriving.mT - shared @ carry.mT, part - leaving @ state], 1)
            gain, half = torch.linalg.solve_triangular(roots[-1], both, upper=False).split([len(carry), y.shape[1]], 1)
            known, state = carry @ known @ carry.mT + gain.mT @ gain, carry @ state + gain.mT @ half
            halves.append(half)
        return _deviance(roots, halves)

    def _root(self) -> Factor:
        own, arriving, leaving, carry = (value.detach().clone() for value in self.values)
        known, scale = torch.zeros_like(carry[0]), 100 * own[0, 0, 0].clone()
        for number in range(self.count):
            shared = leaving[number] @ known
            own[number] = cholesky(own[number] - shared @ leaving[number].mT, scale)
            cross = arriving[number].mT - shared @ carry[number].mT
            arriving[number] = torch.linalg.solve_triangular(own[number], cross, upper=False).mT
            known = carry[number] @ known @ carry[number].mT + arriving[number] @ arriving[number].mT
        return self._variant((own, arriving, leaving, carry), lower=True, upper=False)


def _deviance(roots: Sequence[Tensor], halves: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(halves)).square().sum() + 2 * torch.stack(list(roots)).diagonal(dim1=1, dim2=2).log().sum()


def _scan(carry: Tensor, inputs: Tensor) -> Tensor:
    """The state before each block of s <- carry s + input, by doubling: log(blocks) batched steps."""
    reach = 1
    while reach < len(inputs):
        inputs = torch.cat([inputs[:reach], torch.baddbmm(inputs[reach:], carry[reach:], inputs[:-reach])])
        carry = torch.cat([carry[:reach], carry[reach:] @ carry[:-reach]])
        reach *= 2
    return torch.cat([torch.zeros_like(inputs[:1]), inputs[:-1]])
