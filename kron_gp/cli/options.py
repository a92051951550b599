"""Options and checks that the commands share."""

import argparse
import contextlib
import os
import tempfile
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from ..archive import atomic
from ..data.netcdf import is_zarr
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
        "--na", action="append", default=[], metavar="VALUE", help="marks a gap, as in --na=-999; repeatable"
    )
    return group


def reading(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal", "dayfirst", "sheet")} | {
        "na_values": options.na
    }


def check_outputs(inputs: Sequence[str | None], outputs: Sequence[tuple[str | None, Sequence[str]]]) -> None:
    """Fail before the work rather than after it. Each output comes with the suffixes it may have, if limited."""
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
        if (
            (path.is_dir() and not (path.suffix.lower() == ".zarr" and is_zarr(path)))
            or not path.parent.is_dir()
            or not os.access(path.parent, os.W_OK)
        ):
            raise ValueError(f"{name} cannot be written: it is a folder, or its folder is missing or read-only.")
        taken.append(path)


def headless() -> None:
    extra("matplotlib", "plot").use("Agg")


def save_figure(figure: Any, name: str) -> None:
    with atomic(name) as temporary:
        figure.savefig(temporary, dpi=110)


def write_each(
    writers: Mapping[str | None, Callable[[], None]], keeper: str | None, rescue: Callable[[Path], None], suffix: str
) -> None:
    """Try each named output, whatever became of the others.

    If one fails, and the output `keeper` does not hold the fit, `rescue` writes it to the temporary folder.
    """
    failures = {}
    for name, write in writers.items():
        try:
            if name:
                write()
                print(f"Wrote {name}")
        except _FAILURES as error:
            failures[name] = f"{name} was not written: {error}"
    if not failures:
        return
    kept = keeper if keeper not in failures else None
    if kept is None:
        path = Path(tempfile.gettempdir()) / f"kron_gp_{uuid.uuid4().hex[:8]}{suffix}"
        with contextlib.suppress(*_FAILURES):
            rescue(path)
            kept = str(path)
    raise OSError(
        "; ".join(
            [
                *failures.values(),
                *([f"the fitted {'model' if suffix == '.kgp' else 'result'} is in {kept}"] if kept else []),
            ]
        )
    )
