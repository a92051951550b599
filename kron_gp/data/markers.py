"""Numbers that stand for gaps."""

import re
from collections.abc import Sequence
from typing import Any

import numpy
from numpy.typing import NDArray

_SENTINELS = (
    -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -32768, -32767, 999, 999.9, 9999, 9999.9, 99999,
    -6999, -7999, -9999.99, -999999, 6999, 7999, 999.99, 9999.99, 32767, 65535, 999999,
)  # fmt: skip


def refuse_sentinels(values: NDArray[Any], name: str, keep: bool) -> None:
    """A value such as -999 that lies far outside all the others is probably a gap."""
    if keep:
        return
    values = values[numpy.isfinite(values)]
    suspect, low, high = numpy.abs(values) >= 1e19, values.min(initial=0), values.max(initial=0)
    for sentinel in _SENTINELS:
        if low - 1 < sentinel < high + 1:
            suspect |= (values > sentinel - 1e-3) & (values < sentinel + 1e-3)
    if not suspect.any() or suspect.all():
        return
    low, high = values[~suspect].min(), values[~suspect].max()
    for value in numpy.unique(values[suspect]):
        if max(low - value, value - high) > (0.5 if value < 0 else 2) * (high - low):
            raise ValueError(
                f"{name} holds {value:g}, far from its other values ({low:g} to {high:g}). If that marks a gap, pass "
                f"na_values=[{value:g}] (--na={value:g}); if it is real, pass keep_extremes=True (--keep-extremes)."
            )


def without(values: NDArray[Any], na_values: Sequence[Any]) -> NDArray[Any]:
    for marker in na_values:
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", str(marker), re.IGNORECASE):
            values = numpy.where(
                numpy.isclose(values, float(marker), rtol=1e-5 if abs(float(marker)) > 1e9 else 1e-7, atol=0),
                numpy.nan,
                values,
            )
    return values
