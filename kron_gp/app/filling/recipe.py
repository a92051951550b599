"""One fitted model of `fill`: a trend, plus a GP of what it leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from ...library import FieldPosterior, GridGP
from ...migration import upgraded
from .grid import Pixels, carried
from .slope import Slope
from .trend import Trend, harmonics

# Planner seconds at effort 1, for variances: where each cell's draws stand alone; where they are pooled or local.
_VARIANCE, _SHARED_VARIANCE, _TRIVIAL = 60.0, 4.0, 0.3
_ROUGH = 1e-3, 0.02
_FINER = 3, 100  # than a rough solve: a mean for validation, and the final one


@dataclass
class Moments:
    """On the standardised scale; for counts, of the log rate. They broadcast to each other."""

    mean: Tensor
    variance: Tensor  # without noise
    noise: Tensor
    error: float = 0.0  # the relative Monte Carlo error of the deviations


@dataclass
class Recipe:
    """y = trend + spread · (anomaly field + noise). With counts, the trend and field add on the log scale.

    `axes` are always all of the grid's, time last, and None stands for the training grid.
    """

    trend: Trend | Slope
    log_spread: Tensor  # on the trend's first harmonics
    model: GridGP
    effort: float = 1.0
    notes: dict[str, str] = field(default_factory=dict)
    pixels: Pixels | None = None
    far_variance: float = 0.0  # what the anomalies have beyond the kernel's variance

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state))

    @property
    def tolerance(self) -> float:
        """For a rough solve. Its error in the field is at most its residual, which must be well under the noise."""
        likelihood = self.model.likelihood
        if not self.model.has_gaussian_noise:
            return _ROUGH[0]
        return min(
            max(0.1 * float((likelihood.noise.detach() * likelihood.weights).mean().sqrt()), _ROUGH[0]), _ROUGH[1]
        )

    @property
    def axes(self) -> list[Tensor]:
        if isinstance(self.trend, Slope):
            return self.trend.axes
        return [*self.trend.spatial.axes, self.model.axes[-2 if self.pixels else -1]]

    def trend_at(self, axes: Sequence[Tensor] | None) -> tuple[Tensor, Tensor]:
        same = axes is None or all(map(torch.equal, axes[:-1], self.axes))
        return self.trend.at(None if axes is None or same else axes[:-1], (axes or self.axes)[-1][:, 0])

    def spread(self, axes: Sequence[Tensor] | None = None) -> Tensor:
        """The anomalies' size, which broadcasts to the grid."""
        seasons, axes = self.trend.seasons if isinstance(self.trend, Trend) else [], axes or self.axes
        basis = harmonics(axes[-1][:, 0], seasons)[:, : self.log_spread.shape[-1]]
        return (carried(self.log_spread, self.axes[:-1], axes) @ basis.mT).exp()

    def to_model(self, x: Tensor) -> Tensor:
        return x if self.pixels is None else self.pixels.to_model(x)

    def to_grid(self, x: Tensor, axes: Sequence[Tensor] | None = None) -> Tensor:
        return x if self.pixels is None else self.pixels.to_grid(x, [len(points) for points in axes or self.axes])

    def mean_given(self, anomalies: Tensor, axes: Sequence[Tensor] | None = None) -> Tensor:
        spread = self.spread(axes) if self.model.has_gaussian_noise else 1
        return self.trend_at(axes)[0] + spread * self.to_grid(anomalies, axes)

    def posterior(self, axes: Sequence[Tensor] | None = None, rough: bool = False) -> FieldPosterior:
        """Of the anomalies, on the model's axes. A `rough` one is only for validation."""
        model, wanted = self.model, None
        if axes is not None:
            moved = self.pixels and not all(torch.equal(axes[axis], self.axes[axis]) for axis in self.pixels.axes)
            points = list(axes) if self.pixels is None else self.pixels.model_axes(axes, bool(moved))
            wanted = [None if torch.equal(new, old) else new for new, old in zip(points, model.axes, strict=True)]
        tolerance = self.tolerance / _FINER[not rough] if model.has_gaussian_noise else None
        return cast(FieldPosterior, model.predict(wanted, tolerance=tolerance))

    def smoothed(self, residuals: Tensor) -> Tensor:
        """The anomalies' rough means for other `residuals` ``(columns, *grid)`` with the same gaps."""
        sides = torch.stack([self.to_model(x / self.spread()) for x in residuals]).nan_to_num_(0)
        return self.spread() * self.to_grid(self.posterior(rough=True).smooth(sides, self.tolerance))

    def _noise(self, axes: Sequence[Tensor] | None) -> Tensor:
        likelihood = self.model.likelihood
        weights = likelihood.weights
        if self.pixels is not None:
            weights = self.to_grid(weights) if weights.dim() else weights
            weights = torch.where(weights > 0, weights, likelihood.weights.mean())
            return self.to_grid(likelihood.noise) * (weights if axes is None else carried(weights, self.axes, axes))
        same = axes is None or all(map(torch.equal, axes[:-1], self.axes))
        return likelihood.noise * (weights if same else weights.mean())

    @torch.no_grad()
    def moments(self, axes: Sequence[Tensor] | None = None, posterior: FieldPosterior | None = None) -> Moments:
        """`posterior` saves solving for it again."""
        posterior = (self.posterior(axes) if posterior is None else posterior).refined
        shared = self.model.has_gaussian_noise and (axes is None or self.pixels is not None)
        effort = max(_SHARED_VARIANCE * self.effort, _TRIVIAL) if shared else _VARIANCE * self.effort
        variance, error = posterior.variance_within(effort), posterior.variance_error
        mean, relative = self.mean_given(posterior.mean, axes), float((error / variance.clamp_min(1e-300)).mean()) / 2
        if not self.model.has_gaussian_noise:
            return Moments(mean, self.to_grid(variance, axes), mean.new_zeros(()), relative)
        if self.far_variance:
            unknown = variance / posterior.prior_variance.clamp_min(1e-300)
            variance = variance + self.far_variance * unknown.clamp_max(1) ** 4
        spread = self.spread(axes).square()
        variance, noise = self.trend_at(axes)[1] + spread * self.to_grid(variance, axes), self._noise(axes) * spread
        return Moments(mean, variance, noise, relative)

    @torch.no_grad()
    def deviations(self, posterior: FieldPosterior, count: int, source: torch.Generator) -> Tensor:
        """Joint draws on the training grid, less the mean: ``(count, *grid)``."""
        draws = self.to_grid(posterior.deviations(count, source))
        if not self.model.has_gaussian_noise:
            return draws
        draws = draws * self.spread()
        return (
            draws + self.trend.deviations(self.axes[-1][:, 0], count, source)
            if isinstance(self.trend, Trend)
            else draws
        )
