"""A system together with the methods chosen for it."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from .. import autodiff, memory
from ..engines import bounds, cost
from ..engines.amended import MOST_CHANGES, Amended, Solved
from ..engines.cost import Method
from ..interface import Engine
from ..members import row_chunks
from ..system import System
from .fallback import Fallback
from .history import History
from .planner import Choice
from .reports import Diagnostics
from .solvers import BOUNDS

_COSTLY = 0.01  # planned seconds
_KEPT_FROM, _KEPT_SHARE, _MOST_KEPT = 0.05, 0.1, 2e9  # planned seconds; of the free memory; bytes
_VARIANCE_SLACK = 2  # what the kept engine's variances may cost, over the quickest way to them
_OVERRUN = 3  # times the planned steps
_ROUNDING = 1e-9  # a relative residual that a direct method might leave itself


def _solves(system: System, x: Tensor, rhs: Tensor) -> bool:
    left = system.apply(x).sub_(rhs)
    return bool((left.flatten(1).norm(dim=1) <= _ROUNDING * rhs.flatten(1).norm(dim=1)).all())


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
            self._engines[key] = Fallback(self.system, methods, self.choice.limits, self.choice.history, self.frugal)
        return self._engines[key]

    @property
    def solver(self) -> Fallback:
        return self._engine(self.choice.solving)

    @property
    def likelihood_solver(self) -> Fallback:
        return self._engine(self.choice.likelihood)

    def weights(self, residuals: Tensor, likelihood: bool) -> Tensor:
        """C⁻¹ `residuals`. A costly solve starts from the model's latest, and is kept.

        likelihood: whether a log-determinant is wanted too.
        """
        system, history, engine = (
            self.system,
            self.choice.history,
            self.likelihood_solver if likelihood else self.solver,
        )
        seconds = system.members * engine.method.solve() / cost.rates_of(system.device).second
        if seconds < _COSTLY and system.sharding is None:
            return engine.solve(residuals)
        key, start = system.run.start if system.run else 0, None
        known = history.weights.get(key)
        if known is not None and (known.shape, known.device) == (residuals.shape, residuals.device):
            start = system.restrict(memory.copy(known))
            if engine.direct and not likelihood and _solves(system, start, residuals):
                return start
        method, before = engine.method, engine.steps
        history.weights[key] = solved = engine.solve(residuals, start)
        steps = (engine.steps - before) / len(row_chunks(len(residuals), system.batch, system.block))
        if method.steps and not method.trial and system.sharding is None and steps > _OVERRUN * method.steps:
            history.steps[method.label] = steps
        return solved

    def amended(self, history: History) -> "PlannedSystem":
        """The same for a posterior, on the engine in `history` if that still holds. Otherwise this one's is kept there.

        That is only for a direct engine that is costly to set up, and small beside the free memory.
        """
        system, method, exact = self.system, self.choice.solving[0], self.choice.exact
        costly = method.setup > _KEPT_FROM * cost.rates_of(system.device).second
        if method.steps or not costly or system.batch:
            history.solved = None
            return self
        solved = history.solved
        if solved is None or (changes := solved.changes(system)) is None or changes > MOST_CHANGES:
            history.solved = solved = None  # freed before the next is made
            if method.memory > min(_MOST_KEPT, _KEPT_SHARE * memory.available(system.device)):
                return self
            history.solved = solved = Solved(method.build(system, self.choice.limits))
        kept = solved
        amended = replace(method, build=lambda system, _: Amended(system, kept))
        if exact is not None and method.variance < _VARIANCE_SLACK * (exact.setup + exact.variance):
            exact = replace(amended, setup=exact.setup, variance=exact.variance if kept.explained is None else 0)
        return PlannedSystem(system, replace(self.choice, for_solving=lambda: [amended], exact=exact))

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
