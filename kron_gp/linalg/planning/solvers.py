"""Solvers as immutable values. They hold options only; the planner turns them into engines."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from ...checks import check_choice, check_count
from . import candidates

_PRECONDITIONER_NAMES = ("auto", *(str(candidate.name) for candidate in candidates.PRECONDITIONERS))
LOGDETS = ("auto", "lanczos", "nystrom", "fiedler")
BOUNDS = ("nystrom", "fiedler")  # those that take no engine


@dataclass(frozen=True)
class Solver:
    """Base of the five solvers."""


@dataclass(frozen=True)
class Eigen(Solver):
    """Eigendecomposition of each factor: exact, for one term with constant noise on a complete grid."""


@dataclass(frozen=True)
class IterativeSolver(Solver):
    rtol: float = 1e-6  # for each column's true relative residual
    max_iter: int = 5000

    def __post_init__(self) -> None:
        if not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, not {self.rtol!r}.")
        check_count("max_iter", self.max_iter)


@dataclass(frozen=True)
class FillGaps(IterativeSolver):
    """CG for the values on the gaps; one term with constant noise. `rank` > 0 adds the paper's preconditioner."""

    rank: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rank", self.rank, 0)


@dataclass(frozen=True)
class IgnoreGaps(IterativeSolver):
    """CG on the observed cells; any terms and noise. `rank` sizes the "eigen" and "whitened" preconditioners."""

    preconditioner: str = "auto"
    rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("preconditioner", self.preconditioner, _PRECONDITIONER_NAMES)
        if self.rank is not None:
            check_count("rank", self.rank, 1 if self.preconditioner == "eigen" else 0)
            if self.preconditioner not in ("eigen", "whitened"):
                raise ValueError('rank applies only with preconditioner="eigen" or "whitened".')


@dataclass(frozen=True)
class PenalizeGaps(IterativeSolver):
    """CG on the complete grid, with noise variance `penalty` on the gaps (by default 1e8 times the trace)."""

    penalty: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty is not None and not 0 < self.penalty < math.inf:
            raise ValueError(f"penalty must be positive and finite, not {self.penalty!r}.")


@dataclass(frozen=True)
class StateSpace(Solver):
    """Kalman filter and smoother along one axis; exact for Matérn time kernels.

    axis: the time axis; by default the cheapest that converts.
    order: states for a squared exponential or a spectral density, harmonics for a periodic kernel.
    inducing_points: FIC in space: their number, or their coordinates.
    basis: for a non-separable kernel, eigenfunctions for each space dimension; by default enough for its spectrum.
    memory: bytes of filter gains to keep; the rest are recomputed. By default 40% of what is free.
    """

    axis: int | None = None
    order: int | None = None
    inducing_points: Any = None
    basis: int | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        for name in ("order", "basis"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.memory is not None and not self.memory >= 0:
            raise ValueError(f"memory must be a number of bytes, not {self.memory!r}.")
        if self.inducing_points is None:
            return
        points = torch.as_tensor(self.inducing_points, dtype=torch.float64, device="cpu")
        if points.dim() == 0:
            check_count("inducing_points", self.inducing_points)
        elif points.dim() > 2 or not points.numel() or not points.isfinite().all():
            raise ValueError("inducing_points must be a count, or finite coordinates shaped (m,) or (m, d).")
        else:  # tuples keep the solver immutable and comparable
            object.__setattr__(self, "inducing_points", tuple(map(tuple, points.reshape(len(points), -1).tolist())))
