"""A state-space process at any times."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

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
        self.timeline = timeline

    @cached_property
    def values(self) -> Sequence[Tensor]:
        """Per block: its covariance ``(b, b)``; the maps block -> state ``(s, b)``, state -> block, state -> state."""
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
            leaving, diagonal = torch.stack(rows, 1).split([process.size, block], -1)
            carry, arriving = states.split([process.size, block], -1)
            return diagonal + diagonal.tril(-1).mT, arriving, leaving, carry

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
        diagonal, arriving, leaving, carry = (value.detach().clone() for value in self.values)
        known, scale = torch.zeros_like(carry[0]), 100 * diagonal[0, 0, 0].clone()
        for number in range(self.count):
            shared = leaving[number] @ known
            diagonal[number] = cholesky(diagonal[number] - shared @ leaving[number].mT, scale)
            cross = arriving[number].mT - shared @ carry[number].mT
            arriving[number] = torch.linalg.solve_triangular(diagonal[number], cross, upper=False).mT
            known = carry[number] @ known @ carry[number].mT + arriving[number] @ arriving[number].mT
        return self._variant((diagonal, arriving, leaving, carry), lower=True, upper=False)


def _scan(carry: Tensor, inputs: Tensor) -> Tensor:
    """The state before each block of s <- carry s + input, by doubling: log(blocks) batched steps."""
    reach = 1
    while reach < len(inputs):
        inputs = torch.cat([inputs[:reach], torch.baddbmm(inputs[reach:], carry[reach:], inputs[:-reach])])
        carry = torch.cat([carry[:reach], carry[reach:] @ carry[:-reach]])
        reach *= 2
    return torch.cat([torch.zeros_like(inputs[:1]), inputs[:-1]])
