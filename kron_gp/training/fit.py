"""`fit`: hyperparameters with no tuning."""

import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial, singledispatch
from typing import Any

import torch
from gpytorch.kernels import IndexKernel
from gpytorch.models import ExactGP
from torch import Tensor
from tqdm.auto import tqdm

from ..checks import check_count
from ..dropin.problem import problem_of, training_in_float64
from ..inference.problem import Pose, Problem, WarmStart
from ..linalg import deadline, memory, threads
from ..linalg.errors import ApproximationWarning, ConvergenceError
from ..models.grid_gp import GridGP
from . import pilot, search
from .climb import FitResult, climb
from .conditionals import Conditionals
from .initial import start_from_data
from .newton import Ascent, Progress
from .objective import Objective, independent_members
from .parameters import bounded_by_priors, widened

_PILOT_STEPS = 30
# The default tolerance in nats: for each observed cell, at least and at most. Chance alone puts the true parameters
# half a nat below the maximum for each of them.
_CELL_TOLERANCE, LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-6, 0.01, 0.25
_LAST_STEP = 20  # times the tolerance: a Newton step that promises less ends within the tolerance
# The objective after each step (None for a step on a pilot), and whether it has converged.
Steps = Generator[tuple[float | None, bool], None, None]


def _check_outputs(problem: Problem) -> None:
    """Nothing would move the random loadings of an output without data, so its predictions would be confident noise."""
    for leaf in problem.leaves:
        for axis, factor in enumerate(leaf.factors if leaf.own is None and leaf.separable else ()):
            if (
                isinstance(factor, IndexKernel)
                and factor.covar_factor.requires_grad
                and not list(factor.named_priors())
            ):
                seen = problem.axes[axis][pilot.counts_along(problem, axis) > 0, 0].long().tolist()
                if problem.sharding is None and (
                    unseen := sorted(set(range(factor.covar_factor.shape[-2])) - set(seen))
                ):
                    raise ValueError(
                        f"Output {unseen[0]} has no observation, so its covariance with the others cannot be learned. "
                        "Leave it out, or give the IndexKernel a prior or fixed parameters."
                    )


def _observed(pose: Pose) -> int:
    with torch.no_grad():
        return int(memory.count(pose(None).mask))


def _lead(
    objective: Objective, tolerance: float, result: FitResult, guide: Tensor | None
) -> Generator[tuple[None, bool], None, Progress | None]:
    """Climb a stand-in. Its last, short step is left for the next objective to judge, and so is any failure."""
    last, objective.leads = None, True
    with contextlib.suppress(ConvergenceError), contextlib.closing(climb(objective, tolerance, result, guide)) as steps:
        for last in itertools.islice(steps, _PILOT_STEPS):  # noqa: B007
            yield None, False
    if last is not None and last.ascent is not None:
        objective.parameters.set(last.ascent.ahead())
    return last


def pilot_steps(
    model: Any, pose: Pose, result: FitResult, members: int = 1, nested: bool = False
) -> Generator[tuple[None, bool], None, Tensor | None]:
    """Fit cheap stand-ins, so that few steps are left for the problem itself. Returns a guide for those.

    members: as for `Objective`.
    nested: whether `pose` is itself a pilot's.
    """
    guide, growth = None, 1.0
    if pilot.suits_conditionals(model, pose):
        objective: Objective = Conditionals(model, pose)
    elif (part := pilot.pilot_for(model, pose, nested)) is not None:
        guide = yield from pilot_steps(model, part, result, members, nested=True)
        objective, growth = Objective(model, part, members, steering=True), _observed(pose) / _observed(part)
    else:
        return None
    # A nat of a part is many of the whole, and its steps are cheap.
    last = yield from _lead(objective, objective.pilot_tolerance / (1 if nested else growth**0.5), result, guide)
    return None if last is None or last.information is None else growth * last.information


def _within_effort(model: Any, pose: Pose, effort: float, result: FitResult) -> Objective | None:
    """A stand-in to end on, if the whole costs more than `effort`. `result` is told which."""
    with torch.no_grad():
        if pilot.seconds(pose(None)) <= effort:
            return None
    if not pilot.can_be_cut(pose):
        raise ValueError("effort fits on part of the data, which a sharded grid or a learned axis does not allow.")
    if pilot.suits_conditionals(model, pose, on_any_map=True):
        result.pilot = "a sample of Vecchia's conditionals"
        return Conditionals(model, pose)
    if (part := pilot.affordable(pose, effort)) is None:
        return None
    result.pilot = f"{_observed(part):,} of {_observed(pose):,} observed cells"
    return Objective(model, part, independent_members(model, part), steering=True)


@dataclass(frozen=True)
class Request:
    """The options of `fit` that a model's steps need."""

    tolerance: float | None
    effort: float | None
    max_iter: int


def _default_tolerance(model: Any, pose: Pose, members: int) -> float:
    if getattr(model, "sharding", None) is not None:  # each rank knows only its own cells
        return LEAST_TOLERANCE
    return min(max(_CELL_TOLERANCE * _observed(pose) / members, LEAST_TOLERANCE), _MOST_TOLERANCE)


def _steps(model: Any, own_pose: Pose, request: Request, result: FitResult) -> Steps:
    """For any model that poses a `Problem`."""
    shared = WarmStart(kept={})  # so that planning finds each fact about the gaps once

    def pose(warm: WarmStart | None) -> Problem:
        return own_pose(warm or shared)

    with torch.no_grad():
        if getattr(model, "sharding", None) is None and not _observed(pose):
            raise ValueError("y has no observed cell, so there is nothing to fit.")
        _check_outputs(pose(None))
    started = start_from_data(model, pose)
    guide: Tensor | None = None
    led: Ascent | None = None
    objective = None if request.effort is None else _within_effort(model, pose, request.effort, result)
    objective = objective or Objective(model, pose, independent_members(model, pose))
    start, members = objective.parameters.get(), math.prod(objective.parameters.batch)
    tolerance = request.tolerance or _default_tolerance(model, pose, members)
    if result.pilot is not None:
        tolerance = max(tolerance, objective.pilot_tolerance)
    elif pilot.can_be_cut(pose):
        thorough = request.max_iter >= search.STEPS
        if started.parameters:  # otherwise these would only undo the work of an earlier fit
            if request.effort is None and thorough:
                with contextlib.closing(search.search(model, pose, started)) as rough:
                    yield from ((None, False) for _ in rough)
            guide = yield from pilot_steps(model, pose, result, members)
        if thorough and pilot.is_quicker_in_float32(pose):
            steering = Objective(model, pose, members, steering=True)
            last = yield from _lead(steering, _LAST_STEP * tolerance, result, guide)
            led = last.ascent if last is not None and last.converged else None
    # If the first evaluation took far more steps than planned, the plan has learned that, and may now want a pilot.
    unpiloted = bool(started.parameters) and result.pilot is None and guide is None and led is None
    with contextlib.closing(climb(objective, tolerance, result, led or guide, start)) as steps:
        first = next(steps)
        if first.converged or not (unpiloted and objective.warm.steps and pilot.can_be_cut(pose)):
            yield from _reported(itertools.chain([first], steps), objective, result)
            return
    yield first.value, False
    guide = yield from pilot_steps(model, pose, result, members)
    with contextlib.closing(climb(objective, tolerance, result, guide, start)) as steps:
        yield from _reported(steps, objective, result)


def _reported(steps: Iterator[Progress], objective: Objective, result: FitResult) -> Steps:
    for step in steps:
        if isinstance(objective.model, GridGP) and result.pilot is None:
            objective.model.diagnostics = objective.diagnostics
        yield step.value, step.converged


@singledispatch
def fitting_steps(model: object, request: Request, result: FitResult) -> Steps:
    """A model's steps. Each kind of model registers its own, and may add to `result`."""
    raise TypeError(f"fit takes a GridGP, a GPFA, a LaplaceGP or an ExactGP, not {type(model).__name__}.")


@fitting_steps.register
def _fit_grid(model: GridGP, request: Request, result: FitResult) -> Steps:
    with bounded_by_priors(model):
        yield from _steps(model, model.as_problem, request, result)


@fitting_steps.register
def _fit_rows(model: ExactGP, request: Request, result: FitResult) -> Steps:
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("fit needs a model with training data.")
    with training_in_float64(model), bounded_by_priors(model):
        yield from _steps(model, partial(problem_of, model), request, result)


def _until(steps: Steps, seconds: float | None) -> Iterator[tuple[float | None, bool]]:
    """`steps`, which raise `OutOfTime` from within a solve once so many `seconds` have passed."""
    end = time.perf_counter() + (seconds or math.inf)
    while True:
        with deadline.after(end - time.perf_counter()), threads.on_free_cores():
            step = next(steps, None)
        if step is None:
            return
        yield step


@memory.full_precision()
def fit(
    model: Any,
    *,
    effort: float | None = None,
    max_iter: int = 200,
    tolerance: float | None = None,
    max_time: float | None = None,
    progress: bool = True,
) -> FitResult:
    """Learn a model's hyperparameters, in place, by maximising the marginal likelihood plus the priors.

    Hyperparameters left at GPyTorch's defaults start from the data, and frozen ones stay. It warns if it has to stop
    before it converges. Ctrl-C keeps the best parameters so far. A `GPFA` maximises its bound.

    Args:
        model: a `GridGP`, a `GPFA`, a `LaplaceGP` or an `ExactGP`.
        effort: None climbs to the maximum. A number is what one step may cost, in the seconds of `plan()`. A model that
            costs more is fitted on part of its data, and the result's `pilot` says on which, without a warning.
        max_iter: the most steps.
        tolerance: it has converged when a further step promises under this many nats or, with over 24 parameters, when
            four steps have each gained about that little. By default it is 0.01, rising with the data to 0.25 at
            250,000 observed cells.
        max_time: seconds after which it stops, within a solve too, at the best point so far.
        progress: whether to show a progress bar.

    Returns:
        How it ended, with the parameters and their standard errors.

    Raises:
        ValueError: if there is no observation, or an output has none.
        ConvergenceError: if the likelihood cannot be evaluated at the start.

    Examples:
        >>> import numpy, kron_gp as kg
        >>> from gpytorch.kernels import MaternKernel, ScaleKernel
        >>> y = numpy.sin(numpy.arange(6)[:, None] + numpy.arange(20) / 3)
        >>> y += numpy.random.default_rng(0).normal(0, 0.1, y.shape)
        >>> model = kg.GridGP([range(6), range(20)], y, ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel())))
        >>> kg.fit(model, progress=False).converged
        True
    """
    check_count("max_iter", max_iter, 0)
    for name, limit in (("effort", effort), ("tolerance", tolerance), ("max_time", max_time)):
        if limit is not None and not limit > 0:
            raise ValueError(f"{name} must be positive, not {limit}.")
    result, started = FitResult(), time.perf_counter()
    # Ranks must stop together, and a GPFA's sweep cannot be left half done.
    own_clock = getattr(model, "sharding", None) is not None or not isinstance(model, GridGP | ExactGP)
    steps = fitting_steps(model, Request(tolerance, effort, max_iter), result)
    with widened(model), torch.enable_grad(), tqdm(desc="fit", unit=" steps", disable=not progress, leave=False) as bar:
        try:
            result.status = "stalled"
            for value, converged in _until(steps, None if own_clock else max_time):
                result.history += [] if value is None else [value]
                bar.set_postfix_str("starting" if value is None else f"{value:,.2f} nats", refresh=False)
                bar.update()
                late = time.perf_counter() - started > (max_time or math.inf)
                if max_time and (sharding := getattr(model, "sharding", None)):  # all ranks must stop together
                    late = bool(sharding.largest(model.y.new_tensor(late)))
                if converged or late or len(result.history) > max_iter:
                    result.status = "converged" if converged else "max_time" if late else "max_iter"
                    break
        except deadline.OutOfTime:
            result.status = "max_time"
        except KeyboardInterrupt:
            result.status = "interrupted"
        finally:
            steps.close()
    result.seconds = time.perf_counter() - started
    if result.converged and result.pilot is not None:
        result.status = "pilot"
    elif not result.converged:
        warnings.warn(f"fit stopped before converging: {result.status}.", ApproximationWarning, stacklevel=2)
    return result
