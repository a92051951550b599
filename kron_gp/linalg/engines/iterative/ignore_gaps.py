"""Ignore-gaps (Evans and Nair 2018): CG on C itself, with any terms and any noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...cg import Krylov
from ...interface import Limits
from ...members import for_rows
from ...memory import Scratch
from ...system import System
from ..cost import Method
from ..traits import Traits
from .base import Iterative, Probes, cg_method


class Preconditioner(ABC):
    """An approximation P of C with a cheap inverse and a known `logdet`."""

    logdet: Tensor
    single = True  # usable in float32

    @abstractmethod
    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        """out = P⁻¹ r, zero on the gaps."""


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
        with self._counting(krylov):
            return self.system.restrict(krylov.solve(b, gain * krylov.norm(b)).view(residual.shape))

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        return self._solve_on(self._problem(), residual, gain)

    def _probe(self, count: int, source: torch.Generator) -> Probes:
        """log|C| = log|P| + tr log(P⁻¹ C), the trace by quadrature from draws z ~ N(0, C)."""
        system, krylov = self.system, self._problem()
        prior = system.sample_prior(count, source)
        with self._counting(krylov):
            run = krylov.probe(system.restrict(system.sample_noise(count, source).add_(prior)).flatten(1))
        solved = run.x.view(prior.shape)
        deviations = prior.sub_(system.prior(solved)) if system.positive else None
        return Probes(
            for_rows(self._inverse.logdet, count) + for_rows(system.sizes, count) * run.mean_log(), solved, deviations
        )


def preconditioned_method(
    traits: Traits, label: str, build: Callable[[System], Preconditioner], reason: str, **costs: Any
) -> Method:
    """Ignore-gaps with the preconditioner that `build` makes. `costs` are as for `cg_method`."""
    return cg_method(traits, "IgnoreGaps", label, partial(IgnoreGaps, label=label, build=build), reason, **costs)
