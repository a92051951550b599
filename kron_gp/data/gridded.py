"""Gridded files, one or several, read as CF means them."""

import contextlib
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..extras import extra
from . import cf, geotiff, netcdf
from .files import kind_of
from .names import role


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    kind = kind_of(path)
    try:
        groups = {"": geotiff.opened(path)} if kind == "GeoTIFF" else netcdf.open_groups(path)
        with contextlib.ExitStack() as stack:
            yield {name.strip("/"): stack.enter_context(group) for name, group in groups.items()}
    except (OSError, RuntimeError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is truncated or not a {kind} file: {error}") from None


def _paths(groups: dict[str, Any]) -> list[str]:
    return [f"{group}/{name}".lstrip("/") for group, data in groups.items() for name in data.data_vars]


def _resolve(groups: dict[str, Any], name: str, path: str | os.PathLike[str]) -> str:
    """A variable's full path. Letter case and the group may be left out, where that leaves one."""
    known, name = _paths(groups), name.lstrip("/")
    for found in (
        [full for full in known if full == name],
        [full for full in known if full.lower() == name.lower()],
        [full for full in known if full.lower().endswith(f"/{name.lower()}")],
    ):
        if len(found) == 1:
            return found[0]
    raise ValueError(f"{path} has no variable {name!r}. It has {', '.join(known) or 'none'}.")


def _only_variable(groups: dict[str, Any], excluded: Sequence[str], path: str | os.PathLike[str]) -> str:
    ranks = {}
    for group, data in groups.items():
        described = {*cf.companions(data, list(data.data_vars)), *cf.ragged_guides(data)}
        ragged = bool(cf.ragged_guides(data))
        for name, variable in data.data_vars.items():
            placing = ragged and (role(name, variable.attrs) or variable.dtype.kind not in "iuf")
            if name not in described and not placing and not str(name).endswith(("bnds", "bounds")):
                ranks[f"{group}/{name}".lstrip("/")] = variable.ndim
    widest = [name for name, rank in ranks.items() if rank == max(ranks.values()) and name not in excluded]
    if len(widest) != 1:
        raise ValueError(f"Choose what to fill with --var. {path} has {', '.join(widest) or 'no variables'}.")
    return widest[0]


def _inherited(groups: dict[str, Any], group: str) -> Any:
    """A group with what the groups around it hold on its own dims, such as their coordinates."""
    data = groups[group]
    while group:
        group = group.rpartition("/")[0]
        for name, variable in groups[group].variables.items():
            if name not in data.variables and all(data.sizes.get(dim) == n for dim, n in variable.sizes.items()):
                data = (
                    data.assign_coords({name: variable})
                    if name in groups[group].coords
                    else data.assign({name: variable})
                )
    return data


def _read_one(
    path: str | os.PathLike[str], names: Sequence[str], masks: Sequence[str] = ()
) -> tuple[Any, list[str], list[str]]:
    with _opened(path) as groups:
        masks = [_resolve(groups, name, path) for name in masks]
        names = list(dict.fromkeys(_resolve(groups, name, path) for name in names)) or [
            _only_variable(groups, masks, path)
        ]
        homes = {name.rpartition("/")[0] for name in names}
        if len(homes) > 1:
            raise ValueError(f"Fill variables of one group together, not {' and '.join(names)}.")
        data = _inherited(groups, homes.pop())
        for group, _, name in (full.rpartition("/") for full in masks):
            data = data.assign({name: groups[group][name].variable})
        names, masks = ([full.rpartition("/")[2] for full in chosen] for chosen in (names, masks))
        guides, widest = cf.ragged_guides(data), max(data[name].ndim for name in names)
        placing = [
            name
            for name, variable in data.data_vars.items()
            if name not in names + masks
            and (guides or variable.ndim < widest)
            and (role(name, variable.attrs) or "cf_role" in variable.attrs)
        ]
        extras = cf.companions(data.set_coords(placing), names)
        placing = [name for name in placing if name not in extras and name not in guides]
        kept = {*names, *masks, *placing, *extras, *guides, *data.coords}
        data = data.drop_vars([name for name in data.variables if name not in kept]).set_coords(placing).load()
    data = data.assign({name: cf.masked(data[name].variable) for name in names + masks})
    data = data.assign_coords({name: cf.as_text(data[name].variable) for name in data.coords})
    return cf.unragged(data) if guides else data, names, masks


def _held(path: str | os.PathLike[str], names: Sequence[str]) -> list[str]:
    with _opened(path) as groups:
        known = [f"/{full.lower()}" for full in _paths(groups)]
    return [name for name in names if any(full.endswith(f"/{name.lower().lstrip('/')}") for full in known)]


def _along_time(data: Any, path: str | os.PathLike[str], names: Sequence[str]) -> Any:
    """One scene gets a time dim: from its own scalar time, or from the date in its file's name."""
    times = [name for name, c in data.coords.items() if c.dtype.kind == "M" or role(name, c.attrs) == "time"]
    if any(data[name].ndim for name in times):
        return data
    when = data[times[0]].values[()] if times else geotiff.date_in(Path(path).name)
    if when is None:
        return data
    dim, attrs = (times[0], data[times[0]].attrs) if times else ("time", {})
    data = data.drop_vars(times[:1])
    data = data.assign({name: data[name].expand_dims({dim: [when]}) for name in names})
    return data.assign_coords({dim: data[dim].assign_attrs(attrs)})


def read(
    paths: Sequence[str | os.PathLike[str]], names: Sequence[str], masks: Sequence[str] = ()
) -> tuple[Any, list[str], list[str]]:
    """The variables `names` (by default the only one) and `masks`, with what places them; and both lists as found.

    Nothing else is loaded. The result also holds their bounds and grid mappings. Several files may hold different
    times, tiles or variables.
    """
    if len(paths) == 1:
        return _read_one(paths[0], names, masks)
    held = [_held(path, [*names, *masks]) for path in paths]
    if absent := [name for name in [*names, *masks] if not any(name in found for found in held)]:
        raise ValueError(f"None of the files has a variable {absent[0]!r}.")
    parts: list[Any] = []
    found: list[str] = []
    found_masks: list[str] = []
    for path, its in zip(paths, held, strict=True):
        wanted, covering = ([name for name in chosen if name in its] for chosen in (names, masks))
        if names and not wanted and not covering:
            raise ValueError(f"{path} has none of {', '.join(names)}.")
        only_masks = bool(names) and not wanted
        data, variables, covers = _read_one(path, covering if only_masks else wanted, covering)
        parts.append(data if only_masks else _along_time(data, path, variables))
        found, found_masks = found + ([] if only_masks else variables), found_masks + covers
    units = {(name, c.attrs["units"]) for p in parts for name, c in p.variables.items() if "units" in c.attrs}
    if len(units) > len(dict(units)):
        name = next(name for name, unit in units if dict(units)[name] != unit)
        raise ValueError(f"The files give {name} in different units. Convert them to one first.")
    try:
        data = extra("xarray", "data").combine_by_coords(
            parts,
            data_vars="minimal",
            coords="minimal",
            compat="no_conflicts",
            join="exact",
            combine_attrs="drop_conflicts",
        )
    except ValueError as error:
        raise ValueError(
            "The files do not fit together. They must differ in their times (given inside, or as a date in each name), "
            f"their tiles or their variables, and agree in the rest: {error}"
        ) from None
    return data, list(dict.fromkeys(found)), list(dict.fromkeys(found_masks))
