"""Saving and loading models with their data. `archive` has the container, and docs/files.md the format."""

import os
from typing import Any

import torch

from .. import archive
from ..app.filling.filler import Filler
from ..gpfa.model import GPFA
from ..models.grid_gp import GridGP
from ..sampling.result import GibbsResult, Moments
from .fillers import filler, load_filler
from .grids import fields, grid_gp, load_grid_gp
from .modules import Custom, build, describe, restore, state

__all__ = ["load", "save"]


def _gpfa(model: GPFA) -> dict[str, Any]:
    kernels = describe([list(model.kernel), None if model.short_scale is None else model.short_scale.kernel], {})
    inducing = []
    for side in (model.space, model.time):
        counts = [None if component.inducing is None else len(component.inducing) for component in side.components]
        inducing.append(counts[0] if len(set(counts)) == 1 else counts)
    options: dict[str, Any] = {"updates": model.updates, "inducing": inducing, "noise": model.noise}
    options["trials"] = model.trials
    return {"axes": model.axes, "y": model.y, "parts": kernels, "options": options, "state": state(model)}


def _load_gpfa(content: dict[str, Any], custom: Custom) -> GPFA:
    terms, short_scale = build(content["parts"], custom, {})
    options = content["options"]
    inducing = [dict(enumerate(side)) if isinstance(side, list) else side for side in options["inducing"]]
    model = GPFA(content["axes"], content["y"], terms, short_scale=short_scale, **options | {"inducing": inducing})
    restore(model, content["state"])
    return model


def _gibbs(result: GibbsResult) -> dict[str, Any]:
    return {
        "model": grid_gp(result.model),
        "vectors": result.vectors,
        "moments": fields(result.moments),
        "method": result.method,
    }


def _load_gibbs(content: dict[str, Any], custom: Custom) -> GibbsResult:
    return GibbsResult(
        load_grid_gp(content["model"], custom), content["vectors"], Moments(**content["moments"]), content["method"]
    )


_KINDS: dict[str, tuple[type, Any, Any]] = {
    "GridGP": (GridGP, grid_gp, load_grid_gp),
    "GPFA": (GPFA, _gpfa, _load_gpfa),
    "GibbsResult": (GibbsResult, _gibbs, _load_gibbs),
    "Filler": (Filler, filler, load_filler),
}


def save(model: GridGP | GPFA | GibbsResult | Filler, path: str | os.PathLike[str]) -> None:
    """Write a model with its data. The file holds no code, and is replaced whole or not at all.

    Args:
        model: a `GridGP`, a `GPFA`, a `Filler`, or the result of `gibbs`.
        path: the file, by convention ending in ".kgp".

    Raises:
        TypeError: for another kind of model, or a prior or constraint with code of its own.
        OSError: if the file cannot be written, or is write-protected.
    """
    for name, (kind, encode, _) in _KINDS.items():
        if isinstance(model, kind):
            return archive.write(path, name, encode(model))
    raise TypeError(f"save takes a GridGP, a GPFA, a Filler or what gibbs returns, not {type(model).__name__}.")


def load(path: str | os.PathLike[str], device: str | torch.device = "cpu", custom: Custom | None = None) -> Any:
    """Read what `save` wrote, in this or any earlier release.

    Args:
        path: the file.
        device: where the model is to compute.
        custom: for each class of your own in the model, its name and a function that makes one. Its state is then
            restored.

    Returns:
        The model.

    Raises:
        ValueError: if the file is damaged, is from a later release, or needs a class that `custom` lacks.
    """
    try:
        kind, content = archive.read(path, device)
        if kind not in _KINDS:
            raise ValueError(f"{path} holds a {kind}, not a model.")
        return _KINDS[kind][2](content, custom or {})
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    except (TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is damaged, or does not suit the classes given in custom=: {error}") from error
