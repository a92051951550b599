"""Cholesky on the observed cells, for when they are few."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from ... import lapack, memory
from ...decompose import strict_cholesky
from ...interface import Engine, Gradients, LogDet
from ...kron import unravel
from ...members import as_columns, as_rows, padded, row_chunks
from ...system import Term, apply_terms
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .eigen import diagonalisable


def _stacked_rows(rows: Tensor, size: int) -> Tensor:
    """Each member's `rows` as rows of all members' matrices, one above another."""
    if rows.dim() == 1:
        return rows
    return (rows + size * torch.arange(len(rows), device=rows.device)[:, None]).flatten()


def _entries(matrix: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """``(*batch, r, c)`` at each member's `cols`, and at its own `rows` or at the same for all."""
    rows = rows.expand(*cols.shape[:-1], -1)
    picked = matrix.flatten(0, -2)[_stacked_rows(rows, matrix.shape[-2]) if matrix.dim() > 2 else rows]
    return picked.view(*rows.shape, -1).gather(-1, cols[..., None, :].expand(*rows.shape, -1))


def _summed_rows(matrix: Tensor, rows: Tensor, size: int) -> Tensor:
    """The adjoint of picking `rows` from a matrix of `size` rows."""
    total = matrix.new_zeros(*matrix.shape[:-2], size, matrix.shape[-1])
    total.flatten(0, -2).index_add_(0, _stacked_rows(rows, size), matrix.flatten(0, -2))
    return total


class Cholesky(Engine):
    """O(N³) in the N observed cells, whatever the size of the grid. Members with fewer are padded with an identity."""

    name = "Cholesky"

    @cached_property
    def _real(self) -> Tensor | None:
        """``(members, 1, N)``: one on the observed cells and zero on the padding, if there is any."""
        system = self.system
        if system.mask is None or system.fewest == system.observed:
            return None
        return system.gather(system.mask).to(system.noise.dtype)[:, None]

    def _blocks(self, term: Term, cells: Tensor) -> list[Tensor]:
        """Each factor between the flat `cells` and the observed ones; then the amplitudes' products, if any."""
        (rows, left), (cols, right) = term.located(cells), self._located(term)
        blocks = [_entries(factor.dense.detach(), *at) for factor, *at in zip(term.factors, rows, cols, strict=True)]
        return blocks if left is None or right is None else [*blocks, left[..., :, None] * right[..., None, :]]

    def _located(self, term: Term) -> tuple[list[Tensor], Tensor | None]:
        return term.located(self.system.index) if term.mapped else (unravel(self.system.index, term.input_shape), None)

    def _covariance(self, terms: Sequence[Term], cells: Tensor) -> Tensor:
        """Σ_d scale_d Π_i K_di[cells_i, observed_i], ``(*batch, cells, N)``."""

        def entries(term: Term) -> Tensor:
            scale = padded(term.scale.detach(), 2)
            return reduce(Tensor.mul_, self._blocks(term, cells)).mul_(
                scale if self._real is None else scale * self._real
            )

        return reduce(Tensor.add_, map(entries, terms))

    @cached_property
    def _root(self) -> Tensor:
        system = self.system
        matrix = self._covariance(system.terms, system.index)
        noise = system.noise.detach().reshape(*system.batch, -1)
        noise = noise if system.uniform else noise.gather(-1, system.index)
        if self._real is not None:
            matrix, noise = matrix.mul_(self._real.mT), torch.where(self._real[:, 0] > 0, noise, 1)
        matrix.diagonal(dim1=-2, dim2=-1).add_(noise)
        return strict_cholesky(matrix.mT)  # column-major, which LAPACK takes without transposing

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        """L⁻ᵀ L⁻¹ rhs."""
        system = self.system
        return system.scatter(as_rows(lapack.cholesky_solve(as_columns(system.gather(rhs), system.batch), self._root)))

    def logdet(self) -> LogDet:
        """2 Σ log L_ii. A factor's gradient sums C⁻¹ times the other factors over the cells that share its entry."""
        system = self.system

        def gradient(upstream: Tensor) -> Gradients:
            inverse, weights = lapack.cholesky_inverse(self._root), padded(upstream, 2)
            inverse = inverse if inverse.is_contiguous() else inverse.mT.contiguous()
            inverse *= weights if self._real is None else weights * self._real
            diagonal = inverse.diagonal(dim1=-2, dim2=-1)
            by_noise = diagonal.sum(-1) if system.uniform else system.scatter(diagonal.reshape(system.members, -1))
            gradients: Gradients = [by_noise.view_as(system.noise)]
            for term in system.terms:
                (places, amplitudes), blocks, by_factor = self._located(term), self._blocks(term, system.index), []
                for axis, (place, factor) in enumerate(zip(places, term.factors, strict=True)):
                    rest, size = reduce(torch.mul, blocks[:axis] + blocks[axis + 1 :], inverse), factor.shape[0]
                    by_factor.append(_summed_rows(_summed_rows(rest, place, size).mT.contiguous(), place, size))
                gradients.append((by_factor[0] * term.factors[0].dense.detach()).sum((-2, -1)).sum_to_size(term.batch))
                pairs, scale = zip(by_factor, term.factors, strict=True), padded(term.scale.detach(), 2)
                gradients += [(scale * slope).sum_to_size(factor.dense.shape) for slope, factor in pairs]
                if amplitudes is not None:
                    slopes = (2 * scale * reduce(torch.mul, blocks[:-1], inverse)) @ amplitudes[..., None]
                    gradients.append(system.scatter(slopes.view(system.members, -1)).sum(0).flatten())
            return gradients

        value = 2 * self._root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        inputs = [t for term in system.terms for t in (term.scale, *(f.dense for f in term.factors), *term.amplitudes)]
        return LogDet(value, torch.zeros_like(value), [system.noise, *inputs], gradient)

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """Column sums of (L⁻¹ K*ᵀ)², shaped like the grid of `cross`."""
        system, shape, size = self.system, cross[0].shape, math.prod(cross[0].shape)
        total, budget = system.noise.new_zeros(*system.batch, *shape), memory.working_set(system.device)
        if sum(term.flops for term in cross) < size * system.observed:
            # Kronecker products with the N columns of the inverse root beat one triangular solve per cell.
            identity = torch.eye(system.observed, dtype=total.dtype, device=total.device)
            inverse = as_rows(lapack.solve_triangular(self._root, identity, upper=False).mT)
            for chunk in row_chunks(len(inverse), system.batch, max(system.cells, size), budget):
                total += (
                    system.each(apply_terms(cross, system.restrict(system.scatter(inverse[chunk])))).square_().sum(0)
                )
            return total
        for chunk in memory.chunks(size, system.observed * system.members, budget):
            cells = torch.arange(chunk.start, chunk.stop, device=total.device)
            half = lapack.solve_triangular(self._root, self._covariance(cross, cells).mT, upper=False)
            total.view(*system.batch, -1)[..., chunk] = half.square_().sum(-2)
        return total


_GATHER, _SCATTER = 200, 500  # for each entry, axis and term: building the matrix, and taking its gradient apart
_DENSIFY = 10  # for each byte of the dense factors
_SETUP_CALLS, _VARIANCE_SHARE = 20, 0.5
_MATRICES, _VECTORS = 3, 8  # held beside one matrix for each axis; grid-sized


def _method(traits: Traits, request: Request) -> Method:
    size = traits.observed
    entries = size**2 * traits.axes * traits.terms * traits.rates.traffic
    return Method(
        name="Cholesky",
        preconditioner="none",
        build=lambda system, _: Cholesky(system),
        reason=f"{size:,} observed cells are few enough to factor",
        setup=cost.factorisation(size)
        + _GATHER * entries
        + _DENSIFY * traits.rates.traffic * traits.dense_bytes
        + _SETUP_CALLS * traits.rates.call,
        column=4 * size**2,
        memory=cost.DOUBLE * (size**2 * (_MATRICES + traits.axes) + _VECTORS * traits.cells) + traits.dense_bytes,
        fixed=traits.rates.read * size**2,
        logdet=2 * cost.factorisation(size) + _SCATTER * entries,
        variance=min(
            size * traits.product + 2 * size**3, size * traits.cells * (size + _GATHER * traits.axes * traits.terms)
        ),
        variance_share=_VARIANCE_SHARE,
        variance_memory=traits.chunk_memory(size),
    )


CANDIDATE = Candidate(None, _method, lambda traits: not diagonalisable(traits))
