"""Reading and writing whole data files, NetCDF or CSV."""

import os
from pathlib import Path
from typing import Any

import numpy

from ..archive import atomic
from ..extras import extra
from .text import write_csv

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    with open(path, "rb") as file:
        return (
            file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
            or Path(path).suffix.lower() in NETCDF_SUFFIXES
        )


def read_netcdf(path: str | os.PathLike[str]) -> Any:
    """Times that cannot be decoded, such as "months since", stay numbers with their units."""
    xarray = extra("xarray", "data")
    try:
        try:
            return xarray.load_dataset(path, engine="netcdf4", decode_timedelta=False)
        except (ValueError, OverflowError):
            return xarray.load_dataset(path, engine="netcdf4", decode_times=False)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated or not a NetCDF file: {error}") from None


def write_netcdf(data: Any, path: str | os.PathLike[str]) -> None:
    data = data.copy()
    for holder in (data, *data.variables.values()):
        holder.attrs = {
            key: value if isinstance(value, str) or numpy.asarray(value).dtype.kind in "iuf" else str(value)
            for key, value in holder.attrs.items()
        }
        # Packing into the input's integers would round the results; only the time's units are worth keeping.
        holder.encoding = {key: value for key, value in holder.encoding.items() if key in ("units", "calendar")}
    with atomic(path) as temporary:
        data.to_netcdf(temporary, engine="netcdf4")


def write(data: Any, path: str | os.PathLike[str]) -> None:
    """NetCDF by its suffix, else a long CSV table."""
    if Path(path).suffix.lower() in NETCDF_SUFFIXES:
        return write_netcdf(data, path)
    frame = data.to_dataframe(next(iter(data.data_vars.values())).dims).reset_index()
    return write_csv(frame[[*(name for name in frame if name not in data.data_vars), *data.data_vars]], path)
