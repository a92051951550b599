"""Vecchia's likelihood on a sample of its conditionals: a cheap stand-in for the first steps of a fit on a map."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..inference.gaussian import Gaussian
from ..kernels import evaluation
from ..kernels.axis import ExactAxis
from ..kernels.covariance import leaves
from ..linalg import lapack, memory
from ..linalg.decompose import generator, not_definite
from ..linalg.engines.iterative import vecchia
from ..linalg.factors.base import Factor
from ..linalg.factors.tabulated import TabulatedFactor
from ..linalg.geometry import Geometry
from ..linalg.inverse_cholesky import group_rows, padded_cholesky
from ..linalg.kron import unravel
from ..linalg.members import BatchMember
from ..linalg.system import System
from ..models.grid_gp import GridGP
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


def _block_reader(kernel: Kernel, factor: Factor, x: Tensor, places: Tensor) -> tuple[Callable[[], Tensor], Tensor]:
    """A way to evaluate the distinct entries among `places` ``(q, k)``, and each entry's number ``(q, k, k)``."""
    rows, cols = torch.broadcast_tensors(places[:, :, None], places[:, None])
    distinct, numbers = factor.locate(rows, cols).unique(return_inverse=True)
    example = numbers.new_empty(len(distinct)).index_put_(
        (numbers.flatten(),), torch.arange(numbers.numel(), device=x.device)
    )
    rows, cols, axis = rows.flatten()[example], cols.flatten()[example], ExactAxis(kernel, BatchMember())
    if evaluation.by_differences(kernel) or isinstance(factor, TabulatedFactor):
        points = x if factor.coordinates is None else factor.coordinates
        return partial(axis.entries, points, points, rows, cols), numbers.int()
    return lambda: axis.factor(x).entries(rows, cols), numbers.int()


@dataclass
class _Entries:
    """All that the parameters decide. Noise and residuals are ``(q, k)``."""

    tables: list[list[Tensor]]  # for each term and axis, the first times the term's scale
    noise: Tensor
    residuals: Tensor
    log_prior: float


class Conditionals(Objective):
    """-Σ weight (z² / 2 + s), where a value's standardised error given its neighbours is z, and s its log deviation.

    With u the value's row of Uᵀ and b the solve for the earlier residuals r, its prediction moves by
    m = uᵀ (dC b - dr) deviations, and s by uᵀ dC u / 2. The slope is z m + (z² - 1) ds, and the Fisher information
    m² + 2 ds². Finite differences give dC and dr.
    """

    @torch.no_grad()
    def __init__(self, model: GridGP, system: System) -> None:
        super().__init__(model)
        geometry = Geometry(system)
        sets, levels = geometry.conditioning
        chosen, self._weights = _sampled(levels, _VALUES / geometry.group)
        self._absent, self._cells = sets[chosen] < 0, sets[chosen].clamp_min(0)
        # The sample leaves the maximum this uncertain, in nats, so there is no point in coming closer.
        self.pilot_tolerance = max(self.parameters.size * float(self._weights.mean()) / 8, 1.0)
        self._group, self._places = geometry.group, unravel(self._cells, system.shape)
        self._constant = -system.observed * math.log(2 * math.pi) / 2
        self._leaves, axes = leaves(model.kernel), model.as_problem().axes
        self._readers = [
            list(map(_block_reader, leaf.factors, term.factors, axes, self._places))
            for leaf, term in zip(self._leaves, system.terms, strict=True)
        ]
        width = self._cells.shape[1]
        self._chunks = memory.chunks(len(chosen), width**2, memory.working_set(system.device) / 4)

    @staticmethod
    @torch.no_grad()
    def of(model: GridGP) -> "Conditionals | None":
        """The stand-in, if the exact likelihood will be preconditioned by the same conditionals."""
        problem = model.as_problem()
        free = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
        if not model.has_gaussian_noise or problem.batch or model.sharding or not 0 < free <= _MOST_PARAMETERS:
            return None
        prior, system = problem.prior(), Gaussian(problem).system()
        if (
            prior.planned(system).choice.determinant[0].preconditioner != vecchia.LABEL
            or prior.covariance.approximations
        ):
            return None
        return Conditionals(model, system)

    def _entries(self) -> _Entries:
        problem, prior = self.model.as_problem(self.warm), log_prior(self.model)
        given = (problem.spans.values(problem.y), problem.spans.values(problem.mean), problem.noise())
        y, mean, noise = (x.expand(problem.shape)[tuple(self._places)].masked_fill(self._absent, 0) for x in given)
        tables = [[evaluate() for evaluate, _ in readers] for readers in self._readers]
        for leaf, term in zip(self._leaves, tables, strict=True):
            term[0] = term[0] * leaf.scale(BatchMember(), noise)
        return _Entries(tables, noise, y - mean, 0.0 if prior is None else float(prior))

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
        if not math.isfinite(value := entries.log_prior + self._constant - float(misfit)):
            raise not_definite()
        self._latest = entries, rows, solves, errors
        return Point(vector, value, 0.0, None, [])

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
                priors.append((moved.log_prior - entries.log_prior) / size)
            shifts, widenings = torch.stack(changes, 1)
            slopes = self._weights * (errors * shifts + (errors.square() - 1) * widenings)
            point.gradient = slopes.sum((1, 2)).cpu() + point.vector.new_tensor(priors)
            scores = (torch.cat([shifts, math.sqrt(2) * widenings], 2) * self._weights.sqrt()).flatten(1)
            self._information = (scores @ scores.mT).cpu()
        return point.gradient

    def curvature(self, point: Point, guess: Tensor | None = None) -> Tensor:
        """Of the point whose gradient was taken last. It takes no solve, and so needs no `guess`."""
        return self._information + torch.diag(self._prior_curvature(point.vector))
