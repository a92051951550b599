"""A model's current state as plain numbers: what inference starts from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels.axis import BatchMember
from ..kernels.covariance import Covariance
from ..kernels.spans import Spans
from ..kernels.state_space import state_space_covariance
from ..likelihoods.gaussian import noise_variance
from ..linalg.factors.sharded import ShardedFactor
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import choose
from ..linalg.planning.solvers import Solver, StateSpace
from ..linalg.sharding import Sharding
from ..linalg.system import System, Term


@dataclass
class WarmStart:
    """What one evaluation leaves for the next, at nearby hyperparameters."""

    weights: dict[int, Tensor] = field(default_factory=dict)
    mode: Tensor | None = None
    stalled: set[str] = field(default_factory=set)
    kept: dict[str, Any] | None = None  # for the methods' own use; None where results must not depend on the past


@dataclass
class Prior:
    """One batch member's covariance on the training grid."""

    covariance: Covariance
    axes: Sequence[Tensor]
    solver: Solver | None
    logdet: str
    sharding: Sharding | None = None
    terms: list[Term] = field(init=False)

    def __post_init__(self) -> None:
        sharding = self.sharding
        if sharding is None:
            self.terms = self.covariance.terms(self.axes)
            return
        whole = [sharding.points if axis == sharding.axis else points for axis, points in enumerate(self.axes)]
        self.terms = []
        for term in self.covariance.terms(whole):
            factors = list(term.factors)
            factors[sharding.axis] = ShardedFactor(factors[sharding.axis], sharding)
            self.terms.append(Term(term.scale, factors))

    @staticmethod
    def of(kernel: Kernel, axes: Sequence[Tensor], solver: Solver | None, logdet: str, member: BatchMember) -> "Prior":
        if isinstance(solver, StateSpace):
            covariance, solver = state_space_covariance(kernel, axes, solver, member)
            return Prior(covariance, axes, solver, logdet)
        return Prior(Covariance.of(kernel, member, axes[0]), axes, solver, logdet)

    def system(self, noise: Tensor, mask: Tensor | None) -> System:
        """`noise` broadcasts to the grid, and may be anything on the gaps."""
        remainder = self.covariance.remainder(self.axes)
        if remainder is not None or noise.numel() > 1:
            noise = noise.expand(self.terms[0].shape)
            noise = noise.contiguous() if mask is None else torch.where(mask, noise, 1)
            return System(self.terms, noise if remainder is None else noise + remainder, mask)
        return System(self.terms, noise.reshape(()), mask)

    def planned(self, system: System, warm: WarmStart | None = None) -> PlannedSystem:
        choice = choose(system, self.solver, self.logdet, None if warm is None else warm.kept)
        if warm is not None:
            choice.stalled = warm.stalled
        return PlannedSystem(system, choice)


@dataclass
class Problem:
    """`y`, `mask` and `mean` have the user's shape, ``(*batch, *grid)``. `axes` has one axis for each factor."""

    axes: Sequence[Tensor]
    y: Tensor
    mask: Tensor
    mean: Tensor
    kernel: Kernel
    likelihood: Any
    solver: Solver | None
    logdet: str
    spans: Spans
    sharding: Sharding | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.y.shape[: -self.spans.groups[-1].stop])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def noise(self) -> Tensor:
        """The Gaussian noise variance, with a dimension for each of `axes` and perhaps for the batch."""
        noise = self.spans.values(noise_variance(self.likelihood, self.y.shape, self.spans.groups[-1].stop))
        return noise.reshape((1,) * (len(self.axes) - noise.dim()) + noise.shape)

    def flat(self, x: Tensor) -> Tensor:
        """``(members, *grid)``."""
        return x if x.shape == (math.prod(self.batch), *self.shape) else x.expand(self.y.shape).reshape(-1, *self.shape)

    @cached_property
    def members(self) -> list[BatchMember]:
        return BatchMember.all(self.batch)

    @cached_property
    def priors(self) -> list[Prior]:
        """One for each batch member; the same one if the kernel has no batch."""
        if self.sharding is not None:
            covariance = Covariance.of(self.kernel, BatchMember(), self.axes[0], square_roots=True)
            return [Prior(covariance, self.axes, self.solver, self.logdet, self.sharding)]
        if not any(getattr(module, "batch_shape", ()) for module in self.kernel.modules()):
            return [Prior.of(self.kernel, self.axes, self.solver, self.logdet, BatchMember())] * math.prod(self.batch)
        return [Prior.of(self.kernel, self.axes, self.solver, self.logdet, member) for member in self.members]
