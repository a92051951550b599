"""`fit` for an ordinary `ExactGP` or a `LaplaceGP`: the same optimiser, on what the model's own `forward` gives."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..dropin.laplace_gp import LaplaceGP, laplace_on
from ..dropin.lazy import Source, kronecker_kernels, on_a_grid, plain_paths
from ..dropin.objectives import flattened, log_density, observed_part, solvable
from ..kernels.covariance import leaves
from ..kernels.kronecker import KroneckerKernel
from ..likelihoods.base import least_curvature
from ..linalg.errors import ConvergenceError
from ..linalg.planning.reports import Diagnostics, Plan
from ..operators.base import StructuredOperator
from ..operators.composed import Rescaled
from .fit import FitResult, Steps, climb, fitting_steps
from .initial import check_scale, start_at, start_likelihood, start_terms
from .objective import Objective, Point, finite
from .parameters import log_prior

_DEAR = 1.0  # seconds for one likelihood
_WORTH_TRYING = 5  # times the exact cost, since the planner guesses CG's steps on the high side


@contextlib.contextmanager
def _training_in_float64(model: Any) -> Iterator[None]:
    """Train mode, with float64 data and buffers beside the parameters. Each is put back afterwards."""
    was_training = model.training
    model.train()
    inputs, targets = model.train_inputs, model.train_targets
    buffers = [(buffer, buffer.dtype) for buffer in model.buffers() if buffer.is_floating_point()]
    try:
        model.train_inputs = tuple(x.double() if x.is_floating_point() else x for x in inputs)
        model.train_targets = targets.double()
        for buffer, _ in buffers:
            buffer.data = buffer.data.double()
        yield
    finally:
        model.train_inputs, model.train_targets = inputs, targets
        for buffer, dtype in buffers:
            buffer.data = buffer.data.to(dtype)
        model.train(was_training)


def _prior(model: Any) -> Any:
    return model(*model.train_inputs)


def _marginal(model: Any) -> tuple[Any, Tensor]:
    return observed_part(model.likelihood(_prior(model), *model.train_inputs), model.train_targets)


def _kept(covariance: Any) -> Any:
    solver = solvable(covariance)
    if isinstance(solver, Rescaled):
        return replace(solver, inner=_kept(solver.inner))
    return solver.remembering() if isinstance(solver, StructuredOperator) else solver


def _reports(solver: Any) -> list[Diagnostics]:
    """After a `_kept` solver's log-determinant: a report for each of its blocks."""
    if isinstance(solver, Rescaled):
        return _reports(solver.inner) * (solver.blocks or 1)
    return [solver.diagnostics()] if isinstance(solver, StructuredOperator) else []


class RowsObjective(Objective):
    """A point's `fields` hold its covariance; for a `LaplaceGP`, the pseudo-observations' residuals and noise."""

    cg_steps = 0  # of the latest evaluation

    def factors(self) -> list[tuple[Kernel, Tensor]]:
        with torch.no_grad():
            source = Source.of(_prior(self.model).lazy_covariance_matrix)
        if source is None or not plain_paths(source.kernel):
            return []
        rows = source.rows.flatten(0, -2)
        terms = kronecker_kernels(source.kernel)
        return [
            (f, rows[:, group]) for k in terms for f, group in zip(k.factors, k.columns(rows.shape[1]), strict=True)
        ]

    def evaluate(self, vector: Tensor) -> Point:
        self.parameters.set(vector)
        self.evaluations += 1
        model = self.model
        if isinstance(model, LaplaceGP):
            problem, laplace = laplace_on(_prior(model), model.train_targets, model.likelihood, self.warm)
            values, _, reports = laplace.evidence()
            estimates = values.numel()
            assert self.warm.mode is not None
            with torch.no_grad():
                kept = list(problem.pseudo_observations(self.warm.mode))
        else:
            covariance, residuals = _marginal(model)
            kept = [_kept(covariance)]
            values = log_density(kept[0], residuals)
            reports = _reports(kept[0])
            estimates = values.numel() * len(reports)
        self.cg_steps = max((report.steps for report in reports), default=0)
        added = [term.loss(*model.train_inputs).sum() for term in model.added_loss_terms()]
        total = sum([x for x in (*added, log_prior(model)) if x is not None], values.sum())
        error = estimates**0.5 * max((report.standard_error for report in reports), default=0.0)
        return Point(vector, finite(total), error, total, kept)

    def _state(self, point: Point) -> tuple[Any, Tensor, Tensor | None]:
        """At the present parameters: C; the residuals; and for a `LaplaceGP` each row's log likelihood at the mode."""
        if not isinstance(self.model, LaplaceGP):
            return *_marginal(self.model), None
        model, prior, (residuals, noise) = self.model, _prior(self.model), point.fields[:2]
        if len(point.fields) == 2:
            point.fields.append(prior.mean.clone())
        covariance, mean = prior.lazy_covariance_matrix + DiagLinearOperator(noise), point.fields[2]
        targets, latent = model.train_targets.nan_to_num(0), mean + residuals
        if len(point.fields) == 3:
            point.fields.append(latent - noise * _kept(covariance).solve(residuals[..., None])[..., 0])
        seen = noise * least_curvature(model.likelihood) < 0.1
        return covariance, latent - prior.mean, model.likelihood.log_prob(targets, point.fields[3]) * seen

    @torch.no_grad()
    def curvature(self, point: Point, guess: Tensor | None = None) -> Tensor:
        self.parameters.set(point.vector)
        covariance, residuals, likelihoods = self._state(point)
        solver = _kept(covariance) if isinstance(self.model, LaplaceGP) else point.fields[0]
        weights = solver.solve(residuals[..., None])
        product, columns, of_the_likelihood = covariance._matmul(weights), [], weights.new_zeros(len(point.vector))
        for number, size in enumerate(self.nudges(point.vector)):
            new_covariance, new_residuals, new_likelihoods = self._state(point)
            change = (new_covariance._matmul(weights) - product) / math.sqrt(2)
            columns.append((change + (residuals - new_residuals)[..., None]) / size)
            if likelihoods is not None and new_likelihoods is not None:
                of_the_likelihood[number] = ((new_likelihoods - likelihoods) / size).square().sum()
        rhs = torch.cat(columns, -1)
        flat, solved = rhs.flatten(0, -2), solver.solve(rhs).flatten(0, -2)
        with torch.enable_grad():
            return self._completed(point, flat.mT @ solved, flat.mT @ flat, of_the_likelihood)


@torch.no_grad()
def _initialise(model: Any) -> None:
    """As for a `GridGP`, as far as the model's parts can be recognised."""
    likelihood, y, laplace = model.likelihood, model.train_targets, isinstance(model, LaplaceGP)
    guess = likelihood.guess(y) if laplace else y
    if guess is None:
        return
    for module in model.modules():
        if type(module) is ConstantMean:
            start_at(module, "raw_constant", guess.nanmean())
    prior = _prior(model)
    centred = flattened(prior, guess) - prior.loc
    variance = float(centred.square().nanmean()) or 1.0
    for module in likelihood.modules():
        start_at(module, "raw_noise", 0.1 * variance)
        start_at(module, "raw_task_noises", 0.1 * variance)
        start_likelihood(module, variance)
    source = Source.of(prior.lazy_covariance_matrix)
    if source is None or not on_a_grid(source.kernel, source.rows, source.params):
        return
    terms = [leaf.kernel for leaf in leaves(source.kernel)]
    rows, ours = (
        source.rows.flatten(0, -2)[: source.rows.shape[-2]],
        [k for k in terms if isinstance(k, KroneckerKernel)],
    )
    for linear in (k for k in terms if type(k) is gpytorch.kernels.LinearKernel):
        read = rows if linear.active_dims is None else rows.index_select(1, linear.active_dims.reshape(-1))
        start_at(linear, "raw_variance", variance / read.square().sum(1).mean().clamp_min(1e-300))
    if not ours or any(k.columns(rows.shape[1]) != ours[0].columns(rows.shape[1]) for k in ours):
        return
    grid = ours[0].grid(rows)
    cells = centred.new_full((*centred.shape[:-1], math.prod(grid.shape)), torch.nan).index_copy_(
        -1, grid.index, centred
    )
    check_scale(source.kernel, 1.0 if laplace else variance)
    start_terms(source.kernel, grid.axes, cells.unflatten(-1, grid.shape), variance)


@torch.no_grad()
def _plan(model: Any) -> Plan | None:
    covariance: Any = None if isinstance(model, LaplaceGP) else _marginal(model)[0]
    return covariance.plan() if isinstance(covariance, StructuredOperator) else None


def _estimated_steps(model: Any, tolerance: float, result: FitResult) -> Steps:
    """Where the exact likelihood is dear, climb its Lanczos estimate first, for as long as that proves the cheaper."""
    kernels, exact = [module for module in model.modules() if isinstance(module, KroneckerKernel)], _plan(model)
    if exact is None or not exact.exact or exact.seconds < _DEAR or any(kernel.solver for kernel in kernels):
        return
    try:
        for kernel in kernels:
            kernel.logdet = "lanczos"
        plan, objective = _plan(model), RowsObjective(model)
        if plan is None or plan.exact or plan.seconds > _WORTH_TRYING * exact.seconds:
            return
        with contextlib.closing(climb(objective, tolerance, result, None)) as steps:
            while next(steps, None) and plan.seconds * objective.cg_steps < exact.seconds * plan.steps:
                yield None, False
    except ConvergenceError:  # the exact steps go on from the best point so far
        pass
    finally:
        for kernel in kernels:
            kernel.logdet = "auto"


@fitting_steps.register
def _fit_rows(model: gpytorch.models.ExactGP, tolerance: float, result: FitResult) -> Steps:
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("fit needs a model with training data.")
    with _training_in_float64(model):
        _initialise(model)
        yield from _estimated_steps(model, tolerance, result)
        with contextlib.closing(climb(RowsObjective(model), tolerance, result, None)) as steps:
            for step in steps:
                yield step.value, step.converged
