"""The posterior mean of a grid too large for even a few float64 copies of it, if its kernel is numerically low-rank.

This is the whitened system, (I + Φᵀ W Φ) c = Φᵀ W y, with the grid visited in slabs and only coefficients stored.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg import memory
from ..linalg.cg import Krylov, Stalled
from ..linalg.engines.direct.eigen import truncated
from ..linalg.engines.iterative.whitened import STREAMED
from ..linalg.kron import Kron, outer
from ..linalg.memory import Precisions, Scratch
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.reports import Diagnostics
from .field import Field
from .problem import Prior
from .targets import OnGrid, Target

_SLAB = 2**20
_REFINEMENTS = 5


class StreamedField(Field):
    def __init__(self, prior: Prior, planned: PlannedSystem, y: Tensor, offset: Tensor) -> None:
        super().__init__(prior, planned, range(1), None)
        (term,), system = self.system.terms, self.system
        self._y, self._offset, self._precision = y, offset.expand(y.shape), 1 / system.noise
        spectra = truncated([factor.spectrum for factor in term.factors], term.scale * self._precision)
        roots = [vectors * values.sqrt() for values, vectors in spectra]
        self._first, self._rest = Precisions(roots[0] * term.scale.sqrt()), Kron(roots[1:])
        self._back = self._rest.transposed()
        self._eigenvalues = term.scale * outer([values for values, _ in spectra])
        size = 8 * len(roots[0]) * len(self._eigenvalues) / roots[0].shape[1]
        memory.require(6 * size, y.device, "Streaming this grid", "Its kernel is too rough to be stored in few modes.")
        self._slabs = memory.chunks(len(y), y[0].numel(), memory.working_set(y.device, _SLAB))
        self._report = Diagnostics("IgnoreGaps", STREAMED, 0, 0.0)

    def _round_trip(
        self, coefficients: list[Tensor], combine: Callable[[slice, list[Tensor]], Tensor], like: Tensor
    ) -> Tensor:
        """Φᵀ W combine(Φ c for each of `coefficients`), slab by slab."""
        first, scratch, mask = self._first.like(like), Scratch(), self.system.mask
        lines = [first @ c.view(first.shape[1], -1) for c in coefficients]
        result = like.new_empty(len(first), len(self._eigenvalues) // first.shape[1])
        for slab in self._slabs:
            shape = (slab.stop - slab.start, *self._rest.shape)
            fields = [
                self._rest(line[slab], scratch.take(("field", n), shape, like), scratch) for n, line in enumerate(lines)
            ]
            combined = combine(slab, fields)
            self._back(combined if mask is None else combined.mul_(mask[slab]), result[slab], scratch)
        return (first.mT @ result).view(1, -1) * self._precision

    def _misfit(self, slab: slice, fields: list[Tensor]) -> Tensor:
        misfit = (self._y[slab].double() - self._offset[slab]).nan_to_num_(0)
        for field in fields:
            misfit -= field
        return misfit

    @cached_property
    def _coefficients(self) -> Tensor:
        system, limits = self.system, self.planned.choice.limits
        diagonal = Precisions(1 + self._eigenvalues * self._precision * system.observed / system.cells)
        krylov = Krylov(
            lambda c, out: torch.add(c, self._round_trip([c], lambda _, fields: fields[0], c), out=out),
            lambda r, out: torch.div(r, diagonal.like(r), out=out),
            limits.max_iter,
            Precisions(self._eigenvalues),  # the true residual is Φ times the whitened one
        )
        size = torch.stack([self._misfit(slab, []).norm() for slab in self._slabs]).norm().clamp_min(1e-300)
        # Corrections are kept apart: their sum would round away what they gain.
        corrections: list[Tensor] = []
        for _ in range(_REFINEMENTS):
            defect = self._round_trip(corrections, self._misfit, size) - sum(corrections, size.new_zeros(()))
            residual = float(krylov.norm(defect) / size)
            if residual <= limits.rtol:
                self._report = replace(self._report, steps=krylov.steps, residual=residual)
                return sum(corrections, torch.zeros_like(defect))
            corrections.append(
                krylov.solve(defect, torch.maximum(0.5 * limits.rtol * size, 1e-10 * krylov.norm(defect)))
            )
        raise Stalled(f"The streamed solve stopped at a true residual of {residual:.2g}. Try a larger noise variance.")

    @property
    def weights(self) -> Tensor:
        raise MemoryError(
            "This grid fits in memory only slab by slab, which gives the mean on the training grid alone."
        )

    def mean(self, target: Target) -> Tensor:
        if not isinstance(target, OnGrid) or not target.is_training_grid:
            return super().mean(target)
        first, scratch = self._first.value, Scratch()
        lines, mean = first @ self._coefficients.view(first.shape[1], -1), memory.empty(self._y.shape, self._y)
        for slab in self._slabs:
            mean[slab] = self._rest(lines[slab], scratch=scratch)
        return mean.view(1, -1)

    def diagnostics(self) -> Diagnostics:
        return self._report
