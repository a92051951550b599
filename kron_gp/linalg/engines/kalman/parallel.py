"""The Kalman filter and smoother in parallel over time, and over batch members.

The record is cut into blocks that are filtered side by side, each as if nothing came before it. `joins` gives every
block its true start, and a second sweep its true gains. Means and the smoother's N are linear in their starts.

The notation is that of `recursions`. The state is (s, sites), in a basis whose first state is the observed sum, so H
picks the first rows. Gaps get zero rows and a unit variance. Tensors are ``(members * blocks, ...)`` for each step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import scan
from ...decompose import first, not_definite
from ...interface import Form, Gradients, LogDet
from ...process import stacked
from ...recall import distinct_steps
from ...system import System
from .base import AlongTime, space_matrix
from .joins import Links, factored, identity_like, spoil, under

_JOINS = 3  # tries at the blocks' starts, before one block does it all
_SEAM, _ROUNDING = 1e-10, 4e-15  # what a seam may change in log|C|: outright, and for each state and cancelled unit
_MILD = 1e4  # with less cancellation, the links at the true starts are inferred; with more, they are swept again


@dataclass
class Filtered:
    """For each step: the gain Kᵀ ``(n, S)``, and the last step's `known` times Aᵀ. The `roots` L are stacked."""

    gains: list[Tensor]
    halves: list[Tensor]
    roots: Tensor
    ends: Tensor
    links: Links | None


def _advance(a: Tensor, x: Tensor) -> Tensor:
    """(A ⊗ I) x."""
    return x * a if a.shape[-1] == 1 else torch.bmm(a, x.view(*a.shape[:2], -1)).view(x.shape)


def _turned(a: Tensor, symmetric: Tensor) -> Tensor:
    """The matrix times (A ⊗ I)ᵀ."""
    return symmetric * a if a.shape[-1] == 1 else _advance(a, symmetric).mT.contiguous()


class ParallelKalman(AlongTime):
    """About three times the sequential filter's arithmetic, in 1 / `blocks` of its calls."""

    _new_sites = 16

    def __init__(self, system: System, axis: int, blocks: int) -> None:
        super().__init__(system, axis)
        with torch.enable_grad():
            self.process = stacked([timeline.process for timeline in self.timelines])
        self.size = self.process.size * self.sites
        self._cut(blocks)

    def _cut(self, blocks: int) -> None:
        self.span = -(-self.length // blocks)
        self.blocks = -(-self.length // self.span)
        for name in ("_seen", "_noise", "_steps"):
            vars(self).pop(name, None)

    def on(self, system: System, axis: int) -> Self:
        return self if system is self.system else type(self)(system, axis, self.blocks)

    # Layout

    def _by_time(self, x: Tensor) -> Tensor:
        """``(rows, *grid) -> (members, times, sites, columns)``, in time order."""
        members = self.system.members
        lines = x.reshape(-1, members, *self.system.shape).movedim(2 + self.axis, 2)
        return lines.reshape(-1, members, self.length, self.sites).movedim(0, -1).index_select(1, self.order)

    def _to_grid(self, x: Tensor) -> Tensor:
        space = [size for axis, size in enumerate(self.system.shape) if axis != self.axis]
        lines = torch.empty_like(x).index_copy_(1, self.order, x).movedim(-1, 0)
        return lines.reshape(-1, self.length, *space).movedim(1, 1 + self.axis).contiguous()

    def _by_step(self, x: Tensor, fill: float = 0) -> Tensor:
        """``(members, times, a, b) -> (span, members * blocks, a, b)``."""
        x = pad(x, (0, 0, 0, 0, 0, self.span * self.blocks - self.length), value=fill)
        return x.reshape(-1, self.span, *x.shape[2:]).transpose(0, 1).contiguous()

    def _from_steps(self, x: Tensor) -> Tensor:
        return x.transpose(0, 1).reshape(self.system.members, -1, *x.shape[2:])[:, : self.length]

    def _by_block(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (self.system.members, self.blocks))

    @cached_property
    def _seen(self) -> Tensor:
        """``(span, members * blocks, sites, 1)``, one where observed."""
        system, shape = self.system, (self.system.members, *self.system.shape)
        seen = system.noise.new_ones(()) if system.mask is None else system.mask.to(system.noise.dtype)
        return self._by_step(self._by_time(seen.expand(shape)))

    @cached_property
    def _noise(self) -> Tensor:
        noise = self._by_step(self._by_time(self.system.noise.detach().expand(self.system.members, *self.system.shape)))
        return torch.where(self._seen > 0, noise, 1)[..., 0]

    # The model, differentiable

    @cached_property
    def _basis(self) -> tuple[Tensor, Tensor]:
        """The change of basis that makes the first state the sum of the outputs, and its inverse."""
        identity = identity_like(self.process.stationary)
        others = identity[:, :1] * (self.process.readout - identity[0])
        return identity + others, identity - others

    @cached_property
    def _transitions(self) -> Tensor:
        """Into each time, ``(members, times, s, s)``."""
        lags, which = distinct_steps(self.timelines[0].times)
        looked_up = 2 * len(lags) <= self.length  # or too few repeat for that to pay
        with torch.enable_grad():
            table = self.process.transition(lags if looked_up else lags[which])
            table = self._basis[0] @ table @ self._basis[1] if len(self.process.outputs) > 1 else table
            table = table.index_select(-3, which) if looked_up else table
            return table.expand(self.system.members, -1, -1, -1)

    @cached_property
    def _cross(self) -> Tensor:
        """The stationary covariance of each site's value with the state, ``(members, sites, S)``."""
        with torch.enable_grad():
            by_term, start = [], 0
            for term, timeline in zip(self.system.terms, self.timelines, strict=True):
                space, process = space_matrix(term, self.axis), timeline.process
                states = process.stationary @ process.readout @ self._basis[0][:, start : start + process.size].mT
                by_term.append(((space + space.mT) / 2)[..., None, :] * states[..., None, :, None])
                start += process.size
            return sum(by_term[1:], by_term[0]).flatten(-2).expand(self.system.members, -1, -1)

    @cached_property
    def _steps(self) -> Sequence[Tensor]:
        return self._by_step(self._transitions.detach()).unbind(0)

    @property
    def _inputs(self) -> list[Tensor]:
        return [self.system.noise, self._transitions, self._cross]

    # The covariance pass

    def _sweep(self, starts: Tensor, linked: bool, kept: bool) -> Filtered:
        """Filter every block from its start. If `linked`, with its Φ and J; if `kept`, with each step's results."""
        sites, known = self.sites, starts.flatten(0, 1)
        cross = self._cross.detach().repeat_interleave(self.blocks, 0)
        carry, information = identity_like(known).repeat(len(known), 1, 1), torch.zeros_like(known)
        gains, halves, roots, failures = [], [], [], list[Tensor]()
        for a, seen, noise in zip(self._steps, self._seen, self._noise, strict=True):
            half = _turned(a, known)
            known = _advance(a, half)
            shared = (cross - known[:, :sites]).mul_(seen)
            innovation = shared[..., :sites] * seen.mT
            innovation.diagonal(dim1=1, dim2=2).add_(noise)
            root = factored(innovation, failures)
            whitened = under(root, shared)
            known.baddbmm_(whitened.mT, whitened)
            if linked:
                carry = _advance(a, carry)
                read = under(root, carry[:, :sites] * seen)
                carry.baddbmm_(whitened.mT, read, alpha=-1)
                information.baddbmm_(read.mT, read)
            if kept:
                gains.append(under(root, whitened, transposed=True))
                halves.append(half)
                roots.append(root)
        links = Links(self._by_block(carry), self._by_block(information)) if linked else None
        stacked_roots = spoil(torch.stack(roots), failures) if kept else known
        return Filtered(gains, halves, stacked_roots, self._by_block(spoil(known, failures)), links)

    def _joined(self) -> Filtered | None:
        """The sweep from starts at which each block ends where the next begins; None if rounding prevents that."""
        starts = self._cross.new_zeros(self.system.members, self.blocks, self.size, self.size)
        if self.blocks == 1:
            return self._sweep(starts, linked=False, kept=True)
        result = self._sweep(starts, linked=True, kept=False)
        for attempt in range(_JOINS):
            links, seams = result.links, result.ends - starts.roll(-1, 1)
            assert links is not None
            del result
            shifts = links.shifts(seams)
            starts, links = starts + shifts, links.moved(shifts)
            # P is the stationary covariance less `known`, so this is how many times the rounding in it is magnified.
            cancelling = (starts.abs() @ links.information.abs()).amax((1, 2, 3))
            inferred = not attempt and bool(cancelling.max() < _MILD)
            result = self._sweep(starts, linked=not inferred, kept=True)
            result.links = result.links or links
            effects = (result.ends[:, :-1] - starts[:, 1:]) @ result.links.information[:, 1:]
            allowed = _SEAM + _ROUNDING * self.size * cancelling
            if ((effects * effects.mT).sum((2, 3)).abs().amax(1).sqrt() <= allowed).all():
                return result
            if inferred:
                del result
                result = self._sweep(starts, linked=True, kept=False)
        return None

    @cached_property
    def _filtered(self) -> tuple[Filtered, Tensor]:
        """And each member's log|C|."""
        if (result := self._joined()) is None:
            self._cut(1)
            result = self._joined()
        assert result is not None
        logs = result.roots.diagonal(dim1=2, dim2=3).log().sum((0, 2))
        value = 2 * self._by_block(logs).sum(1)
        if (failed := ~value.isfinite()).any():
            raise not_definite().at(first(failed))
        return result, value.view(self.system.batch)

    # The mean passes

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        """Forwards for the innovations e; then backwards, x = (L Lᵀ)⁻¹ e - Kᵀ λ and λ <- Aᵀ (λ + Hᵀ x)."""
        filtered, sites = self._filtered[0], self.sites
        observations, links = self._by_step(self._by_time(rhs)), filtered.links
        zero = rhs.new_zeros(observations.shape[1], self.size, observations.shape[-1])

        def forwards(mean: Tensor) -> tuple[list[Tensor], Tensor]:
            innovations = []
            for a, gain, y in zip(self._steps, filtered.gains, observations, strict=True):
                mean = _advance(a, mean)
                innovations.append(y - mean[:, :sites])
                mean.baddbmm_(gain.mT, innovations[-1])
            return innovations, mean

        def backwards(adjoint: Tensor) -> tuple[list[Tensor], Tensor]:
            solved = []
            for a, gain, own in zip(self._steps[::-1], filtered.gains[::-1], scaled[::-1], strict=True):
                solved.append(torch.baddbmm(own, gain, adjoint, alpha=-1))
                adjoint[:, :sites].add_(solved[-1])
                adjoint = _advance(a.mT, adjoint)
            return solved[::-1], adjoint

        mean = zero if links is None else scan.before(links.carry, self._by_block(forwards(zero)[1])).flatten(0, 1)
        innovations = torch.stack(forwards(mean)[0]).mul_(self._seen)
        scaled = under(filtered.roots, under(filtered.roots, innovations), transposed=True).unbind(0)
        if links is not None:
            zero = scan.after(links.carry, self._by_block(backwards(zero)[1])).flatten(0, 1)
        return self._to_grid(self._from_steps(torch.stack(backwards(zero)[0])))

    def form(self) -> Form:
        """In the filter's own terms, so that the time factors' blocks are never built."""
        return self._inputs, self._form_gradient

    def _form_gradient(self, weighted: Tensor, x: Tensor) -> Gradients:
        """xᵀ K x = Σ_t x_tᵀ H (2 F_t - cross x_t), with F_t = A_t F_(t-1) + crossᵀ x_t; Λ is F's adjoint."""
        system, sites, states = self.system, self.sites, self.process.size
        left, right, maps = self._by_time(weighted), self._by_time(x), self._transitions.detach()
        cross = self._cross.detach()
        flat = right.permute(0, 2, 1, 3).flatten(2)  # (members, sites, times * columns)
        entering = (cross.mT @ flat).view(system.members, states, sites, self.length, -1).permute(0, 3, 1, 2, 4)
        read = pad(left.flatten(2)[:, :, None], (0, 0, 0, states - 1))
        # One scan takes both directions, the second with time reversed.
        both_maps = torch.stack([maps, maps.roll(-1, 1).mT.flip(1)])
        forwards, backwards = scan.scan(both_maps, torch.stack([entering.flatten(3), read.flip(1)]))
        past, future = pad(forwards[:, :-1], (0, 0, 0, 0, 1, 0)), backwards.flip(1)
        lines = future.view(system.members, self.length, self.size, -1).permute(0, 2, 1, 3).flatten(2)
        by_cross = 2 * flat @ lines.mT
        by_cross[..., :sites] -= flat @ left.permute(0, 2, 1, 3).flatten(2).mT
        return [system.each(weighted * x).sum_to_size(system.noise.shape), 2 * future @ past.mT, by_cross]

    # The backward covariance pass

    def _backward(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """Last step first: A, `known` Aᵀ, N with the step's own part, its block of C⁻¹, and the Z of `recursions`."""
        filtered, sites = self._filtered[0], self.sites
        sensitivity = torch.zeros_like(filtered.halves[0])
        if (links := filtered.links) is not None:
            sensitivity = scan.after(links.carry, links.information, scan.congruence).flatten(0, 1)
        steps = zip(self._steps, filtered.gains, filtered.halves, filtered.roots, self._seen, strict=True)
        identity = identity_like(filtered.roots)
        for a, gain, half, root, seen in reversed(list(steps)):
            inverse = under(root, identity * seen)
            change = torch.baddbmm(gain, gain, sensitivity, beta=0, alpha=-1)
            block = torch.bmm(inverse.mT, inverse).baddbmm_(change, gain.mT, alpha=-1)
            change[..., :sites].add_(block, alpha=0.5)
            sensitivity[:, :sites].add_(change)
            sensitivity[..., :sites].add_(change.mT)
            yield a, half, sensitivity, block, change
            sensitivity = _advance(a.mT, _turned(a.mT, sensitivity))

    def logdet(self) -> LogDet:
        """Σ log|L Lᵀ|. The slope in a transition is -2 N known Aᵀ, summed within sites."""
        system, value = self.system, self._filtered[1]

        def gradient(upstream: Tensor) -> Gradients:
            by_cross, diagonals, traces = self._cross.new_zeros(self._seen.shape[1], self.sites, self.size), [], []
            for a, half, sensitivity, block, change in self._backward():
                by_cross += change
                diagonals.append(block.diagonal(dim1=1, dim2=2))
                traces.append(torch.bmm(sensitivity.view(*a.shape[:2], -1), half.view(*a.shape[:2], -1).mT))
            weights = upstream.view(-1, 1, 1, 1)
            by_noise = self._to_grid(self._from_steps(torch.stack(diagonals[::-1])[..., None]) * weights)
            by_transition = self._from_steps(torch.stack(traces[::-1])) * (-2 * weights)
            by_noise = system.each(by_noise).sum_to_size(system.noise.shape)
            return [by_noise, by_transition, (self._by_block(by_cross) * (2 * weights)).sum(1)]

        return LogDet(value, torch.zeros_like(value), self._inputs, gradient)

    def smoothed(self, sites: slice = slice(None)) -> Tensor:
        """diag(H (known + P N P) Hᵀ), with each step's prediction and the N that includes the step."""
        self._filtered  # noqa: B018  (it may change the blocks)
        cross, explained = self._cross.detach().repeat_interleave(self.blocks, 0)[:, sites], []
        for a, half, sensitivity, _, _ in self._backward():
            removed = torch.bmm(a[:, :1], half.view(*a.shape[:2], -1)).view(len(a), self.sites, -1)
            left = cross - removed[:, sites]
            explained.append(removed.diagonal(dim1=1, dim2=2)[:, sites] + (left @ sensitivity).mul_(left).sum(2))
        by_time = self._from_steps(torch.stack(explained[::-1]))
        return torch.empty_like(by_time).index_copy_(1, self.order, by_time).view(*self.system.batch, self.length, -1)
