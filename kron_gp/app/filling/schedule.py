"""How much work `fill` may do, and its progress bar.

Work is budgeted in the planner's seconds, so the same data and seed give the same result. Only `max_time` reads
the clock.
"""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

_USUAL_SECONDS = 90.0  # of a large fill at effort 1
_OPTIONAL_UNTIL = 0.4  # the share of `max_time` after which only what the result needs is done


class Schedule:
    def __init__(self, effort: float = 1.0, max_time: float | None = None, progress: bool = False) -> None:
        self._limit, self._started = max_time or math.inf, time.perf_counter()
        self.effort = min(effort, self._limit / _USUAL_SECONDS)
        shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
        self._bar = tqdm(total=1.0, desc="fill", bar_format=shape, smoothing=0, disable=not progress, leave=False)
        self._span = 0.0, 1.0

    @property
    def spare(self) -> float:
        """Seconds that optional work may still take."""
        return _OPTIONAL_UNTIL * self._limit - (time.perf_counter() - self._started)

    @property
    def late(self) -> bool:
        return self.spare <= 0

    def _position(self, share: float) -> float:
        return self._span[0] + share * (self._span[1] - self._span[0])

    def at(self, share: float, stage: str | None = None) -> None:
        """That `share` of the present part is done."""
        if stage is not None:
            self._bar.set_description_str(f"fill: {stage}", refresh=False)
        self._bar.n = max(self._bar.n, self._position(share))
        self._bar.refresh()

    @contextmanager
    def part(self, start: float, end: float) -> Iterator[None]:
        """Within this, shares count from `start` to `end` of the present part."""
        outer, self._span = self._span, (self._position(start), self._position(end))
        try:
            yield
        finally:
            self._span = outer

    def close(self) -> None:
        self._bar.close()

    def warn_if_overdue(self) -> None:
        if (spent := time.perf_counter() - self._started) > 1.1 * self._limit:
            message = (
                f"fill took {spent:.1f} s, over max_time={self._limit:g}: its least fit and solve cannot be cut short."
            )
            warnings.warn(message, stacklevel=4)
