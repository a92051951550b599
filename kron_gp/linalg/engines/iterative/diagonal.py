"""Ignore-gaps with no preconditioner, or with the diagonal."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...memory import Precisions, Scratch
from ...system import System
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .ignore_gaps import Preconditioner, preconditioned_method


class Identity(Preconditioner):
    def __init__(self, system: System) -> None:
        self.logdet = system.noise.new_zeros(())

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        return out.copy_(r)


class Diagonal(Preconditioner):
    def __init__(self, system: System) -> None:
        diagonal = system.noise.detach() + sum(term.diagonal() for term in system.terms)
        self.logdet = system.total(system.cell_sum(system.restrict(diagonal.log())))
        self._each = system.each
        self._inverse = Precisions(diagonal.reciprocal_())

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        return torch.mul(self._each(r), self._inverse.like(r), out=self._each(out))


PLAIN_PENALTY = 3  # on the condition number: so many steps are too many for float32


def _method(traits: Traits, request: Request, label: str, build: Callable[[System], Preconditioner]) -> Method:
    return preconditioned_method(
        traits,
        label,
        build,
        "plain CG needs no decomposition, and one product a step",
        condition=1 + PLAIN_PENALTY * sum(traits.strengths) * traits.observed / traits.cells,
        step=traits.product,
    )


UNPRECONDITIONED = Candidate("none", partial(_method, label="none", build=Identity))
CANDIDATE = Candidate("diagonal", partial(_method, label="diagonal", build=Diagonal), lambda traits: True)
