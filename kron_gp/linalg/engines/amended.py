"""A direct engine that is already set up, for a system that has gained or lost a few observed cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .. import lapack, memory
from ..decompose import generator, randn, strict_cholesky
from ..interface import Engine, LogDet
from ..system import System, Term, apply_terms

MOST_CHANGES = 64
_ROUNDING = 1e-13


def _observed(system: System) -> Tensor:
    return torch.ones(system.shape, dtype=torch.bool, device=system.device) if system.mask is None else system.mask


@dataclass
class Solved:
    """An unbatched direct `engine`, and the variance that it explains on its own grid, once that is known."""

    engine: Engine
    explained: Tensor | None = None

    def changes(self, system: System) -> int | None:
        """The cells that `system` has gained or lost, if it is otherwise the same. A random product tells."""
        old = self.engine.system
        layouts = [(s.shape, s.batch, s.device, len(s.terms), s.terms[0].shape) for s in (old, system)]
        if layouts[0] != layouts[1] or ((old.noise != system.noise) & _observed(old) & _observed(system)).any():
            return None
        probe = randn((1, *system.shape), system.noise, generator(system.device))
        for before, now in zip(old.terms, system.terms, strict=True):
            expected = before.apply(probe)
            if not (now.apply(probe) - expected).norm() <= _ROUNDING * expected.norm():
                return None
        return int(memory.count(_observed(old) != _observed(system)))


class Amended(Engine):
    """C⁻¹ = B⁻¹ + U Uᵀ - V Vᵀ, with B the `solved` system: U borders it with the new cells, and V takes cells away."""

    def __init__(self, system: System, solved: Solved) -> None:
        super().__init__(system)
        self._solved, self._base = solved, solved.engine
        self.name, self.preconditioner, self.time_axis = (
            self._base.name,
            self._base.preconditioner,
            self._base.time_axis,
        )
        old, new = _observed(self._base.system).flatten(), _observed(system).flatten()
        self._added, self._removed = (new & ~old).nonzero()[:, 0], (old & ~new).nonzero()[:, 0]
        self._columns: tuple[Tensor, Tensor] | None = None

    def on(self, system: System, axis: int) -> Engine:
        return self._base.on(system, axis)

    def _units(self, cells: Tensor) -> Tensor:
        return self.system.noise.new_zeros(len(cells), self.system.cells).scatter_(1, cells[:, None], 1)

    def _by_base(self, rhs: Tensor) -> Tensor:
        return self._base.solve(self._base.system.restrict(rhs.view(-1, *self.system.shape).clone())).flatten(1)

    @staticmethod
    def _whitened(columns: Tensor, gram: Tensor) -> Tensor:
        return lapack.solve_triangular(strict_cholesky((gram + gram.mT) / 2), columns, upper=False)

    def _set_up(self, rhs: Tensor) -> Tensor:
        """Find U and V, as rows. Returns B⁻¹ `rhs`, which shares their pass through the base."""
        system, added, removed = self.system, self._added, self._removed
        new = self._units(added)
        links = system.prior(new.view(-1, *system.shape)).flatten(1) if len(added) else new
        plain, through, lost = self._by_base(torch.cat([rhs, links, self._units(removed)])).split(
            [len(rhs), len(added), len(removed)]
        )
        noise = system.noise.detach().expand(system.shape).flatten()[added]
        gained = self._whitened(new - through, links[:, added] + torch.diag(noise) - links @ through.mT)
        lost = lost + gained[:, removed].mT @ gained
        self._columns = gained, self._whitened(lost, lost[:, removed])
        return plain

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        flat = rhs.flatten(1)
        plain = self._set_up(flat) if self._columns is None else self._by_base(flat)
        assert self._columns is not None
        gained, lost = self._columns
        return self.system.restrict((plain + flat @ gained.mT @ gained - flat @ lost.mT @ lost).view_as(rhs))

    def logdet(self) -> LogDet:
        raise NotImplementedError("An amended engine serves only posteriors.")

    @cached_property
    def _corrections(self) -> tuple[Tensor, Tensor]:
        """The rows of U and V, and their signs."""
        if self._columns is None:
            self._set_up(self.system.noise.new_zeros(1, self.system.cells))
        assert self._columns is not None
        gained, lost = self._columns
        return torch.cat([gained, lost]), torch.cat([torch.ones_like(gained[:, 0]), -torch.ones_like(lost[:, 0])])

    def explained(self, cross: Sequence[Term]) -> Tensor:
        if not self.system.has_terms(cross):
            total = self._base.explained(cross)
        else:
            if self._solved.explained is None:
                self._solved.explained = self._base.explained(self._base.system.terms)
            total = self._solved.explained.clone()
        if len(self._added) or len(self._removed):
            rows, signs = self._corrections
            for run in memory.chunks(len(rows), max(total.numel(), self.system.cells)):
                total += torch.tensordot(
                    signs[run], apply_terms(cross, rows[run].view(-1, *self.system.shape)).square_(), 1
                )
        return total
