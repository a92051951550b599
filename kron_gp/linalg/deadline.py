"""A time limit that long loops look at, so that a fit can stop within a solve."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_END: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """It is no `ConvergenceError`, since no other method should be tried."""


@contextlib.contextmanager
def after(seconds: float) -> Iterator[None]:
    """Within this, and in this thread, `check` raises once so many `seconds` have passed."""
    token = _END.set(time.perf_counter() + seconds)
    try:
        yield
    finally:
        _END.reset(token)


def check() -> None:
    if time.perf_counter() > _END.get():
        raise OutOfTime
