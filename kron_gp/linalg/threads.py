"""Fewer threads while other processes keep the cores busy.

OpenMP's threads wait for each other after every operation. If one of them has lost its core to another process, a
small operation takes a whole time slice, and a fit many times as long as on one thread.
"""

import contextlib
import math
import time
from collections.abc import Iterator

import psutil
import torch

_SHORTEST, _LONGEST = 0.25, 120.0  # seconds over which the load is measured
_SPARE = 0.6  # of a core, that must be free for a thread to be worth it


class _Load:
    """How many of this process's cores the other processes left free, when it was last measured."""

    def __init__(self) -> None:
        self._then, self._unclaimed, self._free = -math.inf, 0.0, math.inf

    def free_cores(self) -> float:
        now = time.monotonic()
        if now - self._then >= _SHORTEST:
            times, process = psutil.cpu_times(percpu=True), psutil.Process()
            cores = process.cpu_affinity() if hasattr(process, "cpu_affinity") else range(len(times))
            idle = sum(times[c].idle + getattr(times[c], "iowait", 0) for c in cores if c < len(times))
            unclaimed = idle + time.process_time()
            known = now - self._then <= _LONGEST and idle > 0  # some sandboxes report no times
            self._free = (unclaimed - self._unclaimed) / (now - self._then) if known else math.inf
            self._then, self._unclaimed = now, unclaimed
        return self._free


_LOAD = _Load()


@contextlib.contextmanager
def on_free_cores() -> Iterator[None]:
    """Within this, torch takes no more threads than there are free cores. The user's setting returns afterwards."""
    asked = torch.get_num_threads()
    if asked == 1 or (free := _LOAD.free_cores() + 1 - _SPARE) >= asked:
        yield
        return
    torch.set_num_threads(max(int(free), 1))
    try:
        yield
    finally:
        torch.set_num_threads(asked)
