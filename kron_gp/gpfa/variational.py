"""Variational EM for `GPFA`. Every step is a coordinate ascent or is checked, so the bound never falls."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import TypeVar

import gpytorch
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from ..internals import priors_of
from ..kernels import WhiteKernel
from ..linalg.errors import ConvergenceError
from ..training.climb import FitResult
from ..training.fit import LEAST_TOLERANCE, Request, Steps, fitting_steps
from ..training.parameters import Parameters, log_prior
from .model import GPFA
from .regression import Line, Regression
from .side import Moments, Side, product_variance
from .start import Patterns, by_smoothness, guide_for, guided_patterns, start
from .trials import TrialKernel, Trials

T = TypeVar("T")
_SETTLING = 3  # sweeps before hyperparameters move
_PRUNING_FROM = 15
_LARGE = 2e10  # operations in a sweep, above which hyperparameters move only every few sweeps
_WINDOW = 10
_TRIAL_SWEEPS, _UNMIXINGS = 12, 3
_TOGETHER = 12


class SignSteps:
    """Rprop: each parameter keeps a step size of its own, so nothing needs tuning. A step that loses is undone."""

    def __init__(self, owner: gpytorch.Module, parameters: Parameters) -> None:
        self.owner, self.parameters = owner, parameters
        self.sizes, self.signs = torch.full_like(parameters.get(), 0.1), torch.zeros_like(parameters.get())

    def _with_prior(self, value: Tensor) -> Tensor:
        prior = log_prior(self.owner)
        return value if prior is None else value + prior

    def improve(self, evaluate: Callable[[], tuple[Tensor, T]]) -> T | None:
        """What `evaluate` returns beside its value at the improved parameters; None if they stay as they were."""
        if not self.parameters.size:
            return None
        saved = [tensor.detach().clone() for tensor in self.parameters.tensors]
        with torch.enable_grad():
            before = self._with_prior(evaluate()[0])
            signs = self.parameters.gradient(before).nan_to_num(0).sign()
        agreement = signs * self.signs
        self.sizes = (self.sizes * torch.where(agreement < 0, 0.5, 1 + 0.4 * agreement)).clamp(1e-4, 1)
        result = None
        try:
            self.parameters.set(self.parameters.get() + signs * self.sizes)
            after, found = evaluate()
            result = found if self._with_prior(after) > before else None
        except ConvergenceError:
            pass
        finally:
            self.signs = signs if result is not None else torch.zeros_like(signs)
            if result is None:
                self.sizes = self.sizes / 2
                for tensor, old in zip(self.parameters.tensors, saved, strict=True):
                    tensor.copy_(old)
        return result


class _Owner(gpytorch.Module):
    """Some modules' parameters and priors, taken together."""

    def __init__(self, modules: Sequence[torch.nn.Module]) -> None:
        super().__init__()
        self.members = torch.nn.ModuleList(modules)


class _Half:
    """The state of one side during a fit."""

    def __init__(self, side: Side, points: Tensor, moments: Moments) -> None:
        self.side, self.points, self.moments = side, points, moments
        self.divergences: dict[tuple[int, ...], Tensor] = {}
        self._lines: dict[int, Line] = {}
        self._steps: dict[tuple[int, ...], SignSteps] = {}

    def _stepper(self, block: list[int]) -> SignSteps:
        if tuple(block) not in self._steps:
            components = [self.side.components[number] for number in block]
            owner = _Owner([*components, *(component.term for component in components if component.term is not None)])
            others = {
                id(p)
                for component in components
                if component.term is not None
                for p in component.term.base_kernel.factors[-1].parameters()
            }
            self._steps[tuple(block)] = SignSteps(owner, Parameters(owner, excluded=others))
        return self._steps[tuple(block)]

    def _observations(
        self, blocks: list[list[int]], other: Moments, precision: Tensor, weighted: Tensor
    ) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Each block's pseudo-observations, given the others' means as they stand when its turn comes.

        A few blocks share one pass over the grid, and see each other's moves through their joint curvature.
        """
        mean = self.moments.mean
        for first in range(0, len(blocks), _TOGETHER):
            group = [number for block in blocks[first : first + _TOGETHER] for number in block]
            a, b = torch.tril_indices(len(group), len(group), device=mean.device)
            curvature = mean.new_empty(len(mean), len(group), len(group))
            curvature[:, a, b] = curvature[:, b, a] = precision @ other.of(group).second()[:, a, b]
            outside = mean.index_fill(1, torch.tensor(group, device=mean.device), 0)
            pull = torch.addcmul(weighted, precision, outside @ other.mean.mT, value=-1) @ other.mean[:, group]
            for block in blocks[first : first + _TOGETHER]:
                own = [group.index(number) for number in block]
                rows, rest = curvature[:, own], mean[:, group]
                rest[:, own] = 0
                yield block, rows[:, :, own], pull[:, own] - (rows * rest[:, None]).sum(2)

    def update(self, active: Tensor, other: Moments, precision: Tensor, weighted: Tensor, learn: bool) -> None:
        """`precision` and `weighted`, the data times it, are ``(own points, other points)``."""
        side, self.divergences = self.side, {}
        for block, block_precision, linear in self._observations(side.blocks(active), other, precision, weighted):

            def fresh(
                block: list[int] = block, block_precision: Tensor = block_precision, linear: Tensor = linear
            ) -> tuple[Tensor, Regression]:
                lines = [side.components[n].line(self.points) for n in block]
                regression = Regression.of(lines, block_precision, linear, learning=torch.is_grad_enabled())
                return regression.evidence, regression

            regression = self._stepper(block).improve(fresh) if learn else None
            if regression is None:
                lines = [self._lines.get(n) or side.components[n].line(self.points) for n in block]
                regression = Regression.of(lines, block_precision, linear)
            self._lines |= dict(zip(block, regression.lines, strict=True))
            side.store(block, block_precision, linear)
            marginals = regression.marginals()
            self.moments.put(block, marginals.mean, marginals.covariance)
            self.divergences[tuple(block)] = marginals.divergence

    def drop(self, number: int) -> None:
        self.moments.mean[:, number] = self.moments.covariance[:, number] = self.moments.covariance[..., number] = 0
        self._lines.pop(number, None)


class _Fit:
    def __init__(self, model: GPFA, moments: tuple[Moments, Moments] | None) -> None:
        """Without `moments` to start from, it resumes."""
        self.model, self._resumed = model, moments is None
        self._large = _sweep_operations(model) > _LARGE
        moments = moments or model.moments()[:2]
        self.space, self.time = map(_Half, (model.space, model.time), model.sites_and_times(), moments)
        self.rest = torch.zeros_like(model.y, dtype=torch.float64)  # the short-scale GP's posterior mean
        if model.short_scale is not None:
            self._short_steps = SignSteps(model.short_scale, Parameters(model.short_scale))
            if self._resumed:
                self._update_rest(learn=False)

    def _update_side(self, half: _Half, learn: bool) -> None:
        model = self.model
        precision = model.noise_precision()
        weighted = precision * (model.y - model.mean.constant - self.rest).nan_to_num(0).flatten(0, -2)
        if half is self.space:
            half.update(model.active, self.time.moments, precision, weighted, learn)
        else:
            half.update(model.active, self.space.moments, precision.mT.contiguous(), weighted.mT.contiguous(), learn)

    def _update_noise(self, residuals: Tensor, spread: Tensor) -> None:
        """The mean of (residual² + Var(wᵀx)) / weights over each noise variance's cells."""
        likelihood, seen = self.model.likelihood, ~residuals.isnan()
        errors = ((residuals.square() + spread.view_as(residuals)) / likelihood.weights).nan_to_num(0)
        counts = seen.double().sum_to_size(likelihood.raw_noise.shape)
        best = torch.where(counts > 0, errors.sum_to_size(counts.shape) / counts, errors.sum() / seen.sum())
        likelihood.noise = best.clamp_min(1.001 * likelihood.raw_noise_constraint.lower_bound)

    def _update_rest(self, learn: bool) -> Tensor:
        """The mean, the noise and the short-scale GP. Returns the bound without the factors' divergences."""
        model, loadings, factors = self.model, self.space.moments, self.time.moments
        if model.mean.raw_constant.requires_grad:
            precision = model.noise_precision()
            misfit = (model.residuals(loadings, factors) - self.rest).nan_to_num(0).flatten(0, -2)
            model.mean.raw_constant += (precision * misfit).sum() / precision.sum()
        residuals, spread = model.residuals(loadings, factors), product_variance(loadings, factors)
        if model.short_scale is None:
            if model.likelihood.raw_noise.requires_grad:
                self._update_noise(residuals, spread)
            return model.expected_fit(residuals, spread)

        def evaluate() -> tuple[Tensor, Tensor]:
            value = model.expected_fit(residuals, spread)
            return value, value

        value = self._short_steps.improve(evaluate) if learn else None
        value = evaluate()[0] if value is None else value
        self.rest = model.short_scale.predict().mean
        return value

    def _bound(self, fit: Tensor) -> Tensor:
        return fit - sum(value for half in (self.space, self.time) for value in half.divergences.values())

    def _prune(self) -> None:
        """Remove components that have faded, and the weakest if the bound is higher without it."""
        model, loadings, factors = self.model, self.space.moments, self.time.moments
        precision = model.noise_precision()
        weighted = precision * (model.residuals(loadings, factors) - self.rest).nan_to_num(0).flatten(0, -2)
        signal = ((precision @ factors.mean.square()) * loadings.mean.square()).sum(0)
        factor_power = factors.mean.square() + factors.variance
        total = ((precision @ factor_power) * (loadings.mean.square() + loadings.variance)).sum(0)
        gains = ((weighted @ factors.mean) * loadings.mean).sum(0) + signal - total / 2
        prunable = model.active & model.active.new_tensor([_may_vanish(term) for term in model.kernel])
        if model.updates == "joint":
            # Divergences do not split by component here, so only a component that has already faded may go.
            doomed = prunable & (total < 1e-6)
        else:
            costs = [
                self.space.divergences.get((n,), 0) + self.time.divergences.get((n,), 0) for n in range(len(gains))
            ]
            losses = torch.stack([cost - gain for cost, gain in zip(costs, gains, strict=True)])
            # The bound is loosest for sparse data, so it may drop only a component that is mostly uncertainty.
            losses = losses * (prunable & (2 * signal < total))
            doomed = prunable & ((signal < 1e-6) | ((losses > 0) & (losses == losses.max())))
        for number in doomed.nonzero()[:, 0].tolist():
            model.active[number] = False
            term = model.kernel[number]  # the bound is now that of a model without it
            term.outputscale = 1e-20 * self.model.likelihood.noise.min().clamp_min(1e-15)
            self.space.drop(number)
            self.time.drop(number)

    @torch.no_grad()
    def sweep(self, number: int) -> float:
        every = 1 if not self._large else 4 if number < 40 else _WINDOW
        learn = (self._resumed or number >= _SETTLING) and number % every == 0
        if number >= _PRUNING_FROM:
            self._prune()
        # The SVD's factors are no distribution yet, so they are only a guide for the loadings.
        if not (number or self._resumed):
            self._update_side(self.time, False)
        self._update_side(self.space, learn)
        self._update_side(self.time, learn)
        self.model.fitted.fill_(True)
        bound, prior = self._bound(self._update_rest(learn)), log_prior(self.model)
        return float(bound if prior is None else bound + prior)


def _may_vanish(term: ScaleKernel) -> bool:
    """Whether the declared model lets the term's scale go to zero."""
    limit = term.raw_outputscale_constraint
    return term.raw_outputscale.requires_grad and limit.enforced and limit.lower_bound == 0 and not priors_of(term)


def _sweep_operations(model: GPFA) -> int:
    """Σ n m² over the components of both sides, for n points and m inducing points."""
    total = 0
    for side, points in zip((model.space, model.time), model.sites_and_times(), strict=True):
        for component in side.components:
            if isinstance(component.kernel, TrialKernel):
                total += len(points) * Trials(points).shape[1] ** 2
            elif type(component.kernel) is not WhiteKernel:
                total += len(points) * len(points if component.inducing is None else component.inducing) ** 2
    return total


@torch.no_grad()
def _best_start(model: GPFA) -> tuple[Moments, Moments]:
    """Sparse data leave many local optima, so there copies of the model try several starts for a few sweeps."""
    if (guide := guide_for(model)) is None:
        return start(model)

    def tried(patterns: Patterns | None) -> tuple[float, Patterns | None, Patterns]:
        """The bound that a start reaches, the start, and where it ends."""
        trial = copy.deepcopy(model)
        state = _Fit(trial, start(trial, patterns))
        bound = [state.sweep(number) for number in range(_TRIAL_SWEEPS)][-1]
        return bound, patterns, (state.space.moments.mean, state.time.moments.mean)

    runs = [tried(patterns) for patterns in (None, *guided_patterns(model, guide))]
    # These follow on from the start by smoothness, and not from the leader, which often leads by having lost a signal.
    for _ in range(_UNMIXINGS):
        runs.append(tried(by_smoothness(model, *runs[-1][2])))
    return start(model, max(runs, key=itemgetter(0))[1])


@fitting_steps.register
def _fit_factors(model: GPFA, request: Request, result: FitResult) -> Steps:
    if request.effort is not None:
        raise ValueError("A GPFA is always fitted on all its data, so it takes no effort. Use max_iter or max_time.")
    return fit_factors(model, request.tolerance or LEAST_TOLERANCE)


def fit_factors(model: GPFA, tolerance: float) -> Steps:
    """Yields the bound after each sweep, and whether it has converged."""
    moments = None if model.fitted else _best_start(model)
    with torch.no_grad():
        state, history = _Fit(model, moments), []
    # The bound of a large data set creeps on long after its reconstruction has settled.
    tolerance = max(tolerance, 2e-5 * int((~model.y.isnan()).sum()))
    for sweep in itertools.count():
        history.append(state.sweep(sweep))
        if not math.isfinite(history[-1]):
            raise ConvergenceError(f"The variational bound became {history[-1]}.")
        yield history[-1], sweep > _PRUNING_FROM and history[-1] - history[-1 - _WINDOW] < _WINDOW * tolerance
