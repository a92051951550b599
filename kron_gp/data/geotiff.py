"""GeoTIFF images, read and written through rioxarray."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy

from ..archive import atomic
from ..extras import extra
from .names import role

_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[T_ -]?(\d\d):?(\d\d):?(\d\d)?)?(?!\d)")
_YEAR_DAY = re.compile(r"(?<!\d)((?:19|20)\d\d)([0-3]\d\d)(?!\d)")


def date_in(text: str) -> Any:
    """The date in a file's or a band's name, as 2021-05-01, 20210501 or 2021121; else None."""
    if found := _DATE.search(text):
        try:
            return numpy.datetime64("{}-{}-{}T{}:{}:{}".format(*found.groups("00")), "us")
        except ValueError:
            return None
    found = _YEAR_DAY.search(text)
    return numpy.datetime64(found[1], "us") + numpy.timedelta64(int(found[2]) - 1, "D") if found else None


def opened(path: str | os.PathLike[str]) -> Any:
    """A `Dataset`, unread. Bands named by dates are times, bands with other names variables, and the rest a dim."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dataset has no geotransform")
        image = extra("rioxarray", "geotiff").open_rasterio(path, mask_and_scale=True)
    described = image.attrs.pop("long_name", None)
    names = [described] if isinstance(described, str) else [name or "" for name in described or ()]
    if image.rio.crs and "x" in image.coords:
        image = image.rio.write_coordinate_system()
    image.attrs = {key: value for key, value in image.attrs.items() if not key.startswith("STATISTICS_")}
    image.attrs["grid_mapping"] = image.encoding.pop("grid_mapping", "spatial_ref")
    image.encoding["_FillValue"] = numpy.nan  # so NetCDF's default fill values mean nothing here
    dates, distinct = [date_in(name) for name in names], len(set(names) - {""}) == image.sizes["band"]
    if distinct and None not in dates and len(set(dates)) == len(dates):
        data = image.rename(band="time").assign_coords(time=dates).to_dataset(name="value")
    elif distinct or image.sizes["band"] == 1:
        bands = {name: image.isel(band=n, drop=True) for n, name in enumerate(names if distinct else ["value"])}
        data = extra("xarray", "data").Dataset(bands)
    else:
        data = image.to_dataset(name="value")
    data = data.reset_coords("spatial_ref")
    data.set_close(image.close)
    return data


def map_dims(data: Any) -> tuple[Any, Any]:
    """The dims down and across an image, which must be evenly spaced."""
    kinds = {role(dim, data[dim].attrs): dim for dim in data.dims if dim in data.coords and data.sizes[dim] > 1}
    dims = kinds.get("lat", kinds.get("y")), kinds.get("lon", kinds.get("x"))
    steps = [numpy.diff(data[dim].values) for dim in dims if dim is not None]
    if len(steps) < 2 or not all(numpy.allclose(step, step.mean(), rtol=1e-2, atol=0) for step in steps):
        raise ValueError("A GeoTIFF needs a map with evenly spaced lon and lat, or x and y. Write NetCDF instead.")
    return dims


def write(data: Any, path: str | os.PathLike[str]) -> None:
    """A band for each variable and each step of the other dims, named after them."""
    extra("rioxarray", "geotiff")
    down, across = map_dims(data)
    maps = {name: v.transpose(..., down, across) for name, v in data.data_vars.items() if {down, across} <= set(v.dims)}
    labels = [
        " ".join([str(name), *(str(v[dim].values[i]).split(".000")[0] for dim, i in zip(v.dims, index, strict=False))])
        for name, v in maps.items()
        for index in numpy.ndindex(v.shape[:-2])
    ]
    bands = numpy.concatenate([v.values.reshape(-1, *v.shape[-2:]) for v in maps.values()])
    coordinates = {"y": data[down].values, "x": data[across].values}
    image = extra("xarray", "data").DataArray(
        bands, coordinates, ("band", "y", "x"), attrs={"long_name": tuple(labels)}
    )
    mapping = next(iter(maps.values())).attrs.get("grid_mapping")
    crs = (data.set_coords(mapping)[next(iter(maps))].rio.crs if mapping in data.variables else None) or (
        "EPSG:4326" if role(down, data[down].attrs) == "lat" else None
    )
    image = (image.rio.write_crs(crs) if crs else image).rio.write_nodata(numpy.nan)
    with atomic(Path(path)) as temporary:
        image.rio.to_raster(temporary, driver="GTiff", compress="deflate")
