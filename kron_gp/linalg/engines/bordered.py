"""Observations that are mostly a smaller grid: any direct engine on that, and the strays as an exact border.

A stray brings a point of its own to an axis, so a few of them make a large grid that is nearly empty. With the core's
matrix A, the strays' D and B between them, S = D - Bᵀ A⁻¹ B gives log|C| = log|A| + log|S|.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from .. import lapack, memory
from ..decompose import strict_cholesky
from ..interface import Engine, Form, Gradients, Limits, LogDet
from ..kron import outer, unravel
from ..recall import recalled
from ..system import System, Term, accumulate
from . import cost
from .cost import Method
from .traits import Traits

_MOST_STRAYS = 8000
_THIN = 0.05  # of the observations that a typical point of an axis has, up to which a point is left out of the core
_COPIES, _MATRICES = 5, 8  # of a run of the border's columns; of the strays' matrix
_RUN = 512  # columns, or more on a small core. With far fewer, a filter spends its time on stepping
_SETUP_CALLS, _ENTRY = 150, 2000  # the latter for each entry of that matrix, with its gradient


@dataclass(frozen=True)
class Core:
    """The `points` that it keeps of each axis, and which of the observations are `strays`."""

    points: list[Tensor]
    strays: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.points))


def core_of(places: Sequence[Tensor], shape: Sequence[int]) -> Core | None:
    """For observations at those `places` along each axis. None unless a few strays make the grid twice as large."""
    inside, kept = torch.ones_like(places[0], dtype=torch.bool), list[Tensor]()
    for _ in range(2):  # since leaving out a stray's time may empty its site
        kept = []
        for place, size in zip(places, shape, strict=True):
            counts = torch.bincount(place[inside], minlength=size)
            typical = counts.square().sum() / counts.sum().clamp_min(1)
            kept.append(counts > (_THIN * typical).clamp_min(1))
        inside = reduce(torch.logical_and, (keep[place] for keep, place in zip(kept, places, strict=True)))
    core, strays = Core([keep.nonzero()[:, 0] for keep in kept], ~inside), int((~inside).sum())
    few = 0 < strays <= min(_MOST_STRAYS, len(inside) / 2)
    return core if few and 2 * math.prod(core.shape) <= math.prod(shape) else None


@recalled
def _split(mask: Tensor) -> tuple[Core, Tensor, Tensor, Tensor] | None:
    """The core; the flat positions of its cells and of the strays; and its own mask."""
    observed = mask.flatten().nonzero()[:, 0]
    if (core := core_of(unravel(observed, mask.shape), mask.shape)) is None:
        return None
    cells = reduce(
        lambda flat, pair: flat[..., None] * pair[0] + pair[1],
        zip(mask.shape, core.points, strict=True),
        observed.new_zeros(()),
    )
    return core, cells.flatten(), observed[core.strays], mask.flatten()[cells]


class Border:
    """A system's `core` as a system of its own, and its strays."""

    def __init__(self, system: System, core: Core, cells: Tensor, strays: Tensor, mask: Tensor) -> None:
        self.system, self.points, self.cells, self.strays = system, core.points, cells, strays
        self._tracked = any(tensor.requires_grad for tensor in system.inputs)
        with torch.set_grad_enabled(self._tracked):
            terms = [
                Term(t.scale, [f.part(at) for f, at in zip(t.factors, core.points, strict=True)]) for t in system.terms
            ]
            noise = system.noise if system.uniform else system.noise.flatten()[cells].view(core.shape)
        self.core = System(terms, noise, mask)

    @staticmethod
    def of(system: System) -> "Border | None":
        plain = not system.batch and system.sharding is None and len(system.shape) > 1
        found = (
            _split(system.mask) if plain and system.mask is not None and 2 * system.observed <= system.cells else None
        )
        return None if found is None else Border(system, *found)

    @cached_property
    def _places(self) -> list[Tensor]:
        return unravel(self.strays, self.system.shape)

    @cached_property
    def lines(self) -> list[list[Tensor]]:
        """For each term and axis, the factor between the strays and the core. The first has the term's scale."""
        with torch.set_grad_enabled(self._tracked):
            by_term = [
                [f.between(*at) for f, *at in zip(term.factors, self._places, self.points, strict=True)]
                for term in self.system.terms
            ]
            return [
                [term.scale * first, *rest] for term, (first, *rest) in zip(self.system.terms, by_term, strict=True)
            ]

    @cached_property
    def corner(self) -> Tensor:
        """D."""
        system = self.system
        with torch.set_grad_enabled(self._tracked):
            corner = torch.diag(
                system.noise.expand(len(self.strays)) if system.uniform else system.noise.flatten()[self.strays]
            )
            for term in system.terms:
                corner = corner + term.scale * math.prod(
                    f.between(at, at) for f, at in zip(term.factors, self._places, strict=True)
                )
            return corner

    @property
    def inputs(self) -> list[Tensor]:
        return [*itertools.chain(*self.lines), self.corner]

    def runs(self) -> list[slice]:
        """The strays, in even groups that are worked on together."""
        count, longest = len(self.strays), max(memory.working_set(self.system.device) // self.core.cells, _RUN)
        return memory.chunks(count, 1, math.ceil(count / math.ceil(count / longest)))

    def columns(self, run: slice) -> Tensor:
        """A `run` of the rows of Bᵀ, ``(strays, *core)``."""
        total = reduce(Tensor.add_, (outer([line.detach()[run] for line in lines]) for lines in self.lines))
        return self.core.restrict(total.view(-1, *self.core.shape))

    def by_lines(self, slopes: Tensor, weights: Tensor, run: slice = slice(None)) -> list[Tensor]:
        """The gradient in a `run` of `lines`, if that in Bᵀ is `weights` times `slopes` ``(strays or 1, cells)``."""
        gradients = []
        for lines in self.lines:
            for axis, size in enumerate(self.core.shape):
                before, after = (
                    outer([weights.new_ones(len(weights), 1), *(x.detach()[run] for x in side)])
                    for side in (lines[:axis], lines[axis + 1 :])
                )
                own = slopes.view(len(slopes), before.shape[1], -1)
                own = own if axis == 0 else before[:, None] @ own
                own = own.view(len(own), size, -1)
                gradients.append(weights[:, None] * (own @ after[..., None])[..., 0])
        return gradients


class Bordered(Engine):
    """`base` is the engine for the `border`'s core."""

    def __init__(self, border: Border, base: Engine) -> None:
        super().__init__(border.system)
        self._border, self._base = border, base
        self.name, self.preconditioner = base.name, base.preconditioner

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """On the core's grid, and on the strays."""
        flat, border = x.flatten(1), self._border
        return flat[:, border.cells].view(-1, *border.core.shape), flat[:, border.strays]

    @cached_property
    def _solved(self) -> tuple[Tensor, Tensor]:
        """(A⁻¹ B)ᵀ, and the Cholesky factor of S."""
        border, schur = self._border, self._border.corner.detach().clone()
        solved = memory.empty((len(schur), border.core.cells), schur)
        for run in border.runs():
            columns = border.columns(run)
            solved[run] = self._base.solve(columns).flatten(1)
            schur[run, : run.stop] -= columns.flatten(1) @ solved[: run.stop].mT  # one triangle will do
        return solved, strict_cholesky(schur.tril() + schur.tril(-1).mT)

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        (solved, root), (on_core, on_strays), border = self._solved, self._parts(rhs), self._border
        strays = lapack.cholesky_solve(on_strays.mT - solved @ on_core.flatten(1).mT, root).mT
        result = torch.zeros_like(rhs).flatten(1)
        result[:, border.cells], result[:, border.strays] = (
            self._base.solve(on_core).flatten(1) - strays @ solved,
            strays,
        )
        return result.view_as(rhs)

    def form(self) -> Form:
        inputs, gradient = self._base.form()

        def whole(u: Tensor, v: Tensor) -> Gradients:
            (u_core, u_strays), (v_core, v_strays) = self._parts(u), self._parts(v)
            if len(u) == 1:
                by_lines = self._border.by_lines(v_core.flatten(1), 2 * u_strays[0])
            else:
                by_lines = self._border.by_lines(u_strays.mT @ v_core.flatten(1), torch.full_like(u_strays[0], 2))
            return [*gradient(u_core, v_core), *by_lines, u_strays.mT @ v_strays]

        return [*inputs, *self._border.inputs], whole

    def logdet(self) -> LogDet:
        """With V = A⁻¹ B, log|S| has the slopes V S⁻¹ Vᵀ in A, -2 V S⁻¹ in B, and S⁻¹ in D."""
        (solved, root), base, (inputs, form) = self._solved, self._base.logdet(), self._base.form()

        def gradient(upstream: Tensor) -> Gradients:
            inverse, shape = lapack.cholesky_inverse(root) * upstream, (-1, *self._border.core.shape)
            by_core, by_lines = None, []
            for run in self._border.runs():
                weighted = inverse[run] @ solved
                by_lines.append(self._border.by_lines(weighted, torch.full_like(inverse[run, 0], -2), run))
                by_core = accumulate(by_core, form(weighted.view(shape), solved[run].view(shape)))
            return [*base.gradient(upstream), *(by_core or []), *map(torch.cat, zip(*by_lines, strict=True)), inverse]

        value = base.value + 2 * root.diagonal().log().sum()
        return LogDet(value, base.error, [*base.inputs, *inputs, *self._border.inputs], gradient)


def around(method: Method, border: Border, traits: Traits) -> Method:
    """`method`, which is for the core, extended to the whole system of `traits`."""
    count, cells, rates = len(border.strays), border.core.cells, traits.rates
    runs = border.runs()
    algebra = 2 * cells * count**2 + cost.factorisation(count) + _ENTRY * rates.traffic * count**2

    def build(system: System, limits: Limits) -> Engine:
        own = border if system is border.system else Border.of(system)
        assert own is not None
        return Bordered(own, method.build(own.core, replace(limits, steering=False)))

    return replace(
        method,
        build=build,
        reason=f"{method.reason}; {count:,} strays off that grid are added exactly",
        setup=method.solve(count) + (len(runs) - 1) * method.fixed + algebra + _SETUP_CALLS * rates.call,
        column=method.column + 4 * cells * count + rates.sweep * traits.cells,
        fixed=method.fixed + rates.read * cells * count,
        memory=method.memory
        + cost.DOUBLE * (count * (cells + _MATRICES * count) + _COPIES * (runs[0].stop * cells + traits.cells))
        + traits.factor_bytes,
        logdet=method.logdet + algebra + 2 * count * border.core.flops,
        variance=math.inf,
        batched=False,
    )
