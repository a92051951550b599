"""The ranks of a process group: sums over them, and errors that all of them raise."""

import builtins
import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .errors import ConvergenceError

_SHARED = "raised_on_all_ranks"


class Ranks:
    """Every rank must make the same calls in the same order.

    Each exchange begins with one flag, which a rank that has failed sets. So the others learn of it at their next
    exchange, whichever that is, and the group stays usable.
    """

    group: Any = None
    device = torch.device("cpu")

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
        dist.all_gather_object(values, value, self.group)
        return values

    def check(self, error: Exception | None = None) -> None:
        """Raise if any rank has come here with an `error`."""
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
        self.check()
        result = local.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(result, dist.ReduceOp.SUM if operation is None else operation, self.group)
        return result

    def largest(self, local: Tensor) -> Tensor:
        return self.total(local, dist.ReduceOp.MAX)

    def agreed(self, local: Tensor, leader: int = 0) -> Tensor:
        """The tensor that the `leader` has."""
        return self.total(local if self.rank == leader else torch.zeros_like(local))
