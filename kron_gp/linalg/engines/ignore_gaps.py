"""CG on C itself: ignore-gaps and penalize-gaps (Evans and Nair 2018). Any terms, any noise."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..cg import Krylov
from ..memory import Precisions, Scratch
from ..preconditioners import Diagonal, Preconditioner
from ..system import System
from .base import Iterative, Limits, Probes


class IgnoreGaps(Iterative):
    """One product with K a step. The preconditioner's known determinant carries most of log|C|."""

    name = "IgnoreGaps"

    def __init__(self, system: System, limits: Limits, label: str, build: Callable[[System], Preconditioner]) -> None:
        super().__init__(system, limits)
        self.preconditioner, self._build = label, build

    @cached_property
    def _inverse(self) -> Preconditioner:
        return self._build(self.system)

    def _problem(self) -> Krylov:
        scratch, shape = Scratch(), (-1, *self.system.shape)
        krylov = self._krylov(
            lambda x, out: self.system.apply(x.view(shape), out.view(shape), scratch),
            lambda r, out: self._inverse.apply(r.view(shape), out.view(shape), scratch),
        )
        krylov.single &= self._inverse.single
        return krylov

    def _solve_on(self, krylov: Krylov, residual: Tensor, gain: Tensor) -> Tensor:
        b = residual.flatten(1)
        try:
            return self.system.restrict(krylov.solve(b, gain * krylov.norm(b)).view(residual.shape))
        finally:
            self._record(krylov)

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        return self._solve_on(self._problem(), residual, gain)

    def _probe(self, count: int, source: torch.Generator) -> Probes:
        system, krylov = self.system, self._problem()
        prior = system.sample_prior(count, source)
        try:
            run = krylov.probe(system.restrict(system.sample_noise(count, source).add_(prior)).flatten(1))
        finally:
            self._record(krylov)
        solved = run.x.view(prior.shape)
        deviations = prior.sub_(system.prior(solved)) if self._positive else None
        return Probes(self._inverse.logdet + system.observed * run.mean_log(), solved, deviations)


class PenalizeGaps(IgnoreGaps):
    """CG on the complete grid with a huge noise on the gaps. Refinement removes the bias of a finite penalty."""

    name = "PenalizeGaps"

    def __init__(self, system: System, limits: Limits, penalty: float | None) -> None:
        super().__init__(system, limits, "diagonal", Diagonal)
        self.penalty = penalty

    @cached_property
    def _penalised(self) -> Tensor:
        system = self.system
        # The trace bounds the largest eigenvalue, so the default's bias is below 1e-8.
        penalty = self.penalty or 1e8 * sum(term.diagonal().sum() for term in system.terms)
        noise = system.noise.detach().expand(system.shape)
        return noise if system.mask is None else torch.where(system.mask, noise, noise + penalty)

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        scratch, shape = Scratch(), (-1, *self.system.shape)
        whole, diagonal = System(self.system.terms, self._penalised, None), Precisions(self._penalised.flatten())
        krylov = self._krylov(
            lambda x, out: whole.apply(x.view(shape), out.view(shape), scratch),
            lambda r, out: torch.div(r, diagonal.like(r), out=out),
        )
        krylov.single = False  # the penalty is beyond float32
        return self._solve_on(krylov, residual, gain)
