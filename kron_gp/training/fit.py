"""`fit`: hyperparameters with no tuning."""

import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..checks import check_count
from ..inference.gaussian import Gaussian
from ..linalg import lapack, memory
from ..linalg.errors import ApproximationWarning
from ..models.grid_gp import GridGP
from .conditionals import Conditionals
from .initial import initialise
from .newton import Progress, ascend
from .objective import Objective
from .parameters import widened
from .pilot import pilot_for

# The objective after each step (None for a step on a pilot), and whether it has converged.
Steps = Generator[tuple[float | None, bool], None, None]


@dataclass
class FitResult:
    """`status` is "converged", "max_iter", "max_time", "stalled" or "interrupted"."""

    status: str = "max_iter"
    history: list[float] = field(default_factory=list)  # the objective in nats, from the start on
    seconds: float = 0.0
    parameters: dict[str, Tensor] = field(default_factory=dict)
    standard_errors: dict[str, Tensor] = field(default_factory=dict)  # from the curvature; rough

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def __str__(self) -> str:
        steps = max(len(self.history) - 1, 0)
        lines = [f"{self.status} after {steps} steps and {self.seconds:.1f} s"]
        lines[0] += f", at {self.history[-1]:,.2f} nats" if self.history else ""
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


def pilot_steps(model: GridGP, result: FitResult) -> Generator[tuple[None, bool], None, Tensor | None]:
    """Fit cheap stand-ins, so that few steps are left for the model itself. Returns a guide for those."""
    objective: Objective | None = Conditionals.of(model)
    guide, growth = None, 1.0
    if objective is None and (pilot := pilot_for(model)) is not None:
        guide = yield from pilot_steps(pilot, result)
        objective, growth = (
            Objective(pilot),
            float(memory.count(model.observed_mask()) / memory.count(pilot.observed_mask())),
        )
    if objective is not None:
        with contextlib.closing(climb(objective, objective.pilot_tolerance, result, guide)) as steps:
            for step in itertools.islice(steps, 30):
                guide = None if step.information is None else growth * step.information
                yield None, False
    return guide


@memory.full_precision()
def fit_conditionals(model: GridGP, steps: int, late: Callable[[], bool]) -> None:
    """Maximise a sample of Vecchia's conditionals alone, whose cost does not grow with the grid."""
    with widened(model), torch.no_grad():
        objective = Conditionals(model, Gaussian(model.as_problem()).system())
        with contextlib.closing(climb(objective, objective.pilot_tolerance, FitResult(), None)) as progress:
            for _ in itertools.islice(progress, steps):
                if late():
                    break


@singledispatch
def fitting_steps(model: object, tolerance: float, result: FitResult) -> Steps:
    """A model's steps. Each kind of model registers its own, and may add to `result`."""
    raise TypeError(f"fit takes a GridGP, a GPFA, a LaplaceGP or an ExactGP, not {type(model).__name__}.")


def start_from_data(model: GridGP) -> bool:
    """Start what is at its default, and say if anything was. Pilots would only undo the work of an earlier fit."""
    before = [parameter.detach().clone() for parameter in model.parameters()]
    with model.together():
        initialise(model)
    model.synchronise()
    changed = [(old != new).any() for old, new in zip(before, model.parameters(), strict=True)]
    return bool(changed) and bool(torch.stack(changed).any())


@fitting_steps.register
def _fit_grid(model: GridGP, tolerance: float, result: FitResult) -> Steps:
    guide = (yield from pilot_steps(model, result)) if start_from_data(model) else None
    with contextlib.closing(climb(Objective(model), tolerance, result, guide)) as steps:
        for step in steps:
            yield step.value, step.converged


@memory.full_precision()
def fit(
    model: Any, *, max_iter: int = 200, tolerance: float = 0.01, max_time: float | None = None, progress: bool = True
) -> FitResult:
    """Maximise the marginal likelihood (for a `GPFA`, its bound) plus the priors, in place.

    Hyperparameters left at GPyTorch's defaults start from the data, and frozen ones stay. It stops when a further
    step promises under `tolerance` nats or, with over 24 parameters, when four steps have each gained about that
    little. It warns if it has to stop sooner. Ctrl-C keeps the best parameters so far.
    """
    check_count("max_iter", max_iter, 0)
    if not tolerance > 0 or (max_time is not None and not max_time > 0):
        raise ValueError(f"tolerance and max_time must be positive, not {tolerance} and {max_time}.")
    result, started = FitResult(), time.perf_counter()
    steps = fitting_steps(model, tolerance, result)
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
    if not result.converged:
        warnings.warn(f"fit stopped before converging: {result.status}.", ApproximationWarning, stacklevel=2)
    return result
