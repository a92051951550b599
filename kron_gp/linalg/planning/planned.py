"""A system together with the methods chosen for it."""

from collections.abc import Sequence

from torch import Tensor

from .. import autodiff
from ..engines import bounds
from ..engines.cost import Method
from ..interface import Engine
from ..system import System
from .fallback import Fallback
from .planner import Choice
from .reports import Diagnostics
from .solvers import BOUNDS


class PlannedSystem:
    """A system with its engines, each built on first use."""

    def __init__(self, system: System, choice: Choice, frugal: bool = False) -> None:
        self.system, self.choice = system, choice
        self._engines: dict[str, Fallback] = {}
        self.logdet_error = 0.0  # of the worst member
        self.frugal = frugal  # whether `rest` drops the engines' set-up, for lack of memory

    def _engine(self, methods: Sequence[Method]) -> Fallback:
        key = methods[0].engine_key
        if key not in self._engines:
            self._engines[key] = Fallback(self.system, methods, self.choice.limits, self.choice.stalled, self.frugal)
        return self._engines[key]

    @property
    def solver(self) -> Fallback:
        return self._engine(self.choice.solving)

    @property
    def likelihood_solver(self) -> Fallback:
        return self._engine(self.choice.likelihood)

    def rest(self) -> None:
        for engine in self._engines.values():
            engine.rest()

    @property
    def exact(self) -> Engine:
        assert self.choice.exact is not None
        return self._engine([self.choice.exact]).engine

    def logdet(self) -> Tensor:
        """Differentiable."""
        if self.choice.logdet in BOUNDS:
            if not any(term.mapped for term in self.system.terms):
                return getattr(bounds, self.choice.logdet)(self.system)
            low_rank = autodiff.logdet(self._engine(self.choice.determinant))[0]
            return getattr(bounds, self.choice.logdet)(self.system.on_grid) + low_rank
        engine = self._engine(self.choice.determinant)
        value, error = autodiff.logdet(engine)
        self.logdet_error = 0.0 if engine.direct else float(error.max())
        return value

    def diagnostics(self, with_logdet: bool) -> Diagnostics:
        solver = self.likelihood_solver if with_logdet else self.solver
        logdet = None
        if with_logdet and self.choice.logdet in BOUNDS:
            logdet = self.choice.logdet
        elif with_logdet:
            logdet = "exact" if self._engine(self.choice.determinant).direct or not self.logdet_error else "lanczos"
        steps = sum(engine.steps for engine in self._engines.values())
        error, seconds = self.logdet_error / 2, solver.seconds(1)
        return Diagnostics(solver.name, solver.preconditioner, steps, solver.residual, logdet, error, seconds=seconds)
