"""Cholesky on the observed cells, for when they are few."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ... import memory
from ...decompose import strict_cholesky
from ...interface import Engine, Gradients, LogDet
from ...kron import unravel
from ...system import Term, apply_terms
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .eigen import diagonalisable


def _entries(matrix: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    return matrix[rows].gather(1, cols.expand(len(rows), -1))


class Cholesky(Engine):
    """O(N³) in the N observed cells, whatever the size of the grid."""

    name = "Cholesky"

    @cached_property
    def _place(self) -> list[Tensor]:
        return unravel(self.system.index, self.system.shape)

    def _blocks(self, term: Term, rows: Sequence[Tensor]) -> list[Tensor]:
        axes = zip(term.factors, rows, self._place, strict=True)
        return [_entries(factor.dense.detach(), along, cols) for factor, along, cols in axes]

    def _covariance(self, terms: Sequence[Term], rows: Sequence[Tensor]) -> Tensor:
        """Σ_d scale_d Π_i K_di[rows_i, observed_i], ``(rows, N)``."""
        total = self.system.noise.new_zeros(len(rows[0]), self.system.observed)
        for term in terms:
            first, *others = self._blocks(term, rows)
            for block in others:
                first *= block
            total.addcmul_(first, term.scale.detach())
        return total

    @cached_property
    def _root(self) -> Tensor:
        system = self.system
        matrix = self._covariance(system.terms, self._place)
        noise = system.noise.detach()
        matrix.diagonal().add_(noise if system.uniform else noise.flatten()[system.index])
        return strict_cholesky(matrix)

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        """L⁻ᵀ L⁻¹ rhs."""
        half = torch.linalg.solve_triangular(self._root, self.system.gather(rhs).mT, upper=False)
        return self.system.scatter(torch.linalg.solve_triangular(self._root.mT, half, upper=True).mT)

    def logdet(self) -> LogDet:
        """2 Σ log L_ii. A factor's gradient sums C⁻¹ times the other factors over the cells that share its entry."""
        system = self.system

        def gradient() -> Gradients:
            inverse = torch.cholesky_inverse(self._root).contiguous()
            diagonal = inverse.diagonal()
            gradients: Gradients = [diagonal.sum() if system.uniform else system.scatter(diagonal[None])[0]]
            for term in system.terms:
                blocks, by_factor = self._blocks(term, self._place), []
                for axis, (place, size) in enumerate(zip(self._place, system.shape, strict=True)):
                    rest = inverse
                    for block in blocks[:axis] + blocks[axis + 1 :]:
                        rest = rest * block
                    rows = rest.new_zeros(size, len(place)).index_add_(0, place, rest)
                    by_factor.append(rest.new_zeros(size, size).index_add_(0, place, rows.mT.contiguous()))
                gradients.append((by_factor[0] * term.factors[0].dense.detach()).sum())
                gradients += [term.scale.detach() * slope for slope in by_factor]
            return gradients

        value = 2 * self._root.diagonal().log().sum()
        inputs = [t for term in system.terms for t in (term.scale, *(factor.dense for factor in term.factors))]
        return LogDet(value, torch.zeros_like(value), [system.noise, *inputs], gradient)

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """Column sums of (L⁻¹ K*ᵀ)², shaped like the grid of `cross`."""
        system, shape = self.system, cross[0].shape
        total = system.noise.new_zeros(shape)
        if sum(term.flops for term in cross) < total.numel() * system.observed:
            # Kronecker products with the N columns of the inverse root beat one triangular solve per cell.
            identity = torch.eye(system.observed, dtype=total.dtype, device=total.device)
            inverse = torch.linalg.solve_triangular(self._root, identity, upper=False)
            for chunk in memory.chunks(system.observed, max(system.cells, total.numel()), 2**21):
                total += apply_terms(cross, system.scatter(inverse[chunk])).square_().sum(0)
            return total
        for chunk in memory.chunks(total.numel(), system.observed, 2**21):
            cells = unravel(torch.arange(chunk.start, chunk.stop, device=total.device), shape)
            half = torch.linalg.solve_triangular(self._root, self._covariance(cross, cells).mT, upper=False)
            total.view(-1)[chunk] = half.square_().sum(0)
        return total


_GATHER, _SCATTER = 200, 500  # for each entry, axis and term: building the matrix, and taking its gradient apart
_DENSIFY = 10  # for each byte of the dense factors
_SETUP_CALLS = 20
_MATRICES, _VECTORS = 4, 8  # held beside one matrix for each axis; grid-sized


def _method(traits: Traits, request: Request) -> Method:
    size = traits.observed
    entries = size**2 * traits.axes * traits.terms
    return Method(
        name="Cholesky",
        preconditioner="none",
        build=lambda system, _: Cholesky(system),
        reason=f"{size:,} observed cells are few enough to factor",
        setup=cost.factorisation(size) + _GATHER * entries + _DENSIFY * traits.dense_bytes + _SETUP_CALLS * cost.CALL,
        column=4 * size**2,
        memory=cost.DOUBLE * (size**2 * (_MATRICES + traits.axes) + _VECTORS * traits.cells) + traits.dense_bytes,
        fixed=cost.READ * size**2,
        logdet=2 * cost.factorisation(size) + _SCATTER * entries,
        variance=size * min(traits.product, size * traits.cells),
    )


CANDIDATE = Candidate(None, _method, lambda traits: not diagonalisable(traits))
