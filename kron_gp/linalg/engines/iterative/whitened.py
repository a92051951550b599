"""Ignore-gaps in whitened coordinates: with K = Φ Φᵀ and W the precision, solve (I + Φᵀ W Φ) c = Φᵀ W y.

Then C⁻¹ y = W (y - Φ c). The matrix is nearly diagonal when W is nearly separable or merely speckled,
however ill-conditioned K is, and it is small when K is smooth.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ... import lapack, memory
from ...cg import Krylov
from ...decompose import factorise, strict_cholesky
from ...interface import Engine, Limits
from ...members import for_rows, gather, put, times
from ...memory import Precisions, Scratch
from ...system import System
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..direct.eigen import NEGLIGIBLE
from ..traits import Traits
from .base import Iterative, Probes, cg_method
from .modes import Modes

STREAMED = "whitened, in slabs"
_LARGEST_RANK = 4096
_SINGLE_RANK, _SINGLE_PIVOT = 256, 1e-2  # for a block in float32: its least size, and its least pivot over the diagonal
_WEAK, _WEAK_FROM = 3e-4, 2**14  # a mode's share of the noise; cells
_BLOCK_UP_TO = 2**25  # cells
_HARD_STEPS = 100  # expected without a block, where the gaps are holes
_STEP_CALLS, _CELL_STEP = 25, 300  # beside the products: for each step; for each cell and column
_GATHER = 600  # for each entry of the block, and of the vectors behind it
_WHOLE_SHARE, _PARTIAL_SHARE = 0.6, 0.2  # of the steps' cost, that a block of all strong modes or of some may take
_BLOCK_STEPS = 20  # before the spectrum is known, a block is assumed to cost this many steps
_STEPS_BEYOND_BLOCK, _UNEVEN_NOISE = 20, 3  # over the root of the strongest mode outside the block; an empirical fit
_SETUP_CALLS, _VECTORS_PER_TERM = 40, 4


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
        crowding = float((1 - 1 / diagonal).sum(-1).max()) / system.observed * (1 - system.fewest / system.cells)
        easy = self._speckled and crowding < 0.5
        steps: float = _HARD_STEPS
        if easy:  # the error falls by √crowding a step
            steps = 2 * math.log(float(diagonal.max()) / self.limits.rtol) / -math.log(max(crowding, 1e-4))
        rates = cost.rates_of(system.device)
        column = rates.single * self.modes.flops + _CELL_STEP * rates.traffic * system.cells
        step = _STEP_CALLS * rates.call + self._columns * column
        lines = system.cells / max(system.shape)
        rank = min(strong, _LARGEST_RANK)

        def block_cost(size: int) -> float:
            if system.batch:  # built by one float64 product for each mode
                return 3 * cost.factorisation(size) + 2 * size * column
            gathered = (size**2 + size * lines * len(system.shape)) * rates.traffic
            return 3 * cost.factorisation(size) + 3 * size**2 * lines + _GATHER * gathered

        while rank and block_cost(rank) > (_WHOLE_SHARE if rank == strong else _PARTIAL_SHARE) * steps * step:
            rank = 0 if easy else int(0.9 * rank)  # with speckle, a partial block saves nothing
        return rank

    @cached_property
    def _precision(self) -> Precisions:
        return Precisions(self.system.precision())

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.system, self._precision.value, self._weakest)

    @property
    def _weakest(self) -> float:
        """A large Gaussian system leaves its weak modes to refinement. Newton's method on the modes needs them all."""
        system = self.system
        return _WEAK if system.uniform and system.sharding is None and system.cells >= _WEAK_FROM else NEGLIGIBLE

    @cached_property
    def _diagonal(self) -> Precisions:
        return Precisions(self.modes.strengths(self._precision.value).add_(1))

    @cached_property
    def _block(self) -> tuple[Tensor, Precisions, Tensor] | None:
        """The strongest modes, the inverse of their block, and its log-determinant beyond the diagonal's."""
        diagonal = self._diagonal.value
        # Weak modes are worth a place only where they would complete the block.
        weakest = 1.05 if self._speckled or self.rank else 3
        strong = 0 if self.rank == 0 else int(memory.count(diagonal > weakest, diagonal.dim() - 1).max())
        rank = self._worthwhile_rank(diagonal, strong) if self.rank is None else min(self.rank, strong)
        if not rank:
            return None
        strongest, chosen = diagonal.topk(rank)
        # Any definite matrix will do as the block, and float32 keeps it so where the diagonal does most.
        mild = self._speckled and self._single and rank >= _SINGLE_RANK and not self.system.batch
        for dtype in (torch.float32, torch.float64)[not (mild and self._probe_dtype == torch.float32) :]:
            block = self.modes.gram(chosen, self._precision.value.to(dtype))
            block.diagonal(dim1=-2, dim2=-1).add_(1)
            root, failed = (strict_cholesky(block), None) if dtype == torch.float64 else factorise(block)
            if failed is None or not (failed or (root.diagonal().square() < _SINGLE_PIVOT * strongest).any()):
                break
        excess = 2 * root.diagonal(dim1=-2, dim2=-1).double().log().sum(-1) - strongest.log().sum(-1)
        return chosen, Precisions(lapack.cholesky_inverse(root)), excess

    def _problem(self) -> Krylov:
        """I + Φᵀ W Φ on ``(columns, modes)``."""
        scratch, modes, block = Scratch(), self.modes, self._block

        def apply(c: Tensor, out: Tensor) -> None:
            modes.weighted(c, self._precision.like(c), out, scratch).add_(c)

        def precondition(r: Tensor, out: Tensor) -> None:
            torch.div(self.system.each(r), self._diagonal.like(r), out=self.system.each(out))
            if block is not None:
                put(out, block[0], times(gather(r, block[0]), block[1].like(r)))

        # The true residual is Φ times the whitened one, so the diagonal is also the right weight for its norm.
        return self._krylov(apply, precondition, self._diagonal)

    def reweighted(self, system: System, close: bool) -> "Whitened":
        """The engine for other noise, in the same modes; if that is `close`, with the same preconditioner too."""
        other = Whitened(system, self.limits, self.rank, self._columns, self._speckled)
        shared = ("modes", "_diagonal", "_block") if close else ("modes",)
        vars(other).update({name: getattr(self, name) for name in (*shared, "_single", "_brief", "steps")})
        return other

    def reduce(self, b: Tensor, gain: float) -> Tensor:
        """Roughly (I + Φᵀ W Φ)⁻¹ b, in coefficients."""
        krylov = self._problem()
        try:
            with self._counting(krylov):
                return krylov.reduce(b, gain)
        finally:
            vars(self).pop("_precision", None)

    def _correct(self, residual: Tensor, gain: Tensor) -> Tensor:
        """W (r - Φ c), with c = (I + Φᵀ W Φ)⁻¹ Φᵀ W r."""
        precision, krylov = self._precision.value, self._problem()
        weighted, each = memory.empty(residual.shape, residual), self.system.each
        torch.mul(each(residual), precision, out=each(weighted))
        b = self.modes.project(weighted)
        size = self.system.total(weighted.mul_(residual).flatten(1).sum(1)).sqrt()
        del weighted
        with self._counting(krylov):
            c = krylov.solve(b, gain.clamp_min(self._weakest / 3) * size)
        del krylov, b
        field = self.modes.expand(c)
        each(torch.sub(residual, field, out=field)).mul_(precision)
        return field

    def _probe(self, count: int, source: torch.Generator) -> Probes:
        """log|C| = log|I + Φᵀ W Φ| - log|W|, from the draws w - Φᵀ W^½ w' ~ N(0, I + Φᵀ W Φ)."""
        system, dtype = self.system, self._probe_dtype if self._single else torch.float64
        # The solution is a prior draw's deviation from the posterior mean that the draw itself would give.
        scaled_noise = system.terms[0].white(count, source, dtype)
        precision = self._precision.like(scaled_noise)
        system.each(scaled_noise).mul_(precision.sqrt())
        b = self.modes.white(count, source, dtype).sub_(self.modes.project(scaled_noise))
        krylov = self._problem()
        with self._counting(krylov):
            run = krylov.probe(b)
        del krylov, b
        deviations = self.modes.expand(run.x.to(dtype))
        size = self.modes.size if system.sharding is None else system.sharding.count(self.modes.size)
        logdets = for_rows(self._known_logdet, count) + size * run.mean_log()
        system.each(scaled_noise).addcmul_(system.each(deviations), precision)
        return Probes(logdets, scaled_noise, deviations)

    @cached_property
    def _known_logdet(self) -> Tensor:
        known = self.system.total(self._diagonal.value.log().sum(-1)) + self.system.noise_logdet()
        if self._weakest == _WEAK:  # log(1 + s) is s for the modes that were left out
            whole = sum(self.system.cell_sum(self._precision.value * term.diagonal()) for term in self.system.terms)
            known = known + whole - (self._diagonal.value - 1).sum(-1)
        return known if self._block is None else known + self._block[2]


def _method(traits: Traits, request: Request) -> Method:
    traits.require_noise("whitened")
    step, speckled = 2 * traits.terms * traits.dense_product, traits.scattered and traits.simple
    rank = 0 if request.rank is None and traits.cells > _BLOCK_UP_TO else request.rank
    build = partial(Whitened, rank=rank, columns=request.columns, speckled=speckled)
    if rank is None:  # the engine will choose one like this, once it has the spectrum
        affordable = 0 if speckled else min(_LARGEST_RANK, (_BLOCK_STEPS * request.columns * step) ** (1 / 3))
        rank = int(affordable if speckled or traits.spectrum is None else min(affordable, traits.spectrum.above(1)))
    left = (1 if traits.system.uniform else _UNEVEN_NOISE) * (1 + traits.strength_beyond(rank))
    steps = _STEPS_BEYOND_BLOCK * math.sqrt(left)
    if traits.scattered and traits.terms == 1:
        steps = min(steps, traits.speckled_steps * (1 if traits.system.uniform else math.sqrt(_UNEVEN_NOISE)))
    return cg_method(
        traits,
        "IgnoreGaps",
        "whitened",
        build,
        "in the factors' eigenvectors the system is nearly diagonal",
        steps=steps,
        step=step + 2 * rank**2,
        setup=traits.terms * traits.decomposition
        + 4 * cost.factorisation(rank)
        + step
        + _SETUP_CALLS * traits.rates.call,
        memory=2 * traits.dense_bytes + cost.MATRIX * rank**2,
        extra_vectors=_VECTORS_PER_TERM * (traits.terms - 1),
    )


def streamed_method(traits: Traits) -> Method:
    """It is run by `inference.streamed`, since its vectors are not grid-shaped."""

    def refuse(system: System, _: Limits) -> Engine:
        raise MemoryError("This grid fits in memory only slab by slab, which gives the posterior mean alone.")

    return replace(
        _method(traits, Request(rank=0)),
        preconditioner=STREAMED,
        build=refuse,
        reason="no float64 vector of the grid fits in memory, so only eigenmodes are stored; it gives the mean alone",
        memory=cost.DOUBLE * traits.cells + 2 * traits.dense_bytes,
    )


CANDIDATE = Candidate("whitened", _method, lambda traits: traits.positive and traits.decomposable)
