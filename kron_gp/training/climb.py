"""One objective climbed to its maximum, with a look for plateaus at the end; and the result."""

import contextlib
import math
from collections.abc import Generator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..linalg import lapack, memory
from ..linalg.errors import ConvergenceError
from .newton import Ascent, Progress, ascend
from .objective import Objective, diagonal

_IDLE = 0.1  # the information in a logarithm, under which its parameter has no effect to speak of
_RETURNS, _REVIVED = (0.0, -1.0, 1.0), -3.0  # where lost lengthscales and vanished scales are tried, from their start
_MOST_RETURNS = 2
_FLAT, _INVOLVED = (
    1e-7,
    1e-3,
)  # an eigenvalue of the correlations that counts as zero; a parameter's share in such directions


@dataclass
class FitResult:
    """How a `fit` ended. It prints as a summary.

    Attributes:
        status: "converged", "max_iter", "max_time", "stalled" or "interrupted"; or "pilot", if it converged on part of
            the data, as its `effort` required.
        history: the objective after each step.
        seconds: the time that it took.
        parameters: their values by name. A `GPFA` has none here.
        standard_errors: theirs by name, infinite for a parameter without effect.
        pilot: the part of the data that it ended on, if it did. The history and the standard errors are then that
            part's.
    """

    status: str = "max_iter"
    history: list[float] = field(default_factory=list)  # the objective in nats, from the start on
    seconds: float = 0.0
    parameters: dict[str, Tensor] = field(default_factory=dict)
    standard_errors: dict[str, Tensor] = field(default_factory=dict)  # from the curvature; rough
    pilot: str | None = None

    @property
    def converged(self) -> bool:
        """Whether it reached a maximum, on the data or on the part that `effort` allowed."""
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


def _off_plateaus(objective: Objective, start: Tensor, end: Progress, tolerance: float) -> Tensor | None:
    """A better point than `end`, if a lengthscale has lost all effect there and would do better nearer its `start`.

    Far below the spacing, or in a term that has vanished, the gradient cannot show the way back.
    """
    parameters = objective.parameters
    if end.information is None:
        return None
    idle = (diagonal(end.information) < _IDLE) & parameters.logarithmic & (end.vector < start - 1)
    lengths, scales = (
        parameters.spread([n.endswith(name) for n in parameters.names]).bool()
        for name in ("lengthscale", "outputscale")
    )
    if not (idle & (lengths | scales)).any():
        return None
    lost = (diagonal(end.information) < _IDLE) & lengths & (idle | (idle & scales).any(-1, keepdim=True))
    best, values = end.vector, end.values + tolerance
    for offset in _RETURNS if lost.any() else ():
        vector = torch.where(idle & scales, start + _REVIVED, torch.where(lost, start + offset, end.vector))
        with contextlib.suppress(ConvergenceError), torch.no_grad():
            point = objective.evaluate(vector)
            better = point.value > values + 3 * point.error
            best, values = torch.where(better[..., None], vector, best), torch.where(better, point.value, values)
    return None if best is end.vector or torch.equal(best, end.vector) else best


def climb(
    objective: Objective,
    tolerance: float,
    result: FitResult,
    guide: Tensor | Ascent | None,
    start: Tensor | None = None,
) -> Generator[Progress, None, None]:
    """Yields each step. However it ends, the best point stays in place.

    guide: as for `ascend`.
    start: the parameters' first values, if a plateau is to be left for them before the climb counts as converged.
    """
    parameters = objective.parameters
    best, curvature = parameters.get(), None
    if not parameters.size:
        yield Progress(best, objective.evaluate(best).value, None, True)
        return
    needed = 48 * parameters.size**2 * math.prod(parameters.batch)
    memory.require(needed, best.device, f"fit() on {parameters.size:,} parameters", "Use a torch optimiser.")
    try:
        for returns in range(_MOST_RETURNS, -1, -1):
            better = None
            for progress in ascend(objective, tolerance, guide):
                best, curvature = progress.vector, progress.information
                if progress.converged and returns and start is not None:
                    better = _off_plateaus(objective, start, progress, tolerance)
                yield replace(progress, converged=progress.converged and better is None)
            if better is None:
                return
            parameters.set(better)
            guide = None
    finally:
        parameters.set(best)
        result.parameters = {name: value.detach().clone() for name, value in parameters.values().items()}
        if curvature is not None:
            errors = _standard_errors(curvature, parameters.slopes())
            result.standard_errors = dict(zip(result.parameters, parameters.split(errors), strict=True))


def _standard_errors(curvature: Tensor, slopes: Tensor) -> Tensor:
    """Infinite for a parameter that has no effect, or whose effect others can cancel. Those leave the rest alone."""
    informed = diagonal(curvature) > 1e-200
    scale = torch.where(informed, diagonal(curvature), torch.inf).rsqrt()
    values, vectors = lapack.eigh(
        curvature * scale[..., None] * scale[..., None, :] + torch.diag_embed((~informed).to(curvature))
    )
    flat = (values < _FLAT)[..., None, :]
    variances = (vectors.square() / values[..., None, :]).masked_fill(flat, 0).sum(-1)
    identified = informed & ((vectors.square() * flat).sum(-1) < _INVOLVED)
    return torch.where(identified, variances.sqrt() * scale * slopes.abs(), torch.inf)
