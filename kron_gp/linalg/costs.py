"""What each method would cost on a system, in GEMM-equivalent floating-point operations.

The constants were measured on a CPU that multiplies matrices at about 8e10 operations a second.
They steer the choice only; no result depends on them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from . import preconditioners
from .engines.base import Engine, Limits, probe_count
from .engines.dense import Dense
from .engines.eigen import Eigen
from .engines.fill_gaps import DirectFillGaps, FillGaps
from .engines.ignore_gaps import IgnoreGaps, PenalizeGaps
from .engines.kalman_features import FeatureKalman
from .engines.kalman_sites import SiteKalman, sites_needed
from .engines.whitened import LARGEST_RANK, Whitened
from .factors import DenseFactor, LowRankFactor
from .surrogate import kalman_preconditioner
from .system import System

SECOND = 8e10
STREAMED = "whitened, in slabs"
_CALL = 4e5  # one torch call
_PASS = 40  # one elementwise pass, for each element
LONGEST_EIGEN = 12_000


@dataclass(frozen=True)
class Method:
    name: str
    preconditioner: str
    build: Callable[[System, Limits], Engine]
    reason: str
    setup: float
    column: float  # one more right-hand side
    memory: float
    fixed: float = 0  # a solve's cost that does not grow with its columns
    logdet: float = 0  # value and gradient, beyond set-up
    variance: float = math.inf  # exact, on the training grid, beyond set-up
    steps: float = 0  # expected; none for a direct method

    @property
    def label(self) -> str:
        return self.name if self.preconditioner.startswith("none") else f"{self.name} ({self.preconditioner})"

    def solve(self, columns: int = 1) -> float:
        return self.setup + self.fixed + columns * self.column

    @property
    def likelihood(self) -> float:
        return self.solve() + self.logdet


class Survey:
    """The gap pattern, the spectrum and the sizes of a system, and the methods that apply to it."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.cells, self.observed, self.gaps = system.cells, system.observed, system.cells - system.observed
        self.terms, self.axes = len(system.terms), len(system.shape)
        self.simple = self.terms == 1 and system.uniform
        self.positive = bool(system.noise.min() > 0)
        self.decomposable = max(system.shape) <= LONGEST_EIGEN
        self.product = system.flops
        self.dense_product = self.cells * sum(2 * max(size, 20) for size in system.shape)
        self.dense_bytes = 32 * self.terms * sum(size**2 for size in system.shape)
        self.decomposition = sum(10 * size**3 + 3e3 * size**2 for size in system.shape) + 30 * _CALL
        self.factor_bytes = 24 * sum(
            size * (size if isinstance(factor, DenseFactor) else 150)
            for term in system.terms
            for factor, size in zip(term.factors, system.shape, strict=True)
        )

    @cached_property
    def strengths(self) -> list[float]:
        """Each term's largest eigenvalue over the noise, falling."""
        precision = float(self.system.noise.detach().clamp_min(1e-30).reciprocal().mean())
        return sorted((float(term.largest) * precision for term in self.system.terms), reverse=True)

    @cached_property
    def patchiness(self) -> float:
        """The largest correlation, along any axis, between being a gap and one's neighbour being a gap."""
        mask, worst = self.system.mask, 0.0
        if mask is None or self.system.sharding is not None:
            return worst
        share = self.observed / self.cells
        for axis, size in enumerate(mask.shape):
            if size > 1:
                both = mask.narrow(axis, 1, size - 1) & mask.narrow(axis, 0, size - 1)
                worst = max(worst, (int(both.count_nonzero()) / both.numel() - share**2) / (share * (1 - share)))
        return worst

    @property
    def scattered(self) -> bool:
        return self.patchiness < 0.25

    def _counts(self, axis: int) -> list[int]:
        """Observed cells in each slice across `axis`."""
        mask, length = self.system.mask, self.system.shape[axis]
        if mask is None:
            return [self.cells // length] * length
        return mask.reshape(math.prod(mask.shape[:axis]), length, -1).count_nonzero((0, 2)).tolist()

    def _schedules(self, axis: int) -> tuple[list[int], list[list[int]]]:
        """In time order: observed cells in each slice, and the sites that a filter needs, in either direction."""
        system, length = self.system, self.system.shape[axis]
        if system.mask is None:
            counts = self._counts(axis)
            return counts, [counts]
        observed = system.mask.movedim(axis, 0).reshape(length, -1)
        if (times := system.terms[0].factors[axis].times) is not None:
            observed = observed[times.argsort()]
        needed = [sites_needed(observed).tolist(), sites_needed(observed.flip(0)).flip(0).tolist()]
        return observed.count_nonzero(1).tolist(), needed

    # Direct methods

    def eigen(self) -> Method:
        column = 2 * self.dense_product + 4 * _PASS * self.cells
        return Method(
            "Eigen", "none", lambda system, _: Eigen(system),
            "one term with constant noise on a complete grid is diagonal in the factors' eigenvectors",
            self.decomposition, column, 80 * self.cells + 2 * self.dense_bytes, logdet=2 * column, variance=column,
        )  # fmt: skip

    def dense(self) -> Method:
        size, entries = self.observed, self.observed**2 * self.axes * self.terms
        return Method(
            "Cholesky", "none", lambda system, _: Dense(system),
            f"{size:,} observed cells are few enough to factor",
            size**3 / 2 + 200 * entries + 10 * self.dense_bytes + 20 * _CALL, 4 * size**2,
            8 * size**2 * (4 + self.axes) + self.dense_bytes + 64 * self.cells,
            fixed=60 * size**2, logdet=size**3 + 500 * entries, variance=size * min(self.product, size * self.cells),
        )  # fmt: skip

    def direct_fill_gaps(self) -> Method:
        size, eigen = self.gaps, self.eigen()
        gram = min(2 * min(n, size) ** 2 * self.cells + 2 * size**2 * self.cells / n for n in self.system.shape)
        return Method(
            "FillGaps", DirectFillGaps.preconditioner, lambda system, _: DirectFillGaps(system),
            f"{size:,} gaps are few enough to factor their system",
            eigen.setup + gram + size**3 / 2 + 400 * size**2 + 8 * min(size, max(self.system.shape)) * _CALL,
            5 * eigen.column, eigen.memory + 40 * size**2,
            logdet=size**3 + size * (3 * eigen.column + 10 * _PASS * self.cells), variance=1.5 * size * eigen.column,
        )  # fmt: skip

    def kalman(self, axis: int, budget: float | None = None, assumed_states: int = 0) -> Method:
        system, length = self.system, self.system.shape[axis]
        processes = [timeline.process for term in system.terms if (timeline := term.factors[axis].timeline)]
        states = assumed_states or sum(process.size for process in processes)
        moving = 60 if not assumed_states and all(process.diagonal for process in processes) else 400
        counts, needed = self._schedules(axis)
        sites = self.cells // length
        space = [[f for other, f in enumerate(term.factors) if other != axis] for term in system.terms]
        ranks = [math.prod(f.features.shape[1] for f in own if isinstance(f, LowRankFactor)) for own in space]
        engine: type[SiteKalman | FeatureKalman] = SiteKalman
        if space[0] and all(isinstance(factor, LowRankFactor) for own in space for factor in own):
            engine, states = FeatureKalman, max(process.size for process in processes)
            sites, needed = sum(ranks), [[sum(ranks)] * length]

        def filtering(active: list[int]) -> tuple[float, float]:
            pairs = [(min(m, n * states), n * states) for m, n in zip(counts, active, strict=True)]
            flops = sum(2 * m * size**2 + 4 * m**2 * size + 2 * m**3 + moving * size**2 for m, size in pairs)
            return flops, sum(m * (m + size) + (engine is FeatureKalman) * size * (m + size) for m, size in pairs)

        (flops, gains), size = min(map(filtering, needed)), sites * states
        whole = filtering([sites] * length)[0] + 2 * length * sites * size**2 / 3
        held = 8 * size**2 * (2 * math.sqrt(length) + 8) + 100 * self.cells + self.factor_bytes
        return Method(
            "StateSpace", "none", lambda system, _: engine(system, axis, budget),
            f"axis {axis} is Markov: {length:,} Kalman steps on a state of {size:,}, whatever the gaps",
            flops + 15 * length * _CALL + 100 * _CALL, 8 * gains + 10 * _PASS * self.cells,
            held + min(8 * gains, math.inf if budget is None else budget),
            fixed=60 * gains + 12 * length * _CALL, logdet=2.3 * flops + 45 * length * _CALL,
            variance=3.5 * whole + 70 * length * _CALL,
        )  # fmt: skip

    # Iterative methods

    def _iterative(
        self, name: str, preconditioner: str, build: Callable[[System, Limits], Engine], reason: str, *,
        condition: float, step: float, setup: float = 0, shared: float = 0, memory: float = 0,
    ) -> Method:  # fmt: skip
        """`step` is one column's cost a step, and `shared` what a step costs however many columns it has."""
        steps = min(2 + 6 * math.sqrt(condition - 1 + 1e-3), 3 * self.observed + 2)
        probes = probe_count(self.cells)
        column = steps * (0.6 * step + 8 * _PASS * self.cells) + 4 * step
        fixed = steps * (shared + 25 * _CALL)
        together = max(1, min(probes, 2**24 // self.cells))
        vectors = 6 + 8 * together + probes / (1 if self.cells < 2**24 else 2)
        return Method(
            name, preconditioner, build, reason, setup, column, 8 * self.cells * vectors + self.factor_bytes + memory,
            fixed=fixed, logdet=fixed + probes * (0.7 * column + 3 * self.product), steps=steps,
        )  # fmt: skip

    def _gap_condition(self) -> float:
        """How much worse the gaps make the complete grid's solver."""
        share, strength = min(self.observed / self.cells, 1), 1 + self.strengths[0]
        speckled = min(strength, 1 + 2 * (1 - share) / share**2)
        return speckled if self.scattered else max(speckled, strength**0.75)

    def fill_gaps(self, rank: int = 0) -> Method:
        return self._iterative(
            "FillGaps", f"eigen, rank {rank}" if rank else "none", partial(FillGaps, rank=rank),
            "the complete grid's exact solve leaves only the gaps to iterate on",
            condition=self._gap_condition(), step=(4.3 if rank else 2.3) * self.dense_product,
            setup=self.decomposition + rank**3, memory=2 * self.dense_bytes + 32 * rank**2,
        )  # fmt: skip

    def whitened(self, rank: int | None = None, columns: int = 1) -> Method:
        step = 2 * self.terms * self.dense_product
        speckled = self.scattered and self.simple
        rank = 0 if rank is None and self.cells > 2**25 else rank
        build = partial(Whitened, rank=rank, columns=columns, speckled=speckled)
        if rank is None:  # the engine will choose one like this, once it has the spectrum
            rank = 0 if speckled else min(LARGEST_RANK, int((20 * columns * step) ** (1 / 3)))
        overlap = 1 + sum(self.strengths[1:]) ** 0.45
        uneven = 1 if self.system.uniform else min(4, 1 + self.strengths[0])
        return self._iterative(
            "IgnoreGaps", "whitened", build,
            "in the factors' eigenvectors the system is nearly diagonal",
            condition=overlap * uneven * self._gap_condition() ** 0.85, step=step + 2 * rank**2,
            setup=self.terms * self.decomposition + 2 * rank**3 + step + 40 * _CALL,
            memory=2 * self.dense_bytes + 32 * rank**2 + 32 * self.cells * (self.terms - 1),
        )  # fmt: skip

    def streamed(self) -> Method:
        """It is run by `inference.streamed`, since its vectors are not grid-shaped."""

        def refuse(system: System, _: Limits) -> Engine:
            raise MemoryError("This grid fits in memory only slab by slab, which gives the posterior mean alone.")

        method = self.whitened(0)
        reason = "no float64 vector of the grid fits in memory, so only eigenmodes are stored; it gives the mean alone"
        return replace(
            method, preconditioner=STREAMED, build=refuse, reason=reason, memory=8 * self.cells + 2 * self.dense_bytes
        )

    def _ignore_gaps(
        self, label: str, build: Callable[[System], preconditioners.Preconditioner], reason: str, **costs: float
    ) -> Method:
        return self._iterative("IgnoreGaps", label, partial(IgnoreGaps, label=label, build=build), reason, **costs)

    def plain(self, label: str = "diagonal") -> Method:
        build = preconditioners.Diagonal if label == "diagonal" else preconditioners.Identity
        condition = 1 + 3 * sum(self.strengths) * self.observed / self.cells  # too many steps for float32, if large
        reason = "plain CG needs no decomposition, and one product a step"
        return self._ignore_gaps(label, build, reason, condition=condition, step=self.product)

    def penalize_gaps(self, penalty: float | None) -> Method:
        return self._iterative(
            "PenalizeGaps", "diagonal", partial(PenalizeGaps, penalty=penalty), "gaps get a huge noise variance",
            condition=1 + sum(self.strengths), step=self.product,
        )  # fmt: skip

    def top_modes(self, rank: int | None = None) -> Method:
        rank = rank or min(2000, self.observed)
        return self._ignore_gaps(
            f"eigen, rank {rank}", partial(preconditioners.TopModes, rank=rank),
            "the strongest eigenmodes are solved exactly",
            condition=1 + sum(self.strengths) ** 0.75, step=2 * (self.product + 2 * self.terms * self.dense_product),
            setup=self.terms * self.decomposition + rank**3, shared=60 * rank**2,
            memory=2 * self.dense_bytes + 32 * rank**2,
        )  # fmt: skip

    def slices(self, axis: int) -> Method:
        counts = self._counts(axis)
        entries = sum(count**2 for count in counts)
        reach = max(float(t.factors[axis].largest / t.factors[axis].diagonal().mean()) for t in self.system.terms)
        return self._ignore_gaps(
            f"slices across axis {axis}", partial(preconditioners.Slices, axis=axis),
            f"correlation along axis {axis} is short, so each slice across it is solved exactly",
            condition=min(1 + 3 * sum(self.strengths), max(reach, 1) ** 3.5), step=self.product + 4 * entries,
            setup=2 * sum(count**3 for count in counts) + 800 * self.terms * self.axes * entries + 50 * _CALL,
            shared=20 * entries + 5 * _CALL, memory=14 * entries + self.dense_bytes,
        )  # fmt: skip

    def joint_basis(self) -> Method:
        return self._ignore_gaps(
            "kronecker", preconditioners.JointBasis, "on a complete grid one basis nearly diagonalises every term",
            condition=(2 + sum(self.strengths[1:]) ** 0.3) * (1 if self.system.uniform else 8),
            step=self.product + 2 * self.dense_product, setup=self.decomposition, memory=2 * self.dense_bytes,
        )  # fmt: skip

    def kalman_preconditioned(self, axis: int) -> Method:
        smoother = self.kalman(axis, assumed_states=2 * self.terms)
        return self._ignore_gaps(
            "kalman", partial(kalman_preconditioner, axis=axis),
            f"a Matérn stand-in along axis {axis} is solved exactly, whatever the gaps",
            condition=100, step=1.6 * (self.product + smoother.column), setup=smoother.setup + 0.1 * SECOND,
            shared=smoother.fixed, memory=smoother.memory,
        )  # fmt: skip

    @property
    def markov_axes(self) -> list[int]:
        return [axis for axis in range(self.axes) if all(t.factors[axis].timeline for t in self.system.terms)]

    @property
    def line_axes(self) -> list[int]:
        factors = self.system.terms[0].factors
        return [axis for axis, factor in enumerate(factors) if factor.times is not None and len(factor.times) > 1]
