"""What the Kronecker and selection operators share: solving their batch in runs of members, each one `System`."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from ..linalg import autodiff
from ..linalg.members import BatchMember
from ..linalg.planning.groups import in_groups
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.reports import Diagnostics, Plan
from .base import StructuredOperator


class Rows(Protocol):
    """How an operator's rows lie on the grid. Columns are ``(columns * members, rows)``."""

    def solve(self, planned: PlannedSystem, columns: Tensor) -> Tensor: ...

    def measure(self, planned: PlannedSystem, columns: Tensor | None, logdet: bool) -> tuple[Tensor, Tensor]: ...


class AllCells:
    def solve(self, planned: PlannedSystem, columns: Tensor) -> Tensor:
        return autodiff.solve(planned.solver, columns.contiguous().view(-1, *planned.system.shape)).flatten(1)

    def measure(self, planned: PlannedSystem, columns: Tensor | None, logdet: bool) -> tuple[Tensor, Tensor]:
        """The quadratic forms, and the log-determinants."""
        forms = planned.system.noise.new_zeros(0)
        if columns is not None:
            engine, grid = (
                planned.likelihood_solver if logdet else planned.solver,
                columns.contiguous().view(-1, *planned.system.shape),
            )
            with torch.no_grad():
                one = len(grid) == planned.system.members  # as the targets are
                solved = planned.weights(grid.detach(), logdet) if one else engine.solve(grid.detach())
            forms = autodiff.quadratic_form(engine, grid, solved)
        return forms, planned.logdet() if logdet else forms.new_zeros(planned.system.batch)


class SystemOperator(StructuredOperator):
    @abstractmethod
    def _planned(self, member: BatchMember) -> tuple[Rows, PlannedSystem]: ...

    @property
    @abstractmethod
    def _grid_size(self) -> int | None:
        """The cells of one member; None if members must go one at a time."""

    _kept: list[tuple[range, Rows, PlannedSystem]] | None = None

    def remembering(self) -> Any:
        if self._kept is not None:
            return self
        other = copy.copy(self)
        other._kept = list(self._groups(logdet=True))
        for _, _, planned in other._kept:
            planned.choice.for_solving = planned.choice.likelihood.copy  # the method for many columns
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}

    def diagnostics(self) -> Diagnostics:
        """After a `remembering` operator's log-determinant."""
        assert self._kept is not None
        return max((planned.diagnostics(True) for _, _, planned in self._kept), key=lambda d: d.standard_error)

    def _groups(self, logdet: bool) -> Iterator[tuple[range, Rows, PlannedSystem]]:
        if self._kept is not None:
            return iter(self._kept)
        whole, cells = self._whole, self._grid_size
        return in_groups(
            lambda members: self._planned(whole.run(members)),
            whole.count,
            cells or 1,
            self.device,
            likelihood=logdet,
            posterior=not logdet,
            together=cells is not None,
        )

    def plan(self) -> Plan:
        """What a solve or a log-determinant will run; for a batch, on its first run of members."""
        planned = next(self._groups(logdet=True))[2]
        return planned.choice.plan(planned.system)

    def _solve_flat(self, columns: Tensor) -> Tensor:
        solved = []
        for members, rows, planned in self._groups(logdet=False):
            own = columns[:, members.start : members.stop]
            solved.append(rows.solve(planned, own.flatten(0, 1)).reshape(own.shape))
            planned.rest()
        return torch.cat(solved, 1)

    def _measure_flat(self, columns: Tensor | None, logdet: bool) -> tuple[Tensor, Tensor]:
        forms, logdets = [], []
        for members, rows, planned in self._groups(logdet):
            own = None if columns is None else columns[:, members.start : members.stop].flatten(0, 1)
            form, determinant = rows.measure(planned, own, logdet)
            forms.append(form.view(len(form) // len(members), len(members)))
            logdets.append(determinant.reshape(-1))
            planned.rest()
        return torch.cat(forms, 1), torch.cat(logdets)
