"""Options and checks that the commands share."""

import argparse
import contextlib
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from ..app.data import files
from ..app.data.netcdf import is_zarr
from ..atomic import check_replaceable, is_untouched, replacing
from ..extras import extra

_FAILURES = (ValueError, TypeError, OSError, RuntimeError, MemoryError)
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise argparse.ArgumentTypeError(f"{name} is not available here") from None


def positive(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"{text} is not a positive whole number")
    return int(text)


def add_running(parser: argparse.ArgumentParser, seeded: str) -> None:
    parser.add_argument("--device", type=_device, default="cpu", help="cpu (default), cuda or cuda:N")
    parser.add_argument("--seed", type=int, default=0, help=f"chooses {seeded} (default 0)")
    parser.add_argument("--overwrite", action="store_true", help="also replace files that kron-gp did not write")
    parser.add_argument("--quiet", action="store_true", help="no progress bars")


def add_reading(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading tables (an error names the one it needs)")
    group.add_argument("--encoding", help="such as cp1250 or shift_jis")
    group.add_argument("--delimiter")
    group.add_argument("--sheet", help="of a workbook")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK")
    group.add_argument("--dayfirst", action="store_true", default=None, help="01/02/2024 is 1 February")
    group.add_argument("--monthfirst", action="store_false", dest="dayfirst", help="01/02/2024 is 2 January")
    group.add_argument(
        "--date-format", metavar="FORMAT", help='such as %%y%%m%%d, "days since 1899-12-30", or number for no date'
    )
    group.add_argument("--first-year", type=int, metavar="YEAR", help="the earliest that a two-digit year can be")
    group.add_argument("--footer", type=int, metavar="ROWS", help="how many of the last rows are notes or totals")
    group.add_argument(
        "--na", action="append", default=[], metavar="VALUE", help="marks a gap, as in --na=-999; repeatable"
    )
    return group


def reading(options: argparse.Namespace) -> dict[str, Any]:
    names = ("encoding", "delimiter", "decimal", "dayfirst", "sheet", "date_format", "first_year", "footer")
    return {name: getattr(options, name) for name in names} | {"na_values": options.na}


def _check_ours(name: str, overwrite: bool) -> None:
    path = Path(name)
    target = check_replaceable(path, folder=path.suffix.lower() == ".zarr")
    if not target.exists() or (target.is_file() and not target.stat().st_size) or is_untouched(target):
        return
    if target.is_dir() and not is_zarr(target):
        raise ValueError(f"{name} is a folder and no Zarr store, so it is not replaced.")
    if not overwrite:
        raise ValueError(
            f"{name} exists, and kron-gp did not write it, or it was changed or copied since. "
            "Choose another name, or pass --overwrite."
        )


def check_outputs(
    inputs: Sequence[str | None], outputs: Sequence[tuple[str | None, Sequence[str]]], overwrite: bool
) -> None:
    """Fail before the work rather than after it.

    inputs: the paths that are read. None stands for one that was not given.
    outputs: those that are written, each with the suffixes that it may have. A model may have any.
    overwrite: whether the user's own files may be replaced.
    """
    taken = [Path(name) for name in inputs if name]
    for name, suffixes in outputs:
        if name is None:
            continue
        path = Path(name)
        if any(
            path.resolve().is_relative_to(other.resolve())
            or other.resolve().is_relative_to(path.resolve())
            or (path.exists() and other.exists() and path.samefile(other))
            for other in taken
        ):
            raise ValueError(f"{name} would overwrite an input or another output. Choose another name.")
        if suffixes and path.suffix.lower() not in suffixes:
            raise ValueError(f"{name} must end in one of {', '.join(suffixes)}.")
        _check_ours(name, overwrite)
        if not suffixes and path.exists() and path.suffix.lower() in files.SUFFIXES and not overwrite:
            raise ValueError(
                f"{name} is named as data, so no model replaces it. Name a .kgp file, or pass --overwrite."
            )
        taken.append(path)


def headless() -> None:
    extra("matplotlib", "plot").use("Agg")


def save_figure(figure: Any, name: str) -> None:
    with replacing(name) as temporary:
        figure.savefig(temporary, dpi=110)


def _rescued(write: Callable[[Path], None], suffix: str) -> str | None:
    """Where `write` has put its file in the temporary folder, readable by this user alone; None if it failed."""
    with contextlib.suppress(*_FAILURES), contextlib.ExitStack() as undo:
        handle, name = tempfile.mkstemp(suffix, "kron_gp_")
        os.close(handle)
        undo.callback(os.unlink, name)
        write(Path(name))
        undo.pop_all()
        return name
    return None


def write_each(
    writers: Mapping[str | None, Callable[[], None]],
    overwrite: bool,
    keeper: str | None,
    rescue: Callable[[Path], None],
    suffix: str,
) -> None:
    """Try each named output, whatever became of the others.

    writers: what writes each, by its name.
    overwrite: whether the user's own files may be replaced. One may have appeared during the fit.
    keeper: the output that holds the fit.
    rescue: writes the fit to a path that ends in `suffix`. It is called if an output fails and no keeper was written.
    """
    failures = {}
    for name, write in writers.items():
        try:
            if name:
                _check_ours(name, overwrite)
                write()
                print(f"Wrote {name}")
        except _FAILURES as error:
            failures[name] = f"{name} was not written: {error}"
    if failures:
        kept = keeper if keeper and keeper not in failures else _rescued(rescue, suffix)
        where = [f"the fitted {'model' if suffix == '.kgp' else 'result'} is in {kept}"] if kept else []
        raise OSError("; ".join([*failures.values(), *where]))
