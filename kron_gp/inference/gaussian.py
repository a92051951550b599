"""Exact inference with Gaussian noise."""

import math

import torch
from torch import Tensor

from ..likelihoods.gaussian import noise_variance
from ..linalg import autodiff, memory
from ..linalg.costs import STREAMED
from ..linalg.reports import Diagnostics
from ..linalg.system import System
from .field import Field
from .problem import Prior, Problem, Warm
from .streamed import StreamedField


def systems(problem: Problem) -> list[tuple[Prior, System, list[int]]]:
    """Each distinct system, and the batch members that are its columns."""
    axes, priors, masks = len(problem.axes), problem.priors, problem.flat(problem.mask)
    noise = noise_variance(problem.likelihood, problem.y.shape, axes)
    noise = noise.reshape(*[1] * (axes - noise.dim()), *noise.shape)
    if priors[0] is priors[-1] and noise.shape[:-axes].numel() == 1 and (len(masks) == 1 or (masks == masks[0]).all()):
        return [(priors[0], priors[0].system(noise.reshape(noise.shape[-axes:]), masks[0]), list(range(len(masks))))]
    parts = enumerate(zip(priors, problem.members, masks, strict=True))
    return [(prior, prior.system(member.pick(noise, axes), mask), [number]) for number, (prior, member, mask) in parts]


def residuals(problem: Problem, system: System, members: list[int]) -> Tensor:
    y, mean = (problem.flat(x)[members[0] : members[-1] + 1] for x in (problem.y, problem.mean))
    return system.restrict(memory.copy(y, torch.float64).sub_(mean))


def condition(problem: Problem) -> list[Field]:
    fields: list[Field] = []
    for prior, system, members in systems(problem):
        route = prior.route(system)
        if route.choice.solving[0].preconditioner == STREAMED and not problem.batch:
            return [StreamedField(prior, route, problem.y, problem.mean)]
        fields.append(Field(prior, route, members, residuals(problem, system, members)))
    return fields


def evidence(problem: Problem, warm: Warm | None) -> tuple[Tensor, list[Field], list[Diagnostics]]:
    """The log marginal likelihood of each batch member."""
    values, fields = [], []
    for prior, system, members in systems(problem):
        route = prior.route(system, warm)
        engine, centred = route.likelihood_solver, residuals(problem, system, members)
        with torch.no_grad():
            weights = engine.solve(centred.detach(), None if warm is None else warm.weights.get(members[0]))
        if warm is not None:
            warm.weights[members[0]] = weights
        fit = autodiff.quadratic_form(engine, centred, weights)
        values.append(-0.5 * (fit + route.logdet() + system.observed * math.log(2 * math.pi)))
        fields.append(Field(prior, route, members, None, weights))
    return torch.cat(values), fields, [field.route.diagnostics(with_logdet=True) for field in fields]
