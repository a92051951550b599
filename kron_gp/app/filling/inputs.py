"""Checking what `fill` is given, and bringing it to one form."""

from collections.abc import Mapping
from typing import Any

import numpy
import torch

from ...checks import check_choice, refuse
from ...extras import extra
from ..data import cf
from ..data.flags import flags_of, is_named_so
from ..data.layout import Layout
from ..data.markers import refuse_sentinels, without
from ..data.steps import completed

_STACKED = "_variable"


def as_dataset(data: Any) -> Any:
    """Numeric variables on the same dims. Those that place the sites or flag the values become coordinates."""
    xarray = extra("xarray", "data")
    if isinstance(data, xarray.DataArray):
        data = data.to_dataset(name="value" if data.name is None or data.name in data.coords else data.name)
    elif not isinstance(data, xarray.Dataset):
        raise TypeError(
            f"data must be an xarray DataArray or Dataset, not {type(data).__name__}. For a table, use read_table."
        )
    widest = max((variable.ndim for variable in data.data_vars.values()), default=0)
    if not widest:
        raise ValueError("data has no variable with a dimension.")
    flags = {flag for name in data.data_vars for flag in flags_of(data, name)}
    others = [name for name, v in data.data_vars.items() if v.ndim < widest or v.dtype.kind not in "biuf"]
    data = data.set_coords([*others, *flags])
    if not data.data_vars or len({frozenset(variable.dims) for variable in data.data_vars.values()}) > 1:
        raise ValueError(
            f"Fill numeric variables that share their dims. Choose among: {', '.join(map(str, data.variables))}."
        )
    return data.load().copy()


def prepared(data: Any, meaning: cf.Meaning, keep_extremes: bool) -> Any:
    """As `as_dataset`, in its units, and with NaN for all that its attributes, its flags or the user call a gap."""
    data = as_dataset(data)
    for name, variable in data.data_vars.items() if meaning.good_flags is None else []:
        listed = str(variable.attrs.get("ancillary_variables", "")).split()
        if absent := [flags for flags in listed if is_named_so(flags) and flags not in data.variables]:
            raise ValueError(f'{absent[0]} flags {name}. Pass a Dataset that holds both, or good_flags="all".')
    data = cf.one_version(cf.interpreted(data, list(data.data_vars), meaning))
    for name, variable in data.data_vars.items():
        if {"flag_values", "flag_masks"} & set(variable.attrs):
            raise ValueError(f"{name} holds classes, by its flag attributes. A value between two would mean nothing.")
        values = without(variable.values, meaning.na_values)
        refuse_sentinels(values, str(name), keep_extremes)
        data[name] = variable.copy(data=values)
    return data


def _in_units(values: Any) -> Any:
    """A covariate or a mask as its attributes mean it."""
    if not isinstance(values, extra("xarray", "data").DataArray):
        return values
    return cf.one_version(extra("xarray", "data").DataArray(cf.unpacked(values), values.coords, name=values.name))


def as_mask(data: Any, mask: Any, time: str | None) -> Any:
    """The mask as a `Variable` on some of the data's dims."""
    xarray, first = extra("xarray", "data"), next(iter(data.data_vars.values()))
    if mask is None:
        return xarray.Variable((), False)
    if isinstance(mask, str):
        check_choice("mask", mask, ("empty",))
        along = [dim for dim in first.dims if dim == Layout.of(first, time).time]
        return data.to_dataarray(_STACKED).isnull().all([_STACKED, *along]).variable
    if isinstance(mask := _in_units(mask), xarray.DataArray):
        if not set(mask.dims) <= set(first.dims) or any(first.sizes[dim] != size for dim, size in mask.sizes.items()):
            raise ValueError(f"mask has sizes {dict(mask.sizes)}, which are not among the data's {dict(first.sizes)}.")
        aligned = mask.astype(float).reindex_like(first)
        if aligned.isnull().sum() > mask.isnull().sum():
            raise ValueError("mask has other coordinate values than the data.")
        return aligned.fillna(0).variable != 0
    across = [dim for dim in first.dims if dim != Layout.of(first, time).time]
    for dims in (first.dims, across):
        if numpy.shape(mask) == tuple(first.sizes[dim] for dim in dims):
            return xarray.Variable(dims, numpy.asarray(mask, bool))
    raise ValueError(f"mask has shape {numpy.shape(mask)}, but the data have {first.shape}, with or without time.")


def with_every_step(data: Any, mask: Any, time: str | None, every: Any) -> tuple[Any, Any]:
    dim = Layout.of(next(iter(data.data_vars.values())), time).time
    given, data = data, completed(data, dim, every)
    if dim in mask.dims:  # an added time is masked where every other is
        timed = extra("xarray", "data").DataArray(mask, {dim: given[dim]}).reindex({dim: data[dim]})
        mask = timed.fillna(mask.all(dim)).variable.astype(bool)
    return data, mask


def check_values(values: Any, name: str, counts: bool, transform: str | None) -> None:
    y = torch.from_numpy(values.astype(float))
    refuse(y.isinf(), y, name, "values must be finite; mark a gap with NaN")
    if y.isnan().all():
        raise ValueError(f"{name} has no observed value: all its cells are empty.")
    if counts:
        refuse((y < 0) | (y.frac().abs() > 0), y, name, "counts must be whole numbers, not negative or fractional")
    elif transform == "log":
        refuse(y <= 0, y, name, 'transform="log" needs positive values; "sqrt" allows zeros')
    elif transform == "sqrt":
        refuse(y < 0, y, name, 'transform="sqrt" needs values that are not negative')


def aligned(values: Any, like: Any, name: str, others: bool = False) -> Any:
    """The `DataArray` `values` on `like`'s coordinates, of which it may have more. `others` allows further dims."""
    if not isinstance(values, extra("xarray", "data").DataArray) or values.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a numeric xarray DataArray, not {getattr(values, 'dtype', type(values).__name__)}."
        )
    if not others and not set(values.dims) <= set(like.dims):
        raise ValueError(f"{name} has the dims {values.dims}, which are not among {like.dims}.")
    for dim in (dim for dim in values.dims if dim in like.dims):
        if dim in values.indexes and dim in like.indexes and not values.indexes[dim].equals(like.indexes[dim]):
            if not like.indexes[dim].isin(values.indexes[dim]).all():
                raise ValueError(f"{name} lacks some of the values of {dim}. Bring it there with .interp_like(data).")
            values = values.sel({dim: like[dim].values})
        elif values.sizes[dim] != like.sizes[dim]:
            raise ValueError(f"{name} has {values.sizes[dim]} steps of {dim}, but {like.sizes[dim]} are needed.")
    return values.astype(float)


def as_covariates(given: Any, data: Any, na_values: Any = (), keep_extremes: bool = True) -> dict[str, Any]:
    """By name, from a `DataArray`, a `Dataset`, a mapping, or a list of arrays and of names of `data`'s coordinates."""
    if isinstance(given, Mapping):
        items = list(given.items())
    else:
        listed = list(given) if isinstance(given, list | tuple) else [given]
        if absent := [name for name in listed if isinstance(name, str) and name not in data.coords]:
            raise ValueError(f"The data have no coordinate {absent[0]!r}. Pass that covariate as a DataArray.")
        listed = [data[item] if isinstance(item, str) else item for item in listed]
        items = [(getattr(item, "name", None) or f"covariate_{n}", item) for n, item in enumerate(listed)]
    if len(dict(items)) < len(items):
        raise ValueError("Two covariates have one name. Rename one, or pass a dict.")
    found = {str(name): _in_units(values) for name, values in items}
    for name, values in found.items():
        if hasattr(values, "dims") and values.dtype.kind in "iuf":
            found[name] = values.copy(data=without(values.values, numpy.atleast_1d(na_values).tolist()))
            refuse_sentinels(found[name].values, f"The covariate {name}", keep_extremes)
    return found


def check_options(
    transform: Any, counts: bool, season: Any, linear_trend: Any, effort: float, max_time: float | None
) -> None:
    if transform is not None:
        check_choice("transform", transform, ("log", "sqrt", "auto"))
    if counts and transform not in (None, "auto"):
        raise ValueError("counts already have a log link, so they take no transform.")
    if not effort > 0 or not (season in ("auto", None) or (isinstance(season, int | float) and season >= 2)):
        raise ValueError('effort must be positive, and season "auto", None or a period of at least 2 steps.')
    if linear_trend != "auto" and not isinstance(linear_trend, bool):
        raise ValueError(f'linear_trend must be True, False or "auto", not {linear_trend!r}.')
    if max_time is not None and not max_time > 0:
        raise ValueError(f"max_time must be a positive number of seconds, not {max_time}.")


def check_quantiles(levels: Any) -> list[float]:
    levels = [float(level) for level in numpy.atleast_1d(levels)]
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"quantiles must lie between 0 and 1, not {levels}.")
    return levels


def averaging(like: Any, dim: Any, weights: Any) -> tuple[list[Any], Any]:
    """The dims to average over, and the weights, which are zero where they were NaN."""
    dims = list(like.dims) if dim is None else list(dim) if isinstance(dim, list | tuple) else [dim]
    if unknown := [name for name in dims if name not in like.dims]:
        raise ValueError(f"Cannot average over {unknown[0]!r}: the dims are {', '.join(map(str, like.dims))}.")
    if weights is None:
        return dims, extra("xarray", "data").DataArray(1.0)
    weights = aligned(weights, like, "weights", others=True).fillna(0)
    if (weights < 0).any() or not weights.any() or numpy.isinf(weights).any():
        raise ValueError("weights must be finite and not negative, and some must be positive.")
    return dims, weights
