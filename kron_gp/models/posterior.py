"""Posteriors over the latent field: lazy, and shaped like the place they are for."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import torch
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, check_count, refuse
from ..likelihoods import ByOutput, LogConcave
from ..likelihoods.gaussian import OutputNoise, is_correlated, noise_variance, task_axis, task_covariance
from ..linalg import memory
from ..linalg.decompose import cholesky, randn
from .locations import Locations
from .predictive import GaussianPredictive, Predictive, predictive_of
from .totals import SampledTotal, Total


class Posterior(ABC):
    """The latent field given the data: the value in each cell before noise.

    Each part is worked out when it is first read. Later changes to the model do not affect it. It has no gradient
    unless `predict` or `predict_at` says so.

    Attributes:
        shape: the batch's, and then that of the grid or the points.
    """

    def __init__(self, where: Locations, y: Tensor, likelihood: Any) -> None:
        self._where, self._y, self._likelihood = where, y, likelihood
        self.shape = torch.Size([*y.shape[: -len(where.training)], *where.shape])
        memory.require(y.element_size() * self.shape.numel(), y.device, f"A posterior of shape {tuple(self.shape)}")

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """The mean in each cell."""

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """The variance in each cell, without noise."""

    @property
    def variance_error(self) -> Tensor:
        """The Monte Carlo standard error of `variance`; zero where it is exact."""
        return torch.zeros_like(self.variance)

    @property
    def stddev(self) -> Tensor:
        """The square root of `variance`."""
        return self.variance.sqrt()

    @abstractmethod
    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor: ...

    @torch.no_grad()
    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """Draw the field jointly.

        Args:
            n: how many draws.
            generator: the source of random numbers, if not torch's global one.

        Returns:
            `(n, *shape)`.
        """
        check_count("n", n)
        memory.require(16 * n * self.shape.numel(), self._y.device, f"{n:,} samples of shape {tuple(self.shape)}")
        return self._sample(n, generator).to(self._y.dtype)

    def marginals(self) -> tuple[Tensor, Tensor]:
        """The latent means and variances that predictions of counts rest on."""
        return self.mean, self.variance

    def noise_variance(self) -> Tensor:
        return noise_variance(self._likelihood, self._y.shape, len(self._where.training))

    def predictive(self, **known: Any) -> Predictive:
        """Give the distribution of new observations here.

        Args:
            **known: `noise`, `exposure`, `trials`, `lower` or `upper`, as the likelihood has them. By default the
                model's own.

        Returns:
            The distribution.

        Raises:
            ValueError: if the model's own values belong to the training grid, and none are given for this one.
        """
        likelihood = self._likelihood
        parts = likelihood.likelihoods if isinstance(likelihood, ByOutput) else [likelihood]
        names = [name for part in parts if isinstance(part, LogConcave) for name in part.known_names]
        names = list(dict.fromkeys(names)) if isinstance(likelihood, LogConcave) else ["noise"]
        if unknown := set(known) - set(names):
            allowed = f"only {'= and '.join(names)}=" if names else "no arguments"
            raise TypeError(f"predictive() takes {allowed} here, not {unknown.pop()}=.")
        if isinstance(likelihood, LogConcave):
            likelihood = self._here(likelihood, known)
            predictive = predictive_of(*self.marginals(), likelihood)
            predictive.sampler = partial(self._observations, likelihood)
        else:
            noise = self._known(likelihood, "noise", known.get("noise"))
            predictive = GaussianPredictive(self.mean, self.variance + noise.to(self._y.dtype))
            correlated = is_correlated(likelihood) and known.get("noise") is None
            predictive.sampler = partial(self._with_noise, None if correlated else noise)
        return predictive

    def _observations(self, likelihood: LogConcave, n: int, generator: torch.Generator | None) -> Tensor:
        return likelihood.draw(self.sample(n, generator).detach().double(), generator).to(self._y.dtype)

    def _with_noise(self, variance: Tensor | None, n: int, generator: torch.Generator | None) -> Tensor:
        """Without a `variance`, the noise is the likelihood's, which is correlated between the outputs at one place."""
        draws = self.sample(n, generator)
        if variance is not None:
            return draws + variance.sqrt().to(draws.dtype) * randn(tuple(draws.shape), draws, generator)
        root = cholesky(task_covariance(self._likelihood)).to(draws.dtype)
        outputs, places = self._where.outputs(task_axis(self._likelihood, [len(x) for x in self._where.training]))
        white = randn(
            (*draws.shape[: -len(self._where.shape)], int(places.max()) + 1, root.shape[-1]), draws, generator
        )
        return draws + (white @ root.mT)[..., places, outputs].view_as(draws)

    def _here(self, likelihood: LogConcave, known: dict[str, Any]) -> LogConcave:
        """The model's `likelihood` with the values that are `known` here, or that carry over."""
        if isinstance(likelihood, ByOutput):
            outputs = likelihood.checked(self._where.coordinate(likelihood.axis))
            return likelihood.changed(lambda _, member: self._here(member, known), outputs)
        return likelihood.with_known(
            **{name: self._known(likelihood, name, known.get(name)) for name in likelihood.known_names}
        )

    def _known(self, likelihood: Any, name: str, given: Any) -> Tensor:
        if given is not None:
            values = as_tensor(given, name).to(self._y.device, torch.float64)
            refuse((values < 0) & (name not in ("lower", "upper")), values, name, "it must not be negative")
        elif isinstance(likelihood, OutputNoise):
            values = self._where.by_output(likelihood.noise.double() * likelihood.weights)
        elif isinstance(likelihood, MultitaskGaussianLikelihood):
            values = self._where.by_output(self.noise_variance())
        else:
            values = self._where.carried_over(
                self.noise_variance() if name == "noise" else getattr(likelihood, name), name
            )
        check_broadcasts(values, self.shape, name, "the posterior")
        return values.detach()

    @property
    def rate(self) -> Tensor:
        """The expected count for one unit of exposure or, for a binomial, the probability of success."""
        return self.predictive(**self._one_unit).mean

    @property
    def _one_unit(self) -> dict[str, float]:
        return {name: 1.0 for part in self._likelihood.modules() if (name := getattr(part, "size_name", None))}

    @property
    def has_link(self) -> bool:
        """Whether the field is the logarithm or the logit of a rate, and not in the data's own units."""
        return isinstance(self._likelihood, LogConcave) and self._likelihood.unit is None

    def _weights(self, weights: Any) -> Tensor:
        values = as_tensor(1.0 if weights is None else weights, "weights").to(self._y.device, torch.float64)
        check_broadcasts(values, self.shape, "weights", "the posterior")
        refuse(~values.isfinite(), values, "weights", "they must be finite; give a cell that does not count a zero")
        return values.expand(self.shape)

    def _summed(self, values: Tensor, weights: Tensor) -> Tensor:
        """Over the cells. One without weight may hold NaN, for lack of a covariate."""
        return (weights * values.masked_fill(weights == 0, 0)).flatten(-len(self._where.shape)).sum(-1)

    def total(self, weights: Any = None) -> Total:
        """Sum over the cells: the field or, behind a log or logit link, `rate`.

        Args:
            weights: they broadcast to `shape`; by default ones. With exposures, the total is the expected count.

        Returns:
            The distribution of the sum.
        """
        values = self._weights(weights)
        unit = self._here(self._likelihood, self._one_unit) if self.has_link else None

        @torch.no_grad()
        def draw(n: int, generator: torch.Generator | None) -> Tensor:
            fields = (self.sample(run.stop - run.start, generator) for run in memory.chunks(n, self.shape.numel()))
            totals = [self._summed(f if unit is None else unit.mean(f.double()), values) for f in fields]
            return torch.cat(totals).to(self._y.dtype)

        mean = (
            self.mean
            if unit is None
            else torch.where(torch.as_tensor(unit.linked(), device=values.device), self.rate, self.mean)
        )
        mean = self._summed(mean, values).to(self._y.dtype)
        return SampledTotal(mean, draw, self.shape.numel())
