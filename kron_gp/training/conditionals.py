"""Vecchia's likelihood on a sample of its conditionals: a cheap stand-in for the first steps of a fit on a map."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..inference.gaussian import Gaussian
from ..inference.problem import Pose, Problem
from ..kernels import evaluation
from ..kernels.axis import ExactAxis
from ..linalg import lapack, memory
from ..linalg.decompose import generator, not_definite
from ..linalg.factors.base import Factor
from ..linalg.factors.tabulated import TabulatedFactor
from ..linalg.geometry import Geometry, has_entries
from ..linalg.inverse_cholesky import group_rows, padded_cholesky
from ..linalg.kron import unravel
from ..linalg.members import BatchMember
from .objective import Objective, Point
from .parameters import log_prior

_VALUES = 12_000  # conditioned in the sample, about
_LEAST_GROUPS = 24  # from each level, since the few coarse ones hold what is known of the long range
_MOST_PARAMETERS = 40


def _sampled(levels: Tensor, wanted: float) -> tuple[Tensor, Tensor]:
    """About `wanted` of the groups, and how many each stands for."""
    chance = (_LEAST_GROUPS / torch.bincount(levels)[levels].double()).clamp(min(wanted / len(levels), 1), 1)
    chosen = (torch.rand(len(levels), generator=generator(levels.device), device=levels.device) < chance).nonzero()
    return chosen[:, 0], 1 / chance[chosen]


def _block_reader(
    kernel: Kernel, factor: Factor, x: Tensor, places: Tensor
) -> tuple[Callable[[Kernel], Tensor], Tensor]:
    """A way to evaluate such a kernel at the distinct pairs of `places` ``(q, k)``; and each pair's number."""
    rows, cols = torch.broadcast_tensors(places[:, :, None], places[:, None])
    distinct, numbers = factor.locate(rows, cols).unique(return_inverse=True)
    example = numbers.new_empty(len(distinct)).index_put_(
        (numbers.flatten(),), torch.arange(numbers.numel(), device=x.device)
    )
    rows, cols, member = rows.flatten()[example], cols.flatten()[example], BatchMember()
    if evaluation.by_differences(kernel) or isinstance(factor, TabulatedFactor):
        points = x if factor.coordinates is None else factor.coordinates
        return lambda now: ExactAxis(now, member).entries(points, points, rows, cols), numbers.int()
    return lambda now: ExactAxis(now, member).factor(x).entries(rows, cols), numbers.int()


@dataclass
class _Entries:
    """All that the parameters decide. Noise and residuals are ``(q, k)``."""

    tables: list[list[Tensor]]  # for each term and axis, the first times the term's scale
    noise: Tensor
    residuals: Tensor
    added: float  # the log priors, and what the grid does not hold of the likelihood


class Conditionals(Objective):
    """-Σ weight (z² / 2 + s), where a value's standardised error given its neighbours is z, and s its log deviation.

    With u the value's row of Uᵀ and b the solve for the earlier residuals r, its prediction moves by
    m = uᵀ (dC b - dr) deviations, and s by uᵀ dC u / 2. The slope is z m + (z² - 1) ds, and the Fisher information
    m² + 2 ds². Finite differences give dC and dr.
    """

    @torch.no_grad()
    def __init__(self, model: Any, pose: Pose | None = None) -> None:
        super().__init__(model, pose)
        problem = self.problem()
        system = Gaussian(problem).system()
        geometry = Geometry(system)
        sets, levels = geometry.conditioning
        chosen, self._weights = _sampled(levels, _VALUES / geometry.group)
        self._absent, self._cells = sets[chosen] < 0, sets[chosen].clamp_min(0)
        # The sample leaves the maximum this uncertain, in nats, so there is no point in coming closer.
        self.pilot_tolerance = max(self.parameters.size * float(self._weights.mean()) / 8, 1.0)
        self._group, self._places = geometry.group, unravel(self._cells, system.shape)
        self._constant = -system.observed * math.log(2 * math.pi) / 2
        self._readers = [
            list(map(_block_reader, leaf.factors, term.factors, problem.axes, self._places))
            for leaf, term in zip(problem.leaves, system.terms, strict=True)
        ]
        width = self._cells.shape[1]
        self._chunks = memory.chunks(len(chosen), width**2, memory.working_set(system.device) / 4)

    @staticmethod
    def can_stand_for(problem: Problem, parameters: int) -> bool:
        """Whether they apply to that `problem`, with so many free `parameters`."""
        plain = all(leaf.own is None and not leaf.summand.noise for leaf in problem.leaves)
        if not problem.is_gaussian or problem.batch or not plain or not 0 < parameters <= _MOST_PARAMETERS:
            return False
        return not problem.prior().covariance.approximations and has_entries(Gaussian(problem).system())

    def _entries(self) -> _Entries:
        problem, prior = self.problem(), log_prior(self.model)
        assert problem.noise is not None
        given = (problem.spans.values(problem.y), problem.spans.values(problem.mean), problem.noise)
        y, mean, noise = (x.expand(problem.shape)[tuple(self._places)].masked_fill(self._absent, 0) for x in given)
        tables = []
        for leaf, readers in zip(problem.leaves, self._readers, strict=True):
            first, *others = (evaluate(factor) for factor, (evaluate, _) in zip(leaf.factors, readers, strict=True))
            tables.append([first * leaf.scale(BatchMember(), noise), *others])
        added = sum(float(part.sum()) for part in (prior, problem.rest) if part is not None)
        return _Entries(tables, noise, y - mean, added)

    def _term_blocks(self, number: int, tables: Sequence[Tensor], chunk: slice) -> Tensor:
        numbers = [numbers[chunk] for _, numbers in self._readers[number]]
        entries = (table.index_select(0, at.flatten()) for table, at in zip(tables, numbers, strict=True))
        return reduce(Tensor.mul_, entries).view(numbers[0].shape)

    @torch.no_grad()
    def evaluate(self, vector: Tensor) -> Point:
        self.parameters.set(vector)
        entries, results = self._entries(), []
        earlier = entries.noise.new_ones(self._group, entries.noise.shape[1]).tril(
            entries.noise.shape[1] - self._group - 1
        )
        for chunk in self._chunks:
            blocks = reduce(Tensor.add_, (self._term_blocks(*term, chunk) for term in enumerate(entries.tables)))
            blocks.diagonal(dim1=1, dim2=2).add_(entries.noise[chunk])
            upper, failed = padded_cholesky(blocks, self._absent[chunk])
            errors = lapack.solve_triangular(upper.mT, entries.residuals[chunk, :, None], upper=False).mT
            solves = lapack.solve_triangular(upper, (errors * earlier).mT, upper=True).mT
            results.append(
                (*group_rows(upper, self._absent[chunk], self._group), errors[:, 0, -self._group :], solves, failed)
            )
        rows, deviations, errors, solves, failed = (torch.cat(column) for column in zip(*results, strict=True))
        misfit = torch.where(failed.any(), torch.nan, (self._weights * (errors.square() / 2 + deviations)).sum())
        if not math.isfinite(value := entries.added + self._constant - float(misfit)):
            raise not_definite()
        self._latest = entries, rows, solves, errors
        return Point(
            vector, vector.new_tensor(value), vector.new_zeros(()), vector.new_zeros((), dtype=torch.bool), None, []
        )

    def _changes(self, moved: _Entries) -> Tensor:
        """m and ds, ``(2, q, g)``, from the latest evaluation to `moved`."""
        entries, rows, solves, _ = self._latest
        pushed = rows * (moved.noise - entries.noise)[:, None]  # uᵀ dC
        for number, (old, new) in enumerate(zip(entries.tables, moved.tables, strict=True)):
            for axis in range(len(old)):
                difference = new[axis] - old[axis]
                # A GPU multiplies by zeros sooner than its host could learn that they are zeros.
                if not memory.on_cpu(difference.device) or difference.any():
                    tables = [*old[:axis], difference, *old[axis + 1 :]]
                    for chunk in self._chunks:
                        pushed[chunk].baddbmm_(rows[chunk], self._term_blocks(number, tables, chunk))
        shift = (pushed * solves).sum(2) - (rows @ (moved.residuals - entries.residuals)[..., None])[..., 0]
        return torch.stack([shift, pushed.mul_(rows).sum(2) / 2])

    @torch.no_grad()
    def gradient(self, point: Point) -> Tensor:
        """Call it before evaluating elsewhere."""
        if point.gradient is None:
            entries, errors = self._latest[0], self._latest[3]
            changes, priors = [], []
            for size in self.nudges(point.vector):
                moved = self._entries()
                changes.append(self._changes(moved) / size)
                priors.append((moved.added - entries.added) / size)
            shifts, widenings = torch.stack(changes, 1)
            slopes = self._weights * (errors * shifts + (errors.square() - 1) * widenings)
            point.gradient = slopes.sum((1, 2)).cpu() + point.vector.new_tensor(priors)
            scores = (torch.cat([shifts, math.sqrt(2) * widenings], 2) * self._weights.sqrt()).flatten(1)
            self._information = (scores @ scores.mT).cpu()
        return point.gradient

    def curvature(self, point: Point, guess: Tensor | None = None) -> Tensor:
        """Of the point whose gradient was taken last. It takes no solve, and so needs no `guess`."""
        return self._information + torch.diag(self._prior_curvature(point.vector))
