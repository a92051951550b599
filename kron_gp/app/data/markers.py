"""Numbers that stand for gaps."""

import re
from collections.abc import Sequence
from typing import Any

import numpy
from numpy.typing import NDArray

_NINES = [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 6999, 7999, 7777, 8888, 32767]
_USUAL = numpy.sort([*_NINES, *(-n for n in _NINES), -99, -99.9, -99.99, -888, -32768, 65535, -(2**31), 2**31 - 1])
_HUGE = 1e19  # from here, any number is as likely a marker
_ISLAND = 5  # distinct values, at most, that lie together and away from the rest
_REPEATS = 3  # from which a value on an island is suspect, though it is no usual marker


def _suspects(levels: NDArray[Any], counts: NDArray[Any]) -> NDArray[Any]:
    """Which of the rising `levels`, seen `counts` times, look like markers."""
    nearest = _USUAL[((_USUAL[1:] + _USUAL[:-1]) / 2).searchsorted(levels)]
    usual = (abs(levels - nearest) <= 1e-7 * abs(nearest)) | (abs(levels) >= _HUGE)
    if usual.all():
        return (levels < -100) | (levels >= _HUGE)
    if not usual.any() and counts.max() < _REPEATS:
        return usual
    others = levels[~usual]
    low, high = others[[len(others) // 20, -1 - len(others) // 20]]  # so that one marker cannot hide another

    def on_an_island(spreads: float) -> NDArray[Any]:
        reach = numpy.maximum(spreads * (high - low), 0.1 * numpy.minimum(abs(levels[1:]), abs(levels[:-1])))
        island = numpy.r_[0, (numpy.diff(levels) > reach).cumsum()]
        inhabited = numpy.isin(island, island[(levels >= low) & (levels <= high)])
        return (numpy.bincount(island)[island] <= _ISLAND) & ~inhabited

    suspects = usual & (on_an_island(0.25 + 2 / len(others)) | ((levels < 0) & (others[0] >= 0)))
    if len(others) >= 2 * _ISLAND:
        coded = numpy.isin(abs(levels).round(2), (9.9, 99.9, 99.99)) | (levels % 1 == 0)
        coded &= (levels < 0) | (levels >= 99)
        suspects |= coded & (counts >= _REPEATS) & on_an_island(1.0)
    if len(others) >= 6 * _ISLAND:
        for at in numpy.flatnonzero(usual):  # among the data, it shows as a heap
            near = (abs(numpy.arange(len(levels)) - at) <= _ISLAND) | (abs(levels - levels[at]) <= 1)
            suspects[at] |= counts[at] > 4 + 3 * counts[near & ~usual].max(initial=0)
    return suspects


def refuse_sentinels(values: NDArray[Any], name: str, keep: bool) -> None:
    """Unless told to `keep` it, refuse a value such as -999 that stands apart from the other `values` of `name`."""
    if keep:
        return
    levels, counts = numpy.unique(values[numpy.isfinite(values)], return_counts=True)
    if found := [str(level).removesuffix(".0") for level in levels[_suspects(levels.astype(float), counts)][:_ISLAND]]:
        raise ValueError(
            f"{name} holds {' and '.join(found)}, unlike a measurement among its other values. If that marks a gap, "
            f"pass na_values=[{', '.join(found)}] (--na={' --na='.join(found)}); "
            "if it is real, pass keep_extremes=True (--keep-extremes)."
        )


def without(values: NDArray[Any], na_values: Sequence[Any]) -> NDArray[Any]:
    """`values` with NaN in place of those `na_values` that are numbers, up to the rounding of float32."""
    for marker in na_values:
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", str(marker), re.IGNORECASE):
            reach = abs(float(marker)) * (1e-5 if abs(float(marker)) > _HUGE else 1e-7)
            values = numpy.where(abs(values - float(marker)) <= reach, numpy.nan, values)
    return values
