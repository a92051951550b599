"""What can be asked of any `Problem`: its marginal likelihood, its posterior, and its plan."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.reports import Diagnostics, Plan
from .field import Field
from .gaussian import Gaussian
from .laplace import Laplace
from .problem import Problem, WarmStart
from .variational import Variational

APPROXIMATIONS = {
    "laplace": "Laplace, with one solve for each Newton step",
    "variational": "variational, with Newton steps and the marginal variances in each round",
}
_NEWTON_VECTORS = 4  # grid-sized tensors that Newton's method holds beside the engine's


@dataclass
class Evidence:
    """The log marginal likelihood of each batch member, the posteriors that its solves gave, and what ran."""

    values: Tensor
    fields: list[Field]
    diagnostics: Diagnostics


def approximation(problem: Problem, warm: WarmStart) -> Laplace:
    """For a likelihood that is not Gaussian."""
    return (Variational if problem.inference == "variational" else Laplace)(problem, warm)


def evidence(problem: Problem, warm: WarmStart | None = None) -> Evidence:
    """`warm` holds what an earlier evaluation left, and takes what this one leaves."""
    with problem.together():
        method = Gaussian(problem, warm) if problem.is_gaussian else approximation(problem, warm or WarmStart())
        values, fields, reports = method.evidence()
    values = values if problem.rest is None else values + problem.rest.sum(1)
    return Evidence(values.view(problem.batch), fields, max(reports, key=lambda r: (r.standard_error, r.steps)))


@torch.no_grad()
def condition(problem: Problem, warm: WarmStart) -> tuple[list[Field], int, int]:
    """Each run of members' posterior, and the Newton and CG steps that led to it."""
    if problem.is_gaussian:
        return Gaussian(problem).condition(), 0, 0
    method = approximation(problem, warm)
    return method.condition(), method.newton_steps, method.cg_steps


@torch.no_grad()
def first_system(problem: Problem) -> PlannedSystem:
    """That of the first run of members. Where the noise stands for a likelihood's curvature, it is a first guess."""
    if problem.is_gaussian:
        return next(Gaussian(problem).groups(likelihood=True, posterior=False))[2]
    return Laplace(problem, WarmStart()).rough_systems()[0]


@torch.no_grad()
def plan(problem: Problem) -> Plan:
    """What will run, and why."""
    planned = first_system(problem)
    notes: Sequence[str] = problem.prior().covariance.approximations
    if problem.is_gaussian:
        return planned.choice.plan(planned.system, notes)
    return planned.choice.plan(planned.system, [*notes, APPROXIMATIONS[problem.inference]], _NEWTON_VECTORS)
