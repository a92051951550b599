"""Moving what was given row by row onto the grid that the rows lie on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ..internals import sharing_parameters
from ..kernels.rows import distinct, flat_index
from ..likelihoods import ByOutput, LogConcave
from ..likelihoods.gaussian import ScaledNoise
from .means import CovariateMean


def axes_of(columns: Sequence[Tensor], repeatable: Sequence[int]) -> tuple[list[Tensor], Tensor]:
    """The axes that rows lie on, given each axis's `columns`; and each row's flat cell.

    Where rows repeat, so do points of one of the `repeatable` axes: that which makes the grid grow the least.
    """
    axes, places = map(list, zip(*map(distinct, columns), strict=True))
    cells, order = flat_index(places, [len(axis) for axis in axes]).sort(stable=True)
    copies = torch.empty_like(cells)  # how many rows of its cell come before each
    copies[order] = torch.arange(len(cells), device=cells.device) - torch.searchsorted(cells, cells)
    if copies.any():
        counts = {
            a: copies.new_ones(len(axes[a])).scatter_reduce_(0, places[a], copies + 1, "amax") for a in repeatable
        }
        axis = min(reversed(counts), key=lambda a: float(counts[a].double().mean()))
        axes[axis] = axes[axis].repeat_interleave(counts[axis], 0)
        places[axis] = (counts[axis].cumsum(0) - counts[axis])[places[axis]] + copies
    return axes, flat_index(places, [len(axis) for axis in axes])


@dataclass
class RowsOnGrid:
    """`cells` holds each row's flat position in a grid of that `shape`."""

    cells: Tensor
    shape: torch.Size

    def spread(self, values: Tensor) -> Tensor:
        """``(rows, ...)`` to ``(*grid, ...)``, with NaN on the gaps."""
        grid = values.new_full((self.shape.numel(), *values.shape[1:]), torch.nan)
        return grid.index_copy(0, self.cells.to(values.device), values).unflatten(0, self.shape)

    def _with_spread(self, module: Any, names: tuple[str, ...], trailing: int = 0) -> Any:
        held = {name: getattr(module, name) for name in names}
        by_row = {name: x for name, x in held.items() if x.shape[: x.dim() - trailing] == self.cells.shape}
        return sharing_parameters(module, {name: self.spread(x) for name, x in by_row.items()}) if by_row else module

    def moved(self, module: Any) -> Any:
        """A likelihood or a mean with its values by row on the grid. It shares the parameters of `module`."""
        if isinstance(module, ByOutput):
            return module.changed(lambda _, member: self.moved(member), module.outputs)
        if isinstance(module, LogConcave):
            return self._with_spread(module, module.known_names)
        if isinstance(module, ScaledNoise):
            return self._with_spread(module, ("weights",))
        if isinstance(module, CovariateMean):
            return self._with_spread(module, ("covariates",), trailing=1)
        if isinstance(module, FixedNoiseGaussianLikelihood):
            return sharing_parameters(module, {"noise_covar": self._with_spread(module.noise_covar, ("noise",))})
        return module
