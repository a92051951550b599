"""Starting values for one kernel, from the data along its axis."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

from ..kernels import CompactKernel, SphereKernel
from ..kernels.evaluation import children, widened
from ..kernels.rotated import RotatedKernel
from ..kernels.sphere import SPHERICAL
from ..linalg import lapack
from ..linalg.decompose import generator
from . import periodogram
from .anisotropy import variogram_form

_SAMPLE = 400  # points of an axis, and slices across it, that estimates look at


def is_default(module: torch.nn.Module, name: str) -> bool:
    raw = dict(module.named_parameters(recurse=False)).get(name)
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


def start_lone_cycle(kernel: kernels.PeriodicKernel, seen: Profile) -> None:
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
