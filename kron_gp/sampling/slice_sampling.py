"""Slice sampling along one direction, with stepping out and shrinkage (Neal 2003)."""

import math
from collections.abc import Callable

from torch import Tensor

from ..linalg.errors import ConvergenceError

_MOST_STEPS_OUT = 16


def slice_step(
    log_density: Callable[[Tensor], float], at: Tensor, value: float, direction: Tensor, uniform: Callable[[], float]
) -> tuple[float, float]:
    """How far to move from `at`, in lengths of `direction`, and the log density there."""
    level = value + math.log1p(-uniform())
    low = -uniform()
    high, left = low + 1, int(_MOST_STEPS_OUT * uniform())
    for _ in range(left):
        if log_density(at + low * direction) <= level:
            break
        low -= 1
    for _ in range(_MOST_STEPS_OUT - 1 - left):
        if log_density(at + high * direction) <= level:
            break
        high += 1
    for _ in range(200):
        move = low + (high - low) * uniform()
        found = log_density(at + move * direction)
        if found > level:
            return move, found
        low, high = (move, high) if move < 0 else (low, move)
    raise ConvergenceError("Slice sampling shrank onto its starting point: the log density is not finite there.")
