"""A likelihood of rows, as one of the grid cells that they lie in."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..likelihoods import LogConcave
from ..likelihoods.averaged import averaged
from ..likelihoods.base import least_curvature, possible


class OnCells(LogConcave):
    """The rows' likelihood, summed within each cell. `offset` is each row's prior mean less its cell's."""

    def __init__(
        self, likelihood: LogConcave, targets: Tensor, offset: Tensor, index: Tensor, shape: tuple[int, ...]
    ) -> None:
        super().__init__()
        self.likelihood, self.index, self.shape = likelihood, index, shape
        informative = likelihood.informative()
        self.seen = ~targets.isnan() if informative is None else ~targets.isnan() & informative
        self.targets = possible(targets, self.seen)
        self.offset = offset

    def on_rows(self, f: Tensor) -> Tensor:
        return f.flatten(-len(self.shape))[..., self.index] + self.offset

    def pooled(self, values: Tensor) -> Tensor:
        cells = values.new_zeros(*values.shape[:-1], math.prod(self.shape))
        return cells.index_add(-1, self.index, torch.where(self.seen, values, 0)).unflatten(-1, self.shape)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return self.pooled(self.likelihood.log_prob(self.targets, self.on_rows(f)))

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = self.likelihood.derivatives(self.targets, self.on_rows(f))
        return self.pooled(slope), self.pooled(curvature)

    def excess(self, y: Tensor, f: Tensor) -> Tensor | None:
        excess = self.likelihood.excess(self.targets, self.on_rows(f))
        return None if excess is None else self.pooled(excess)

    @property
    def unit(self) -> float | None:
        return self.likelihood.unit

    def linked(self) -> Tensor | bool:
        linked = self.likelihood.linked()
        return self.pooled(linked * torch.ones_like(self.targets)) > 0 if torch.is_tensor(linked) else linked

    def guess(self, y: Tensor) -> Tensor | None:
        guess = self.likelihood.guess(self.targets)
        if guess is None:
            return None
        return self.pooled(guess - self.offset.detach()) / self.pooled(torch.ones_like(guess)).clamp_min(1)

    def averaged_within(self, variance: Tensor, for_rates: bool) -> LogConcave:
        rows = averaged(self.likelihood, variance.flatten(-len(self.shape))[..., self.index], for_rates)
        return OnCells(rows, self.targets.masked_fill(~self.seen, torch.nan), self.offset, self.index, self.shape)

    def on_part(self, take: Callable[[Tensor], Tensor]) -> LogConcave:
        kept = take(torch.arange(math.prod(self.shape), device=self.index.device).view(self.shape))
        places = self.index.new_full((math.prod(self.shape),), -1)
        places[kept.flatten()] = torch.arange(kept.numel(), device=kept.device)
        rows = (places[self.index] >= 0).nonzero()[:, 0]
        likelihood = self.likelihood.on_part(lambda x: x[..., rows] if x.shape[-1:] == self.index.shape else x)
        targets = self.targets.masked_fill(~self.seen, torch.nan)[..., rows]
        return OnCells(likelihood, targets, self.offset[..., rows], places[self.index[rows]], tuple(kept.shape))

    def pseudo_observations(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """For each row, from the mode `f`: f + slope / W, and 1 / W."""
        latent = self.on_rows(f.view(*self.targets.shape[:-1], *self.shape))
        slope, curvature = self.likelihood.derivatives(self.targets, latent)
        noise = torch.where(self.seen, curvature, 0).clamp_min(least_curvature(self)).reciprocal()
        return latent + torch.where(self.seen, slope, 0) * noise, noise
