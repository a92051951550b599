"""Choosing a method for a system.

Each engine offers `Method`s that state their own cost and memory (`engines/cost.py`), given the system's `Traits`.
`choose` ranks those that fit in memory, and its `Choice` holds the result for each of three jobs:

- A solve takes the cheapest method. A direct one wins a near tie, since its last digits come free.
- A log-determinant is exact if that costs at most `EXACT_PREMIUM` times its Lanczos estimate.
- Variances are exact if that costs at most `VARIANCE_PREMIUM` times sampling them.

The next few in the ranking are fallbacks, to which `Fallback` moves if CG stalls. The user's `solver` narrows the
offers to that solver's. Where a rough solve will do, a hopeful method may get a short trial first.

A direct method may also run on the dense core of a nearly empty grid, with the strays as a border.

Four kinds of system have their own rule. Coupled classes have two methods of their own. A sharded system takes a fixed
method, since all ranks must choose alike. One too large for any method's vectors is streamed. Terms that lie off the
grid go by Woodbury's identity around the choice for the rest, unless Cholesky or plain CG on the whole costs less.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch

from ...checks import check_choice
from .. import memory
from ..engines import bordered, cost, coupled, peeled, woodbury
from ..engines.candidate import Request
from ..engines.cost import LONGEST_EIGEN, Method
from ..engines.direct import cholesky, empty
from ..engines.direct.eigen import eigen_method
from ..engines.iterative import diagonal
from ..engines.iterative.base import probe_count
from ..engines.iterative.whitened import STREAMED, streamed_method
from ..engines.traits import Traits
from ..interface import Limits
from ..system import System
from . import candidates, solvers
from .history import History
from .reports import Plan

# An exact method is preferred if it costs at most this many times what the estimate would, on the same device.
EXACT_PREMIUM = 3.0
VARIANCE_PREMIUM = 5.0  # larger, since variances are found once and their estimate has only about one digit
ESTIMATE_CALLS = 5000  # that any estimate spends beside its steps: on planning, set-up, draws and checks
VARIANCE_SAMPLES = 64
_LEAST_VECTORS = 18  # grid-sized float64 tensors that the leanest iterative method holds
_WORKSPACE = 3e7  # bytes that BLAS and autograd take on first use
_NEGLIGIBLE = 0.002  # seconds
_DIRECT_PREMIUM = 1.2  # what a direct solve may cost over an iterative one
_PLAIN_DOUBT = 2.0  # plain CG's steps are the least certain, so it must win by this much
_DRAW = 1000  # one normal value
_DRAW_VECTORS = 4  # grid-sized tensors that each draw of a sampled variance holds beside the solver's
_TRIAL_FROM, _TRIAL_STEPS = 1.0, 40  # seconds of the favourite, from which another is tried; and for how long
_EMPTY, _SLOW = 0.02, 3.0  # a share of the cells that is no grid; and seconds from which the plan says so
NO_GRID = (
    "These points form hardly a grid. An approximation would fit: a GridGP with "
    "solver=StateSpace(inducing_points=...), with the times rounded to common steps"
)
_ATTEMPTS = 3  # iterative methods to try in turn
_LAST_RESORT_RATIO, _LAST_RESORT = 1000, 60  # what a direct fallback may cost: times the favourite, plus seconds


@dataclass
class Choice:
    """The methods for one kind of system. It can be reused while only the noise changes, as in Newton's method."""

    for_solving: Callable[[], list[Method]]  # pricing these takes products with K, which a likelihood may not need
    for_determinant: list[Method] | None  # None for the same
    shared: bool  # whether a likelihood's solve uses the determinant's method
    exact: Method | None  # the cheapest that gives exact variances
    logdet: str
    limits: Limits
    history: History = field(default_factory=History)

    @cached_property
    def solving(self) -> list[Method]:
        """The favourite, then its fallbacks."""
        return self.for_solving()

    def settled(self) -> "Choice":
        """With nothing left to price, so that keeping it does not keep its system."""
        self.for_solving = self.solving.copy
        return self

    @property
    def determinant(self) -> list[Method]:
        return self.for_determinant or self.solving

    @property
    def likelihood(self) -> list[Method]:
        """For solves where a log-determinant is wanted too."""
        return self.determinant if self.shared else self.solving

    def favourites(self, system: System, likelihood: bool, posterior: bool) -> list[Method]:
        methods = [self.likelihood[0], self.determinant[0]] if likelihood else []
        if posterior:
            exact = self._for_variances(system)
            methods += [self.solving[0], *([exact] if exact else [])]
        return methods

    def _for_variances(self, system: System) -> Method | None:
        """The method for exact variances on the training grid, unless they are to be sampled."""
        affordable = self.exact is not None and self.exact.setup + self.exact.variance <= self.variance_budget(system)
        return self.exact if affordable else None

    def variance_budget(self, system: System) -> float:
        """What exact variances may cost before they are sampled instead."""
        rates = cost.rates_of(system.device)
        draws = VARIANCE_SAMPLES * (2 * system.flops + _DRAW * rates.traffic * len(system.terms) * system.cells)
        return VARIANCE_PREMIUM * (self._for_draws.solve(VARIANCE_SAMPLES) + draws + ESTIMATE_CALLS * rates.call)

    @property
    def _for_draws(self) -> Method:
        """The method that a sampled variance's many columns move to."""
        return min((m for m in self.solving if not m.trial), key=lambda method: method.solve(VARIANCE_SAMPLES))

    def _likelihood_memory(self) -> float:
        """Bytes for one member. An engine keeps its set-up while another works."""
        solver, determinant = self.likelihood[0], self.determinant[0]
        return determinant.memory + (0 if solver.same_engine(determinant) else solver.memory_for(1))

    def _posterior_memory(self, system: System) -> float:
        """The same for the mean and the variances on the training grid."""
        solver, exact = self.solving[0], self._for_variances(system)
        if solver.preconditioner == STREAMED:
            return solver.memory
        if exact is not None:
            shared = solver.same_engine(exact) and exact.variance_share
            return exact.variance_share * exact.memory + exact.variance_memory + (0 if shared else solver.memory_for(1))
        solver = self._for_draws
        together = column_chunks(system, VARIANCE_SAMPLES, system.cells)[0].stop
        return solver.memory_for(together) + _DRAW_VECTORS * together * cost.DOUBLE * system.cells

    @property
    def exact_logdet(self) -> bool:
        return self.logdet == "auto" and not self.determinant[0].steps

    def describe_logdet(self) -> str:
        first = self.determinant[0]
        if self.exact_logdet:
            return f"exact, by {first.name}"
        if self.logdet == "nystrom":
            return "approximate: Nyström, which is biased"
        if self.logdet == "fiedler":
            return "approximate: Fiedler's upper bound"
        probes = f"{first.probes} probes on {first.label}"
        return f"estimated, with a standard error: an exact part plus Lanczos quadrature, {probes}"

    def plan(self, system: System, approximations: Sequence[str] = (), vectors: int = 0) -> Plan:
        """`vectors` counts the grid-sized tensors that the caller holds beside the engine's."""
        first, terms = self.solving[0], len(system.terms)
        kinds = sorted({factor.kind for term in system.terms for factor in term.factors})
        grid = (
            f"{_dimensions(system)}, {system.observed:,} observed "
            f"({1 - system.observed / system.cells:.0%} gaps), {terms} term{'s' * (terms > 1)}, "
            f"{' and '.join(kinds)} factors"
        ) + f"; {system.members:,} members at once" * (system.members > 1)
        variance = f"sampled from {VARIANCE_SAMPLES} draws, with a Monte Carlo error"
        if (exact := self._for_variances(system)) is not None:
            variance = f"exact, by {exact.name}"
        for_likelihood, for_posterior = (
            system.members * (engines + vectors * cost.DOUBLE * system.cells) + _WORKSPACE
            for engines in (self._likelihood_memory(), self._posterior_memory(system))
        )
        costly = self.determinant[0].likelihood > _SLOW * _second(system) and "strays" not in self.determinant[0].reason
        hopeless = costly and _has_no_grid(system) and not approximations
        if moved := max(factor.moved for term in system.terms for factor in term.factors):
            approximations = [*approximations, f"rounded coordinates moved by up to {moved:.1g} steps onto a lattice"]
        return Plan(
            grid=grid,
            solver=first.name,
            preconditioner=first.preconditioner,
            reason=first.reason + f". {NO_GRID}" * hopeless,
            fallbacks=tuple(method.label for method in self.solving[1:]),
            logdet=self.describe_logdet(),
            exact=self.exact_logdet and not approximations,
            variance=variance,
            memory=max(for_likelihood, for_posterior),
            likelihood_memory=for_likelihood,
            seconds=system.members * self.determinant[0].likelihood / _second(system),
            setup_seconds=system.members * first.setup / _second(system),
            solve_seconds=system.members * (first.fixed + first.column) / _second(system),
            approximations=tuple(approximations),
            steps=self.determinant[0].steps,
        )


def column_chunks(system: System, count: int, size: int) -> list[slice]:
    """Runs of `count` columns of `size` elements, for each member of `system`, that a posterior takes together."""
    return memory.chunks(count, size * system.members, 4 * memory.working_set(system.device))


def _second(system: System) -> float:
    return cost.rates_of(system.device).second


def _direct(traits: Traits, markov: bool) -> list[Method]:
    offered = [candidate for candidate in candidates.DIRECT if markov or candidate.name != "StateSpace"]
    methods = candidates.automatic(offered, traits, Request())
    costly = min((method.likelihood for method in methods), default=math.inf) > _worth(0, traits.rates)
    if markov and costly and (term := peeled.peelable(traits)) is not None:
        rest = Traits(peeled.without(traits.system, term[0]))
        offers = candidates.automatic([c for c in offered if c is not cholesky.CANDIDATE], rest, Request())
        methods += [peeled.around(method, traits, *term) for method in offers]
    if markov and costly and (border := bordered.Border.of(traits.system)) is not None:
        offers = candidates.automatic(
            [c for c in offered if c is not cholesky.CANDIDATE], Traits(border.core), Request()
        )
        methods += [bordered.around(method, border, traits) for method in offers]
    return methods


def _requested(traits: Traits, solver: solvers.Solver, request: Request) -> list[Method]:
    options: dict[str, Any] = {name: getattr(solver, name, None) for name in ("rank", "penalty", "axis", "memory")}
    request = replace(request, **options)
    name = getattr(solver, "preconditioner", None)
    if name == "auto":
        return candidates.automatic(candidates.PRECONDITIONERS, traits, request)
    # A subclass of a solver asks for what its parent does.
    kind = next(kind for kind in type(solver).__mro__ if kind.__module__ == solvers.__name__)
    methods = candidates.named(name or kind.__name__).methods(traits, request)
    return methods if kind is solvers.StateSpace else [min(methods, key=Method.solve)]


def _iterative(traits: Traits, solver: solvers.Solver | None, request: Request) -> list[Method]:
    if solver is not None:
        return _requested(traits, solver, request)
    return candidates.automatic(candidates.ITERATIVE + candidates.PRECONDITIONERS, traits, request)


def _fitting(methods: Sequence[Method], price: Callable[[Method], float], traits: Traits) -> Iterator[Method]:
    """Those that fit in memory, the cheapest first."""
    return (method for method in sorted(methods, key=price) if traits.fits(method.memory))


def _ranked(methods: Sequence[Method], price: Callable[[Method], float], traits: Traits) -> list[Method]:
    """The few cheapest that fit in memory, ending at the first direct one, which cannot stall."""
    ranked, system = [], traits.system
    for method in _fitting(methods, price, traits):
        ranked.append(method)
        if not method.steps:
            break
    if not ranked:
        least = min(methods, key=lambda method: method.memory)
        what = f"{least.name} on a {_dimensions(system)} grid"
        advice = f"{NO_GRID}." if _has_no_grid(system) else "Use a coarser grid or a shorter period."
        memory.require(least.memory, system.device, what, advice)
        return [least]
    iterative = [method for method in ranked if method.steps]
    limit = _LAST_RESORT_RATIO * price(ranked[0]) + _LAST_RESORT * _second(system) if iterative else math.inf
    direct = [method for method in ranked[len(iterative) :] if price(method) < limit]
    return iterative[:_ATTEMPTS] + direct


def _has_no_grid(system: System) -> bool:
    return len(system.shape) > 1 and system.observed < _EMPTY * system.cells


def _dimensions(system: System) -> str:
    return " x ".join(f"{size:,}" for size in system.shape)


def check_options(solver: object, logdet: object) -> None:
    if solver is not None and not isinstance(solver, solvers.Solver):
        raise TypeError(f"solver must be None or an instance from kron_gp.solvers, such as FillGaps(), not {solver!r}.")
    check_choice("logdet", logdet, solvers.LOGDETS)


def _beyond_memory(traits: Traits, solver: solvers.Solver | None) -> bool:
    if solver is not None or not (traits.simple and traits.positive and traits.decomposable) or traits.axes < 2:
        return False
    least = min(_LEAST_VECTORS * cost.DOUBLE * traits.cells, math.inf if traits.gaps else eigen_method(traits).memory)
    return not traits.fits(least)


def _for_shards(traits: Traits, solver: solvers.Solver | None, logdet: str) -> Method:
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
    assert traits.system.sharding is not None
    name = solver.preconditioner
    if name == "auto":
        shape = [size for axis, size in enumerate(traits.system.shape) if axis != traits.system.sharding.axis]
        name = "whitened" if max([*shape, sum(traits.system.sharding.sizes)]) <= LONGEST_EIGEN else "diagonal"
    return candidates.named(name).methods(traits, Request(rank=0))[0]


def _solving_price(method: Method, rates: cost.Rates) -> float:
    """Where the costs are close or tiny, a direct method's last digits come free."""
    if method.steps:
        return method.solve() * (_PLAIN_DOUBT if method.preconditioner == "diagonal" else 1)
    return min(method.solve() / _DIRECT_PREMIUM, method.solve() - _NEGLIGIBLE * rates.second)


def _worth(estimate: float, rates: cost.Rates) -> float:
    """What an exact likelihood may cost, in place of an estimate whose steps cost `estimate`."""
    return EXACT_PREMIUM * (estimate + ESTIMATE_CALLS * rates.call)


def _likelihood_price(method: Method, rates: cost.Rates) -> float:
    return _worth(method.likelihood, rates) if method.steps else method.likelihood


def _trials(iterative: Sequence[Method], favourite: Method, traits: Traits) -> list[Method]:
    """A method to try for a few steps before a costly `favourite`, if any would then have cost much less.

    Expected steps allow for the worst case. Slices need far fewer where the field soon forgets, as weather does.
    """
    if favourite.solve() < _TRIAL_FROM * traits.rates.second:
        return []
    hopeful = [m for m in iterative if m.preconditioner.startswith("slices") and m is not favourite]
    trials = [replace(method.taking(_TRIAL_STEPS), trial=True) for method in hopeful]
    return [method for method in trials if method.solve() < favourite.solve() and traits.fits(method.memory)]


def _with_mapped_terms(traits: Traits, solver: solvers.Solver | None, logdet: str, rest: Choice | None) -> Choice:
    """`rest` is the choice for the terms on the grid, if there are any."""
    bounded, rates = logdet in solvers.BOUNDS, traits.rates
    if rest is None and bounded:
        raise ValueError(f'logdet="{logdet}" needs a term that is a product over the axes. Use "auto".')
    whole: list[Method] = []
    if not bounded and (solver is None or isinstance(solver, solvers.IgnoreGaps)):
        whole = diagonal.CANDIDATE.methods(traits, Request())
        whole += cholesky.CANDIDATE.methods(traits, Request()) if solver is None and logdet == "auto" else []

    def ranked(methods: Sequence[Method], price: Callable[..., float]) -> list[Method]:
        around = [woodbury.around(method, traits, not bounded) for method in methods if traits.positive]
        return _ranked(around + whole, partial(price, rates=rates), traits)

    if rest is None:
        alone = [woodbury.noise_alone(traits)]
        return Choice(
            partial(ranked, alone, _solving_price), ranked(alone, _likelihood_price), True, None, logdet, Limits()
        )
    determinant = ranked(rest.determinant, _likelihood_price)
    return Choice(
        lambda: ranked(rest.solving, _solving_price), determinant, rest.shared, None, rest.logdet, rest.limits
    )


def _for_classes(traits: Traits, logdet: str, limits: Limits) -> Choice:
    exact, iterative = coupled.methods(traits)
    solving = _ranked([exact, iterative], partial(_solving_price, rates=traits.rates), traits)
    offered = [exact, iterative] if logdet == "auto" else [iterative]
    determinant = _ranked(offered, partial(_likelihood_price, rates=traits.rates), traits)
    return Choice(solving.copy, determinant, True, None, logdet, limits)


@memory.full_precision()
def choose(
    system: System,
    solver: solvers.Solver | None = None,
    logdet: str = "auto",
    history: History | None = None,
    tolerance: float | None = None,
) -> Choice:
    """The methods for solves, for the log-determinant and for exact variances, each by its own cost.

    history: what earlier systems of the same model have shown.
    tolerance: the relative residual that will do for solves, in place of the solver's.
    """
    history = history or History()
    choice = _choose(Traits(system), solver, logdet, history, tolerance)
    choice.history = history
    return choice


def _choose(
    traits: Traits, solver: solvers.Solver | None, logdet: str, history: History, tolerance: float | None
) -> Choice:
    system, kept = traits.system, {} if history.kept is None else history.kept

    def iterative_methods(solver: solvers.Solver | None, columns: int) -> list[Method]:
        if solver is None and direct and not traits.fits(traits.factor_bytes):  # even pricing them takes products
            return []
        methods = _iterative(traits, solver, Request(columns, kept=kept))
        return [m.taking(history.steps[m.label]) if m.steps and m.label in history.steps else m for m in methods]

    if not system.observed:
        return Choice(lambda: [empty.METHOD], None, True, empty.METHOD, "auto", Limits())
    if system.coupled:
        return _for_classes(traits, logdet, Limits() if tolerance is None else Limits(tolerance))
    if any(term.mapped for term in system.terms):
        rest = None if system.on_grid is None else choose(system.on_grid, solver, logdet, history, tolerance)
        return _with_mapped_terms(traits, solver, logdet, rest)
    limits = Limits(solver.rtol, solver.max_iter) if isinstance(solver, solvers.IterativeSolver) else Limits()
    limits = limits if tolerance is None else replace(limits, rtol=tolerance)
    if system.sharding is not None or _beyond_memory(traits, solver):
        method = _for_shards(traits, solver, logdet) if system.sharding else streamed_method(traits)
        only = _ranked([method], Method.solve, traits)
        return Choice(lambda: only, None, True, None, logdet, limits)

    automatic, fixed = solver is None, isinstance(solver, solvers.Eigen | solvers.StateSpace)
    complete, rates = traits.simple and not traits.gaps, traits.rates
    tiny = complete and eigen_method(traits).likelihood <= _NEGLIGIBLE * rates.second  # a filter takes longer to price
    direct = _requested(traits, solver, Request()) if solver and fixed else _direct(traits, automatic and not tiny)
    by_variance = sorted(direct, key=lambda method: method.setup + method.variance)
    # A filter that was asked for makes do with the memory that there is, by recomputing its gains.
    exact = next((m for m in by_variance if traits.fits(m.memory + (0 if fixed else m.variance_memory))), None)
    if logdet == "lanczos" and complete:
        logdet = "auto"  # the split leaves nothing to estimate

    solving_price, likelihood_price = (partial(price, rates=rates) for price in (_solving_price, _likelihood_price))
    unbeatable = _worth(0, rates)  # no estimate need be priced against a method that costs less
    settled = fixed or (automatic and complete and traits.decomposition <= unbeatable)

    @memory.full_precision()
    @torch.no_grad()
    def solving() -> list[Method]:
        if settled or (automatic and any(solving_price(method) <= 0 for method in direct)):
            return _ranked(direct, solving_price, traits)
        iterative = iterative_methods(solver, 1)
        ranked = _ranked(iterative + (direct if automatic else []), solving_price, traits)
        return _trials(iterative, ranked[0], traits) + ranked if automatic and tolerance is not None else ranked

    if logdet in solvers.BOUNDS:
        return Choice(solving, None, True, exact, logdet, limits)
    quick = [method for method in direct if method.likelihood <= unbeatable]
    if logdet == "auto" and (settled or any(_fitting(quick, likelihood_price, traits))):
        determinant = _ranked(direct, likelihood_price, traits)
    else:
        estimates = iterative_methods(None if fixed else solver, probe_count(system.cells))
        determinant = _ranked(estimates + (direct if logdet == "auto" else []), likelihood_price, traits)
    shared = automatic or all(bool(method.steps) != fixed for method in determinant)
    return Choice(solving, determinant, shared, exact, logdet, limits)


def offers(system: System) -> list[Method]:
    """Every method that `choose` would weigh for a likelihood, whatever its cost. It is for measuring the planner."""
    traits = Traits(system)
    return _direct(traits, True) + _iterative(traits, None, Request(probe_count(system.cells)))


def joint_options(options: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The `solver` and `logdet` of a sum, from its parts'. Those that choose must agree."""
    joint = {}
    for name, default in (("solver", None), ("logdet", "auto")):
        chosen = {part[name] for part in options} - {default}
        if len(chosen) > 1:
            raise ValueError(f"One model is given {name}={chosen.pop()!r} and {name}={chosen.pop()!r}. Choose one.")
        joint[name] = chosen.pop() if chosen else default
    return joint
