"""NetCDF files and Zarr stores: opening them whole, and writing them."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy
from scipy.io import netcdf_file

from ... import interrupts
from ...atomic import replacing
from ...extras import extra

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


def is_zarr(path: str | os.PathLike[str]) -> bool:
    return any((Path(path) / name).is_file() for name in ("zarr.json", ".zgroup"))


def open_groups(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tree of groups, unread. Times that cannot be decoded, such as "months since", stay numbers."""
    xarray = extra("xarray", "data")
    options: dict[str, Any] = {"engine": "netcdf4"}
    if is_zarr(path):
        extra("zarr", "zarr")
        options = {"engine": "zarr", "consolidated": False, "chunks": None}
    else:
        _check_whole(path)
    try:
        return xarray.open_groups(path, decode_timedelta=False, **options)
    except (ValueError, OverflowError):
        return xarray.open_groups(path, decode_times=False, **options)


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
    store = Path(path).suffix.lower() == ".zarr"
    # An exception from a signal would leave xarray's lock taken.
    with replacing(path, folder=store) as temporary, interrupts.held():
        if store:
            # In memory first: after a failed write, Zarr's other threads would go on making folders.
            parts: dict[str, Any] = {}
            data.to_zarr(extra("zarr", "zarr").storage.MemoryStore(parts), zarr_format=2, consolidated=True)
            for name, content in parts.items():
                (temporary / name).parent.mkdir(parents=True, exist_ok=True)
                (temporary / name).write_bytes(content.to_bytes())
        else:
            data.to_netcdf(temporary, engine="netcdf4")


def with_original_names(data: Any) -> Any:
    return data.rename({name: v.attrs.pop(_ORIGINAL) for name, v in data.variables.items() if _ORIGINAL in v.attrs})
