"""Cross-validation, with the folds as one batch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, check_count, refuse
from ..linalg import memory
from ..models.grid_gp import GridGP
from ..models.predictive import GaussianPredictive, JoinedPredictive, Predictive, predictive_of
from .fit import fit

_FOLD_VECTORS = 12  # of the size of y, that a fold holds beside its engine


@dataclass
class CrossValidation:
    """Each observation's prediction by the model without its fold. The scores have one value for each batch member.

    Attributes:
        y: the observations that were held out, NaN elsewhere.
        folds: each cell's fold, and -1 where it was never held out.
        predictive: their held-out distribution, shaped like `y`.
        variance_error: the Monte Carlo standard error of the field's variance; zero where it is exact.
    """

    y: Tensor
    folds: Tensor
    predictive: Predictive
    variance_error: Tensor
    axes: int

    @property
    def mean(self) -> Tensor:
        """Each cell's held-out mean."""
        return self.predictive.mean

    @property
    def variance(self) -> Tensor:
        """Each cell's held-out variance, with the noise."""
        return self.predictive.variance

    def _average(self, values: Tensor) -> Tensor:
        return values.masked_fill(self.y.isnan(), torch.nan).flatten(-self.axes).nanmean(-1)

    @property
    def rmse(self) -> Tensor:
        """The root of the mean squared error."""
        return self._average((self.y - self.mean).square()).sqrt()

    @cached_property
    def log_density(self) -> Tensor:
        """The mean log predictive density, in nats for each observation."""
        return self._average(self.predictive.log_prob(self.y))

    def covered(self, level: float) -> Tensor:
        """Check the intervals.

        Args:
            level: the probability that each central interval should hold its observation.

        Returns:
            The share of the observations that lie within theirs.
        """
        low, high = self.predictive.interval(level)
        return self._average(((low <= self.y) & (self.y <= high)).to(self.y.dtype))

    @cached_property
    def coverage(self) -> Tensor:
        """`covered` at 95%."""
        return self.covered(0.95)

    def __str__(self) -> str:
        rmse, density, coverage = (float(x.nanmean()) for x in (self.rmse, self.log_density, self.coverage))
        count = int(memory.count(~self.y.isnan()))
        return f"{count:,} held out: RMSE {rmse:.4g}, log density {density:.4g}, 95% intervals cover {coverage:.1%}"

    __repr__ = __str__


def _numbered(folds: Any, seen: Tensor, axes: int, seed: int) -> Tensor:
    """Each cell's fold, or -1."""
    if not isinstance(folds, bool) and hasattr(folds, "__index__") and not getattr(folds, "shape", ()):
        check_count("folds", folds, 2)
        order = torch.rand(seen.shape, generator=torch.Generator().manual_seed(seed), device="cpu").to(seen.device)
        ranks = order.masked_fill(~seen, 2).flatten(-axes).argsort().argsort()
        return (ranks % int(folds)).view(seen.shape).masked_fill(~seen, -1)
    numbers = as_tensor(folds, "folds").to(seen.device)
    if not numbers.dim():
        raise ValueError(f"folds must be a count of at least 2, or an array of integers, not {folds!r}.")
    check_broadcasts(numbers, seen.shape, "folds")
    refuse(~(numbers.double().frac() == 0), numbers, "folds", "a fold's number must be an integer")
    return torch.where(seen & (numbers.long() >= 0), numbers.long(), -1)


def _predictive(model: GridGP, y: Tensor, held: Tensor, refit: bool) -> tuple[Predictive, Tensor]:
    """From the data `y`, at the cells that were `held` out of them; and the variances' error. Both may have folds."""
    other = model.trainable_copy()
    other.set_train_data(y)
    if refit:
        fit(other, progress=False)
    with torch.no_grad():
        posterior = other.requires_grad_(False).predict()  # frozen, so that the folds share no uncertain weight
        own = (
            x.masked_fill(~held, 0).sum_to_size(model.y.shape)
            for x in (*posterior.marginals(), posterior.variance_error)
        )
        (mean, variance, error), never = own, held.sum_to_size(model.y.shape) == 0
        mean = mean.masked_fill(never, torch.nan)
        if not other.has_gaussian_noise:
            return predictive_of(mean, variance, other.likelihood), error
        return GaussianPredictive(
            mean, (variance + posterior.noise_variance()).masked_fill(never, torch.nan).to(y.dtype)
        ), error


def cross_validate(model: GridGP, folds: Any = 5, refit: bool = False, *, seed: int = 0) -> CrossValidation:
    """Predict each fold of a model's observations from the others. The model itself is left as it is.

    Args:
        model: a `GridGP`.
        folds: a count of random folds; or integers that broadcast to `y`, so that a site or a block can be a fold.
            Cells with a negative number are never held out.
        refit: whether each fold first fits the hyperparameters anew, from the model's. Otherwise they stay, and all
            folds are solved as one batch.
        seed: for random folds.

    Returns:
        Each cell's held-out prediction, and the scores.

    Raises:
        ValueError: if no observation is held out, or the likelihood is `Categorical`.
        MemoryError: if the folds do not fit in memory.

    Examples:
        >>> import numpy, kron_gp as kg
        >>> from gpytorch.kernels import RBFKernel
        >>> y = numpy.sin(numpy.arange(6)[:, None] + numpy.arange(20) / 3)
        >>> model = kg.GridGP([range(6), range(20)], y, kg.KroneckerKernel(RBFKernel(), RBFKernel()))
        >>> kg.cross_validate(model, numpy.arange(6)[:, None]).mean.shape  # each site in turn
        torch.Size([6, 20])
    """
    if not isinstance(model, GridGP) or model.sharding is not None:
        raise TypeError(f"cross_validate takes a GridGP that is not sharded, not this {type(model).__name__}.")
    model.require_one_field("cross_validate")
    y, axes = model.y.detach(), len(model.axes)
    numbers = _numbered(folds, model.observed_mask(), axes, seed)
    names = numbers[numbers >= 0].unique()
    if not len(names):
        raise ValueError("folds holds out no observation.")
    advice = "Use fewer folds, or leave_one_out()."
    memory.require(8 * _FOLD_VECTORS * len(names) * y.numel(), y.device, f"A batch of {len(names):,} folds", advice)
    held = numbers == names.view(-1, *[1] * y.dim())
    data = y.masked_fill(held, torch.nan)
    if refit:
        parts = [_predictive(model, fold, out, refit=True) for fold, out in zip(data, held, strict=True)]
        predictive: Predictive = JoinedPredictive([part[0] for part in parts], held.unbind(0))
        error = torch.stack([part[1] for part in parts]).sum(0)
    else:
        predictive, error = _predictive(model, data, held, refit=False)
    return CrossValidation(y.masked_fill(numbers < 0, torch.nan), numbers, predictive, error, axes)
