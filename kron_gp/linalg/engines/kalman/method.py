"""Which Kalman engine a system gets, and what it costs."""

import math

import torch
from torch import Tensor

from ... import memory
from ...factors.base import LowRankFactor
from ...interface import Limits
from ...recall import recalled, sorting
from ...system import System
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .features import FeatureKalman
from .parallel import ParallelKalman
from .recursions import MOST_GAINS, Kalman
from .sites import SiteKalman, sites_needed
from .swept import SweptKalman

_DIAGONAL_STEP, _FULL_STEP = 60, 400  # moving one entry of the state covariance through a transition
_SETUP_CALLS = 100
_FILTER_CALLS, _SOLVE_CALLS, _ADJOINT_CALLS, _SMOOTHER_CALLS = 15, 12, 45, 70  # for each time step
_ADJOINT_FILTERS, _SMOOTHER_FILTERS = 2.3, 3.5  # their arithmetic, in filter passes
_SOLVE_FLOPS, _SOLVE_PASSES = 8, 10  # for each entry of the gains; for each cell
_SWEPT_SHARE = 0.4  # of those operations, that the filter for one state takes
_WORKING_COVARIANCES = 8  # beside the checkpoints and one segment's replay
_CELL_BYTES = 100
_SINGLE_UP_TO = 3e3  # the prior variance over the noise, up to which float32 keeps about three digits of a gain
# In parallel over time.
_SWEEP_CALLS, _MEAN_CALLS, _BACKWARD_CALLS = 16, 8, 25  # for each step of a block
_LEVEL_CALLS, _JOIN_CALLS = 25, 60  # for each level of a scan: a linear one; that which joins the blocks
_PARALLEL_SETUP_CALLS = 150
_SWEEP_PASSES, _MEAN = 4, 2  # over the covariance in a step; over the gains in a solve
# Small matrices: how far below the rate; entries that any costs; each factorisation.
_SLOW, _SMALL, _LAPACK = 2, 40, 4e4
_JOIN, _JOIN_SMALL = 60, 120  # joining a block to the rest, in S³ and in small products
_LIVE, _SPILL = 2, 1.3  # covariances of a block that a step works on; the cost where all blocks' exceed the cache
_PRODUCT_SHARE = 0.6  # of the factors' bytes, that the mean's product takes without a gradient
_PARTING = 2
_BLOCK_COVARIANCES, _SHORTEST_BLOCK = 16, 4


@recalled
def _observed_schedules(mask: Tensor, axis: int, times: Tensor | None) -> Tensor:
    observed = mask.movedim(axis, 0).reshape(mask.shape[axis], -1)
    observed = observed if times is None else observed[sorting(times)]
    forwards, backwards = sites_needed(observed), sites_needed(observed.flip(0)).flip(0)
    return torch.stack([memory.count(observed, 1), forwards, backwards]).cpu().double()


def _schedules(traits: Traits, axis: int) -> tuple[Tensor, Tensor]:
    """On the host, in time order: observed cells in each slice, and the sites that a filter needs in either direction.

    For a batch, a cell counts if its first member observes it.
    """
    system, length = traits.system, traits.system.shape[axis]
    if system.mask is None:
        counts = torch.full((length,), system.cells // length, dtype=torch.float64, device="cpu")
        return counts, counts[None]
    mask, times = system.mask[0] if system.batch else system.mask, system.terms[0].factors[axis].times
    schedules = _observed_schedules(mask, axis, times)
    return schedules[0], schedules[1:]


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


def _site_engine(system: System, axis: int, budget: float | None, steering: bool) -> Kalman:
    timeline = system.terms[0].factors[axis].timeline
    scalar = len(system.terms) == 1 and timeline is not None and timeline.process.size == 1
    engine = SweptKalman if scalar and system.uniform and system.noise > 0 else SiteKalman
    single = steering and sum(term.mean_variance for term in system.terms) < _SINGLE_UP_TO * system.noise.min()
    return engine(system, axis, budget, dtype=torch.float32 if single else torch.float64)


def _sequential(traits: Traits, axis: int, budget: float | None, assumed_states: int) -> Method:
    system, length, rates = traits.system, traits.system.shape[axis], cost.rates_of(traits.system.device)
    processes = [timeline.process for term in system.terms if (timeline := term.factors[axis].timeline)]
    diagonal = not assumed_states and all(process.diagonal for process in processes)
    transition = _DIAGONAL_STEP if diagonal else _FULL_STEP
    counts, schedules = _schedules(traits, axis)
    sites, states = traits.cells // length, assumed_states or sum(process.size for process in processes)
    if (features := _feature_count(system, axis)) is not None:
        sites, schedules = features, torch.full_like(counts[None], features)
        states = max(process.size for process in processes)

    # Operations, and entries of the gains: in either direction, and with every site in the state throughout.
    sizes = torch.cat([schedules, torch.full_like(schedules[:1], sites)]) * states
    seen = counts.minimum(sizes)
    operations = ((2 * seen + transition * rates.traffic) * sizes**2 + 4 * seen**2 * sizes + 2 * seen**3).sum(1)
    entries = ((seen + sizes) * (seen if features is None else seen + sizes)).sum(1)
    *directions, (smoothing, smoother_gains) = torch.stack([operations, entries], 1).tolist()
    (flops, gains), size = min(directions), sites * states
    smoothing += 2 * length * sites * size**2 / 3
    covariances = cost.DOUBLE * size**2 * (2 * math.sqrt(length) + _WORKING_COVARIANCES)
    kept = min(cost.DOUBLE * gains, math.inf if budget is None else budget)
    # Variances take a second filter, with every site in its state.
    smoother = covariances + min(cost.DOUBLE * smoother_gains, MOST_GAINS if budget is None else budget)

    def build(system: System, limits: Limits) -> Kalman:
        if features is not None:
            return FeatureKalman(system, axis, budget)
        return _site_engine(system, axis, budget, limits.steering)

    return Method(
        name="StateSpace",
        preconditioner="none",
        build=build,
        reason=f"axis {axis} is Markov: {length:,} Kalman steps on a state of {size:,}, whatever the gaps",
        setup=flops + (_FILTER_CALLS * length + _SETUP_CALLS) * rates.call,
        column=_SOLVE_FLOPS * gains * (_SWEPT_SHARE if states == 1 and system.uniform else 1)
        + _SOLVE_PASSES * rates.sweep * traits.cells,
        memory=covariances + kept + _CELL_BYTES * traits.cells + traits.factor_bytes,
        fixed=rates.read * gains + _SOLVE_CALLS * length * rates.call,
        logdet=_ADJOINT_FILTERS * flops + _ADJOINT_CALLS * length * rates.call,
        variance=_SMOOTHER_FILTERS * smoothing + _SMOOTHER_CALLS * length * rates.call,
        variance_memory=smoother + _CELL_BYTES * traits.cells,
        variance_share=0,
        batched=False,
    )


def _parallel(traits: Traits, axis: int, states: int) -> Method:
    rates, length = traits.rates, traits.system.shape[axis]
    sites = traits.cells // length
    size = sites * states
    # For one step of one block: a pass over the covariance, a product with a gain, and the innovation's factorisation.
    moving = rates.sweep * (size**2 + _SMALL)
    product = _SLOW * (2 * sites * size**2 + _SMALL * rates.sweep)
    inner = _SLOW * (2 * sites**2 * size + _SMALL * rates.sweep) + (_LAPACK * rates.traffic if sites > 1 else 0)
    sweep, mean = (
        (_SWEEP_PASSES if states > 1 else 1) * moving + product + 2 * inner,
        _MEAN * rates.sweep * (sites * size + _SMALL),
    )
    join = _JOIN * _SLOW * size**3 + _JOIN_SMALL * _SMALL * rates.sweep

    def priced(blocks: int) -> Method:
        span, levels = -(-length // blocks), math.log2(blocks)
        twice = 2 if blocks > 1 else 1
        spilled = _SPILL if traits.members * blocks * _LIVE * cost.DOUBLE * size**2 > rates.cache else 1
        filtering = spilled * length * (sweep + (twice - 1) * (2 * sweep + product)) + (blocks - 1) * join
        backward = spilled * length * (2 * sweep + inner)
        return Method(
            name="StateSpace",
            preconditioner="none",
            build=lambda system, _: ParallelKalman(system, axis, blocks),
            reason=f"axis {axis} is Markov: {length:,} Kalman steps on a state of {size:,}, in runs of {span:,}",
            setup=filtering + (_SWEEP_CALLS * twice * span + _JOIN_CALLS * levels + _PARALLEL_SETUP_CALLS) * rates.call,
            column=twice * length * (_SOLVE_PASSES * rates.sweep * size + _SOLVE_FLOPS * sites * (size + 2 * sites)),
            memory=cost.DOUBLE
            * ((length + _BLOCK_COVARIANCES * blocks) * size**2 + length * sites * (size + 2 * sites))
            + _CELL_BYTES * traits.cells * states,
            fixed=twice * (length * mean + (_MEAN_CALLS * span + _LEVEL_CALLS * levels) * rates.call),
            logdet=backward + (_BACKWARD_CALLS * span + _LEVEL_CALLS * math.log2(length + 1)) * rates.call,
            family="StateSpace, parallel",
            variance_memory=_PRODUCT_SHARE * traits.factor_bytes,
            variance=backward + length * product + _BACKWARD_CALLS * span * rates.call,
        )

    counts = [2**power for power in range(length.bit_length()) if not power or _SHORTEST_BLOCK * 2**power <= length]
    return min(map(priced, counts), key=lambda method: method.likelihood)


def kalman_methods(traits: Traits, axis: int, budget: float | None = None, assumed_states: int = 0) -> list[Method]:
    """`budget` is bytes of gains to keep. `assumed_states` for each site stand in for a kernel that is not Markov."""
    system, sequential = traits.system, _sequential(traits, axis, budget, assumed_states)
    if _feature_count(system, axis) is not None:
        return [sequential]
    timelines = [timeline for term in system.terms if (timeline := term.factors[axis].timeline)]
    parallel = _parallel(traits, axis, assumed_states or sum(timeline.process.size for timeline in timelines))
    if budget is not None and parallel.memory * traits.members > budget:
        return [sequential]
    # The sequential filter would part a batch, so it must be clearly better.
    together = system.batch and parallel.likelihood < _PARTING * sequential.likelihood
    return [parallel] if together and traits.fits(parallel.memory) else [sequential, parallel]


def _methods(traits: Traits, request: Request) -> list[Method]:
    axes = traits.markov_axes if request.axis is None else [request.axis % traits.axes]
    if not axes or not set(axes) <= set(traits.markov_axes):
        raise ValueError("StateSpace needs an axis along which every term's kernel has a state-space form.")
    return [method for axis in axes for method in kalman_methods(traits, axis, request.memory)]


CANDIDATE = Candidate("StateSpace", _methods, lambda traits: traits.positive and bool(traits.markov_axes))
