"""One factor over several neighbouring axes, such as an isotropic kernel on (time, lat, lon) data."""

import itertools
from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..linalg.recall import recalled
from . import evaluation
from .covariance import check_kernel, leaves
from .nonseparable import SpectralDensityKernel
from .rows import grid_rows


def _counts(factors: Sequence[Kernel], widths: Sequence[int]) -> list[int] | None:
    """How many axes each of too few factors takes. Only lines are joined."""
    counts: list[int] = []
    for number, factor in enumerate(factors):
        start, declared = sum(counts), evaluation.declared_width(factor)
        wanted = declared or (len(widths) if len(factors) == 1 else 1)
        counts.append(wanted if list(widths[start : start + wanted]) == [1] * wanted else 1)
        first, columns = sum(widths[:start]), evaluation.columns_read(factor)
        if counts[-1] > 1 and columns not in (None, list(range(wanted)), list(range(first, first + wanted))):
            raise ValueError(
                f"Factor {number} reads columns {columns}, but its turn comes at column {first}. List the factors in "
                "the order of the axes; one that spans several needs them side by side."
            )
    return counts if sum(counts) == len(widths) else None


@recalled
def _joined(*axes: Tensor) -> Tensor:
    """The same tensor each time, so that its lattice too is found once."""
    return grid_rows(axes)


class Spans:
    """The axes that each factor of `kernel` takes. To the solvers, those are one axis of all their cells."""

    def __init__(self, kernel: Kernel, axes: Sequence[Tensor]) -> None:
        widths, found = [axis.shape[1] for axis in axes], []
        for leaf in leaves(kernel) if isinstance(kernel, Kernel) else []:
            few = len(leaf.factors) < len(axes) and not isinstance(leaf.kernel, SpectralDensityKernel)
            found.append((_counts(leaf.factors, widths) if few else None) or [1] * len(axes))
        counts = max(found, key=max, default=[1] * len(axes))
        if any(other != counts for other in found):
            raise ValueError(
                "Every term must split the axes among its factors alike. Within a factor that spans two axes, "
                "write a separable kernel as a * b with active_dims."
            )
        check_kernel(kernel, len(counts))
        ends = list(itertools.accumulate(counts))
        self.groups = [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]
        self.joined, self._shape = len(counts) < len(axes), torch.Size(map(len, axes))

    def axes(self, axes: Sequence[Tensor]) -> list[Tensor]:
        """A grid's axes, one for each factor."""
        return [_joined(*axes[group]) if len(axes[group]) > 1 else axes[group.start] for group in self.groups]

    def points(self, columns: Sequence[Tensor]) -> list[Tensor]:
        """Scattered points' columns, by factor."""
        return [torch.cat(list(columns[group]), 1) for group in self.groups]

    def values(self, x: Tensor) -> Tensor:
        """What broadcasts to ``(*batch, *training grid)``, so that it broadcasts to the factors' axes."""
        if not self.joined:
            return x
        count = len(self._shape)
        x = x.reshape((1,) * (count - x.dim()) + x.shape)
        batch, sizes = x.shape[:-count], x.shape[-count:]
        shapes = [self._shape[group] if sizes[group].numel() > 1 else sizes[group] for group in self.groups]
        return x.expand(*batch, *itertools.chain(*shapes)).reshape(*batch, *(shape.numel() for shape in shapes))

    def factor_of(self, axis: int) -> int:
        """The number of the factor that takes that axis."""
        if not -len(self._shape) <= axis < len(self._shape):
            raise ValueError(f"axis={axis} is out of range for {len(self._shape)} axes.")
        return next(number for number, group in enumerate(self.groups) if axis % len(self._shape) < group.stop)
