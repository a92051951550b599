"""`fit`: hyperparameters with no tuning."""

import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import partial, singledispatch
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from tqdm.auto import tqdm

from ..checks import check_count
from ..dropin.problem import problem_of, training_in_float64
from ..inference.problem import Pose, Problem, WarmStart
from ..linalg import lapack, memory
from ..linalg.errors import ApproximationWarning
from ..models.grid_gp import GridGP
from . import pilot
from .conditionals import Conditionals
from .initial import start_from_data
from .newton import Progress, ascend
from .objective import Objective
from .parameters import widened

_PILOT_STEPS = 30
# The objective after each step (None for a step on a pilot), and whether it has converged.
Steps = Generator[tuple[float | None, bool], None, None]


@dataclass
class FitResult:
    """`status` is "converged", "max_iter", "max_time", "stalled" or "interrupted".

    It is "pilot" if the fit converged on a stand-in, as its `effort` required. `pilot` then says on which, and the
    history and the standard errors are the stand-in's.
    """

    status: str = "max_iter"
    history: list[float] = field(default_factory=list)  # the objective in nats, from the start on
    seconds: float = 0.0
    parameters: dict[str, Tensor] = field(default_factory=dict)
    standard_errors: dict[str, Tensor] = field(default_factory=dict)  # from the curvature; rough
    pilot: str | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def __str__(self) -> str:
        steps = max(len(self.history) - 1, 0)
        lines = [f"{self.status} after {steps} steps and {self.seconds:.1f} s"]
        lines[0] += f", at {self.history[-1]:,.2f} nats" if self.history else ""
        lines[0] += f", on {self.pilot}" if self.pilot else ""
        for name, value in self.parameters.items():
            if value.numel() <= 4:
                error = self.standard_errors.get(name)
                shown = ", ".join(f"{number:.4g}" for number in value.flatten().tolist())
                lines.append(
                    f"  {name} = {shown}"
                    + (f" ± {float(error):.2g}" if error is not None and error.numel() == 1 else "")
                )
        return "\n".join(lines)

    __repr__ = __str__


def climb(
    objective: Objective, tolerance: float, result: FitResult, guide: Tensor | None
) -> Generator[Progress, None, None]:
    """Yields each step. However it ends, the best point stays in place."""
    parameters = objective.parameters
    best, curvature = parameters.get(), None
    if not parameters.size:
        yield Progress(best, objective.evaluate(best).value, 0.0, None, True)
        return
    memory.require(
        48 * parameters.size**2, best.device, f"fit() on {parameters.size:,} parameters", "Use a torch optimiser."
    )
    try:
        for progress in ascend(objective, tolerance, guide):
            best, curvature = progress.vector, progress.information
            yield progress
    finally:
        parameters.set(best)
        result.parameters = {name: value.detach().clone() for name, value in parameters.values().items()}
        if curvature is not None:
            errors = _standard_errors(curvature, parameters.slopes())
            result.standard_errors = dict(zip(result.parameters, parameters.split(errors), strict=True))


def _standard_errors(curvature: Tensor, slopes: Tensor) -> Tensor:
    """Infinite for a parameter that has no effect on the objective."""
    informed = curvature.diagonal() > 1e-200
    scale = torch.where(informed, curvature.diagonal(), torch.inf).rsqrt()
    values, vectors = lapack.eigh(curvature * scale * scale[:, None] + torch.diag((~informed).to(curvature)))
    errors = (vectors.square() / values.clamp_min(1e-12)).sum(1).sqrt() * scale * slopes
    return torch.where(informed, errors, torch.inf)


def _observed(pose: Pose) -> int:
    with torch.no_grad():
        return int(memory.count(pose(None).mask))


def pilot_steps(model: Any, pose: Pose, result: FitResult) -> Generator[tuple[None, bool], None, Tensor | None]:
    """Fit cheap stand-ins, so that few steps are left for the problem itself. Returns a guide for those."""
    guide, growth = None, 1.0
    if pilot.suits_conditionals(model, pose):
        objective: Objective = Conditionals(model, pose)
    elif (part := pilot.pilot_for(model, pose)) is not None:
        guide = yield from pilot_steps(model, part, result)
        objective, growth = Objective(model, part), _observed(pose) / _observed(part)
    else:
        return None
    with contextlib.closing(climb(objective, objective.pilot_tolerance, result, guide)) as steps:
        for step in itertools.islice(steps, _PILOT_STEPS):
            guide = None if step.information is None else growth * step.information
            yield None, False
    return guide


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
    return Objective(model, part)


@dataclass(frozen=True)
class Request:
    """The options of `fit` that a model's steps need."""

    tolerance: float
    effort: float | None


def _steps(model: Any, own_pose: Pose, request: Request, result: FitResult) -> Steps:
    """For any model that poses a `Problem`."""
    shared = WarmStart(kept={})  # so that planning finds each fact about the gaps once

    def pose(warm: WarmStart | None) -> Problem:
        return own_pose(warm or shared)

    fresh, guide, tolerance = start_from_data(model, pose), None, request.tolerance
    objective = None if request.effort is None else _within_effort(model, pose, request.effort, result)
    if objective is None:
        objective = Objective(model, pose)
        if fresh and pilot.can_be_cut(pose):  # pilots would only undo the work of an earlier fit
            guide = yield from pilot_steps(model, pose, result)
    elif isinstance(objective, Conditionals):
        tolerance = max(tolerance, objective.pilot_tolerance)
    with contextlib.closing(climb(objective, tolerance, result, guide)) as steps:
        for step in steps:
            if isinstance(model, GridGP) and result.pilot is None:
                model.diagnostics = objective.diagnostics
            yield step.value, step.converged


@singledispatch
def fitting_steps(model: object, request: Request, result: FitResult) -> Steps:
    """A model's steps. Each kind of model registers its own, and may add to `result`."""
    raise TypeError(f"fit takes a GridGP, a GPFA, a LaplaceGP or an ExactGP, not {type(model).__name__}.")


@fitting_steps.register
def _fit_grid(model: GridGP, request: Request, result: FitResult) -> Steps:
    return _steps(model, model.as_problem, request, result)


@fitting_steps.register
def _fit_rows(model: ExactGP, request: Request, result: FitResult) -> Steps:
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("fit needs a model with training data.")
    with training_in_float64(model):
        yield from _steps(model, partial(problem_of, model), request, result)


@memory.full_precision()
def fit(
    model: Any,
    *,
    effort: float | None = None,
    max_iter: int = 200,
    tolerance: float = 0.01,
    max_time: float | None = None,
    progress: bool = True,
) -> FitResult:
    """Maximise the marginal likelihood (for a `GPFA`, its bound) plus the priors, in place.

    Hyperparameters left at GPyTorch's defaults start from the data, and frozen ones stay. It warns if it has to stop
    before it converges. Ctrl-C keeps the best parameters so far.

    model: a `GridGP`, a `GPFA`, a `LaplaceGP` or an `ExactGP`.
    effort: None climbs to the maximum. A number is what one step may cost, in the seconds of `plan()`. A model that
        costs more is fitted on part of its data, and the result's `pilot` says on which, without a warning.
    max_iter: the most steps.
    tolerance: it has converged when a further step promises under this many nats or, with over 24 parameters, when
        four steps have each gained about that little.
    max_time: seconds after which no further step is begun.
    progress: whether to show a progress bar.
    """
    check_count("max_iter", max_iter, 0)
    for name, limit in (("effort", effort), ("tolerance", tolerance), ("max_time", max_time)):
        if limit is not None and not limit > 0:
            raise ValueError(f"{name} must be positive, not {limit}.")
    result, started = FitResult(), time.perf_counter()
    steps = fitting_steps(model, Request(tolerance, effort), result)
    with widened(model), torch.enable_grad(), tqdm(desc="fit", unit=" steps", disable=not progress, leave=False) as bar:
        try:
            result.status = "stalled"
            for value, converged in steps:
                result.history += [] if value is None else [value]
                bar.set_postfix_str("on part of the data" if value is None else f"{value:,.2f} nats", refresh=False)
                bar.update()
                late = time.perf_counter() - started > (max_time or math.inf)
                if max_time and (sharding := getattr(model, "sharding", None)):  # all ranks must stop together
                    late = bool(sharding.largest(model.y.new_tensor(late)))
                if converged or late or len(result.history) > max_iter:
                    result.status = "converged" if converged else "max_time" if late else "max_iter"
                    break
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
