"""Importing optional dependencies."""

import importlib
from typing import Any


def extra(module: str, group: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f'This needs {error.name}. Install kron_gp with its "{group}" extra.') from None
