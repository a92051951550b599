"""The one place that chooses a method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from . import autodiff, bounds, memory, solvers
from .costs import LONGEST_EIGEN, SECOND, Method, Survey
from .engines.base import Engine, Limits, probe_count
from .ladder import Ladder
from .reports import Diagnostics, Plan
from .system import System

# An exact method is preferred to an estimate if it is this cheap outright, or within this factor of the estimate.
EXACT_BUDGET = 1.0 * SECOND
EXACT_PREMIUM = 3.0
VARIANCE_BUDGET = 10.0 * SECOND
VARIANCE_SAMPLES = 64
_LEAST_VECTORS = 18  # grid-sized float64 tensors that the leanest iterative method holds
_WORKSPACE = 3e7  # bytes that BLAS and autograd take on first use
_NEGLIGIBLE = 0.002 * SECOND


@dataclass
class Choice:
    """The methods for one kind of system. It can be reused while only the noise changes, as in Newton's method."""

    solving: list[Method]  # the favourite, then its fallbacks
    likelihood: list[Method]  # the same where a log-determinant is wanted too
    determinant: list[Method]
    exact: Method | None  # the cheapest that gives exact variances
    logdet: str
    limits: Limits
    stalled: set[str] = field(default_factory=set)

    def variance_budget(self, system: System) -> float:
        """What exact variances may cost before they are sampled instead."""
        draws = VARIANCE_SAMPLES * (2 * system.flops + 1000 * len(system.terms) * system.cells)
        return max(VARIANCE_BUDGET, EXACT_PREMIUM * (self.solving[0].solve(VARIANCE_SAMPLES) + draws))

    @property
    def exact_logdet(self) -> bool:
        return self.logdet == "auto" and not self.determinant[0].steps

    def describe_logdet(self, system: System) -> str:
        first = self.determinant[0]
        if self.exact_logdet:
            return f"exact, by {first.name}"
        if self.logdet == "nystrom":
            return "approximate: Nyström, which is biased"
        if self.logdet == "fiedler":
            return "approximate: Fiedler's upper bound"
        probes = probe_count(system.cells)
        return (
            f"estimated, with a standard error: an exact part plus Lanczos quadrature, {probes} probes on {first.label}"
        )

    def plan(self, system: System, approximations: Sequence[str] = (), vectors: int = 0) -> Plan:
        """`vectors` counts the grid-sized tensors that the caller holds beside the engine's."""
        first, terms = self.solving[0], len(system.terms)
        kinds = sorted({factor.kind for term in system.terms for factor in term.factors})
        grid = (
            f"{' x '.join(f'{size:,}' for size in system.shape)}, {system.observed:,} observed "
            f"({1 - system.observed / system.cells:.0%} gaps), {terms} term{'s' * (terms > 1)}, "
            f"{' and '.join(kinds)} factors"
        )
        variance = f"sampled from {VARIANCE_SAMPLES} draws, with a Monte Carlo error"
        if self.exact is not None and self.exact.setup + self.exact.variance <= self.variance_budget(system):
            variance = f"exact, by {self.exact.name}"
        return Plan(
            grid, first.name, first.preconditioner, first.reason, tuple(m.label for m in self.solving[1:]),
            self.describe_logdet(system), self.exact_logdet and not approximations, variance,
            max(self.likelihood[0].memory, self.determinant[0].memory) + 8 * vectors * system.cells + _WORKSPACE,
            self.determinant[0].likelihood / SECOND, tuple(approximations),
        )  # fmt: skip


def _needs(survey: Survey, solver: str, complete: bool = False, simple: bool = False) -> None:
    problem = None
    if complete and survey.gaps:
        problem = f"a complete grid, but {survey.gaps:,} cells are gaps"
    elif simple and survey.terms > 1:
        problem = f"a single Kronecker term, but the kernel has {survey.terms}"
    elif simple and not survey.system.uniform:
        problem = "one Gaussian noise variance for all cells"
    if problem:
        raise ValueError(f"{solver} needs {problem}. Use solver=None or IgnoreGaps().")


def _direct(survey: Survey, markov: bool) -> list[Method]:
    methods = [survey.dense()]
    if survey.simple and survey.decomposable and not survey.gaps:
        methods = [survey.eigen()]
    elif survey.simple and survey.decomposable and survey.positive:
        methods.append(survey.direct_fill_gaps())
    if markov and survey.positive:
        methods += [survey.kalman(axis) for axis in survey.markov_axes]
    return methods


def _preconditioned(survey: Survey, name: str, rank: int | None, columns: int) -> list[Method]:
    """The forms of ignore-gaps called `name`; for "auto", all that apply."""
    if name in ("none", "diagonal"):
        return [survey.plain(name)]
    if name != "auto" and not survey.positive:
        raise ValueError(f'preconditioner="{name}" needs a positive noise variance.')
    if name == "eigen":
        return [survey.top_modes(rank)]
    if name == "whitened":
        return [survey.whitened(rank, columns)]
    if name == "kronecker":
        _needs(survey, 'preconditioner="kronecker"', complete=True)
        return [survey.joint_basis()]
    if name == "slices":
        return [min(map(survey.slices, range(survey.axes)), key=lambda method: method.solve(columns))]
    if name == "kalman":
        if not survey.line_axes:
            raise ValueError('preconditioner="kalman" needs an axis with one coordinate, such as time.')
        return [min(map(survey.kalman_preconditioned, survey.line_axes), key=Method.solve)]
    names = ["diagonal"]
    if survey.positive:
        names += ["whitened"] * survey.decomposable
        names += ["kronecker"] * (survey.decomposable and not survey.gaps and survey.terms > 1)
        if not (survey.scattered and survey.terms == 1 and survey.decomposable):
            names += ["slices"] * (survey.axes > 1) + ["kalman"] * bool(survey.line_axes and not survey.markov_axes)
    return [method for name in names for method in _preconditioned(survey, name, None, columns)]


def _iterative(survey: Survey, solver: solvers.Solver | None, columns: int) -> list[Method]:
    if isinstance(solver, solvers.FillGaps):
        _needs(survey, "FillGaps", simple=True)
        return [survey.fill_gaps(solver.rank)]
    if isinstance(solver, solvers.PenalizeGaps):
        return [survey.penalize_gaps(solver.penalty)]
    if isinstance(solver, solvers.IgnoreGaps):
        return _preconditioned(survey, solver.preconditioner, solver.rank, columns)
    fill = [survey.fill_gaps()] if survey.simple and survey.decomposable and survey.positive else []
    return fill + _preconditioned(survey, "auto", None, columns)


def _ranked(methods: Sequence[Method], cost: Callable[[Method], float], system: System) -> list[Method]:
    """The three cheapest that fit in memory, ending at the first direct one, which cannot stall."""
    ranked = [method for method in sorted(methods, key=cost) if memory.fits(method.memory, system.device)]
    if not ranked:
        least = min(methods, key=lambda method: method.memory)
        what = f"{least.name} on a {' x '.join(f'{size:,}' for size in system.shape)} grid"
        memory.require(least.memory, system.device, what, "Use a coarser grid or a shorter period.")
        return [least]
    stop = next((number for number, method in enumerate(ranked) if not method.steps), len(ranked))
    affordable = [m for m in ranked[stop : stop + 1] if not stop or cost(m) < 1000 * cost(ranked[0]) + 60 * SECOND]
    return ranked[: min(stop, 3)] + affordable


def _requested_direct(survey: Survey, solver: solvers.Solver) -> Method:
    if isinstance(solver, solvers.StateSpace):
        axes = survey.markov_axes if solver.axis is None else [solver.axis % survey.axes]
        if not axes or not set(axes) <= set(survey.markov_axes):
            raise ValueError("StateSpace needs an axis along which every term's kernel has a state-space form.")
        return min((survey.kalman(axis, solver.memory) for axis in axes), key=Method.solve)
    _needs(survey, "Eigen", complete=True, simple=True)
    return survey.eigen()


def check_options(solver: object, logdet: object) -> None:
    if solver is not None and not isinstance(solver, solvers.Solver):
        raise TypeError(f"solver must be None or an instance from kron_gp.solvers, such as FillGaps(), not {solver!r}.")
    solvers.check_choice("logdet", logdet, solvers.LOGDETS)


def _beyond_memory(survey: Survey, solver: solvers.Solver | None) -> bool:
    if solver is not None or not (survey.simple and survey.positive and survey.decomposable) or survey.axes < 2:
        return False
    least = min(_LEAST_VECTORS * 8 * survey.cells, math.inf if survey.gaps else survey.eigen().memory)
    return not memory.fits(least, survey.system.device)


def _for_shards(survey: Survey, solver: solvers.Solver | None, logdet: str) -> Method:
    """Not by cost, since every rank must choose alike."""
    solver = solver or solvers.IgnoreGaps()
    names = ("auto", "whitened", "diagonal", "none")
    if (
        not isinstance(solver, solvers.IgnoreGaps)
        or solver.preconditioner not in names
        or solver.rank
        or logdet not in ("auto", "lanczos")
    ):
        raise ValueError(
            f"A sharded grid takes IgnoreGaps with a preconditioner among {names} and no rank, and Lanczos."
        )
    assert survey.system.sharding is not None
    name = solver.preconditioner
    if name == "auto":
        shape = [size for axis, size in enumerate(survey.system.shape) if axis != survey.system.sharding.axis]
        name = "whitened" if max([*shape, sum(survey.system.sharding.sizes)]) <= LONGEST_EIGEN else "diagonal"
    return _ranked(_preconditioned(survey, name, 0, 1), Method.solve, survey.system)[0]


def choose(system: System, solver: solvers.Solver | None = None, logdet: str = "auto") -> Choice:
    survey = Survey(system)
    limits = Limits(solver.rtol, solver.max_iter) if isinstance(solver, solvers._Iterative) else Limits()
    if system.sharding is not None or _beyond_memory(survey, solver):
        only = (
            [_for_shards(survey, solver, logdet)]
            if system.sharding
            else _ranked([survey.streamed()], Method.solve, system)
        )
        return Choice(only, only, only, None, logdet, limits)
    fixed = isinstance(solver, solvers.Eigen | solvers.StateSpace)
    direct = [_requested_direct(survey, solver)] if solver and fixed else _direct(survey, markov=solver is None)
    fitting = [method for method in direct if memory.fits(method.memory, system.device)]
    exact = min(fitting, key=lambda method: method.setup + method.variance, default=None)
    if logdet == "lanczos" and survey.simple and not survey.gaps:
        logdet = "auto"  # the split leaves nothing to estimate

    def for_solving(method: Method) -> float:
        # Where the costs are close or tiny, a direct method's last digits come free.
        return method.solve() if method.steps else min(method.solve() / 1.2, method.solve() - _NEGLIGIBLE)

    def for_likelihood(method: Method) -> float:
        return (
            max(EXACT_BUDGET, EXACT_PREMIUM * method.likelihood) + 1e-6 * method.likelihood
            if method.steps
            else method.likelihood
        )

    diagonalised = survey.simple and not survey.gaps and survey.decomposition <= EXACT_BUDGET
    settled = fixed or (solver is None and diagonalised)
    if settled or (solver is None and any(for_solving(method) <= 0 for method in direct)):
        solving = _ranked(direct, for_solving, system)
    else:
        solving = _ranked(_iterative(survey, solver, 1) + direct * (solver is None), for_solving, system)
    if logdet in ("nystrom", "fiedler"):
        return Choice(solving, solving, solving, exact, logdet, limits)
    if logdet == "auto" and (settled or any(method.likelihood <= EXACT_BUDGET for method in fitting)):
        determinant = _ranked(direct, for_likelihood, system)
    else:
        estimates = _iterative(survey, None if fixed else solver, probe_count(system.cells))
        determinant = _ranked(estimates + direct * (logdet == "auto"), for_likelihood, system)
    shared = solver is None or (not fixed and all(method.steps for method in determinant))
    return Choice(solving, determinant if shared else solving, determinant, exact, logdet, limits)


class Route:
    """A system with its engines, each built on first use."""

    def __init__(self, system: System, choice: Choice) -> None:
        self.system, self.choice = system, choice
        self._ladders: dict[str, Ladder] = {}
        self.logdet_error = 0.0

    def _ladder(self, methods: Sequence[Method]) -> Ladder:
        key = f"{methods[0].name} {methods[0].preconditioner}"
        if key not in self._ladders:
            self._ladders[key] = Ladder(self.system, methods, self.choice.limits, self.choice.stalled)
        return self._ladders[key]

    @property
    def solver(self) -> Ladder:
        return self._ladder(self.choice.solving)

    @property
    def likelihood_solver(self) -> Ladder:
        return self._ladder(self.choice.likelihood)

    @cached_property
    def exact(self) -> Engine:
        assert self.choice.exact is not None
        return self._ladder([self.choice.exact]).engine

    def logdet(self) -> Tensor:
        """Differentiable."""
        if self.choice.logdet in ("nystrom", "fiedler"):
            return getattr(bounds, self.choice.logdet)(self.system)
        value, error = autodiff.logdet(self._ladder(self.choice.determinant))
        self.logdet_error = float(error)
        return value

    def diagnostics(self, with_logdet: bool) -> Diagnostics:
        solver = self.likelihood_solver if with_logdet else self.solver
        logdet = None
        if with_logdet and self.choice.logdet in ("nystrom", "fiedler"):
            logdet = self.choice.logdet
        elif with_logdet:
            logdet = "exact" if self._ladder(self.choice.determinant).direct or not self.logdet_error else "lanczos"
        steps = sum(ladder.steps for ladder in self._ladders.values())
        return Diagnostics(solver.name, solver.preconditioner, steps, solver.residual, logdet, self.logdet_error / 2)
