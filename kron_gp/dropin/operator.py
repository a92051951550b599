"""A compiled kernel on its rows, as a `LinearOperator`. Its factors take the same forms as a `GridGP`'s."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import IndexKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator, KroneckerProductLinearOperator
from torch import Tensor

from ..inference.problem import Prior, can_run_together
from ..internals import own_tensors, with_tensors
from ..kernels.expression import Summand, expand, multiplied
from ..kernels.given import output_noise
from ..kernels.layout import OnRows, RecentRows, on_rows
from ..kernels.separable import separable_parts
from ..kernels.substitution import in_float64, tracked_tensors
from ..linalg import autodiff
from ..linalg.deferred import refusing
from ..linalg.engines.cost import LONGEST_EIGEN
from ..linalg.factors.tabulated import TabulatedFactor
from ..linalg.members import BatchMember
from ..linalg.planning.history import History
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import joint_options
from ..linalg.system import System
from ..operators.base import Cells, deviations
from ..operators.base import expand as expanded
from ..operators.exact import Dense, announce_dense
from ..operators.pooled import Pooled, occupied
from ..operators.systems import SystemOperator
from . import explicit

_DIFFERENTIABLE_DRAWS = 4096  # rows, where draws need the root of the whole matrix


def _tracked(compiled: OnRows) -> list[Tensor]:
    """The tensors that gradients flow into."""
    held = [compiled.x]
    for summand in compiled.summands:
        held += [*summand.scales, *(tensor for atom in summand.atoms for tensor in tracked_tensors(atom.kernel))]
    return list({id(tensor): tensor for tensor in held if tensor.requires_grad}.values())


def _holding(compiled: OnRows, values: dict[int, Tensor]) -> OnRows:
    """With `values` in place of the tensors with those ids."""

    def changed(summand: Summand) -> Summand:
        atoms = tuple(replace(atom, kernel=with_tensors(atom.kernel, values)) for atom in summand.atoms)
        return replace(summand, atoms=atoms, scales=tuple(values.get(id(scale), scale) for scale in summand.scales))

    return replace(compiled, summands=list(map(changed, compiled.summands)), x=values.get(id(compiled.x), compiled.x))


def options_of(summands: Sequence[Summand]) -> dict[str, Any]:
    """The `solver` and `logdet` that their kernels ask for."""
    options = joint_options([source.options for summand in summands for source in summand.sources])
    if any(getattr(options["solver"], name, None) for name in ("order", "inducing_points", "basis")):
        raise ValueError("StateSpace's order, inducing_points and basis change the model, so they need a GridGP.")
    return options


def history_of(compiled: OnRows) -> History:
    """It is kept with the rows, since operators are made anew for every call."""
    return compiled.rows.once(("history", compiled.grid), lambda: History(kept={}))


class KernelOperator(SystemOperator):
    """The matrix of `compiled`, plus a diagonal ``(*batch, 1 or rows)`` whose dtype is the operator's.

    `tensors` are those of `compiled` that have gradients. linear_operator may rebuild the operator with others.
    """

    absorbs = True

    def __init__(self, diag: Tensor, *tensors: Tensor, compiled: OnRows, held: tuple[int, ...]) -> None:
        if tuple(map(id, tensors)) != held:
            tensors = tuple(tensor.double() for tensor in tensors)
            compiled = _holding(compiled, dict(zip(held, tensors, strict=True)))
        self.compiled, self.diag_values, self.options = compiled, diag, options_of(compiled.summands)
        self._priors: dict[tuple[Any, ...], Prior] = {}
        super().__init__(diag, *tensors, compiled=compiled, held=tuple(map(id, tensors)))

    @staticmethod
    def of(compiled: OnRows, diag: Tensor) -> "KernelOperator":
        batch = torch.broadcast_shapes(diag.shape[:-1], *(leaf.batch for leaf in compiled.leaves))
        tensors = _tracked(compiled)
        return KernelOperator(expanded(diag, batch, 1), *tensors, compiled=compiled, held=tuple(map(id, tensors)))

    def _with(self, diag: Tensor) -> "KernelOperator":
        other = KernelOperator.of(self.compiled, diag)
        other._priors = self._priors
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.compiled.summands, self.compiled.x, self.diag_values)

    def _size(self) -> torch.Size:
        rows = len(self.compiled.x)
        return torch.Size([*self.diag_values.shape[:-1], rows, rows])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def _converted(self, convert: Callable[[Tensor], Tensor]) -> LinearOperator:
        """With another dtype, or on another device."""
        diag, compiled = convert(self.diag_values), self.compiled
        if diag.device == self.device:
            return self._with(diag)
        parts = [part for summand in compiled.summands for atom in summand.atoms for part in atom.kernel.modules()]
        held = [*_tracked(compiled), compiled.x, *(s for summand in compiled.summands for s in summand.scales)]
        moved = _holding(
            compiled, {id(t): t.to(diag.device) for t in (*held, *(t for p in parts for t in own_tensors(p)))}
        )
        return _restored(moved.summands, moved.x, diag)

    def to(self, *arguments: Any, **options: Any) -> LinearOperator:
        return self._converted(lambda tensor: tensor.to(*arguments, **options))

    def type(self, dtype: torch.dtype) -> LinearOperator:
        return self.to(dtype)

    def cpu(self) -> LinearOperator:
        return self._converted(Tensor.cpu)

    def cuda(self, device_id: Any = None) -> LinearOperator:
        return self._converted(lambda tensor: tensor.cuda(device_id))

    # Solves and products

    @cached_property
    def _kernel_batch(self) -> torch.Size:
        return torch.broadcast_shapes(*(leaf.batch for leaf in self.compiled.leaves))

    def _prior(self, member: BatchMember) -> Prior:
        member = member if self._kernel_batch else BatchMember()
        key = member.shape, member.start, member.count, torch.is_grad_enabled()
        if key not in self._priors:
            self._priors[key] = Prior.of(self.compiled.leaves, self.compiled.axes, member=member, **self.options)
        return self._priors[key]

    @property
    def _grid_size(self) -> int | None:
        together = can_run_together(self.compiled.leaves, self.compiled.axes, self.options["solver"])
        return math.prod(self.compiled.grid.shape) if together else None

    def _planned(self, member: BatchMember) -> tuple[Pooled, PlannedSystem]:
        grid, prior = self.compiled.grid, self._prior(member)
        pooled = Pooled(grid.index, member.each(self.diag_values, 1).double(), grid.shape)
        system = prior.system(pooled.grid_noise, pooled.mask.view(grid.shape), member)
        return pooled, prior.planned(system, history_of(self.compiled).for_call(torch.is_grad_enabled()))

    def _systems(self) -> list[tuple[slice, System]]:
        """Without noise or gaps, each with the members that it is for."""
        whole, zero = self._whole, self.compiled.axes[0].new_zeros(())
        alone = bool(self._kernel_batch) and self._grid_size is None
        runs = [range(number, number + 1) for number in range(whole.count)] if alone else [range(whole.count)]
        return [(slice(r.start, r.stop), self._prior(whole.run(r)).system(zero, None, whole.run(r))) for r in runs]

    def _matmul(self, rhs: Tensor) -> Tensor:
        x = rhs[:, None] if rhs.dim() == 1 else rhs
        operator, batch, columns = self._aligned(x)
        assert isinstance(operator, KernelOperator) and columns is not None
        grid, products = self.compiled.grid, []
        cells = Cells(grid.index).spread(columns[..., None], math.prod(grid.shape))
        for members, system in operator._systems():
            product = autodiff.product(system, cells[:, members].reshape(-1, *grid.shape))
            products.append(product.view(len(cells), -1, system.cells)[..., grid.index])
        result = torch.cat(products, 1).reshape(x.shape[-1], *batch, -1).movedim(0, -1).to(x.dtype)
        result = result + self.diag_values[..., None] * x
        return result[..., 0] if rhs.dim() == 1 else result

    def matmul(self, other: Any) -> Any:
        return (
            self._matmul(other)
            if torch.is_tensor(other) and other.shape[-2:][0] == self.shape[-1]
            else super().matmul(other)
        )

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """Exact at any size, and differentiable where the factors or the whole are short enough for a dense root."""
        factors = [factor for _, system in self._systems() for term in system.terms for factor in term.factors]
        short = all(not isinstance(f, TabulatedFactor) and f.shape[0] <= LONGEST_EIGEN for f in factors)
        if self.compiled.is_plain and short:
            return self._explicit.zero_mean_mvn_samples(num_samples)
        if not self.compiled.is_plain and self.shape[-1] <= _DIFFERENTIABLE_DRAWS:
            return Dense(self.to_dense()).zero_mean_mvn_samples(num_samples)
        with torch.no_grad():
            draws = [
                s.sample_prior(num_samples * (at.stop - at.start), None).view(num_samples, -1, s.cells)
                for at, s in self._systems()
            ]
        latent = torch.cat(draws, 1)[..., self.compiled.grid.index].view(num_samples, *self.shape[:-1]).to(self.dtype)
        latent = refusing(latent, _tracked(self.compiled), "Samples along so long an axis cannot be differentiated.")
        return latent + deviations(self.diag_values) * torch.randn_like(latent)

    # Entries

    @cached_property
    def _explicit(self) -> LinearOperator:
        """The same matrix with dense factors, for the rarer operations."""
        compiled = self.compiled
        if not compiled.is_plain:
            announce_dense(self.shape[-1], "since a term that lies off the grid was indexed.")
            return Dense(self.to_dense())
        sides = (compiled.axes, compiled.axes), (compiled.grid.index, compiled.grid.index)
        return explicit.selection(compiled.summands, compiled.grid.groups, *sides, self.dtype).add_diagonal(
            self.diag_values
        )

    def _diagonal(self) -> Tensor:
        return (
            explicit.diagonal(self.compiled.summands, self.compiled.x, self.compiled.x).to(self.dtype)
            + self.diag_values
        )

    def to_dense(self) -> Tensor:
        self._check_dense()
        side = explicit.Side(self.compiled.x, None if self.compiled.x.requires_grad else self.compiled.rows)
        matrix = explicit.dense(self.compiled.summands, side, side).to(self.dtype)
        return matrix + torch.diag_embed(self.diag_values.expand(self.shape[:-1]))

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, LinearOperator | None]:
        announce_dense(self.shape[-1], "for its eigenvectors.")
        return Dense(self.to_dense()).diagonalization()

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Any) -> Tensor:
        return self._explicit._get_indices(row_index, col_index, *batch_indices)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        """The same distinct rows on both sides keep the structure."""
        everyone = all(isinstance(index, slice) and index == slice(None) for index in batch_indices)
        numbers = torch.arange(self.shape[-1], device=self.device)
        rows, cols = numbers[row_index], numbers[col_index]
        if (everyone or not self._kernel_batch) and torch.equal(rows, cols) and not occupied(rows, len(numbers))[1]:
            diag = self.diag_values[batch_indices]
            diag = diag[..., rows] if diag.shape[-1] > 1 else diag
            if torch.equal(rows, numbers):
                return self._with(diag)
            if (
                len(rows)
                and (part := self._recompiled(self.compiled.summands, self.compiled.x[rows], diag)) is not None
            ):
                return part
        return self._explicit._getitem(row_index, col_index, *batch_indices)

    @property
    def linear_ops(self) -> tuple[LinearOperator, LinearOperator]:
        """Of a `MultitaskKernel`, the data's matrix and the tasks'. BoTorch's `KroneckerMultiTaskGP` asks for them."""
        summands, x = self.compiled.summands, self.compiled.x
        tasks = summands[0].atoms[-1]
        if not isinstance(tasks.kernel, IndexKernel) or len({summand.number for summand in summands}) > 1:
            raise AttributeError("Only the operator of one MultitaskKernel has linear_ops.")
        matrix = tasks.kernel.covar_matrix.to_dense().to(self.dtype)
        data = [replace(summand, atoms=summand.atoms[:-1]) for summand in summands]
        announce_dense(len(x) // matrix.shape[-1], "since the data's own matrix was asked for.")
        rows = explicit.Side(x[:: matrix.shape[-1]])
        return Dense(explicit.dense(data, rows, rows).to(self.dtype)), Dense(matrix)

    # Batches

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return self._with(expanded(self.diag_values, batch_shape, 1))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        if dim > len(self.batch_shape) - len(self._kernel_batch):
            return self._explicit._unsqueeze_batch(dim)
        return self._with(self.diag_values.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return (
            self._explicit._permute_batch(*dims)
            if self._kernel_batch
            else self._with(self.diag_values.permute(*dims, -1))
        )

    # Arithmetic

    def _with_diagonal(self, diag: Tensor) -> LinearOperator:
        return self._with(self.diag_values + diag)

    def _mul_constant(self, other: Any) -> LinearOperator:
        constant = torch.as_tensor(other, dtype=torch.float64, device=self.device)
        summands = multiplied([self.compiled.summands, [Summand(scales=(constant,))]])
        return KernelOperator.of(
            replace(self.compiled, summands=summands), self.diag_values * constant[..., None].to(self.dtype)
        )

    def _recompiled(self, summands: Sequence[Summand], x: Tensor, diag: Tensor) -> "KernelOperator | None":
        recent = next(source for summand in summands for source in summand.sources).recent_rows
        compiled = on_rows(summands, x, recent.find(x))
        return KernelOperator.of(compiled, diag) if isinstance(compiled, OnRows) else None

    def _beside(self, other: Any) -> tuple[list[Summand], Tensor, Tensor] | None:
        """If `other` is a kernel on as many rows: its summands, the rows with its columns added, and its diagonal."""
        other = getattr(other, "evaluated", other) if isinstance(other, LazyEvaluatedKernelTensor) else other
        if isinstance(other, KernelOperator) and other.matrix_shape == self.matrix_shape:
            summands, theirs, diag = other.compiled.summands, other.compiled.x, other.diag_values
        elif isinstance(other, LazyEvaluatedKernelTensor) and _is_plain(other, self.shape[-1]):
            with in_float64(other.kernel, snapshot=True) as kernel:
                summands = expand(kernel, tuple(range(other.x1.shape[-1])))
            theirs, diag = other.x1, self.diag_values.new_zeros(1)
        else:
            return None
        x, places = self.compiled.x, list[int]()
        for column in theirs.mT if theirs is not x else ():
            constant = not (x.requires_grad or theirs.requires_grad)
            same = (x == column[:, None]).all(0).nonzero()[:, 0].tolist() if constant else []
            x, places = (x, [*places, same[0]]) if same else (torch.cat([x, column[:, None]], 1), [*places, x.shape[1]])
        return [summand.moved(places) for summand in summands] if places else summands, x, diag

    def __add__(self, other: Any) -> Any:
        total = None
        if (beside := self._beside(other)) is not None:
            summands, x, diag = beside
            total = self._recompiled([*self.compiled.summands, *summands], x, self.diag_values + diag)
        elif isinstance(other, KroneckerProductLinearOperator) and not isinstance(other, DiagLinearOperator):
            total = self._with_task_noise(other)
        if total is None and isinstance(other, SystemOperator):
            announce_dense(self.shape[-1], "since two operators were added that are not on one grid.")
            total = Dense(self.to_dense() + other.to_dense())
        return super().__add__(other) if total is None else total

    def mul(self, other: Any) -> Any:
        beside = self._beside(other)
        if beside is not None and not any(diag.requires_grad or diag.any() for diag in (self.diag_values, beside[2])):
            summands, x, diag = beside
            product = self._recompiled(multiplied([self.compiled.summands, summands]), x, self.diag_values + diag)
            if product is not None:
                return product
        return super().mul(other)

    def _with_task_noise(self, noise: KroneckerProductLinearOperator) -> LinearOperator | None:
        """I ⊗ B, where every row has all the tasks, is one more term on the grid."""
        level, tasks = noise.linear_ops[0], noise.linear_ops[-1]
        compiled, outputs = self.compiled, (self.compiled.x.shape[1] - 1,)
        grid, numbers = compiled.grid, torch.arange(self.shape[-1], device=self.device) % tasks.shape[-1]
        fits = len(noise.linear_ops) == 2 and isinstance(level, ConstantDiagLinearOperator) and compiled.is_plain
        if not fits or outputs not in grid.groups or (compiled.x[:, -1] != numbers).any():
            return None
        if occupied(grid.index, math.prod(grid.shape))[1]:
            return None
        parts = output_noise((tasks.to_dense() * level.diag_values[..., None]).double(), grid.groups, outputs)
        if parts is None:
            return None
        summands = [*compiled.summands, parts[0]]
        return KernelOperator.of(replace(compiled, summands=summands), self.diag_values + parts[1].to(self.dtype))


def _is_plain(lazy: LazyEvaluatedKernelTensor, rows: int) -> bool:
    """Whether it is an ordinary kernel of that many rows against themselves."""
    square = lazy.x1.dim() == 2 and len(lazy.x1) == rows == lazy.shape[-1] and torch.equal(lazy.x1, lazy.x2)
    return square and not lazy.params and not lazy.last_dim_is_batch and not separable_parts(lazy.kernel)


def _restored(summands: list[Summand], x: Tensor, diag: Tensor) -> KernelOperator:
    compiled = on_rows(summands, x.detach(), RecentRows().find(x.detach()))
    assert isinstance(compiled, OnRows)
    return KernelOperator.of(compiled, diag)
