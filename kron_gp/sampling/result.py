"""What a Gibbs run leaves: hyperparameter draws, the fields' running moments, and predictions over both."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import check_count
from ..extras import extra
from ..linalg import memory
from ..models.field_posterior import FieldPosterior
from ..models.grid_gp import GridGP
from ..models.locations import Locations
from ..models.posterior import Posterior
from ..training.parameters import Parameters


@dataclass
class Moments:
    """Welford's running mean and sum of squares, of each term's field and then of the latent total."""

    count: int = 0
    means: list[Tensor] = field(default_factory=list)
    squares: list[Tensor] = field(default_factory=list)

    def add(self, fields: list[Tensor], offset: Tensor) -> None:
        """It overwrites `fields`."""
        values = [*fields, sum(fields[1:], fields[0] + offset)]
        if not self.count:
            self.means, self.squares = ([memory.copy(value).zero_() for value in values] for _ in range(2))
        self.count += 1
        for value, mean, squares in zip(values, self.means, self.squares, strict=True):
            mean.add_(value.sub_(mean), alpha=1 / self.count)
            squares.addcmul_(value, value, value=1 - 1 / self.count)


class GibbsResult:
    """The draws of `gibbs`.

    Attributes:
        method: the one that ran, "collapsed" or "whitened".
    """

    def __init__(self, model: GridGP, vectors: Tensor, moments: Moments, method: str) -> None:
        self.model, self.method = model, method
        self._vectors, self._moments, self._parameters = vectors, moments, Parameters(model)

    @property
    def vectors(self) -> Tensor:
        """``(chains, draws, parameters)``, on the sampler's scale."""
        return self._vectors

    @property
    def moments(self) -> Moments:
        return self._moments

    @cached_property
    @torch.no_grad()
    def samples(self) -> dict[str, Tensor]:
        """Each hyperparameter's draws by its name, `(chains, draws, ...)`."""
        draws: dict[str, list[Tensor]] = {}
        for vector in self._vectors.flatten(0, 1):
            self._parameters.set(vector)
            for name, value in self._parameters.values().items():
                draws.setdefault(name, []).append(value.squeeze().clone())
        return {name: torch.stack(values).unflatten(0, self._vectors.shape[:2]) for name, values in draws.items()}

    def _variances(self, which: slice) -> Tensor:
        return (torch.stack(self._moments.squares[which]) / (self._moments.count - 1)).to(self.model.y.dtype)

    @property
    def mean(self) -> Tensor:
        """The field's posterior mean on the training grid."""
        return self._moments.means[-1].to(self.model.y.dtype)

    @property
    def variance(self) -> Tensor:
        """The field's posterior variance on the training grid."""
        return self._variances(slice(-1, None))[0]

    @property
    def term_means(self) -> Tensor:
        """Each term's posterior mean, `(terms, *grid)`."""
        return torch.stack(self._moments.means[:-1]).to(self.model.y.dtype)

    @property
    def term_variances(self) -> Tensor:
        """Each term's posterior variance, `(terms, *grid)`."""
        return self._variances(slice(-1))

    def _averaged(self, where: Locations, draws: int) -> Posterior:
        check_count("draws", draws)
        vectors = self._vectors.flatten(0, 1)
        chosen = torch.linspace(0, len(vectors) - 1, min(draws, len(vectors)), device=vectors.device).round().long()

        def component(number: int) -> Posterior:
            self._parameters.set(vectors[chosen[number]])
            return FieldPosterior(self.model.snapshot(), where)  # the mean's weights are among the draws

        return MixturePosterior(where, self.model, component, len(chosen))

    def predict(self, axes: Sequence[Any] | None = None, *, draws: int = 32, covariates: Any = None) -> Posterior:
        """Predict on a grid, averaging over the hyperparameters.

        Args:
            axes: as for `GridGP.predict`.
            draws: how many of the draws to use, evenly spaced.
            covariates: those of a `CovariateMean` on that grid.

        Returns:
            The posterior of the latent field.
        """
        return self._averaged(Locations.grid(self.model.axes, axes, covariates), draws)

    def predict_at(self, points: Any, *, draws: int = 32, covariates: Any = None) -> Posterior:
        """Predict at scattered points, averaging over the hyperparameters.

        Args:
            points: as for `GridGP.predict_at`.
            draws: how many of the draws to use, evenly spaced.
            covariates: those of a `CovariateMean` at those points.

        Returns:
            The posterior of the latent field.
        """
        return self._averaged(Locations.points(self.model.axes, points, covariates), draws)

    def to_arviz(self) -> Any:
        """Convert the draws for `arviz.ess`, `arviz.rhat` and ArviZ's plots.

        Returns:
            A `DataTree`, or an `InferenceData` before ArviZ 1.
        """
        arviz = extra("arviz", "bayes")
        groups = {"posterior": {name: values.cpu().numpy() for name, values in self.samples.items()}}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def __repr__(self) -> str:
        chains, draws = self._vectors.shape[:2]
        lines = [f"  {name} = {v.mean():.4g} ± {v.std():.2g}" for name, v in self.samples.items() if v.dim() == 2]
        return "\n".join([f"{chains} chains of {draws} {self.method} draws", *lines])


class MixturePosterior(Posterior):
    """An equal mixture of posteriors, each made when it is needed and then let go."""

    def __init__(self, where: Locations, model: GridGP, component: Callable[[int], Posterior], count: int) -> None:
        super().__init__(where, model.y, model.likelihood)
        self._component, self._count = component, count

    @cached_property
    def mean(self) -> Tensor:
        return sum((self._component(number).mean for number in range(self._count)), self._y.new_zeros(())) / self._count

    @cached_property
    def _spread(self) -> tuple[Tensor, Tensor]:
        mean, first, second, within = self.mean, *(torch.zeros_like(self.mean) for _ in range(3))
        for component in map(self._component, range(self._count)):
            square = component.variance + (component.mean - mean).square()
            first, second, within = first + square, second + square.square(), within + component.variance_error.square()
        variance = first / self._count
        between = (second / self._count - variance.square()).clamp_min(0) / max(self._count - 1, 1)
        return variance, (between + within / self._count).sqrt()

    @property
    def variance(self) -> Tensor:
        return self._spread[0]

    @property
    def variance_error(self) -> Tensor:
        return self._spread[1]

    def noise_variance(self) -> Tensor:
        return torch.stack([self._component(number).noise_variance() for number in range(self._count)]).mean(0)

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        device = self._y.device if generator is None else generator.device
        chosen = torch.randint(self._count, (n,), generator=generator, device=device).to(self._y.device)
        draws = self._y.new_empty(n, *self.shape)
        for number, count in enumerate(torch.bincount(chosen).tolist()):
            if count:
                draws[chosen == number] = self._component(number).sample(count, generator)
        return draws
