"""A `Filler` as plain data."""

import tempfile
from pathlib import Path
from typing import Any

import numpy

from ..app.data import netcdf
from ..app.filling.calibration import Calibration, Regression
from ..app.filling.censoring import Rest
from ..app.filling.filler import Filler
from ..app.filling.fitted import Blend, Fitted
from ..app.filling.grid import Pixels
from ..app.filling.recipe import Recipe
from ..app.filling.response import Response
from ..app.filling.scales import Scale
from ..app.filling.slope import Slope
from ..app.filling.trend import Ramp, Trend
from ..extras import extra
from .grids import fields, grid_gp, load_grid_gp
from .modules import Custom


def _as_bytes(data: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:  # NetCDF already knows calendars, attributes and text coordinates
        netcdf.write(data, Path(folder) / "data.nc")
        return numpy.fromfile(Path(folder) / "data.nc", numpy.uint8)


def from_bytes(stored: Any, decoded: bool) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        stored.tofile(path := Path(folder) / "data.nc")
        data = extra("xarray", "data").load_dataset(path, decode_times=decoded, decode_timedelta=decoded)
    return netcdf.with_original_names(data)


def _recipe(recipe: Recipe) -> dict[str, Any]:
    trend = fields(recipe.trend)
    if isinstance(recipe.trend, Trend):
        trend |= {"spatial": grid_gp(recipe.trend.spatial), "ramp": recipe.trend.ramp and fields(recipe.trend.ramp)}
    return fields(recipe, model=grid_gp(recipe.model), trend=trend, pixels=recipe.pixels and fields(recipe.pixels))


def _load_recipe(content: dict[str, Any], custom: Custom) -> Recipe:
    trend, pixels = content["trend"], content["pixels"]
    if "spatial" in trend:
        ramp = trend["ramp"]
        trend = Trend(**trend | {"spatial": load_grid_gp(trend["spatial"], custom), "ramp": ramp and Ramp(**ramp)})
    else:
        trend = Slope(**trend)
    model = load_grid_gp(content["model"], custom)
    built: dict[str, Any] = {"trend": trend, "model": model, "pixels": pixels and Pixels(**pixels)}
    return Recipe(**content | built)


def _fitted(fitted: Fitted) -> dict[str, Any]:
    calibration = fitted.calibration and fields(fitted.calibration, regression=fields(fitted.calibration.regression))
    members, scales = list(map(_recipe, fitted.members)), list(map(fields, fitted.scales))
    responses, blend = [each and fields(each) for each in fitted.responses], fitted.blend and fields(fitted.blend)
    return fields(
        fitted,
        members=members,
        scales=scales,
        calibration=calibration,
        responses=responses,
        blend=blend,
        rests=[each and fields(each) for each in fitted.rests],
    )


def _load_fitted(content: dict[str, Any], custom: Custom) -> Fitted:
    if calibration := content["calibration"]:
        calibration = Calibration(**calibration | {"regression": Regression(**calibration["regression"])})
    members, scales = (
        [_load_recipe(each, custom) for each in content["members"]],
        [Scale(**x) for x in content["scales"]],
    )
    built: dict[str, Any] = {"members": members, "scales": scales, "calibration": calibration}
    built["responses"] = [each and Response(**each) for each in content["responses"]]
    built["rests"] = [each and Rest(**each) for each in content["rests"]]
    built["blend"] = content["blend"] and Blend(**content["blend"])
    return Fitted(**content | built)


def filler(filler: Filler) -> dict[str, Any]:
    times = filler.data.coords.get(filler.layout.time)
    return {
        "data": _as_bytes(filler.data),
        "decoded": times is None or times.dtype.kind not in "iuf",
        "mask": {"dims": list(filler.mask.dims), "values": numpy.asarray(filler.mask.values)},
        "options": filler.options,
        "covariates": None if filler.covariates is None else _as_bytes(filler.covariates),
        "fitted": _fitted(filler.fitted),
    }


def load_filler(content: dict[str, Any], custom: Custom) -> Filler:
    fitted = _load_fitted(content["fitted"], custom)
    mask = extra("xarray", "data").Variable(content["mask"]["dims"], content["mask"]["values"])
    covariates = None if content["covariates"] is None else from_bytes(content["covariates"], False)
    return Filler.restored(
        from_bytes(content["data"], content["decoded"]), mask, content["options"], fitted, covariates
    )
