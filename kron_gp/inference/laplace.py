"""The Laplace approximation (Flaxman et al. 2015).

At the mode it is a Gaussian model with noise 1 / W, W being minus the likelihood's curvature, so Newton steps,
the determinant and the posterior all use the Gaussian engines.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..checks import refuse
from ..likelihoods.base import least_curvature, possible
from ..linalg import autodiff, memory
from ..linalg.cg import Krylov, Stalled, worst_of
from ..linalg.engines.iterative.whitened import Whitened
from ..linalg.errors import ConvergenceError
from ..linalg.interface import Engine, Gradients
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import Choice
from ..linalg.planning.reports import Diagnostics
from ..linalg.system import System, apply_terms
from .field import Field
from .problem import Prior, Problem, WarmStart

_MAX_STEPS, _MAX_BOUNDED_STEPS = 100, 500  # the latter where W only bounds the curvature
_LEAST_SHARE = 0.05  # of that bound, which a step's curvature keeps
# These are in the likelihood's unit.
_LAST_STEP = 3e-5  # after a full Newton step this small, the mode is right to better than 1e-6
_SAFE_STEP = 1e-2  # the quadratic model holds within this, and the objective's rounding may hide the gain
_CONSISTENT = 1e-7


@dataclass
class Point:
    position: Tensor  # α, or the whitened coefficients c
    f: Tensor
    objective: Tensor


@dataclass
class _Run:
    members: range
    prior: Prior
    choice: Choice
    frugal: bool

    @property
    def rows(self) -> slice:
        return slice(self.members.start, self.members.stop)


def _damp(engine: Engine, v: Tensor, unit: float, rtol: float | None = None) -> Tensor:
    """(I + W K)⁻¹ v. That is C⁻¹ (v / W), and also v - C⁻¹ K v, which is used where v / W would be huge."""
    system = engine.system
    scaled = torch.mul(v, system.noise.detach(), out=memory.empty(v.shape, v))
    flat = (scaled.abs() > 1e3 * unit) & (system.noise > 1e3 * unit**2)
    if system.coupled or not flat.any():  # there v adds up to zero over the classes, and must stay whole
        return engine.solve(scaled, rtol=rtol)
    direct = v * flat
    return direct + engine.solve(system.restrict(scaled.masked_fill_(flat, 0).sub_(system.prior(direct))), rtol=rtol)


def _forcing(largest: float, gain: float) -> float:
    """How well to solve for a Newton step, after one of size `largest` that was solved to `gain`.

    Any better would be lost in Newton's own quadratic error, or lie beyond what the stopping rule asks for.
    """
    expected = max(largest**2 / 4, gain * largest, 1e-300)
    wanted = _LAST_STEP / (3 if expected > _LAST_STEP else 100)
    return min(max(expected / 5, wanted / expected, 1e-3), 0.1)


class Laplace:
    """Tensors are ``(members, *grid)``: Newton's method and its line search run on the whole batch at once."""

    def __init__(self, problem: Problem, warm: WarmStart) -> None:
        self.problem, self.warm, self.likelihood = problem, warm, problem.likelihood
        if getattr(problem.solver, "inducing_points", None) is not None:
            raise ValueError("StateSpace(inducing_points=...) needs a Gaussian likelihood.")
        self.mask, self.mean = problem.flat(problem.mask), problem.flat(problem.mean)
        self.gaps = None if self.mask.all() else ~self.mask
        self.y = problem.y.double() if self.gaps is None else possible(problem.y, problem.mask)
        self._runs: list[_Run] = []
        self.newton_steps = self.cg_steps = 0
        self.unit, self._bounded = problem.likelihood.unit or 1.0, False
        self._flattest = least_curvature(problem.likelihood)

    def _masked(self, x: Tensor) -> Tensor:
        x = self.problem.flat(x)
        return x if self.gaps is None else x.masked_fill(self.gaps, 0)

    def _observed(self, f: Tensor) -> Tensor:
        return self._masked(f).view(self.y.shape)  # f may run wild on the gaps

    def log_likelihoods(self, f: Tensor) -> Tensor:
        return self._masked(self.likelihood.log_prob(self.y, self._observed(f)))

    def derivatives(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """The slope, and 1 / W."""
        slope, curvature = self.likelihood.derivatives(self.y, self._observed(f))
        if not curvature.min() >= 0:
            name = f"Minus the curvature of {type(self.likelihood).__name__}.log_prob at y"
            refuse(~(curvature >= -1e-9) & self.problem.mask, curvature, name, "the likelihood must be log-concave")
        return self._masked(slope), self.problem.flat(curvature).clamp_min(self._flattest).reciprocal_()

    def _objective(self, position: Tensor, f: Tensor, whitened: bool = False) -> Tensor:
        """Ψ = log p(y | f) - αᵀ K α / 2 for each member; the penalty is |c|² / 2 in whitened coordinates."""
        penalty = position.norm(dim=1).square() if whitened else (f - self.mean).mul_(position).flatten(1).sum(1)
        return (self.log_likelihoods(f).flatten(1).sum(1) - penalty / 2).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _prior_product(self, weights: Tensor) -> Tensor:
        out = memory.empty(weights.shape, weights)
        for run in self._runs:
            apply_terms(run.prior.terms, weights[run.rows], out[run.rows])
        return out

    def system(self, members: range, noise: Tensor) -> System:
        """That of a run of `members`, from all members' `noise` 1 / W."""
        run = self.problem.whole.run(members)
        rows = slice(members.start, members.stop) if run.batch else members.start
        mask = None if self.gaps is None else self.mask[rows]
        system = System(
            self.problem.prior(members).terms, noise[rows] if mask is None else noise[rows].masked_fill(~mask, 1), mask
        )
        system.run, system.coupled = run, bool(self.likelihood.classes)
        return system

    def planned_systems(self, noise: Tensor) -> list[PlannedSystem]:
        """One for each run of members. The runs and their methods are chosen the first time, and then kept."""
        if not self._runs:
            groups = list(
                self.problem.groups(partial(self.system, noise=noise), self.warm, likelihood=True, posterior=True)
            )
            for members, prior, planned in groups:
                self._runs.append(_Run(members, prior, planned.choice.settled(), planned.frugal))
            return [planned for _, _, planned in groups]
        return [PlannedSystem(self.system(run.members, noise), run.choice, run.frugal) for run in self._runs]

    def first_guess(self) -> Tensor:
        guess = self.likelihood.guess(self.y)
        return self.mean if guess is None else self.problem.flat(guess)

    def rough_systems(self) -> list[PlannedSystem]:
        return self.planned_systems(self.derivatives(self.first_guess())[1])

    def _linearised(self, f: Tensor, around: Tensor | None, largest: float) -> tuple[Tensor, Tensor]:
        """The slope at f and 1 / W, with the likelihood expanded `around` another point if given.

        A bound on the curvature gives safe steps and the curvature quick ones, so W nears that as steps shrink.
        """
        slope, noise = self.derivatives(f if around is None else around)
        if around is not None:
            return self._masked(slope.addcdiv_(around - f, noise)), noise
        if (excess := self._excess(f)) is not None:
            noise, self._bounded = noise / (1 - excess * noise).clamp_min(min(max(largest, _LEAST_SHARE), 1)), True
        return slope, noise

    def _excess(self, f: Tensor) -> Tensor | None:
        excess = self.likelihood.excess(self.y, self._observed(f))
        return None if excess is None else self._masked(excess)

    def _start(self) -> tuple[Point, Tensor | None]:
        """The better of zero and the last α; and where to expand the likelihood first, if not at that point."""
        weights, f = self.y.new_zeros(()).expand(self.mean.shape), self.mean.detach()
        zero, previous, mode = Point(weights, f, self._objective(weights, f)), self.warm.weights.get(0), self.warm.mode
        if previous is None or mode is None or (previous.shape, previous.device) != (f.shape, f.device):
            return zero, None if self.likelihood.classes else self.first_guess()
        previous = self._masked(previous)
        if not self._runs:
            self.planned_systems(self.derivatives(mode)[1])
        moved = self._prior_product(previous).add_(self.mean)
        objective = self._objective(previous, moved)
        better = (objective > zero.objective).view(-1, *[1] * (f.dim() - 1))
        point = Point(
            torch.where(better, previous, weights), torch.where(better, moved, f), objective.maximum(zero.objective)
        )
        near = self.likelihood.classes or (moved - mode).abs().max() < _SAFE_STEP * self.unit
        return point, None if near else mode

    def _line_search(self, point: Point, step: Tensor, change: Tensor, whitened: bool) -> tuple[Point, float]:
        """Halve each member's step until it gains. Returns the new point, and the full step's largest change in f."""
        sizes = torch.linalg.vector_norm(change.flatten(1), torch.inf, dim=1) / self.unit
        position, f = step.add_(point.position), change.add_(point.f)
        for halvings in range(41):
            objective = self._objective(position, f, whitened)
            accepted = (objective >= point.objective) | (sizes * 0.5**halvings < _SAFE_STEP)
            if accepted.all():
                break
            back = torch.where(accepted, 0, 0.5 if halvings < 39 else 1.0).to(f)
            position.lerp_(point.position, back.view(-1, *[1] * (position.dim() - 1)))
            f.lerp_(point.f, back.view(-1, *[1] * (f.dim() - 1)))
        self.newton_steps, self._moves = self.newton_steps + 1, sizes
        return Point(position, f, objective), float(sizes.max())

    def _whitened_mode(self, weights_needed: bool) -> tuple[Point, bool] | None:
        """Newton's method on c, with f = Φ c + mean, where the planner chose that form; and whether it finished.

        A rough solve gives a good step in c, while in α its error comes back multiplied by K. For the same reason
        the slope is a usable α only many steps after f has settled.
        """
        point, around = self._start()
        planned, *others = self.planned_systems(self.derivatives(point.f if around is None else around)[1])
        engine = planned.solver.engine
        del planned
        if others or not isinstance(engine, Whitened):
            return None
        modes, largest, defect, gain = engine.modes, torch.inf, torch.inf, 0.1
        point = Point(modes.project(point.position), point.f, point.objective)
        try:
            for _ in range(_MAX_STEPS):
                slope, noise = self._linearised(point.f, around, largest)
                b = modes.project(slope).sub_(point.position)
                del slope
                if weights_needed and around is None and (largest < 1e-3 or largest == torch.inf):
                    # Φ b is how far K α, with α the slope here, lies from f.
                    before, defect = defect, float(torch.linalg.vector_norm(modes.expand(b), torch.inf)) / self.unit
                    if defect < _CONSISTENT or (largest < 1e-8 and defect > before / 2):
                        break
                engine = engine.reweighted(self.planned_systems(noise)[0].system, close=largest < 0.2)
                del noise
                gain = 1e-3 if weights_needed and largest < 0.1 else _forcing(largest, gain)
                step = engine.reduce(b, gain)
                del b
                point, largest = self._line_search(point, step, modes.expand(step), whitened=True)
                if not weights_needed and around is None and largest < _LAST_STEP:
                    return point, True
                around = None
        except Stalled:
            return point, False
        finally:
            self.cg_steps += engine.steps
        return point, defect < _CONSISTENT

    @torch.no_grad()
    def mode(self, weights_needed: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """At the posterior's maximum: α, f = K α + mean, and αᵀ K α / 2."""
        point, finished = self._whitened_mode(weights_needed) or (None, False)
        if point is not None and finished:
            weights, f, penalty = self.derivatives(point.f)[0], point.f, point.position.norm(dim=1).square()
        else:
            start, around = self._start()
            weights, f = self._dual_mode(start, around if point is None else point.f)
            penalty = (f - self.mean).mul_(weights).flatten(1).sum(1)
        self.warm.weights[0], self.warm.mode = weights, f
        return weights, f, penalty / 2

    def _dual_mode(self, point: Point, around: Tensor | None) -> tuple[Tensor, Tensor]:
        """Newton's method on α, whose step is (I + W K)⁻¹ (slope - α). Returns α and f."""
        largest, steps = 0.0 if around is None and not self.likelihood.classes else torch.inf, 0
        while steps < (_MAX_BOUNDED_STEPS if self._bounded else _MAX_STEPS):
            rtol = 1e-2 if largest > 0.1 else 1e-3 if largest > 1e-3 else 1e-4
            step, noise = self._linearised(point.f, around, largest)
            step -= point.position
            for planned, run in zip(self.planned_systems(noise), self._runs, strict=True):
                step[run.rows] = _damp(planned.solver, step[run.rows], self.unit, rtol)
                self.cg_steps += planned.solver.steps
                planned.rest()
            point, largest = self._line_search(point, step, self._prior_product(step), whitened=False)
            if around is None and largest < _LAST_STEP and rtol < 1e-2:
                return point.position, point.f
            around, steps = None, steps + 1
        raise self._failure(f"Newton's method still moved the mode by {largest:.2g} after {steps} steps.", self._moves)

    def _failure(self, message: str, errors: Tensor) -> ConvergenceError:
        """It names the batch member with the largest of `errors`."""
        error = ConvergenceError(message)
        return self.problem.whole.blame(error, worst_of(errors)) if self.problem.batch else error

    def _fields(self, systems: list[PlannedSystem], weights: Tensor) -> list[Field]:
        pairs = zip(self._runs, systems, strict=True)
        return [Field(run.prior, planned, run.members, None, weights[run.rows]) for run, planned in pairs]

    def condition(self) -> list[Field]:
        weights, f, _ = self.mode()
        return self._fields(self.planned_systems(self.derivatives(f)[1]), weights)

    def diagnostics(self, planned: PlannedSystem, with_logdet: bool) -> Diagnostics:
        last = planned.diagnostics(with_logdet)
        return replace(last, steps=last.steps + self.cg_steps, newton_steps=self.newton_steps)

    @property
    def _kernel_inputs(self) -> list[Tensor]:
        return [tensor for run in self._runs for term in run.prior.terms for tensor in term.inputs]

    def _by_kernel(self, u: Tensor, weights: Tensor) -> Gradients:
        """The gradient of uᵀ K α."""
        terms = [(run.rows, term) for run in self._runs for term in run.prior.terms]
        return [gradient for rows, term in terms for gradient in term.adjoint(u[rows], weights[rows])]

    def _penalised(self, weights: Tensor, f: Tensor, penalty: Tensor) -> Tensor:
        """Ψ at the mode. It is stationary there, so its gradient need not follow the mode."""

        def through_penalty(upstream: Tensor) -> Gradients:
            scaled = weights * upstream.view(-1, *[1] * (f.dim() - 1))
            return [-scaled, *self._by_kernel(scaled / -2, weights)]

        penalty = autodiff.attach(penalty, [self.mean, *self._kernel_inputs], through_penalty)
        return self.log_likelihoods(f).flatten(1).sum(1) - penalty

    def _response(self, systems: list[PlannedSystem], v: Tensor, excess: Tensor | None) -> Tensor:
        """(I + H K)⁻¹ v, for minus the true curvature H = W - excess."""

        def damped(x: Tensor) -> Tensor:
            u = torch.empty_like(x)
            for run, planned in zip(self._runs, systems, strict=True):
                u[run.rows] = _damp(planned.likelihood_solver, x[run.rows], self.unit)
                planned.rest()
            return u

        if excess is None:
            return damped(v)
        root = excess.sqrt()

        def coupled(x: Tensor) -> Tensor:
            return (root * self._prior_product(damped(x))).flatten(1)

        # Woodbury's identity leaves I - √excess (K⁻¹ + W)⁻¹ √excess, which is positive definite at a maximum.
        krylov = Krylov(lambda x, out: torch.sub(x, coupled(root * x.view_as(v)), out=out), None, 200, single=False)
        b = coupled(v)
        return damped(v + root * krylov.solve(b, 1e-6 * krylov.norm(b)).view_as(v))

    def at_the_mode(self) -> tuple[Tensor, Tensor, Tensor, list[PlannedSystem]]:
        """α; and Ψ, f and the systems with noise 1 / W, all differentiable."""
        weights, f, penalty = self.mode(weights_needed=torch.is_grad_enabled())
        value, systems = self._penalised(weights, f, penalty), list[PlannedSystem]()

        def through_mode(upstream: Tensor) -> Gradients:
            # From f = K slope + mean: df = (I + K W)⁻¹ (dK α + K d slope + d mean).
            u = self._response(systems, self._masked(upstream), self._excess(f))
            return [self._prior_product(u), u, *self._by_kernel(u, weights)]

        if torch.is_grad_enabled():
            f = autodiff.attach(f, [self.derivatives(f)[0], self.mean, *self._kernel_inputs], through_mode)
        systems += self.planned_systems(self.derivatives(f)[1])
        return weights, value, f, systems

    def evidence(self) -> tuple[Tensor, list[Field], list[Diagnostics]]:
        """Ψ - log|I + W K| / 2 at the mode, for each member."""
        weights, value, _, systems = self.at_the_mode()
        logdets = []
        for planned in systems:
            logdets.append((planned.logdet() - planned.system.noise_logdet()).reshape(-1))
            planned.rest()
        return (
            value - torch.cat(logdets) / 2,
            self._fields(systems, weights),
            [self.diagnostics(planned, True) for planned in systems],
        )
