"""All that opens what earlier releases stored: `.kgp` files, checkpoints, `state_dict`s and pickles.

Live classes know only their present form. They pass what is being loaded through here.
"""

import importlib
import math
import sys
import types
from typing import Any

import torch

# For pickles. Old module: {old name: present module, or module:name}.
_MOVED = {
    "fill": {"Filler": "app.filling.filler", "fill": "app.filling.filler"},
    "holdout": dict.fromkeys(("Score", "Scores", "holdout"), "app.filling.holdout"),
    "inference.problem": {"Warm": "inference.problem:WarmStart"},
    "kernels.kronecker": {"KroneckerKernel": "dropin.kernel"},
    "linalg.reports": dict.fromkeys(("Diagnostics", "Plan"), "linalg.planning.reports"),
    "linalg.solvers": dict.fromkeys(
        ("Eigen", "FillGaps", "IgnoreGaps", "PenalizeGaps", "StateSpace"), "linalg.planning.solvers"
    ),
    "models.exact_gp": {"KroneckerPredictionStrategy": "dropin.prediction", "PosteriorCovariance": "dropin.posterior"},
    "models.factor_posterior": dict.fromkeys(("FactorPosterior", "PrincipalComponents"), "gpfa.posterior"),
    "models.factor_side": dict.fromkeys(("AxesProduct", "Component", "Moments", "Side"), "gpfa.side"),
    "models.posterior": {"FieldPosterior": "models.field_posterior"},
    "models.gpfa": {"GPFA": "gpfa.model"},
    "models.where": {"Where": "models.locations:Locations"},
    "training.defaults": {"Grid": "app.filling.grid"},
    "training.draws": dict.fromkeys(("GibbsResult", "Moments"), "sampling.result"),
    "training.recipe": {"Recipe": "app.filling.recipe"},
    "training.trend": {"Trend": "app.filling.trend"},
}
_INTO_APP = ("data", "filling")  # packages that moved whole
# What pickles name only within caches, which are dropped.
_GONE = {
    "kernels.kronecker": ("_first_member", "_all_members"),
    "kernels.rows": ("RowGrid",),
    "operators.kronecker_sum": ("Origin",),
    "operators.low_rank": ("PlusLowRank",),
    "operators.tabulated": ("Placement", "TabulatedLinearOperator"),
}
# By class: attributes that earlier releases lacked, with their values; and those that are no longer used.
_ADDED: dict[str, dict[str, Any]] = {
    "OnAxes": {"_learned": {}},
    "GridGP": {"inference": "laplace", "_history": None},
    "FieldPosterior": {"learned": (), "_leaf": None},
    "GPFA": {"trials": False},
    "Filler": {"_covariates": None, "_found": None},
    "KroneckerKernel": {"solver": None, "logdet": "auto"},
    "Parameters": {"batch": (), "_box": None, "_on_host": False, "_sharding": None},
    "KroneckerPredictionStrategy": {"made_with": None},
}
_DROPPED = {
    "GPFA": ("coupled",),
    "KroneckerKernel": ("_grids",),
    "LazyKernel": ("_evaluated", "_memoize_cache"),
    "Recipe": ("calibration", "calibrated_up_to", "frugal"),
}
# By class: entries that an earlier `state_dict` lacked. They are given this value, or with None keep their present one.
_NEW_IN_STATE: dict[str, dict[str, float | None]] = {
    "OutputMean": {"offsets": 0},
    "OutputNoise": {"units": 1, "raw_log_ratio": 0, "raw_log_ratio_constraint": None},
}


class _Discarded:
    """Stands for a cached object in a pickle."""

    def __setstate__(self, state: Any) -> None:
        pass


def _names(owner: Any) -> list[str]:
    return [kind.__name__ for kind in type(owner).__mro__]


def _present(module: str) -> Any:
    """Imported late, since the modules above this one import it."""
    return importlib.import_module(f"{__package__}.{module}")


def _filler_options(data: Any, mask: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The first fillers knew no maps and no twin sites, and took their cycles from the calendar.

    Those of format 1 knew no directions, and took the longest dim of sites without time for time.
    """
    options = {"maps": False, "twins": False, "needs_time": False} | options
    if "circles" not in options:
        first = next(iter(data.data_vars.values()))
        if _present("app.data.layout").Layout.of(first, options["time"]).time is None:
            options["time"] = max(first.dims, key=first.sizes.get)
        options |= {"circles": [None] * len(data.data_vars), "seasons": []}
    if "cycles" in options:
        return options
    placement, grid = _present("app.filling.filler").placed(data, mask, options, torch.device("cpu"))
    cycles = placement.layout.calendar.cycles(float(grid.times.max()) + 1) if options["season"] == "auto" else ()
    return options | {"cycles": list(cycles)}


def _scales(data: Any, mask: Any, options: dict[str, Any]) -> list[dict[str, Any]]:
    """The fields of each variable's `Scale`. The first fillers found them from the data, and had no floor at zero."""
    scale, grid = (
        _present("app.filling.scales").Scale,
        _present("app.filling.filler").placed(data, mask, options, torch.device("cpu"))[1],
    )
    variables = _present("app.filling.grid").by_variable(grid.y, len(data.data_vars))
    return [
        vars(scale(None) if options["counts"] else scale.of(y, options["transform"])) | {"low": -math.inf}
        for y in variables
    ]


def _with_bounds(scale: dict[str, Any]) -> dict[str, Any]:
    """A `Scale`'s fields. The only bound was once a floor at zero."""
    floor = {"low": 0.0} if scale.get("floored") else {}
    return {name: value for name, value in scale.items() if name != "floored"} | floor


def _with_factor_in_spread(recipe: dict[str, Any], model: Any, trend: dict[str, Any]) -> dict[str, Any]:
    """The first fillers multiplied their deviations by a `calibration`. A wider spread of the anomalies does the same.

    A factor under one held only near the data, and is given up. `model` is a `GridGP`, or its stored content.
    """
    factor, stored = max(recipe["calibration"], 1), isinstance(model, dict)
    y, level = (
        (model["y"], model["state"]["mean"]["parameters"]["raw_constant"])
        if stored
        else (model.y, model.mean.raw_constant)
    )
    for tensor in (y, level):
        tensor.data = tensor.data / factor
    trend["spread"] = trend["spread"] * factor**2
    log_spread = recipe["log_spread"].clone()
    log_spread[..., 0] += math.log(factor)
    return recipe | {"log_spread": log_spread}


def _recipe_from_1(recipe: dict[str, Any], counts: bool) -> dict[str, Any]:
    trend = recipe["trend"]
    if "spatial" in trend:
        trend = {"ramp": None} | trend | {"spatial": _from_1("GridGP", trend["spatial"])}
    if recipe.get("calibration", 1) != 1 and not counts:
        recipe = _with_factor_in_spread(recipe, recipe["model"], trend)
    kept = {name: value for name, value in recipe.items() if name not in _DROPPED["Recipe"]}
    return {"pixels": None} | kept | {"trend": trend, "model": _from_1("GridGP", recipe["model"])}


def _filler_from_1(content: dict[str, Any]) -> dict[str, Any]:
    data = _present("storage.fillers").from_bytes(content["data"], content["decoded"])
    mask = importlib.import_module("xarray").Variable(content["mask"]["dims"], content["mask"]["values"])
    options = _filler_options(data, mask, content["options"])
    if (recipe := content.get("recipe")) is None:
        fitted = content["fitted"]
    else:
        scales = _scales(data, mask, options)
        fitted = {"members": [recipe], "shares": [1.0], "scales": scales, "calibration": None, "notes": recipe["notes"]}
    members = [_recipe_from_1(member, options["counts"]) for member in fitted["members"]]
    fitted = fitted | {"members": members, "scales": list(map(_with_bounds, fitted["scales"]))}
    return (
        {"covariates": None}
        | content
        | {"options": options, "fitted": fitted | {"responses": [], "rests": [], "blend": None}}
    )


def _from_1(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    if kind == "GridGP":
        return {"inference": "laplace"} | content
    if kind == "GibbsResult":
        return content | {"model": _from_1("GridGP", content["model"])}
    return _filler_from_1(content) if kind == "Filler" else content


def upgraded_content(kind: str, content: Any, version: int) -> Any:
    """The `content` of an archive of that `kind` and format `version`, in the present format."""
    return _from_1(kind, content) if version == 1 else content


def upgraded(owner: Any, state: dict[str, Any]) -> dict[str, Any]:
    """The pickled attributes `state` of an `owner`, as its class has them now."""
    if "_recipe" in state:  # a `Filler` of one model
        parts = state["_data"], state["_mask"], _filler_options(state["_data"], state["_mask"], state["_options"])
        recipe, scales = state["_recipe"], _scales(*parts)
        scale = _present("app.filling.scales").Scale
        fitted = _present("app.filling.fitted").Fitted(
            [recipe], [1.0], [scale(**x) for x in scales], notes=recipe.notes
        )
        return vars(type(owner).restored(*parts, fitted))
    if "floored" in state:
        return _with_bounds(state)
    if "_fitted" in state:
        state = state | {"_options": _filler_options(state["_data"], state["_mask"], state["_options"])}
    if state.get("calibration", 1) != 1 and "Recipe" in _names(owner) and state["model"].has_gaussian_noise:
        state = _with_factor_in_spread(state, state["model"], vars(state["trend"]))
    for name in _names(owner):
        state = _ADDED.get(name, {}) | {key: value for key, value in state.items() if key not in _DROPPED.get(name, ())}
    for number, axis in state.get("_learned", {}).items():
        if isinstance(axis, torch.nn.Parameter):
            state["_parameters"][f"axis_{number}"] = axis
    return state


def complete_state(module: torch.nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Add to the `state_dict` `state` what `module`, which is at `prefix` in it, has gained since."""
    new = {key: value for name in _names(module) for key, value in _NEW_IN_STATE.get(name, {}).items()}
    for name, present in module.state_dict().items():
        if (own := name.split(".")[0]) in new or own.startswith("axis_"):
            state.setdefault(
                prefix + name, present if (fill := new.get(own)) is None else torch.full_like(present, fill)
            )


def alias_old_names() -> None:
    """Let pickles find each class under the names that it has had."""

    def module(old: str) -> types.ModuleType:
        return sys.modules.setdefault(f"{__package__}.{old}", types.ModuleType(f"{__package__}.{old}"))

    for old, names in _MOVED.items():
        for name, place in names.items():
            path, _, renamed = place.partition(":")
            setattr(module(old), name, getattr(_present(path), renamed or name))
    for old, gone in _GONE.items():
        vars(module(old)).update(dict.fromkeys(gone, _Discarded))
    for name, loaded in list(sys.modules.items()):
        if name.startswith(tuple(f"{__package__}.app.{package}" for package in _INTO_APP)):
            sys.modules[name.replace(".app.", ".", 1)] = loaded
