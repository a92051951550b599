"""Exact inference with Gaussian noise."""

import math

import torch
from torch import Tensor

from ..linalg import autodiff, memory
from ..linalg.engines.iterative.whitened import STREAMED
from ..linalg.planning.reports import Diagnostics
from ..linalg.system import System
from .field import Field
from .problem import Prior, Problem, WarmStart
from .streamed import StreamedField


def systems(problem: Problem) -> list[tuple[Prior, System, list[int]]]:
    """Each distinct system, and the batch members that are its columns."""
    axes, priors, masks = len(problem.axes), problem.priors, problem.flat(problem.mask)
    noise = problem.noise()
    if priors[0] is priors[-1] and noise.shape[:-axes].numel() == 1 and (len(masks) == 1 or (masks == masks[0]).all()):
        return [(priors[0], priors[0].system(noise.reshape(noise.shape[-axes:]), masks[0]), list(range(len(masks))))]
    members = enumerate(zip(priors, problem.members, masks, strict=True))
    return [
        (prior, prior.system(member.pick(noise, axes), mask), [number]) for number, (prior, member, mask) in members
    ]


def residuals(problem: Problem, system: System, members: list[int]) -> Tensor:
    """y minus the prior mean, ``(members, *grid)``, zero on the gaps."""
    y, mean = (problem.flat(x)[members[0] : members[-1] + 1] for x in (problem.y, problem.mean))
    return system.restrict(memory.copy(y, torch.float64).sub_(mean))


def condition(problem: Problem) -> list[Field]:
    fields: list[Field] = []
    for prior, system, members in systems(problem):
        planned = prior.planned(system)
        if planned.choice.solving[0].preconditioner == STREAMED and not problem.batch:
            return [StreamedField(prior, planned, problem.spans.values(problem.y), problem.spans.values(problem.mean))]
        fields.append(Field(prior, planned, members, residuals(problem, system, members)))
    return fields


def evidence(problem: Problem, warm: WarmStart | None) -> tuple[Tensor, list[Field], list[Diagnostics]]:
    """-(rᵀ C⁻¹ r + log|C| + N log 2π) / 2 for each batch member, with r its residuals."""
    values, fields = [], []
    for prior, system, members in systems(problem):
        planned = prior.planned(system, warm)
        engine, centred = planned.likelihood_solver, residuals(problem, system, members)
        with torch.no_grad():
            weights = engine.solve(centred.detach(), None if warm is None else warm.weights.get(members[0]))
        if warm is not None:
            warm.weights[members[0]] = weights
        fit = autodiff.quadratic_form(engine, centred, weights)
        values.append(-0.5 * (fit + planned.logdet() + system.observed * math.log(2 * math.pi)))
        fields.append(Field(prior, planned, members, None, weights))
    return torch.cat(values), fields, [field.planned.diagnostics(with_logdet=True) for field in fields]
