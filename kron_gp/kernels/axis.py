"""One term's kernel along one axis, as factors in whichever form multiplies fastest."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from gpytorch import kernels
from gpytorch.priors import Prior
from torch import Tensor

from ..internals import kind_of
from ..linalg import memory
from ..linalg.factors.banded import BandedFactor
from ..linalg.factors.base import DenseFactor, Factor, LowRankFactor
from ..linalg.factors.block_of import BlockOfFactor
from ..linalg.factors.markov import MarkovFactor
from ..linalg.factors.on_demand import BorderedFactor, OnDemandFactor
from ..linalg.factors.sparse import SparseFactor
from ..linalg.factors.tabulated import DENSE_UP_TO, TabulatedCross, TabulatedFactor
from ..linalg.factors.toeplitz import ToeplitzFactor
from ..linalg.members import BatchMember
from ..linalg.process import Process, Timeline
from . import evaluation, lattices, metric, sde
from .compact import CompactKernel, neighbours
from .sphere import SphereKernel

# Axis lengths above which the structured forms beat a dense product.
BLOCKED_FROM = 512
TOEPLITZ_FROM = 2048
_MARKOV_ON_A_GPU_FROM = 2048  # a dense product is one launch, and a Markov one about a hundred
# Entries of a cross-covariance above which a lattice is looked for, and above which it is not stored.
_TABULATED_CROSS_FROM, _ON_DEMAND_FROM = 2**22, 2**26


def member_matrix(member: BatchMember, kernel: kernels.Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    if not member.shape:
        return evaluation.matrix(kernel, x1, x2)
    key = (id(kernel), id(x1), id(x2))
    if key not in member.evaluated:  # holding the inputs keeps their ids from being reused
        member.evaluated[key] = (evaluation.matrix(kernel, x1, x2), kernel, x1, x2)
    return member.pick(member.evaluated[key][0], 2)


def batch_shapes(kernel: torch.nn.Module) -> list[tuple[int, ...]]:
    """Of the kernel and its parts. A prior's own batch_shape is no batch of models."""
    return [getattr(module, "batch_shape", ()) for module in kernel.modules() if not isinstance(module, Prior)]


def has_batch(kernel: torch.nn.Module) -> bool:
    return any(batch_shapes(kernel))


def runs_together(kernel: kernels.Kernel, x: Tensor) -> bool:
    """Whether members can share calls along this axis. Lattices, and their own bands or FFTs, go one at a time."""
    if len(x) >= lattices.LATTICE_FROM and lattices.find(kernel, x) is not None:
        return False
    if len(x) <= BLOCKED_FROM or not has_batch(kernel) or (x.shape[1] == 1 and sde.is_markov(kernel)):
        return True
    return len(x) <= TOEPLITZ_FROM and not any(isinstance(module, CompactKernel) for module in kernel.modules())


class AxisKernel(ABC):
    @abstractmethod
    def factor(self, x: Tensor) -> Factor: ...

    @abstractmethod
    def diagonal(self, x: Tensor) -> Tensor: ...

    def lines(self, new: Tensor, old: Tensor) -> Tensor:
        """The dense cross-covariance, differentiable in the points."""
        return self.cross(new, old).dense

    def cross(self, new: Tensor, old: Tensor) -> Factor:
        return _corner(self.factor(torch.cat([old, new])), old)

    def extension(self, factor: Factor, union: Tensor) -> Factor:
        """The factor on `union`, whose first points are those of `factor`."""
        return self.factor(union)


def _corner(whole: Factor, old: Tensor) -> Factor:
    """The new rows and old columns of a factor on the old points followed by the new."""
    places = torch.arange(whole.shape[0], device=old.device)
    return BlockOfFactor(whole, places[len(old) :], places[: len(old)])


class ExactAxis(AxisKernel):
    def __init__(self, kernel: kernels.Kernel, member: BatchMember, square_roots: bool = False) -> None:
        """`square_roots` rules out roots that are wider than they are tall, and so Toeplitz factors."""
        self.kernel, self.member, self.square_roots = kernel, member, square_roots
        self._batched = bool(member.batch) and has_batch(kernel)  # which allows only dense and Markov factors

    def timeline(self, x: Tensor) -> Timeline | None:
        if x.shape[1] == 1:
            with contextlib.suppress(sde.NotMarkov):
                return Timeline(sde.to_process(self.kernel, self.member.scalar, x), x[:, 0])
        return None

    def _compact(self, x: Tensor) -> Factor | None:
        kernel, points = self.kernel, evaluation.widened(self.kernel, x)
        selected = False  # a ScaleKernel's active_dims stand in for those of its base
        while True:
            if kernel.active_dims is not None and not selected:
                points = points.index_select(-1, kernel.active_dims.reshape(-1))
            if kind_of(kernel) not in (SphereKernel, kernels.ScaleKernel):
                break
            selected = kind_of(kernel) is kernels.ScaleKernel
            points, kernel = points if selected else kernel.embed(points), kernel.base_kernel
        if kind_of(kernel) is not CompactKernel:
            return None
        found = neighbours(points, self.member.pick(kernel.cutoff.detach(), 2)[0])
        if found is None:
            return None
        order, rows, cols = found
        entries = self.member.pick(evaluation.pairs(self.kernel, x[order[rows]], x[order[cols]]), 1)
        band = BandedFactor(entries, rows, cols, order)
        return band if 6 * band.block < 32 * len(rows) / len(x) + 100 else SparseFactor(band)

    def _structured(self, x: Tensor, timeline: Timeline | None) -> Factor | None:
        if len(x) <= BLOCKED_FROM:
            return None
        if timeline is not None:
            short = len(x) <= _MARKOV_ON_A_GPU_FROM and not self._batched and not memory.on_cpu(x.device)
            return None if short else MarkovFactor(timeline)
        if self._batched:
            return None
        if (compact := self._compact(x)) is not None:
            return compact
        if len(x) <= TOEPLITZ_FROM or self.square_roots or not evaluation.is_stationary(self.kernel):
            return None
        if (line := evaluation.regular(x)) is None:
            return None
        return ToeplitzFactor(self.member.pick(line.column(self.kernel), 1), line.places)

    def _tabulated(self, x: Tensor) -> TabulatedFactor | None:
        if self.member.batch or (found := lattices.find(self.kernel, x)) is None:
            return None
        lattices.warn_if_moved(found, x)
        table = self.member.pick(lattices.table(self.kernel, found.layout, x.device), 1)
        factor = TabulatedFactor(table, found.layout, self.square_roots)
        factor.coordinates, factor.moved = found.snapped(x), found.moved
        return factor

    def _on_part(self, x: Tensor, rows: Tensor, cols: Tensor | None) -> Factor:
        return self.factor(x[rows]) if cols is None else DenseFactor(self.lines(x[rows], x[cols]))

    def _described(self, factor: Factor, x: Tensor) -> Factor:
        factor.evaluate = partial(self._on_part, x)
        factor.times = x[:, 0] if x.shape[1] == 1 else None
        factor.coordinates = x if factor.coordinates is None else factor.coordinates
        if x.shape[1] > 1:
            factor.analytic = evaluation.is_analytic(self.kernel)
            factor.embed = partial(metric.embedded, self.kernel, self.member.pick)
        return factor

    def factor(self, x: Tensor) -> Factor:
        if x.requires_grad:  # the structured forms take the points as given
            return DenseFactor(member_matrix(self.member, self.kernel, x, x))
        timeline = self.timeline(x)
        # A compact kernel's band has a cheap square root, which a lattice lacks.
        factor = (None if self.square_roots else self._tabulated(x)) or self._structured(x, timeline)
        if factor is None and self.square_roots:
            factor = self._tabulated(x)
        factor = factor or DenseFactor(member_matrix(self.member, self.kernel, x, x))
        factor.timeline = timeline
        return self._described(factor, x)

    def entries(self, x1: Tensor, x2: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
        """k(x1[rows], x2[cols]), for indices that broadcast together."""
        rows, cols = torch.broadcast_tensors(rows, cols)
        if evaluation.by_differences(self.kernel):
            values = evaluation.pairs(self.kernel, x1[rows.flatten()], x2[cols.flatten()])
        else:  # stationary, since it has a lattice
            lags = x1[rows.flatten()] - x2[cols.flatten()]
            values = evaluation.direct(self.kernel, lags, torch.zeros_like(lags[:1]))[..., 0]
        return self.member.pick(values, 1).view(rows.shape)

    def _on_demand(self, new: Tensor, old: Tensor) -> OnDemandFactor:
        def rows(index: Tensor) -> Tensor:
            return self.member.pick(evaluation.direct(self.kernel, new[index], old), 2)

        return OnDemandFactor(partial(self.entries, new, old), rows, (len(new), len(old)), old)

    def extension(self, factor: Factor, union: Tensor) -> Factor:
        size = factor.shape[0]
        found = lattices.find(self.kernel, union[:size]) if size > DENSE_UP_TO else None
        if found is None:
            return self.factor(union)
        union = found.snapped(union)
        whole: Factor | None = self._tabulated(union)
        if whole is None:
            border = self._on_demand(union[size:], union[:size]).dense
            whole = BorderedFactor(factor, border, self.factor(union[size:]), partial(self.entries, union, union))
        return self._described(whole, union)

    def cross(self, new: Tensor, old: Tensor) -> Factor:
        found = lattices.find(self.kernel, old)
        if found is not None:
            new, old = found.snapped(new), found.snapped(old)
            large = len(new) * len(old) > _TABULATED_CROSS_FROM
            if large and (joint := self._tabulated(torch.cat([old, new]))) is not None:
                return TabulatedCross(joint, len(new))
        if min(len(new), len(old)) > BLOCKED_FROM:
            both = torch.cat([old, new])
            if (whole := self._structured(both, self.timeline(both))) is not None:
                return _corner(whole, old)
        if (
            not self._batched
            and len(new) * len(old) > _ON_DEMAND_FROM
            and (found is not None or evaluation.by_differences(self.kernel))
        ):
            return self._on_demand(new, old)
        return DenseFactor(member_matrix(self.member, self.kernel, new, old))

    def lines(self, new: Tensor, old: Tensor) -> Tensor:
        return self.member.pick(evaluation.matrix(self.kernel, new, old), 2)

    def diagonal(self, x: Tensor) -> Tensor:
        return self.member.pick(evaluation.pairs(self.kernel, x, x), 1)


class ProcessAxis(AxisKernel):
    """The covariance of a given process, which may only approximate the user's kernel."""

    def __init__(self, process: Process) -> None:
        self.process = process

    def factor(self, x: Tensor) -> Factor:
        return MarkovFactor(Timeline(self.process, x[:, 0]))

    def lines(self, new: Tensor, old: Tensor) -> Tensor:
        return self.process.covariance((new - old.mT).flatten()).unflatten(-1, (len(new), len(old)))

    def diagonal(self, x: Tensor) -> Tensor:
        return self.process.variance[..., None].expand(*self.process.batch, len(x))


class FeatureAxis(AxisKernel):
    """features(x) features(x')ᵀ."""

    def __init__(self, features: Callable[[Tensor], Tensor]) -> None:
        self.features = features

    def factor(self, x: Tensor) -> Factor:
        return LowRankFactor(self.features(x))

    def cross(self, new: Tensor, old: Tensor) -> Factor:
        return LowRankFactor(self.features(new), self.features(old))

    def diagonal(self, x: Tensor) -> Tensor:
        return self.features(x).square().sum(-1)
