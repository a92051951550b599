"""Fill-gaps by CG on S = (C⁻¹)_ZZ, for when the gaps Z are too many to factor it."""

from functools import cached_property, partial

import torch
from torch import Tensor

from ...cg import Krylov, Map
from ...decompose import randn, strict_cholesky
from ...gram import gram
from ...interface import Limits, LogDet
from ...kron import unravel
from ...memory import Precisions, Scratch
from ...system import System
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..direct.eigen import Eigen
from ..direct.fill_gaps import OnGaps
from ..traits import Traits
from .base import Iterative, Probes, cg_method


class FillGaps(OnGaps, Iterative):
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
        """S on ``(columns, gaps)``."""
        scratch, shape = Scratch(), self.system.shape

        def apply(x: Tensor, out: Tensor) -> None:
            index = self.gaps.expand(len(x), -1)
            grid, result = (scratch.take(name, (len(x), *shape), x) for name in ("grid", "result"))
            grid.flatten(1).zero_().scatter_(1, index, x)
            torch.gather(self.full.inverse(grid, result, scratch).flatten(1), 1, index, out=out)

        return self._krylov(apply, precondition)

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        """x - C⁻¹ S⁻¹ x_Z, with x = C⁻¹ residual on the complete grid and S⁻¹ by CG."""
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
        """Estimates of log|S|, from the draws (C^(-1/2) w)_Z ~ N(0, S)."""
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


_STEP_PRODUCTS, _PRECONDITIONER_PRODUCTS = 2.3, 2  # the fraction is for moving values to and from the gaps


def _method(traits: Traits, request: Request) -> Method:
    traits.require("FillGaps", simple=True)
    rank = request.rank or 0
    return cg_method(
        traits,
        "FillGaps",
        f"eigen, rank {rank}" if rank else "none",
        partial(FillGaps, rank=rank),
        "the complete grid's exact solve leaves only the gaps to iterate on",
        condition=traits.gap_condition,
        step=(_STEP_PRODUCTS + _PRECONDITIONER_PRODUCTS * bool(rank)) * traits.dense_product,
        setup=traits.decomposition + 2 * cost.factorisation(rank),
        memory=2 * traits.dense_bytes + cost.MATRIX * rank**2,
    )


CANDIDATE = Candidate("FillGaps", _method, lambda traits: traits.simple and traits.decomposable and traits.positive)
