"""Starting values from the data, for hyperparameters that were left at GPyTorch's defaults."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean
from torch import Tensor

from ..kernels import CompactKernel, CressieHuangKernel, SphereKernel
from ..kernels.covariance import leaves
from ..kernels.evaluation import children, is_stationary, widened
from ..kernels.rotated import RotatedKernel
from ..kernels.sphere import SPHERICAL
from ..likelihoods import Binomial, Gamma, NegativeBinomial, Poisson, ScaledNoise, StudentT
from ..likelihoods.continuous import InDataUnits
from ..likelihoods.gaussian import OutputNoise
from ..linalg import lapack
from ..linalg.decompose import generator
from ..models.grid_gp import GridGP
from ..models.inputs import output_axis
from ..models.means import CovariateMean, OutputMean, mean_values
from . import periodogram
from .anisotropy import variogram_form

_SCALED = (kernels.ScaleKernel, kernels.SpectralMixtureKernel)
_SAMPLE = 400  # points of an axis, and slices across it, that estimates look at


def is_default(module: torch.nn.Module, name: str) -> bool:
    raw = getattr(module, name, None)
    return isinstance(raw, torch.nn.Parameter) and raw.requires_grad and not bool(raw.any())


@torch.no_grad()
def start_at(module: Any, name: str, value: Tensor | float) -> None:
    """Set a raw parameter through its constraint, unless the user has set or frozen it."""
    if not is_default(module, name):
        return
    raw, limit = getattr(module, name), getattr(module, f"{name}_constraint", None)
    value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device).expand_as(raw)
    if limit is not None:
        low, high = limit.lower_bound.to(raw), limit.upper_bound.to(raw)
        margin = torch.where(high.isinf(), 0.1 * low.abs() + 1e-300, 0.02 * (high - low)).nan_to_num(posinf=0)
        value = limit.inverse_transform(value.clamp(low + margin, high - margin))
    if value.isfinite().all():
        raw.copy_(value)


@dataclass
class Profile:
    """The data seen along one axis: `series` is (points, slices), centred, NaN on gaps."""

    points: Tensor
    series: Tensor
    units: Tensor | None = None  # of each column's lengthscale, up to one factor; by default the points' spread

    def moved(self, points: Tensor) -> "Profile":
        return Profile(points, self.series, self.units if points is self.points else None)

    def reach(self) -> tuple[float, float, float]:
        """The typical spacing, the extent, and the lengthscale that the nearest neighbours' correlation suggests."""
        points = self.points
        sampled = min(_SAMPLE, 2**25 // len(points) + 1)
        chosen = torch.arange(0, len(points), max(1, len(points) // sampled), device=points.device)
        offsets = points - points[0]
        distance = torch.cdist(offsets[chosen], offsets, compute_mode="donot_use_mm_for_euclid_dist")
        extent = float(distance.max())
        if extent == 0:
            return 1.0, 1.0, 1.0
        nearest, neighbour = distance.masked_fill_(distance == 0, math.inf).min(1)
        a, b = self.series[chosen], self.series[neighbour]
        correlation = float(1 - (a - b).square().nanmean() / (2 * self.series.square().nanmean()))
        spacing = float(nearest.median())
        correlation = min(max(correlation, 0.3), 0.999) if math.isfinite(correlation) else 0.8
        return spacing, extent, min(spacing / (1 - correlation) ** 0.75, extent / 3)


def profile(centred: Tensor, axes: Sequence[Tensor], axis: int) -> Profile:
    series = centred.movedim(axis - len(axes), 0).reshape(len(axes[axis]), -1)
    return Profile(axes[axis], series[:, :: max(1, series.shape[1] // _SAMPLE) | 1])


def start_kernel(kernel: kernels.Kernel, seen: Profile, stretch: float = 1.0, variance: float = 1.0) -> None:
    """Lengthscales `stretch` times the data's own, and a prior variance of about `variance`."""
    kind, operands = type(kernel), children(kernel)
    if kernel.active_dims is not None and not operands:
        seen = seen.moved(widened(kernel, seen.points).index_select(-1, kernel.active_dims.reshape(-1)))
    elif operands:
        seen = seen.moved(widened(kernel, seen.points))
    if kind is kernels.ScaleKernel:
        start_at(kernel, "raw_outputscale", variance)
        start_kernel(operands[0], seen, stretch)
    elif kind is kernels.AdditiveKernel:
        for number, child in enumerate(operands):
            start_kernel(child, seen, stretch * 5 ** (number - (len(operands) - 1) / 2), variance / len(operands))
    elif operands:
        periodic = any(type(child) is kernels.PeriodicKernel for child in kernel.modules())
        for number, child in enumerate(operands):
            start_kernel(child, seen, stretch * (10 if periodic else 1), variance if number == 0 else 1.0)
    elif isinstance(kernel, SphereKernel) and kind in SPHERICAL:
        start_kernel(kernel.base_kernel, seen.moved(kernel.embed(seen.points)), stretch, variance)
    elif kind is RotatedKernel:
        start_kernel(kernel.base_kernel, _turned(kernel, seen), stretch, variance)
    elif isinstance(kernel, kernels.SpectralMixtureKernel):
        _start_mixture(kernel, seen, variance)
    elif isinstance(kernel, kernels.PeriodicKernel | kernels.CosineKernel):
        if is_default(kernel, "raw_period_length") and seen.points.shape[1] == 1 and len(seen.points) > 3:
            period = periodogram.strongest_period(seen.points[:, 0], seen.series)
            start_at(kernel, "raw_period_length", period / 2 if kind is kernels.CosineKernel else period)
    elif kind is kernels.LinearKernel:
        start_at(kernel, "raw_variance", variance / seen.points.square().sum(1).mean().clamp_min(1e-300))
    elif kind is kernels.ConstantKernel:
        start_at(kernel, "raw_constant", variance)
    elif is_default(kernel, "raw_lengthscale"):
        each = kernel.raw_lengthscale.shape[-1] > 1
        units = seen.points.std(0).nan_to_num(1) if each else seen.points.new_ones(())
        units = seen.units if each and seen.units is not None else torch.where(units > 0, units, 1)
        spacing, extent, lengthscale = seen.moved(seen.points / units).reach()
        lengthscale = min(max(lengthscale * stretch, spacing), 2 * extent)
        compact = isinstance(kernel, CompactKernel | kernels.PiecewisePolynomialKernel)
        start_at(kernel, "raw_lengthscale", units * lengthscale * (3 if compact else 1))


def _start_lone_cycle(kernel: kernels.PeriodicKernel, seen: Profile) -> None:
    """With nothing beside it, it must explain the short lags too. A period that is still to be found needs it broad."""
    if not is_default(kernel, "raw_period_length") and seen.points.shape[1] == 1:
        angle = 2 * math.pi * seen.reach()[2] / kernel.period_length
        start_at(kernel, "raw_lengthscale", angle.square().clamp_max(1))


def _turned(kernel: RotatedKernel, seen: Profile) -> Profile:
    """Turn the kernel to the data's own directions, if it is unset. Returns the data in its frame."""
    form = variogram_form(seen.points, seen.series)
    if is_default(kernel, "angles"):
        directions = lapack.eigh(form)[1]
        # Each lengthscale takes the direction that lies nearest its own column, so that the angles stay small.
        orders = [list(order) for order in itertools.permutations(range(len(form)))] if len(form) <= 4 else []
        order = max(orders, key=lambda order: float(directions[:, order].square().trace()), default=slice(None))
        start_at(kernel, "angles", kernel.angles_of(directions[:, order]))
    rotation = kernel.rotation.reshape(-1, *form.shape)[0]
    return Profile(seen.points @ rotation, seen.series, (rotation.mT @ form @ rotation).diagonal().rsqrt())


def _start_mixture(kernel: kernels.SpectralMixtureKernel, seen: Profile, variance: float) -> None:
    if seen.points.shape[1] == 1 and len(seen.points) > 3:
        weights, means, scales = periodogram.mixture(seen.points[:, 0], seen.series, kernel.num_mixtures)
    else:
        lengthscale = seen.reach()[2]
        shape = (kernel.num_mixtures, seen.points.shape[1])
        device = seen.points.device
        means = torch.rand(shape, generator=generator(device), device=device) / (4 * lengthscale)
        weights, scales = torch.full_like(means[:, 0], 1 / len(means)), torch.full_like(means, 0.15 / lengthscale)
    start_at(kernel, "raw_mixture_weights", weights * variance)
    start_at(kernel, "raw_mixture_means", means.view(len(means), 1, -1))
    start_at(kernel, "raw_mixture_scales", scales.view(len(means), 1, -1))


def _latent_guess(model: GridGP) -> tuple[Tensor, float]:
    """The data on the latent scale, NaN on gaps, and the level that a constant mean should start at."""
    y = torch.where(model.observed_mask(), model.y.detach().double(), torch.nan)
    guess = None if model.has_gaussian_noise else model.likelihood.guess(y)
    if model.has_gaussian_noise:
        return y, float(y.nanmean())
    if guess is None:
        centred = y - y.nanmean()
        return centred / centred.square().nanmean().sqrt().clamp_min(1e-12), 0.0
    if isinstance(model.likelihood, StudentT):  # outliers must not set the scale
        centre = y.nanmedian()
        reach = 3 * (y - centre).abs()[~y.isnan()].kthvalue(math.ceil(0.8 * int((~y.isnan()).sum()))).values
        guess = y.clamp(centre - reach, centre + reach) if reach > 0 else y
    if not isinstance(model.likelihood, Poisson | Binomial):
        return guess, float(guess.nanmean())
    total, size = y.nansum() + 0.5, torch.where(y.isnan(), 0, model.likelihood.size).sum() + 1
    return guess, float((total / size).log() if isinstance(model.likelihood, Poisson) else (total / size).logit())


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
    axis, mean, likelihood = output_axis(model.kernel, model.axes), model.mean, model.likelihood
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
    for leaf in leaves(model.kernel):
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


@torch.no_grad()
def initialise(model: GridGP) -> None:
    guess, level = _latent_guess(model)
    _start_mean(model, guess, level)
    in_units = model.has_gaussian_noise or isinstance(model.likelihood, InDataUnits)
    if model.has_gaussian_noise:
        units = _part_outputs(model, guess)
        centred = (guess - mean_values(model.mean, model.axes)) / units
        variance = float(centred.square().nanmean()) or 1.0
    else:
        centred = guess - guess.nanmean()
        variance = max(float(centred.square().nanmean()), 0 if in_units else 0.1) or 1.0
    likelihood = model.likelihood
    noise = (
        likelihood.noise_covar
        if isinstance(likelihood, GaussianLikelihood)
        else getattr(likelihood, "second_noise_covar", None)
    )
    start_at(noise, "raw_noise", 0.1 * variance)
    if isinstance(likelihood, ScaledNoise):
        start_at(likelihood, "raw_noise", 0.1 * variance / float(likelihood.weights.nanmedian()))
    start_likelihood(likelihood, variance)

    spans = model.factor_spans()
    check_scale(model.kernel, variance if in_units else 1.0)
    start_terms(model.kernel, spans.axes(model.axes), spans.values(centred), variance)


def start_likelihood(likelihood: Any, variance: float) -> None:
    """The parameters of one that is not Gaussian, for data of that `variance` on the latent scale."""
    starts = {
        NegativeBinomial: ("raw_dispersion", 10.0),
        Gamma: ("raw_concentration", 5 / variance),
        InDataUnits: ("raw_noise", 0.1 * variance),
        StudentT: ("raw_deg_free", 5.0),
    }
    for kind, (name, value) in starts.items():
        if isinstance(likelihood, kind):
            start_at(likelihood, name, value)


def check_scale(kernel: kernels.Kernel, variance: float) -> None:
    """A kernel with no scale of its own has a variance of one, whatever the data's."""
    unscaled = all(
        is_stationary(f) and not any(isinstance(m, _SCALED) for m in f.modules())
        for leaf in leaves(kernel)
        for f in leaf.factors
    )
    if not unscaled or any(leaf.scalings for leaf in leaves(kernel)) or 1e-4 < variance < 1e3:
        return
    message = f"The data's variance is {variance:.2g}, but the kernel's is fixed at 1. Wrap it in a ScaleKernel."
    if not 1e-8 < variance < 1e8:
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


@torch.no_grad()
def start_terms(kernel: kernels.Kernel, axes: Sequence[Tensor], centred: Tensor, variance: float) -> None:
    """`centred` is grid-shaped, with NaN on gaps."""
    profiles = [profile(centred, axes, axis) for axis in range(len(axes))]
    # Time is the last axis, unless that holds sites or pixels and another is a line.
    lines = [axis for axis, points in enumerate(axes) if points.shape[1] == 1]
    time = lines[-1] if lines else len(axes) - 1
    terms = leaves(kernel)
    for number, leaf in enumerate(terms):
        share = 0.9 * variance / len(terms)
        for scaling in leaf.scalings[:-1]:
            start_at(scaling, "raw_outputscale", 1.0)
        if leaf.scalings:
            outer = math.prod(float(scaling.outputscale.mean()) for scaling in leaf.scalings[:-1])
            start_at(leaf.scalings[-1], "raw_outputscale", share / outer)
        if len(leaf.factors) != len(axes) and not isinstance(leaf.kernel, CressieHuangKernel):
            continue  # in an ordinary model, a kernel on whole rows
        if isinstance(leaf.kernel, CressieHuangKernel):
            start_at(leaf.kernel, "raw_b", 1 / max(profiles[0].reach()[2], profiles[0].reach()[1] / 10))
            start_at(leaf.kernel, "raw_a", 1 / max(profiles[-1].reach()[2], profiles[-1].reach()[1] / 20))
            continue
        # Terms start apart, from broad and fast to local and slow, or they would stay alike.
        contrast = 0.0 if len(terms) == 1 else 1 - 2 * number / (len(terms) - 1)
        scaled = bool(leaf.scalings)
        for axis, factor in enumerate(leaf.factors):
            last = axis == time and len(axes) > 1
            carries = not scaled and any(
                isinstance(module, kernels.ScaleKernel | kernels.SpectralMixtureKernel) for module in factor.modules()
            )
            stretch = 8.0 ** (0.5 - contrast / 2) if last and contrast else 3.0**contrast
            if len(terms) == 1 and type(factor) is kernels.PeriodicKernel:
                _start_lone_cycle(factor, profiles[axis])
            start_kernel(factor, profiles[axis], stretch, share if carries else 1.0)
            scaled |= carries
