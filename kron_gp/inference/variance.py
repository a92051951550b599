"""Posterior variances from draws, with as much as possible taken out exactly first.

Some predictor has a known error variance, `unknown`. It is the sum of two independent parts: what is `left` given
all the data, and what they explain beyond that predictor. Either gives an estimate, and the smaller is the better
known. The predictor is local kriging on maps, and otherwise zero; the complete grid's variance may be taken out too.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg import memory
from ..linalg.decompose import generator, randn
from ..linalg.engines.direct.eigen import Eigen
from ..linalg.engines.iterative.vecchia import Vecchia
from ..linalg.errors import ConvergenceError
from ..linalg.factors.tabulated import TabulatedFactor
from ..linalg.geometry import Geometry, has_entries
from ..linalg.members import padded
from ..linalg.planning.planner import VARIANCE_SAMPLES
from ..linalg.system import System
from .field import Field
from .local import LocalKriging
from .targets import OnGrid, Target

_SPLIT_UP_TO = 4096  # the longest axis that is worth decomposing for the sake of the variance split
_TOGETHER = 2**27  # elements of draws that share one pass of local kriging
# Shares of local kriging's error that the data explain: where the difference is noisy, and where it is useless.
_NOISY, _POOR = 0.6, 0.8
_RARE = 0.01  # the share of points that may be noisy
_BIAS = 0.15  # what a draw's own inaccuracy may be, as a share of the Monte Carlo error


def sampled_variance(
    field: Field, target: Target, count: int, source: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """An estimate ``(rows, size)`` from `count` draws, and its standard error."""
    system, source = field.system, source or generator(field.system.device, 1, field.system.members)
    engine = field.planned.solver.engine
    on_lattice = any(isinstance(factor, TabulatedFactor) for term in system.terms for factor in term.factors)
    plain = (
        not system.batch and not system.coupled and field.prior.covariance.exact is None and not field.prior.noise_terms
    )
    if not plain or not (isinstance(engine, Vecchia) or on_lattice):
        return _by_split(field, target, count, source)
    if isinstance(engine, Vecchia):
        local = LocalKriging(system, engine.geometry, target)
        return _by_difference(field, engine, local, count, source) or _by_joint_draws(field, local, count, source)
    if not has_entries(system):
        return _by_split(field, target, count, source)
    return _by_joint_draws(field, LocalKriging(system, Geometry(system), target), count, source)


def affordable_variance(field: Field, target: Target, source: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    """Exact where the planner allows, and otherwise sampled; with the standard error."""
    if not field.affords_exact(target):
        return sampled_variance(field, target, VARIANCE_SAMPLES, source)
    variance = field.exact_variance(target)
    return variance, torch.zeros_like(variance)


def _blend(unknown: Tensor, left: Tensor, explained: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The two estimates of `left`, each weighted by its precision."""
    share = left / (left + explained).clamp_min(1e-300)
    norm = share.square() + (1 - share).square()
    estimate = torch.lerp(left, unknown - explained, share.square() / norm).clamp_min_(0).minimum(unknown)
    return estimate, unknown * share * (1 - share) * (2 / (count * norm)).sqrt()


def _tolerance(field: Field, count: int) -> float | None:
    """A solve's error in the field is at most its residual, which need only be well under the draws' own spread."""
    system = field.system
    if system.sharding:
        return None
    strength = sum(term.largest for term in system.terms)
    quiet = float((system.noise.min() / (strength + system.noise.max())).sqrt().min())
    return max(field.planned.choice.limits.rtol, min(quiet / math.sqrt(count), 1e-3))


def _complete(field: Field) -> Eigen | None:
    """The same field observed everywhere at the least noise, if its variance is known exactly."""
    system = field.system
    simple = len(system.terms) == 1 and field.prior.covariance.exact is None
    if system.sharding or system.coupled or not simple or max(system.shape) > _SPLIT_UP_TO:
        return None
    noise = system.noise
    if not system.uniform:
        observed = noise if system.mask is None else noise.masked_fill(~system.mask, torch.inf)
        noise = padded(observed.reshape(*system.batch, -1).amin(-1), len(system.shape))
    return Eigen(System(system.terms, noise, None))


def _by_split(field: Field, target: Target, count: int, source: torch.Generator) -> tuple[Tensor, Tensor]:
    """Var(f | y) = Var(f | complete grid) + Var(E[f | complete grid] | y), of which only the second is sampled."""
    system, unknown, complete = field.system, target.prior_variance, None
    if isinstance(target, OnGrid) and (complete := _complete(field)) is not None:
        unknown = torch.minimum(target.explained(complete), unknown)
    (left, explained), rtol = unknown.new_zeros(2, system.members, target.size), _tolerance(field, count)
    for chunk in field.column_chunks(target, count):
        size = (chunk.stop - chunk.start) * system.members
        if complete is None:
            train, here = target.draw(size, source, joint=False)
            train += field.sample_noise(size, source)
        else:
            train = system.sample_prior(size, source).add_(complete.system.sample_noise(size, source))
            here = target.project(complete.solve(train))
            if not system.uniform:
                excess = (system.noise - complete.noise).clamp_min(0)
                system.each(train).addcmul_(excess.sqrt(), system.each(randn(tuple(train.shape), train, source)))
        correction = field.smoothed(target, train, rtol)
        left += system.each(here - correction).square_().sum(0) / count
        explained += system.each(correction).square_().sum(0) / count
    estimate, error = _blend(unknown, left, explained, count)
    return target.prior_variance - unknown + estimate, error


def _beyond_local(
    field: Field, local: LocalKriging, count: int, draw: Callable[[int], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """Local kriging's variance, and the mean square of what all the data add to it.

    `draw` gives that many sets of observations, and the posterior means that they imply.
    """
    target, system = local.target, field.system
    explained = torch.zeros_like(target.prior_variance)
    for together in memory.chunks(count, max(target.size, system.cells), _TOGETHER):
        size = together.stop - together.start
        observations, means = (
            memory.empty((size, *system.shape), explained),
            memory.empty((size, target.size), explained),
        )
        for chunk in field.column_chunks(target, size):
            observations[chunk], means[chunk] = draw(chunk.stop - chunk.start)
        nearby, unknown = local.predict(observations)
        explained += means.sub_(nearby).square_().sum(0) / count
    return unknown, explained


def _by_difference(
    field: Field, engine: Vecchia, local: LocalKriging, count: int, source: torch.Generator
) -> tuple[Tensor, Tensor] | None:
    """With α ~ N(0, C⁻¹), C α is a draw of the data and K* α its posterior mean: no root of K, and no solve.

    None if local kriging is poor at more points than exact solves could mend, or often noisy.
    """
    target, relative = local.target, math.sqrt(2 / count)

    def draw(size: int) -> tuple[Tensor, Tensor]:
        weights, data = engine.data_draws(size, source, _BIAS * relative)
        return data, target.project(weights)

    try:
        unknown, explained = _beyond_local(field, local, count, draw)
    except ConvergenceError:  # the other way has the planner's fallbacks
        return None
    variance, error = unknown - explained, relative * explained
    poor = (explained > _POOR * unknown)[0].nonzero()[:, 0]
    if len(poor) > count or (explained > _NOISY * unknown).sum() > max(count, _RARE * target.size):
        return None
    if len(poor):
        variance[0, poor] = (target.prior_variance[0, poor] - field.explained_at(target, poor)).clamp_min(0)
    return variance, error.index_fill_(1, poor, 0)


def _by_joint_draws(field: Field, local: LocalKriging, count: int, source: torch.Generator) -> tuple[Tensor, Tensor]:
    target, rtol = local.target, _tolerance(field, count)
    left = torch.zeros_like(target.prior_variance)

    def draw(size: int) -> tuple[Tensor, Tensor]:
        train, here = target.draw(size, source, joint=False)
        mean = field.smoothed(target, train.add_(field.system.sample_noise(size, source)), rtol)
        left.add_((here - mean).square_().sum(0), alpha=1 / count)
        return train, mean

    unknown, explained = _beyond_local(field, local, count, draw)
    return _blend(unknown, left, explained, count)
