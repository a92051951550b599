"""What the compiler reads of a `KroneckerKernel`: its factors, their columns and its options."""

from typing import Any

import torch
from gpytorch.kernels import Kernel

from ..linalg.planning.planner import check_options
from ..linalg.planning.solvers import Solver
from . import evaluation


class Separable(Kernel):
    """A product of `factors`, each of which is meant to be one axis of a grid."""

    def __init__(self, *factors: Kernel, solver: Solver | None = None, logdet: str = "auto") -> None:
        check_options(solver, logdet)
        if not factors or not all(isinstance(factor, Kernel) for factor in factors):
            raise TypeError("KroneckerKernel takes one GPyTorch kernel per axis: KroneckerKernel(space, time).")
        super().__init__()
        self.factors: Any = torch.nn.ModuleList(factors)
        self.solver, self.logdet = solver, logdet

    @property
    def options(self) -> dict[str, Any]:
        return {"solver": self.solver, "logdet": self.logdet}

    def columns(self, width: int) -> list[list[int]]:
        """The columns of ``n x width`` rows that each factor reads. Those with no `active_dims` share the rest."""
        named = [evaluation.columns_read(factor) for factor in self.factors]
        left = [column for column in range(width) if not any(column in columns for columns in named if columns)]
        spare, groups = bool(left) and not all(named), []
        for number, (factor, columns) in enumerate(zip(self.factors, named, strict=True)):
            if columns is None and spare:
                count = evaluation.declared_width(factor) or 1
                columns, left = left[:count] or [width], left[count:]
            groups.append(columns or [number])
        if max(map(max, groups)) >= width or (spare and left):
            raise ValueError(
                f"The rows have {width} columns, but the factors read columns {groups}. "
                "Give each factor its active_dims."
            )
        return groups


def separable_parts(kernel: Any) -> list[Separable]:
    """Every `KroneckerKernel` within `kernel`."""
    return [part for part in kernel.modules() if isinstance(part, Separable)] if isinstance(kernel, Kernel) else []
