"""Telling data files apart, and writing a result as NetCDF or CSV."""

import os
from pathlib import Path
from typing import Any

from . import cf, netcdf
from .text import write_csv

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    with open(path, "rb") as file:
        return (
            file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
            or Path(path).suffix.lower() in NETCDF_SUFFIXES
        )


def write(data: Any, path: str | os.PathLike[str], source: Any = None) -> None:
    """NetCDF by its suffix, with the bounds and grid mappings of the `source` data; else a long CSV table."""
    if Path(path).suffix.lower() in NETCDF_SUFFIXES:
        return netcdf.write(data if source is None else cf.with_companions(data, source), path)
    frame = data.to_dataframe(next(iter(data.data_vars.values())).dims).reset_index()
    return write_csv(frame[[*(name for name in frame if name not in data.data_vars), *data.data_vars]], path)
