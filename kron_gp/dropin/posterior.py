"""The posterior at test rows, without the test x train matrix.

Values come from a frozen float64 copy of the kernel, at the distinct rows. Gradients are worked out only when asked
for, a few rows at a time, from the live kernel; they are those of GPyTorch's own formulas.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..inference.field import Field
from ..inference.points import at_points
from ..inference.targets import Target
from ..inference.variance import affordable_variance
from ..kernels.layout import OnRows
from ..kernels.rows import distinct
from ..linalg import memory
from ..linalg.deferred import deferred, refusing
from ..linalg.errors import ApproximationWarning
from ..operators.base import deviations
from ..operators.exact import SMALL, Dense
from .assembly import Expression, with_tasks
from .lazy import Delegating, Source
from .training_data import TrainingData

_FEW = 256  # distinct rows, up to which each gets its own solve
_TABLE = 1024  # distinct rows, among which all covariances are worked out together
_REMEMBERED = 2**25  # entries of solved rows
_DIFFERENTIABLE_DRAWS = 4096  # rows


class AtRows:
    """Results have a row for each test row and task. Unless `detached`, gradients also reach C and the residuals."""

    def __init__(self, data: TrainingData, test: Source, detached: bool) -> None:
        self.data, self.test, self.detached, self.tracked = data, test, detached, torch.is_grad_enabled()
        self.rows = test.rows.detach().double()
        self.tasks = data.kernel.num_outputs_per_input(self.rows, self.rows)
        self.batch = torch.broadcast_shapes(data.batch, self.rows.shape[:-2])
        self.size = self.rows.shape[-2] * self.tasks

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_members", "_distinct")}

    # Values

    def _outputs(self, places: Tensor) -> Tensor:
        return (places[..., None] * self.tasks + torch.arange(self.tasks, device=places.device)).flatten(-2)

    @cached_property
    def _distinct(self) -> tuple[Tensor, Tensor]:
        """The distinct rows, and each result's place among their outputs, ``(*batch, size)``."""
        points, places = distinct(self.rows.flatten(0, -2))
        return points, self._outputs(places.view(self.rows.shape[:-1])).expand(*self.batch, -1)

    def _picked(self, values: Tensor) -> Tensor:
        return values.expand(*self.batch, -1).gather(-1, self._distinct[1])

    def _chunks(self, count: int) -> list[slice]:
        return memory.chunks(count, 2 * self.data.residuals.shape[-1] * self.tasks * self.data.batch.numel())

    def _cross(self, points: Tensor) -> LinearOperator:
        return self.data.between(points, self.data.rows).operator()

    def _solved(self, points: Tensor, cross: Tensor | None = None) -> Tensor:
        """C⁻¹ K*ᵀ as rows."""
        known, keys = self.data.solved_rows, [row.tobytes() for row in points.cpu().numpy()]
        found = [known.pop(key, None) for key in keys]
        if missing := [number for number, solved in enumerate(found) if solved is None]:
            cross = to_dense(self._cross(points)) if cross is None else cross
            wanted = cross.unflatten(-2, (len(points), -1))[..., missing, :, :].flatten(-3, -2)
            for number, solved in zip(
                missing, self.data.constant.solve(wanted.mT).mT.split(self.tasks, -2), strict=True
            ):
                found[number] = solved.clone()
        known.update(zip(keys, found, strict=True))  # type: ignore[arg-type]
        result = torch.cat([known[key] for key in keys], -2)
        while len(known) * result.numel() > _REMEMBERED * len(keys):
            del known[next(iter(known))]
        return result

    @cached_property
    def _members(self) -> list[tuple[Field, Target]] | None:
        """The grid's own posterior: for many rows, and for any once many have paid for it."""
        points = self._distinct[0]
        if (len(points) <= _FEW and not (self.data.has_fields and self.tasks == 1)) or self.data.grid is None:
            return None
        columns = [with_tasks(points, self.tasks)[:, list(group)] for group in self.data.grid.grid.groups]
        return [(field, at_points(field.prior, columns)) for field in self.data.fields]

    def _by_fields(self, work: Callable[[Field, Target], Tensor]) -> Tensor:
        assert self._members is not None
        results = [work(field, target).expand(len(field.members), -1) for field, target in self._members]
        return self._picked(torch.cat(results).view(*self.data.batch, -1))

    def _mean_on_union(self, points: Tensor) -> Tensor | None:
        """K* α by one product on the training rows and `points` together, if those form a grid."""
        both, weights = torch.cat([points, self.data.rows]), self.data.weights
        if not isinstance((expression := self.data.between(both, both)).compiled, OnRows):
            return None
        count = len(points) * self.tasks
        return (expression.operator() @ torch.nn.functional.pad(weights, (0, 0, count, 0)))[..., :count, 0]

    def _mean(self) -> Tensor:
        points = self._distinct[0]
        if self.rows.dim() == 2 and self._members is not None:
            return self._by_fields(Field.mean)
        if len(points) > SMALL and (mean := self._mean_on_union(points)) is not None:
            return self._picked(mean)
        means = [(self._cross(points[chunk]) @ self.data.weights)[..., 0] for chunk in self._chunks(len(points))]
        return self._picked(torch.cat(means, -1))

    def _variance(self) -> Tensor:
        if self._members is not None:
            return self._by_fields(_field_variance)
        points, explained = self._distinct[0], []
        for chunk in self._chunks(len(points)):
            cross = to_dense(self._cross(points[chunk]))
            explained.append((cross * self._solved(points[chunk], cross)).sum(-1))
        return self._picked(self.data.between(points, points).diagonal() - torch.cat(explained, -1))

    def _explained_among(self, rows: Tensor) -> Tensor:
        points, places = distinct(rows.flatten(0, -2))
        if len(points) > _TABLE and rows.dim() - 2 > len(self.data.batch) and len(rows) > 1:
            return torch.cat([self._explained_among(half) for half in rows.tensor_split(2)])
        cross = torch.cat([to_dense(self._cross(points[chunk])) for chunk in self._chunks(len(points))], -2)
        table = cross @ self._solved(points, cross).mT
        batch = torch.broadcast_shapes(self.data.batch, rows.shape[:-2])
        places = self._outputs(places.view(rows.shape[:-1])).expand(*batch, -1)
        pairs = (places[..., None] * table.shape[-1] + places[..., None, :]).flatten(-2)
        return ((table + table.mT) / 2).flatten(-2).expand(*batch, -1).gather(-1, pairs).view(*batch, self.size, -1)

    def _joint(self) -> Tensor:
        entries = self.batch.numel() * self.size**2 + self.size * self.data.residuals.numel()
        memory.require(32 * entries, self.rows.device, f"The joint covariance of {self.size:,} test points")
        return to_dense(self.data.between(self.rows, self.rows).operator()) - self._explained_among(self.rows)

    # Gradients

    @property
    def inputs(self) -> list[Tensor]:
        data, test = self.data, self.test
        inputs = [test.rows, *test.kernel.parameters(), *filter(torch.is_tensor, test.params.values())]
        if not self.detached:
            inputs += [*data.source.kernel.parameters(), data.residuals, *data.noise.representation()]
        return inputs

    def _live(self, rows: Tensor, others: Tensor) -> LinearOperator:
        """The live kernel. A batch of rows goes in as one list where it can, so that a long axis is evaluated once."""
        kernel, rows = self.test.kernel, rows.double()
        if others is self.data.rows and rows.dim() > 2 and not kernel.batch_shape:
            return Dense(
                to_dense(self._live(rows.flatten(0, -2), others)).view(*rows.shape[:-2], -1, len(others) * self.tasks)
            )
        with Expression.of(kernel, rows, others.double(), self.test.params) as expression:
            return expression.operator()

    def _solutions(self, chunk: slice) -> Tensor:
        """`_solved` for these test rows, ``(*batch, rows, training rows)``."""
        rows = self.rows[..., chunk, :]
        points, places = distinct(rows.flatten(0, -2))
        with torch.no_grad():
            solved = self._solved(points)
        places = self._outputs(places.view(rows.shape[:-1])).expand(*self.batch, -1)
        return solved.expand(*self.batch, -1, -1).gather(-2, places[..., None].expand(*places.shape, solved.shape[-1]))

    def _row_chunks(self) -> Iterator[tuple[slice, slice]]:
        for chunk in memory.chunks(
            self.rows.shape[-2], 4 * self.data.residuals.shape[-1] * self.tasks * self.batch.numel()
        ):
            yield chunk, slice(chunk.start * self.tasks, chunk.stop * self.tasks)

    def _mean_terms(self, upstream: Tensor, again: bool) -> Iterator[Tensor]:
        weights = self.data.weights
        if not self.detached:
            covariance, residuals = self.data.live()
            weights = covariance.solve(residuals.double()[..., None])
        for chunk, outputs in self._row_chunks():
            cross = self._live(self.test.rows[..., chunk, :], self.data.rows)
            yield (cross._matmul(weights)[..., 0] * upstream[..., outputs]).sum()

    def _explained(self, chunk: slice, again: bool, pair: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """With the derivatives of K* C⁻¹ K*ᵀ: the first alone by 2 K* S - Sᵀ C S, with S = C⁻¹ K*ᵀ held still."""
        cross = to_dense(self._live(self.test.rows[..., chunk, :], self.data.rows))
        if again:
            solver = self.data.constant if self.detached else self.data.live()[0]
            return pair(cross, solver.solve(cross.mT).mT)
        solved = self._solutions(chunk)
        return pair(2 * cross if self.detached else 2 * cross - self.data.live()[0]._matmul(solved.mT).mT, solved)

    def _variance_terms(self, upstream: Tensor, again: bool) -> Iterator[Tensor]:
        rows = self.test.rows.double()
        with Expression.of(self.test.kernel, rows, rows, self.test.params) as expression:
            variances = expression.diagonal()
        yield (variances * upstream).sum()
        for chunk, outputs in self._row_chunks():
            yield -(self._explained(chunk, again, lambda a, b: (a * b).sum(-1)) * upstream[..., outputs]).sum()

    def _joint_terms(self, upstream: Tensor, again: bool) -> Iterator[Tensor]:
        explained = self._explained(slice(None), again, lambda a, b: a @ b.mT)
        yield ((to_dense(self._live(self.test.rows, self.test.rows)) - (explained + explained.mT) / 2) * upstream).sum()

    def _result(self, value: Callable[[], Tensor], terms: Any, shape: Sequence[int]) -> Tensor:
        if not self.size:
            return self.rows.new_zeros(*self.batch, *shape)
        with torch.no_grad(), memory.full_precision():
            values = value()
        with torch.set_grad_enabled(self.tracked and torch.is_grad_enabled()):
            return deferred(values, self.inputs, terms)

    def mean(self) -> Tensor:
        return self._result(self._mean, self._mean_terms, [0])

    def variance(self) -> Tensor:
        return self._result(self._variance, self._variance_terms, [0])

    def joint(self) -> Tensor:
        return self._result(self._joint, self._joint_terms, [0, 0])

    def draws(self, count: int) -> Tensor | None:
        """Deviations from the mean by Matheron's rule, where that beats the joint covariance's root."""
        wanted = self.tracked and torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.inputs)
        if self.rows.dim() > 2 or self.size <= (_DIFFERENTIABLE_DRAWS if wanted else SMALL) or self._members is None:
            return None
        with torch.no_grad():
            runs = [
                torch.cat(list(field.deviations(target, count, None))).view(count, -1)
                for field, target in self._members
            ]
        values = torch.cat(runs, 1).view(count, *self.batch, -1)
        message = f"Joint samples at over {_DIFFERENTIABLE_DRAWS:,} points cannot be differentiated."
        return refusing(
            values.gather(-1, self._distinct[1].expand(count, *self.batch, -1)), self.inputs if wanted else [], message
        )


def _field_variance(field: Field, target: Target) -> Tensor:
    variance, error = affordable_variance(field, target)
    if not error.any():
        return variance
    warnings.warn(
        f"Variances at {target.size:,} points were sampled, with a mean relative error of "
        f"{float((error / variance.clamp_min(1e-300)).mean()):.1%}. Ask for fewer at a time to get exact ones.",
        ApproximationWarning,
        stacklevel=2,
    )
    return variance


class PosteriorCovariance(Delegating):
    """K** - K* C⁻¹ K*ᵀ + diag(noise). Nothing is computed until it is asked for."""

    def __init__(self, noise: Tensor, posterior: AtRows) -> None:
        super().__init__(noise, posterior=posterior)
        self.noise, self.posterior = noise, posterior
        self._results: dict[tuple[str, bool], Tensor] = {}

    def _once(self, name: str) -> Tensor:
        key = (name, torch.is_grad_enabled())
        if key not in self._results:
            known = self._results.get((name, True))
            self._results[key] = getattr(self.posterior, name)().to(self.dtype) if known is None else known.detach()
        return self._results[key]

    @property
    def evaluated(self) -> LinearOperator:
        return Dense(self._once("joint")).add_diagonal(self.noise)

    def _size(self) -> torch.Size:
        batch = torch.broadcast_shapes(self.posterior.batch, self.noise.shape[:-1])
        return torch.Size([*batch, self.posterior.size, self.posterior.size])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        return self._once("variance") + self.noise

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return self.evaluated._getitem(row_index, col_index, *batch_indices)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self.evaluated._unsqueeze_batch(dim)

    @property
    def requires_grad(self) -> bool:
        return self.posterior.tracked

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        other = PosteriorCovariance(self.noise + diag, self.posterior)
        other._results = self._results
        return other

    def __add__(self, other: Any) -> Any:
        return self.add_diagonal(other.diagonal()) if isinstance(other, DiagLinearOperator) else self.evaluated + other

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = self.posterior.draws(num_samples) if self.batch_shape == self.posterior.batch else None
        if draws is None:
            return self.evaluated.zero_mean_mvn_samples(num_samples)
        return draws.to(self.dtype) + deviations(self.noise) * torch.randn_like(draws, dtype=self.dtype)
