"""How large a grid a list of rows may become."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from ...linalg import memory

_ANY_SHARE_UP_TO = 10**7  # cells
_EMPTIEST = 1000  # cells for each row, beyond that
_CELL_BYTES = 40  # while a variable is spread onto the grid


def check_grid(sizes: Mapping[Any, int], rows: int, variables: int = 1) -> None:
    """Refuse a grid that is huge and nearly all empty, or that cannot fit, before it is made."""
    cells = math.prod(sizes.values())
    what = f"{rows:,} rows on a grid of {' x '.join(f'{size:,} {name}' for name, size in sizes.items())}"
    if cells > max(_ANY_SHARE_UP_TO, _EMPTIEST * rows):
        raise ValueError(
            f"{what} would fill under one cell in {_EMPTIEST:,}. Check that the stations and the times repeat: name "
            "their columns with site= and time= (--site, --time), or round the times to their step."
        )
    memory.require(cells * (_CELL_BYTES + 8 * variables), torch.device("cpu"), f"Putting {what}")
