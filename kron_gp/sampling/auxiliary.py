"""Moves of the hyperparameters that need no determinant (Ellam et al. 2017).

With z ~ N(0, C⁻¹) beside the data, the two determinants cancel: log p(θ | z, y) = log p(θ) - (rᵀ C⁻¹ r + zᵀ C z) / 2.
Since z says as much about θ as the data do, this is narrower than p(θ | y) by only √2, on a grid of any size.
"""

import contextlib
import itertools
import math

import torch
from torch import Tensor

from ..linalg import autodiff, lapack
from ..linalg.decompose import cholesky, randn
from ..linalg.errors import ConvergenceError
from ..linalg.interface import Engine
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import Choice
from ..training.climb import FitResult, climb
from ..training.fit import pilot_steps
from ..training.objective import Objective, Point
from ..training.pilot import can_be_cut
from .prior import HyperPrior
from .sampler import Sampler

_CLIMBS, _NEAR = 30, 0.3  # steps towards the mode, and nats
_ANGLES = 1.5, 3.0  # a path's length, as a phase: beyond π / 2 it ends on the far side, which offsets the pull of z
_MOST_LEAPS = 16
_SLIP = 2e-4  # nats


class _Posterior(Objective):
    """What `fit` maximises, plus the rest of the sampler's prior."""

    def __init__(self, prior: HyperPrior) -> None:
        super().__init__(prior.model)
        self._prior, self._device = prior, prior.centre.device

    def evaluate(self, vector: Tensor) -> Point:
        try:
            point = super().evaluate(vector)
        except ValueError as error:  # outside a prior's support
            raise ConvergenceError(str(error)) from None
        point.value = point.value + float(self._prior.added(vector.to(self._device)).detach())
        return point

    def gradient(self, point: Point) -> Tensor:
        if point.gradient is None:
            point.gradient = super().gradient(point) + self._prior.added_slope(point.vector.to(self._device)).cpu()
        return point.gradient

    def curvature(self, point: Point, guess: Tensor | None = None) -> Tensor:
        return super().curvature(point, guess) + torch.diag(self._prior.added_curvature.cpu())


def survey(prior: HyperPrior, move: bool, pilots: bool = False) -> tuple[Tensor, Tensor]:
    """The posterior's mode, or without `move` the present point; and a root of its covariance there, roughly.

    The determinant may be an estimate, since these only tune the sampler. With `pilots`, a dear model moves on
    cheap stand-ins first, as in `fit`.
    """
    model, objective, logdet = prior.model, _Posterior(prior), prior.model.logdet
    model.logdet = "auto" if logdet == "auto" else "lanczos"
    try:
        with torch.enable_grad():
            if move and pilots and can_be_cut(model.as_problem):
                with contextlib.suppress(ValueError, ConvergenceError):  # a pilot that fails leaves its best point
                    list(pilot_steps(model, model.as_problem, FitResult()))
            with contextlib.closing(climb(objective, _NEAR, FitResult(), None)) as steps:
                *_, last = itertools.islice(steps, _CLIMBS if move else 1)
            information = last.information
            information = objective.curvature(objective.evaluate(last.vector)) if information is None else information
    finally:
        model.logdet = logdet
    scale = information.diagonal().rsqrt()
    values, vectors = lapack.eigh(information * scale * scale[:, None])
    covariance = scale[:, None] * (vectors / values.clamp_min(1e-8)) @ vectors.mT * scale
    return last.vector.to(prior.centre.device), cholesky(covariance).to(prior.centre.device)


def _solve(engine: Engine, rhs: Tensor) -> Tensor:
    """The error in a quadratic form is at most the squared residual over the noise, which is kept under `_SLIP`."""
    strength = float(rhs.flatten(1).square().sum(1).max() / engine.system.noise.min())
    return engine.solve(rhs, rtol=min(math.sqrt(_SLIP / max(strength, 1)), 1e-3) if strength < math.inf else None)


def _density(
    sampler: Sampler, choice: Choice, z: Tensor, vector: Tensor, solved: Tensor | None = None
) -> tuple[float, Tensor]:
    """log p(θ | z, y) and its gradient. `solved` is C⁻¹ r, if that is known."""
    assert sampler.prior is not None
    sampler.parameters.set(vector)
    with torch.enable_grad():
        prior, system = sampler.prior(vector), sampler.system()[1]
        residuals, engine = sampler.residuals(system), PlannedSystem(system, choice).solver
        with torch.no_grad():
            solved = _solve(engine, residuals.detach()) if solved is None else solved
            size = (system.apply(z) * z).sum()
        size = autodiff.attach(size, system.inputs, lambda upstream: system.adjoint(upstream * z, z))
        value = prior - (autodiff.quadratic_form(engine, residuals, solved)[0] + size) / 2
        slope = sampler.parameters.gradient(value)
    return float(value.detach()), slope + sampler.prior.added_slope(vector)


@torch.no_grad()
def glide(sampler: Sampler, vector: Tensor, root: Tensor, step: float, source: torch.Generator) -> tuple[Tensor, float]:
    """Draw z, then take one Hamiltonian move in coordinates that `root` whitens. Also gives its chance of success."""
    sampler.parameters.set(vector)
    prior, system = sampler.system()
    planned = prior.planned(system)
    data = system.restrict(system.sample_prior(1, source).add_(system.sample_noise(1, source)))
    z, solved = _solve(planned.solver, torch.cat([data, sampler.residuals(system)])).split(1)
    choice, root = planned.choice.settled(), root / math.sqrt(2)
    del prior, system, planned, data
    share, threshold = torch.rand(2, generator=source, device=source.device, dtype=torch.float64).tolist()
    angle, momentum = _ANGLES[0] + share * (_ANGLES[1] - _ANGLES[0]), randn(tuple(vector.shape), vector, source)
    leaps = math.ceil(angle / step)
    step, at, (value, slope) = angle / leaps, vector, _density(sampler, choice, z, vector, solved)
    before, gain = value - float(momentum.square().sum()) / 2, -math.inf
    # A path that leaves a prior's support, or meets a singular matrix, is refused.
    with contextlib.suppress(ValueError, ConvergenceError):
        for _ in range(min(leaps, _MOST_LEAPS)):
            momentum = momentum + step / 2 * slope @ root
            at = at + step * root @ momentum
            value, slope = _density(sampler, choice, z, at)
            momentum = momentum + step / 2 * slope @ root
            if not abs(value - float(momentum.square().sum()) / 2 - before) < 1000:
                break
        else:
            gain = value - float(momentum.square().sum()) / 2 - before
    chance = math.exp(min(gain, 0))
    return (at if threshold < chance else vector), chance
