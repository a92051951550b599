"""Each observation given all the others.

With d = diag(C⁻¹) and α = C⁻¹ residuals, that is N(y - α / d, 1 / d) for Gaussian noise. With a posterior variance v
and a noise r, d = (r - v) / r², and the field without the cell's own observation has the variance v / (r d).
"""

import warnings

import torch
from torch import Tensor

from ..inference.field import Field
from ..inference.targets import Target
from ..inference.variance import affordable_variance
from ..linalg import memory
from ..linalg.errors import ApproximationWarning
from ..linalg.planning.planner import VARIANCE_SAMPLES
from ..linalg.system import System
from .field_posterior import FieldPosterior
from .predictive import GaussianPredictive, Predictive, predictive_of

_LEAST_SHARE = 1e-12  # of the noise, that r - v can be told from rounding


def _by_slope(field: Field) -> Tensor | None:
    """d as the slope of log|C| in the noise, which cancels no digits; if that is exact and no dearer than variances."""
    system, choice = field.system, field.planned.choice
    if not choice.exact_logdet or (choice.exact is not None and choice.determinant[0].name in ("Eigen", "FillGaps")):
        return None
    with torch.enable_grad():
        noise = system.noise.expand(*system.batch, *system.shape).clone().requires_grad_()
        planned = field.prior.planned(System(system.terms, noise, system.mask))
        return (
            torch.autograd.grad(planned.logdet().sum(), noise, materialize_grads=True)[0]
            if planned.choice.exact_logdet and system.observed
            else None
        )


def _by_draws(field: Field) -> Tensor:
    """d as the mean square of C⁻¹ z, for draws z of the data."""
    system, source = field.system, torch.Generator(field.system.device).manual_seed(2)
    total = system.noise.new_zeros(*system.batch, *system.shape)
    for run in memory.chunks(VARIANCE_SAMPLES, system.cells * system.members):
        count = (run.stop - run.start) * system.members
        data = system.restrict(system.sample_prior(count, source).add_(system.sample_noise(count, source)))
        total += system.each(field.planned.solver.solve(data, rtol=field.rough_tolerance())).square_().sum(0)
    return total / VARIANCE_SAMPLES


def _inverse_diagonal(field: Field, target: Target) -> tuple[Tensor, bool]:
    """d, ``(*batch, *grid)``, and whether it is exact."""
    system = field.system
    if (slope := _by_slope(field)) is not None:
        return slope, True
    if field.prior.noise_terms or field.prior.covariance.exact is not None:  # then r is not the whole of the noise
        return _by_draws(field), False
    variance, error = affordable_variance(field, target)
    share = (variance.expand(system.members, -1).view(*system.batch, *system.shape) / system.noise).clamp(0, 1)
    diagonal = (1 - share).clamp_min(_LEAST_SHARE) / system.noise
    if not error.any():
        return diagonal, True
    # Where a cell's own observation tells most, 1 - v / r is the noisier of the two estimates.
    return torch.lerp(diagonal, _by_draws(field), share.square() / (share.square() + (1 - share).square())), False


def _whole(posterior: FieldPosterior, values: list[Tensor]) -> Tensor:
    """From each field's values, which broadcast to its members' grids."""
    pairs = zip(values, posterior.fields, strict=True)
    return torch.cat([x.expand(len(field.members), *field.system.shape) for x, field in pairs]).view(posterior.shape)


@torch.no_grad()
@memory.full_precision()
def leave_one_out(posterior: FieldPosterior) -> Predictive:
    """For a `posterior` on the training grid."""
    model, posterior = posterior.model, posterior.refined
    gaps, weights = ~model.observed_mask(), _whole(posterior, [field.weights for field in posterior.fields])
    predictive: Predictive
    if model.has_gaussian_noise:
        diagonals, exact = zip(*map(_inverse_diagonal, posterior.fields, posterior.targets), strict=True)
        variance, sampled = _whole(posterior, list(diagonals)).reciprocal().masked_fill(gaps, torch.nan), not all(exact)
        predictive = GaussianPredictive((model.y - weights * variance).to(model.y.dtype), variance.to(model.y.dtype))
    else:
        noise, variance = _whole(posterior, [field.system.noise for field in posterior.fields]), posterior.variance
        sampled = bool(posterior.variance_error.any())
        variance = (variance / (1 - variance / noise).clamp_min(_LEAST_SHARE)).minimum(posterior.prior_variance)
        mean = (posterior.mean - variance * weights).masked_fill(gaps, torch.nan)
        predictive = predictive_of(mean.to(model.y.dtype), variance.to(model.y.dtype), model.likelihood)
    if sampled:
        message = f"Leave-one-out rests on {VARIANCE_SAMPLES} draws here, so each cell's variance is off by up to 18%."
        warnings.warn(message, ApproximationWarning, stacklevel=5)
    return predictive
