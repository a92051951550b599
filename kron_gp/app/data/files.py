"""Telling data files apart, and writing a result in the format that its name asks for."""

import math
import os
from pathlib import Path
from typing import Any

from ...extras import extra
from . import cf, geotiff, netcdf
from .tables import writing

_NETCDF, _GEOTIFF = (".nc", ".nc4", ".cdf", ".netcdf"), (".tif", ".tiff")
_TABLES = {".csv": writing.write_csv, ".xlsx": writing.write_workbook, ".parquet": writing.write_parquet}
_NEEDS = {".xlsx": ("openpyxl", "excel"), ".parquet": ("pyarrow", "parquet"), ".zarr": ("zarr", "zarr")}
_NEEDS |= dict.fromkeys(_GEOTIFF, ("rioxarray", "geotiff"))
SUFFIXES = (*_NETCDF, ".zarr", *_GEOTIFF, *_TABLES)


def kind_of(path: str | os.PathLike[str]) -> str:
    """ "NetCDF", "Zarr", "GeoTIFF" or "table"."""
    if Path(path).is_dir():
        if not netcdf.is_zarr(path):
            raise ValueError(f"{path} is a folder, and no Zarr store. List the files that it holds.")
        return "Zarr"
    with open(path, "rb") as file:
        magic = file.read(4)
    if magic in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "GeoTIFF"
    named = Path(path).suffix.lower() in _NETCDF
    return "NetCDF" if named or magic in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF") else "table"


def check_writable(path: str | os.PathLike[str], like: Any) -> None:
    """Refuse now what `write` would refuse after the fit. `like` has the result's dims and coordinates."""
    suffix = Path(path).suffix.lower()
    if suffix in _NEEDS:
        extra(*_NEEDS[suffix])
    if suffix in _GEOTIFF:
        geotiff.as_map(like)
    if suffix == ".xlsx" and (rows := math.prod(like.sizes.values())) > writing.SHEET_ROWS:
        raise ValueError(f"{path} would need {rows:,} rows, more than a sheet holds. Write Parquet or NetCDF instead.")


def write(data: Any, path: str | os.PathLike[str], source: Any = None) -> None:
    """Gridded formats keep the bounds and grid mappings of the `source` data. Tables are long."""
    suffix = Path(path).suffix.lower()
    if suffix in _TABLES:
        return _TABLES[suffix](writing.as_frame(data), path)
    data = data if source is None else cf.with_companions(data, source)
    return geotiff.write(data, path) if suffix in _GEOTIFF else netcdf.write(data, path)
