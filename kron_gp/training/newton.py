"""Trust-region Newton ascent on the average information."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from gpytorch.kernels import CosineKernel, IndexKernel, PeriodicKernel, SpectralMixtureKernel
from torch import Tensor

from ..kernels.rotated import RotatedKernel
from ..linalg import lapack
from ..linalg.errors import ConvergenceError
from .objective import Objective, Point, redundant

_FRESH_UP_TO = 24  # with more parameters the information is recomputed only now and then
_INFORMATION_UP_TO = 160  # and with more still, never
_CRAWL = 4
_CLEAR = 10  # standard errors; a larger gain shows in the values themselves
_BACK = 0.2  # the way back to a ridge, as a share of the step that left it
_LAST_GAIN = 20.0  # nats; a parameter with no more than this to give may drop to nearly zero at once
_SHORT = 0.3  # the information hardly changes over a step like this
_LARGEST_RADIUS = 3.0
Correction = Callable[[Tensor], tuple[Tensor, float]]  # from a gradient to a step, and the gain expected of it


@dataclass
class Progress:
    vector: Tensor
    value: float
    expected_gain: float  # what one more step promises
    information: Tensor | None  # the latest average information, without secant updates
    converged: bool


def _step(gradient: Tensor, curvature: Tensor, radius: float) -> tuple[Tensor, float]:
    """(curvature + λ I)⁻¹ gradient for the least λ that keeps it within `radius`, and the gain expected of it."""
    values, vectors = lapack.eigh(curvature)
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


def _angle_limits(kernel: RotatedKernel) -> Tensor:
    bases = [base for base in kernel.modules() if getattr(base, "has_lengthscale", False) and base.ard_num_dims]
    if not bases:
        return torch.ones_like(kernel.angles)
    logs = bases[0].lengthscale.log()[..., 0, :]
    ratios = torch.stack([torch.exp(-(logs[..., i] - logs[..., j]).abs()) for i, j in kernel.planes], -1)
    return ratios.expand_as(kernel.angles)


def _phase_limits(objective: Objective) -> list[Tensor]:
    """For each parameter one, or less for a log frequency: its likelihood has many peaks, narrow for a lasting cycle.

    An angle matters the sooner, the more the two lengthscales that it mixes differ.
    """
    limits = {}
    for factor, points in objective.factors:
        for kernel in factor.modules():
            if isinstance(kernel, SpectralMixtureKernel):
                widths = kernel.mixture_scales + _resolution(points)
                limits[id(kernel.raw_mixture_means)] = widths / kernel.mixture_means
            elif isinstance(kernel, PeriodicKernel | CosineKernel):
                limits[id(kernel.raw_period_length)] = _resolution(points) * kernel.period_length
            elif isinstance(kernel, RotatedKernel):
                limits[id(kernel.angles)] = _angle_limits(kernel)
    found = zip(objective.parameters.tensors, objective.parameters.sizes, strict=True)
    return [limits[id(tensor)] if id(tensor) in limits else tensor.new_ones(size) for tensor, size in found]


def _resolution(points: Tensor) -> Tensor:
    """A change of frequency that moves the phase at the far end of `points` by a quarter of a cycle."""
    return 0.25 / (points.max() - points.min()).clamp_min(1e-300)


def _own_size(model: torch.nn.Module, name: str, values: Tensor) -> Tensor:
    """For an `IndexKernel`'s loadings, each output's deviation; for any other parameter, its root mean square."""
    owner = model.get_submodule(name.rpartition(".")[0])
    if isinstance(owner, IndexKernel) and name.endswith("covar_factor"):
        return (values.square().sum(-1) + owner.var.detach().cpu()).sqrt()[..., None].expand_as(values).flatten()
    size = values.square().mean().sqrt()
    return torch.where(size > 0, size, 1).expand(values.numel())


def _units(objective: Objective, point: Point, curvature: Tensor) -> Tensor:
    """How far is far: one on the log scale, else the parameter's own size or, for a mean, many standard errors."""
    parameters = objective.parameters
    named = zip(parameters.names, parameters.tensors, point.vector.split(parameters.sizes), strict=True)
    sizes = torch.cat(
        [
            _own_size(objective.model, name, values.view(-1, *x.shape[1:]) if x.dim() else values)
            for name, x, values in named
        ]
    )
    linear = parameters.spread(["mean" in name.split(".")[0] for name in parameters.names]).bool()
    bounded = parameters.spread([constraint is not None for constraint in parameters.constraints]).bool()
    bounded |= parameters.spread([name.endswith(".angles") for name in parameters.names]).bool()
    errors = curvature.diagonal().clamp_min(1e-300).rsqrt()
    limits = parameters.joined(_phase_limits(objective)).clamp_max(1)
    return torch.where(bounded, limits, torch.where(linear & (errors < 1e100), 30 * errors, sizes))


def _try(
    objective: Objective, point: Point, step: Tensor, expected: float, correct: Correction | None = None
) -> tuple[Point | None, float]:
    """The point after `step` if it is better, and the gain as a share of the `expected` one.

    A straight step falls off a curved ridge. If a short way back up would make good its loss, that is tried too.
    """
    try:
        trial = objective.evaluate(point.vector + step)
        gain, noise = trial.value - point.value, max(trial.error, point.error)
        if expected < _CLEAR * noise and abs(gain) < 3 * noise + expected:
            # Estimated values are too rough for small steps, but gradients from fixed probes are smooth.
            gain = float((objective.gradient(point) + objective.gradient(trial)) @ step) / 2
        if gain > 0:
            objective.gradient(trial)
            return trial, gain / expected
        if correct is not None:
            back, recovered = correct(objective.gradient(trial))
            if gain + recovered > expected / 4:
                del trial
                return _try(objective, point, step + back, expected)
    except ConvergenceError:
        pass
    return None, 0.0


def _short_step(gradient: Tensor, curvature: Tensor, units: Tensor, radius: float) -> tuple[Tensor, float]:
    step, gain = _step(gradient * units, curvature, radius)
    return step * units, gain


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
            curvature = information = objective.curvature(point, information)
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
            # Near zero the likelihood is linear in a fading parameter itself, so the step is a share of its value.
            vanishing = fading & (step < 0) & (slope < 0) & (slope > -_LAST_GAIN)
            move = torch.where(vanishing, (step * units).clamp_min(-0.95).log1p(), step * units)
            length = float(step.norm())
            correct = partial(_short_step, curvature=scaled, units=units, radius=_BACK * length)
            trial, ratio = _try(objective, point, move, expected, correct if informed else None)
            if ratio < 0.25:
                radius = length / 3
            elif ratio > 0.6 and length > 0.8 * radius:
                radius = min(2 * radius, _LARGEST_RADIUS * max(1, size / 8) ** 0.5)
        gains.append(ratio * expected)
        idle = vanishing & (slope > -0.05 * expected)  # however far these fall, they change the model little
        length = float(step.masked_fill(idle, 0).norm())
        pair = ((trial.vector - point.vector).masked_fill(idle, 0), gradient - objective.gradient(trial))
        point, gradient, age = trial, objective.gradient(trial), age + 1
        still_good = point.error and length < _SHORT and (abs(ratio - 1) < 0.25 or information is not guide)
        if informed and not still_good and (size <= _FRESH_UP_TO or age % 3 == 0):
            # A misspecified model's information is biased; short steps show by how much.
            recent = [*recent[-2:], pair] if length < 0.7 else []
            curvature = information = objective.curvature(point, information)
            for known in recent:
                curvature = _secant(curvature, *known)
        else:
            curvature = _secant(curvature, *pair)
