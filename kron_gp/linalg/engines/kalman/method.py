"""Which Kalman engine a system gets, and what it costs."""

import math

from ...factors.low_rank import LowRankFactor
from ...system import System
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .features import FeatureKalman
from .sites import SiteKalman, sites_needed

_DIAGONAL_STEP, _FULL_STEP = 60, 400  # moving one entry of the state covariance through a transition
_SETUP_CALLS = 100
_FILTER_CALLS, _SOLVE_CALLS, _ADJOINT_CALLS, _SMOOTHER_CALLS = 15, 12, 45, 70  # for each time step
_ADJOINT_FILTERS, _SMOOTHER_FILTERS = 2.3, 3.5  # their arithmetic, in filter passes
_SOLVE_FLOPS, _SOLVE_PASSES = 8, 10  # for each entry of the gains; for each cell
_WORKING_COVARIANCES = 8  # beside the checkpoints and one segment's replay
_CELL_BYTES = 100


def _schedules(traits: Traits, axis: int) -> tuple[list[int], list[list[int]]]:
    """In time order: observed cells in each slice, and the sites that a filter needs, in either direction."""
    system = traits.system
    if system.mask is None:
        counts = traits.slice_counts(axis)
        return counts, [counts]
    observed = system.mask.movedim(axis, 0).reshape(system.shape[axis], -1)
    if (times := system.terms[0].factors[axis].times) is not None:
        observed = observed[times.argsort()]
    forwards, backwards = sites_needed(observed), sites_needed(observed.flip(0)).flip(0)
    return observed.count_nonzero(1).tolist(), [forwards.tolist(), backwards.tolist()]


def _feature_count(system: System, axis: int) -> int | None:
    """The features of all terms, if every factor but the time's is low-rank."""
    total = 0
    for term in system.terms:
        space = [factor for other, factor in enumerate(term.factors) if other != axis]
        ranks = [factor.features.shape[1] for factor in space if isinstance(factor, LowRankFactor)]
        if not space or len(ranks) < len(space):
            return None
        total += math.prod(ranks)
    return total


def kalman_method(traits: Traits, axis: int, budget: float | None = None, assumed_states: int = 0) -> Method:
    """`budget` is bytes of gains to keep. `assumed_states` for each site stand in for a kernel that is not Markov."""
    system, length = traits.system, traits.system.shape[axis]
    processes = [timeline.process for term in system.terms if (timeline := term.factors[axis].timeline)]
    diagonal = not assumed_states and all(process.diagonal for process in processes)
    transition = _DIAGONAL_STEP if diagonal else _FULL_STEP
    counts, schedules = _schedules(traits, axis)
    sites, states = traits.cells // length, assumed_states or sum(process.size for process in processes)
    engine: type[SiteKalman | FeatureKalman] = SiteKalman
    if (features := _feature_count(system, axis)) is not None:
        engine, sites, schedules = FeatureKalman, features, [[features] * length]
        states = max(process.size for process in processes)

    def filtering(active: list[int]) -> tuple[float, float]:
        """Operations, and entries of the gains, with `active` sites in the state at each step."""
        flops = entries = 0
        for count, held in zip(counts, active, strict=True):
            size = held * states
            seen = min(count, size)
            flops += (2 * seen + transition) * size**2 + 4 * seen**2 * size + 2 * seen**3
            entries += (seen + size) * (seen + size if engine is FeatureKalman else seen)
        return flops, entries

    flops, gains = min(map(filtering, schedules))
    size = sites * states
    smoothing = filtering([sites] * length)[0] + 2 * length * sites * size**2 / 3
    covariances = cost.DOUBLE * size**2 * (2 * math.sqrt(length) + _WORKING_COVARIANCES)
    kept = min(cost.DOUBLE * gains, math.inf if budget is None else budget)
    return Method(
        name="StateSpace",
        preconditioner="none",
        build=lambda system, _: engine(system, axis, budget),
        reason=f"axis {axis} is Markov: {length:,} Kalman steps on a state of {size:,}, whatever the gaps",
        setup=flops + (_FILTER_CALLS * length + _SETUP_CALLS) * cost.CALL,
        column=_SOLVE_FLOPS * gains + _SOLVE_PASSES * cost.PASS * traits.cells,
        memory=covariances + kept + _CELL_BYTES * traits.cells + traits.factor_bytes,
        fixed=cost.READ * gains + _SOLVE_CALLS * length * cost.CALL,
        logdet=_ADJOINT_FILTERS * flops + _ADJOINT_CALLS * length * cost.CALL,
        variance=_SMOOTHER_FILTERS * smoothing + _SMOOTHER_CALLS * length * cost.CALL,
    )


def _methods(traits: Traits, request: Request) -> list[Method]:
    axes = traits.markov_axes if request.axis is None else [request.axis % traits.axes]
    if not axes or not set(axes) <= set(traits.markov_axes):
        raise ValueError("StateSpace needs an axis along which every term's kernel has a state-space form.")
    return [kalman_method(traits, axis, request.memory) for axis in axes]


CANDIDATE = Candidate("StateSpace", _methods, lambda traits: traits.positive and bool(traits.markov_axes))
