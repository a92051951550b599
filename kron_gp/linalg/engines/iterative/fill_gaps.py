"""Fill-gaps by CG on S = (C⁻¹)_ZZ, for when the gaps Z are too many to factor it."""

from functools import cached_property, partial

import torch
from torch import Tensor

from ... import lapack
from ...cg import Krylov, Map
from ...decompose import randn, strict_cholesky
from ...gram import gram
from ...interface import Limits, LogDet
from ...kron import unravel
from ...members import for_rows, gather, principal_block, put, times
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
        full, system, cobasis = self.full, self.system, self.full.basis.transposed()
        spectrum = (1 / (full.eigenvalues + full.noise)).view(*system.batch, -1)
        largest, chosen = spectrum.topk(min(self.rank, spectrum.shape[-1]))
        shift = largest[..., -1:] / 2

        def to_modes(values: Tensor) -> Tensor:
            return cobasis(system.scatter(values, self.gaps)).flatten(1)

        if system.batch:
            inner = principal_block(lambda c: to_modes(self._on_gaps(full.basis(c))), chosen, spectrum.shape[-1], shift)
        else:
            on_gaps = system.scatter(largest.new_ones(1, len(self.gaps)), self.gaps)[0]
            inner = gram([vectors for _, vectors in full.spectra], unravel(chosen, cobasis.shape), on_gaps)
        inverse = Precisions(
            lapack.cholesky_inverse(strict_cholesky(inner + torch.diag_embed(shift / (largest - shift))))
        )

        def apply(r: Tensor, out: Tensor) -> None:
            modes = to_modes(r)
            solved = times(gather(modes, chosen), inverse.like(r))
            torch.sub(r, self._on_gaps(full.basis(put(modes.zero_(), chosen, solved))), out=out)

        return apply

    def _problem(self, precondition: Map | None) -> Krylov:
        """S on ``(columns, gaps)``."""
        scratch, shape = Scratch(), self.system.shape

        def apply(x: Tensor, out: Tensor) -> None:
            grid, result = (scratch.take(name, (len(x), *shape), x) for name in ("grid", "result"))
            put(grid.flatten(1).zero_(), self.gaps, x)
            solved, target = (self.system.each(v) for v in (self.full.inverse(grid, result, scratch).flatten(1), out))
            torch.gather(solved, -1, self.gaps.expand_as(target), out=target)
            self._without_padding(out)

        return self._krylov(apply, precondition)

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        """x - C⁻¹ S⁻¹ x_Z, with x = C⁻¹ residual on the complete grid and S⁻¹ by CG."""
        x = self.full.inverse(residual)
        if self.system.gaps is None:
            return x
        # What CG leaves on the gaps comes back multiplied by K, so it must be that much smaller.
        size = torch.linalg.vector_norm(residual.flatten(1), dim=1)
        krylov = self._problem(self._preconditioner)
        with self._counting(krylov):
            filled = krylov.solve(self._on_gaps(x), gain * size / for_rows(self._amplification, len(x)))
        return self.system.restrict(x.sub_(self._spread(filled)))

    @cached_property
    def _amplification(self) -> Tensor:
        """About how much K_XZ lengthens a CG residual, which leans towards the top modes."""
        system, values, share = self.system, self.full.eigenvalues, self.system.sizes / self.system.cells
        top = system.cell_sum(values.square()) / system.cell_sum(values).clamp_min(1e-300)
        return self.full.noise.view(system.batch) + (share * (1 - share)) ** 0.5 * top

    def _probe(self, count: int, source: torch.Generator) -> Probes:
        """Estimates of log|S|, from the draws (C^(-1/2) w)_Z ~ N(0, S)."""
        full = self.full
        white = randn((count, *self.system.shape), full.noise, source)
        draws = full.filter(white, full.response(-0.5))
        if full.dropped:
            self.system.each(draws).addcmul_(self.system.each(white), full.noise.rsqrt())
        krylov = self._problem(None)
        with self._counting(krylov):
            run = krylov.probe(self._on_gaps(draws))
        return Probes(for_rows(self.system.cells - self.system.sizes, count) * run.mean_log(), self._spread(run.x))

    def logdet(self) -> LogDet:
        return self.full.logdet() if self.system.mask is None else self._with_full_grid(super().logdet())


_HOLE_STEPS, _HOLE_POWER = 1.5, 0.45
_STEP_PRODUCTS, _PRECONDITIONER_PRODUCTS = 2.3, 2  # the fraction is for moving values to and from the gaps


def _steps_in_holes(traits: Traits) -> float:
    """An empirical fit."""
    return traits.speckled_steps + _HOLE_STEPS * (traits.strengths[0] * traits.gaps / traits.cells) ** _HOLE_POWER


def _method(traits: Traits, request: Request) -> Method:
    traits.require("FillGaps", simple=True)
    rank = request.rank or 0
    return cg_method(
        traits,
        "FillGaps",
        f"eigen, rank {rank}" if rank else "none",
        partial(FillGaps, rank=rank),
        "the complete grid's exact solve leaves only the gaps to iterate on",
        steps=traits.speckled_steps if traits.scattered else _steps_in_holes(traits),
        step=(_STEP_PRODUCTS + _PRECONDITIONER_PRODUCTS * bool(rank)) * traits.dense_product,
        setup=traits.decomposition + 2 * cost.factorisation(rank),
        memory=2 * traits.dense_bytes + cost.MATRIX * rank**2,
    )


CANDIDATE = Candidate("FillGaps", _method, lambda traits: traits.simple and traits.decomposable and traits.positive)
