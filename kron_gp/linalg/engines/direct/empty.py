"""A system without observations, whose posterior is the prior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...interface import Engine, LogDet
from ...system import Term
from ..cost import Method


class Empty(Engine):
    name = "nothing to solve"

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        return torch.zeros_like(rhs)

    def logdet(self) -> LogDet:
        zero = self.system.noise.new_zeros(self.system.batch)
        return LogDet(zero, zero, [], lambda upstream: [])

    def explained(self, cross: Sequence[Term]) -> Tensor:
        return self.system.noise.new_zeros(*self.system.batch, *cross[0].shape)


METHOD = Method(Empty.name, "none", lambda system, _: Empty(system), "no cell is observed", 0, 0, 0, variance=0)
