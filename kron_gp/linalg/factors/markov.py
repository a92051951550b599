"""A state-space process at any times."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import lapack, scan
from ..decompose import cholesky
from ..process import Timeline
from ..recall import distinct_steps, sorting
from .base import Factor
from .blocked import BlockedFactor, block_deviance

_DOUBLINGS = 6  # from single steps to a block


def _doubled(runs: Sequence[Tensor]) -> list[Tensor]:
    """Join neighbouring runs of steps. Each is given as in `MarkovFactor.values`, but by the lower half alone."""
    (lower, arriving, leaving, carry), (lower_2, arriving_2, leaving_2, carry_2) = (
        [part[..., side::2, :, :] for part in runs] for side in (0, 1)
    )
    return [
        torch.cat([pad(lower, (0, lower.shape[-1])), torch.cat([leaving_2 @ arriving, lower_2], -1)], -2),
        torch.cat([carry_2 @ arriving, arriving_2], -1),
        torch.cat([leaving, leaving_2 @ carry], -2),
        carry_2 @ carry,
    ]


class MarkovFactor(BlockedFactor):
    """The covariance of a state-space process at any times. Blocks interact only through the state."""

    kind = "Markov"
    timeline: Timeline

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(sorting(timeline.times), 2**_DOUBLINGS)
        self.timeline, self.batch = timeline, timeline.process.batch

    @cached_property
    def values(self) -> Sequence[Tensor]:
        """Per block: its covariance ``(b, b)``; the maps block -> state ``(s, b)``, state -> block, state -> state."""
        process, block = self.timeline.process, self.block
        lags, which = distinct_steps(self.timeline.times)
        which = pad(which, (0, self.count * 2**_DOUBLINGS - len(which)))  # with lags of zero, which change nothing
        with torch.enable_grad():
            steps, readout = process.transition(lags).index_select(-3, which), process.readout[None]
            entering = (process.stationary @ readout.mT)[..., None, :, :].expand(*steps.shape[:-1], 1)
            runs = [readout @ entering, entering, readout @ steps, steps]
            for _ in range(_DOUBLINGS):
                runs = _doubled(runs)
            lower, arriving, leaving, carry = runs
            lower = lower[..., :block, :block]
            return lower + lower.tril(-1).mT, arriving[..., :block], leaving[..., :block, :], carry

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
            gain, half = lapack.solve_triangular(roots[-1], both, upper=False).split([len(carry), y.shape[1]], 1)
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
            arriving[number] = lapack.solve_triangular(diagonal[number], cross, upper=False).mT
            known = carry[number] @ known @ carry[number].mT + arriving[number] @ arriving[number].mT
        return self._variant(roots, lower=True, upper=False)
