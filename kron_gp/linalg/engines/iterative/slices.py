"""A block-diagonal preconditioner."""

import math
from functools import partial

import torch
from torch import Tensor

from ... import lapack, memory
from ...decompose import factorise, first, not_definite
from ...kron import unravel
from ...members import padded
from ...memory import Precisions, Scratch
from ...system import System
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .diagonal import PLAIN_PENALTY
from .ignore_gaps import Preconditioner, preconditioned_method


class Slices(Preconditioner):
    """The exact solve within each slice across `axis`. It suits a short lengthscale along that axis."""

    def __init__(self, system: System, axis: int) -> None:
        count, members, whole = system.shape[axis], system.members, (system.members, *system.shape)
        self._size = members * system.cells
        mask = torch.ones((), dtype=torch.bool, device=system.device) if system.mask is None else system.mask
        # All members' slices, one after another.
        mask, noise = (
            x.expand(whole).movedim(axis + 1, 1).reshape(members * count, -1) for x in (mask, system.noise.detach())
        )
        others = [other for other in range(len(system.shape)) if other != axis]
        sizes, order = mask.sum(1).sort()
        observed_first = torch.argsort(~mask, dim=1, stable=True)
        self._groups = []
        logdets = noise.new_zeros(len(mask))
        # Slices of like size are batched, so padding wastes little.
        for chunk in memory.chunks(len(mask), max(int(sizes[-1]) ** 2, 1), 2 * memory.working_set(system.device)):
            slices, width = order[chunk], max(int(sizes[chunk.stop - 1]), 1)
            cells, owners, along = observed_first[slices, :width], slices // count, slices % count
            real = mask[slices].gather(1, cells).to(noise.dtype)
            places = unravel(cells, [system.shape[other] for other in others])
            blocks = noise.new_zeros(len(slices), width, width)
            pairs = [
                (owners[:, None] * system.shape[other] + place)[:, :, None] * system.shape[other] + place[:, None]
                for other, place in zip(others, places, strict=True)
            ]
            for term in system.terms:
                variances = padded(term.scale.detach(), 1) * term.factors[axis].diagonal()
                block = variances.expand(members, -1)[owners, along, None, None]
                for other, at in zip(others, pairs, strict=True):
                    entries = term.factors[other].dense.detach().expand(members, -1, -1).reshape(-1)
                    block = entries.index_select(0, at.flatten()).view(at.shape).mul_(block)
                blocks += block
            blocks.mul_(real[:, :, None]).mul_(real[:, None, :])
            blocks.diagonal(dim1=1, dim2=2).add_(noise[slices].gather(1, cells) * real + (1 - real))
            root, failed = factorise(blocks)
            if failed.any():
                raise not_definite().at(int(owners[first(failed)]))
            logdets[slices] = 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)
            flat = (owners * system.cells + along * math.prod(system.shape[axis + 1 :]))[:, None].expand_as(cells)
            for other, place in zip(others, places, strict=True):
                flat = flat + place * math.prod(system.shape[other + 1 :])
            self._groups.append((flat, Precisions(lapack.cholesky_inverse(root))))
        self.logdet = logdets.view(*system.batch, -1).sum(-1)

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        source, target = r.view(-1, self._size), out.zero_().view(-1, self._size)
        for flat, inverse in self._groups:
            solved = source[:, flat].transpose(0, 1) @ inverse.like(r)
            target.index_copy_(1, flat.flatten(), solved.transpose(0, 1).flatten(1))
        return out


_REACH_POWER = 3.5  # the condition number, as a power of how many slices the kernel reaches across
_GATHER = 800  # for each entry, axis and term
_ENTRY_FLOPS, _ENTRY_READ, _ENTRY_BYTES = 4, 20, 14  # of the inverses: for each column; for each step; held
_SETUP_CALLS, _STEP_CALLS = 50, 5


def _across(traits: Traits, axis: int) -> Method:
    counts = traits.slice_counts(axis)
    entries = sum(count**2 for count in counts)
    inversions = 4 * sum(map(cost.factorisation, counts))
    return preconditioned_method(
        traits,
        f"slices across axis {axis}",
        partial(Slices, axis=axis),
        f"correlation along axis {axis} is short, so each slice across it is solved exactly",
        condition=min(1 + PLAIN_PENALTY * sum(traits.strengths), max(traits.reaches[axis], 1) ** _REACH_POWER),
        step=traits.product + _ENTRY_FLOPS * entries,
        setup=inversions
        + _GATHER * traits.rates.traffic * traits.terms * traits.axes * entries
        + _SETUP_CALLS * traits.rates.call,
        shared=_ENTRY_READ * traits.rates.traffic * entries + _STEP_CALLS * traits.rates.call,
        memory=_ENTRY_BYTES * entries + traits.dense_bytes,
    )


def _method(traits: Traits, request: Request) -> Method:
    traits.require_noise("slices")
    return min((_across(traits, axis) for axis in range(traits.axes)), key=lambda method: method.solve(request.columns))


CANDIDATE = Candidate("slices", _method, lambda traits: traits.positive and traits.axes > 1 and not traits.easy)
