"""The posterior of a `GridGP` with a `Categorical` likelihood."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from gpytorch.means import ConstantMean, ZeroMean
from linear_operator import LinearOperator
from torch import Tensor

from ..checks import check_broadcasts
from ..inference.classes import class_axis, with_class_axis
from ..inference.field import Field
from ..inference.targets import Target
from ..internals import kind_of
from ..kernels.spans import Spans
from ..likelihoods.categorical import Categorical
from ..linalg import lapack, memory, threads
from ..linalg.planning.planner import VARIANCE_SAMPLES
from ..linalg.planning.reports import Diagnostics
from .field_posterior import FieldPosterior
from .locations import Locations
from .means import CovariateMean, mean_values
from .posterior import Posterior
from .predictive import Predictive
from .totals import SampledTotal, Total

_NODES, _NODE_VALUES = (128, 2**14), 2**26  # over which probabilities are averaged: fewest and most; times the values


def check_mean(mean: Any, classes: int) -> None:
    if kind_of(mean) is not ZeroMean and (
        isinstance(mean, CovariateMean) or getattr(mean, "batch_shape", ())[-1:] != (classes,)
    ):
        raise ValueError(
            f"A mean that all classes share changes no probability. Give it a batch_shape that ends in {classes}, as "
            f"in ConstantMean(batch_shape=torch.Size([{classes}]))."
        )


def default_mean(classes: int) -> ConstantMean:
    return ConstantMean(batch_shape=torch.Size([classes]))


class _ByClass:
    """A model as `FieldPosterior` reads it, with the classes as its first axis."""

    def __init__(self, model: Any) -> None:
        classes = model.likelihood.classes
        self._model, self.mean, self.inference = model, ZeroMean(), model.inference
        self.axes = [class_axis(classes, model.y), *model.axes]
        self.y = model.y.unsqueeze(-len(self.axes)).expand(*model.y.shape[: -len(model.axes)], *map(len, self.axes))
        self.likelihood = None

    def condition(self, tolerance: float | None = None) -> Any:
        return self._model.condition(tolerance)

    def factor_spans(self) -> Spans:
        return with_class_axis(self._model.factor_spans(), len(self.axes[0]))


class ClassPredictive(Predictive):
    """A new label in each cell. `probabilities` has the classes first, and is also the `mean` of their indicators."""

    def __init__(self, probabilities: Tensor, likelihood: Categorical) -> None:
        self.probabilities = self.mean = probabilities
        self.variance, self._likelihood = probabilities * (1 - probabilities), likelihood

    def _quantile(self, probability: float) -> Tensor:
        raise ValueError("Classes have no order, and so no interval. Use probabilities.")

    def _log_prob(self, y: Tensor) -> Tensor:
        check_broadcasts(y, self.mean.shape[1:], "y", "the prediction")
        y = y.to(self.mean).expand(self.mean.shape[1:])
        self._likelihood.check(y)
        return self.mean.gather(0, y.nan_to_num(0).long()[None])[0].log().masked_fill(y.isnan(), torch.nan)


def _within_cells(field: Field, target: Target, classes: int) -> Tensor:
    """The covariance between the classes at each place, ``(places, classes, classes)``. It is sampled if it must be."""
    places, device = target.size // classes, field.system.device
    if not field.affords_exact(target):
        total = field.system.noise.new_zeros(places, classes, classes)
        for draws in field.deviations(
            target, VARIANCE_SAMPLES, torch.Generator(device).manual_seed(1), field.rough_tolerance()
        ):
            draws = draws.view(-1, classes, places).permute(2, 1, 0)
            total.baddbmm_(draws, draws.mT, alpha=1 / VARIANCE_SAMPLES)
        return total
    explained, first = [], places * torch.arange(classes, device=device)
    for chunk in memory.chunks(places, classes * field.system.cells, memory.working_set(device)):
        rows = field.observed_rows(
            target, (torch.arange(chunk.start, chunk.stop, device=device)[:, None] + first).flatten()
        )
        left, right = (x.view(-1, classes, field.system.cells) for x in (rows, field.planned.solver.solve(rows)))
        explained.append(left @ right.mT)
    return torch.diag_embed(target.prior_variance.view(classes, places).mT) - torch.cat(explained)


def _averaged_softmax(mean: Tensor, covariance: Tensor) -> Tensor:
    """For Gaussians ``(places, classes)``, on Sobol's points and their mirror images."""
    count = min(max(2 ** int(math.log2(_NODE_VALUES / mean.numel() + 1)), _NODES[0]), _NODES[1])
    points = torch.quasirandom.SobolEngine(mean.shape[1], scramble=True, seed=0).draw(count // 2, dtype=torch.float64)
    nodes = torch.special.ndtri(points.to(mean.device).clamp(1e-12, 1 - 1e-12))
    nodes, parts = torch.cat([nodes, -nodes]).mT, []
    for chunk in memory.chunks(len(mean), nodes.numel(), memory.working_set(mean.device, 2**19)):
        values, vectors = lapack.eigh((covariance[chunk] + covariance[chunk].mT) / 2)
        roots = vectors * values.clamp_min(0).sqrt()[:, None] @ vectors.mT
        parts.append((mean[chunk, :, None] + roots @ nodes).softmax(1).mean(2))
    return torch.cat(parts)


class ClassPosterior(Posterior):
    """The classes' latent fields, with the shape ``(classes, *batch, *place)``. `rate` holds their probabilities.

    Only differences between the classes are learned, so what their fields share keeps its prior variance.
    """

    def __init__(self, model: Any, where: Locations, tolerance: float | None = None) -> None:
        super().__init__(where, model.y, model.likelihood)
        self._classes, view = model.likelihood.classes, _ByClass(model)
        self._dim, self.shape = len(self.shape) - len(where.shape), torch.Size([self._classes, *self.shape])
        axes: Sequence[Tensor] = view.axes if where.axes is where.training else [view.axes[0], *where.axes]
        if where.scattered:
            axes = [axes[0].repeat_interleave(len(axes[1]), 0), *(x.repeat(self._classes, 1) for x in where.axes)]
        self._fields = FieldPosterior(view, Locations(view.axes, axes, where.scattered), tolerance=tolerance)
        offset = mean_values(model.mean, where.axes, where.scattered, where.covariates)
        self._offset = offset.expand(self._inner_shape).movedim(self._dim, 0)

    @property
    def _inner_shape(self) -> tuple[int, ...]:
        return *self.shape[1 : 1 + self._dim], self._classes, *self._where.shape

    def _classes_first(self, x: Tensor, leading: int = 0) -> Tensor:
        return x.reshape(*x.shape[:leading], *self._inner_shape).movedim(leading + self._dim, leading)

    @cached_property
    def mean(self) -> Tensor:
        return (self._classes_first(self._fields.mean) + self._offset).to(self._y.dtype)

    @property
    def variance(self) -> Tensor:
        return self._classes_first(self._fields.variance)

    @property
    def variance_error(self) -> Tensor:
        return self._classes_first(self._fields.variance_error)

    @property
    def covariance(self) -> LinearOperator:
        """Between all classes and cells, for each batch member. The cells count fastest."""
        return self._fields.covariance

    @property
    def diagnostics(self) -> Diagnostics:
        """What has run so far."""
        return self._fields.diagnostics

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self._classes_first(self._fields.deviations(n, generator), 1) + self.mean

    @cached_property
    @torch.no_grad()
    def rate(self) -> Tensor:
        """Each class's probability: the softmax, averaged over the joint posterior of the classes in each cell."""
        means, parts = self.mean.double().view(self._classes, len(self._fields.fields), -1), []
        for field, target, mean in zip(self._fields.fields, self._fields.targets, means.unbind(1), strict=True):
            with memory.full_precision(), threads.on_free_cores():
                parts.append(_averaged_softmax(mean.mT, _within_cells(field, target, self._classes)).mT)
            field.planned.rest()
        return torch.stack(parts, 1).view(self.shape).to(self._y.dtype)

    def predictive(self, **known: Any) -> Predictive:
        """The distribution of new labels here, with `probabilities`, `log_prob(y)` and `sample(n)`."""
        if known:
            raise TypeError(f"predictive() takes no arguments here, not {next(iter(known))}=.")
        predictive = ClassPredictive(self.rate, self._likelihood)
        predictive.sampler = lambda n, generator: self._likelihood.draw(
            self.sample(n, generator).movedim(1, -1), generator
        )
        return predictive

    def total(self, weights: Any = None) -> Total:
        """Each class's expected number of cells, under `weights` that broadcast to `shape`."""
        values = self._weights(weights)

        @torch.no_grad()
        def draw(n: int, generator: torch.Generator | None) -> Tensor:
            fields = (self.sample(run.stop - run.start, generator) for run in memory.chunks(n, self.shape.numel()))
            return torch.cat([self._summed(f.double().softmax(1), values) for f in fields]).to(self._y.dtype)

        return SampledTotal(self._summed(self.rate, values).to(self._y.dtype), draw, self.shape.numel())

    def __repr__(self) -> str:
        return f"Posterior(shape={tuple(self.shape)}, classes={self._classes})"
