"""Ignore-gaps in whitened coordinates: with K = Φ Φᵀ and W the precision, solve (I + Φᵀ W Φ) c = Φᵀ W y.

Then C⁻¹ y = W (y - Φ c). The matrix is nearly diagonal when W is nearly separable or merely speckled,
however ill-conditioned K is, and it is small when K is smooth.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from .. import memory
from ..cg import Krylov
from ..decompose import strict_cholesky
from ..memory import Precisions, Scratch
from ..modes import Modes
from ..system import System
from .base import Iterative, Limits, Probes

LARGEST_RANK = 4096


class Whitened(Iterative):
    """Preconditioned by the exact diagonal, and by the exact block of the `rank` strongest modes."""

    name = "IgnoreGaps"
    preconditioner = "whitened"

    def __init__(self, system: System, limits: Limits, rank: int | None, columns: int, speckled: bool) -> None:
        """Without a `rank`, it is chosen for solving `columns` columns, given whether W is merely `speckled`."""
        super().__init__(system, limits)
        self.rank, self._columns, self._speckled = rank, columns, speckled

    def _worthwhile_rank(self, diagonal: Tensor, strong: int) -> int:
        """The largest block that costs a fraction of the steps that it would save."""
        system = self.system
        # Randomly placed gaps spread the eigenvalues as in a random matrix of this aspect ratio (Marchenko-Pastur).
        crowding = float((1 - 1 / diagonal).sum()) / system.observed * (1 - system.observed / system.cells)
        easy = self._speckled and crowding < 0.5
        steps = math.log(float(diagonal.max()) / self.limits.rtol) / -math.log(max(crowding, 1e-4)) * 2 if easy else 100
        step = 1e7 + self._columns * (0.6 * self.modes.flops + 300 * system.cells)
        lines = system.cells / max(system.shape)
        rank = min(strong, LARGEST_RANK)

        def cost(size: int) -> float:
            return 1.5 * size**3 + size**2 * (600 + 3 * lines) + 600 * size * lines * len(system.shape)

        while rank and cost(rank) > (0.6 if rank == strong else 0.2) * steps * step:
            rank = 0 if easy else int(0.9 * rank)  # with speckle, a partial block saves nothing
        return rank

    @cached_property
    def _precision(self) -> Precisions:
        return Precisions(self.system.precision())

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.system, self._precision.value)

    @cached_property
    def _diagonal(self) -> Precisions:
        return Precisions(self.modes.strengths(self._precision.value).add_(1))

    @cached_property
    def _block(self) -> tuple[Tensor, Precisions, Tensor] | None:
        """The strongest modes, the inverse of their block, and its log-determinant beyond the diagonal's."""
        diagonal = self._diagonal.value
        # Weak modes are worth a place only where they would complete the block.
        weakest = 1.05 if self._speckled or self.rank else 3
        strong = 0 if self.rank == 0 else int((diagonal > weakest).count_nonzero())
        rank = self._worthwhile_rank(diagonal, strong) if self.rank is None else min(self.rank, strong)
        if not rank:
            return None
        strongest, chosen = diagonal.topk(rank)
        block = self.modes.gram(chosen, self._precision.value)
        block.diagonal().add_(1)
        root = strict_cholesky(block)
        excess = 2 * root.diagonal().log().sum() - strongest.log().sum()
        return chosen, Precisions(torch.cholesky_inverse(root)), excess

    def _problem(self) -> Krylov:
        scratch, modes, block = Scratch(), self.modes, self._block

        def apply(c: Tensor, out: Tensor) -> None:
            field = modes.expand(c, scratch.take("field", (len(c), *self.system.shape), c), scratch)
            modes.project(field.mul_(self._precision.like(c)), out, scratch).add_(c)

        def precondition(r: Tensor, out: Tensor) -> None:
            torch.div(r, self._diagonal.like(r), out=out)
            if block is not None:
                index = block[0].expand(len(r), -1)
                out.scatter_(1, index, r.gather(1, index) @ block[1].like(r))

        # The true residual is Φ times the whitened one, so the diagonal is also the right weight for its norm.
        return self._krylov(apply, precondition, self._diagonal)

    def reweighted(self, system: System, close: bool) -> "Whitened":
        """The engine for other noise, in the same modes; if that is `close`, with the same preconditioner too."""
        other = Whitened(system, self.limits, self.rank, self._columns, self._speckled)
        shared = ("modes", "_diagonal", "_block") if close else ("modes",)
        vars(other).update({name: getattr(self, name) for name in shared}, _single=self._single, steps=self.steps)
        return other

    def reduce(self, b: Tensor, gain: float) -> Tensor:
        """Roughly (I + Φᵀ W Φ)⁻¹ b, in coefficients."""
        krylov = self._problem()
        try:
            return krylov.reduce(b, gain)
        finally:
            self._record(krylov)
            vars(self).pop("_precision", None)

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        precision, krylov = self._precision.value, self._problem()
        weighted = torch.mul(residual, precision, out=memory.empty(residual.shape, residual))
        b = self.modes.project(weighted)
        size = self.system.total(weighted.mul_(residual).flatten(1).sum(1)).sqrt()
        del weighted
        try:
            c = krylov.solve(b, gain * size)
        finally:
            self._record(krylov)
        del krylov, b
        field = self.modes.expand(c)
        return torch.sub(residual, field, out=field).mul_(precision)

    def _probe(self, count: int, source: torch.Generator) -> Probes:
        system, precision = self.system, self._precision.value
        # The solution is a prior draw's deviation from the posterior mean that the draw itself would give.
        scaled_noise = system.terms[0].white(count, source).mul_(precision.sqrt())
        b = self.modes.white(count, source).sub_(self.modes.project(scaled_noise))
        krylov = self._problem()
        try:
            run = krylov.probe(b)
        finally:
            self._record(krylov)
        del krylov, b
        deviations = self.modes.expand(run.x)
        logdets = self._known_logdet + system.total(precision.new_tensor(self.modes.size)) * run.mean_log()
        return Probes(logdets, scaled_noise.addcmul_(deviations, precision), deviations)

    @cached_property
    def _known_logdet(self) -> Tensor:
        known = self.system.total(self._diagonal.value.log().sum()) + self.system.noise_logdet()
        return known if self._block is None else known + self._block[2]
