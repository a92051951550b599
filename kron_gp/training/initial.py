"""Starting values from the data, for hyperparameters that were left at GPyTorch's defaults."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.models import ExactGP
from torch import Tensor

from ..inference.problem import Pose, Problem
from ..kernels import CressieHuangKernel
from ..kernels.covariance import Leaf, OwnGrid
from ..kernels.evaluation import is_stationary
from ..kernels.spans import on_axes
from ..likelihoods import (
    Binomial,
    ByOutput,
    Categorical,
    Gamma,
    LogConcave,
    NegativeBinomial,
    Poisson,
    ScaledNoise,
    StudentT,
)
from ..likelihoods.continuous import InDataUnits
from ..likelihoods.gaussian import OutputNoise
from ..linalg.members import padded
from ..models.grid_gp import GridGP
from ..models.inputs import output_axis
from ..models.means import CovariateMean, OutputMean, mean_values
from .kernel_starts import (
    apportion,
    by_member,
    cycles_of,
    is_default,
    profile,
    start_at,
    start_kernel,
    start_lone_cycle,
)
from .parameters import widened

Periods = dict[int, list[float]]
_SCALED = (kernels.ScaleKernel, kernels.SpectralMixtureKernel)
_NOISE_SHARE = 0.1  # of the data's variance, at the start
_ROUGH_NOISE, _LEAST_NOISE_SHARE = 3.0, 1e-4  # in smooth data it starts at so many times what neighbours differ by
_CLASS_VARIANCE = 3.0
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
        own = model.has_gaussian_noise and guess.dim() > len(model.axes)
        start_at(
            mean,
            "raw_constant",
            by_member(mean, "raw_constant", guess.flatten(-len(model.axes)).nanmean(-1)) if own else level,
        )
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
    _scale_outputs([leaf.factors[axis] for leaf in leaves], variances)
    return variances.sqrt().view_as(likelihood.units)


def _scale_outputs(factors: Sequence[Any], variances: Tensor) -> None:
    """Give those that are `IndexKernel`s these `variances`."""
    for kernel in factors:
        # Its defaults are random, so they cannot be told from a choice.
        free = isinstance(kernel, kernels.IndexKernel) and all(x.requires_grad for x in kernel.parameters())
        if free and kernel.raw_var.shape == variances.shape:
            loadings = kernel.covar_factor / kernel.covar_factor.norm(dim=1, keepdim=True).clamp_min(1e-30)
            kernel.covar_factor.copy_(0.5 * loadings * variances.sqrt()[:, None])
            kernel.raw_var.copy_(kernel.raw_var_constraint.inverse_transform(0.75 * variances))


def _each_output(model: Any, likelihood: ByOutput, y: Tensor) -> Tensor:
    """Start each output's likelihood, level and variance. Returns the data on the latent scale, standardised."""
    standardised, levels, variances = torch.full_like(y, torch.nan), [], []
    for (member, own), module in zip(likelihood.members(), likelihood.likelihoods, strict=True):
        guess, level = _latent_guess(torch.where(own, y, torch.nan), member)
        variance = (
            max(
                float((guess - guess.nanmean()).square().nanmean().nan_to_num(1)),
                0 if member.unit else _LEAST_LATENT_VARIANCE,
            )
            or 1.0
        )
        standardised = torch.where(own, (guess - guess.nanmean()) / variance**0.5, standardised)
        start_likelihood(module, variance, y.new_tensor(_NOISE_SHARE * variance))
        levels.append(level if math.isfinite(level) else 0.0)
        variances.append(variance)
    means = [mean for mean in model.modules() if type(mean) is OutputMean and mean.offsets.numel() == len(levels)]
    for mean in (mean for mean in means if not mean.offsets.requires_grad and not mean.offsets.any()):
        mean.part(y.new_tensor(levels) - mean.constant)
        _scale_outputs(list(model.kernel.modules()), y.new_tensor(variances))
    return standardised


def _centred_grid(model: GridGP) -> Tensor:
    """Start the mean. Returns what it leaves of the data on the latent scale, along the factors' axes."""
    if isinstance(model.likelihood, ByOutput):
        return model.factor_spans().values(_each_output(model, model.likelihood, model.y.detach().double()))
    guess, level = _latent_guess(model.y.detach().double(), model.likelihood)
    _start_mean(model, guess, level)
    if not model.has_gaussian_noise:
        return model.factor_spans().values(guess - guess.nanmean())
    units = _part_outputs(model, guess)
    return model.factor_spans().values((guess - mean_values(model.mean, model.axes)) / units)


def _centred_rows(model: ExactGP, pose: Pose) -> Tensor:
    """The same for a model of rows, whose constant means are found among its modules."""
    if isinstance(model.likelihood, ByOutput):
        guess, level = _each_output(model, model.likelihood.on_rows(model.train_inputs[0]), model.train_targets), 0.0
    else:
        guess, level = _latent_guess(model.train_targets, model.likelihood)
    for module in model.modules():
        if type(module) is ConstantMean:
            own = guess.dim() > 1 and not isinstance(model.likelihood, LogConcave | MultitaskGaussianLikelihood)
            start_at(module, "raw_constant", by_member(module, "raw_constant", guess.nanmean(-1)) if own else level)
    problem = pose(None)
    if problem.is_gaussian:
        return torch.where(problem.mask, problem.y - problem.mean, torch.nan)
    cells = problem.likelihood.pooled(guess.nan_to_num()) / problem.likelihood.pooled(torch.ones_like(guess))
    return cells - cells.nanmean()


def _class_contrasts(problem: Problem) -> Tensor:
    """Each class's share of each cell less its overall share, scaled to the variance that the field starts with."""
    along = -len(problem.spans.shape)
    shares = (problem.y / problem.y.sum(along, keepdim=True)).masked_fill(~problem.mask, torch.nan)
    centred = shares - shares.nanmean(list(range(along + 1, 0)), keepdim=True)
    return problem.spans.values(centred * (_CLASS_VARIANCE / centred.square().nanmean().clamp_min(1e-12)).sqrt())


@torch.no_grad()
def _initialise(model: Any, pose: Pose, periods: Periods) -> None:
    likelihood = model.likelihood
    if isinstance(likelihood, Categorical):
        centred = _class_contrasts(pose(None))
    else:
        centred = _centred_grid(model) if isinstance(model, GridGP) else _centred_rows(model, pose)
    in_units = not isinstance(likelihood, LogConcave) or isinstance(likelihood, InDataUnits)
    variance = max(float(centred.square().nanmean()), 0 if in_units else _LEAST_LATENT_VARIANCE) or 1.0
    problem = pose(None)
    leaves = [leaf for leaf in problem.leaves if not leaf.summand.noise]
    check_scale(leaves, variance if in_units else 1.0)
    # Members of a batch may differ in size by any factor, and the small ones count as much for the lengthscales.
    sizes = (
        centred.square().reshape(*problem.batch, -1).nanmean(-1) / variance if problem.batch else centred.new_ones(())
    )
    sizes = torch.where(sizes > 0, sizes, 1) if in_units else torch.ones_like(sizes)
    standardised = centred / padded(sizes.sqrt(), len(problem.axes)) if problem.batch else centred
    roughness = start_terms(leaves, problem.axes, standardised, variance, sizes, periods)
    noise = min(_NOISE_SHARE * variance, max(_ROUGH_NOISE * roughness, _LEAST_NOISE_SHARE * variance))
    start_likelihood(likelihood, variance, noise * sizes)


@dataclass
class Start:
    """The `parameters` that were at their defaults; and by its id, each period's likely values, the chosen first."""

    parameters: list[Tensor]
    periods: Periods


def start_from_data(model: Any, pose: Pose | None = None) -> Start:
    """Start the parameters of `model` that are at their defaults, on all ranks. `pose` is as for `Objective`."""
    before, start = [parameter.detach().clone() for parameter in model.parameters()], Start([], {})
    with model.together() if isinstance(model, GridGP) else contextlib.nullcontext():
        _initialise(model, pose or model.as_problem, start.periods)
    if isinstance(model, GridGP):
        model.synchronise()
    if changed := [(old != new).any() for old, new in zip(before, model.parameters(), strict=True)]:
        start.parameters += itertools.compress(model.parameters(), torch.stack(changed).tolist())
    return start


def initialise(model: GridGP) -> None:
    """Start the parameters that are at GPyTorch's defaults from the data, as `fit` first does.

    Args:
        model: a `GridGP`, which is changed in place.

    Raises:
        TypeError: for any other model.
    """
    if not isinstance(model, GridGP):
        raise TypeError(f"initialise takes a GridGP, not {type(model).__name__}.")
    with widened(model):
        start_from_data(model)


def start_likelihood(likelihood: Any, variance: float, noises: Tensor) -> None:
    """Its parameters, for data of that `variance` on the latent scale. `noises` has the batch's shape."""
    for module in () if isinstance(likelihood, LogConcave) else likelihood.modules():
        if type(module) is ScaledNoise:
            start_at(module, "raw_noise", noises.mean() / module.weights.nanmedian())
        start_at(module, "raw_noise", by_member(module, "raw_noise", noises))
        start_at(module, "raw_task_noises", noises.mean())
    starts = {
        NegativeBinomial: ("raw_dispersion", 10.0),
        Gamma: ("raw_concentration", 5 / variance),
        InDataUnits: ("raw_noise", _NOISE_SHARE * variance),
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


def _start_scales(leaf: Leaf, share: float, sizes: Tensor, centred: Tensor) -> bool:
    """Give the term that `share` of the variance, and return whether it has a scale of its own to take it."""
    scalings, slopes = leaf.summand.scalings, leaf.summand.slopes
    for scaling in scalings[:-1]:
        start_at(scaling, "raw_outputscale", 1.0)
    if scalings:
        outer = math.prod(float(scaling.outputscale.mean()) for scaling in scalings[:-1])
        start_at(scalings[-1], "raw_outputscale", share / outer * by_member(scalings[-1], "raw_outputscale", sizes))
    if slopes and leaf.own is not None and leaf.own.cells.weights is not None:
        seen = ~centred.isnan().reshape(-1, len(leaf.own.cells.index)).all(0)
        size = leaf.own.cells.weights[seen].square().mean().clamp_min(1e-300)
        start_at(slopes[0], "raw_variance", (1.0 if scalings else share) / size)
    return bool(scalings or slopes)


@torch.no_grad()
def start_terms(
    leaves: Sequence[Leaf], axes: Sequence[Tensor], centred: Tensor, variance: float, sizes: Tensor, periods: Periods
) -> float:
    """Returns the least roughness along any axis of what cycles leave.

    centred: the data on the grid of `axes`, with NaN on gaps.
    sizes: each batch member's variance, as a multiple of `variance`.
    periods: takes the likely periods of each cycle.
    """
    on_grid = [replace(profile(centred, axes, axis), periods=periods) for axis in range(len(axes))]
    # Time is the axis with a cycle; else the last axis, unless that holds sites or pixels and another is a line.
    lines = [axis for axis, points in enumerate(axes) if points.shape[1] == 1]
    ordinary = [leaf for leaf in leaves if leaf.own is None and leaf.separable]
    cyclic = [axis for axis in lines if any(cycles_of(leaf.factors[axis]) for leaf in ordinary)]
    time = (cyclic or lines or [len(axes) - 1])[-1]
    terms = {leaf.summand.number: leaf for leaf in reversed(leaves)}
    parts = [leaf.factors[time] if leaf.own is None and leaf.separable else None for _, leaf in sorted(terms.items())]
    shares = dict(zip(sorted(terms), apportion(parts, on_grid[time], by_scale=len(axes) == 1), strict=True))
    for leaf in leaves:
        share = shares[leaf.summand.number]
        own, contrast = (1 - _NOISE_SHARE) * variance * share.variance, share.contrast if leaf.own is None else 0.0
        scaled, profiles = _start_scales(leaf, own, sizes, centred), [*on_grid[:time], share.seen, *on_grid[time + 1 :]]
        if isinstance(kernel := leaf.factors[0], CressieHuangKernel) and not leaf.separable:
            start_at(kernel, "raw_b", 1 / max(profiles[0].reach()[2], profiles[0].reach()[1] / 10))
            start_at(kernel, "raw_a", 1 / max(profiles[-1].reach()[2], profiles[-1].reach()[1] / 20))
        if not leaf.separable:
            continue
        if leaf.own is not None:
            values = _on_own_grid(leaf.own, centred)
            profiles = [profile(values, leaf.own.axes, axis) for axis in range(len(leaf.own.axes))]
        for axis, factor in enumerate(leaf.factors):
            carries = not scaled and any(isinstance(module, _SCALED) for module in factor.modules())
            # The first term is broad and fast, and the last local and slow.
            stretch = 8.0 ** (0.5 - contrast / 2) if axis == time and len(axes) > 1 and contrast else 3.0**contrast
            if len(terms) == 1 and type(factor) is kernels.PeriodicKernel:
                start_lone_cycle(factor, profiles[axis])
            start_kernel(factor, profiles[axis], stretch, own if carries else 1.0)
            scaled |= carries
    acyclic = [share.seen for part, share in zip(parts, shares.values(), strict=True) if not cycles_of(part)]
    return min(seen.roughness for seen in (*on_grid, *acyclic[:1]))
