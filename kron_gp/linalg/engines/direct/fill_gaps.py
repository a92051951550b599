"""Fill-gaps (Evans and Nair 2018): find the values on the gaps Z that make the complete grid's solution vanish there.

With S = (C⁻¹)_ZZ of the complete grid, log|C_XX| = log|C| + log|S|, and C_XX⁻¹ = C⁻¹ - C⁻¹ S⁻¹ C⁻¹.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ... import lapack, memory
from ...decompose import strict_cholesky
from ...gram import gram
from ...interface import Engine, Gradients, LogDet
from ...kron import unravel
from ...members import as_columns, as_rows, principal_block, row_chunks
from ...system import System, Term, accumulate, apply_terms, positions
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .eigen import Eigen, eigen_method

_MANY, _MILD = 16, 1e5  # columns, and the largest eigenvalue over the noise, at which refining costs more than it gives


class OnGaps(Engine):
    """What the direct and the iterative form share."""

    name = "FillGaps"
    full: Eigen

    @cached_property
    def gaps(self) -> Tensor:
        """``(*batch, L)``. A member with fewer has observed cells at the end, which `_on_gaps` reads as zero."""
        system = self.system
        assert system.gaps is not None
        return positions(system.gaps, system.batch, system.cells - system.fewest)

    @cached_property
    def _real(self) -> Tensor | None:
        system = self.system
        return (
            None if system.gaps is None or system.fewest == system.observed else system.gather(system.gaps, self.gaps)
        )

    def _on_gaps(self, x: Tensor) -> Tensor:
        return self._without_padding(self.system.gather(x, self.gaps))

    def _without_padding(self, values: Tensor) -> Tensor:
        if self._real is not None:
            self.system.each(values).mul_(self._real)
        return values

    def _spread(self, values: Tensor) -> Tensor:
        """C⁻¹ of values on the gaps."""
        return self.full.inverse(self.system.scatter(values, self.gaps))

    def _with_full_grid(self, gaps: LogDet) -> LogDet:
        """Add the exact log|C| to log|S|, whose `gradient` gives that of Σ vᵀ C v, the negative of its own."""
        full = self.full.logdet()

        def gradient(upstream: Tensor) -> Gradients:
            return full.gradient(upstream) + gaps.gradient(-upstream)

        return LogDet(full.value + gaps.value, gaps.error, [*full.inputs, *gaps.inputs], gradient)


class DirectFillGaps(OnGaps):
    """Factors S: exact, and O(L³) in the L gaps."""

    preconditioner = "none (the gap system is factored)"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.full = Eigen(system)

    @cached_property
    def _root(self) -> Tensor:
        """The Cholesky factor of S, ``(*batch, L, L)``."""
        full, system = self.full, self.system
        if system.batch:
            matrix = principal_block(
                lambda x: full.inverse(x.view(-1, *system.shape)).flatten(1), self.gaps, system.cells, full.noise
            )
            if self._real is not None:
                matrix.mul_(self._real[:, None] & self._real[..., None]).diagonal(dim1=1, dim2=2).add_(~self._real)
            return strict_cholesky(matrix)
        rows = [vectors.mT for _, vectors in full.spectra]
        matrix = gram(rows, unravel(self.gaps, self.system.shape), full.inverse_response.value)
        if full.dropped:
            matrix.diagonal().add_(1 / full.noise)
        return strict_cholesky(matrix)

    def _solve_once(self, rhs: Tensor) -> Tensor:
        """x - C⁻¹ S⁻¹ x_Z, with x = C⁻¹ rhs on the complete grid."""
        x = self.full.inverse(rhs)
        filled = as_rows(lapack.cholesky_solve(as_columns(self._on_gaps(x), self.system.batch), self._root))
        return self.system.restrict(x.sub_(self._spread(filled)))

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        x = self._solve_once(rhs)
        if len(rhs) > _MANY * self.system.members and self._is_mild:
            return x
        return x.add_(self._solve_once(rhs - self.system.apply(x)))  # x is a difference of large terms, so refine

    @cached_property
    def _is_mild(self) -> bool:
        return bool((self.system.terms[0].largest < _MILD * self.system.noise.min()).all())

    def _corrections(self, size: int) -> Iterator[Tensor]:
        """Vectors v with C_XX⁻¹ = C⁻¹ - Σ v vᵀ, a few at a time."""
        identity = torch.eye(self.gaps.shape[-1], dtype=self._root.dtype, device=self._root.device)
        inverse = self._without_padding(as_rows(lapack.solve_triangular(self._root, identity, upper=False).mT))
        for chunk in row_chunks(len(inverse), self.system.batch, size, memory.working_set(identity.device) // 2):
            yield self._spread(inverse[chunk])

    def logdet(self) -> LogDet:
        def gradient(upstream: Tensor) -> Gradients:
            total = None
            for v in self._corrections(self.system.cells):
                total = accumulate(total, self.system.adjoint(self.system.weighted(v, upstream), v))
            return total or []

        value = 2 * self._root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return self._with_full_grid(LogDet(value, torch.zeros_like(value), self.system.inputs, gradient))

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """The complete grid's, less Σ (K* v)² over the corrections v."""
        total = self.full.explained(cross)
        for v in self._corrections(max(self.system.cells, math.prod(cross[0].shape))):
            total -= self.system.each(apply_terms(cross, v)).square_().sum(0)
        return total


_REORDER = 400  # for each entry of S
_CALLS_PER_VECTOR = 8  # in `gram`
_SOLVES = 5  # of the complete grid for one refined solve, its residual included
_ADJOINT_SOLVES, _ADJOINT_PASSES = 3, 10  # for each gap
_VARIANCE_SOLVES = 1.5  # for each gap
_MATRICES = 5


def _method(traits: Traits, request: Request) -> Method:
    size, cells, shape, eigen = traits.gaps, traits.cells, traits.system.shape, eigen_method(traits)
    products = min(2 * min(length, size) ** 2 * cells + 2 * size**2 * cells / length for length in shape)
    calls = _CALLS_PER_VECTOR * min(size, max(shape))
    if traits.members > 1:
        products, calls = size * eigen.column, _CALLS_PER_VECTOR
    adjoint = _ADJOINT_SOLVES * eigen.column + _ADJOINT_PASSES * traits.rates.sweep * cells
    return Method(
        name="FillGaps",
        preconditioner=DirectFillGaps.preconditioner,
        build=lambda system, _: DirectFillGaps(system),
        reason=f"{size:,} gaps are few enough to factor their system",
        setup=eigen.setup
        + products
        + cost.factorisation(size)
        + _REORDER * traits.rates.traffic * size**2
        + calls * traits.rates.call,
        column=_SOLVES * eigen.column,
        memory=eigen.memory + _MATRICES * cost.DOUBLE * size**2,
        logdet=2 * cost.factorisation(size) + size * adjoint,
        variance=_VARIANCE_SOLVES * size * eigen.column,
        family="FillGaps, factored",
        variance_memory=traits.chunk_memory(size),
    )


def _applies(traits: Traits) -> bool:
    return traits.simple and traits.decomposable and traits.positive and traits.gaps > 0


CANDIDATE = Candidate(None, _method, _applies)
