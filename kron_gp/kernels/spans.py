"""A kernel expression on given axes. One factor may span several of them, as an isotropic kernel on (lat, lon) does."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from gpytorch.kernels import Kernel, LinearKernel
from torch import Tensor

from ..linalg.recall import recalled
from . import evaluation
from .covariance import Leaf
from .expression import UNREAD, Atom, Columns, Summand, by_rows, expand, factors_on, selected, unit_kernel
from .nonseparable import SpectralDensityKernel
from .rows import grid_rows
from .separable import Separable


@recalled
def _joined(*axes: Tensor) -> Tensor:
    """The same tensor each time, so that its lattice too is found once."""
    return grid_rows(axes)


@dataclass(frozen=True)
class Spans:
    """The `groups` of a grid's axes that one factor takes. To the solvers, each is one axis of all its cells."""

    groups: Sequence[slice]
    shape: torch.Size

    @staticmethod
    def apart(shape: Sequence[int]) -> "Spans":
        """With a factor for each axis."""
        return Spans([slice(axis, axis + 1) for axis in range(len(shape))], torch.Size(shape))

    @property
    def joined(self) -> bool:
        return len(self.groups) < len(self.shape)

    def axes(self, axes: Sequence[Tensor]) -> list[Tensor]:
        """A grid's axes, one for each factor."""
        return [_joined(*axes[group]) if len(axes[group]) > 1 else axes[group.start] for group in self.groups]

    def points(self, columns: Sequence[Tensor]) -> list[Tensor]:
        """Scattered points' columns, by factor."""
        return [torch.cat(list(columns[group]), 1) for group in self.groups]

    def values(self, x: Tensor) -> Tensor:
        """What broadcasts to ``(*batch, *training grid)``, so that it broadcasts to the factors' axes."""
        count = len(self.shape)
        x = x if x.dim() >= count else x.reshape((1,) * (count - x.dim()) + x.shape)
        if not self.joined:
            return x
        batch, sizes = x.shape[:-count], x.shape[-count:]
        shapes = [self.shape[group] if sizes[group].numel() > 1 else sizes[group] for group in self.groups]
        return x.expand(*batch, *itertools.chain(*shapes)).reshape(*batch, *(shape.numel() for shape in shapes))

    def factor_of(self, axis: int) -> int:
        """The number of the factor that takes that axis."""
        if not -len(self.shape) <= axis < len(self.shape):
            raise ValueError(f"axis={axis} is out of range for {len(self.shape)} axes.")
        return next(number for number, group in enumerate(self.groups) if axis % len(self.shape) < group.stop)


def axis_columns(axes: Sequence[Tensor]) -> list[Columns]:
    """Where each axis's columns lie in whole rows."""
    ends = itertools.accumulate(axis.shape[1] for axis in axes)
    return [tuple(range(end - axis.shape[1], end)) for axis, end in zip(axes, ends, strict=True)]


def _as_named(factor: Kernel, columns: Columns) -> Columns:
    """A factor that was written for whole rows gets its axis's `columns` where its `active_dims` expect them."""
    named = evaluation.columns_read(factor)
    if named is None or named[-1] < len(columns):
        return columns
    if len(named) != len(columns):
        name = type(factor).__name__
        raise ValueError(f"{name} reads columns {named} through active_dims, but its axis has {len(columns)}.")
    return tuple(columns[named.index(place)] if place in named else UNREAD for place in range(named[-1] + 1))


def _in_turn(factors: Sequence[Kernel], axes: Sequence[Columns]) -> list[Columns] | None:
    """The columns of each factor, if they take the axes in turn and use them all. Only lines are joined."""
    if len(factors) == len(axes):
        return list(axes)
    taken, start = [], 0
    for number, factor in enumerate(factors):
        wanted = evaluation.declared_width(factor) or (len(axes) if len(factors) == 1 else 1)
        count = wanted if [len(axis) for axis in axes[start : start + wanted]] == [1] * wanted else 1
        taken.append(tuple(itertools.chain(*axes[start : start + count])))
        named, start = evaluation.columns_read(factor), start + count
        if count > 1 and named not in (None, list(range(count)), list(taken[-1])):
            raise ValueError(
                f"Factor {number} reads columns {named}, but its turn comes at column {taken[-1][0]}. List the "
                "factors in the order of the axes; one that spans several needs them side by side."
            )
    return taken if start == len(axes) else None


def _by_axes(axes: Sequence[Columns], kernel: Separable, columns: Columns) -> list[Columns]:
    """Factor i gets axis i. Where `active_dims` have chosen other columns, it is as on rows."""
    if columns != tuple(itertools.chain(*axes)):
        return by_rows(kernel, columns)
    if (taken := _in_turn(kernel.factors, axes)) is not None:
        return list(map(_as_named, kernel.factors, taken))
    if all(map(evaluation.columns_read, kernel.factors)):
        return by_rows(kernel, columns)
    raise ValueError(
        f"kernel has a KroneckerKernel of {len(kernel.factors)} factors, but there are {len(axes)} axes. "
        "In a GridGP, a factor spans several line axes if its active_dims or ard_num_dims say so."
    )


def _touched(atom: Atom, axes: Sequence[Columns]) -> list[int]:
    return [number for number, axis in enumerate(axes) if set(axis) & set(atom.reads)]


def _spans(summands: Sequence[Summand], axes: Sequence[Columns], shape: torch.Size) -> Spans:
    """Axes are joined wherever one atom reads several of them."""
    bridged = set[int]()  # the axes that go with the one before
    for atom in (atom for summand in summands for atom in summand.atoms):
        touched = _touched(atom, axes)
        within = range(touched[0], touched[-1] + 1) if len(touched) > 1 else ()
        if any(len(axes[number]) > 1 or number not in touched for number in within):
            raise ValueError(
                f"kernel holds a {type(atom.kernel).__name__} that reads axes {touched} together, and so is no "
                "product over them. Give it the active_dims of one axis, or write KroneckerKernel(one kernel per axis)."
            )
        bridged |= set(within[1:])
    starts = [number for number in range(len(axes)) if number not in bridged]
    return Spans([slice(*ends) for ends in itertools.pairwise([*starts, len(axes)])], shape)


def _as_atoms(summand: Summand, device: torch.device) -> Summand:
    """On axes, an amplitude is a factor like any other."""
    lines = [Atom(unit_kernel(LinearKernel, device), (column,)) for column in summand.amplitudes]
    return replace(summand, atoms=(*summand.atoms, *lines))


def on_axes(kernel: object, axes: Sequence[Tensor], more: Sequence[Summand] = ()) -> tuple[list[Leaf], Spans]:
    """Compile `kernel`, and `more` summands, for the product of `axes`. Returns its terms, and the axes they join."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, not {type(kernel).__name__}.")
    columns, device, shape = axis_columns(axes), axes[0].device, torch.Size(map(len, axes))
    given = _as_named(kernel, columns[0]) if len(axes) == 1 else tuple(itertools.chain(*columns))
    written = expand(kernel, selected(kernel, given), partial(_by_axes, columns))
    summands = [
        _as_atoms(part, device)
        for summand in (*written, *more)
        for part in summand.split(lambda atom: not atom.declared and len(_touched(atom, columns)) > 1)
    ]
    for atom in (atom for summand in summands for atom in summand.atoms):
        if atom.kernel.num_outputs_per_input(axes[0], axes[0]) != 1:
            name = type(atom.kernel).__name__
            raise ValueError(f"{name} has several outputs for each point. Give the outputs an axis and an IndexKernel.")
    whole = [s for s in summands if len(s.atoms) == 1 and isinstance(s.atoms[0].kernel, SpectralDensityKernel)]
    if len(axes) > 1 and any(not summand.sources for summand in whole):  # which `StateSpace` takes apart itself
        if len(whole) < len(summands):
            raise ValueError("A non-separable kernel cannot be added to Kronecker terms.")
        return [Leaf(summand, [summand.atoms[0].kernel], separable=False) for summand in whole], Spans.apart(shape)
    spans = _spans(summands, columns, shape)
    groups = [tuple(itertools.chain(*columns[group])) for group in spans.groups]
    return [Leaf(summand, factors_on(summand, groups, device)) for summand in summands], spans
