"""Batched, preconditioned conjugate gradients, and the Lanczos quadrature that comes with them."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from . import deadline, lapack, memory
from .errors import ConvergenceError
from .ranks import Ranks

Map = Callable[[Tensor, Tensor], object]  # (x, out) on (columns, n), in float32 or float64

SINGLE_FROM = 2**17  # elements; below this a step costs the same in either precision
_SINGLE_GAIN = 1e-4  # the reduction that one float32 pass is trusted for
_SINGLE_STEPS = 120
_CHECKED = 2  # probes
_SINGLE_PROBE_STEPS = 600  # a probe cannot be resumed in float64, so giving up costs it more than it costs a solve


class Stalled(ConvergenceError):
    """CG ran out of steps, or was going to."""


@dataclass
class Run:
    """The solution ``(columns, n)``; for probes, also each step's α and β, which give the Lanczos matrix."""

    x: Tensor
    coefficients: memory.Ledger = field(default_factory=memory.Ledger)

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """Gauss nodes and weights ``(columns, steps)``: bᵀ f(P⁻¹A) b / bᵀb ≈ Σ weights f(nodes), in P's metric."""
        alpha, beta = self.coefficients.read().double()
        alive = alpha > 0
        inverse = torch.where(alive, alpha, 1).reciprocal()
        diagonal = inverse.clone()
        diagonal[:, 1:] += (beta * inverse)[:, :-1] * alive[:, 1:]
        below = (beta.sqrt() * inverse)[:, :-1] * alive[:, 1:]
        nodes, weights = [], []
        for chunk in memory.chunks(len(alpha), alpha.shape[1] ** 2):
            values, vectors = lapack.eigh(torch.diag_embed(diagonal[chunk]) + torch.diag_embed(below[chunk], -1))
            nodes.append(values.clamp_min(1e-300))
            weights.append(vectors[:, 0].square())
        return torch.cat(nodes), torch.cat(weights)

    def mean_log(self) -> Tensor:
        """For right-hand sides b ~ N(0, A): an unbiased estimate of the mean log eigenvalue of P⁻¹A, per column.

        With f = log(x) / x the quadrature's mean is the log-determinant, and with f = 1 / x it is the size; their
        ratio puts the probe on the sphere, which cancels most of its variance.
        """
        nodes, weights = self.quadrature()
        weights = weights / nodes
        return (weights * nodes.log()).sum(1) / weights.sum(1)


@dataclass
class Krylov:
    """One symmetric positive definite problem, and the count of steps spent on it."""

    apply: Map
    precondition: Map | None
    max_iter: int
    weights: memory.Precisions | None = None  # a solve's residual is measured as sqrt(Σ weights r²)
    impatient: bool = False  # give up as soon as the rate of progress shows that max_iter will not do
    single: bool = True  # try float32 steps
    ranks: Ranks | None = None  # over which the vectors are sharded
    members: int = 1  # of the batch, which take turns among the columns
    steps: int = 0
    brief: bool = True  # no float32 pass of a solve has stalled; probes run for longer, and do not heed this

    def total(self, local: Tensor) -> Tensor:
        """A sum over this rank's entries, to the sum over all."""
        return local if self.ranks is None else self.ranks.total(local)

    def _repeater(self, step: Callable[[], None]) -> Callable[[int], None]:
        """A function that runs `step` a given number of times."""

        def repeat(times: int) -> None:
            for _ in range(times):
                step()

        return repeat if self.ranks is None else self.ranks.repeater(step)

    def norm(self, r: Tensor, work: Tensor | None = None) -> Tensor:
        """sqrt(Σ weights r²) for each row of ``(columns, n)``."""
        work = torch.mul(r, r, out=memory.empty(r.shape, r) if work is None else work)
        if self.weights is not None:
            work.view(-1, *self.weights.value.shape).mul_(self.weights.like(r))
        return self.total(work.sum(1)).sqrt()

    @memory.full_precision()
    def _iterate(
        self, b: Tensor, dtype: torch.dtype, gain: Tensor, limit: int, *, natural: bool = False, recorded: bool = False
    ) -> Run:
        """Preconditioned CG from zero on ``(columns, n)``, until each residual has shrunk by its `gain`.

        With z = P⁻¹ r: α = rᵀz / pᵀAp, x += α p, r -= α A p, β = r'ᵀz' / rᵀz, p = z' + β p.
        When `natural`, the residual is measured in the preconditioner's norm. When `recorded`, α and β are kept.
        """
        size = self.total(torch.linalg.vector_norm(b, dim=1).square()).sqrt().clamp_min(1e-300)[:, None]
        r = torch.div(b, size, out=memory.empty(b.shape, b, dtype))
        x, p, q, z = (memory.empty(r.shape, r) for _ in range(4))
        run = Run(x.zero_())

        def preconditioned() -> tuple[Tensor, Tensor]:
            direction = r
            if self.precondition is not None:
                self.precondition(r, z)
                direction = z
            return direction, self.total(torch.mul(r, direction, out=q).sum(1))

        direction, rz = preconditioned()
        p.copy_(direction)
        floor = rz * (0.01 * torch.finfo(dtype).eps) ** 2
        target = (gain * (rz.sqrt() if natural else self.norm(r, q))).clamp_min(1e-300)
        eager = self.impatient or dtype != torch.float64
        left, alpha, step = target, rz, 0
        history, stretch = [(0, math.log(1 / float(gain.min())))], 2

        def advance() -> None:
            nonlocal alpha, rz
            self.apply(p, q)
            alive = rz > floor  # a column that has reached rounding level stands still
            alpha = torch.where(alive, rz / self.total(torch.mul(p, q, out=z).sum(1)), 0)
            x.addcmul_(p, alpha[:, None])
            r.addcmul_(q, alpha[:, None], value=-1)
            direction, new = preconditioned()
            beta, rz = torch.where(alive, new / rz, 0), new
            torch.addcmul(direction, p, beta[:, None], out=p)
            if recorded:
                run.coefficients.add(alpha, beta)
            self.steps += 1

        repeat = self._repeater(advance)
        shortest = 1 if self.ranks is None and memory.on_cpu(b.device) and b.numel() >= SINGLE_FROM else 2
        while step < limit:
            deadline.check()
            stretch = min(stretch, limit - step)  # steps until the host next looks at the residual
            repeat(stretch)
            step += stretch
            left = torch.where(rz <= floor, 0, rz.sqrt() if natural else self.norm(r, q)) / target
            left = torch.where(alpha < 0, math.nan, left)
            excess = float(left.max())
            if excess <= 1:
                run.x = (x if dtype == b.dtype else memory.copy(x, b.dtype)).mul_(size)
                return run
            if not math.isfinite(excess):
                raise Stalled("CG broke down: the matrix is not positive definite, or holds NaN").at(worst_of(left))
            history.append((step, min(math.log(excess), history[-1][1])))
            remaining = _steps_left(history)
            if eager and step >= 30 and step + remaining > 3 * limit:
                break
            stretch = int(min(max(0.7 * remaining, shortest), 10))
        short = math.exp(history[-1][1])
        raise Stalled(f"CG stopped after {step} steps with a residual {short:.2g} times its tolerance").at(
            worst_of(left)
        )

    def _tries_single(self, b: Tensor) -> bool:
        return self.single and (b.numel() if self.ranks is None else self.ranks.count(b.numel())) >= SINGLE_FROM

    def _residual(self, b: Tensor, x: Tensor) -> Tensor:
        r = memory.empty(b.shape, b)
        self.apply(x, r)
        return torch.sub(b, r, out=r)

    def solve(self, b: Tensor, tolerance: Tensor) -> Tensor:
        """x with ``norm(b - A x) <= tolerance`` per column, by float32 passes refined in float64 where that works."""
        size = self.norm(b).clamp_min(1e-300)
        tolerance = torch.maximum(tolerance, 1e-13 * size)  # callers refine beyond this on their own residual
        x, r, spent = None, b, self.steps
        while True:
            gain = (tolerance / size).clamp_max(0.5)
            limit = self.max_iter - (self.steps - spent)
            if self.brief and self._tries_single(b):
                try:
                    gain, limit = gain.clamp_min(_SINGLE_GAIN), min(limit, _SINGLE_STEPS)
                    update = self._iterate(r, torch.float32, gain, limit).x
                except Stalled:
                    if self.steps - spent >= self.max_iter:
                        raise
                    self.brief = False
                    continue
            else:
                update = self._iterate(r, b.dtype, gain, limit).x
                return update if x is None else x.add_(update)
            x = update if x is None else x.add_(update)
            del update, r
            r = self._residual(b, x)
            before, size = size, self.norm(r).clamp_min(1e-300)
            if (size <= 1.5 * tolerance).all():
                return x
            self.single = bool((size <= torch.maximum(3 * tolerance, 0.02 * before)).all())

    def reduce(self, b: Tensor, gain: float) -> Tensor:
        """Shrink the error by about `gain` in the matrix's own norm, for callers that refine by themselves."""
        gains = b.new_full((len(b),), gain)
        if self.brief and self._tries_single(b):
            with contextlib.suppress(Stalled):
                return self._iterate(b, torch.float32, gains, min(_SINGLE_STEPS, self.max_iter), natural=True).x
            self.brief = False
        return self._iterate(b, b.dtype, gains, self.max_iter, natural=True).x

    def probe(self, b: Tensor, accuracy: float = _SINGLE_GAIN) -> Run:
        """One unbroken run, as quadrature needs, to an `accuracy` far inside the probes' own noise."""
        gain, iterate = b.new_full((len(b),), accuracy), partial(self._iterate, natural=True, recorded=True)
        if self._tries_single(b):
            try:
                run = iterate(b, torch.float32, gain, min(_SINGLE_PROBE_STEPS, self.max_iter))
                # The exact residual is orthogonal to x, so this measures what float32 has cost.
                # The probes are alike, so a few of them will do.
                own, x = (values[: self.members * _CHECKED].double() for values in (b, run.x))
                drift = self.total(self._residual(own, x).mul_(x).sum(1)) / self.total((own * x).sum(1))
                if drift.abs().max() < 1e-5:
                    return run
            except Stalled:
                pass
            self.single = False
        return iterate(b.double(), torch.float64, gain.double() / 10, self.max_iter)


def worst_of(errors: Tensor) -> int:
    return int(errors.nan_to_num(math.inf).argmax())


def _steps_left(history: list[tuple[int, float]]) -> float:
    """Extrapolate (step, log excess) at the rate of the later half of the run."""
    (then, before), (now, excess) = history[(len(history) - 1) // 2], history[-1]
    return excess * (now - then) / (before - excess) if before > excess else math.inf
