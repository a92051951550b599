"""What the iterative engines share: refinement on the true residual, probes, and the cost of CG."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from ... import memory
from ...cg import SINGLE_FROM, Krylov, Map, Stalled, worst_of
from ...decompose import generator
from ...factors.base import DenseFactor
from ...interface import Engine, Gradients, Limits, LogDet
from ...members import padded, row_chunks
from ...memory import CHUNK
from ...system import System, accumulate
from .. import cost
from ..cost import Method
from ..traits import Traits

_SINGLE_UP_TO = 1e6  # the largest eigenvalue over the noise


@dataclass
class Probes:
    """For draws z ~ N(0, C): each one's estimate of log|C|, C⁻¹ z, and the posterior deviations they imply."""

    logdets: Tensor
    solved: Tensor
    deviations: Tensor | None = None


def probe_count(cells: int) -> int:
    """Fixed probes cost a fit about parameters / (2 probes) nats at any size, so huge grids can do with few."""
    return 32 if cells <= 2**15 else 16 if cells <= 2**21 else 8 if cells <= 2**24 else 4


def standard_error(estimates: Tensor) -> Tensor:
    """Of the mean of the probes' `estimates`. Few show their spread poorly, so it is widened as Student's is."""
    count = len(estimates)
    return estimates.std(0) * (float(stdtrit(count - 1, 0.975) / ndtri(0.975)) / math.sqrt(count))


class Iterative(Engine):
    """Refines until the *true* residual of every column is small, whatever system the inner CG ran on."""

    direct = False

    def __init__(self, system: System, limits: Limits) -> None:
        super().__init__(system)
        self.limits = limits
        self._single = self._brief = True

    @abstractmethod
    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        """An approximate C⁻¹ residual, aiming to shrink each column's residual by `gain`."""

    @abstractmethod
    def _probe(self, count: int, source: torch.Generator) -> Probes: ...

    def _krylov(self, apply: Map, precondition: Map | None, weights: memory.Precisions | None = None) -> Krylov:
        limits = self.limits
        krylov = Krylov(apply, precondition, limits.max_iter, weights, limits.impatient, ranks=self.system.sharding)
        krylov.single, krylov.brief, krylov.members = self._single, self._brief, self.system.members
        return krylov

    @contextmanager
    def _counting(self, krylov: Krylov) -> Iterator[None]:
        """Keep its steps, and whether float32 served, even if it stalls."""
        try:
            yield
        finally:
            self.steps += krylov.steps
            self._single, self._brief = krylov.single, krylov.brief

    @cached_property
    def _probe_dtype(self) -> torch.dtype:
        """Float32 where its rounding stays far under the probes' own noise, and every factor can take it."""
        system = self.system
        dense = all(type(factor) is DenseFactor for term in system.terms for factor in term.factors)
        large = probe_count(system.cells) * system.cells >= SINGLE_FROM
        mild = dense and large and (sum(t.largest for t in system.terms) < _SINGLE_UP_TO * system.noise.min()).all()
        return torch.float32 if mild and not any(term.mapped for term in system.terms) else torch.float64

    def _norms(self, x: Tensor) -> Tensor:
        """Per column, the plain norm and the norm in units of each cell's noise; a solve must meet both."""
        squares = torch.linalg.vector_norm(x.flatten(1), dim=1).square().repeat(2, 1)
        if not self.system.uniform and self.system.positive:
            weighted = memory.empty(x.shape, x)
            torch.div(self.system.each(x), self.system.noise.detach(), out=self.system.each(weighted))
            squares[1] = weighted.mul_(x).flatten(1).sum(1)
        return self.system.total(squares).sqrt()

    def _refine(self, rhs: Tensor, start: Tensor | None, rtol: float) -> Tensor:
        """x += correct(rhs - C x) on ``(columns, *grid)``, until every relative residual is under `rtol`."""
        size = self._norms(rhs).clamp_min(1e-300)

        def measure(x: Tensor) -> tuple[Tensor, Tensor]:
            residual = self.system.apply(x)
            torch.sub(rhs, residual, out=residual)
            return residual, (self._norms(residual) / size).amax(0)

        x, residual, relative = None, rhs, (size[0] > 1e-300).to(rhs.dtype)
        if start is not None:
            warm = measure(start)
            if warm[1].max() < 1:
                x, (residual, relative) = memory.copy(start), warm
        worst, spent, setbacks = float(relative.max()), self.steps, 0
        while not worst <= rtol:
            if setbacks == 2 or self.steps - spent >= self.limits.max_iter or not math.isfinite(worst):
                raise Stalled(f"the true residual stopped at {worst:.2g}, above the tolerance of {rtol:.2g}").at(
                    worst_of(relative)
                )
            update = self._correct(residual, (0.5 * rtol / relative).clamp_max(0.1) * 0.01**setbacks)
            x = update if x is None else x.add_(update)
            del update, residual
            residual, relative = measure(x)
            before, worst = worst, float(relative.max())
            setbacks += worst > max(0.5 * before, rtol)
        self.residual = max(self.residual, worst)
        return torch.zeros_like(rhs) if x is None else x

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        chunks = row_chunks(len(rhs), self.system.batch, self.system.block)
        try:
            solved = [
                self._refine(rhs[chunk], None if start is None else start[chunk], rtol or self.limits.rtol)
                for chunk in chunks
            ]
        except Stalled as error:
            raise self._failure(error) from None
        return solved[0] if len(solved) == 1 else torch.cat(solved)

    def _failure(self, error: Stalled) -> Stalled:
        failure = Stalled(
            f"{self.name} (preconditioner: {self.preconditioner}) did not converge: {error}. "
            "Try solver=None, a larger max_iter or rtol, or a larger noise variance."
        )
        failure.row = error.row
        return failure

    def logdet(self) -> LogDet:
        """The mean of the probes' estimates. The gradient is the mean of uᵀ dC u, with u = C⁻¹ z."""
        system, source = self.system, generator(self.system.device, members=self.system.members)
        count = probe_count(system.cells if system.sharding is None else system.sharding.count(system.cells))
        wanted = any(tensor.requires_grad for tensor in system.inputs)
        logdets, solved, spread = [], [], None
        for chunk in row_chunks(count * system.members, system.batch, system.block):
            try:
                probes = self._probe(chunk.stop - chunk.start, source)
            except Stalled as error:
                raise self._failure(error) from None
            logdets.append(probes.logdets)
            if wanted:
                solved.append(probes.solved if system.cells < CHUNK else probes.solved.float())
                if probes.deviations is not None:
                    squares = system.each(probes.deviations).square_().sum(0).div_(count)
                    spread = squares if spread is None else spread.add_(squares)
            del probes

        def gradient(upstream: Tensor) -> Gradients:
            # E[uᵀ dC u] = tr(C⁻¹ dC), with a variance of only the Fisher information.
            total = None
            for stored in solved:
                u = stored.to(self._probe_dtype)
                slopes = system.adjoint(system.weighted(u, (upstream / count).to(u.dtype)), u)
                total = accumulate(total, [None if slope is None else slope.double() for slope in slopes])
            gradients = total or []
            if spread is not None and gradients[0] is not None:
                gradients[0] = _blend_noise_gradient(system, gradients[0], spread, upstream)
            return gradients

        estimates = system.each(torch.cat(logdets))
        return LogDet(estimates.mean(0), standard_error(estimates), system.inputs, gradient)


def _blend_noise_gradient(system: System, direct: Tensor, variance: Tensor, upstream: Tensor) -> Tensor:
    """diag(C⁻¹) is also (1 - h) / noise, with h = variance / noise, and that is the quieter estimate for small h."""
    noise = system.noise.detach()
    leverage = system.restrict(variance / noise)
    share = padded((system.total(system.cell_sum(leverage)) / system.sizes).clamp(0, 1), len(system.shape))
    weight = share.square() / (share.square() + (1 - share).square())
    indirect = system.restrict(leverage.neg_().add_(1).div_(noise)).sum_to_size(noise.shape)
    return torch.lerp(indirect * padded(upstream, len(system.shape)), direct, weight)


_STEPS_PER_ROOT = 6  # CG steps to 1e-6, over the square root of the condition number
_STEP_PASSES, _STEP_CALLS = 8, 25
_REFINEMENT_STEPS = 4  # float64 products that check the true residual
_PROBE_SHARE, _PROBE_PRODUCTS = 0.7, 3  # a probe stops sooner than a solve, but is drawn and differentiated
_VECTORS, _VECTORS_PER_COLUMN = 6, 8


def cg_method(
    traits: Traits,
    name: str,
    preconditioner: str,
    build: Callable[[System, Limits], Engine],
    reason: str,
    *,
    step: float,
    condition: float = 1,
    steps: float = 0,
    setup: float = 0,
    shared: float = 0,
    memory: float = 0,
    extra_vectors: int = 0,
    probes: int = 0,
) -> Method:
    """`step` is one column's cost a step, and `shared` what a step costs however many columns it has.

    The expected `steps` follow from the `condition` number, unless they are given.
    `extra_vectors` counts the grid-sized tensors that each column needs beyond plain CG's.
    """
    cells, probes = traits.cells, probes or probe_count(traits.cells)
    steps = min(steps or 2 + _STEPS_PER_ROOT * math.sqrt(condition - 1 + 1e-3), 3 * traits.observed + 2)
    column = steps * (traits.rates.single * step + _STEP_PASSES * traits.rates.sweep * cells) + _REFINEMENT_STEPS * step
    fixed = steps * (shared + _STEP_CALLS * traits.rates.call)
    together = max(1, min(probes, CHUNK // (cells * traits.members)))
    stored = probes if cells < CHUNK else probes / 2  # in float32
    working = (_VECTORS_PER_COLUMN + extra_vectors) * together + stored
    return Method(
        name=name,
        preconditioner=preconditioner,
        build=build,
        reason=reason,
        setup=setup,
        column=column,
        memory=cost.DOUBLE * cells * (_VECTORS + working) + traits.factor_bytes + memory,
        column_memory=cost.DOUBLE * cells * working / probes,
        fixed=fixed,
        logdet=fixed + probes * (_PROBE_SHARE * column + _PROBE_PRODUCTS * traits.product),
        steps=steps,
        probes=probes,
    )
