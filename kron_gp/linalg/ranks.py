"""The ranks of a process group: sums over them, and errors that all of them raise."""

import builtins
import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .errors import ConvergenceError

_SHARED = "raised_on_all_ranks"
Blank = Callable[[], object]


class Ranks:
    """Every rank must make the same calls in the same order.

    An exchange begins with one flag, which a rank that has failed sets. So the others learn of it at their next
    exchange, whichever that is, and the group stays usable. The steps of an iteration share one flag: see `repeater`.
    """

    group: Any = None
    device = torch.device("cpu")
    _script: list[Blank] | None = None  # the exchanges of a step, while they are being noted
    _owed: deque[Blank] = deque()  # those that the other ranks will make before they next look at a flag

    def __init__(self, group: Any, device: torch.device) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "shard= needs torch.distributed.init_process_group() first; start the script with torchrun."
            )
        self.group, self.device, self.rank = group, device, dist.get_rank(group)
        if self.rank < 0:
            raise ValueError("This rank is not in the group that it passed.")
        self.ranks = dist.get_world_size(group)

    def _gathered(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.ranks
        # NCCL sends objects through the current device, which would be the first GPU on every rank.
        with torch.cuda.device(self.device) if self.device.type == "cuda" else contextlib.nullcontext():
            dist.all_gather_object(values, value, self.group)
        return values

    def check(self, error: Exception | None = None) -> None:
        """Raise if any rank has come here with an `error`."""
        while self._owed:
            self._owed.popleft()()
        flag = torch.full((1,), float(error is not None), device=self.device)
        dist.all_reduce(flag, group=self.group)
        if not flag:
            return
        known = [kind for kind in type(error).__mro__ if kind is ConvergenceError or kind.__module__ == "builtins"]
        reports = self._gathered(None if error is None else (known[0].__name__, str(error)))
        if error is None:
            rank, (kind, message) = next((rank, report) for rank, report in enumerate(reports) if report)
            error = getattr(builtins, kind, ConvergenceError)(f"On rank {rank}: {message}")
        setattr(error, _SHARED, True)
        raise error

    def announce(self, blank: Blank) -> None:
        """Call this just before an exchange. `blank` makes the same exchange with zeros."""
        if self._owed:
            self._owed.popleft()
            return
        self.check()
        if self._script is not None:
            self._script.append(blank)

    def repeater(self, step: Callable[[], None]) -> Callable[[int], None]:
        """A function that runs `step` a given number of times, with one flag for them all.

        The first run shows which exchanges a step makes, and every later one must make the same. A rank that fails can
        then play out the rest with zeros, and set the flag at the end.
        """
        script: list[Blank] | None = None

        def repeat(times: int) -> None:
            nonlocal script
            if script is None:
                script = self._script = []
                try:
                    step()
                finally:
                    self._script = None
                times -= 1
            self.check()  # a rank that failed before this point knows of no exchange to play out
            self._owed = deque(script * times)
            for _ in range(times):
                step()
            self.check()

        return repeat

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error within this on one rank is raised on all."""
        try:
            yield
        except Exception as error:
            if getattr(error, _SHARED, False):
                raise
            self.check(error)
        self.check()

    def gathered(self, value: Any) -> list[Any]:
        """Each rank's small Python object."""
        self.check()
        return self._gathered(value)

    def total(self, local: Tensor, operation: Any = None) -> Tensor:
        result = local.detach().clone(memory_format=torch.contiguous_format)
        reduce = partial(dist.all_reduce, op=dist.ReduceOp.SUM if operation is None else operation, group=self.group)
        zeros = partial(torch.zeros, result.shape, dtype=result.dtype, device=result.device)
        self.announce(lambda: reduce(zeros()))
        reduce(result)
        return result

    def count(self, local: int) -> int:
        """The sum of each rank's number."""
        return int(self.total(torch.full((), local, device=self.device)))

    def largest(self, local: Tensor) -> Tensor:
        return self.total(local, dist.ReduceOp.MAX)

    def agreed(self, local: Tensor, leader: int = 0) -> Tensor:
        """The tensor that the `leader` has."""
        return self.total(local if self.rank == leader else torch.zeros_like(local))
