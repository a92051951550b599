"""A `GridGP` as plain data."""

import dataclasses
from typing import Any

from torch.nn import Parameter

from ..models.grid_gp import GridGP
from .modules import Custom, build, describe, restore, state


def fields(value: Any, **replaced: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)} | replaced


def grid_gp(model: GridGP) -> dict[str, Any]:
    if model.sharding is not None:
        raise ValueError("A sharded model's data are spread over the ranks. Save its state_dict() instead.")
    modules = describe([model.kernel, model.likelihood, model.mean], {})
    return {
        "axes": model.axes,
        "y": model.y,
        "parts": modules,
        "solver": describe(model.solver, {}),
        "logdet": model.logdet,
        "inference": model.inference,
        "state": state(model),
    }


def load_grid_gp(content: dict[str, Any], custom: Custom) -> GridGP:
    solver, modules = (build(content[key], custom, {}) for key in ("solver", "parts"))
    options = {"solver": solver, "logdet": content["logdet"], "inference": content["inference"]}
    learned = content["state"][""]["parameters"]
    axes = [Parameter(x.clone()) if f"axis_{number}" in learned else x for number, x in enumerate(content["axes"])]
    model = GridGP(axes, content["y"], modules[0], modules[1], modules[2], **options)
    restore(model, content["state"])
    return model
