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
    """Conjugate gradients for the values on the gaps. It needs one term with constant noise.

    Args:
        rtol: the relative residual at which a solve stops.
        max_iter: the most steps.
        rank: the eigenmodes in the preconditioner of Evans and Nair (2018); by default none.
    """

    rank: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rank", self.rank, 0)


@dataclass(frozen=True)
class IgnoreGaps(IterativeSolver):
    """Conjugate gradients on the observed cells, for any terms and noise.

    Args:
        rtol: the relative residual at which a solve stops.
        max_iter: the most steps.
        preconditioner: "auto", "none", "diagonal", "eigen", "whitened", "deflated", "kronecker", "lapped", "slices",
            "kalman" or "vecchia".
        rank: the eigenmodes that "eigen" and "whitened" solve exactly; by default chosen by cost.
    """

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
    """Conjugate gradients on the complete grid, with a huge noise on the gaps.

    Args:
        rtol: the relative residual at which a solve stops.
        max_iter: the most steps.
        penalty: that noise variance; by default 1e8 times the trace.
    """

    penalty: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty is not None and not 0 < self.penalty < math.inf:
            raise ValueError(f"penalty must be positive and finite, not {self.penalty!r}.")


@dataclass(frozen=True)
class StateSpace(Solver):
    """A Kalman filter and smoother along one axis. It is exact for Matérn time kernels.

    Args:
        axis: the time axis; by default the cheapest that has a state-space form.
        order: approximates other time kernels: states for a squared exponential or a spectral density, and harmonics
            for a periodic kernel.
        inducing_points: approximates the kernel in space by FIC, the fully independent conditional: their number, or
            their coordinates.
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
