"""Trust-region Newton ascent on the average information.

Independent batch members climb in the same evaluations, each with its own step, radius and stop. Every tensor here
then has the members in front, and conditions are masks. With one objective there is no such dimension.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg import lapack
from ..linalg.errors import ConvergenceError
from .objective import Objective, Point, diagonal, redundant
from .units import units_of

_FRESH_UP_TO, _SELDOM = 24, 3  # with more parameters the information is recomputed only after so many steps
_INFORMATION_UP_TO = 160  # and with more still, never
_CRAWL = 4
_CLEAR = 10  # standard errors; a larger gain shows in the values themselves
_BACK = 0.2  # the way back to a ridge, as a share of the step that left it
_LAST_GAIN = 20.0  # nats; a parameter with no more than this to give may drop to nearly zero at once
_SHORT = 0.3  # the information hardly changes over a step like this
_NEAR = 0.7  # a step like this shows how the information errs here
_FIRST_RADIUS, _LEAST_RADIUS, _LARGEST_RADIUS = 1.5, 1e-5, 3.0
_POOR, _GOOD = 0.25, 0.6  # shares of the expected gain, at which the radius shrinks or grows
_SHOULDER, _SHOULDER_GAIN = (
    0.1,
    0.03,
)  # a step this long is no sign of a maximum, unless it promises this share of the tolerance
_MOST_SURPLUS = 3.0
_SECANTS = 3  # short steps that correct the information


@dataclass
class Progress:
    vector: Tensor
    values: Tensor
    information: Tensor | None  # the latest average information, without secant updates
    converged: bool
    ascent: "Ascent | None" = None  # the climb itself, as it now stands

    @property
    def value(self) -> float:
        return float(self.values.sum())


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the members that are `chosen`."""
    return torch.where(chosen[(..., *[None] * (new.dim() - chosen.dim()))], new, old)


def _secant(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update, damped (Powell) so that it stays positive definite. A step of zero changes nothing."""
    pushed = _times(curvature, step)
    expected, found = _dot(step, pushed)[..., None], _dot(step, change)[..., None]
    change = torch.where(
        found < 0.2 * expected, torch.lerp(pushed, change, 0.8 * expected / (expected - found)), change
    )
    removed, added = pushed / expected.sqrt(), change / _dot(step, change)[..., None].sqrt()
    updated = curvature - removed[..., None] * removed[..., None, :] + added[..., None] * added[..., None, :]
    return _where(expected[..., 0] > 0, updated, curvature)


class _Quadratic:
    """The local model of the objective, in the `units` of its parameters."""

    def __init__(
        self, gradient: Tensor, curvature: Tensor, information: Tensor | None, units: Tensor, logarithmic: Tensor
    ) -> None:
        self.units, self.slope = units, gradient * units
        scaled = curvature * units[..., None] * units[..., None, :]
        # On the log scale a parameter that is fading out has only its slope left to gain, however long the step.
        self.fading = logarithmic & (self.slope.abs() > diagonal(scaled) / 2)
        scaled = scaled + torch.diag_embed(self.fading * self.slope.abs())
        if information is not None and (flat := redundant(information)).any():
            # Redundant parameters make a curved valley with a level floor, so a long straight step along it only loses.
            level = torch.linalg.qr(flat / units[..., None]).Q * flat.any(-2, keepdim=True)
            scaled = scaled + self.slope.norm(dim=-1)[..., None, None] * level @ level.mT
        values, self._vectors = lapack.eigh(scaled)
        self._values = values.clamp_min(0)

    def step(self, radius: Tensor, slope: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(curvature + λ I)⁻¹ slope for the least λ that keeps it within `radius`, and the gain expected of it."""
        slope = _times(self._vectors.mT, self.slope if slope is None else slope)
        grid = torch.logspace(-12, 0, 400, dtype=slope.dtype, device=slope.device)
        dampings = (slope.norm(dim=-1) / radius + 1e-300)[..., None] * grid
        lengths = (slope[..., None, :] / (self._values[..., None, :] + dampings[..., None])).norm(dim=-1)
        least = (lengths <= radius[..., None] * (1 + 1e-9)).int().argmax(-1, keepdim=True)
        step = slope / (self._values + dampings.gather(-1, least))
        return _times(self._vectors, step), _dot(step, slope - 0.5 * self._values * step)

    def vanishing(self, step: Tensor) -> Tensor:
        """The parameters that `step` takes towards zero, where the likelihood is linear in the parameter itself."""
        return self.fading & (step < 0) & (self.slope < 0) & (self.slope > -_LAST_GAIN)

    def move(self, step: Tensor) -> Tensor:
        """In the parameters. For a vanishing one, the step is a share of its value."""
        return torch.where(self.vanishing(step), (step * self.units).clamp_min(-0.95).log1p(), step * self.units)


class Ascent:
    """The best point so far, and what is known of the objective there."""

    def __init__(self, objective: Objective, tolerance: float, guide: "Tensor | Ascent | None") -> None:
        self.objective, self.tolerance, self.size = objective, tolerance, objective.parameters.size
        self.latest = point = objective.evaluate(objective.parameters.get())
        self.vector, self.value, self.error = point.vector, point.value, point.error
        self.gradient = objective.gradient(point)
        if not (self.value.isfinite().all() and self.gradient.isfinite().all()):
            raise ConvergenceError("The log marginal likelihood of a batch member is not finite at the start.")
        self.informed = self.size <= _INFORMATION_UP_TO
        self.patience = objective.patience if self.size <= _FRESH_UP_TO else _SELDOM
        self.recent = self.vector.new_zeros(_SECANTS, 2, *self.vector.shape)  # steps, and the gradient's changes
        self.guided = torch.full_like(
            self.value, torch.is_tensor(guide) and bool(point.estimated.all()), dtype=torch.bool
        )
        self.information: Tensor | None = None
        self.curvature: Tensor
        if isinstance(guide, Ascent):
            self.information, self.curvature, self.recent = guide.information, guide.curvature, guide.recent
        elif self.informed:
            self.information = self.curvature = (
                guide if guide is not None and self.guided.all() else objective.curvature(point)
            )
        else:
            self.curvature = torch.diag_embed(self.gradient.abs() + self.gradient.abs().mean(-1, keepdim=True))
        self.radius, self.age = torch.full_like(self.value, _FIRST_RADIUS), 0
        self.surplus = torch.ones_like(self.value)  # how many times its expected gain the last step brought
        self.gains = torch.full((_CRAWL, *self.value.shape), math.inf, dtype=self.value.dtype, device=self.value.device)
        self.quadratic = self._quadratic()

    def _quadratic(self) -> _Quadratic:
        units = units_of(self.objective, self.vector, self.curvature)
        return _Quadratic(self.gradient, self.curvature, self.information, units, self.objective.parameters.logarithmic)

    def _has_converged(self) -> Tensor:
        step, promise = self.quadratic.step(self.radius.clamp(0.1, 1.0))
        promise = promise * self.surplus**2 if self.objective.leads else promise
        # Fixed probes leave the maximum itself uncertain by about 1/32 nat for each parameter.
        negligible = (self.latest.estimated * self.size / 64).clamp_min(self.tolerance)
        # A long step that promises little may lead off a shoulder, where the curvature is less than it seems.
        long = step.masked_fill(self.quadratic.fading & (step < 0), 0).norm(dim=-1) > _SHOULDER
        doubtful = long & (self.error == 0) & (promise > _SHOULDER_GAIN * negligible) & (self.tolerance < 0.1)
        # Among many parameters some always promise more than they keep, so there the gains themselves decide too.
        crawling = (self.gains.sum(0) < _CRAWL * negligible) & (self.size > _FRESH_UP_TO)
        return ((promise < negligible) & ~doubtful) | crawling

    def converged(self, moved: Tensor) -> Tensor:
        """Which of the members that have just `moved` are at their maximum. A guide never decides that in the end."""
        if not self.objective.leads and (doubted := moved & self.guided & self._has_converged()).any():
            self._inform(doubted)
            self.curvature = _where(doubted, self.information, self.curvature)  # type: ignore[arg-type]
            self.quadratic = self._quadratic()
        self.latest.fields = []
        return moved & self._has_converged()

    def ahead(self) -> Tensor:
        """Where the next step would lead, if it is a short one."""
        step = self.quadratic.step(self.radius)[0]
        return self.vector + _where(step.norm(dim=-1) < _NEAR, self.quadratic.move(step), 0 * step)

    def _inform(self, members: Tensor) -> None:
        assert self.information is not None
        self.information = _where(members, self.objective.curvature(self.latest, self.information), self.information)
        self.guided = self.guided & ~members

    def _evaluated(self, move: Tensor) -> Point | None:
        """The point after `move`. A member whose solve fails stays where it is, with the value -inf."""
        failed = torch.zeros_like(self.guided)
        while not failed.all():
            try:
                point = self.objective.evaluate(self.vector + _where(~failed, move, 0 * move))
                point.value = point.value.masked_fill(failed, -math.inf)
                return point
            except ConvergenceError as error:
                if error.member is None or not failed.dim() or failed[error.member]:
                    break
                failed[error.member] = True
        return None

    def attempt(self, move: Tensor, expected: Tensor, trying: Tensor, may_correct: bool) -> tuple[Tensor, Tensor]:
        """Evaluate after `move`. Returns the gain of each member that is `trying`, and the gradient if known."""
        nothing = torch.full_like(self.value, -math.inf), torch.zeros_like(self.gradient)
        if (point := self._evaluated(_where(trying, move, 0 * move))) is None:
            return nothing
        gain, noise = (point.value - self.value).masked_fill(~trying, -math.inf), point.error.maximum(self.error)
        unclear = (expected < _CLEAR * noise) & (gain.abs() < 3 * noise + expected)
        if not (may_correct or (unclear | (gain > 0)).any()):
            return nothing
        try:
            gradient = self.objective.gradient(point)
        except ConvergenceError:
            return nothing
        # Estimated values are too rough for small steps, but gradients from fixed probes are smooth.
        gain = torch.where(unclear, _dot(self.gradient + gradient, move) / 2, gain)
        self.latest = point
        return gain.masked_fill(~gradient.isfinite().all(-1), -math.inf), gradient.nan_to_num(0, 0, 0)

    def resize(self, members: Tensor, ratio: Tensor, length: Tensor) -> None:
        """After a step of that `length` that gave that `ratio` of its expected gain."""
        larger = (2 * self.radius).clamp_max(_LARGEST_RADIUS * max(1, self.size / 8) ** 0.5)
        radius = torch.where((ratio > _GOOD) & (length > 0.8 * self.radius), larger, self.radius)
        self.radius = torch.where(members, torch.where(ratio < _POOR, length / 3, radius), self.radius)

    def accept(self, members: Tensor, step: Tensor, expected: Tensor, gain: Tensor, gradient: Tensor) -> None:
        """Move those `members` to the latest point."""
        point, slope = self.latest, self.quadratic.slope
        # However far these fall, they change the model little.
        idle = self.quadratic.vanishing(step) & (slope > -0.05 * expected[..., None])
        length, self.age = step.masked_fill(idle, 0).norm(dim=-1), self.age + 1
        pair = (
            torch.stack([(point.vector - self.vector).masked_fill(idle, 0), self.gradient - gradient])
            * members[..., None]
        )
        self.surplus = torch.where(members, (gain / expected).clamp(1, _MOST_SURPLUS), self.surplus)
        self.gains = torch.where(members, torch.cat([self.gains[1:], gain[None]]), self.gains)
        self.vector, self.gradient = (
            _where(members, point.vector, self.vector),
            _where(members, gradient, self.gradient),
        )
        self.value, self.error = (
            torch.where(members, point.value, self.value),
            torch.where(members, point.error, self.error),
        )
        still_good = self.latest.estimated & (length < _SHORT) & (((gain / expected - 1).abs() < 0.25) | ~self.guided)
        stale = members & ~still_good & (self.informed and self.age % self.patience == 0)
        self.curvature = _secant(self.curvature, *pair)
        if stale.any():
            # A misspecified model's information is biased; short steps show by how much.
            recent = torch.cat([self.recent[1:], pair[None]]) * (length < _NEAR)[..., None]
            self.recent = torch.where(stale[..., None], recent, self.recent)
            self._inform(stale)
            corrected = self.information
            for known in self.recent:
                corrected = _secant(corrected, *known) if known.any() else corrected  # type: ignore[arg-type]
            self.curvature = _where(stale, corrected, self.curvature)  # type: ignore[arg-type]
        self.objective.parameters.set(self.vector)
        self.quadratic = self._quadratic()


def ascend(objective: Objective, tolerance: float, guide: Tensor | Ascent | None = None) -> Iterator[Progress]:
    """Yields the start and each better point. It ends when every member has converged, or has no step that helps.

    A straight step falls off a curved ridge. If a short way back up would make good its loss, that is tried next.

    tolerance: the nats that a further step must promise.
    guide: a guess at the information. It steers where the likelihood is estimated, since the information then costs
        as much as the likelihood does. Or a climb on the same data that ended a short step away, to carry on from.
    """
    state = Ascent(objective, tolerance, guide)
    moved = torch.ones_like(state.guided)
    converged, correcting, back = ~moved, ~moved, torch.zeros_like(state.vector)
    while True:
        if moved.any():
            converged = converged | state.converged(moved)
            yield Progress(state.vector, state.value, state.information, bool(converged.all()), state)
        if not (trying := ~converged & (state.radius >= _LEAST_RADIUS)).any():
            return
        quadratic = state.quadratic
        step, expected = quadratic.step(state.radius)
        length, may_correct = step.norm(dim=-1), trying & ~correcting & state.informed
        move = quadratic.move(step) + back * correcting[..., None]
        gain, gradient = state.attempt(move, expected, trying, bool(may_correct.any()))
        back, recovered = quadratic.step(_BACK * length, gradient * quadratic.units)
        moved, back = gain > 0, back.nan_to_num(0) * quadratic.units
        correcting = may_correct & ~moved & (gain + recovered > expected / 4)
        state.resize(trying & ~correcting, gain / expected, length)
        if moved.any():
            state.accept(moved, step, expected, gain, gradient)
        else:
            state.latest.fields = []
