"""Starting values for one kernel, from the data along its axis."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

from ..kernels import CompactKernel, SphereKernel
from ..kernels.averaged import AveragedKernel, centres_and_widths
from ..kernels.evaluation import children, widened
from ..kernels.rotated import RotatedKernel
from ..kernels.sphere import SPHERICAL
from ..linalg import lapack
from ..linalg.decompose import generator
from ..linalg.members import padded
from . import periodogram
from .anisotropy import variogram_form

_SAMPLE = 400  # points of an axis, and slices across it, that estimates look at
_MEMORY = 0.5  # of the record, for which a cycle starts by keeping its shape
_HARMONICS = 4
_LEAST_SHARE = 1e-3
_DRIFT = 0.1


def is_default(module: torch.nn.Module, name: str) -> bool:
    raw = dict(module.named_parameters(recurse=False)).get(name)
    return isinstance(raw, torch.nn.Parameter) and raw.requires_grad and not bool(raw.any())


def by_member(module: Any, name: str, values: Tensor) -> Tensor:
    """One of `values` for each batch member, shaped for the parameter `name`; or their mean, if all share that."""
    raw = getattr(module, name, None)
    own = raw is not None and values.dim() > 0 and raw.shape[: values.dim()] == values.shape
    return padded(values, raw.dim() - values.dim()) if own and raw is not None else values.mean()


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
    lengthscale: float | None = None  # to start at, as a share of the extent, in place of what the data suggest
    periods: dict[int, list[float]] = field(default_factory=dict)  # takes the likely ones, by their parameter's id

    def moved(self, points: Tensor) -> "Profile":
        return self if points is self.points else replace(self, points=points, units=None)

    @cached_property
    def times(self) -> Tensor | None:
        """The one column that varies, if there is just one, with points enough for a spectrum."""
        varying = (self.points != self.points[:1]).any(0).nonzero()[:, 0]
        return self.points[:, varying[0]] if len(varying) == 1 and len(self.points) > 3 else None

    @cached_property
    def _neighbours(self) -> tuple[float, float, float]:
        """The typical spacing, the extent, and the correlation between nearest neighbours."""
        points = self.points
        sampled = min(_SAMPLE, 2**25 // len(points) + 1)
        chosen = torch.arange(0, len(points), max(1, len(points) // sampled), device=points.device)
        offsets = points - points[0]
        distance = torch.cdist(offsets[chosen], offsets, compute_mode="donot_use_mm_for_euclid_dist")
        extent = distance.max()
        nearest, neighbour = distance.masked_fill_(distance == 0, math.inf).min(1)
        correlation = 1 - (self.series[chosen] - self.series[neighbour]).square().nanmean() / (
            2 * self.series.square().nanmean()
        )
        spacing, extent, correlation = torch.stack([nearest.median(), extent, correlation]).tolist()
        return (spacing, extent, correlation) if extent else (1.0, 1.0, math.nan)

    @property
    def roughness(self) -> float:
        """Half the mean square difference between neighbours, which bounds the noise. Infinite if none are seen."""
        correlation = self._neighbours[2]
        return float(self.series.square().nanmean()) * (1 - correlation) if math.isfinite(correlation) else math.inf

    def reach(self) -> tuple[float, float, float]:
        """The typical spacing, the extent, and the lengthscale that the nearest neighbours' correlation suggests."""
        spacing, extent, correlation = self._neighbours
        correlation = min(max(correlation, 0.3), 0.999) if math.isfinite(correlation) else 0.8
        return (
            spacing,
            extent,
            min(spacing / (1 - correlation) ** 0.75, extent / 3) if spacing < extent else spacing / 3,
        )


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
        shares = apportion(operands, seen, by_scale=True)
        for child, share in zip(operands, shares, strict=True):
            start_kernel(child, share.seen, stretch * 5 ** (-share.contrast / 2), variance * share.variance)
    elif operands:
        lasting = replace(seen, lengthscale=_MEMORY) if cycles_of(kernel) else seen
        for number, child in enumerate(operands):
            start_kernel(child, lasting, stretch, variance if number == 0 else 1.0)
    elif isinstance(kernel, SphereKernel) and kind in SPHERICAL:
        start_kernel(kernel.base_kernel, seen.moved(kernel.embed(seen.points)), stretch, variance)
    elif kind is AveragedKernel:
        start_kernel(kernel.base_kernel, seen.moved(centres_and_widths(seen.points)[0]), stretch, variance)
    elif kind is RotatedKernel:
        start_kernel(kernel.base_kernel, _turned(kernel, seen), stretch, variance)
    elif isinstance(kernel, kernels.SpectralMixtureKernel):
        _start_mixture(kernel, seen, variance)
    elif isinstance(kernel, kernels.PeriodicKernel | kernels.CosineKernel):
        _start_period(kernel, seen)
    elif kind is kernels.LinearKernel:
        start_at(kernel, "raw_variance", variance / seen.points.square().sum(1).mean().clamp_min(1e-300))
    elif kind is kernels.ConstantKernel:
        start_at(kernel, "raw_constant", variance)
    elif is_default(kernel, "raw_lengthscale"):
        each = kernel.raw_lengthscale.shape[-1] > 1
        units = seen.points.std(0).nan_to_num(1) if each else seen.points.new_ones(())
        units = seen.units if each and seen.units is not None else torch.where(units > 0, units, 1)
        spacing, extent, lengthscale = (seen.moved(seen.points / units) if each else seen).reach()
        lengthscale = lengthscale * stretch if seen.lengthscale is None else seen.lengthscale * extent
        lengthscale = min(max(lengthscale, spacing), 2 * extent)
        compact = isinstance(kernel, CompactKernel | kernels.PiecewisePolynomialKernel)
        start_at(kernel, "raw_lengthscale", units * lengthscale * (3 if compact else 1))


def cycles_of(kernel: kernels.Kernel | None) -> list[kernels.Kernel]:
    parts = () if kernel is None else kernel.modules()
    return [part for part in parts if isinstance(part, kernels.PeriodicKernel | kernels.CosineKernel)]


def _start_period(kernel: kernels.Kernel, seen: Profile) -> None:
    if is_default(kernel, "raw_period_length") and seen.times is not None:
        cosine = isinstance(kernel, kernels.CosineKernel)  # whose period_length is half of its period
        periods = [period / (1 + cosine) for period in periodogram.likely_periods(seen.times, seen.series, not cosine)]
        start_at(kernel, "raw_period_length", periods[0])
        seen.periods[id(kernel.raw_period_length)] = periods


@dataclass
class Share:
    """What one part of a sum is to explain: those data, and that share of the variance.

    Parts that get the same data must start apart, or they would stay alike. Their `contrast` falls from 1 to -1.
    """

    seen: Profile
    variance: float
    contrast: float = 0.0


def _by_scale(seen: Profile, count: int) -> list[Share]:
    """From the slowest change to the fastest, each with what the variogram gains between its scale and the next."""
    assert seen.times is not None
    series, shares = seen.series[seen.times.argsort()], list[Share]()
    lags = [max(round((len(series) / 3) ** (1 - number / count)), 1) for number in range(count + 1)]
    rises = [float((series[lag:] - series[:-lag]).square().nanmean()) / 2 for lag in lags]
    rises[0] = total = float(series.square().nanmean())
    for lag, slow, fast in zip(lags, rises, rises[1:], strict=False):
        # The slower parts' own drift over this lag is counted too, so a faster part is given less.
        variance = max(slow - fast, 0.1 * fast) * (_DRIFT if shares else 1) / total
        shares.append(Share(replace(seen, lengthscale=lag / len(series)), variance if variance > 0 else 1 / count))
    return shares


def apportion(parts: Sequence[kernels.Kernel | None], seen: Profile, by_scale: bool) -> list[Share]:
    """Give each of the `parts` of a sum what the others leave. Cycles take theirs first, and their periods are started.

    parts: each term's kernel in time, or None for a term that has no such factor.
    by_scale: whether three or more other parts share the rest by their order, from slow to fast.
    """
    total, shares = float(seen.series.square().nanmean()), dict[int, Share]()
    cyclic = [(number, cycles_of(part)) for number, part in enumerate(parts) if len(parts) > 1 and cycles_of(part)]
    cyclic.sort(
        key=lambda entry: any(is_default(cycle, "raw_period_length") for cycle in entry[1])
    )  # the known go first
    times = seen.times
    for number, cycles in cyclic if times is not None and total > 0 else ():
        part = parts[number]
        assert times is not None and part is not None
        own, whole = torch.zeros_like(seen.series), seen
        for cycle in cycles:
            _start_period(cycle, seen)
            cosine, period = isinstance(cycle, kernels.CosineKernel), float(cycle.period_length.mean())
            found = periodogram.cycle_in(times, seen.series, period * (1 + cosine), 1 if cosine else _HARMONICS)
            own, seen = own + found, replace(seen, series=seen.series - found)
        # A part that is itself a sum shares its data out again.
        is_sum = any(type(module) is kernels.AdditiveKernel for module in part.modules())
        shares[number] = Share(
            whole if is_sum else replace(seen, series=own), max(float(own.square().nanmean()) / total, _LEAST_SHARE)
        )
    others = [number for number in range(len(parts)) if number not in shares]
    left = max(float(seen.series.square().nanmean()) / total, _LEAST_SHARE) if shares else 1.0
    if by_scale and len(others) > 2 and seen.times is not None and total > 0:
        rest = _by_scale(seen, len(others))
    else:
        contrasts = [1 - 2 * number / (len(others) - 1) for number in range(len(others))] if len(others) > 1 else [0.0]
        rest = [Share(seen, 1 / max(len(others), 1), contrast) for contrast in contrasts]
    shares |= {
        number: replace(share, variance=left * share.variance) for number, share in zip(others, rest, strict=False)
    }
    return [shares[number] for number in range(len(parts))]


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
    if seen.times is not None:
        weights, means, scales = periodogram.mixture(seen.times, seen.series, kernel.num_mixtures)
    else:
        lengthscale = seen.reach()[2]
        shape = (kernel.num_mixtures, seen.points.shape[1])
        device = seen.points.device
        means = torch.rand(shape, generator=generator(device), device=device) / (4 * lengthscale)
        weights, scales = torch.full_like(means[:, 0], 1 / len(means)), torch.full_like(means, 0.15 / lengthscale)
    start_at(
        kernel, "raw_mixture_weights", weights * variance ** (1 / seen.points.shape[1])
    )  # they count in each column
    start_at(kernel, "raw_mixture_means", means.view(len(means), 1, -1))
    start_at(kernel, "raw_mixture_scales", scales.view(len(means), 1, -1))
