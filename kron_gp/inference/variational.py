"""The Gaussian closest to the posterior, by the evidence lower bound.

Given its marginal variances v, its mean is Laplace's mode for the likelihood averaged over N(0, v), and its precision
is K⁻¹ + W with that likelihood's curvature W. So it is the same `System`, and only v is left to find, as a fixed point.
A full step towards that is a natural-gradient step.
"""

import torch
from torch import Tensor

from ..likelihoods import Binomial
from ..likelihoods.averaged import averaged
from ..likelihoods.base import possible
from ..linalg import lapack
from ..linalg.decompose import factorise
from ..linalg.planning.planned import PlannedSystem
from .field import Field
from .laplace import Laplace
from .problem import Problem, WarmStart
from .targets import OnGrid
from .variance import affordable_variance

_MAX_ROUNDS = 200
_DEPTH = 6  # rounds that Anderson's mixing remembers
_LARGEST_MOVE = 4.0  # of a variance in one round, since exp(v / 2) multiplies a rate
_WITHIN_ERROR = 0.1  # the share of a sampled variance's standard error that counts as settled
_TOLERANCE, _FOR_RATES = 1e-6, 2e-2  # what another round may change in a variance, relative to one plus its value
_ONE_OFF, _ALL_OFF = 0.1, 0.03  # errors in a log rate that call for refinement: at a wide cell, and in the total
_FLAT = 1e7  # a cell's noise over its variance
_WIDE, _WIDEST = 0.3, 60.0  # variances


def _on_observed_cells(field: Field) -> tuple[Tensor, Tensor]:
    """A filter gives these as r - r² diag(C⁻¹) from its adjoint, whose state holds only the sites that have data."""
    system, exact, target = field.system, field.planned.choice.exact, OnGrid(field.prior, None)
    filters = exact is not None and exact.name == "StateSpace" and not exact.batched and not system.uniform
    if not filters or exact is None or exact.logdet > exact.variance or not field.affords_exact(target):
        return affordable_variance(field, target)
    found = field.planned.exact.logdet()
    diagonal = found.gradient(torch.ones_like(found.value))[0]
    assert diagonal is not None
    variance = system.noise * (1 - system.noise * diagonal)
    if (system.noise > _FLAT * variance.abs()).logical_and_(system.precision() > 0).any():  # too many digits cancel
        return affordable_variance(field, target)
    variance = system.restrict(variance.clamp_min(0)[None]).flatten(1)
    return variance, torch.zeros_like(variance)


def marginal_variances(fields: list[Field]) -> tuple[Tensor, Tensor]:
    """On the observed cells, ``(members, cells)``, with their standard errors. The draws are the same each time."""
    results = []
    for field in fields:
        with field.system.together():
            results.append(torch.stack(_on_observed_cells(field)).expand(2, len(field.members), -1))
        field.planned.rest()
    variances, errors = torch.cat(results, 1)
    return variances, errors


def _mixed(points: list[Tensor], steps: list[Tensor]) -> Tensor:
    """Anderson's step, for each member: from the mixture of the recent `points` whose step would be the shortest."""
    if len(points) == 1:
        return steps[0]
    moves, changes = (torch.stack(history, -1).diff(dim=-1) for history in (points, steps))
    gram = changes.mT @ changes
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal.add_(1e-8 * diagonal + 1e-300)
    root, failed = factorise(gram)
    shares = lapack.cholesky_solve(changes.mT @ steps[-1][..., None], root).nan_to_num(0, 0, 0)
    shares.masked_fill_(failed[:, None, None], 0)
    return steps[-1] - ((moves + changes) @ shares)[..., 0]


class Variational(Laplace):
    """With `for_rates` it serves only predictions, and so stops sooner."""

    def __init__(self, problem: Problem, warm: WarmStart, for_rates: bool = False) -> None:
        super().__init__(problem, warm)
        self.for_rates, known = for_rates, warm.variances
        self.tolerance = _FOR_RATES if for_rates else _TOLERANCE
        fits = known is not None and (known.shape, known.device) == (self.y.shape, self.y.device)
        known = known if known is not None and fits else torch.zeros_like(self.y)
        self._average_over(known * problem.likelihood.linked() if for_rates else known)

    def _average_over(self, variances: Tensor) -> None:
        self.variances = self._observed(variances.view(self.y.shape))
        self.likelihood = averaged(self.problem.likelihood, self.variances, self.for_rates)

    @torch.no_grad()
    def mode(self, weights_needed: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """At the bound's maximum: α, the mean f = K α + prior mean, and αᵀ K α / 2."""
        points: list[Tensor] = []
        steps: list[Tensor] = []
        for _ in range(_MAX_ROUNDS):
            weights, f, penalty = super().mode()
            found, errors = marginal_variances(self._fields(self.planned_systems(self.derivatives(f)[1]), weights))
            if self.for_rates and torch.is_tensor(linked := self.problem.likelihood.linked()):
                found = found * self.problem.flat(linked).flatten(1)  # the others are in units of their own
            old, new = (
                self._masked(x.view(self.y.shape)).reshape(found.shape) / self.unit**2 for x in (self.variances, found)
            )
            misses = ((new - old).abs() / (self.tolerance * (1 + new) + _WITHIN_ERROR * errors / self.unit**2)).amax(1)
            if misses.max() <= 1:
                self.warm.variances = self.variances
                return weights, f, penalty
            # A wider marginal raises W and so narrows itself, the more the wider it is: a full step would overshoot.
            reach = _LARGEST_MOVE * (1 + torch.maximum(old, new) * (self.problem.likelihood.unit is not None))
            step = (new - old) / (1 + torch.maximum(old, new) / reach)
            near = bool((step.abs() < reach / _LARGEST_MOVE).all())
            points, steps = (
                [*history[1 - _DEPTH :], x] if near else [x] for history, x in ((points, old), (steps, step))
            )
            moved = old + _mixed(points, steps).clamp(-reach, reach)
            self._average_over(moved.maximum(torch.minimum(old, new) / 2) * self.unit**2)
        raise self._failure(f"The variational variances had not settled after {_MAX_ROUNDS} rounds.", misses)

    def at_the_mode(self) -> tuple[Tensor, Tensor, Tensor, list[PlannedSystem]]:
        """The bound but for its determinant. It is stationary in the Gaussian, so gradients hold f, v and W still."""
        weights, f, penalty = self.mode()
        with torch.no_grad():
            noise = self.derivatives(f)[1]
        trace = (self.problem.flat(self.variances) / noise).flatten(1).sum(1)
        return weights, self._penalised(weights, f, penalty) + trace / 2, f, self.planned_systems(noise)


@torch.no_grad()
def too_wide(problem: Problem, fields: list[Field], mean: Tensor, variance: Tensor) -> Tensor:
    """For each member: whether the marginals reach so far that the likelihood would push them back.

    The push is the first Newton step of `Variational` for rates, on the observed cells.
    """
    y = possible(problem.y, problem.mask)
    mean, variance = (torch.where(problem.mask, x, 0).double() for x in (mean, variance))
    variance = variance * problem.likelihood.linked()
    slope = problem.flat(averaged(problem.likelihood, variance.clamp_max(_WIDEST), True).derivatives(y, mean)[0])
    moves, precisions = [], []
    for field in fields:
        push = slope[field.members.start : field.members.stop] - field.weights
        moves.append(field.smoothed(OnGrid(field.prior, None), push * field.system.noise, 1e-4))
        precisions.append(field.system.precision().reshape(len(push), -1))
        field.planned.rest()
    move, weights, variance = torch.cat(moves), torch.cat(precisions), variance.reshape(len(slope), -1)
    if isinstance(problem.likelihood, Binomial):  # to the change in the log of the probability
        move = move * (-mean).sigmoid().reshape(move.shape)
    wide = ((variance > _WIDEST) | ((variance > _WIDE) & (move.abs() > _ONE_OFF))).any(1)
    return wide | ((move * weights).sum(1) < -_ALL_OFF * weights.sum(1))
