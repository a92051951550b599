"""Gaussian-process factor analysis (Luttinen and Ilin 2009)."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, check_choice, check_count, refuse
from ..dropin.kernel import KroneckerKernel
from ..kernels import WhiteKernel
from ..kernels.spans import on_axes
from ..kernels.state_space import spread_out
from ..likelihoods import ScaledNoise
from ..linalg import memory
from ..models.grid_gp import GridGP
from ..models.locations import Locations
from ..models.on_axes import OnAxes
from ..models.posterior import Posterior
from .posterior import FactorPosterior, PrincipalComponents, principal_components, site_rows
from .side import AxesProduct, Component, Moments, Side, product_variance
from .trials import TrialKernel, Trials, joined

_JOINT_UP_TO = 1600  # weights in one joint update


def _terms(kernel: Kernel | Sequence[Kernel] | None, components: int | None, axes: Sequence[Tensor]) -> list[Any]:
    """One scaled Kronecker term for each component, none sharing a parameter with another."""
    if kernel is None:
        kernel, components = KroneckerKernel(*(MaternKernel(1.5) for _ in axes)), components or 10
    terms = []
    for part in kernel if isinstance(kernel, list | tuple) else [kernel]:
        terms += [leaf.summand for leaf in on_axes(part, axes)[0]]
    if components is not None:
        check_count("components", components)
        if len(terms) not in (1, components):
            raise ValueError(f"components is {components}, but kernel has {len(terms)} terms; give one, or one each.")
        terms *= components // len(terms)
    seen: set[int] = set()
    result = []
    for term in terms:
        product = term.sources[0] if len(term.sources) == 1 and len(term.atoms) == len(axes) else None
        if product is None or len(product.factors) != len(axes) or product.batch_shape:
            raise ValueError(
                "Each component's kernel must be a KroneckerKernel of one factor for each axis, unbatched."
            )
        scaled = (
            term.scalings[-1] if term.scalings and term.scalings[-1].base_kernel is product else ScaleKernel(product)
        )
        if len(term.scalings) > (scaled in term.scalings):
            raise ValueError("In a GPFA each component has one ScaleKernel of its own; none may be shared or nested.")
        scaled = copy.deepcopy(scaled) if seen & set(map(id, scaled.modules())) else scaled
        seen |= {id(module) for module in scaled.modules() if isinstance(module, Kernel)}
        result.append(scaled)
    return result


def _joint_weights(components: Sequence[Component], points: Tensor) -> int:
    """The size of one side's joint update, which white kernels split by point."""
    sizes = [len(component.inducing) for component in components if component.inducing is not None]
    if all(type(component.kernel) is WhiteKernel for component in components):
        return 0
    if isinstance(components[0].kernel, TrialKernel):
        count, longest = Trials(points).shape
        return int(len(components) * longest * count ** (1 / 3))
    return sum(sizes) + (len(components) - len(sizes)) * len(points)


def _inducing_points(request: Any, points: Tensor, count: int) -> list[Any]:
    """For each of `count` components."""
    if not isinstance(request, Mapping):
        request = dict.fromkeys(range(count), request)
    if strange := [number for number in request if number not in range(count)]:
        raise ValueError(f"inducing names component {strange[0]!r}, but they are numbered from 0 to {count - 1}.")
    placed = {}
    for size in {own for own in request.values() if isinstance(own, int)}:
        check_count("inducing", size)
        placed[size] = spread_out(points, size)
    return [placed[own] if isinstance(own := request.get(number), int) else own for number in range(count)]


class GPFA(OnAxes):
    """Factor analysis: y = mean + Σ_d w_d(space) x_d(time) + noise, with a GP prior on every w_d and x_d.

    Train it with `fit`.

    Args:
        axes: as for `GridGP`. The last axis is time, and the others together are space.
        y: as for `GridGP`, without a batch.
        kernel: one `KroneckerKernel` term for each component, as a sum or a list, or one to copy. By default they are
            Matérn-3/2. `WhiteKernel` factors give variational PCA.
        components: how many copies of the kernel; ten for the default one.
        updates: "joint" keeps the components' posterior correlations, "componentwise" is far cheaper, and "auto"
            chooses.
        inducing: (space, time), each None, a number of inducing points, their coordinates, or a dict with one of these
            for each component's number.
        learn_inducing: whether each component moves its own inducing points.
        noise: one variance ("shared"), or one for each "site" or "time".
        weights: such as cell areas; the noise variance is divided by them. They broadcast to `y`.
        short_scale: the kernel of a `GridGP` for what the factors leave, fitted together with them.
        trials: whether the time axis holds rows (trial, time). `from_trials` sets this up.

    Attributes:
        active: for each component, whether it is still in use. `fit` prunes those that the data do not need.

    Raises:
        ValueError: if the data, the kernel or an option do not suit each other.
    """

    def __init__(
        self,
        axes: Sequence[Any],
        y: Any,
        kernel: Kernel | Sequence[Kernel] | None = None,
        components: int | None = None,
        *,
        updates: str = "auto",
        inducing: Sequence[Any] = (None, None),
        learn_inducing: bool = False,
        noise: str = "shared",
        weights: Any = 1.0,
        short_scale: Kernel | None = None,
        trials: bool = False,
    ) -> None:
        super().__init__(axes, y)
        y, count = self.y, len(self.axes)
        if count < 2 or y.dim() != count:
            raise ValueError("GPFA needs a space axis and a time axis, and y without batch dimensions.")
        check_choice("updates", updates, ("auto", "joint", "componentwise"))
        check_choice("noise", noise, ("shared", "site", "time"))
        if not isinstance(inducing, list | tuple) or len(inducing) != 2:
            raise ValueError("inducing must be a pair (space, time), each None, a count or coordinates.")
        if trials and (self.axes[-1].shape[1] != 2 or inducing[1] is not None or short_scale is not None):
            raise ValueError("trials needs rows (trial, time), and takes neither inducing times nor short_scale.")
        if learn_inducing and all(requested is None for requested in inducing):
            raise ValueError("learn_inducing needs inducing points.")
        weights = as_tensor(weights, "weights").to(y.device).double()
        check_broadcasts(weights, y.shape, "weights")
        refuse(~(weights.isfinite() & (weights > 0)) & ~y.isnan(), weights, "weights", "they must be positive")

        terms = _terms(kernel, components, self.axes)
        self.kernel: Any = torch.nn.ModuleList(terms)
        self.mean, self.noise, self.trials = ConstantMean(), noise, trials
        shape = {"shared": (), "site": (*y.shape[:-1], 1), "time": y.shape[-1:]}[noise]
        floor = 1e-6 * (float((y - y.nanmean()).square().nanmean()) or 1.0)
        self.likelihood = ScaledNoise(1 / weights, shape, noise_constraint=GreaterThan(floor))
        sites, times = self.sites_and_times()
        inducing = [_inducing_points(*pair, len(terms)) for pair in zip(inducing, (sites, times), strict=True)]
        space, time = [], []
        for term, in_space, in_time in zip(terms, *inducing, strict=True):
            *others, last = term.base_kernel.factors
            across = others[0] if len(others) == 1 else AxesProduct(others, [axis.shape[1] for axis in self.axes[:-1]])
            across = others[0] if all(type(other) is WhiteKernel for other in others) else across
            space.append(Component(across, term, sites, in_space, learn_inducing))
            time.append(Component(TrialKernel(last) if trials else last, None, times, in_time, learn_inducing))
        largest = max(_joint_weights(space, sites), _joint_weights(time, times))
        cheapest = "joint" if largest <= _JOINT_UP_TO else "componentwise"
        self.updates = cheapest if updates == "auto" else updates
        memory.require(48 * (y.numel() + len(space) ** 2 * max(y.shape[-1], len(sites))), y.device, "This GPFA")
        self.space = Side(space, len(sites), joint=self.updates == "joint")
        self.time = Side(time, len(times), joint=self.updates == "joint")
        self.register_buffer("active", torch.ones(len(space), dtype=torch.bool))  # false once pruned
        self.register_buffer("fitted", torch.tensor(False))
        self.short_scale = (
            None if short_scale is None else GridGP(self.axes, y, short_scale, self.likelihood, ZeroMean())
        )
        self.to(y.device, y.dtype)
        for side in (self.space, self.time):
            side.precision, side.linear = side.precision.double(), side.linear.double()

    @classmethod
    def from_trials(cls, axes: Sequence[Any], ys: Sequence[Any], *arguments: Any, **options: Any) -> Self:
        """Model repeated trials that share their loadings and hyperparameters.

        Args:
            axes: as for `GPFA`. The last holds the longest trial's times, or is a list of each trial's.
            ys: each trial's data, `(*space, its own length)`.
            *arguments: the other arguments of `GPFA`.
            **options: its keywords.

        Returns:
            A model whose time axis holds rows (trial, time), so results have the trials side by side.
        """
        times, y = joined(axes[-1], ys)
        return cls([*axes[:-1], times], y, *arguments, trials=True, **options)

    def sites_and_times(self) -> tuple[Tensor, Tensor]:
        return site_rows(self.axes[:-1]), self.axes[-1]

    def noise_precision(self) -> Tensor:
        """Of the noise, as ``(sites, times)``, zero on the gaps."""
        variance = self.likelihood.noise.double() * self.likelihood.weights.double().nan_to_num(1, 1)
        return variance.reciprocal().expand(self.y.shape).masked_fill(self.y.isnan(), 0).flatten(0, -2)

    def residuals(self, loadings: Moments, factors: Moments) -> Tensor:
        """What the mean and the factors leave, shaped like `y`, NaN on the gaps."""
        return self.y.double() - self.mean.constant.double() - (loadings.mean @ factors.mean.mT).view(self.y.shape)

    def expected_fit(self, residuals: Tensor, spread: Tensor) -> Tensor:
        """The bound without the factors' divergences; `spread` is Var(wᵀx). Differentiable in the noise."""
        precision = self.noise_precision()
        penalty = (precision * spread).sum() / 2
        if self.short_scale is not None:
            self.short_scale.y = residuals
            return self.short_scale.log_marginal_likelihood() - penalty
        seen = ~residuals.isnan().flatten(0, -2)
        normaliser = (precision.masked_fill(~seen, 2 * math.pi) / (2 * math.pi)).log().sum()
        return (normaliser - (precision * residuals.nan_to_num(0).flatten(0, -2).square()).sum()) / 2 - penalty

    def _fitted_copy(self) -> "GPFA":
        if not self.fitted:
            raise RuntimeError("This GPFA has no posterior yet: call kron_gp.fit(model) first.")
        return self.snapshot()

    def moments(self) -> tuple[Moments, Moments, Tensor]:
        """Of the loadings and of the factors on the training grid, and their divergence from the prior."""
        sites, times = self.sites_and_times()
        loadings, first = self.space.moments(sites, self.active)
        factors, second = self.time.moments(times, self.active)
        return loadings, factors, first + second

    @torch.no_grad()
    def lower_bound(self) -> Tensor:
        """Evaluate the variational lower bound on log p(y).

        Returns:
            The bound, in nats.
        """
        model = self._fitted_copy()
        loadings, factors, divergence = model.moments()
        fit = model.expected_fit(model.residuals(loadings, factors), product_variance(loadings, factors))
        return (fit - divergence).to(self.y.dtype)

    @torch.no_grad()
    def posterior_at(self, where: Locations) -> Posterior:
        model, rest = self._fitted_copy(), None
        if model.short_scale is not None:
            model.short_scale.y = model.residuals(*model.moments()[:2])
            rest = model.short_scale.posterior_at(where)
        return FactorPosterior(model, where, rest)

    def predict(self, axes: Sequence[Any] | None = None) -> Posterior:
        """Predict on a grid.

        Args:
            axes: by default the training axes. None among them keeps that training axis.

        Returns:
            The posterior of the field without noise.
        """
        return self.posterior_at(Locations.grid(self.axes, axes))

    def predict_at(self, points: Any) -> Posterior:
        """Predict at scattered points.

        Args:
            points: `(n, d)`, with the columns of the axes side by side.

        Returns:
            The posterior of the field without noise.
        """
        return self.posterior_at(Locations.points(self.axes, points))

    @torch.no_grad()
    def components(self, rotate: bool = True) -> PrincipalComponents:
        """Give the components that were not pruned, by falling variance.

        Args:
            rotate: true to make them orthogonal, and false to keep each with its own kernel.

        Returns:
            Their loadings and factors, with deviations.
        """
        model = self._fitted_copy()
        return principal_components(model, *model.moments()[:2], rotate)
