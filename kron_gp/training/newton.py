"""Trust-region Newton ascent on the average information."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from gpytorch.kernels import CosineKernel, PeriodicKernel, SpectralMixtureKernel
from torch import Tensor

from ..kernels.covariance import leaves
from ..linalg.errors import ConvergenceError
from .objective import Objective, Point, redundant

_FRESH_UP_TO = 24  # with more parameters the information is recomputed only now and then
_INFORMATION_UP_TO = 160  # and with more still, never
_CRAWL = 4
_SHORT = 0.3  # the information hardly changes over a step like this
_LARGEST_RADIUS = 3.0


@dataclass
class Progress:
    vector: Tensor
    value: float
    expected_gain: float  # what one more step promises
    information: Tensor | None  # the latest average information, without secant updates
    converged: bool


def _step(gradient: Tensor, curvature: Tensor, radius: float) -> tuple[Tensor, float]:
    """(curvature + λ I)⁻¹ gradient for the least λ that keeps it within `radius`, and the gain expected of it."""
    values, vectors = torch.linalg.eigh(curvature)
    values, slope = values.clamp_min(0), vectors.mT @ gradient
    dampings = (gradient.norm() / radius + 1e-300) * torch.logspace(-12, 0, 400, dtype=slope.dtype, device=slope.device)
    steps = slope / (values + dampings[:, None])
    step = steps[(steps.norm(dim=1) <= radius * (1 + 1e-9)).int().argmax()]
    return vectors @ step, float(step @ slope - 0.5 * (values * step) @ step)


def _secant(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update, damped (Powell) so that it stays positive definite."""
    pushed = curvature @ step
    expected, found = step @ pushed, step @ change
    if not expected > 0:
        return curvature
    if found < 0.2 * expected:
        change = torch.lerp(pushed, change, 0.8 * expected / (expected - found))
    return curvature - torch.outer(pushed, pushed) / expected + torch.outer(change, change) / (step @ change)


def _phase_limits(objective: Objective) -> Tensor:
    """One, or less for a log frequency: its likelihood has many peaks, each as narrow as the cycle is long-lived."""
    model, limits = objective.model, {}
    for leaf in leaves(model.kernel):
        for factor, points in zip(leaf.factors, model.axes, strict=False):
            resolution = 0.25 / (points.max() - points.min()).clamp_min(1e-300)
            for kernel in factor.modules():
                if isinstance(kernel, SpectralMixtureKernel):
                    limits[id(kernel.raw_mixture_means)] = (kernel.mixture_scales + resolution) / kernel.mixture_means
                elif isinstance(kernel, PeriodicKernel | CosineKernel):
                    limits[id(kernel.raw_period_length)] = resolution * kernel.period_length
    ordered = [limits.get(id(tensor), torch.ones_like(tensor)) for tensor in objective.parameters.tensors]
    return torch.cat([limit.detach().flatten() for limit in ordered]).clamp_max(1)


def _units(objective: Objective, point: Point, curvature: Tensor) -> Tensor:
    """How far is far: one on the log scale, else the parameter's own size or, for a mean, many standard errors."""
    parameters = objective.parameters
    sizes = parameters.spread(
        [float(values.square().mean().sqrt()) or 1.0 for values in point.vector.split(parameters.sizes)]
    )
    linear = parameters.spread([name.startswith("mean.") for name in parameters.names]).bool()
    bounded = parameters.spread([constraint is not None for constraint in parameters.constraints]).bool()
    errors = curvature.diagonal().clamp_min(1e-300).rsqrt()
    return torch.where(bounded, _phase_limits(objective), torch.where(linear & (errors < 1e100), 30 * errors, sizes))


def _try(objective: Objective, point: Point, step: Tensor, expected: float) -> tuple[Point | None, float]:
    """The point after `step` if it is better, and the gain as a share of the `expected` one."""
    try:
        trial = objective.evaluate(point.vector + step)
        gain, noise = trial.value - point.value, max(trial.error, point.error)
        if noise and abs(gain) < 3 * noise + expected:
            # Estimated values are too rough for small steps, but gradients from fixed probes are smooth.
            gain = float((objective.gradient(point) + objective.gradient(trial)) @ step) / 2
        if gain <= 0:
            return None, 0.0
        objective.gradient(trial)
    except ConvergenceError:
        return None, 0.0
    return trial, gain / expected


def ascend(objective: Objective, tolerance: float, guide: Tensor | None = None) -> Iterator[Progress]:
    """Yields the start and each better point. It ends at convergence, or when no step helps.

    `guide` is a guess at the information. It steers where the likelihood is estimated, since the information then
    costs as much as the likelihood does, but it never decides convergence.
    """
    point = objective.evaluate(objective.parameters.get())
    size, radius, age = objective.parameters.size, 1.5, 0
    gradient = objective.gradient(point)
    informed = size <= _INFORMATION_UP_TO
    guide = guide if point.error else None
    information = objective.curvature(point) if informed and guide is None else guide
    curvature = torch.diag(gradient.abs() + gradient.abs().mean()) if information is None else information
    recent: list[tuple[Tensor, Tensor]] = []
    gains: list[float] = []
    while True:
        units = _units(objective, point, curvature)
        slope, scaled = gradient * units, curvature * units * units[:, None]
        # On the log scale a parameter that is fading out has only its slope left to gain, however long the step.
        fading = objective.parameters.logarithmic & (slope.abs() > scaled.diagonal() / 2)
        scaled = scaled + torch.diag(fading * slope.abs())
        if information is not None:
            # Redundant parameters make a curved valley with a level floor, so a long straight step along it only loses.
            level = torch.linalg.qr(redundant(information) / units[:, None]).Q
            scaled = scaled + slope.norm() * level @ level.mT
        promise = _step(slope, scaled, min(max(radius, 0.1), 1.0))[1]
        # Fixed probes leave the maximum itself uncertain by about 1/32 nat for each parameter.
        negligible = max(tolerance, size / 64 if point.error else 0)
        # Among many parameters some always promise more than they keep, so there the gains themselves decide too.
        crawling = size > _FRESH_UP_TO and len(gains) >= _CRAWL and sum(gains[-_CRAWL:]) < _CRAWL * negligible
        converged = promise < negligible or crawling
        if converged and guide is not None and information is guide:
            curvature = information = objective.curvature(point)
            continue
        point.fields = []
        yield Progress(point.vector, point.value, promise, information, converged)
        if converged:
            return
        trial = None
        while trial is None:
            if radius < 1e-5:
                return
            step, expected = _step(slope, scaled, radius)
            trial, ratio = _try(objective, point, step * units, expected)
            length = float(step.norm())
            if ratio < 0.25:
                radius = length / 3
            elif ratio > 0.6 and length > 0.8 * radius:
                radius = min(2 * radius, _LARGEST_RADIUS * max(1, size / 8) ** 0.5)
        gains.append(ratio * expected)
        pair = (trial.vector - point.vector, gradient - objective.gradient(trial))
        point, gradient, age = trial, objective.gradient(trial), age + 1
        still_good = point.error and length < _SHORT and abs(ratio - 1) < 0.25
        if informed and not still_good and (size <= _FRESH_UP_TO or age % 3 == 0):
            # A misspecified model's information is biased; short steps show by how much.
            recent = [*recent[-2:], pair] if length < 0.7 else []
            curvature = information = objective.curvature(point)
            for known in recent:
                curvature = _secant(curvature, *known)
        else:
            curvature = _secant(curvature, *pair)
