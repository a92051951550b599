"""Batches of small blocks of a system's matrix, and their adjoint."""

from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from .kron import unravel
from .system import System, Term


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


def block_inputs(system: System) -> list[Tensor]:
    """The tensors that `blocks` reads, the noise first."""
    tensors = [system.noise]
    for term in system.terms:
        tensors += [term.scale, *(factor.table for factor in term.factors)]
    return tensors


def blocks_adjoint(system: System, weighted: Iterable[tuple[Tensor, Tensor]]) -> list[Tensor | None]:
    """The gradient in `block_inputs` of Σ weights · blocks(cells), over the pairs (cells, weights)."""
    by_noise = system.noise.new_zeros(system.cells)
    by_table = [[torch.zeros_like(factor.table) for factor in term.factors] for term in system.terms]
    for cells, weights in weighted:
        by_noise.index_add_(0, cells.flatten(), weights.diagonal(dim1=1, dim2=2).flatten())
        places = unravel(cells, system.shape)
        for term, totals in zip(system.terms, by_table, strict=True):
            tables = [factor.table.detach() for factor in term.factors]
            located = [
                f.locate(at[:, :, None], at[:, None]).flatten() for f, at in zip(term.factors, places, strict=True)
            ]
            entries = [table.index_select(0, at) for table, at in zip(tables, located, strict=True) if len(tables) > 1]
            for axis, total in enumerate(totals):
                others = entries[:axis] + entries[axis + 1 :]
                total.index_add_(0, located[axis], reduce(torch.mul, others, weights.flatten()))
    gradients: list[Tensor | None] = [by_noise.view(system.shape).sum_to_size(system.noise.shape)]
    for term, totals in zip(system.terms, by_table, strict=True):
        gradients.append(totals[0] @ term.factors[0].table.detach())
        gradients += [total.mul_(term.scale.detach()) for total in totals]
    return gradients
