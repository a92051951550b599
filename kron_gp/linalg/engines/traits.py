"""What the methods need to know of a system to say whether they apply, and what they would cost."""

from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from .. import memory
from ..factors.base import DenseFactor, Factor
from ..factors.tabulated import TabulatedFactor
from ..recall import recalled
from ..system import System
from . import cost
from .spectra import Spectrum

_PATCHY = 0.25  # gaps whose neighbours are correlated more than this count as holes, not as speckle
_UNKNOWN_DECAY = 0.3  # the power of the largest eigenvalue that stands for a middling one
_FEWEST_STEPS, _STEPS_BY_GAPS, _CROWDED, _CROWDING = 8, 45, 0.3, 1.5
_STRUCTURED_WIDTH = 150  # values that a factor which is not dense keeps for each point
_FACTOR_BYTES = 3 * cost.DOUBLE  # a value, its gradient, and autograd's copy
_TRANSFORM_COPIES = 4  # of a table: its transform, and the buffers of a product
_DECOMPOSITION_CALLS = 30
_CHUNK_COPIES = 4  # a run of columns, its product, and the buffers between


def _stored(factor: Factor) -> int:
    if isinstance(factor, TabulatedFactor):
        return _TRANSFORM_COPIES * factor.layout.entries
    return factor.shape[0] * (factor.shape[0] if isinstance(factor, DenseFactor) else _STRUCTURED_WIDTH)


@recalled
def _patchiness(mask: Tensor, batched: bool) -> float:
    axes = [axis for axis, size in enumerate(mask.shape) if size > 1 and axis >= batched]
    pairs = (mask.narrow(a, 1, mask.shape[a] - 1) & mask.narrow(a, 0, mask.shape[a] - 1) for a in axes)
    share, *both = torch.stack([memory.count(x).double() / x.numel() for x in chain([mask], pairs)]).tolist()
    return max([0.0, *((together - share**2) / (share * (1 - share)) for together in both)])


@recalled
def _slice_counts(mask: Tensor, axis: int, batched: bool) -> list[int]:
    members = mask if batched else mask[None]
    slices = members.movedim(axis + 1, 1)
    return memory.count(slices.reshape(*slices.shape[:2], -1), 2).amax(0).tolist()


class Traits:
    """The sizes, the gap pattern and the spectrum of a system. Costs are for one column of one member."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.members, self.rates = system.members, cost.rates_of(system.device)
        self.cells, self.observed, self.gaps = system.cells, system.observed, system.cells - system.fewest
        self.terms, self.axes = len(system.terms), len(system.shape)
        self.simple = self.terms == 1 and system.uniform  # diagonal in the eigenvectors, but for the gaps
        self.positive = system.positive
        self.decomposable = max(system.shape) <= cost.LONGEST_EIGEN
        self.product = system.flops  # with K
        self.dense_product = self.cells * sum(
            2 * max(size, cost.NARROWEST * self.rates.traffic) for size in system.shape
        )  # with one term
        self.dense_bytes = cost.MATRIX * self.terms * sum(size**2 for size in system.shape)
        self.decomposition = (
            sum(map(self.rates.eigendecomposition, system.shape)) + _DECOMPOSITION_CALLS * self.rates.call
        )
        self.factor_bytes = _FACTOR_BYTES * sum(_stored(factor) for term in system.terms for factor in term.factors)

    @cached_property
    def free(self) -> float:
        """Bytes that can still be allocated."""
        return memory.available(self.system.device)

    def fits(self, size: float) -> bool:
        """Whether `size` bytes are free. It asks at most once, since that takes as long as a small problem does."""
        return size <= memory.ALWAYS_FITS or size <= self.free

    def chunk_memory(self, columns: int) -> float:
        """Bytes for passing that many grid-sized `columns` through a product, in runs."""
        run = max(min(columns * self.cells, memory.working_set(self.system.device) / self.members), self.cells)
        return _CHUNK_COPIES * cost.DOUBLE * run

    def require(self, solver: str, complete: bool = False, simple: bool = False) -> None:
        """Refuse a solver that was asked for and does not apply."""
        problem = None
        if complete and self.gaps:
            problem = f"a complete grid, but {self.gaps:,} cells are gaps"
        elif simple and self.terms > 1:
            problem = f"a single Kronecker term, but the kernel has {self.terms}"
        elif simple and not self.system.uniform:
            problem = "one Gaussian noise variance for all cells"
        if problem:
            raise ValueError(f"{solver} needs {problem}. Use solver=None or IgnoreGaps().")

    def require_noise(self, preconditioner: str) -> None:
        if not self.positive:
            raise ValueError(f'preconditioner="{preconditioner}" needs a positive noise variance.')

    @cached_property
    def _strengths(self) -> list[float]:
        system = self.system
        precision = system.noise.detach().clamp_min(1e-30).reciprocal().reshape(*system.batch, -1).mean(-1)
        return torch.stack([(term.largest * precision).max() for term in system.terms]).tolist()

    @cached_property
    def strengths(self) -> list[float]:
        """Each term's largest eigenvalue over the noise, falling; of the hardest member."""
        return sorted(self._strengths, reverse=True)

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """None where members or ranks would each have their own."""
        known = not self.system.batch and self.system.sharding is None and self.positive
        return Spectrum(self.system, self._reaches) if known else None

    def strength_beyond(self, modes: float) -> float:
        """The largest eigenvalue over the noise, after the first so many `modes`."""
        return self.strengths[0] ** _UNKNOWN_DECAY if self.spectrum is None else self.spectrum.beyond(modes)

    @cached_property
    def _reaches(self) -> list[list[float]]:
        """For each term and axis, about how many points it links to each."""
        factors = [factor for term in self.system.terms for factor in term.factors]
        reaches = torch.stack([(factor.largest / factor.diagonal().mean(-1)).max() for factor in factors])
        return reaches.view(self.terms, -1).tolist()

    @cached_property
    def reaches(self) -> list[float]:
        """For each axis, about how many points the farthest-reaching term links to each."""
        return [max(along) for along in zip(*self._reaches, strict=True)]

    @cached_property
    def patchiness(self) -> float:
        """The largest correlation, along any axis, between being a gap and one's neighbour being a gap."""
        system = self.system
        return 0.0 if system.mask is None or system.sharding else _patchiness(system.mask, bool(system.batch))

    @property
    def scattered(self) -> bool:
        return self.patchiness < _PATCHY

    @property
    def easy(self) -> bool:
        """One term with scattered gaps, where the eigenvectors leave little for another preconditioner to do."""
        return self.scattered and self.terms == 1 and self.decomposable

    @property
    def speckled_steps(self) -> float:
        """CG's steps where one term's eigenvectors leave only scattered gaps; an empirical fit.

        Gaps matter more where the modes that rise above the noise are nearly as many as the observations.
        """
        share = self.gaps / self.cells
        crowding = 1 + _CROWDING * share * self.strength_beyond(_CROWDED * self.system.fewest) ** 0.5
        return (_FEWEST_STEPS + _STEPS_BY_GAPS * share) * crowding if share else 2

    def slice_counts(self, axis: int) -> list[int]:
        """Observed cells in each slice across `axis`; the most of any member."""
        mask, length = self.system.mask, self.system.shape[axis]
        if mask is None:
            return [self.cells // length] * length
        return _slice_counts(mask, axis, bool(self.system.batch))

    @property
    def markov_axes(self) -> list[int]:
        return [axis for axis in range(self.axes) if all(t.factors[axis].timeline for t in self.system.terms)]

    @property
    def line_axes(self) -> list[int]:
        factors = self.system.terms[0].factors
        return [axis for axis, factor in enumerate(factors) if factor.times is not None and len(factor.times) > 1]
