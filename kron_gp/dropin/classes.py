"""What a `LaplaceGP` with a `Categorical` likelihood predicts."""

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator import to_dense
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from ..inference.laplace import Laplace
from ..kernels.substitution import in_float64
from ..linalg import memory
from ..linalg.deferred import refusing
from ..operators.exact import Dense
from .assembly import Expression
from .lazy import Source
from .problem import laplace_problem, on_its_grid


def class_posterior(model: Any, inputs: list[Tensor], options: dict[str, Any]) -> MultitaskMultivariateNormal:
    """The joint posterior of the classes at the rows `inputs`. Its covariance is dense, for a solve with each entry."""
    classes, batch = model.likelihood.classes, model.train_targets.shape[:-1]
    with torch.no_grad(), in_float64(model.likelihood) as likelihood:
        prior, test = model.forward(*model.train_inputs, **options), model.forward(*inputs, **options)
        old, new = Source.of(prior.lazy_covariance_matrix), Source.of(test.lazy_covariance_matrix)
        if old is None or new is None:
            raise ValueError(
                "A LaplaceGP's forward must give MultivariateNormal(mean, kernel(x)), with lazy kernels on."
            )
        rows, points = (x.reshape(-1, *x.shape[-2:])[0] for x in (old.rows, new.rows))
        kernel = old.kernel
        with Expression.of(kernel, rows, rows, old.params) as expression:
            covariance = expression.operator()
        fields = Laplace(
            laplace_problem(covariance, prior.mean, model.train_targets, likelihood, None), model.warm_start
        ).condition()
        size, cells, skipped = (
            classes * len(points),
            fields[0].system.cells,
            gpytorch.settings.skip_posterior_variances.on(),
        )
        needed = 24 * len(points) * cells + (0 if skipped else 24 * size * (cells + len(fields) * size))
        memory.require(
            needed, rows.device, f"The joint posterior of {size:,} values", "Predict in parts, or use a GridGP."
        )
        with (
            Expression.of(kernel, points, rows, old.params) as between,
            Expression.of(kernel, points, points, old.params) as among,
        ):
            cross, own = (
                to_dense(x.operator()).double().expand(*batch, -1, -1).reshape(len(fields), len(points), -1)
                for x in (between, among)
            )
        index, identity, means, matrices = on_its_grid(covariance).grid.index, torch.eye(classes).to(own), [], []
        for field, near, block in zip(fields, cross, own, strict=True):
            on_cells = near.new_zeros(len(points), cells // classes).index_copy_(1, index, near)
            means.append(on_cells @ field.weights.view(classes, -1).mT)
            if not skipped:
                sides = field.system.restrict(
                    (on_cells[:, None, None] * identity[..., None]).view(size, *field.system.shape)
                )
                matrices.append(
                    torch.kron(block.contiguous(), identity)
                    - sides.flatten(1) @ field.planned.solver.solve(sides).flatten(1).mT
                )
        mean = (torch.stack(means).view(*batch, -1, classes) + test.mean.expand(*batch, classes, -1).mT).to(
            test.mean.dtype
        )
    tracked = [x for x in (*inputs, *model.parameters()) if x.requires_grad]
    mean = refusing(mean, tracked, "Predictions with a Categorical likelihood cannot be differentiated.")
    if skipped:
        return MultitaskMultivariateNormal(
            mean, ZeroLinearOperator(*batch, size, size, dtype=mean.dtype, device=mean.device)
        )
    matrix = torch.stack(matrices).view(*batch, size, size)
    return MultitaskMultivariateNormal(mean, Dense(((matrix + matrix.mT) / 2).to(mean.dtype)))
