"""Penalize-gaps (Evans and Nair 2018, with the penalty on the gaps)."""

from functools import cached_property, partial

import torch
from torch import Tensor

from ...interface import Limits
from ...members import padded
from ...memory import Precisions, Scratch
from ...system import System
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .base import cg_method
from .diagonal import Diagonal
from .ignore_gaps import IgnoreGaps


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
        traces = sum(term.diagonal().reshape(*term.batch, -1).sum(-1) for term in system.terms)
        penalty = self.penalty or 1e8 * padded(torch.as_tensor(traces, device=system.device), len(system.shape))
        noise = system.noise.detach().expand(*system.batch, *system.shape)
        return noise if system.mask is None else torch.where(system.mask, noise, noise + penalty)

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        scratch, shape = Scratch(), (-1, *self.system.shape)
        whole, diagonal = (
            System(self.system.terms, self._penalised, None),
            Precisions(self._penalised.flatten(len(self.system.batch))),
        )
        krylov = self._krylov(
            lambda x, out: whole.apply(x.view(shape), out.view(shape), scratch),
            lambda r, out: torch.div(whole.each(r), diagonal.like(r), out=whole.each(out)),
        )
        krylov.single = False  # the penalty is beyond float32
        return self._solve_on(krylov, residual, gain)


def _method(traits: Traits, request: Request) -> Method:
    return cg_method(
        traits,
        "PenalizeGaps",
        "diagonal",
        partial(PenalizeGaps, penalty=request.penalty),
        "gaps get a huge noise variance",
        condition=1 + sum(traits.strengths),
        step=traits.product,
    )


CANDIDATE = Candidate("PenalizeGaps", _method)
