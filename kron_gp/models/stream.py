"""Adding time steps to a fitted model and forecasting, without going over the past again."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, refuse
from ..inference.problem import Prior
from ..likelihoods.gaussian import noise_variance
from ..linalg.engines.kalman.base import AlongTime
from ..linalg.engines.kalman.features import FeatureKalman
from ..linalg.engines.kalman.recursions import FilterState, Kalman
from ..linalg.engines.kalman.sites import SiteKalman
from ..linalg.planning.solvers import StateSpace
from . import inputs
from .locations import Locations


@dataclass(frozen=True)
class Forecast:
    """The latent field's marginals at later times, shaped like `y` with those times."""

    mean: Tensor
    variance: Tensor


class Stream:
    """A Kalman filter at the latest time seen, from `GridGP.stream`. An update costs the same however long the past is.

    Attributes:
        log_marginal_likelihood: of all the data so far.
    """

    def __init__(self, model: Any) -> None:
        if not isinstance(model.solver, StateSpace):
            model.solver = StateSpace()
        self._model, self._problem = model, model.as_problem()
        problem, count = self._problem, len(model.axes)
        if problem.prior().noise_terms:
            raise ValueError("stream() needs noise that is independent between the outputs: a likelihood of rank 0.")
        self._noise = noise_variance(model.likelihood, model.y.shape, count)
        planned = problem.prior().planned(problem.prior().system(model.axes[0].new_ones(()), None))
        template = planned.exact
        assert isinstance(template, AlongTime)
        self.axis, self._engine = template.axis, FeatureKalman if isinstance(template, FeatureKalman) else SiteKalman
        self._filters: list[tuple[Kalman, FilterState]] = []
        self.log_marginal_likelihood = self._absorb(Locations.grid(model.axes, None), model.y, self._noise)

    @property
    def time(self) -> float:
        """The latest time seen."""
        return float(self._filters[0][1].time)

    def _later(self, times: Any, covariates: Any) -> Locations:
        axes = [
            torch.atleast_1d(as_tensor(times, "times")) if a == self.axis else None
            for a in range(len(self._model.axes))
        ]
        where = Locations.grid(self._model.axes, axes, covariates)
        new = where.axes[self.axis][:, 0]
        refuse(new < self.time, new, "times", f"the stream is already at {self.time:g}")
        return where

    def _absorb(self, where: Locations, y: Tensor, noise: Tensor) -> Tensor:
        shape = where.shape
        centred = (y.double() - where.prior_mean(self._model.mean)).reshape(-1, 1, *shape)
        filters, values = list[tuple[Kalman, FilterState]](), []
        variances = noise.expand(y.shape).reshape(-1, *shape)
        for number, (residual, variance) in enumerate(zip(centred, variances, strict=True)):
            prior: Prior = replace(self._problem.prior(range(number, number + 1)), axes=where.axes)
            system = prior.system(variance, ~residual[0].isnan())
            past = self._filters[number][1] if self._filters else None
            engine = self._engine(system, self.axis, whole=True, past=past)
            state, misfit = engine.advance(system.restrict(residual))
            values.append(-0.5 * (misfit + engine.logdet().value + system.observed * math.log(2 * math.pi)))
            engine.release()
            filters.append((engine, state))
        self._filters = filters
        return torch.cat(values).view(self._problem.batch).to(self._model.y.dtype)

    @torch.no_grad()
    def update(self, times: Any, y: Any, *, noise: Any = None, covariates: Any = None) -> Tensor:
        """Take in later steps.

        Args:
            times: the new times, none of them before `time`.
            y: their values, shaped like the model's `y` but for those times.
            noise: their noise variances, if the model's are known for each cell.
            covariates: those of a `CovariateMean` then.

        Returns:
            The log predictive density of `y`.

        Raises:
            ValueError: if a time is in the past, or `y` has another shape.
        """
        where, y = self._later(times, covariates), inputs.floating(y).to(self._model.y.device)
        inputs.check_shape(y, where.axes)
        if y.shape[: -len(where.axes)] != self._problem.batch:
            raise ValueError(f"y has shape {tuple(y.shape)}, but the model's batch shape is {self._problem.batch}.")
        variance = (
            where.carried_over(self._noise, "noise")
            if noise is None
            else as_tensor(noise, "noise").to(y.device).double()
        )
        check_broadcasts(variance, y.shape, "noise")
        refuse(~(variance > 0) & ~y.isnan(), variance, "noise", "it must be positive where y is observed")
        value = self._absorb(where, y, variance)
        self.log_marginal_likelihood = self.log_marginal_likelihood + value
        return value

    @torch.no_grad()
    def forecast(self, times: Any, *, covariates: Any = None) -> Forecast:
        """Predict at the model's sites.

        Args:
            times: the times, none of them before `time`.
            covariates: those of a `CovariateMean` then.

        Returns:
            The posterior of the latent field.
        """
        where = self._later(times, covariates)
        space = [size for axis, size in enumerate(where.shape) if axis != self.axis]
        means, variances = [], []
        for (engine, state), prior in zip(self._filters, self._problem.priors, strict=True):
            mean, explained = engine.marginals(state, where.axes[self.axis][:, 0] - state.time)
            means.append(mean.reshape(-1, *space).movedim(0, self.axis))
            variances.append(
                prior.covariance.variance(where.axes) - explained.reshape(-1, *space).movedim(0, self.axis)
            )
        shape, dtype = (*self._problem.batch, *where.shape), self._model.y.dtype
        mean = torch.stack(means).reshape(shape) + where.prior_mean(self._model.mean)
        return Forecast(mean.to(dtype), torch.stack(variances).reshape(shape).clamp_min(0).to(dtype))
