"""Exact inference with Gaussian noise."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..linalg import autodiff, memory
from ..linalg.engines.iterative.whitened import STREAMED
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.reports import Diagnostics
from ..linalg.system import System
from .field import Field
from .problem import Prior, Problem, WarmStart
from .streamed import StreamedField


class Gaussian:
    def __init__(self, problem: Problem, warm: WarmStart | None = None) -> None:
        self.problem, self.warm = problem, warm
        assert problem.noise is not None
        self._noise, self._masks = problem.noise, problem.flat(problem.mask)

    @cached_property
    def _alike(self) -> bool:
        """Whether all members have one system, of which they are then the columns."""
        problem, masks = self.problem, self._masks
        shared = not problem.has_own_priors and self._noise.shape[: -len(problem.axes)].numel() == 1
        return not problem.batch or (shared and bool((masks == masks[0]).all()))

    def system(self, members: range = range(1)) -> System:
        problem, axes = self.problem, len(self.problem.axes)
        if self._alike:
            return problem.prior().system(self._noise.reshape(self._noise.shape[-axes:]), self._masks[0])
        run = problem.whole.run(members)
        masks = self._masks[members.start : members.stop] if run.batch else self._masks[members.start]
        return problem.prior(members).system(run.pick(self._noise, axes), masks, run)

    def groups(self, *, likelihood: bool, posterior: bool) -> Iterator[tuple[range, Prior, PlannedSystem]]:
        if not self._alike:
            return self.problem.groups(self.system, self.warm, likelihood=likelihood, posterior=posterior)
        planned = self.problem.planned(range(1), self.system(), self.warm)
        return iter([(range(len(self._masks)), self.problem.prior(), planned)])

    def condition(self) -> list[Field]:
        problem, fields = self.problem, list[Field]()
        for members, prior, planned in self.groups(likelihood=False, posterior=True):
            if planned.choice.solving[0].preconditioner == STREAMED and not problem.batch:
                return [
                    StreamedField(prior, planned, problem.spans.values(problem.y), problem.spans.values(problem.mean))
                ]
            if problem.history is not None and problem.tolerance is None and self._alike:
                planned = planned.amended(problem.history)
            fields.append(Field(prior, planned, members, residuals(problem, planned.system, members)))
        return fields

    def evidence(self) -> tuple[Tensor, list[Field], list[Diagnostics]]:
        """-(rᵀ C⁻¹ r + log|C| + N log 2π) / 2 for each batch member, with r its residuals."""
        values, fields = [], []
        if self.problem.history is not None:  # its memory is better spent on the likelihood's own engine
            self.problem.history.solved = None
        for members, prior, planned in self.groups(likelihood=True, posterior=False):
            engine, centred = planned.likelihood_solver, residuals(self.problem, planned.system, members)
            with torch.no_grad():
                weights = planned.weights(centred.detach(), likelihood=True)
            fit = autodiff.quadratic_form(engine, centred, weights)
            values.append(-0.5 * (fit + planned.logdet() + planned.system.sizes * math.log(2 * math.pi)))
            fields.append(Field(prior, planned, members, None, weights))
            planned.rest()
        return torch.cat(values), fields, [field.planned.diagnostics(with_logdet=True) for field in fields]


def residuals(problem: Problem, system: System, members: range) -> Tensor:
    """y minus the prior mean, ``(members, *grid)``, zero on the gaps."""
    y, mean = (problem.flat(x)[members.start : members.stop] for x in (problem.y, problem.mean))
    return system.restrict(memory.copy(y, torch.float64).sub_(mean))
