"""GeoTIFF images, read and written through rioxarray."""

import os
import re
import warnings
from typing import Any

import numpy

from ...atomic import replacing
from ...extras import extra
from .layout import EVEN_WITHIN, unwrapped
from .names import role

_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")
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


def as_map(data: Any) -> tuple[Any, Any, Any]:
    """`data` with its longitudes in one run, and the dims down and across it, which must be evenly spaced."""
    kinds = {role(dim, data[dim].attrs): dim for dim in data.dims if dim in data.coords and data.sizes[dim] > 1}
    down, across = kinds.get("lat", kinds.get("y")), kinds.get("lon", kinds.get("x"))

    def is_even(dim: Any) -> bool:
        values = data[dim].values.astype(float)
        error = abs(values - numpy.linspace(values[0], values[-1], len(values))).max()
        return error <= EVEN_WITHIN * abs(values[1] - values[0])

    if "lon" in kinds and not is_even(across):
        data = data.assign_coords({across: data[across].copy(data=unwrapped(data[across].values))}).sortby(across)
    if None in (down, across) or not (is_even(down) and is_even(across)):
        raise ValueError("A GeoTIFF needs a map with evenly spaced lon and lat, or x and y. Write NetCDF instead.")
    return data, down, across


def write(data: Any, path: str | os.PathLike[str]) -> None:
    """A band for each variable and each step of the other dims, named after them."""
    extra("rioxarray", "geotiff")
    rasterio, (data, down, across) = extra("rasterio", "geotiff"), as_map(data)
    maps = {name: v.transpose(..., down, across) for name, v in data.data_vars.items() if {down, across} <= set(v.dims)}
    labels = [
        " ".join([str(name), *(str(v[dim].values[i]) for dim, i in zip(v.dims, index, strict=False))])
        for name, v in maps.items()
        for index in numpy.ndindex(v.shape[:-2])
    ]
    bands = numpy.concatenate([v.values.reshape(-1, *v.shape[-2:]) for v in maps.values()])
    attrs = {"long_name": tuple(re.sub(r"(?<=:\d\d)\.0+\b", "", label) for label in labels)}
    coordinates = {"y": data[down].values.astype(float), "x": data[across].values.astype(float)}
    image = extra("xarray", "data").DataArray(bands, coordinates, ("band", "y", "x"), attrs=attrs)
    mapping = next(iter(maps.values())).attrs.get("grid_mapping")
    crs = data.set_coords(mapping)[next(iter(maps))].rio.crs if mapping in data.variables else None
    crs = crs or ("EPSG:4326" if role(down, data[down].attrs) == "lat" else None)
    image = (image.rio.write_crs(crs) if crs else image).rio.write_nodata(numpy.nan)
    transform = image.rio.transform(recalc=True)
    if mapping in data.variables and "GeoTransform" in data[mapping].attrs:  # which has the digits that centres lose
        stated = rasterio.Affine.from_gdal(*map(float, str(data[mapping].attrs["GeoTransform"]).split()))
        transform = stated if stated.almost_equals(transform, 1e-6 * abs(transform.a)) else transform
    with replacing(path, _SIDECARS) as temporary:
        image.rio.write_transform(transform).rio.to_raster(
            temporary, driver="GTiff", compress="deflate", recalc_transform=False, bigtiff="if_safer"
        )
        with rasterio.open(temporary) as written:  # GDAL only logs what fails as it closes a file
            whole = numpy.array_equal(written.read(), bands, equal_nan=True) and all(written.descriptions)
            if not whole or (crs and not written.crs):
                raise OSError("the image was cut short. Is the disk full?")
