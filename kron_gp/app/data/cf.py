"""The parts of the CF conventions that xarray leaves to its caller."""

import functools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy

from ...extras import extra
from .flags import flags_of, ruled_out
from .limits import check_grid
from .markers import without
from .names import role

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
BOUNDS = "kron_gp_bounds"  # the attribute that keeps a valid range, in the variable's units, once it has been applied
_LIMITS = ("valid_range", "valid_min", "valid_max")
_STALE = 0.25  # the share of values outside their valid range from which it is doubted, if they were computed
# Attributes that name other variables: those worth carrying into a result, and those that describe only the input.
_CARRIED = ("bounds", "climatology", "grid_mapping")
_OF_THE_INPUT = ("ancillary_variables", "cell_measures", "formula_terms")


@dataclass
class Meaning:
    """What the user adds to a file's own account of its values. `Filler` describes each."""

    good_flags: Any = None
    scale_factor: float | None = None
    na_values: Any = ()

    def __post_init__(self) -> None:
        if self.scale_factor is not None and not 0 < abs(self.scale_factor) < numpy.inf:
            raise ValueError(f"scale_factor must be finite and not zero, not {self.scale_factor}.")
        self.na_values = numpy.atleast_1d(self.na_values).tolist()
        self.good_flags = None if self.good_flags is None else numpy.atleast_1d(self.good_flags).tolist()


def _decoded(variable: Any) -> Any:
    """Unpacked, if it was opened as stored. Arithmetic keeps the attributes, but leaves fractions."""
    xarray, attrs, values = extra("xarray", "data"), dict(variable.attrs), variable.values
    if "scale_factor" in variable.encoding or ("dtype" not in variable.encoding and (values % 1 > 0).any()):
        attrs = {key: value for key, value in attrs.items() if key not in _PACKING[:2]}
    raw = xarray.Dataset({"v": (variable.dims, values, attrs)})
    result = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)["v"].variable
    result.encoding = {key: value for key, value in result.encoding.items() if key in _PACKING} | variable.encoding
    if "scale_factor" in attrs:
        result.encoding.setdefault("dtype", values.dtype)
    return result


def _numbers(attribute: Any) -> Any:
    """Its numbers, also where they are stored as text, as in a GeoTIFF's tags."""
    numbers = numpy.atleast_1d(attribute)
    if numbers.dtype.kind in "iuf":
        return numbers
    numbers = numpy.array(re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", str(attribute)), float)
    return numbers if (numbers % 1).any() else numbers.astype(int)


def _valid_range(attrs: dict[Any, Any], encoding: dict[Any, Any], stored: Any) -> list[tuple[float, bool]]:
    """The least and the largest valid value, each with whether it is in the packed units; or nothing."""
    ends = unlimited = [(-numpy.inf, True), (numpy.inf, True)]
    for key in (key for key in _LIMITS if key in attrs):
        limits = _numbers(attrs[key])
        if len(limits) == 1 + (key == "valid_range"):
            if encoding.get("_Unsigned") == "true" and limits.dtype == stored:
                limits = limits.view(f"u{stored.itemsize}")
            is_packed = not (limits.dtype.kind == "f" and stored.kind in "iu")  # unless their type shows otherwise
            low, high = (float(limits[0]), is_packed), (float(limits[-1]), is_packed)
            ends = [ends[0] if key == "valid_max" else low, ends[1] if key == "valid_min" else high]
    return [] if ends is unlimited else ends


def _out_of_range(values: Any, packed: Any, ends: list[tuple[float, bool]]) -> Any:
    bad = numpy.zeros(values.shape, bool)
    for beyond, (end, is_packed) in zip((numpy.less, numpy.greater), ends, strict=False):
        compared = packed if is_packed else values
        bad |= beyond(compared, compared.dtype.type(end) if compared.dtype.kind == "f" else end)
    return bad


def unpacked(array: Any, meaning: Meaning | None = None) -> Any:
    """The `Variable` of a `DataArray` in its units, with NaN outside its valid range and where it holds no value.

    meaning: None for a mask or a covariate, whose scale does not matter.
    """
    if array.dtype.kind not in "iuf":
        return array.variable
    variable = _decoded(array.variable) if set(_PACKING) & set(array.attrs) else array.variable
    encoding, attrs, values = variable.encoding, variable.attrs, variable.values
    stored = numpy.dtype(encoding.get("dtype", variable.dtype))
    scale, offset, packed = encoding.get("scale_factor", 1), encoding.get("add_offset", 0), values
    if (scale, offset) != (1, 0):
        packed = (values.astype(float) - offset) / scale
        packed = packed.round() if stored.kind in "iu" else packed
    ends = _valid_range(attrs, encoding, stored)
    bad, seen = _out_of_range(values, packed, ends), values == values
    if "dtype" not in encoding and bad.sum() > _STALE * seen.sum() and len(numpy.unique(values[bad])) > 2:
        raise ValueError(f"Much of {array.name} lies outside its valid range. Delete that attribute if it is stale.")
    spare = stored.itemsize > 1 and "dtype" in encoding and not {"_FillValue", "rasterio_dtype"} & set(encoding)
    if spare and (default := extra("netCDF4", "data").default_fillvals.get(stored.str[1:])):  # never written
        bad |= packed == stored.type(default)
    spent = list(_LIMITS)
    if "flag_values" in attrs and not (coded := numpy.isin(packed, _numbers(attrs["flag_values"])))[seen & ~bad].all():
        bad, spent = bad | coded, [*spent, "flag_values", "flag_meanings"]  # codes among measurements, as for land
    if meaning and meaning.scale_factor is not None:
        values = packed * meaning.scale_factor + offset
    elif meaning and scale >= (10 if "scale_factor_err" in attrs else 1000) and numpy.log10(scale) % 1 == 0:
        raise ValueError(
            f"{array.name} has a scale_factor of {scale:g}. CF multiplies by that, but products such as MODIS divide. "
            f"Pass the factor to multiply by as scale_factor= (--scale-factor): {1 / scale:g} or {scale:g}."
        )
    if meaning and packed is not values:
        bad |= seen & numpy.isnan(without(packed, meaning.na_values))
    factor = scale if meaning is None or meaning.scale_factor is None else meaning.scale_factor
    attrs = {key: value for key, value in attrs.items() if key not in spent}
    if meaning and ends:
        in_units = [(end if is_packed else (end - offset) / scale) * factor + offset for end, is_packed in ends]
        attrs[BOUNDS] = sorted(in_units)
    values = numpy.where(bad, numpy.nan, values) if bad.any() else values
    return extra("xarray", "data").Variable(array.dims, values, attrs)


def interpreted(data: Any, names: Sequence[Any], meaning: Meaning) -> Any:
    """`data` less its flags, with gaps wherever they or the attributes say that the variables `names` have them."""
    flags = {name: flags_of(data, name) for name in names}
    if meaning.good_flags not in (None, ["all"]) and not any(flags.values()):
        raise ValueError(f"good_flags was given, but no variable flags {', '.join(map(str, names))}.")
    spent, data = {flag for its in flags.values() for flag in its}, data.copy()
    for name in (name for name in names if name not in spent):
        variable = unpacked(data[name], meaning)
        for flag in flags[name]:
            bad = ruled_out(data[flag], variable.notnull(), meaning.good_flags)
            variable = variable.copy(data=numpy.where(bad, numpy.nan, variable))
        variable.attrs.pop("ancillary_variables", None)
        data[name] = variable
    return data.drop_vars(spent)


def one_version(data: Any) -> Any:
    """ERA5's final and preliminary values as one record: each cell from the first `expver` that has it."""
    if "expver" in data.dims:
        data = data.sortby("expver")
        versions = [data.isel(expver=number, drop=True) for number in range(data.sizes["expver"])]
        return functools.reduce(lambda final, later: final.fillna(later), versions)
    return data.drop_vars("expver", errors="ignore")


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
        owners = numpy.repeat(numpy.arange(guide.size), guide.fillna(0).values.clip(0).astype(int))
    else:
        stations, samples = guide.attrs["instance_dimension"], guide.dims[0]
        owners = guide.fillna(-1).values.astype(int)
    along = {n: v for n, v in data.variables.items() if v.dims == (samples,) and n != name}
    time = next((n for n, v in along.items() if v.dtype.kind == "M" or role(n, v.attrs) == "time"), None)
    if time is None or len(owners) > data.sizes[samples] or stations not in data.sizes:
        raise ValueError(f"{name} marks a ragged array, but not of time series whose counts add up.")
    written = numpy.flatnonzero((owners >= 0) & along[time].notnull().values[: len(owners)])  # the rest is spare room
    owners, along = owners[written], {other: variable[written] for other, variable in along.items()}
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
