"""Where a posterior is wanted, and the case of a grid."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from ..kernels.rows import extended, flat_index
from ..linalg import memory
from ..linalg.decompose import randn
from ..linalg.interface import Engine
from ..linalg.kron import unravel
from ..linalg.members import padded
from ..linalg.system import System, Term, apply_terms
from .problem import Prior


class Target(ABC):
    """Results are ``(columns, size)``."""

    prior: Prior
    work: Sequence[Tensor]  # for each axis, coordinates among which every point has its own
    size: int
    footprint: int  # elements that one column takes while it is worked on

    @abstractmethod
    def project(self, weights: Tensor) -> Tensor:
        """K* weights, ``(columns, *grid) -> (columns, size)``."""

    @abstractmethod
    def rows(self, index: Tensor) -> Tensor:
        """Rows of K*, grid-shaped; for each member, if the prior has a batch."""

    @abstractmethod
    def products(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """K*ᵀ values, ``(columns, *grid)``, and K** values, for ``(columns, size)``."""

    @abstractmethod
    def places(self, index: Tensor) -> list[Tensor]:
        """Where some of the points lie along each of `work`."""

    @cached_property
    def cross(self) -> list[Term]:
        """The terms between the axes `work` and the training axes."""
        return self.prior.covariance.reusing(self.prior.terms, self.prior.axes, self.work, cross=True)

    @property
    @abstractmethod
    def prior_variance(self) -> Tensor: ...

    @abstractmethod
    def draw(self, count: int, source: torch.Generator | None, joint: bool) -> tuple[Tensor, Tensor]:
        """Prior draws on the training grid and here. Unless `joint`, points here need only be right one by one."""

    def prior_covariance(self) -> Tensor:
        """K**, ``(*batch, size, size)``."""
        places = self.places(torch.arange(self.size, device=self.work[0].device))
        points = [axis[index] for axis, index in zip(self.work, places, strict=True)]
        terms = self.prior.covariance.terms(points)
        return torch.stack([padded(term.scale, 2) * math.prod(f.dense for f in term.factors) for term in terms]).sum(0)

    def with_other_terms(self, train: Tensor, source: torch.Generator | None) -> Tensor:
        """Draws of this prior on the training grid, plus those of the terms that it leaves out."""
        for term in self.prior.left_out:
            train += term.sample(len(train), source)
        return train


class OnGrid(Target):
    """A grid, or with `places` (one index per axis) some of its cells.

    Along an axis that brings no new coordinate, the work is done on the training axis and then picked from.
    """

    def __init__(self, prior: Prior, axes: Sequence[Tensor] | None, places: Sequence[Tensor] | None = None) -> None:
        self.prior = prior
        self.work: list[Tensor] = list(prior.axes)
        self.union = list(prior.axes)
        self._in_union: list[Tensor | None] = [None] * len(prior.axes)
        self._cells: Tensor | None = None
        if axes is not None:
            picks = []
            for number, (old, new) in enumerate(zip(prior.axes, axes, strict=True)):
                self.union[number], place = extended(old, new)
                if self.union[number] is not old:
                    self.work[number], self._in_union[number] = new, place
                    place = torch.arange(len(new), device=new.device)
                picks.append(place)
            shape = [len(axis) for axis in self.work]
            if places is not None:
                self._cells = flat_index([pick[at] for pick, at in zip(picks, places, strict=True)], shape)
            elif any(not torch.equal(new, used) for new, used in zip(axes, self.work, strict=True)):
                self._cells = flat_index(torch.meshgrid(*picks, indexing="ij"), shape).flatten()
        self.work_cells = math.prod(map(len, self.work))
        self.size = self.work_cells if self._cells is None else len(self._cells)
        self.footprint = math.prod(max(len(a), len(b)) for a, b in zip(self.work, prior.axes, strict=True))

    @property
    def is_training_grid(self) -> bool:
        return self._cells is None and self.is_on_training_axes

    @property
    def is_on_training_axes(self) -> bool:
        """Whether it is the whole field, and at training cells alone."""
        same = all(new is old for new, old in zip(self.work, self.prior.axes, strict=True))
        return same and self.prior.whole is self.prior

    @cached_property
    def cross(self) -> list[Term]:
        memory.require(24 * self.footprint, self.work[0].device, "Prediction on this grid", "Predict it in parts.")
        return super().cross

    def picked(self, x: Tensor) -> Tensor:
        """Values on the whole grid of `work`, at the cells that are wanted."""
        rows = x.reshape(-1, self.work_cells)
        return rows if self._cells is None else rows[:, self._cells]

    def project(self, weights: Tensor) -> Tensor:
        return self.picked(apply_terms(self.cross, weights))

    def places(self, index: Tensor) -> list[Tensor]:
        return unravel(index if self._cells is None else self._cells[index], [len(axis) for axis in self.work])

    def rows(self, index: Tensor) -> Tensor:
        return reduce(Tensor.add_, (term.rows(self.places(index)) for term in self.cross))

    @cached_property
    def prior_variance(self) -> Tensor:
        return self.picked(self.prior.covariance.variance(self.work))

    def _from_union(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        for axis in axes:
            if (place := self._in_union[axis]) is not None:
                x = x.index_select(axis + 1, place)
        return x

    def explained(self, engine: Engine) -> Tensor:
        """The variance that the data remove, from a direct engine."""
        if (time := engine.time_axis) is None or self._in_union[time] is None:
            return self.picked(engine.explained(self.cross))
        # New times join the filter as empty steps.
        prior, system = self.prior.whole, engine.system
        axes = [self.union[time] if axis == time else points for axis, points in enumerate(prior.axes)]
        terms = prior.covariance.reusing(prior.terms, prior.axes, axes, cross=False)
        padding = (0, 0) * (len(axes) - 1 - time) + (0, len(axes[time]) - system.shape[time])
        mask = torch.ones(system.shape, dtype=torch.bool, device=system.device) if system.mask is None else system.mask
        noise = system.noise if system.uniform else torch.nn.functional.pad(system.noise, padding, value=1)
        longer = System(terms, noise, torch.nn.functional.pad(mask, padding))
        wanted = [axes[time] if axis == time else points for axis, points in enumerate(self.work)]
        cross = self.prior.covariance.reusing(terms, axes, wanted, cross=True)
        explained = engine.on(longer, time).explained(cross)
        return self.picked(self._from_union(explained if system.batch else explained[None], [time]))

    @cached_property
    def _joint_terms(self) -> list[Term]:
        return self.prior.covariance.reusing(self.prior.terms, self.prior.axes, self.union, cross=False)

    @cached_property
    def in_union(self) -> Tensor:
        """Each point's flat position in the grid of `union`."""
        shape = list(map(len, self.union))
        memory.require(32 * math.prod(shape), self.work[0].device, "The union of both grids")
        positions = torch.arange(math.prod(shape), device=self.work[0].device).view(1, *shape)
        return self.picked(self._from_union(positions, range(len(shape))))[0]

    @property
    def training_part(self) -> tuple[slice, ...]:
        """Of ``(columns, *union)``."""
        return slice(None), *(slice(len(axis)) for axis in self.prior.axes)

    def products(self, values: Tensor) -> tuple[Tensor, Tensor]:
        shape = list(map(len, self.union))
        spread = values.new_zeros(len(values), math.prod(shape)).index_add_(1, self.in_union, values)
        whole = apply_terms(self._joint_terms, spread.view(-1, *shape))
        here = whole.flatten(1)[:, self.in_union]
        if (remainder := self.prior.covariance.remainder(self.work)) is not None:
            here = here + self.picked(remainder) * values
        return whole[self.training_part].contiguous(), here

    def draw(self, count: int, source: torch.Generator | None, joint: bool) -> tuple[Tensor, Tensor]:
        # A Kronecker product's conditional is not one, so the draw is made on the union of the two grids.
        size = math.prod(map(len, self.union))
        memory.require(32 * count * size, self.work[0].device, "Sampling on the union of both grids")
        whole = System(self._joint_terms, self.work[0].new_zeros(()), None).sample_prior(count, source)
        train = whole[self.training_part].clone()
        here = self._from_union(whole, range(len(self.work)))
        if (remainder := self.prior.covariance.remainder(self.work)) is not None:
            here = here + remainder.sqrt() * randn(tuple(here.shape), here, source)
        return self.with_other_terms(train, source), self.picked(here)
