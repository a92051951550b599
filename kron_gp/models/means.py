"""Prior means on grids."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.means import ConstantMean, Mean, MultitaskMean, ZeroMean
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, refuse
from ..internals import kind_of, with_tensors
from ..kernels.rows import grid_rows
from ..kernels.substitution import keeping_float64
from ..migration import complete_state


class CovariateMean(Mean):
    """A prior mean of `bias + covariates @ weights`, for a `GridGP`.

    Posteriors allow for the uncertainty of the `weights` and the `bias`, unless those are frozen. Away from the
    training grid, pass the covariates there: `model.predict(axes, covariates=...)`.

    Args:
        covariates: `(..., p)`, which broadcasts to `(*grid, p)`. They may be NaN on a gap, whose predicted mean is then
            NaN too.

    Raises:
        ValueError: if they are infinite, or have no last dimension.
    """

    def __init__(self, covariates: Any) -> None:
        super().__init__()
        values = _checked(covariates)
        self.register_buffer("covariates", values)
        self.register_parameter("weights", torch.nn.Parameter(torch.zeros(values.shape[-1])))
        self.register_parameter("bias", torch.nn.Parameter(torch.zeros(())))

    def check(self, y: Tensor) -> None:
        """Refuse covariates that are unknown where `y` is observed."""
        unknown = self.covariates.isnan().any(-1).to(y.device)
        if unknown.any():
            check_broadcasts(unknown, y.shape, "covariates")
            refuse(unknown & ~y.isnan(), y, "y", "its covariates are NaN: they must be finite where y is observed")

    def forward(self, covariates: Tensor) -> Tensor:
        return self.bias.double() + covariates.double() @ self.weights.double()

    @property
    def learned(self) -> list[int]:
        """Which of the weights, with the bias last, are not frozen."""
        count = len(self.weights)
        return [*range(count * self.weights.requires_grad), *[count] * self.bias.requires_grad]

    def design(self, covariates: Any, shape: Sequence[int], learned: Sequence[int]) -> Tensor:
        """The `learned` columns of `covariates` and of ones, ``(columns, *shape)``; zero where they are unknown."""
        values = torch.nn.functional.pad(_checked(covariates).to(self.weights.device).nan_to_num(), (0, 1), value=1)
        return values[..., list(learned)].expand(*shape, -1).movedim(-1, 0)

    def prior_precision(self, learned: Sequence[int]) -> Tensor:
        """Minus the curvature of any log priors on the `learned` weights."""
        point = torch.cat([self.weights, self.bias[None]]).detach().double()

        def penalty(at: Tensor) -> Tensor:
            moved = with_tensors(self, {id(self.weights): at[:-1], id(self.bias): at[-1]})
            priors = (prior.log_prob(closure(owner)).sum() for _, owner, prior, closure, _ in moved.named_priors())
            return -sum(priors, 0 * at.square().sum())

        return torch.autograd.functional.hessian(penalty, point)[list(learned)][:, list(learned)]


class OutputMean(ConstantMean):
    """`constant` plus each output's own offset. `shape` is that of the grid, with ones but along the outputs."""

    def __init__(self, shape: Sequence[int], column: int) -> None:
        super().__init__()
        self.column = column
        self.offsets = torch.nn.Parameter(torch.zeros(tuple(shape)), requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) + self.offsets.flatten()[x[..., self.column].long()]

    def part(self, means: Tensor) -> None:
        self.offsets.requires_grad_().data.copy_(means.view_as(self.offsets))
        self.raw_constant.requires_grad_(False)  # or float32 would lose a small output beside a large one

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        complete_state(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *arguments)


def _checked(covariates: Any) -> Tensor:
    values = as_tensor(covariates, "covariates").double()
    if values.dim() < 2:
        raise ValueError(f"covariates must have shape (..., p), with p last, but has {tuple(values.shape)}.")
    refuse(values.isinf(), values, "covariates", "they must be finite, or NaN on a gap")
    return values


def mean_values(mean: Mean, axes: Sequence[Tensor], scattered: bool = False, covariates: Any = None) -> Tensor:
    """Broadcastable to ``(*batch, *grid)``, or to ``(*batch, n)`` for points split into `axes`."""
    shape = (len(axes[0]),) if scattered else tuple(map(len, axes))
    if isinstance(mean, CovariateMean):
        # In training, an unknown covariate lies on a gap, where only its gradient could do harm.
        values = mean.covariates.nan_to_num() if covariates is None else _checked(covariates).to(axes[0].device)
        if values.shape[-1] != len(mean.weights):
            raise ValueError(
                f"covariates has {values.shape[-1]} columns, but the mean has {len(mean.weights)} weights."
            )
        check_broadcasts(values, (*values.shape[: -len(shape) - 1], *shape, values.shape[-1]), "covariates", "the grid")
        return mean(values)
    if covariates is not None:
        raise ValueError("covariates apply only to a model whose mean is a CovariateMean.")
    if kind_of(mean) is ZeroMean:
        return axes[0].new_zeros(())
    if kind_of(mean) is OutputMean and not scattered:
        along = [-1 if size > 1 else 1 for size in mean.offsets.shape]
        return mean.constant.double() + mean.offsets.double().flatten()[axes[along.index(-1)][:, 0].long()].view(along)
    if kind_of(mean) is ConstantMean:
        return mean.constant.double().reshape(*mean.constant.shape, *[1] * len(shape))
    if isinstance(mean, MultitaskMean):
        raise ValueError("A GridGP's mean gives one value for each cell. Read the output's number from its column.")
    rows = torch.cat(list(axes), 1) if scattered else grid_rows(axes)
    with keeping_float64():
        values = mean(rows)
    if values.shape[-1:] != rows.shape[:1]:
        raise ValueError(f"mean must give one value for each of {len(rows):,} rows, but gave {tuple(values.shape)}.")
    return values.double().unflatten(-1, shape)
