"""The sequential Kalman recursions (Särkkä and Hartikainen 2012), apart from how a step's observations enter.

The state is (sites, s), flattened. Its covariance is kept as the stationary one minus `known`, what the data
so far have removed, so a time step is known <- A known Aᵀ and needs no process noise. The backward pass is the
Rauch-Tung-Striebel smoother in its Bryson-Frazier form, which inverts no state covariance. Its matrix N is
∂log|C| / ∂(state covariance), so one pass serves both the smoothed variances and the adjoint.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ... import deadline, lapack, memory
from ...decompose import not_definite
from ...interface import Gradients, LogDet
from ...system import System
from .base import AlongTime

# What a filter's gains may take, unless it is given a budget: a share of the free memory, and bytes.
_GAINS_SHARE, MOST_GAINS = 0.4, 2**34


@dataclass
class Gain:
    """One update: the innovation's Cholesky factor L, and W = L⁻¹ H P, so that known grows by Wᵀ W."""

    root: Tensor
    whitened: Tensor
    extra: tuple[Tensor, ...] = ()


@dataclass
class FilterState:
    """All that the past contributes to the future."""

    time: Tensor
    mean: Tensor  # (columns, state)
    known: Tensor


class Kalman(AlongTime):
    """One step after another, for one member.

    Gains are kept up to `budget` bytes; beyond it they are recomputed from √T checkpoints. With `whole`, time
    runs forwards and every site stays in the state, as variances and streaming need. The steps work in `dtype`: float32
    takes half the time, and leaves enough digits to steer a fit.
    """

    states: int  # s
    active: list[int]  # sites in the state at each step

    def __init__(
        self,
        system: System,
        axis: int,
        budget: float | None = None,
        whole: bool = False,
        past: FilterState | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(system, axis)
        self.whole, self.past, self.dtype = whole, past, dtype
        self.rough = dtype != torch.float64
        self.budget = min(_GAINS_SHARE * memory.available(system.device), MOST_GAINS) if budget is None else budget
        self._diagonal = False
        span = math.isqrt(self.length - 1) + 1
        self._segments = [range(start, min(start + span, self.length)) for start in range(0, self.length, span)]
        self._arrange()
        self._arena = memory.Arena(sum(self.counts) * self.active[0] * self.states)

    def on(self, system: System, axis: int) -> "Kalman":
        return self if system is self.system and self.whole else type(self)(system, axis, self.budget, whole=True)

    # Layout

    @abstractmethod
    def _arrange(self) -> None:
        """Set `states` and `active`, and call `_schedule`."""

    def by_time(self, x: Tensor) -> Tensor:
        """``(columns, *grid) -> (steps, sites, columns)``."""
        return x.movedim(0, -1).movedim(self.axis, 0).reshape(self.length, self.sites, -1)[self.order]

    def to_grid(self, x: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        space = [size for axis, size in enumerate(shape or self.system.shape) if axis != self.axis]
        grid = x[torch.argsort(self.order)].reshape(self.length, *space, -1)
        return grid.movedim(0, self.axis).movedim(-1, 0).contiguous()

    def observed_by_time(self) -> Tensor:
        if self.system.mask is None:
            return torch.ones(self.length, self.sites, dtype=torch.bool, device=self.system.device)
        return self.by_time(self.system.mask[None])[..., 0]

    def _schedule(self, observed: Tensor, site_order: Tensor | None = None) -> None:
        """List each step's observed sites, which count along `site_order`, and their noise."""
        steps, sites = (observed if site_order is None else observed[:, site_order]).nonzero().unbind(1)
        self.counts: list[int] = observed.sum(1).tolist()
        self.seen = sites.split(self.counts)
        positions = self.by_time(torch.arange(self.system.cells, device=sites.device).view(1, *self.system.shape))
        self._cells = positions[steps, sites if site_order is None else site_order[sites], 0]  # flat, in the grid
        noise = self.system.noise.detach()
        noise = noise.expand(len(sites)) if self.system.uniform else noise.flatten()[self._cells]
        self.noises = noise.to(self.dtype).split(self.counts)

    def _pack(self, x: Tensor) -> Sequence[Tensor]:
        """``(columns, *grid)`` to each step's ``(observed, columns)``."""
        packed = memory.empty((len(self._cells), len(x)), x)
        return torch.index_select(x.flatten(1).mT, 0, self._cells, out=packed).split(self.counts)

    def _unpack(self, parts: Sequence[Tensor]) -> Tensor:
        """The way back. Each part is transposed on its own, while it is in cache."""
        rows = memory.empty((parts[0].shape[1], len(self._cells)), parts[0])
        return self.system.scatter(torch.cat([part.mT for part in parts], 1, out=rows), self._cells)

    # Time steps

    @abstractmethod
    def _transition(self, lags: Tensor) -> Tensor:
        """``(lags, 1 or sites, s, s)``."""

    @cached_property
    def _steps(self) -> tuple[Tensor, list[int]]:
        """The differentiable transitions of the distinct time steps, and which one leads into each step."""
        times = self.timelines[0].times[self.order]
        first = times[:1] if self.past is None else self.past.time.reshape(1)
        distinct, which = torch.unique(times.diff(prepend=first).abs(), return_inverse=True)
        with torch.enable_grad():
            return self._transition(distinct), which.tolist()

    @cached_property
    def _transitions(self) -> list[Tensor]:
        table = self._steps[0].detach().to(self.dtype).unbind(0)
        return [table[which] for which in self._steps[1]]

    def _advance(self, a: Tensor, x: Tensor) -> Tensor:
        """(A ⊗ I) x for ``(state, columns)``."""
        if self.states == 1 and self._diagonal:
            return x * a[0]
        blocks = x.reshape(-1, self.states, x.shape[1])
        if self._diagonal:
            return (blocks * a[0].diagonal()[:, None]).view(x.shape)
        return torch.bmm(a.expand(len(blocks), -1, -1), blocks).view(x.shape)

    def _sandwich(self, a: Tensor, matrix: Tensor) -> Tensor:
        """(A ⊗ I) matrix (A ⊗ I)ᵀ for a symmetric ``(state, state)``."""
        if self.states == 1 and self._diagonal:
            return matrix * a[0].square()
        if self._diagonal:
            size, decay = len(matrix), a[0].diagonal()
            both = decay[:, None] * decay.repeat(size // self.states)
            return (matrix.reshape(-1, self.states, size) * both).view(size, size)
        return self._advance(a, self._advance(a, matrix).mT.contiguous())

    def _predict(self, step: int, known: Tensor) -> Tensor:
        size = self.active[step] * self.states
        return self._sandwich(self._transitions[step], known if size == len(known) else known[:size, :size])

    # The covariance pass

    @abstractmethod
    def _gain(self, step: int, known: Tensor) -> tuple[Gain, Tensor]:
        """The step's gain, and whether its factorisation failed."""

    @staticmethod
    def _absorb(known: Tensor, gain: Gain) -> None:
        known.addmm_(gain.whitened.mT, gain.whitened)

    @staticmethod
    def _pivots(gain: Gain) -> Tensor:
        return gain.root.diagonal()

    def _initial(self) -> Tensor:
        size = self.active[0] * self.states
        return self.system.noise.new_zeros(size, size, dtype=self.dtype) if self.past is None else self.past.known

    def _sweep(
        self, steps: range, known: Tensor, gains: Sequence[Gain | None] | None = None
    ) -> Iterator[tuple[Gain | None, Tensor]]:
        """Each step's gain and filtered `known`; only the latter is computed if `gains` are given."""
        failures = []
        for position, step in enumerate(steps):
            known, gain = self._predict(step, known), None
            if gains is not None:
                gain = gains[position]
            elif self.counts[step]:
                gain, failed = self._gain(step, known)
                failures.append(failed)
            if gain is not None:
                self._absorb(known, gain)
            yield gain, known
        if failures and torch.stack(failures).any():
            raise not_definite()

    @cached_property
    def _filtered(self) -> tuple[list[Tensor], list[list[Gain | None] | None], Tensor]:
        """A checkpoint before each segment, the gains of those that fit the budget, and Σ log|L|²."""
        checkpoints, spent = [self._initial()], 0
        kept: list[list[Gain | None] | None] = []
        total = self.system.noise.new_zeros(())
        for steps in self._segments:
            deadline.check()
            gains = []
            for gain, known in self._sweep(steps, checkpoints[-1]):  # noqa: B007
                gains.append(gain)
            checkpoints.append(known)
            made = [gain for gain in gains if gain is not None]
            if made:
                total += 2 * torch.cat([self._pivots(gain) for gain in made]).double().log().sum()
            spent += sum(tensor.nbytes for gain in made for tensor in (gain.root, gain.whitened, *gain.extra))
            kept.append(gains if spent <= self.budget else None)
        if not total.isfinite():  # CUDA's Cholesky can report success on NaN
            raise not_definite()
        return checkpoints, kept, total

    def _gains(self, backwards: bool) -> Iterator[tuple[int, Gain | None]]:
        checkpoints, kept, _ = self._filtered
        direction = -1 if backwards else 1
        for number, steps in list(enumerate(self._segments))[::direction]:
            deadline.check()
            gains = kept[number] or [gain for gain, _ in self._sweep(steps, checkpoints[number])]
            yield from list(zip(steps, gains, strict=True))[::direction]

    # The mean passes

    @abstractmethod
    def _innovate(self, step: int, gain: Gain, mean: Tensor, y: Tensor) -> Tensor:
        """Update `mean` in place; return what `_smooth` needs."""

    @abstractmethod
    def _smooth(self, step: int, gain: Gain, adjoint: Tensor, innovation: Tensor) -> Tensor:
        """Update the state's `adjoint` in place; return this step's part of C⁻¹ y."""

    def _forward(self, rhs: Tensor) -> tuple[dict[int, Tensor], Tensor]:
        """The filter's mean pass: each observed step's innovation, and the last mean ``(state, columns)``."""
        observations, innovations = self._pack(rhs), {}
        mean = rhs.new_zeros(self.active[0] * self.states, len(rhs)) if self.past is None else self.past.mean
        for step, gain in self._gains(backwards=False):
            mean = self._advance(self._transitions[step], mean[: self.active[step] * self.states])
            if gain is not None:
                innovations[step] = self._innovate(step, gain, mean, observations[step])
        return innovations, mean

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        """Forwards for the innovations v; then backwards, x = L⁻ᵀ (v - W λ) and λ <- Aᵀ (λ + Hᵀ x)."""
        innovations, mean = self._forward(rhs.to(self.dtype))
        adjoint, solved = torch.zeros_like(mean), []
        for step, gain in self._gains(backwards=True):
            if missing := self.active[step] * self.states - len(adjoint):
                adjoint = torch.nn.functional.pad(adjoint, (0, 0, 0, missing))
            if gain is not None:
                solved.append(self._smooth(step, gain, adjoint, innovations.pop(step)))
            adjoint = self._advance(self._transitions[step].mT, adjoint)
        return self._unpack(solved[::-1]).to(rhs.dtype)

    @abstractmethod
    def _misfit(self, step: int, gain: Gain, innovation: Tensor) -> Tensor:
        """The step's share of yᵀ C⁻¹ y."""

    def advance(self, y: Tensor) -> tuple[FilterState, Tensor]:
        """The filter's state after these steps, and the squared length of their innovations."""
        innovations, mean = self._forward(y)
        misfits = [self._misfit(step, gain, innovations[step]) for step, gain in self._gains(False) if gain is not None]
        state = FilterState(self.timelines[0].times[self.order[-1]], mean, self._filtered[0][-1])
        return state, sum(misfits, y.new_zeros(len(y)))

    def release(self) -> None:
        """Free the gains and checkpoints."""
        vars(self).pop("_filtered", None)

    @abstractmethod
    def marginals(self, state: FilterState, lags: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``(lags, sites, columns)`` and explained variance ``(lags, sites, 1)`` ahead of `state`."""

    # The backward covariance pass

    def _backward(self) -> Iterator[tuple[int, Gain | None, Tensor, Tensor]]:
        """Each step, last first, with its filtered `known` and N of the later steps.

        The caller adds the step's own part to N in place.
        """
        checkpoints, kept, _ = self._filtered
        sensitivity = torch.zeros_like(checkpoints[-1])
        for number, steps in reversed(list(enumerate(self._segments))):
            deadline.check()
            replay = list(self._sweep(steps, checkpoints[number], kept[number]))
            for step in reversed(steps):
                gain, known = replay.pop()
                if missing := len(known) - len(sensitivity):
                    sensitivity = torch.nn.functional.pad(sensitivity, (0, missing, 0, missing))
                yield step, gain, known, sensitivity
                self._observe_step(step, sensitivity, replay[-1][1] if replay else checkpoints[number])
                sensitivity = self._sandwich(self._transitions[step].mT, sensitivity)

    _by_transition: Tensor | None = None

    def _observe_step(self, step: int, sensitivity: Tensor, previous: Tensor) -> None:
        """Add the step's share of ∂log|C| / ∂A = -2 N A known, summed within sites, if it is being collected."""
        if self._by_transition is None:
            return
        size, a = len(sensitivity), self._transitions[step]
        previous = previous[:size, :size]
        target = self._by_transition[self._steps[1][step]]
        if self._diagonal:
            rows = (sensitivity * previous) @ a[0].diagonal().repeat(size // self.states)
            target[0].diagonal().sub_(rows.view(-1, self.states).sum(0), alpha=2)
        else:
            moved = self._advance(a, previous).view(size, -1, self.states)
            blocks = sensitivity.view(-1, self.states, size) @ moved.transpose(0, 1).contiguous()
            target.sub_(blocks.sum_to_size(target.shape), alpha=2)

    @staticmethod
    def _update_terms(gain: Gain, sensitivity: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """L⁻¹, Y = N Wᵀ and B = (I + W Y) L⁻¹.

        The step's block of C⁻¹ is L⁻ᵀ B, and N shrinks by Z H + (Z H)ᵀ with Z = (Y - Hᵀ Bᵀ / 2) L⁻¹.
        """
        identity = torch.eye(len(gain.root), dtype=sensitivity.dtype, device=sensitivity.device)
        inverse = lapack.triangular_inverse(gain.root, identity)
        mixed = sensitivity @ gain.whitened.mT
        return inverse, mixed, identity.addmm_(gain.whitened, mixed) @ inverse

    @abstractmethod
    def _adjoint(self) -> tuple[Tensor, Gradients]:
        """diag(C⁻¹) in step order, and the gradients in `_inputs`."""

    @property
    @abstractmethod
    def _inputs(self) -> list[Tensor]: ...

    def _logdet(self) -> Tensor:
        return self._filtered[2]

    def logdet(self) -> LogDet:
        """Σ log|L Lᵀ| over the steps' innovation covariances."""

        def gradient(upstream: Tensor) -> Gradients:
            by_transition = self._by_transition = torch.zeros_like(self._steps[0])
            try:
                diagonal, others = self._adjoint()
            finally:
                self._by_transition = None
            diagonal, others = diagonal.double(), [None if slope is None else slope.double() for slope in others]
            by_noise = diagonal.sum() if self.system.uniform else self._unpack([diagonal[:, None]])[0]
            return [None if slope is None else upstream * slope for slope in (by_noise, by_transition, *others)]

        value = self._logdet()
        return LogDet(value, torch.zeros_like(value), [self.system.noise, self._steps[0], *self._inputs], gradient)
