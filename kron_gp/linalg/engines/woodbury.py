"""Terms of low rank, taken exactly around any engine for the rest, by Woodbury's identity."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from .. import lapack
from ..decompose import strict_cholesky
from ..interface import Engine, Form, Gradients, Limits, LogDet
from ..kron import kron
from ..mapped import MappedTerm
from ..members import as_columns, as_rows, padded
from ..system import System
from . import cost
from .cost import Method
from .traits import Traits

_COPIES = 4  # of the solved columns: themselves, their right-hand sides, and two for the gradient
_SETUP_CALLS = 60


class _NoiseAlone(Engine):
    """The rest of a system whose terms are all of low rank."""

    name = "Woodbury"

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        return (self.system.each(rhs) / self.system.noise.detach()).view_as(rhs)

    def logdet(self) -> LogDet:
        system, noise = self.system, self.system.noise

        def gradient(upstream: Tensor) -> Gradients:
            return [(system.precision() * padded(upstream, len(system.shape))).sum_to_size(noise.shape)]

        value = system.noise_logdet()
        return LogDet(value, torch.zeros_like(value), [noise], gradient)

    def form(self) -> Form:
        noise = self.system.noise
        return [noise], lambda u, v: [self.system.each(u * v).sum_to_size(noise.shape)]


@dataclass
class _Parts:
    """For C = B + A K Aᵀ. All have the system's batch in front."""

    solved: Tensor  # B⁻¹ A, (cells, rank)
    gram: Tensor  # G = Aᵀ B⁻¹ A
    half: Tensor  # H, with H Hᵀ = (K⁻¹ + G)⁻¹
    logdet: Tensor  # log|I + K G|


class Woodbury(Engine):
    """C⁻¹ = B⁻¹ - B⁻¹ A (K⁻¹ + Aᵀ B⁻¹ A)⁻¹ Aᵀ B⁻¹, for one solve with B for each column of A.

    base: the engine for B, the noise and the terms on the grid.
    with_base: whether `logdet` includes log|B|.
    """

    def __init__(self, system: System, base: Engine, with_base: bool) -> None:
        super().__init__(system)
        self._base, self._with_base = base, with_base
        self._terms = [cast(MappedTerm, term) for term in system.terms if term.mapped]
        self.name, self.preconditioner, self.direct = base.name, base.preconditioner, base.direct

    @property
    def steps(self) -> int:  # type: ignore[override]
        return self._base.steps

    @property
    def residual(self) -> float:  # type: ignore[override]
        return self._base.residual

    @cached_property
    def _matrices(self) -> list[Tensor]:
        """Each term on its own grid, differentiable."""
        with torch.enable_grad():
            return [kron([term.scale[..., None, None], *(f.dense for f in term.factors)]) for term in self._terms]

    @cached_property
    def _blocks(self) -> list[slice]:
        ends = itertools.accumulate((term.rank for term in self._terms), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def _collected(self, x: Tensor) -> Tensor:
        """Aᵀ x, ``(*batch, rank, columns)``."""
        return as_columns(torch.cat([term.collect(x).flatten(1) for term in self._terms], 1), self.system.batch)

    @cached_property
    def _parts(self) -> _Parts:
        system, rank = self.system, self._blocks[-1].stop
        identity = torch.eye(rank, dtype=system.noise.dtype, device=system.device)
        basis = torch.cat([term.spread(identity[at, at]) for term, at in zip(self._terms, self._blocks, strict=True)])
        solved = self._base.solve(system.restrict(basis.repeat_interleave(system.members, 0)))
        gram, root = self._collected(solved), identity.new_zeros(*system.batch, rank, rank)
        gram = (gram + gram.mT) / 2
        for matrix, block in zip(self._matrices, self._blocks, strict=True):  # which may be singular
            values, vectors = lapack.eigh(matrix.detach())
            root[..., block, block] = vectors * values.clamp_min(0).sqrt()[..., None, :]
        factor = strict_cholesky(identity + root.mT @ gram @ root)
        half = lapack.solve_triangular(factor, root.mT, upper=False).mT
        logdet = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return _Parts(as_columns(solved.flatten(1), system.batch), gram, half, logdet)

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        parts, plain = self._parts, self._base.solve(rhs, None, rtol)
        return plain - as_rows(parts.solved @ (parts.half @ (parts.half.mT @ self._collected(plain)))).view_as(plain)

    def form(self) -> Form:
        inputs, gradient = self._base.form()
        own = [tensor for term in self._terms for tensor in term.inputs]
        return [*inputs, *own], lambda u, v: [*gradient(u, v), *(g for t in self._terms for g in t.adjoint(u, v))]

    def logdet(self) -> LogDet:
        """log|B| + log|I + K G|. With W = B⁻¹ A H, the second has the slopes -W Wᵀ in B, and Aᵀ C⁻¹ A in K."""
        system, parts = self.system, self._parts
        zero = torch.zeros_like(parts.logdet)
        base = self._base.logdet() if self._with_base else LogDet(zero, zero, [], lambda upstream: [])
        inputs, form = self._base.form()
        blocks = zip(self._terms, self._blocks, strict=True)
        moving = [(term, at) for term, at in blocks if any(weights.requires_grad for weights in term.amplitudes)]

        def gradient(upstream: Tensor) -> Gradients:
            weights, explained, columns = padded(upstream, 2), parts.gram @ parts.half, parts.solved @ parts.half
            sides = as_rows(columns).reshape(-1, *system.shape)
            inner = weights * (parts.gram - explained @ explained.mT)
            blocks = zip(self._matrices, self._blocks, strict=True)
            by_matrix = [inner[..., at, at].sum_to_size(matrix.shape) for matrix, at in blocks]
            # The slope in A is 2 C⁻¹ A K = 2 W Hᵀ, of which each cell has one entry.
            by_weights = [
                (2 * weights * columns * parts.half[..., at.start + term.index, :]).sum(-1).sum_to_size(system.cells)
                for term, at in moving
            ]
            return [*base.gradient(upstream), *form(system.weighted(sides, -upstream), sides), *by_matrix, *by_weights]

        own = [*self._matrices, *(term.amplitudes[0] for term, _ in moving)]
        return LogDet(base.value + parts.logdet, base.error, [*base.inputs, *inputs, *own], gradient)


def noise_alone(traits: Traits) -> Method:
    """The method for the rest, if that is only the noise."""
    return Method(
        name=_NoiseAlone.name,
        preconditioner="none",
        build=lambda system, _: _NoiseAlone(system),
        reason="every term is off the grid",
        setup=0,
        column=traits.rates.sweep * traits.cells,
        memory=cost.DOUBLE * traits.cells,
    )


def around(method: Method, traits: Traits, with_base: bool = True) -> Method:
    """`method`, which is for the terms on the grid, extended to the whole system of `traits`."""
    rank = sum(cast(MappedTerm, term).rank for term in traits.system.terms if term.mapped)
    algebra = 2 * traits.cells * rank**2 + traits.rates.eigendecomposition(rank)

    def build(system: System, limits: Limits) -> Engine:
        return Woodbury(system, method.build(system.on_grid or system, limits), with_base)

    return replace(
        method,
        build=build,
        reason=f"{method.reason}; terms of rank {rank:,} are added exactly",
        setup=method.solve(rank) + algebra + _SETUP_CALLS * traits.rates.call,
        column=method.column + traits.rates.read * traits.cells * rank,
        memory=method.memory + cost.DOUBLE * _COPIES * rank * (traits.cells + rank),
        logdet=method.logdet + algebra + 2 * rank * traits.product,
    )
