"""What the filters share: a grid seen as sites at a sequence of times."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from ... import memory
from ...factors.base import DenseFactor
from ...interface import Engine
from ...kron import kron
from ...process import Timeline
from ...recall import sorting
from ...system import System, Term


def space_matrix(term: Term, axis: int) -> Tensor:
    """The term's scale times all factors but the time's."""
    return kron([term.scale[..., None, None], *(f.dense for other, f in enumerate(term.factors) if other != axis)])


class AlongTime(Engine):
    """Exact, and linear in the length of `axis`."""

    name = "StateSpace"

    def __init__(self, system: System, axis: int) -> None:
        super().__init__(system)
        self.axis, self.length = axis, system.shape[axis]
        self.time_axis = axis
        self.timelines: list[Timeline] = [t for term in system.terms if (t := term.factors[axis].timeline)]
        self.sites = system.cells // self.length
        self.order = sorting(self.timelines[0].times)

    @abstractmethod
    def on(self, system: System, axis: int) -> "AlongTime":
        """The same kind of engine for another system, ready to give variances."""

    def smoothed(self, sites: slice = slice(None)) -> Tensor:
        """The explained variance at `sites`, ``(*batch, times, sites)``, with the times in the axis's own order."""
        raise NotImplementedError

    def _time_first(self, x: Tensor) -> Tensor:
        """``(*batch, *grid) -> (*batch, times, sites)``."""
        batch = self.system.batch
        return x.movedim(len(batch) + self.axis, len(batch)).reshape(*batch, self.length, -1)

    def _as_grid(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        """The way back, to a grid of this `shape`."""
        batch, space = self.system.batch, [size for axis, size in enumerate(shape) if axis != self.axis]
        return x.reshape(*batch, self.length, *space).movedim(len(batch), len(batch) + self.axis).contiguous()

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """`cross` has this system's times, and any sites."""
        system, axis, shape = self.system, self.axis, cross[0].shape
        if system.has_terms(cross):
            return self._as_grid(self.on(system, axis).smoothed(), shape)
        # New sites join the state, unobserved, a few at a time. What the data explain there does not depend on
        # their prior covariance with each other, so it is left at zero.
        seen = torch.ones((), dtype=torch.bool, device=system.device) if system.mask is None else system.mask
        seen, noise = (self._time_first(x.expand(*system.batch, *system.shape)) for x in (seen, system.noise.detach()))
        links, variances = [space_matrix(term, axis).detach() for term in cross], []
        for chunk in memory.chunks(math.prod(shape) // self.length, 1, max(self.sites, self._new_sites)):
            extra, terms = chunk.stop - chunk.start, []
            for term, link in zip(system.terms, links, strict=True):
                space = torch.nn.functional.pad(space_matrix(term, axis).detach(), (0, extra, 0, extra))
                space[..., self.sites :, : self.sites] = link[..., chunk, :]
                space[..., : self.sites, self.sites :] = link[..., chunk, :].mT
                terms.append(Term(noise.new_ones(term.batch), [term.factors[axis], DenseFactor(space)]))
            wider = System(
                terms, torch.nn.functional.pad(noise, (0, extra), value=1), torch.nn.functional.pad(seen, (0, extra))
            )
            variances.append(self.on(wider, 0).smoothed(slice(self.sites, None)))
        return self._as_grid(torch.cat(variances, -1), shape)

    _new_sites = 128  # that may join the state at once, however few it has
