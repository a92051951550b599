"""A model's current state as plain numbers. Every kind of model makes a `Problem`, which inference solves."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..kernels.axis import runs_together
from ..kernels.covariance import Covariance, Leaf
from ..kernels.spans import Spans
from ..kernels.state_space import state_space_covariance
from ..likelihoods import LogConcave
from ..linalg.factors.sharded import ShardedFactor
from ..linalg.members import BatchMember
from ..linalg.planning.groups import in_groups
from ..linalg.planning.history import History
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import choose
from ..linalg.planning.solvers import Solver, StateSpace
from ..linalg.sharding import Sharding
from ..linalg.system import System, Term


@dataclass
class WarmStart(History):
    """What one evaluation leaves for the next. Newton's method adds its `mode`, and variational rounds `variances`."""

    mode: Tensor | None = None
    variances: Tensor | None = None

    def same_mask(self, mask: Tensor) -> Tensor:
        """The earlier tensor if it equals `mask`, so that facts of the gaps are found once. Else it starts afresh."""
        assert self.kept is not None
        if "mask" not in self.kept or not torch.equal(self.kept["mask"], mask):
            self.weights, self.mode, self.variances, self.kept = {}, None, None, {"mask": mask}
        return self.kept["mask"]


def can_run_together(leaves: Sequence[Leaf], axes: Sequence[Tensor], solver: Solver | None) -> bool:
    """Whether the members of a batch can share their calls."""
    if getattr(solver, "inducing_points", None) is not None:
        return False
    return all(
        leaf.separable and all(map(runs_together, leaf.factors, axes if leaf.own is None else leaf.own.axes))
        for leaf in leaves
    )


@dataclass
class Prior:
    """The covariance on the training grid of a run of batch members."""

    covariance: Covariance
    axes: Sequence[Tensor]
    solver: Solver | None
    logdet: str
    sharding: Sharding | None = None
    noise: Covariance = field(default_factory=lambda: Covariance([]))  # what is correlated of the observations' noise
    terms: list[Term] = field(init=False)
    noise_terms: list[Term] = field(init=False)
    left_out: Sequence[Term] = ()  # of the whole prior, if this is for one term of it
    _whole: "Prior | None" = None

    def __post_init__(self) -> None:
        sharding, self.noise_terms = self.sharding, self.noise.terms(self.axes)
        if sharding is None:
            self.terms = self.covariance.terms(self.axes)
            return
        whole = [sharding.points if axis == sharding.axis else points for axis, points in enumerate(self.axes)]
        self.terms = []
        for term in self.covariance.terms(whole):
            factors = list(term.factors)
            factors[sharding.axis] = ShardedFactor(factors[sharding.axis], sharding)
            self.terms.append(Term(term.scale, factors))

    @property
    def whole(self) -> "Prior":
        return self._whole or self

    def only(self, leaf: int) -> "Prior":
        """That of the user's term number `leaf`, to predict it alone."""
        if all(product.leaf == leaf for product in self.covariance.products):
            return self
        other, covariance = copy.copy(self), self.covariance.only(leaf)
        pairs = list(zip(covariance.products, self.terms, strict=True))
        other.covariance, other.terms = covariance, [Term(product.scale, term.factors) for product, term in pairs]
        other.left_out, other._whole = [term for product, term in pairs if product.leaf != leaf], self
        return other

    @staticmethod
    def of(
        leaves: Sequence[Leaf], axes: Sequence[Tensor], solver: Solver | None, logdet: str, member: BatchMember
    ) -> "Prior":
        noise = Covariance.of([leaf for leaf in leaves if leaf.summand.noise], member, axes[0])
        leaves = [leaf for leaf in leaves if not leaf.summand.noise]
        if isinstance(solver, StateSpace) and all(leaf.own is None for leaf in leaves):
            covariance, solver = state_space_covariance(leaves, axes, solver, member)
        else:
            covariance = Covariance.of(leaves, member, axes[0])
        return Prior(covariance, axes, solver, logdet, noise=noise)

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
        system = System([*self.terms, *self.noise_terms], noise, mask)
        system.run = member
        return system

    def planned(
        self, system: System, history: History | None = None, tolerance: float | None = None, steering: bool = False
    ) -> PlannedSystem:
        """`system` with its methods. `tolerance` and `steering` are as for a `Problem`."""
        choice = choose(system, self.solver, self.logdet, history, tolerance)
        choice.limits = replace(choice.limits, steering=steering)
        if self.noise_terms:  # the engines would take them for part of the field
            choice.exact = None
        return PlannedSystem(system, choice)


@dataclass
class Problem:
    """`y` and `mask` have the user's shape, ``(*batch, *grid)``, and `mean` broadcasts to it.

    axes: one for each factor of the `leaves`.
    noise: the Gaussian noise variance, with a dimension for each of `axes` and perhaps for the batch. None if the
        `likelihood` is another, which `inference` then says how to approximate.
    rest: terms of the log likelihood that the grid does not hold, ``(members, any)``, as the scatter among repeats.
    tolerance: the relative residual that will do for solves, if not the solver's.
    steering: whether the result only steers a fit, so that a direct method may work in float32.
    history: the model's own, which a costly solve reads and adds to.
    """

    leaves: list[Leaf]
    axes: Sequence[Tensor]
    spans: Spans
    y: Tensor
    mask: Tensor
    mean: Tensor
    likelihood: Any
    noise: Tensor | None
    solver: Solver | None
    logdet: str
    inference: str = "laplace"
    sharding: Sharding | None = None
    rest: Tensor | None = None
    tolerance: float | None = None
    steering: bool = False
    history: History | None = None
    tracked: bool = field(default_factory=torch.is_grad_enabled)  # priors are built later, but as if now

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.y.shape[: -len(self.spans.shape)])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def is_gaussian(self) -> bool:
        return not isinstance(self.likelihood, LogConcave)

    def together(self) -> AbstractContextManager[None]:
        """On a sharded grid, an error within this is raised on every rank."""
        return nullcontext() if self.sharding is None else self.sharding.together()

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
        return any(leaf.batch for leaf in self.leaves)

    @property
    def runs_together(self) -> bool:
        return can_run_together(self.leaves, self.axes, self.solver) and not getattr(self.likelihood, "classes", 0)

    def prior(self, members: range = range(1)) -> Prior:
        """The same one for any `members`, if the kernel has no batch."""
        key = members if self.has_own_priors else None
        if key not in self._priors:
            with torch.set_grad_enabled(self.tracked):
                self._priors[key] = self._new_prior(BatchMember() if key is None else self.whole.run(members))
        return self._priors[key]

    def _new_prior(self, member: BatchMember) -> Prior:
        if self.sharding is None:
            return Prior.of(self.leaves, self.axes, self.solver, self.logdet, member)
        covariance = Covariance.of(self.leaves, member, self.axes[0], square_roots=True)
        return Prior(covariance, self.axes, self.solver, self.logdet, self.sharding)

    @property
    def priors(self) -> list[Prior]:
        """One for each batch member."""
        return [self.prior(range(number, number + 1)) for number in range(self.whole.count)]

    def planned(self, members: range, system: System, warm: WarmStart | None) -> PlannedSystem:
        """The `system` of those `members` with its methods. The `warm` start of a fit takes the history's place."""
        history: History | None = warm
        if self.history is not None and self.tolerance is None:  # a rough answer would show where it started
            history = self.history.for_call(self.tracked) if warm is None else warm
            history.weights, history.steps = self.history.weights, self.history.steps
        return self.prior(members).planned(system, history, self.tolerance, self.steering)

    def groups(
        self, system_of: Callable[[range], System], warm: WarmStart | None, *, likelihood: bool, posterior: bool
    ) -> Iterator[tuple[range, Prior, PlannedSystem]]:
        """The runs of members that are solved together, each with its plan."""

        def plan(members: range) -> tuple[Prior, PlannedSystem]:
            return self.prior(members), self.planned(members, system_of(members), warm)

        together = self.whole.count > 1 and self.runs_together
        sizes = self.whole.count, math.prod(self.shape), self.y.device
        return in_groups(plan, *sizes, likelihood=likelihood, posterior=posterior, together=together)


# A model's present state. Given the `WarmStart` of a fit, what cannot change during one is found only once.
Pose = Callable[[WarmStart | None], Problem]
