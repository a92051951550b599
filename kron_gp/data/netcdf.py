"""NetCDF files, read as CF means them."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy
from scipy.io import netcdf_file

from ..archive import atomic
from ..extras import extra
from . import cf
from .names import role

_ORIGINAL = "kron_gp_name"  # the attribute that keeps a name which NetCDF does not allow


def _check_whole(path: str | os.PathLike[str]) -> None:
    """The library reads what a classic file lacks as zeros, without a word."""
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic in (b"CDF\x01", b"CDF\x02"):
            file.seek(0)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    netcdf_file(file, mmap=True).close()  # which maps each variable onto the file, and reads none
            except (ValueError, TypeError, IndexError, KeyError):
                raise OSError("it is shorter than its header says") from None
    if magic == b"CDF\x05":
        _check_whole_cdf5(path)


def _check_whole_cdf5(path: str | os.PathLike[str]) -> None:
    """SciPy does not know this variant. From memory, the library refuses to read past the end."""
    dataset = extra("netCDF4", "data").Dataset
    try:
        root = dataset("mapped", memory=numpy.memmap(path, mode="r"))
    except OSError:  # it reads ahead of the header, so a file that is nearly all header opens only from disk
        root = dataset(path)
    with root:
        variables = [variable for variable in root.variables.values() if variable.size]
        if sum(variable.size * variable.dtype.itemsize for variable in variables) > os.path.getsize(path):
            raise OSError("it is shorter than its header says")
        for variable in variables:
            variable[(-1,) * variable.ndim]


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The tree of groups, unread. Times that cannot be decoded, such as "months since", stay numbers."""
    xarray = extra("xarray", "data")
    try:
        _check_whole(path)
        try:
            groups = xarray.open_groups(path, engine="netcdf4", decode_timedelta=False)
        except (ValueError, OverflowError):
            groups = xarray.open_groups(path, engine="netcdf4", decode_times=False)
        with contextlib.ExitStack() as stack:
            yield {name.strip("/"): stack.enter_context(group) for name, group in groups.items()}
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated or not a NetCDF file: {error}") from None


def _paths(groups: dict[str, Any]) -> list[str]:
    return [f"{group}/{name}".lstrip("/") for group, data in groups.items() for name in data.data_vars]


def _resolve(groups: dict[str, Any], name: str, path: str | os.PathLike[str]) -> str:
    """A variable's full path. Letter case and the group may be left out, where that leaves one."""
    known, name = _paths(groups), name.lstrip("/")
    for found in (
        [full for full in known if full == name],
        [full for full in known if full.lower() == name.lower()],
        [full for full in known if full.lower().endswith(f"/{name.lower()}")],
    ):
        if len(found) == 1:
            return found[0]
    raise ValueError(f"{path} has no variable {name!r}. It has {', '.join(known) or 'none'}.")


def _only_variable(groups: dict[str, Any], excluded: Sequence[str], path: str | os.PathLike[str]) -> str:
    ranks = {}
    for group, data in groups.items():
        described = {*cf.companions(data, list(data.data_vars)), *cf.ragged_guides(data)}
        ragged = bool(cf.ragged_guides(data))
        for name, variable in data.data_vars.items():
            placing = ragged and (role(name, variable.attrs) or variable.dtype.kind not in "iuf")
            if name not in described and not placing and not str(name).endswith(("bnds", "bounds")):
                ranks[f"{group}/{name}".lstrip("/")] = variable.ndim
    widest = [name for name, rank in ranks.items() if rank == max(ranks.values()) and name not in excluded]
    if len(widest) != 1:
        raise ValueError(f"Choose what to fill with --var. {path} has {', '.join(widest) or 'no variables'}.")
    return widest[0]


def _inherited(groups: dict[str, Any], group: str) -> Any:
    """A group with what the groups around it hold on its own dims, such as their coordinates."""
    data = groups[group]
    while group:
        group = group.rpartition("/")[0]
        for name, variable in groups[group].variables.items():
            if name not in data.variables and all(data.sizes.get(dim) == n for dim, n in variable.sizes.items()):
                data = (
                    data.assign_coords({name: variable})
                    if name in groups[group].coords
                    else data.assign({name: variable})
                )
    return data


def read(
    path: str | os.PathLike[str], names: Sequence[str], masks: Sequence[str] = ()
) -> tuple[Any, list[str], list[str]]:
    """The variables `names` (by default the only one) and `masks`, with what places them; and both lists as found.

    Nothing else is loaded. The result also holds their bounds and grid mappings.
    """
    with _opened(path) as groups:
        masks = [_resolve(groups, name, path) for name in masks]
        names = list(dict.fromkeys(_resolve(groups, name, path) for name in names)) or [
            _only_variable(groups, masks, path)
        ]
        homes = {name.rpartition("/")[0] for name in names}
        if len(homes) > 1:
            raise ValueError(f"Fill variables of one group together, not {' and '.join(names)}.")
        data = _inherited(groups, homes.pop())
        for group, _, name in (full.rpartition("/") for full in masks):
            data = data.assign({name: groups[group][name].variable})
        names, masks = ([full.rpartition("/")[2] for full in chosen] for chosen in (names, masks))
        guides, widest = cf.ragged_guides(data), max(data[name].ndim for name in names)
        placing = [
            name
            for name, variable in data.data_vars.items()
            if name not in names + masks
            and (guides or variable.ndim < widest)
            and (role(name, variable.attrs) or "cf_role" in variable.attrs)
        ]
        extras = cf.companions(data.set_coords(placing), names)
        placing = [name for name in placing if name not in extras and name not in guides]
        kept = {*names, *masks, *placing, *extras, *guides, *data.coords}
        data = data.drop_vars([name for name in data.variables if name not in kept]).set_coords(placing).load()
    data = data.assign({name: cf.masked(data[name].variable) for name in names + masks})
    data = data.assign_coords({name: cf.as_text(data[name].variable) for name in data.coords})
    return cf.unragged(data) if guides else data, names, masks


def write(data: Any, path: str | os.PathLike[str]) -> None:
    """Characters that NetCDF forbids in a name become underscores; `with_original_names` undoes that."""
    data = data.copy()
    for name in list(data.variables):
        legal = re.sub(r"^\W|[/\x00-\x1f]|\s$", "_", str(name))
        if legal != name:
            while legal in data.variables:
                legal += "_"
            data = data.rename({name: legal})
            data[legal].attrs[_ORIGINAL] = str(name)
    for holder in (data, *data.variables.values()):
        holder.attrs = {
            key: value if isinstance(value, str) or numpy.asarray(value).dtype.kind in "iuf" else str(value)
            for key, value in holder.attrs.items()
        }
        # Packing into the input's integers would round the results; only the time's units are worth keeping.
        holder.encoding = {key: value for key, value in holder.encoding.items() if key in ("units", "calendar")}
    with atomic(path) as temporary:
        data.to_netcdf(temporary, engine="netcdf4")


def with_original_names(data: Any) -> Any:
    return data.rename({name: v.attrs.pop(_ORIGINAL) for name, v in data.variables.items() if _ORIGINAL in v.attrs})
