"""What the Laplace and variational approximations need of a likelihood."""

from collections.abc import Callable
from typing import Any, Self

import gpytorch
import numpy
import torch
from torch import Tensor

from ..checks import as_tensor
from ..internals import sharing_parameters

_HERMITE = numpy.polynomial.hermite_e.hermegauss(60)


class LogConcave(gpytorch.likelihoods.Likelihood):
    """Subclass this for a likelihood of your own, and write `log_prob`.

    Autograd supplies the derivatives, and any parameters are learned. `mean`, `variance` and `cdf` are optional, and
    give the predictive distribution its moments and intervals. In GPyTorch's variational objectives, pass a minibatch's
    `exposure=` or `trials=` as a keyword.
    """

    max_plate_nesting = 1

    size_name: str | None = None  # the known per-cell quantity, such as "exposure"
    classes = 0  # how many latent values one observation couples, if more than one

    @property
    def known_names(self) -> tuple[str, ...]:
        """The buffers that hold a value for each cell."""
        return (self.size_name,) if self.size_name else ()

    @property
    def unit(self) -> float | None:
        """If f is in the data's units, the distance over which `log_prob` bends. None for a log or logit link."""
        return None

    def linked(self) -> Tensor | bool:
        """Which cells lie behind a log or logit link."""
        return self.unit is None

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        """Evaluate log p(y | f), which must be concave in f.

        Args:
            y: the observations.
            f: the latent values, which broadcast with them.

        Returns:
            One value for each element.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(y, f).")

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        """Differentiate `log_prob` in f. Override it for speed.

        Args:
            y: the observations.
            f: the latent values.

        Returns:
            The slope, and minus the curvature.
        """
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            y, at = (
                y.clone() if y.is_inference() else y,
                f if tracked and f.requires_grad else f.detach().clone().requires_grad_(),
            )
            (slope,) = torch.autograd.grad(self.log_prob(y, at).sum(), at, create_graph=True)
            (bend,) = torch.autograd.grad((slope + 0 * at).sum(), at, create_graph=tracked)
        return (slope, -bend) if tracked else (slope.detach(), -bend)

    def excess(self, y: Tensor, f: Tensor) -> Tensor | None:
        """Where `derivatives` gives a positive bound in place of minus the curvature: the bound less the truth."""
        return None

    def averaged_within(self, variance: Tensor, for_rates: bool) -> "LogConcave | None":
        """For one that wraps another: itself around the other's average over a field with that `variance`."""
        return None

    def check(self, y: Tensor) -> None:
        """Refuse impossible observations. By default there are none.

        Args:
            y: the observations, with NaN on the gaps.

        Raises:
            ValueError: if one is impossible.
        """

    def informative(self) -> Tensor | None:
        """Cells that can carry information, if not all; the others become gaps."""
        return None

    def guess(self, y: Tensor) -> Tensor | None:
        """Suggest where Newton's method should start.

        Args:
            y: the observations.

        Returns:
            A latent value that roughly explains each, or None to start from the prior mean.
        """
        return None

    def mean(self, f: Tensor) -> Tensor:
        """Give the mean of an observation.

        Args:
            f: the latent values.

        Returns:
            E[y | f].
        """
        raise NotImplementedError(f"{type(self).__name__} does not define mean(f).")

    def variance(self, f: Tensor) -> Tensor:
        """Give the variance of an observation.

        Args:
            f: the latent values.

        Returns:
            Var[y | f].
        """
        raise NotImplementedError(f"{type(self).__name__} does not define variance(f).")

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        """Give the distribution function of a count.

        Args:
            y: whole numbers.
            f: the latent values.

        Returns:
            P(count <= y | f).
        """
        raise NotImplementedError(f"{type(self).__name__} does not define cdf(y, f).")

    def distribution(self, f: Tensor) -> torch.distributions.Distribution:
        """Of y given f, for GPyTorch's ``likelihood(samples)``."""
        raise NotImplementedError(f"{type(self).__name__} does not define distribution(f).")

    def draw(self, f: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One observation for each value of `f`. Cells without exposure get zero, and those with an unknown f NaN."""
        with torch.random.fork_rng([f.device] * f.is_cuda, enabled=generator is not None):
            if generator is not None:  # torch's distributions take none
                seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
                (torch.cuda.default_generators[f.device.index] if f.is_cuda else torch.default_generator).manual_seed(
                    seed
                )
            values = self._draw(f.nan_to_num(0))
        exposed = self.informative()
        return (values if exposed is None else values * exposed).masked_fill(f.isnan(), torch.nan)

    def _draw(self, f: Tensor) -> Tensor:
        return self.distribution(f).sample()

    def _sized(self, known: dict[str, Any]) -> "LogConcave":
        if unknown := set(known) - set(self.known_names):
            raise TypeError(f"{type(self).__name__} takes no keyword {unknown.pop()}=.")
        return self.with_known(**known) if known else self

    def forward(self, function_samples: Tensor, *inputs: Any, **known: Any) -> torch.distributions.Distribution:
        return self._sized(known).distribution(function_samples)

    def _at_nodes(self, y: Tensor, latent: Any, known: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """log p(y | f) at the Gauss-Hermite nodes of the `latent` marginals, and the nodes' weights."""
        likelihood, mean = self._sized(known), latent.mean.double()
        likelihood.check(y)
        nodes, weights = (mean.new_tensor(x).view(-1, *[1] * max(mean.dim(), y.dim())) for x in _HERMITE)
        values = likelihood.log_prob(y.double(), mean + latent.variance.double().sqrt() * nodes)
        informative = likelihood.informative()
        return values if informative is None else values * informative, weights / weights.sum()

    def expected_log_prob(self, observations: Tensor, function_dist: Any, *inputs: Any, **known: Any) -> Tensor:
        values, weights = self._at_nodes(observations, function_dist, known)
        return (values * weights).sum(0).to(function_dist.mean.dtype)

    def log_marginal(self, observations: Tensor, function_dist: Any, *inputs: Any, **known: Any) -> Tensor:
        values, weights = self._at_nodes(observations, function_dist, known)
        return (values + weights.log()).logsumexp(0).to(function_dist.mean.dtype)

    def with_known(self, **known: Any) -> Self:
        """The same likelihood, sharing its parameters, with other values under its `known_names`."""
        values = {name: as_tensor(x, name).to(getattr(self, name).device, torch.float64) for name, x in known.items()}
        return sharing_parameters(self, values)

    def on_part(self, take: Callable[[Tensor], Tensor]) -> "LogConcave":
        """For some of the grid's cells. `take` picks those from any values that broadcast to the grid."""
        return self.with_known(**{name: take(getattr(self, name)) for name in self.known_names})

    def with_size(self, size: Any) -> Self:
        """With other exposures or trials."""
        assert self.size_name is not None
        return self.with_known(**{self.size_name: size})


def possible(y: Tensor, seen: Tensor) -> Tensor:
    """`y` with one of its observations on the gaps (or one, if it has none), which keeps their unused terms finite."""
    return torch.where(seen, y, torch.where(seen, y, torch.inf).min().nan_to_num(posinf=1)).double()


def least_curvature(likelihood: LogConcave) -> float:
    """What a flat or unobserved cell is given, so that its noise 1 / W is finite."""
    return 1e-12 / (likelihood.unit or 1) ** 2
