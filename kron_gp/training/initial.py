"""Starting values from the data, for hyperparameters that were left at GPyTorch's defaults."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.models import ExactGP
from torch import Tensor

from ..inference.problem import Pose
from ..kernels import CressieHuangKernel
from ..kernels.covariance import Leaf, OwnGrid
from ..kernels.evaluation import is_stationary
from ..kernels.spans import on_axes
from ..likelihoods import Binomial, Gamma, LogConcave, NegativeBinomial, Poisson, ScaledNoise, StudentT
from ..likelihoods.continuous import InDataUnits
from ..likelihoods.gaussian import OutputNoise
from ..models.grid_gp import GridGP
from ..models.inputs import output_axis
from ..models.means import CovariateMean, OutputMean, mean_values
from .kernel_starts import is_default, profile, start_at, start_kernel, start_lone_cycle

_SCALED = (kernels.ScaleKernel, kernels.SpectralMixtureKernel)
_NOISE_SHARE = 0.1  # of the data's variance, at the start
_LEAST_LATENT_VARIANCE = 0.1  # behind a log or a logit link


def _latent_guess(y: Tensor, likelihood: Any) -> tuple[Tensor, float]:
    """The data `y`, NaN on gaps, on the latent scale; and the level that a constant mean should start at."""
    if not isinstance(likelihood, LogConcave):
        return y, float(y.nanmean())
    informative = likelihood.informative()
    y = y if informative is None else torch.where(informative, y, torch.nan)
    if (guess := likelihood.guess(y)) is None:
        centred = y - y.nanmean()
        return centred / centred.square().nanmean().sqrt().clamp_min(1e-12), 0.0
    if isinstance(likelihood, StudentT):  # outliers must not set the scale
        centre = y.nanmedian()
        reach = 3 * (y - centre).abs()[~y.isnan()].kthvalue(math.ceil(0.8 * int((~y.isnan()).sum()))).values
        guess = y.clamp(centre - reach, centre + reach) if reach > 0 else y
    if not isinstance(likelihood, Poisson | Binomial):
        return guess, float(guess.nanmean())
    total, size = y.nansum() + 0.5, torch.where(y.isnan(), 0, likelihood.size).sum() + 1
    return guess, float((total / size).log() if isinstance(likelihood, Poisson) else (total / size).logit())


def _start_mean(model: GridGP, guess: Tensor, level: float) -> None:
    mean = model.mean
    if type(mean) in (ConstantMean, OutputMean):
        start_at(mean, "raw_constant", level)
    elif isinstance(mean, CovariateMean):
        start_at(mean, "bias", level)
    elif type(mean) is LinearMean and mean.bias is not None and all(p.requires_grad for p in mean.parameters()):
        # Its defaults are random, so they cannot be told from a choice; keep them unless a flat mean is far better.
        misfit = (guess - mean_values(mean, model.axes)).square().nanmean()
        if misfit > 4 * (guess - level).square().nanmean():
            mean.weights.zero_()
            mean.bias.fill_(level)


def _part_outputs(model: GridGP, y: Tensor) -> Tensor | float:
    """Outputs that differ in level, spread or roughness get their own mean and noise. Returns their deviations."""
    leaves, mean, likelihood = on_axes(model.kernel, model.axes)[0], model.mean, model.likelihood
    axis = output_axis(leaves, model.axes)
    if (
        axis is None
        or model.sharding
        or not isinstance(likelihood, OutputNoise)
        or not is_default(likelihood.noise_covar, "raw_noise")
    ):
        return 1.0
    along = axis - len(model.axes)

    def average(x: Tensor) -> Tensor:
        return x.movedim(along, 0).flatten(1).nanmean(1)

    means = average(y)
    variances = average((y - means.view_as(likelihood.units)).square())
    longest = max((a for a in range(-len(model.axes), 0) if a != along), key=lambda a: y.shape[a], default=along)
    roughness = average(y.diff(dim=longest).square()) if longest != along else variances
    alike = all(x.max() < 2 * x.min() for x in (variances, roughness)) and means.var() < variances.min() / 8
    if alike or not (variances > 0).all():
        return 1.0
    if type(mean) is OutputMean:
        mean.raw_constant.zero_()
        mean.part(means)
    likelihood.part(variances)
    likelihood.noise_covar.raw_noise_constraint.lower_bound.fill_(1e-4)  # it is now relative to each output's variance
    for leaf in leaves:
        kernel = leaf.factors[axis]
        # Its defaults are random, so they cannot be told from a choice.
        if (
            all(parameter.requires_grad for parameter in kernel.parameters())
            and kernel.raw_var.shape == variances.shape
        ):
            loadings = kernel.covar_factor / kernel.covar_factor.norm(dim=1, keepdim=True).clamp_min(1e-30)
            kernel.covar_factor.copy_(0.5 * loadings * variances.sqrt()[:, None])
            kernel.raw_var.copy_(kernel.raw_var_constraint.inverse_transform(0.75 * variances))
    return variances.sqrt().view_as(likelihood.units)


def _centred_grid(model: GridGP) -> Tensor:
    """Start the mean. Returns what it leaves of the data on the latent scale, along the factors' axes."""
    guess, level = _latent_guess(model.y.detach().double(), model.likelihood)
    _start_mean(model, guess, level)
    if not model.has_gaussian_noise:
        return model.factor_spans().values(guess - guess.nanmean())
    units = _part_outputs(model, guess)
    return model.factor_spans().values((guess - mean_values(model.mean, model.axes)) / units)


def _centred_rows(model: ExactGP, pose: Pose) -> Tensor:
    """The same for a model of rows, whose constant means are found among its modules."""
    guess, level = _latent_guess(model.train_targets, model.likelihood)
    for module in model.modules():
        if type(module) is ConstantMean:
            start_at(module, "raw_constant", level)
    problem = pose(None)
    if problem.is_gaussian:
        return torch.where(problem.mask, problem.y - problem.mean, torch.nan)
    cells = problem.likelihood.pooled(guess.nan_to_num()) / problem.likelihood.pooled(torch.ones_like(guess))
    return cells - cells.nanmean()


@torch.no_grad()
def initialise(model: Any, pose: Pose | None = None) -> None:
    """Start the parameters of `model` that are at their defaults. `pose` is as for `Objective`."""
    pose, likelihood = pose or model.as_problem, model.likelihood
    centred = _centred_grid(model) if isinstance(model, GridGP) else _centred_rows(model, pose)
    in_units = not isinstance(likelihood, LogConcave) or isinstance(likelihood, InDataUnits)
    variance = max(float(centred.square().nanmean()), 0 if in_units else _LEAST_LATENT_VARIANCE) or 1.0
    start_likelihood(likelihood, variance)
    problem = pose(None)
    leaves = [leaf for leaf in problem.leaves if not leaf.summand.noise]
    check_scale(leaves, variance if in_units else 1.0)
    start_terms(leaves, problem.axes, centred, variance)


def start_from_data(model: Any, pose: Pose | None = None) -> bool:
    """`initialise`, on all ranks together. Returns whether any parameter was at its default."""
    before = [parameter.detach().clone() for parameter in model.parameters()]
    with model.together() if isinstance(model, GridGP) else contextlib.nullcontext():
        initialise(model, pose)
    if isinstance(model, GridGP):
        model.synchronise()
    changed = [(old != new).any() for old, new in zip(before, model.parameters(), strict=True)]
    return bool(changed) and bool(torch.stack(changed).any())


def start_likelihood(likelihood: Any, variance: float) -> None:
    """Its parameters, for data of that `variance` on the latent scale."""
    noise = _NOISE_SHARE * variance
    for module in () if isinstance(likelihood, LogConcave) else likelihood.modules():
        start_at(
            module, "raw_noise", noise / float(module.weights.nanmedian()) if type(module) is ScaledNoise else noise
        )
        start_at(module, "raw_task_noises", noise)
    starts = {
        NegativeBinomial: ("raw_dispersion", 10.0),
        Gamma: ("raw_concentration", 5 / variance),
        InDataUnits: ("raw_noise", noise),
        StudentT: ("raw_deg_free", 5.0),
    }
    for kind, (name, value) in starts.items():
        if isinstance(likelihood, kind):
            start_at(likelihood, name, value)


def check_scale(leaves: Sequence[Leaf], variance: float) -> None:
    """A kernel with no scale of its own has a variance of one, whatever the data's."""
    parts = [atom.kernel for leaf in leaves for atom in leaf.summand.atoms]
    unscaled = all(is_stationary(k) and not any(isinstance(m, _SCALED) for m in k.modules()) for k in parts)
    if not unscaled or any(leaf.summand.scales for leaf in leaves) or 1e-4 < variance < 1e3:
        return
    message = f"The data's variance is {variance:.2g}, but the kernel's is fixed at 1. Wrap it in a ScaleKernel."
    if not 1e-8 < variance < 1e8:
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


@torch.no_grad()
def _on_own_grid(own: OwnGrid, centred: Tensor) -> Tensor:
    """The least-squares value of each cell of a term's own grid, NaN where it has no data."""
    values, cells = centred.reshape(-1, len(own.cells.index)), math.prod(map(len, own.axes))
    weights = ~values.isnan() * (values.new_ones(()) if own.cells.weights is None else own.cells.weights)
    sums = [
        x.new_zeros(len(x), cells).index_add_(1, own.cells.index, x)
        for x in (weights * values.nan_to_num(), weights**2)
    ]
    return torch.div(*sums).view(-1, *map(len, own.axes))


def _start_scales(leaf: Leaf, share: float, centred: Tensor) -> bool:
    """Give the term that `share` of the variance, and return whether it has a scale of its own to take it."""
    scalings, slopes = leaf.summand.scalings, leaf.summand.slopes
    for scaling in scalings[:-1]:
        start_at(scaling, "raw_outputscale", 1.0)
    if scalings:
        start_at(scalings[-1], "raw_outputscale", share / math.prod(float(s.outputscale.mean()) for s in scalings[:-1]))
    if slopes and leaf.own is not None and leaf.own.cells.weights is not None:
        seen = ~centred.isnan().reshape(-1, len(leaf.own.cells.index)).all(0)
        size = leaf.own.cells.weights[seen].square().mean().clamp_min(1e-300)
        start_at(slopes[0], "raw_variance", (1.0 if scalings else share) / size)
    return bool(scalings or slopes)


@torch.no_grad()
def start_terms(leaves: Sequence[Leaf], axes: Sequence[Tensor], centred: Tensor, variance: float) -> None:
    """`centred` holds the data on the grid of `axes`, with NaN on gaps."""
    on_grid = [profile(centred, axes, axis) for axis in range(len(axes))]
    # Time is the last axis, unless that holds sites or pixels and another is a line.
    lines = [axis for axis, points in enumerate(axes) if points.shape[1] == 1]
    time, count = lines[-1] if lines else len(axes) - 1, len({leaf.summand.number for leaf in leaves})
    share = (1 - _NOISE_SHARE) * variance / count
    for leaf in leaves:
        scaled, profiles = _start_scales(leaf, share, centred), on_grid
        if isinstance(kernel := leaf.factors[0], CressieHuangKernel) and not leaf.separable:
            start_at(kernel, "raw_b", 1 / max(profiles[0].reach()[2], profiles[0].reach()[1] / 10))
            start_at(kernel, "raw_a", 1 / max(profiles[-1].reach()[2], profiles[-1].reach()[1] / 20))
        if not leaf.separable:
            continue
        if leaf.own is not None:
            values = _on_own_grid(leaf.own, centred)
            profiles = [profile(values, leaf.own.axes, axis) for axis in range(len(leaf.own.axes))]
        # Terms start apart, from broad and fast to local and slow, or they would stay alike.
        contrast = 0.0 if count == 1 or leaf.own is not None else 1 - 2 * leaf.summand.number / (count - 1)
        for axis, factor in enumerate(leaf.factors):
            last = axis == time and len(axes) > 1
            carries = not scaled and any(isinstance(module, _SCALED) for module in factor.modules())
            stretch = 8.0 ** (0.5 - contrast / 2) if last and contrast else 3.0**contrast
            if count == 1 and type(factor) is kernels.PeriodicKernel:
                start_lone_cycle(factor, profiles[axis])
            start_kernel(factor, profiles[axis], stretch, share if carries else 1.0)
            scaled |= carries
