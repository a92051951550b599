"""Batches of small blocks of a system's matrix, and their adjoint."""

from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from .kron import unravel
from .system import System, Term

Pair = tuple[Tensor, Tensor]  # rows and columns that broadcast together
Block = tuple[slice, ...]


def cross_blocks(terms: Sequence[Term], rows: Sequence[Tensor], cols: Sequence[Tensor]) -> Tensor:
    """``(q, r, c)`` of the sum of `terms`, from one index for each axis: ``(q, r)`` and ``(q, c)``."""
    rows, cols = [index[:, :, None] for index in rows], [index[:, None] for index in cols]
    return reduce(Tensor.add_, (term.entries(rows, cols) for term in terms))


def blocks(system: System, cells: Tensor) -> Tensor:
    """C among the flat `cells` ``(q, k)``, as ``(q, k, k)``."""
    places, noise = unravel(cells, system.shape), system.noise.detach()
    result = cross_blocks(system.terms, places, places)
    result.diagonal(dim1=1, dim2=2).add_(noise if system.uniform else noise.flatten()[cells])
    return result


class LayeredBlocks:
    """Blocks of C among the same sites at a few times, as in Vecchia's sets. Each pair of sites is looked up once.

    A set is `layers` runs of cells with the same sites. The last run lies in one slice across the axis `sweep`, and the
    cell at the position `anchor` is sure to be in it. Without a `sweep` there is one layer.
    """

    def __init__(self, system: System, sweep: int | None, layers: int, anchor: int, dtype: torch.dtype) -> None:
        self.system, self._sweep, self._layers, self._anchor, self._dtype = system, sweep, layers, anchor, dtype
        self._space = [axis for axis in range(len(system.shape)) if axis != sweep]
        self._tables = [[factor.table.detach().to(dtype) for factor in term.factors] for term in system.terms]

    def _pairs(self, cells: Tensor) -> tuple[list[Pair], list[tuple[Block, Pair | None]]]:
        """The pairs of places on each space axis; and each part of the block, with its pairs of times."""
        places, width = unravel(cells, self.system.shape), cells.shape[1] // self._layers
        space = [(places[axis][:, -width:, None], places[axis][:, None, -width:]) for axis in self._space]
        if self._sweep is None:
            return space, [((slice(None),) * 3, None)]
        times = [*places[self._sweep].split(width, 1)[:-1], places[self._sweep][:, self._anchor, None]]
        runs = [(slice(layer * width, (layer + 1) * width), at) for layer, at in enumerate(times)]
        return space, [((slice(None), a, b), (s[:, :, None], t[:, None])) for a, s in runs for b, t in runs]

    def _read(self, term: int, axis: int, pair: Pair, known: dict[tuple[int, int], Tensor]) -> tuple[Tensor, Tensor]:
        """A factor's entries, and their places in its table. Terms with alike tables share those through `known`."""
        factor = self.system.terms[term].factors[axis]
        key = id(pair), id(getattr(factor, "layout", None))
        if key not in known:
            known[key] = factor.locate(*pair)
        return self._tables[term][axis].index_select(0, known[key].flatten()).view(known[key].shape), known[key]

    def __call__(self, cells: Tensor) -> Tensor:
        """C among the flat `cells` ``(q, k)``, as ``(q, k, k)``."""
        system, (space, parts), known = self.system, self._pairs(cells), dict[tuple[int, int], Tensor]()
        result = cells.new_zeros(*cells.shape, cells.shape[1], dtype=self._dtype)
        for number, term in enumerate(system.terms):
            entries = (self._read(number, axis, pair, known)[0] for axis, pair in zip(self._space, space, strict=True))
            across, scale = reduce(Tensor.mul_, entries), term.scale.detach().to(self._dtype)
            for block, times in parts:
                along = scale if times is None else self._read(number, self._sweep or 0, times, known)[0].mul_(scale)
                result[block].addcmul_(across, along)
        noise = system.noise.detach()
        result.diagonal(dim1=1, dim2=2).add_(noise if system.uniform else noise.flatten()[cells])
        return result

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors that blocks are read from, the noise first."""
        terms = self.system.terms
        return [self.system.noise, *(x for term in terms for x in (term.scale, *(f.table for f in term.factors)))]

    def adjoint(self, weighted: Iterable[tuple[Tensor, Tensor]]) -> list[Tensor | None]:
        """The gradient in `inputs` of Σ weights · blocks(cells), over the pairs (cells, weights)."""
        system = self.system
        by_noise = system.noise.new_zeros(system.cells)
        by_table = [[torch.zeros_like(factor.table) for factor in term.factors] for term in system.terms]
        for cells, weights in weighted:
            by_noise.index_add_(0, cells.flatten(), weights.diagonal(dim1=1, dim2=2).flatten().double())
            (space, parts), known = self._pairs(cells), dict[tuple[int, int], Tensor]()
            for number, totals in enumerate(by_table):
                read = [self._read(number, axis, pair, known) for axis, pair in zip(self._space, space, strict=True)]
                entries, by_space = [values for values, _ in read], weights
                if self._sweep is not None:
                    across = reduce(torch.mul, entries)
                    by_space = torch.zeros_like(across)
                    for block, times in parts:
                        assert times is not None
                        along, at = self._read(number, self._sweep, times, known)
                        by_space.addcmul_(weights[block], along)
                        slopes = (weights[block] * across).sum_to_size(at.shape)
                        totals[self._sweep].index_add_(0, at.flatten(), slopes.flatten().double())
                for place, (axis, (_, at)) in enumerate(zip(self._space, read, strict=True)):
                    slopes = reduce(torch.mul, entries[:place] + entries[place + 1 :], by_space)
                    totals[axis].index_add_(0, at.flatten(), slopes.flatten().double())
        gradients: list[Tensor | None] = [by_noise.view(system.shape).sum_to_size(system.noise.shape)]
        for term, totals in zip(system.terms, by_table, strict=True):
            gradients.append(totals[0] @ term.factors[0].table.detach())
            gradients += [total.mul_(term.scale.detach()) for total in totals]
        return gradients
