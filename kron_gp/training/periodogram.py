"""Periods and spectral mixtures read off the data's periodogram."""

import math

import torch
from torch import Tensor

from ..linalg import memory

_OVERSAMPLING = 4
_MOST_FREQUENCIES = 8192


def periodogram(times: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
    """Frequencies and their share of the power, for ``(times, slices)`` at uneven times and with gaps.

    The frequencies are even, and a quarter of a cycle over the whole record apart.
    What the slices share counts as much as what each has alone, since averaging lifts a weak cycle out of noise.
    """
    span = times.max() - times.min()
    gaps = times.sort().values.diff()
    count = min(int(_OVERSAMPLING * span / (2 * gaps[gaps > 0].median())), _MOST_FREQUENCIES)
    frequencies = torch.arange(1, max(count, 2) + 1, dtype=times.dtype, device=times.device) / (_OVERSAMPLING * span)
    centred = series - series.nanmean(0)
    columns = torch.cat([centred.nanmean(1, keepdim=True), centred], 1).nan_to_num(0)
    powers = []
    for chunk in memory.chunks(len(frequencies), len(times), memory.working_set(times.device, 2**22)):
        phase = 2 * math.pi * frequencies[chunk, None] * (times - times.min())
        power = (phase.cos() @ columns).square() + (phase.sin() @ columns).square()
        powers.append(torch.stack([power[:, 0], power[:, 1:].sum(1)], 1))
    shares = torch.cat(powers) + 1e-300
    return frequencies, (shares / shares.sum(0)).mean(1)


def strongest_period(times: Tensor, series: Tensor) -> float:
    frequencies, power = periodogram(times, series)
    repeats = min(2 * _OVERSAMPLING, len(power) - 1)  # a cycle must fit in twice, or it is a trend
    return float(1 / frequencies[repeats:][power[repeats:].argmax()])


def mixture(times: Tensor, series: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Weights, means and scales: one component for lasting offsets, one broad one, and the rest on the peaks."""
    frequencies, power = periodogram(times, series)
    resolution = _OVERSAMPLING * frequencies[0]
    lasting = float((series.nanmean(0).square().nanmean() / series.square().nanmean()).nan_to_num(0).clamp(0.01, 0.95))
    floor = power.median()
    components = [(lasting, resolution / 100, resolution / 20)] if count > 2 or (count == 2 and lasting > 0.2) else []
    if count > 3:
        components.append(((1 - lasting) * float(floor) * len(power) / 4, resolution, frequencies[-1] / 4))
    left = (power - floor).clamp_min(0)
    while len(components) < count:
        peak = frequencies[left.argmax()]
        near = (frequencies - peak).abs() <= resolution
        components.append(((1 - lasting) * max(float(left[near].sum()), 1e-4), peak, resolution / 3))
        left = left.masked_fill(near, 0) if left.max() > 0 else power.roll(len(components) * _OVERSAMPLING)
    weights, means, scales = (
        times.new_tensor([float(value) for value in column]) for column in zip(*components, strict=True)
    )
    return weights / weights.sum(), means, scales
