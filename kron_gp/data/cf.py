"""The parts of the CF conventions that xarray leaves to its caller."""

from collections.abc import Hashable
from typing import Any

import numpy

from ..extras import extra
from .limits import check_grid
from .names import role

_LIMITS = ("valid_range", "valid_min", "valid_max")
# Attributes that name other variables: those worth carrying into a result, and those that describe only the input.
_CARRIED = ("bounds", "climatology", "grid_mapping")
_OF_THE_INPUT = ("ancillary_variables", "cell_measures", "formula_terms")


def masked(variable: Any) -> Any:
    """A variable as xarray decoded it, with NaN also outside its valid range and where it was never written."""
    if variable.dtype.kind not in "iuf":
        return variable
    encoding, attrs, values = variable.encoding, dict(variable.attrs), variable.values
    stored = numpy.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    packed = values
    if (scale, offset) != (1, 0):
        packed = (values.astype(float) - offset) / scale
        packed = packed.round() if stored.kind in "iu" else packed
    given = {key: numpy.atleast_1d(attrs.pop(key)) for key in _LIMITS if key in attrs}
    bad = numpy.zeros(values.shape, bool)
    for key, limits in given.items():
        if limits.dtype.kind not in "iuf" or not len(limits):
            continue
        if encoding.get("_Unsigned") == "true" and limits.dtype == stored:
            limits = limits.view(f"u{stored.itemsize}")
        # Limits are in the packed units, unless their type shows otherwise.
        compared = values if limits.dtype.kind == "f" and stored.kind in "iu" else packed
        if compared.dtype.kind == "f":
            limits = limits.astype(compared.dtype)
        low, high = (-numpy.inf if key == "valid_max" else limits[0]), (numpy.inf if key == "valid_min" else limits[-1])
        bad |= (compared < low) | (compared > high)
    if "_FillValue" not in encoding and stored.itemsize > 1:  # bytes have no value to spare
        default = extra("netCDF4", "data").default_fillvals.get(stored.str[1:])
        bad |= default is not None and packed == stored.type(default)
    result = variable.copy(data=numpy.where(bad, numpy.nan, values)) if bad.any() else variable.copy(deep=False)
    result.attrs = attrs
    return result


def as_text(variable: Any) -> Any:
    """Character arrays, such as station ids, as trimmed strings."""
    values = variable.values
    if not (values.dtype.kind == "S" or (values.dtype.kind == "O" and all(isinstance(v, bytes) for v in values.flat))):
        return variable
    text = numpy.char.strip(numpy.char.decode(values.astype("S"), "utf-8", "replace"))
    return extra("xarray", "data").Variable(variable.dims, text, variable.attrs)


def ragged_guides(data: Any) -> list[Hashable]:
    """The variables that say which samples belong to which station."""
    return [name for name, v in data.variables.items() if {"sample_dimension", "instance_dimension"} & set(v.attrs)]


def unragged(data: Any) -> Any:
    """Time series stored end to end, contiguous or indexed, as (station, time)."""
    name = ragged_guides(data)[0]
    guide = data.variables[name]
    if "sample_dimension" in guide.attrs:
        stations, samples = guide.dims[0], guide.attrs["sample_dimension"]
        owners = numpy.repeat(numpy.arange(guide.size), guide.values.astype(int))
    else:
        stations, samples, owners = guide.attrs["instance_dimension"], guide.dims[0], guide.values.astype(int)
    along = {n: v for n, v in data.variables.items() if v.dims == (samples,) and n != name}
    time = next((n for n, v in along.items() if v.dtype.kind == "M" or role(n, v.attrs) == "time"), None)
    if time is None or len(owners) != data.sizes.get(samples) or stations not in data.sizes:
        raise ValueError(f"{name} marks a ragged array, but not of time series whose counts add up.")
    times, steps = numpy.unique(along[time].values, return_inverse=True)
    shape = (data.sizes[stations], len(times))
    check_grid(dict(zip((stations, time), shape, strict=True)), len(owners))
    if len(numpy.unique(owners * len(times) + steps)) < len(owners):
        raise ValueError(f"A station has two samples at one {time}. Only ragged time series can be read, not profiles.")
    result = data.drop_dims(samples).drop_vars(name, errors="ignore")
    result = result.assign_coords({time: (time, times, along.pop(time).attrs)})
    for other, variable in along.items():
        if variable.dtype.kind in "iuf":
            grid = numpy.full(shape, numpy.nan, numpy.result_type(variable.dtype, "f4"))
            grid[owners, steps] = variable.values
            result[other] = (stations, time), grid, variable.attrs
    return result


def _named(text: Any) -> list[str]:
    """The variables in an attribute such as "crs" or "crs: x y"."""
    words = str(text).split()
    return [word[:-1] for word in words if word.endswith(":")] or words


def companions(data: Any, names: list[Any]) -> list[Hashable]:
    """The bounds and grid mappings that these variables and the coordinates refer to."""
    texts = [data[name].attrs.get(key) for name in (*names, *data.coords) for key in _CARRIED]
    return list(dict.fromkeys(name for text in texts if text for name in _named(text) if name in data.variables))


def with_companions(result: Any, source: Any) -> Any:
    """`result` with the bounds and grid mappings of `source` that still hold, and no reference to anything else."""
    result = result.copy()
    mappings = {v.attrs["grid_mapping"] for v in result.data_vars.values() if "grid_mapping" in v.attrs}
    for name in list(result.variables):
        attrs = {key: value for key, value in result[name].attrs.items() if key not in _OF_THE_INPUT}
        if len(mappings) == 1 and name in result.data_vars:
            attrs["grid_mapping"] = next(iter(mappings))
        unmoved = name in source.variables and result[name].variable.equals(source[name].variable)
        for key in set(_CARRIED) & set(attrs):
            wanted = _named(attrs[key])
            if (unmoved or key == "grid_mapping") and all(other in source.variables for other in wanted):
                result = result.assign({n: source[n].variable for n in wanted if n not in result.variables})
            else:
                del attrs[key]
        result[name].attrs = attrs
    return result
