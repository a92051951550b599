"""What a variable's name, attributes and values say about the values that it can take."""

import math
import re
from typing import Any

import numpy

from ..data.cf import BOUNDS
from .directions import Circle
from .scales import Bounds

_DIRECTION = r"direction|\bdir\b|\b(wdir|wd|winddir|dd|drct|mwd)\d*\b|azimuth|bearing|heading|\baspect\b"
_SIGNED = (
    r"temp|\b(t|ta|tas|tair|tsoil|tmax|tmin|tmean|tavg|t2m|sst|lst)\b|dew ?point|anomal|celsius|fahrenheit"
    r"|(east|north|up|down)ward|\b(change|difference|tendency|balance|net|elevation)\b"
)
_SIGNED_UNITS = r"(°|º|deg(ree)?s?)?[ _]?(c|f|celsius|fahrenheit)|db[zm]?"
_SHARE = r"relative humidity|\b(rh|relh|hurs?|tcc|albedo)\b|fraction|cloud (cover|amount)|ice concentration|probability"
_NORMALISED_DIFFERENCE = r"\bnd[vws]i\b|normalized difference"
# A sensor is saturated at its largest reading if that has this share of all, and is so much commoner than the next.
_SATURATED, _COMMONER, _FEWEST_TIES = 0.02, 4, 10


def _words(array: Any) -> str:
    labels = (array.name, array.attrs.get("standard_name", ""), array.attrs.get("long_name", ""))
    return " ".join(re.findall(r"[a-z0-9]+", " ".join(map(str, labels)).lower()))


def _units(array: Any) -> str:
    return str(array.attrs.get("units", "")).strip().lower()


def circle_of(array: Any) -> Circle | None:
    """The circle on which the `DataArray`'s values lie, if it is named as a direction and its values are angles."""
    words, units, (least, most) = _words(array), _units(array), (float(array.min()), float(array.max()))
    if not re.search(_DIRECTION, words) or re.search(r"spread|deviation|\b(std|sd|sigma)\b", words):
        return None
    if units.startswith("rad"):
        turn = 2 * math.pi
    elif re.fullmatch(r"(°|deg(ree)?s?)[ _]?(t|true|n|north|from north)?", units) or (not units and most > 2 * math.pi):
        turn = 360.0
    else:
        return None
    start = 0.0 if least >= 0 else -turn / 2
    return Circle(start, turn) if start - 1e-6 <= least and most <= start + turn + 1e-6 else None


def _is_saturated(values: Any) -> bool:
    counts = numpy.unique(values[values >= numpy.quantile(values, 0.5)], return_counts=True)[1]
    needed = max(_SATURATED * len(values), _FEWEST_TIES)
    return len(counts) > 3 and bool(counts[-1] >= max(needed, _COMMONER * counts[-4:-1].mean()))


def bounds_of(array: Any) -> Bounds:
    """The least and the largest value that the `DataArray` can hold. No observed value lies outside them.

    A quantity of unknown kind that is never seen below zero is taken to stay so.
    """
    words, units, values = _words(array), _units(array), array.values[numpy.isfinite(array.values)]
    least, most = float(values.min()), float(values.max())
    signed = least < 0 or re.search(_SIGNED, words) or re.fullmatch(_SIGNED_UNITS, units)
    low, high = -math.inf if signed else 0.0, math.inf
    if re.search(_NORMALISED_DIFFERENCE, words) and least >= -1 and most <= 1:
        low, high = -1.0, 1.0
    elif re.search(_SHARE, words) and not signed:
        whole = 100.0 if units in ("%", "percent") or (units in ("", "1") and most > 1.1) else 1.0
        high = whole if units in ("%", "percent", "", "1") and most <= 1.1 * whole else high
    if high == math.inf and _is_saturated(values):
        high = most
    stated_low, stated_high = map(float, array.attrs.get(BOUNDS, (-math.inf, math.inf)))
    # A stated range that reaches below zero may be only what the storage can hold, so it does not lift the floor.
    return min(max(low, stated_low), least), max(min(high, stated_high), most)
