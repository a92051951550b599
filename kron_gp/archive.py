"""The container that saved models and checkpoints share.

An archive is a zip file of NumPy `.npy` arrays and one `manifest.json`. Nothing in it is pickled.
"""

import json
import os
import zipfile
from typing import Any

import numpy
import torch
from torch import Tensor

from .atomic import replacing
from .checks import check_nesting
from .migration import upgraded_content

FORMAT_VERSION = 2


def write(path: str | os.PathLike[str], kind: str, content: Any) -> None:
    """`content` is JSON data in which tensors and NumPy arrays may stand anywhere."""
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:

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
        check_nesting(manifest.encode())  # or it could not be read
        archive.writestr("manifest.json", manifest)


def _manifest(archive: zipfile.ZipFile) -> dict[str, Any]:
    if damaged := archive.testzip():  # NumPy reads only what an array's header announces, and so may miss the checksum
        raise ValueError(f"{damaged} fails its checksum")
    check_nesting(text := archive.read("manifest.json"))

    def restore(entry: dict[str, Any]) -> Any:
        if entry.keys() not in ({"$tensor"}, {"$array"}):
            return entry
        with archive.open(next(iter(entry.values()))) as stored:
            array = numpy.lib.format.read_array(stored, allow_pickle=False)
        return torch.from_numpy(array) if "$tensor" in entry else array

    header = json.loads(text)
    if header["format"] != "kron_gp":
        raise KeyError("format")
    return header if header["version"] > FORMAT_VERSION else json.loads(text, object_hook=restore)


def _moved(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, dict):
        return {key: _moved(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, device) for item in value]
    return value.to(device) if torch.is_tensor(value) else value


def read(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> tuple[str, Any]:
    """The kind and the content, which is in the present format whatever the file's."""
    with open(path, "rb") as file:
        try:
            manifest = _manifest(zipfile.ZipFile(file))
            found = None if manifest["version"] > FORMAT_VERSION else (manifest["kind"], manifest["content"])
        except MemoryError:
            raise
        except Exception as error:  # one changed byte can send zipfile to any decompressor, each with its own errors
            raise ValueError(f"{path} is truncated, damaged or not a kron_gp file ({error}).") from None
    if found is None:
        raise ValueError(
            f"{path} has format version {manifest['version']}, newer than the {FORMAT_VERSION} that this kron_gp "
            "reads. Upgrade kron_gp."
        )
    return found[0], _moved(upgraded_content(*found, manifest["version"]), device)
