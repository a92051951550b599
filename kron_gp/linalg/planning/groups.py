"""Cutting a batch into runs of members that are solved together."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

from .. import memory
from ..decompose import first
from .planned import PlannedSystem

T = TypeVar("T")
_SHARE = 0.5  # of the free memory, that one run may take


def in_groups(
    plan: Callable[[range], tuple[T, PlannedSystem]],
    members: int,
    cells: int,
    device: torch.device,
    *,
    likelihood: bool,
    posterior: bool,
    together: bool = True,
) -> Iterator[tuple[range, T, PlannedSystem]]:
    """Runs of members, each with what `plan` makes of it.

    A run is as long as memory allows, but no longer than it takes to keep the device busy. Members go alone unless
    `together`, or if the best method for a `likelihood` or a `posterior` takes one at a time.
    """
    size, start = max(1, memory.working_set(device) // cells) if together else 1, 0
    while start < members:
        run = range(start, min(start + size, members))
        made, planned = plan(run)
        if planned.system.observed and not planned.system.fewest:  # members without data go apart from the others
            seen = torch.as_tensor(planned.system.counts > 0)
            run = range(start, start + first(seen != seen[0]))
            made, planned = plan(run)
        methods = planned.choice.favourites(planned.system, likelihood, posterior) if members > 1 else []
        each = max((method.memory + posterior * method.variance_memory for method in methods), default=0)
        planned.frugal = not memory.fits(members * each / _SHARE, device)
        most = int(_SHARE * memory.available(device) / each) if planned.frugal else members
        most = max(most, 1) if all(method.batched for method in methods) else 1
        if most < len(run):
            size = most
            continue
        yield run, made, planned
        start = run.stop
