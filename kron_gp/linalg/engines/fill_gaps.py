"""Fill-gaps (Evans and Nair 2018): find the values on the gaps Z that make the complete grid's solution vanish there.

With S = (C⁻¹)_ZZ of the complete grid, log|C_XX| = log|C| + log|S|, and C_XX⁻¹ = C⁻¹ - C⁻¹ S⁻¹ C⁻¹.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .. import memory
from ..cg import Krylov, Map
from ..decompose import randn, strict_cholesky
from ..gram import gram
from ..kron import unravel
from ..memory import Precisions, Scratch
from ..system import System, Term, accumulate, apply_terms
from .base import Engine, Gradients, Iterative, Limits, LogDet, Probes
from .eigen import Eigen


class _OnGaps(Engine):
    """What the direct and the iterative form share."""

    name = "FillGaps"
    full: Eigen

    @cached_property
    def gaps(self) -> Tensor:
        assert self.system.gaps is not None
        return self.system.gaps.flatten().nonzero()[:, 0]

    def _spread(self, values: Tensor) -> Tensor:
        """C⁻¹ of values on the gaps."""
        return self.full.inverse(self.system.scatter(values, self.gaps))

    def _with_full_grid(self, gaps: LogDet) -> LogDet:
        """Add the exact log|C| to log|S|, whose `gradient` gives that of Σ vᵀ C v, the negative of its own."""
        full = self.full.logdet()

        def gradient() -> Gradients:
            return full.gradient() + [None if part is None else -part for part in gaps.gradient()]

        return LogDet(full.value + gaps.value, gaps.error, [*full.inputs, *gaps.inputs], gradient)


class DirectFillGaps(_OnGaps):
    """Factors S: exact, and O(L³) in the L gaps."""

    preconditioner = "none (the gap system is factored)"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.full = Eigen(system)

    @cached_property
    def _root(self) -> Tensor:
        full = self.full
        rows = [vectors.mT for _, vectors in full.spectra]
        matrix = gram(rows, unravel(self.gaps, self.system.shape), full.inverse_response.value)
        if full.dropped:
            matrix.diagonal().add_(1 / full.noise)
        return strict_cholesky(matrix)

    def _solve_once(self, rhs: Tensor) -> Tensor:
        x = self.full.inverse(rhs)
        filled = torch.cholesky_solve(self.system.gather(x, self.gaps).mT, self._root).mT
        return self.system.restrict(x.sub_(self._spread(filled)))

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        x = self._solve_once(rhs)  # a difference of large terms if the noise is small, so refine once
        return x.add_(self._solve_once(rhs - self.system.apply(x)))

    def _corrections(self, size: int) -> Iterator[Tensor]:
        """Vectors v with C_XX⁻¹ = C⁻¹ - Σ v vᵀ, a few at a time."""
        identity = torch.eye(len(self.gaps), dtype=self._root.dtype, device=self._root.device)
        inverse = torch.linalg.solve_triangular(self._root, identity, upper=False)
        for part in memory.chunks(len(inverse), size, 2**20):
            yield self._spread(inverse[part])

    def logdet(self) -> LogDet:
        def gradient() -> Gradients:
            total = None
            for v in self._corrections(self.system.cells):
                total = accumulate(total, self.system.adjoint(v, v))
            return total or []

        value = 2 * self._root.diagonal().log().sum()
        return self._with_full_grid(LogDet(value, torch.zeros_like(value), self.system.inputs, gradient))

    def explained(self, cross: Sequence[Term]) -> Tensor:
        total = self.full.explained(cross)
        for v in self._corrections(max(self.system.cells, total.numel())):
            total -= apply_terms(cross, v).square_().sum(0)
        return total


class FillGaps(_OnGaps, Iterative):
    """CG on S, two Kronecker products a step. `rank` > 0 adds the paper's preconditioner (3.8)."""

    def __init__(self, system: System, limits: Limits, rank: int = 0) -> None:
        super().__init__(system, limits)
        self.rank = min(rank, system.cells - 1)
        self.full = Eigen(system, truncate=not rank)
        self.preconditioner = f"eigen, rank {self.rank}" if rank else "none"

    @cached_property
    def _preconditioner(self) -> Map | None:
        """Woodbury for ζ I plus the modes of C⁻¹ - ζ I with the smallest eigenvalues of K."""
        if not self.rank:
            return None
        full, system = self.full, self.system
        largest, chosen = (1 / (full.eigenvalues + full.noise)).flatten().topk(min(self.rank, full.eigenvalues.numel()))
        shift = largest[-1] / 2
        vectors = [vectors for _, vectors in full.spectra]
        on_gaps = system.scatter(largest.new_ones(1, len(self.gaps)), self.gaps)[0]
        inner = gram(vectors, unravel(chosen, full.eigenvalues.shape), on_gaps)
        inverse = Precisions(torch.cholesky_inverse(strict_cholesky(inner + torch.diag(shift / (largest - shift)))))
        cobasis = full.basis.transposed()

        def apply(r: Tensor, out: Tensor) -> None:
            modes = cobasis(system.scatter(r, self.gaps)).flatten(1)
            solved = modes[:, chosen] @ inverse.like(r)
            back = full.basis(modes.zero_().index_copy_(1, chosen, solved))
            torch.sub(r, system.gather(back, self.gaps), out=out)

        return apply

    def _problem(self, precondition: Map | None) -> Krylov:
        scratch, shape = Scratch(), self.system.shape

        def apply(x: Tensor, out: Tensor) -> None:
            index = self.gaps.expand(len(x), -1)
            grid, result = (scratch.take(name, (len(x), *shape), x) for name in ("grid", "result"))
            grid.flatten(1).zero_().scatter_(1, index, x)
            torch.gather(self.full.inverse(grid, result, scratch).flatten(1), 1, index, out=out)

        return self._krylov(apply, precondition)

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        x = self.full.inverse(residual)
        if self.system.gaps is None:
            return x
        # What CG leaves on the gaps comes back multiplied by K, so it must be that much smaller.
        size = torch.linalg.vector_norm(residual.flatten(1), dim=1)
        krylov = self._problem(self._preconditioner)
        try:
            filled = krylov.solve(self.system.gather(x, self.gaps), gain * size / self._amplification)
        finally:
            self._record(krylov)
        return self.system.restrict(x.sub_(self._spread(filled)))

    @cached_property
    def _amplification(self) -> Tensor:
        """About how much K_XZ lengthens a CG residual, which leans towards the top modes."""
        values, share = self.full.eigenvalues, self.system.observed / self.system.cells
        return self.full.noise + (share * (1 - share)) ** 0.5 * values.square().sum() / values.sum().clamp_min(1e-300)

    def _probe(self, count: int, source: torch.Generator) -> Probes:
        full = self.full
        white = randn((count, *self.system.shape), full.noise, source)
        draws = full.filter(white, full.response(-0.5))
        if full.dropped:
            draws.addcmul_(white, full.noise.rsqrt())
        krylov = self._problem(None)
        try:
            run = krylov.probe(self.system.gather(draws, self.gaps))
        finally:
            self._record(krylov)
        return Probes(len(self.gaps) * run.mean_log(), self._spread(run.x))

    def logdet(self) -> LogDet:
        return self.full.logdet() if self.system.mask is None else self._with_full_grid(super().logdet())
