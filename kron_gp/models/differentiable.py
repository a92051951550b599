"""A posterior at scattered points that can be differentiated in them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import check_count
from ..inference.field import Field
from ..inference.live import lines_between, posterior_root, prior_among, solved_rows
from ..inference.points import contract
from ..likelihoods import Poisson
from ..linalg import memory
from ..linalg.decompose import randn
from ..linalg.deferred import deferred, refusing
from .field_posterior import FieldPosterior, blended
from .locations import Locations
from .posterior import Posterior

_JOINT_UP_TO = 4096


class Differentiable(Posterior):
    """The values are those of `plain`. Derivatives take the points' rows of K*, and a solve for each."""

    def __init__(self, plain: FieldPosterior, points: Tensor) -> None:
        super().__init__(plain.where, plain.model.y, plain.model.likelihood)
        self._plain, self._points = plain, points

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plain, name)

    def _columns(self, chunk: slice = slice(None)) -> list[Tensor]:
        """By the model's axes."""
        rows = self._points.to(self._y.device, torch.float64).reshape(self.shape[-1], -1)[chunk]
        return list(rows.split([axis.shape[1] for axis in self._where.training], 1))

    def _by_factor(self, chunk: slice) -> list[Tensor]:
        return self._plain.model.factor_spans().points(self._columns(chunk))

    def _lines(self, field: Field, chunk: slice) -> list[list[Tensor]]:
        return lines_between(field.prior, self._by_factor(chunk), field.prior.axes)

    def _loadings(self) -> Tensor:
        """Those of the mean's weights, with their gradient. The covariates are taken not to move with the points."""

        def projection(field: Field) -> Callable[[Tensor], Tensor]:
            return lambda x: torch.stack([contract(lines, x) for lines in self._lines(field, slice(None))]).sum(0)

        loadings = self._plain.weights.loadings(self._plain.design, list(map(projection, self._plain.fields)))
        return loadings.view(len(loadings), *self.shape)

    def _pieces(self, upstream: Tensor) -> Iterator[tuple[Field, slice, Tensor]]:
        for field in self._plain.fields:
            own = upstream.double().reshape(-1, self.shape[-1])[field.members.start : field.members.stop]
            for chunk in memory.chunks(self.shape[-1], 8 * field.system.cells * len(own)):
                yield field, chunk, own[:, chunk]

    @cached_property
    def mean(self) -> Tensor:
        def terms(upstream: Tensor, again: bool) -> Iterator[Tensor]:
            moving = Locations(self._where.training, self._columns(), True, self._where.covariates)
            yield (moving.prior_mean(self._plain.model.mean) * upstream).sum()
            for field, chunk, weights in self._pieces(upstream):
                for lines in self._lines(field, chunk):
                    yield (contract(lines, field.weights) * weights).sum()

        return deferred(self._plain.mean, [self._points], terms)

    @property
    def variance(self) -> Tensor:
        def terms(upstream: Tensor, again: bool) -> Iterator[Tensor]:
            for field, chunk, weights in self._pieces(upstream):
                rows, solved = solved_rows(field.planned.solver, self._lines(field, chunk))
                explained = (rows * (solved if again else 2 * solved.detach())).sum(-2)
                yield (
                    (field.prior.covariance.variance(self._by_factor(chunk), scattered=True) - explained) * weights
                ).sum()

        own = deferred(self._plain.field_variance, [self._points], terms)
        return own + self._loadings().square().sum(0).to(own.dtype) if self._plain.learned else own

    @property
    def variance_error(self) -> Tensor:
        return self._plain.variance_error

    @cached_property
    def _refined(self) -> "Differentiable":
        return self if self._plain.refinement is None else Differentiable(self._plain.refined, self._points)

    def marginals(self) -> tuple[Tensor, Tensor]:
        refinement, refined = self._plain.refinement, self._refined
        mean, variance = super().marginals() if refinement is None else blended(self, refinement[0], refined)
        if self._plain.learned and isinstance(self._likelihood, Poisson):
            mean = mean + torch.tensordot(refined.weights.skew(), refined._loadings(), 1).to(mean.dtype)
        return mean, variance

    def total(self, weights: Any = None) -> Any:
        """The plain posterior's, without gradients. For those, sum `mean` or `sample`."""
        return self._plain.total(weights)

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self._plain.sample(n, generator)

    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> Tensor:
        if self.shape[-1] > _JOINT_UP_TO or not torch.is_grad_enabled():
            message = f"Joint samples at over {_JOINT_UP_TO:,} points cannot be differentiated."
            return refusing(super().sample(n, generator), [self._points], message)
        check_count("n", n)
        if not self.has_link:
            return self._deviations(n, generator) + self.mean
        (mean, variance), refined = self.marginals(), self._refined
        stretch = 1 if refined is self else (variance / refined.variance).sqrt()
        return mean + stretch * refined._deviations(n, generator)

    def _deviations(self, n: int, generator: torch.Generator | None) -> Tensor:
        size, everything, draws = self.shape[-1], slice(None), []
        for field in self._plain.fields:
            among = prior_among(field.prior, self._by_factor(everything))
            root = posterior_root(field.planned.solver, self._lines(field, everything), among)
            draws.append((root @ randn((n, len(field.members), size, 1), root, generator))[..., 0])
        joined = torch.cat(draws, 1).view(n, *self.shape)
        if self._plain.learned:
            joined = joined + torch.tensordot(
                randn((n, len(self._plain.loadings)), joined, generator), self._loadings(), 1
            )
        return joined.to(self._y.dtype)
