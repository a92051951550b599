"""A state-space process at any times."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .. import scan
from ..decompose import cholesky
from ..process import Timeline
from .base import Factor
from .blocked import BlockedFactor, block_deviance


class MarkovFactor(BlockedFactor):
    """The covariance of a state-space process at any times. Blocks interact only through the state."""

    kind = "Markov"
    timeline: Timeline

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(torch.argsort(timeline.times, stable=True), 64)
        self.timeline, self.batch = timeline, timeline.process.batch

    @cached_property
    def values(self) -> Sequence[Tensor]:
        """Per block: its covariance ``(b, b)``; the maps block -> state ``(s, b)``, state -> block, state -> state."""
        process, count, block = self.timeline.process, self.count, self.block
        times = self.timeline.times[self.order]
        gaps = torch.nn.functional.pad(times.diff(), (1, count * block - len(times)))
        distinct, which = torch.unique(gaps.view(count, block), return_inverse=True)
        with torch.enable_grad():
            steps = process.transition(distinct)[..., which, :, :].unbind(-3)
            readout = process.readout
            entering = (process.stationary @ readout)[..., None, :, None].expand(*self.batch, count, -1, -1)
            states = torch.eye(process.size, dtype=times.dtype, device=times.device).expand(*self.batch, count, -1, -1)
            rows = []
            for position, step in enumerate(steps):
                states = torch.cat([step @ states, entering], -1)
                rows.append(torch.nn.functional.pad(readout @ states, (0, block - position - 1)))
            leaving, diagonal = torch.stack(rows, -2).split([process.size, block], -1)
            carry, arriving = states.split([process.size, block], -1)
            return diagonal + diagonal.tril(-1).mT, arriving, leaving, carry

    @property
    def flops(self) -> float:
        return 2 * self.block + 8 * self.timeline.process.size + 300

    def _off_diagonal(self, values: Sequence[Tensor], x: Tensor, result: Tensor) -> None:
        _, arriving, leaving, carry = values
        blocks = result.flatten(0, -3)
        if self.lower:
            blocks.baddbmm_(leaving.flatten(0, -3), scan.before(carry, arriving @ x).flatten(0, -3))
        if self.upper:
            blocks.baddbmm_(arriving.mT.flatten(0, -3), scan.after(carry, leaving.mT @ x).flatten(0, -3))

    def diagonal(self) -> Tensor:
        return self.timeline.process.variance.detach()[..., None].expand(*self.batch, self.shape[0])

    def deviance(self, noise: Tensor, y: Tensor) -> Tensor:
        """Σ yᵀ C⁻¹ y + log|C| for C = this + diag(noise), by a filter over blocks that autograd can follow."""
        _, arrivals, departures, carries = self.values
        departures = departures * self._blocks(torch.ones_like(noise)[:, None])
        known, state, roots, halves = torch.zeros_like(carries[0]), y.new_zeros(len(carries[0]), y.shape[1]), [], []
        steps = zip(self._noisy_blocks(noise), arrivals, departures, carries, self._blocks(y), strict=True)
        for diagonal, arriving, leaving, carry, rhs in steps:
            shared = leaving @ known
            roots.append(torch.linalg.cholesky_ex(diagonal - shared @ leaving.mT).L)
            both = torch.cat([arriving.mT - shared @ carry.mT, rhs - leaving @ state], 1)
            gain, half = torch.linalg.solve_triangular(roots[-1], both, upper=False).split([len(carry), y.shape[1]], 1)
            known, state = carry @ known @ carry.mT + gain.mT @ gain, carry @ state + gain.mT @ half
            halves.append(half)
        return block_deviance(roots, halves)

    def _root(self) -> Factor:
        """Block Cholesky, in which earlier blocks count only through the state covariance that they explain."""
        roots = [value.detach().clone() for value in self.values]
        diagonal, arriving, leaving, carry = (value.movedim(-3, 0) for value in roots)
        known, scale = torch.zeros_like(carry[0]), 100 * diagonal[0, ..., 0, :1].clone()
        for number in range(self.count):
            shared = leaving[number] @ known
            diagonal[number] = cholesky(diagonal[number] - shared @ leaving[number].mT, scale)
            cross = arriving[number].mT - shared @ carry[number].mT
            arriving[number] = torch.linalg.solve_triangular(diagonal[number], cross, upper=False).mT
            known = carry[number] @ known @ carry[number].mT + arriving[number] @ arriving[number].mT
        return self._variant(roots, lower=True, upper=False)
