"""Saving and loading models with their data. `archive` has the container, and docs/files.md the format."""

import dataclasses
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy
import torch

from .. import archive
from ..data import netcdf
from ..extras import extra
from ..filling.filler import Filler
from ..filling.recipe import Recipe
from ..filling.trend import Trend
from ..gpfa.model import GPFA
from ..models.grid_gp import GridGP
from ..sampling.result import GibbsResult, Moments
from .modules import Custom, build, describe, restore, state

__all__ = ["load", "save"]


def _fields(value: Any, **replaced: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)} | replaced


def _grid_gp(model: GridGP) -> dict[str, Any]:
    if model.sharding is not None:
        raise ValueError("A sharded model's data are spread over the ranks. Save its state_dict() instead.")
    modules = describe([model.kernel, model.likelihood, model.mean], {})
    return {
        "axes": model.axes,
        "y": model.y,
        "parts": modules,
        "solver": describe(model.solver, {}),
        "logdet": model.logdet,
        "state": state(model),
    }


def _load_grid_gp(content: dict[str, Any], custom: Custom) -> GridGP:
    solver, modules = (build(content[key], custom, {}) for key in ("solver", "parts"))
    model = GridGP(content["axes"], content["y"], modules[0], modules[1], modules[2], solver, content["logdet"])
    restore(model, content["state"])
    return model


def _gpfa(model: GPFA) -> dict[str, Any]:
    kernels = describe([list(model.kernel), None if model.short_scale is None else model.short_scale.kernel], {})
    counts = [
        max((len(component.inducing) for component in side.components if component.inducing is not None), default=None)
        for side in (model.space, model.time)
    ]
    options = {"updates": model.updates, "inducing": counts, "noise": model.noise}
    return {"axes": model.axes, "y": model.y, "parts": kernels, "options": options, "state": state(model)}


def _load_gpfa(content: dict[str, Any], custom: Custom) -> GPFA:
    terms, short_scale = build(content["parts"], custom, {})
    model = GPFA(content["axes"], content["y"], terms, short_scale=short_scale, **content["options"])
    restore(model, content["state"])
    return model


def _gibbs(result: GibbsResult) -> dict[str, Any]:
    return {
        "model": _grid_gp(result.model),
        "vectors": result.vectors,
        "moments": _fields(result.moments),
        "method": result.method,
    }


def _load_gibbs(content: dict[str, Any], custom: Custom) -> GibbsResult:
    return GibbsResult(
        _load_grid_gp(content["model"], custom), content["vectors"], Moments(**content["moments"]), content["method"]
    )


def _filler(filler: Filler) -> dict[str, Any]:
    recipe = filler.recipe
    with tempfile.TemporaryDirectory() as folder:  # NetCDF already knows calendars, attributes and text coordinates
        netcdf.write(filler.data, Path(folder) / "data.nc")
        data = numpy.fromfile(Path(folder) / "data.nc", numpy.uint8)
    times = filler.data.coords.get(filler.layout.time)
    return {
        "data": data,
        "decoded": times is None or times.dtype.kind not in "iuf",
        "mask": {"dims": list(filler.mask.dims), "values": numpy.asarray(filler.mask.values)},
        "options": filler.options,
        "recipe": _fields(
            recipe, model=_grid_gp(recipe.model), trend=_fields(recipe.trend, spatial=_grid_gp(recipe.trend.spatial))
        ),
    }


def _load_filler(content: dict[str, Any], custom: Custom) -> Filler:
    xarray, recipe = extra("xarray", "data"), content["recipe"]
    with tempfile.TemporaryDirectory() as folder:
        content["data"].tofile(Path(folder) / "data.nc")
        data = xarray.load_dataset(
            Path(folder) / "data.nc", decode_times=content["decoded"], decode_timedelta=content["decoded"]
        )
    trend = Trend(**recipe["trend"] | {"spatial": _load_grid_gp(recipe["trend"]["spatial"], custom)})
    fitted = Recipe(**recipe | {"trend": trend, "model": _load_grid_gp(recipe["model"], custom)})
    mask = xarray.Variable(content["mask"]["dims"], content["mask"]["values"])
    return Filler.restored(netcdf.with_original_names(data), mask, content["options"], fitted)


_KINDS: dict[str, tuple[type, Any, Any]] = {
    "GridGP": (GridGP, _grid_gp, _load_grid_gp),
    "GPFA": (GPFA, _gpfa, _load_gpfa),
    "GibbsResult": (GibbsResult, _gibbs, _load_gibbs),
    "Filler": (Filler, _filler, _load_filler),
}


def save(model: GridGP | GPFA | GibbsResult | Filler, path: str | os.PathLike[str]) -> None:
    """Write a model with its data. The file is replaced whole or not at all, and holds no code."""
    for name, (kind, encode, _) in _KINDS.items():
        if isinstance(model, kind):
            return archive.write(path, name, encode(model))
    raise TypeError(f"save takes a GridGP, a GPFA, a Filler or what gibbs returns, not {type(model).__name__}.")


def load(path: str | os.PathLike[str], device: str | torch.device = "cpu", custom: Custom | None = None) -> Any:
    """Read what `save` wrote, onto `device`.

    custom: for each class of your own in the model, its name and a function that makes one; its state is restored.
    """
    kind, content = archive.read(path, device)
    if kind not in _KINDS:
        raise ValueError(f"{path} holds a {kind}, not a model.")
    try:
        return _KINDS[kind][2](content, custom or {})
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
