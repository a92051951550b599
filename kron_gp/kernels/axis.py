"""One term's kernel along one axis, as factors in whichever form multiplies fastest."""

import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from gpytorch import kernels
from torch import Tensor

from ..linalg.factors.banded import BandedFactor
from ..linalg.factors.base import DenseFactor, Factor
from ..linalg.factors.block_of import BlockOfFactor
from ..linalg.factors.low_rank import LowRankFactor
from ..linalg.factors.markov import MarkovFactor
from ..linalg.factors.sparse import SparseFactor
from ..linalg.factors.toeplitz import ToeplitzFactor
from ..linalg.process import Process, Timeline
from . import evaluation, sde
from .compact import CompactKernel, neighbours
from .sphere import SphereKernel

# Axis lengths above which the structured forms beat a dense product.
BLOCKED_FROM = 512
TOEPLITZ_FROM = 2048


@dataclass
class BatchMember:
    """A place in the model's batch. Members share `evaluated`, so that a batched kernel is evaluated once."""

    shape: tuple[int, ...] = ()
    place: tuple[int, ...] = ()
    evaluated: dict[tuple[int, ...], tuple[Tensor, ...]] = field(default_factory=dict)

    @staticmethod
    def all(shape: Sequence[int]) -> list["BatchMember"]:
        shared = BatchMember().evaluated
        return [BatchMember(tuple(shape), place, shared) for place in itertools.product(*map(range, shape))]

    def pick(self, tensor: Tensor, trailing: int) -> Tensor:
        if tensor.dim() == trailing:
            return tensor
        return tensor.expand(*self.shape, *tensor.shape[tensor.dim() - trailing :])[self.place]

    def scalar(self, parameter: Tensor, trailing: int) -> Tensor:
        return self.pick(parameter, trailing).reshape(()).double()

    def matrix(self, kernel: kernels.Kernel, x1: Tensor, x2: Tensor) -> Tensor:
        if not self.shape:
            return evaluation.matrix(kernel, x1, x2)
        key = (id(kernel), id(x1), id(x2))
        if key not in self.evaluated:  # holding the inputs keeps their ids from being reused
            self.evaluated[key] = (evaluation.matrix(kernel, x1, x2), x1, x2)
        return self.pick(self.evaluated[key][0], 2)


class AxisKernel(ABC):
    @abstractmethod
    def factor(self, x: Tensor) -> Factor: ...

    @abstractmethod
    def diagonal(self, x: Tensor) -> Tensor: ...

    def cross(self, new: Tensor, old: Tensor) -> Factor:
        return _corner(self.factor(torch.cat([old, new])), old)


def _corner(whole: Factor, old: Tensor) -> Factor:
    """The new rows and old columns of a factor on the old points followed by the new."""
    places = torch.arange(whole.shape[0], device=old.device)
    return BlockOfFactor(whole, places[len(old) :], places[: len(old)])


class ExactAxis(AxisKernel):
    def __init__(self, kernel: kernels.Kernel, member: BatchMember, square_roots: bool = False) -> None:
        """`square_roots` rules out Toeplitz factors, whose root is wider than it is tall."""
        self.kernel, self.member, self.square_roots = kernel, member, square_roots

    def timeline(self, x: Tensor) -> Timeline | None:
        if x.shape[1] == 1:
            with contextlib.suppress(sde.NotMarkov):
                return Timeline(sde.to_process(self.kernel, self.member.scalar, x), x[:, 0])
        return None

    def _compact(self, x: Tensor) -> Factor | None:
        kernel, points = self.kernel, evaluation.widened(self.kernel, x)
        while type(kernel) is kernels.ScaleKernel:
            kernel = kernel.base_kernel
        points = points if kernel.active_dims is None else points.index_select(-1, kernel.active_dims)
        while type(kernel) in (SphereKernel, kernels.ScaleKernel):
            points, kernel = kernel.embed(points) if type(kernel) is SphereKernel else points, kernel.base_kernel
        if type(kernel) is not CompactKernel:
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
            return MarkovFactor(timeline)
        if (compact := self._compact(x)) is not None:
            return compact
        if len(x) <= TOEPLITZ_FROM or self.square_roots or not evaluation.is_stationary(self.kernel):
            return None
        if (regular := evaluation.lattice(x)) is None:
            return None
        return ToeplitzFactor(self.member.pick(evaluation.lattice_column(self.kernel, *regular), 1), regular[1])

    def factor(self, x: Tensor) -> Factor:
        timeline = self.timeline(x)
        factor = self._structured(x, timeline) or DenseFactor(self.member.matrix(self.kernel, x, x))
        factor.timeline, factor.times = timeline, x[:, 0] if x.shape[1] == 1 else None
        return factor

    def cross(self, new: Tensor, old: Tensor) -> Factor:
        if min(len(new), len(old)) > BLOCKED_FROM:
            both = torch.cat([old, new])
            if (whole := self._structured(both, self.timeline(both))) is not None:
                return _corner(whole, old)
        return DenseFactor(self.member.matrix(self.kernel, new, old))

    def diagonal(self, x: Tensor) -> Tensor:
        return self.member.pick(evaluation.pairs(self.kernel, x, x), 1)


class ProcessAxis(AxisKernel):
    """The covariance of a given process, which may only approximate the user's kernel."""

    def __init__(self, process: Process) -> None:
        self.process = process

    def factor(self, x: Tensor) -> Factor:
        return MarkovFactor(Timeline(self.process, x[:, 0]))

    def diagonal(self, x: Tensor) -> Tensor:
        return self.process.variance.expand(len(x))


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
