"""A model's current state as plain numbers: what inference starts from."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels.axis import has_batch, runs_together
from ..kernels.covariance import Covariance, leaves
from ..kernels.nonseparable import SpectralDensityKernel
from ..kernels.spans import Spans
from ..kernels.state_space import state_space_covariance
from ..likelihoods.gaussian import noise_variance
from ..linalg.factors.sharded import ShardedFactor
from ..linalg.members import BatchMember
from ..linalg.planning.groups import in_groups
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
    variances: Tensor | None = None
    stalled: set[str] = field(default_factory=set)
    kept: dict[str, Any] | None = None  # for the methods' own use; None where results must not depend on the past


def can_run_together(kernel: Kernel, axes: Sequence[Tensor], solver: Solver | None) -> bool:
    if getattr(solver, "inducing_points", None) is not None:
        return False
    return all(
        not isinstance(leaf.kernel, SpectralDensityKernel) and all(map(runs_together, leaf.factors, axes))
        for leaf in leaves(kernel)
    )


@dataclass
class Prior:
    """The covariance on the training grid of a run of batch members."""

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

    def system(self, noise: Tensor, mask: Tensor | None, member: BatchMember | None = None) -> System:
        """`noise` broadcasts to the grid, after the batch of `member` if given, and may be anything on the gaps."""
        remainder, shape, batch = (
            self.covariance.remainder(self.axes),
            self.terms[0].shape,
            member.batch if member else (),
        )
        if remainder is not None or math.prod(noise.shape[-len(shape) :]) > 1:
            noise = noise.expand(*batch, *shape)
            noise = noise.contiguous() if mask is None else torch.where(mask, noise, 1)
            noise = noise if remainder is None else noise + remainder
        else:
            noise = noise.expand(*batch, *[1] * len(shape)).contiguous() if batch else noise.reshape(())
        system = System(self.terms, noise, mask)
        system.names = member.names if member else ()
        return system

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
    tracked: bool = field(default_factory=torch.is_grad_enabled)  # priors are built later, but as if now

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
    def whole(self) -> BatchMember:
        return BatchMember(self.batch, 0, math.prod(self.batch))

    @cached_property
    def _priors(self) -> dict[range | None, Prior]:
        return {}

    @cached_property
    def has_own_priors(self) -> bool:
        return has_batch(self.kernel)

    @property
    def runs_together(self) -> bool:
        return can_run_together(self.kernel, self.axes, self.solver)

    def prior(self, members: range = range(1)) -> Prior:
        """The same one for any `members`, if the kernel has no batch."""
        key = members if self.has_own_priors else None
        if key not in self._priors:
            with torch.set_grad_enabled(self.tracked):
                self._priors[key] = self._new_prior(BatchMember() if key is None else self.whole.run(members))
        return self._priors[key]

    def _new_prior(self, member: BatchMember) -> Prior:
        if self.sharding is None:
            return Prior.of(self.kernel, self.axes, self.solver, self.logdet, member)
        covariance = Covariance.of(self.kernel, member, self.axes[0], square_roots=True)
        return Prior(covariance, self.axes, self.solver, self.logdet, self.sharding)

    @property
    def priors(self) -> list[Prior]:
        """One for each batch member."""
        return [self.prior(range(number, number + 1)) for number in range(self.whole.count)]

    def groups(
        self, system_of: Callable[[range], System], warm: WarmStart | None, *, likelihood: bool, posterior: bool
    ) -> Iterator[tuple[range, Prior, PlannedSystem]]:
        """The runs of members that are solved together, each with its plan."""

        def plan(members: range) -> tuple[Prior, PlannedSystem]:
            return self.prior(members), self.prior(members).planned(system_of(members), warm)

        together = self.whole.count > 1 and self.runs_together
        sizes = self.whole.count, math.prod(self.shape), self.y.device
        return in_groups(plan, *sizes, likelihood=likelihood, posterior=posterior, together=together)
