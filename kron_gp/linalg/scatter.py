"""Adding values into places, with the same rounding in every run."""

from functools import cached_property

import torch
from torch import Tensor

from . import memory


class Scatter:
    """The adjoint of picking the entries `index` ``(k,)``, which may repeat, from vectors of `size` entries.

    A GPU's own scatter adds in whatever order its threads arrive. In a float32 step of CG that would change the seventh
    digit from run to run, so there the values are sorted by place, and each place adds up its own.
    """

    def __init__(self, index: Tensor, size: int) -> None:
        self.index, self.size = index, size

    @cached_property
    def _runs(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """The order of the places; the distinct ones; and their runs' lengths. None if a plain scatter will do."""
        if memory.on_cpu(self.index.device):
            return None
        with torch.inference_mode(False):  # or a later backward pass could not use them
            ordered, order = self.index.sort(stable=True)
            places, lengths = ordered.unique_consecutive(return_counts=True)
        return (order, places, lengths) if len(places) < len(order) else None

    def add(self, values: Tensor, out: Tensor) -> Tensor:
        """Add `values` ``(columns, k)`` to `out` ``(columns, size)``, and return that."""
        places = self.index
        if self._runs is not None:
            order, places, lengths = self._runs
            values = torch.segment_reduce(values.mT[order], "sum", lengths=lengths, unsafe=True).mT
        return out.scatter_add_(1, places.expand(len(out), -1), values)

    def __call__(self, values: Tensor) -> Tensor:
        """``(..., k) -> (..., size)``."""
        flat = values.reshape(-1, values.shape[-1])
        return self.add(flat, flat.new_zeros(len(flat), self.size)).view(*values.shape[:-1], self.size)
