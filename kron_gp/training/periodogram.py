"""Periods and spectral mixtures read off the data's periodogram."""

import math

import torch
from torch import Tensor

from ..kernels.evaluation import regular
from ..linalg import lapack, memory
from ..linalg.decompose import cholesky

_OVERSAMPLING = 4
_MOST_FREQUENCIES = 8192  # at uneven times; even ones have the FFT
_FFT_ENTRIES = 2**21
_TREND_DEGREE = 3
_REACH = 6 * _OVERSAMPLING  # frequencies on either side that make a peak's background
_FAINT = 1e-5  # of the tallest peak, below which power is leakage
_PEAKS, _MULTIPLES, _HARMONICS = 4, 4, 8
_CHANCE = 6.0  # nats that a frequency may gain by chance


def periodogram(times: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
    """Find the power at each frequency, for series at uneven times and with gaps.

    What the series share counts as much as what each has alone, since averaging lifts a weak cycle out of noise.

    Args:
        times: `(n,)`, in any order.
        series: `(n, series)`, with NaN on the gaps.

    Returns:
        Even frequencies, a quarter of a cycle over the whole record apart; and their shares of the power.
    """
    span, centred = times.max() - times.min(), series - series.nanmean(0)
    columns = torch.cat([centred.nanmean(1, keepdim=True), centred], 1).nan_to_num(0)
    gaps = times.sort().values.diff()
    count = max(int(_OVERSAMPLING * span / (2 * gaps[gaps > 0].median())), 2)
    line = regular(times[:, None].contiguous()) if count > _MOST_FREQUENCIES else None
    count = min(count, _MOST_FREQUENCIES) if line is None else count
    frequencies = torch.arange(1, count + 1, dtype=times.dtype, device=times.device) / (_OVERSAMPLING * span)
    if line is None:
        powers = []
        for chunk in memory.chunks(count, len(times), memory.working_set(times.device, 2**22)):
            phase = 2 * math.pi * frequencies[chunk, None] * (times - times.min())
            powers.append((phase.cos() @ columns).square() + (phase.sin() @ columns).square())
        power = torch.cat(powers)
    else:
        columns = columns[:, : max(2, _FFT_ENTRIES // len(line.lags))]
        even = columns.new_zeros(len(line.lags), columns.shape[1]).index_add_(0, line.places, columns)
        power = torch.fft.rfft(even, _OVERSAMPLING * (len(even) - 1), 0)[1 : count + 1].abs().square()
    shares = torch.stack([power[:, 0], power[:, 1:].sum(1)], 1) + 1e-300
    return frequencies, (shares / shares.sum(0)).mean(1)


def regression(basis: Tensor, series: Tensor) -> Tensor:
    """The least-squares weights ``(q, slices)`` of `basis` ``(times, q)`` in each of `series`, which may have gaps."""
    seen, size = (~series.isnan()).to(basis.dtype), basis.shape[1]
    normal = 1e-3 * torch.eye(size, dtype=basis.dtype, device=basis.device).flatten()
    for chunk in memory.chunks(len(basis), size**2):
        normal = normal + seen[chunk].mT @ (basis[chunk, :, None] * basis[chunk, None]).flatten(1)
    root = cholesky(normal.view(-1, size, size))
    return lapack.cholesky_solve((series.nan_to_num(0).mT @ basis)[..., None], root)[..., 0].mT


def _trend_basis(times: Tensor) -> Tensor:
    scaled = (2 * times - times.max() - times.min()) / (times.max() - times.min())
    return torch.stack([scaled**power for power in range(_TREND_DEGREE + 1)], 1)


def detrended(times: Tensor, series: Tensor) -> Tensor:
    """Without each slice's own slow change, whose power would bury a cycle's."""
    basis = _trend_basis(times)
    return series - basis @ regression(basis, series)


def cycle_in(times: Tensor, series: Tensor, period: float, harmonics: int) -> Tensor:
    """The part of each of `series` that repeats with that `period`, in at most so many `harmonics`."""
    gaps = times.sort().values.diff()
    count = max(1, min(harmonics, int(period / (2 * float(gaps[gaps > 0].median())))))
    phases = 2 * math.pi * (times - times.min())[:, None] / period * torch.arange(1, count + 1, device=times.device)
    waves = torch.cat([phases.cos(), phases.sin()], 1)
    weights = regression(torch.cat([waves, _trend_basis(times)], 1), series)
    return (waves @ weights[: 2 * count]).masked_fill(series.isnan(), math.nan)


def background(power: Tensor) -> Tensor:
    """The spectrum without its peaks. It is taken to rise on towards zero frequency, as that of a slow drift does."""
    padded = torch.cat([power.max().expand(_REACH), power, power[-1].expand(_REACH)])
    return padded.unfold(0, 2 * _REACH + 1, 1).sort(1).values[:, _REACH]  # median has no deterministic form on CUDA


def likely_periods(times: Tensor, series: Tensor, overtones: bool) -> list[float]:
    """The periods that the data suggest, the likeliest first.

    With `overtones`, the tallest peak need not be the cycle's own, so each peak's multiples compete. They are compared
    by Whittle's likelihood, summed over those of their harmonics that stand clear of the background.
    """
    frequencies, power = periodogram(times, detrended(times, series))
    ratios = (power / background(power).maximum(_FAINT * power.max())).clamp_min(1)
    power, gains, step = power.cpu(), (ratios - 1 - ratios.log()).cpu(), float(frequencies[0])
    first = min(2 * _OVERSAMPLING - 1, len(power) - 1)  # a cycle must fit in twice, or it is a trend
    beside = power < torch.nn.functional.max_pool1d(power[None], 3, 1, 1)[0]  # a peak, and not one itself
    nearby = torch.nn.functional.max_pool1d(gains.masked_fill(beside, 0)[None], 3, 1, 1)[0]
    peaks = (gains + power).masked_fill(beside, 0)[first:].topk(min(_PEAKS, len(power) - first)).indices + first
    scores = {}
    for peak in peaks.tolist():
        left, centre, right = power[[max(peak - 1, 0), peak, min(peak + 1, len(power) - 1)]].log().tolist()
        place = (
            peak + 1 + min(max((left - right) / (2 * (left - 2 * centre + right) - 1e-300), -0.5), 0.5)
        )  # the parabola's top
        for multiple in range(1, _MULTIPLES + 1 if overtones else 2):
            bins = [round(place * number / multiple) - 1 for number in range(1, _HARMONICS + 1 if overtones else 2)]
            if multiple == 1 or bins[0] >= first:
                others = [float(nearby[at]) for at in bins if at != bins[multiple - 1] and at < len(power)]
                clear = sum(max(gain - _CHANCE, 0) for gain in others)
                scores[multiple / (place * step)] = float(gains[peak]) + clear - _CHANCE * (multiple > 1)
    ranked = sorted(scores, key=lambda period: -scores[period])
    return [p for n, p in enumerate(ranked) if all(abs(1 / p - 1 / better) > step for better in ranked[:n])]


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
