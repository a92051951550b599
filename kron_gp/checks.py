"""Turning what users pass into tensors, and naming the place where it is wrong."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy
import torch
from torch import Tensor

DEEPEST_JSON = 200


def as_tensor(value: Any, name: str) -> Tensor:
    """Masked entries become NaN. Python numbers stay float64."""
    if torch.is_tensor(value):
        return value
    try:
        array = (
            numpy.ma.filled(value.astype(numpy.result_type(value, "f4")), numpy.nan) if numpy.ma.isMA(value) else value
        )
        array = numpy.asarray(array)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"its dtype is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from None
    native = array.dtype.newbyteorder("=") if array.dtype.kind != "u" else numpy.dtype("i8")
    return torch.from_numpy(numpy.require(array, native, ["C", "W"]))


def refuse(bad: Tensor, values: Tensor, name: str, expected: str) -> None:
    """Raise a ValueError that names the first place where `bad` holds."""
    if bad.any():
        place = bad.nonzero()[0].tolist()
        value, others = float(values.expand(bad.shape)[tuple(place)]), int(bad.sum()) - 1
        where = f"{name}[{', '.join(map(str, place))}]" if place else name
        raise ValueError(f"{where} is {value:g}, but {expected}." + f" So are {others:,} more." * bool(others))


def check_broadcasts(values: Tensor, shape: Sequence[int], name: str, target: str = "y") -> None:
    sizes = zip(reversed(values.shape), reversed(shape), strict=False)
    if values.dim() > len(shape) or any(given not in (1, size) for given, size in sizes):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not broadcast to {target}'s {tuple(shape)}."
        )


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_nesting(text: bytes) -> None:
    """Refuse JSON `text` that is nested so deeply that reading it would overflow the stack."""
    marks = numpy.frombuffer(re.sub(rb'"[^"]*"', b"", re.sub(rb"\\.", b"", text)), "S1")
    steps = numpy.isin(marks, [b"[", b"{"]).view("i1") - numpy.isin(marks, [b"]", b"}"]).view("i1")
    if steps[steps != 0].cumsum().max(initial=0) > DEEPEST_JSON:
        raise ValueError(f"it is nested over {DEEPEST_JSON} levels deep")


def check_same_units(stated: Iterable[tuple[Hashable, Hashable]]) -> None:
    """`stated` pairs each variable or column of several files with the units that its file gives it."""
    first: dict[Hashable, Hashable] = {}
    for name, units in dict.fromkeys(stated):
        if name in first:
            raise ValueError(
                f"The files give {name} in different units, {first[name]} and {units}. Convert them first."
            )
        first[name] = units
