"""Gridded files, one or several, read as CF means them."""

import contextlib
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy

from ...checks import check_same_units
from ...extras import extra
from . import cf, geotiff, netcdf
from .calendar import is_dated
from .files import kind_of
from .flags import flags_of
from .layout import unwrapped
from .names import role

_COMBINED = {"data_vars": "minimal", "coords": "minimal", "join": "exact", "combine_attrs": "drop_conflicts"}


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    kind = kind_of(path)
    try:
        groups = {"": geotiff.opened(path)} if kind == "GeoTIFF" else netcdf.open_groups(path)
        with contextlib.ExitStack() as stack:
            yield {name.strip("/"): stack.enter_context(group) for name, group in groups.items()}
    except (OSError, RuntimeError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is truncated or not a {kind} file: {error}") from None


def _resolve(groups: dict[str, Any], name: str, path: str | os.PathLike[str], needed: bool) -> str | None:
    """A variable's full path. Letter case and the group may be left out, where that leaves one."""
    known, name = [f"{group}/{v}".lstrip("/") for group in groups for v in groups[group].data_vars], name.lstrip("/")
    alike = [full for full in known if f"/{full}".lower().endswith(f"/{name}".lower())]
    for found in ([name] * (name in known), [full for full in alike if len(full) == len(name)], alike):
        if len(found) == 1:
            return found[0]
    if needed or alike:
        raise ValueError(f"{path} has no variable {name!r}. It has {', '.join(known) or 'none'}.")
    return None


def _only_variable(groups: dict[str, Any], excluded: Sequence[str], path: str | os.PathLike[str]) -> str:
    ranks = {}
    for group, data in groups.items():
        described = {*cf.companions(data, list(data.data_vars)), *cf.ragged_guides(data)}
        described |= {flag for name in data.data_vars for flag in flags_of(data, name)}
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
                data = (data.assign_coords if name in groups[group].coords else data.assign)({name: variable})
    return data


def _loaded(data: Any, names: list[str], masks: list[str]) -> Any:
    """Those variables, with what places, bounds and flags them."""
    chosen, guides = names + masks, cf.ragged_guides(data)
    widest = max(data[name].ndim for name in names or masks)
    narrow = {name: v for name, v in data.data_vars.items() if name not in chosen and (guides or v.ndim < widest)}
    placing = [name for name, v in narrow.items() if role(name, v.attrs) or "cf_role" in v.attrs]
    extras = [*cf.companions(data.set_coords(placing), chosen), *guides]
    kept = {*chosen, *placing, *extras, *data.coords, *(flag for name in names for flag in flags_of(data, name))}
    return data.drop_vars(set(data.variables) - kept).set_coords([n for n in placing if n not in extras]).load()


def _read_one(
    path: str | os.PathLike[str], names: Sequence[str], masks: Sequence[str], meaning: cf.Meaning, alone: bool
) -> tuple[Any, dict[str, str]]:
    """And the own name of each variable that was found. Unless it is read `alone`, a file need not hold them all."""
    with _opened(path) as groups:
        found = {name: full for name in (*names, *masks) if (full := _resolve(groups, name, path, alone))}
        if not names:
            only = _only_variable(groups, list(found.values()), path)
            names, found[only] = [only], only
        if not found:
            raise ValueError(f"{path} has none of {', '.join(names)}.")
        homes = [full.rpartition("/")[0] for name, full in found.items() if name in names]
        if len(set(homes)) > 1:
            raise ValueError(f"Fill variables of one group together, not {' and '.join(names)}.")
        data, own = _inherited(groups, next(iter(homes), "")), {n: full.rpartition("/")[2] for n, full in found.items()}
        data = data.assign({own[n]: groups[found[n].rpartition("/")[0]][own[n]].variable for n in masks if n in own})
        variables, covers = ([own[name] for name in chosen if name in own] for chosen in (names, masks))
        data = _loaded(data, list(dict.fromkeys(variables)), covers)
    helpers = {name: cf.unpacked(data[name]) for name in covers if name not in variables}
    data = cf.one_version((cf.interpreted(data, variables, meaning) if variables else data).assign(helpers))
    data = data.assign_coords({name: cf.as_text(data[name].variable) for name in data.coords})
    data = cf.unragged(data) if cf.ragged_guides(data) else data
    return data if alone or not variables else _along_time(data, path, variables), own


def _is_time(coordinate: Any) -> bool:
    return is_dated(coordinate.values) or role(coordinate.name, coordinate.attrs) == "time"


def _along_time(data: Any, path: str | os.PathLike[str], names: Sequence[str]) -> Any:
    """One scene gets a time dim: from its own scalar time, or from the date in its file's name."""
    times = [name for name, c in data.coords.items() if _is_time(c)]
    if any(data[name].ndim for name in times):
        return data
    when = data[times[0]].values[()] if times else geotiff.date_in(Path(path).name)
    if when is None:
        return data
    dim, attrs = (times[0], data[times[0]].attrs) if times else ("time", {})
    data = data.drop_vars(times[:1])
    data = data.assign({name: data[name].expand_dims({dim: [when]}) for name in names})
    return data.assign_coords({dim: data[dim].assign_attrs(attrs)})


def _in_time(parts: list[Any], repeats: str | None) -> list[Any]:
    """As one, if these differ only in their times. Where they overlap they must agree, unless `repeats` settles it."""
    dim = next((dim for dim in parts[0].indexes if _is_time(parts[0][dim])), None)
    if dim is None:
        return parts
    data = extra("xarray", "data").concat(parts, dim, compat="no_conflicts", **_COMBINED)
    result = data.drop_duplicates(dim).sortby(dim)
    repeated = data.indexes[dim].duplicated(keep=False)
    if not repeated.any():
        return [result]
    for name in [name for name, v in data.data_vars.items() if dim in v.dims and v.dtype.kind in "iuf"]:
        groups = data[name].isel({dim: repeated}).groupby(dim)
        if repeats is None and (differing := groups.max() > groups.min()).any():
            when = differing[dim][differing.any(set(differing.dims) - {dim})].values[0]
            raise ValueError(f"{name} has two values at {when}. Pass --repeats first, last or mean.")
        settled = getattr(groups, repeats or "first")()
        result[name] = result[name].astype(numpy.result_type(result[name].dtype, "f4"))
        result[name].loc[{dim: settled[dim]}] = settled
    return [result]


def _across_the_seam(tiles: list[Any]) -> list[Any]:
    """With longitudes in one run, if a tile's own jump."""
    dim = next((dim for dim in tiles[0].indexes if role(dim, tiles[0][dim].attrs) == "lon"), None)
    lons = [tile[dim] for tile in tiles if dim in tile.indexes]
    if len({tuple(lon.values) for lon in lons}) < 2 or all((abs(lon.diff(dim)) < 180).all() for lon in lons):
        return tiles
    runs = numpy.split(unwrapped(numpy.concatenate(lons)), numpy.cumsum([lon.size for lon in lons]))
    return [t.assign_coords({dim: t[dim].copy(data=runs.pop(0))}) if dim in t.indexes else t for t in tiles]


def _combined(parts: list[Any], repeats: str | None) -> Any:
    check_same_units((n, v.attrs["units"]) for part in parts for n, v in part.variables.items() if "units" in v.attrs)
    alike: dict[Any, list[Any]] = {}
    for part in parts:
        places = [tuple(index) for dim, index in part.indexes.items() if not _is_time(part[dim])]
        alike.setdefault((frozenset(part.data_vars), *places), []).append(part)
    try:
        parts = _across_the_seam([part for group in alike.values() for part in _in_time(group, repeats)])
        return extra("xarray", "data").combine_by_coords(parts, compat="no_conflicts", **_COMBINED)
    except ValueError as error:
        raise ValueError(
            f"The files do not fit together: {error} They must differ in their times (given inside, or as a date in "
            "each name), their tiles or their variables, and agree in the rest."
        ) from None


def read(
    paths: Sequence[str | os.PathLike[str]],
    names: Sequence[str],
    masks: Sequence[str] = (),
    meaning: cf.Meaning | None = None,
    repeats: str | None = None,
) -> tuple[Any, list[str], list[str]]:
    """The variables `names` (by default the only one) and `masks`, with what places them; and both lists as found.

    Nothing else is loaded. The result also holds their bounds and grid mappings. Several files may hold different
    times, tiles or variables. `repeats` is "first", "last" or "mean", for values that share a place and a time.
    """
    read = [_read_one(path, names, masks, meaning or cf.Meaning(), len(paths) == 1) for path in paths]
    parts, own = [part for part, _ in read], {name: found for _, its in read for name, found in its.items()}
    if absent := [name for name in [*names, *masks] if name not in own]:
        raise ValueError(f"None of the files has a variable {absent[0]!r}.")
    variables = list(dict.fromkeys(own[name] for name in names or own if names or name not in masks))
    data = _combined(parts, repeats) if len(parts) > 1 or repeats else parts[0]
    return data, variables, [own[name] for name in masks]
