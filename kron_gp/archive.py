"""Writing files whole or not at all, and the container that saved models and checkpoints share.

An archive is a zip file of NumPy `.npy` arrays and one `manifest.json`. Nothing in it is pickled.
"""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy
import torch
from torch import Tensor

FORMAT_VERSION = 1


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that replaces `path` only if the block finishes."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write(path: str | os.PathLike[str], kind: str, content: Any) -> None:
    """`content` is JSON data in which tensors and NumPy arrays may stand anywhere."""
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:

        def store(value: Any) -> dict[str, str]:
            if not isinstance(value, Tensor | numpy.ndarray):
                raise TypeError(f"A {type(value).__name__} cannot be stored.")
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as entry:
                numpy.save(entry, value.detach().cpu().numpy() if torch.is_tensor(value) else value, allow_pickle=False)
            return {"$tensor" if torch.is_tensor(value) else "$array": name}

        manifest = json.dumps(
            {"format": "kron_gp", "version": FORMAT_VERSION, "kind": kind, "content": content}, default=store
        )
        archive.writestr("manifest.json", manifest)


def read(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> tuple[str, Any]:
    """The kind and the content."""
    try:
        with zipfile.ZipFile(path) as archive:
            text = archive.read("manifest.json")
            header = json.loads(text)
            if header["format"] != "kron_gp":
                raise KeyError("format")
            if header["version"] <= FORMAT_VERSION:

                def restore(entry: dict[str, Any]) -> Any:
                    if entry.keys() not in ({"$tensor"}, {"$array"}):
                        return entry
                    with archive.open(next(iter(entry.values()))) as stored:
                        array = numpy.lib.format.read_array(stored, allow_pickle=False)
                    return torch.from_numpy(array).to(device) if "$tensor" in entry else array

                return header["kind"], json.loads(text, object_hook=restore)["content"]
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError, NotImplementedError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a kron_gp file ({error}).") from None
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {FORMAT_VERSION} that this kron_gp reads. "
        "Upgrade kron_gp."
    )
