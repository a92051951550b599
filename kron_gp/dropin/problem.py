"""An ordinary GPyTorch model as the `Problem` on a grid that inference solves."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_dense
from torch import Tensor

from ..checks import refuse
from ..inference.classes import by_class
from ..inference.problem import Problem, WarmStart
from ..internals import is_interleaved
from ..kernels.expression import Atom, Summand
from ..kernels.given import GivenKernel
from ..kernels.layout import OnRows, Rows, on_rows
from ..kernels.spans import Spans
from ..kernels.substitution import keeping_float64
from ..likelihoods import ByOutput, Categorical, LogConcave
from ..linalg import memory
from ..operators.base import own_batch
from ..operators.composed import Rescaled, combined, exactly
from ..operators.exact import Dense, announce_dense
from ..operators.pooled import Pooled, occupied
from .assembly import Expression
from .cells import OnCells
from .lazy import Source
from .operator import KernelOperator, history_of, options_of


def flattened(distribution: MultivariateNormal, target: Tensor) -> Tensor:
    """`target` in the order of the covariance's rows."""
    if len(distribution.event_shape) == 1:
        return target
    return (target if distribution.loc.equal(distribution.mean.flatten(-2)) else target.mT).flatten(-2)


def observed_part(marginal: MultivariateNormal, target: Tensor) -> tuple[Any, Tensor]:
    """The covariance and the residuals, without the rows that `observation_nan_policy("mask")` drops."""
    covariance, residuals = (
        marginal.lazy_covariance_matrix.evaluate_kernel(),
        flattened(marginal, target) - marginal.loc,
    )
    missing = target.isnan().any() and flattened(marginal, target).isnan().reshape(-1, residuals.shape[-1]).any(0)
    if not torch.is_tensor(missing) or not missing.dim():
        return covariance, residuals
    if gpytorch.settings.observation_nan_policy.value() != "mask":
        raise ValueError("The training targets hold NaN. Drop those rows: KroneckerKernel finds the gaps itself.")
    seen = (~missing).nonzero()[:, 0]
    return covariance._getitem(seen, seen, *[slice(None)] * len(covariance.batch_shape)), residuals[..., seen]


def _on_one_axis(matrix: Tensor) -> OnRows:
    """Any covariance `matrix`, as a grid of one axis."""
    numbers = torch.arange(matrix.shape[-1], dtype=torch.float64, device=matrix.device)[:, None]
    compiled = on_rows([Summand((Atom(GivenKernel(matrix.double()), (0,), True),))], numbers, Rows(numbers))
    assert isinstance(compiled, OnRows)
    return compiled


def _compiled(covariance: Any, purpose: str) -> tuple[OnRows, Tensor]:
    """The `covariance` on its grid, and the diagonal that it has beside."""
    covariance = combined(covariance)
    if isinstance(covariance, KernelOperator):
        return covariance.compiled, covariance.diag_values.double()
    if not isinstance(covariance, Dense):
        announce_dense(covariance.shape[-1], f"since {purpose} needs a kernel on one grid.")
    memory.require(
        48 * covariance.shape.numel(), covariance.device, f"A dense covariance of {covariance.shape[-1]:,} rows"
    )
    matrix = to_dense(covariance)
    return _on_one_axis(matrix), matrix.new_zeros(1).double()


def on_its_grid(covariance: Any) -> OnRows:
    """The prior `covariance` of a `laplace_problem`, compiled."""
    return _compiled(covariance, "the Laplace approximation")[0]


def _problem(compiled: OnRows, mask: Tensor, mean: Tensor, likelihood: Any, **more: Any) -> Problem:
    """The targets are zero, since `mean` or `likelihood` holds them."""
    spans, y = Spans.apart(compiled.grid.shape), mean.new_zeros(()).expand(mask.shape)
    options = options_of(compiled.summands)
    return Problem(compiled.leaves, compiled.axes, spans, y, mask, mean, likelihood, **options, **more)


def gaussian_problem(covariance: Any, residuals: Tensor, likelihood: Any = None) -> Problem:
    """Of `residuals` ``(*batch, rows)`` with that `covariance`, noise included."""
    rest = []
    if isinstance(covariance, Rescaled):
        if covariance.amplitudes is not None:
            rest = [-covariance.amplitudes.abs().log().expand(residuals.shape).reshape(-1, residuals.shape[-1])]
        covariance, residuals = covariance.inner, covariance.inward(residuals[..., None])[..., 0]
    compiled, noise = _compiled(covariance, "fitting")
    grid, batch = compiled.grid, torch.broadcast_shapes(covariance.batch_shape, residuals.shape[:-1])
    noise = own_batch(noise, 1)
    pooled = Pooled(grid.index, noise.expand(*batch, -1).flatten(0, -2) if noise.dim() > 1 else noise, grid.shape)
    columns = residuals.double().expand(*batch, -1).reshape(batch.numel(), -1)
    means = pooled.pool(columns)
    rest += [pooled.log_density_within(columns, means)] if pooled.repeats else []
    return _problem(
        compiled,
        pooled.mask.view(grid.shape).expand(*batch, *grid.shape),
        -means.view(*batch, *grid.shape),
        likelihood,
        noise=pooled.grid_noise.unflatten(0, batch) if noise.dim() > 1 else pooled.grid_noise,
        history=history_of(compiled),
        rest=torch.cat([part.expand(len(columns), -1) for part in rest], 1) if rest else None,
    )


def _class_problem(compiled: OnRows, mean: Tensor, targets: Tensor, likelihood: Categorical) -> Problem:
    """`mean` is ``(*batch, classes, rows)``, or one for all classes."""
    grid, classes, cells = compiled.grid, likelihood.classes, math.prod(compiled.grid.shape)
    if any(leaf.batch not in ((), targets.shape[:-1]) for leaf in compiled.leaves):
        raise ValueError("The classes of a Categorical share one kernel. Give only the mean a batch of classes.")
    if mean.dim() > 1 and mean.shape[-2] not in (1, classes):
        raise ValueError(f"The prior's mean must be (..., {classes} classes, rows), not {tuple(mean.shape)}.")
    labels = likelihood.indicators(targets, -2)
    counts = labels.new_zeros(*labels.shape[:-1], cells).index_add_(-1, grid.index, labels)
    rows = torch.bincount(grid.index, minlength=cells).clamp_min(1)
    means = mean.new_zeros(*mean.shape[:-1], cells).index_add(-1, grid.index, mean) / rows
    if not torch.allclose(means[..., grid.index], mean):
        raise ValueError("With a Categorical, rows that the kernel cannot tell apart must have the same mean.")
    seen = (counts.sum(-2) > 0).unflatten(-1, grid.shape)
    plain = _problem(compiled, seen, means, likelihood, noise=None)
    return by_class(plain, counts.unflatten(-1, grid.shape), means.unflatten(-1, grid.shape))


def laplace_problem(
    covariance: Any, mean: Tensor, targets: Tensor, likelihood: LogConcave, rows: Tensor | None
) -> Problem:
    """Of `targets` under `likelihood`, given the prior's `mean` and `covariance` on the `rows`."""
    if isinstance(likelihood, ByOutput) and rows is not None:
        likelihood = likelihood.on_rows(rows)
    refuse(targets.isinf(), targets, "y", "values must be finite")
    likelihood.check(targets.double())
    if mean.shape[-1] != covariance.shape[-1]:
        raise ValueError("The Laplace approximation takes one output for each row. Number tasks in a column.")
    count = mean.shape[-1]
    compiled, diagonal = _compiled(covariance, "the Laplace approximation")
    if diagonal.any():
        announce_dense(count, "since the Laplace approximation needs a prior with no diagonal added.")
        compiled = _on_one_axis(to_dense(covariance))
    if isinstance(likelihood, Categorical):
        return _class_problem(compiled, mean.double(), targets.double(), likelihood)
    grid, batch = compiled.grid, torch.broadcast_shapes(covariance.batch_shape, mean.shape[:-1], targets.shape[:-1])
    mean, counts = mean.double().expand(*batch, count), torch.bincount(grid.index, minlength=math.prod(grid.shape))
    means = mean.new_zeros(*batch, len(counts)).index_add(-1, grid.index, mean) / counts.clamp_min(1)
    cells = OnCells(likelihood, targets.expand(*batch, count), mean - means[..., grid.index], grid.index, grid.shape)
    shared = occupied(grid.index, math.prod(grid.shape))[0].view(grid.shape).expand(*batch, *grid.shape)
    mask = shared if cells.seen.all() else cells.pooled(torch.ones_like(cells.targets)) > 0
    return _problem(compiled, mask, means.view(mask.shape), cells, noise=None)


def problem_of(model: Any, warm: WarmStart | None = None) -> Problem:
    """The `Pose` of an `ExactGP` or a `LaplaceGP` in train mode, with float64 parameters and data."""
    with torch.enable_grad(), keeping_float64():  # rows that move are then always known to, and keep their numbers
        prior = model(*model.train_inputs)
    covariance, source = prior.lazy_covariance_matrix, Source.of(prior.lazy_covariance_matrix)
    if source is not None:  # the model's own kernel and no copy, so that a start can be given to it
        covariance = Expression(source.kernel, source.rows, source.rows, source.params).operator()
    mean = prior.mean if torch.is_grad_enabled() else prior.mean.detach()
    if isinstance(model.likelihood, LogConcave):
        problem = laplace_problem(covariance, mean, model.train_targets, model.likelihood, model.train_inputs[0])
    else:
        options = {"interleaved": is_interleaved(prior)} if len(prior.event_shape) > 1 else {}
        marginal = model.likelihood(type(prior)(mean, covariance, **options), *model.train_inputs)
        covariance, residuals = observed_part(marginal, model.train_targets)
        problem = gaussian_problem(exactly(covariance), residuals, model.likelihood)
    if added := [term.loss(*model.train_inputs).sum() for term in model.added_loss_terms()]:
        share = (torch.stack(added).sum() / problem.whole.count).expand(problem.whole.count, 1)
        problem.rest = share if problem.rest is None else torch.cat([problem.rest, share], 1)
    if warm is not None and warm.kept is not None:
        problem.mask = warm.same_mask(problem.mask)
    return problem


@contextlib.contextmanager
def training_in_float64(model: Any) -> Iterator[None]:
    """Train mode, with float64 data and buffers beside the parameters. Each is put back afterwards."""
    was_training = model.training
    model.train()
    inputs, targets = model.train_inputs, model.train_targets
    buffers = [(buffer, buffer.dtype) for buffer in model.buffers() if buffer.is_floating_point()]
    try:
        model.train_inputs = tuple(x.double() if x.is_floating_point() else x for x in inputs)
        model.train_targets = targets.double()
        for buffer, _ in buffers:
            buffer.data = buffer.data.double()
        yield
    finally:
        model.train_inputs, model.train_targets = inputs, targets
        for buffer, dtype in buffers:
            buffer.data = buffer.data.to(dtype)
        model.train(was_training)
