"""The Gaussian process on a grid with gaps."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Self, cast

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import IndexKernel, Kernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, check_choice
from ..inference import sharded
from ..inference.classes import by_class
from ..inference.evidence import APPROXIMATIONS, condition, evidence, plan
from ..inference.field import Field
from ..inference.problem import Problem, WarmStart
from ..internals import uncompiled
from ..kernels.axis import batch_shapes
from ..kernels.covariance import Leaf
from ..kernels.given import output_noise
from ..kernels.rows import distinct
from ..kernels.separable import separable_parts
from ..kernels.spans import Spans, axis_columns, on_axes
from ..kernels.substitution import frozen_copy, in_float64
from ..likelihoods import ByOutput, Categorical, LogConcave
from ..likelihoods.gaussian import (
    GAUSSIAN,
    OutputNoise,
    check_noise,
    is_correlated,
    noise_variance,
    task_axis,
    task_covariance,
)
from ..linalg import memory
from ..linalg.planning.history import History
from ..linalg.planning.planner import NO_GRID, check_options, joint_options
from ..linalg.planning.reports import Diagnostics, Plan
from ..linalg.planning.solvers import Eigen, FillGaps, Solver, StateSpace
from ..linalg.ranks import Ranks
from ..linalg.sharding import Sharding
from . import inputs
from .classes import ClassPosterior, check_mean, default_mean
from .differentiable import Differentiable
from .field_posterior import FieldPosterior
from .left_out import leave_one_out
from .locations import Locations
from .means import CovariateMean, OutputMean, mean_values
from .on_axes import OnAxes
from .posterior import Posterior
from .predictive import Predictive
from .rows import RowsOnGrid, axes_of
from .stream import Stream
from .tracked import Tracked


class GridGP(OnAxes):
    """A Gaussian process on the product of some axes, observed where `y` is not NaN.

    Args:
        axes: for each axis its coordinates, `(n_i,)` or `(n_i, d_i)`, in any order and spacing. The likelihood is
            differentiable in an axis that requires a gradient, and one that is a `Parameter` is learned with the rest.
        y: `(*batch, n_1, ..., n_k)`. The model takes its device and floating dtype, and does not rescale it. Integers
            become float64. A grid or a batch member that is all gaps has the prior as its posterior, and a log
            likelihood of zero.
        kernel: sums, products and scalings of `KroneckerKernel`s, and of kernels whose `active_dims` name the columns
            of one axis. A factor whose `active_dims` or `ard_num_dims` cover several neighbouring axes of one column
            each spans them.
        likelihood: Gaussian by default. The tasks of a `MultitaskGaussianLikelihood` lie along the last axis of that
            length. One from `kron_gp.likelihoods` needs an approximation.
        mean: a GPyTorch mean or a `CovariateMean`; by default a constant.
        solver: from `kron_gp.solvers`, or None to choose.
        logdet: how the log-determinant is found: "auto" (exact where affordable), "lanczos", "nystrom" or "fiedler".
        inference: the approximation, "laplace" or "variational". The latter costs more, and suits sparse counts.
        shard: under `torch.distributed`, the axis along which each rank passes only its own block of `axes` and `y`.
        group: the process group of those ranks, if not the default one.

    Attributes:
        diagnostics: what the latest `log_marginal_likelihood()` ran.

    Raises:
        ValueError: if `y` does not suit the axes or the likelihood, or the kernel is no sum of products over the axes.
        TypeError: if the kernel, the likelihood or the mean is of another kind.

    Examples:
        >>> import numpy, kron_gp as kg
        >>> from gpytorch.kernels import MaternKernel, ScaleKernel
        >>> y = numpy.sin(numpy.arange(6)[:, None] + numpy.arange(20) / 3)
        >>> y[2, 5:9] = numpy.nan
        >>> model = kg.GridGP([range(6), range(20)], y, ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel())))
        >>> model.predict().mean.shape
        torch.Size([6, 20])
    """

    def __init__(
        self,
        axes: Sequence[Any],
        y: Any,
        kernel: Kernel,
        likelihood: Any = None,
        mean: Mean | None = None,
        solver: Solver | None = None,
        logdet: str = "auto",
        *,
        inference: str = "laplace",
        shard: int | None = None,
        group: Any = None,
    ) -> None:
        if shard is None and group is not None:
            raise ValueError("group applies only to a sharded model: pass shard= too.")
        ranks = None if shard is None else Ranks(group, y.device if torch.is_tensor(y) else torch.device("cpu"))
        with nullcontext() if ranks is None else ranks.together():
            super().__init__(axes, y, may_be_empty=True)
            self._take(kernel, likelihood, mean, solver, logdet, inference)
            self.follow(axes)
            self._sharding = None if shard is None else self._shard(shard, group)
        self.synchronise()

    def _take(
        self, kernel: Kernel, likelihood: Any, mean: Mean | None, solver: Solver | None, logdet: str, inference: str
    ) -> None:
        leaves, _ = on_axes(kernel, self.axes)
        check_options(solver, logdet)
        _check_inference(inference, likelihood)
        options = joint_options([{"solver": solver, "logdet": logdet}, *(k.options for k in separable_parts(kernel))])
        solver, logdet, outputs = options["solver"], options["logdet"], inputs.output_axis(leaves, self.axes)
        shape = [len(points) if axis == outputs else 1 for axis, points in enumerate(self.axes)]
        if likelihood is None:
            floor = _noise_floor(self.y)
            own = outputs is not None and not isinstance(solver, Eigen | FillGaps)  # which need one noise
            likelihood = (
                OutputNoise(shape, noise_constraint=floor) if own else GaussianLikelihood(noise_constraint=floor)
            )
        if isinstance(likelihood, ByOutput):
            likelihood, outputs = likelihood.on_grid(self.axes), likelihood.axis % len(self.axes)
            outputs = outputs if inputs.is_numbered(self.axes[outputs]) else None
            shape = [len(points) if axis == outputs else 1 for axis, points in enumerate(self.axes)]
        if isinstance(likelihood, Categorical):
            check_mean(mean := default_mean(likelihood.classes) if mean is None else mean, likelihood.classes)
        if mean is None and outputs is not None:
            mean = OutputMean(shape, sum(points.shape[1] for points in self.axes[:outputs]))
        if not isinstance(likelihood, (*GAUSSIAN, LogConcave)):
            raise TypeError(
                "likelihood must be one of GPyTorch's Gaussian ones, or from kron_gp.likelihoods "
                f"(subclass LogConcave for your own), not {type(likelihood).__name__}."
            )
        if mean is not None and not isinstance(mean, torch.nn.Module):
            raise TypeError(f"mean must be a gpytorch.means.Mean, not {type(mean).__name__}.")
        _check_data(self.y, self.axes, kernel, likelihood, mean)
        if isinstance(likelihood, MultitaskGaussianLikelihood):
            _check_tasks(likelihood, self.axes, outputs)
        self.kernel, self.likelihood = kernel, likelihood
        self.mean: Any = ConstantMean() if mean is None else mean
        self.solver, self.logdet, self.inference = solver, logdet, inference
        self.diagnostics: Diagnostics | None = None  # of the latest log_marginal_likelihood()
        self._warm, self._history = WarmStart(), History(kept={})
        self.to(self.y.device, self.y.dtype)

    def _shard(self, axis: int, group: Any) -> Sharding:
        if self.factor_spans().joined:
            raise ValueError("A sharded model needs one factor for each axis. Pass the pixels as one (n, 2) axis.")
        if not -len(self.axes) <= axis < len(self.axes):
            raise ValueError(f"shard={axis} is out of range for {len(self.axes)} axes.")
        if not self.has_gaussian_noise or is_correlated(self.likelihood) or self.y.dim() > len(self.axes):
            raise ValueError("shard needs independent Gaussian noise, and y without batch dimensions.")
        sharding = sharded.share(self, self.axes, axis % len(self.axes), group)
        inputs.check_not_empty(sharding.total(memory.count(self.observed_mask())[None]) > 0, 1)
        return sharding

    @property
    def sharding(self) -> Sharding | None:
        return self._sharding

    def together(self) -> AbstractContextManager[None]:
        """For a sharded model, an error within this is raised on every rank."""
        return nullcontext() if self._sharding is None else self._sharding.together()

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        super()._apply(fn, *args, **kwargs)
        self._history = History(kept={})
        if sharding := getattr(self, "_sharding", None):
            sharding.move_to(self.y.device)
        return self

    def synchronise(self) -> None:
        """Give every rank of a sharded model the same parameters."""
        if self._sharding is not None:
            sharded.agree(self, self._sharding, memory.count(self.observed_mask()))

    @classmethod
    def from_points(
        cls, points: Any, y: Any, kernel: Kernel, widths: Sequence[int] | None = None, **options: Any
    ) -> Self:
        """Make a model from rows of coordinates that lie on a grid, or mostly so.

        An exposure, trials, limits, noise or covariates may have a value for each row. They are unknown on the gaps.
        Where rows repeat, so do the points of one axis.

        Args:
            points: `(n, d)`, in any order.
            y: `(n,)`.
            kernel: as for `GridGP`.
            widths: how many columns each axis takes, in turn. By default the last column is one axis, and the others
                another.
            **options: the other arguments of `GridGP`.

        Returns:
            The model on the grid of the rows' distinct coordinates.

        Raises:
            MemoryError: if that grid is too large, as it is where the rows share few coordinates.
        """
        y, rows = inputs.floating(y), as_tensor(points, "points")
        if rows.dim() != 2 or y.shape != rows.shape[:1]:
            raise ValueError(
                f"points must be (n, d) and y (n,), but they are {tuple(rows.shape)} and {tuple(y.shape)}."
            )
        widths = widths or [width for width in (rows.shape[1] - 1, 1) if width]
        columns = inputs.check_points(rows, [y.new_empty(0, width) for width in widths])
        indexed = [k.factors for k in separable_parts(kernel) if len(k.factors) == len(columns)]
        repeatable = [a for a in range(len(columns)) if not any(isinstance(f[a], IndexKernel) for f in indexed)]
        axes, cells = axes_of(columns, repeatable or [0])
        shape = torch.Size(map(len, axes))
        memory.require(
            64 * shape.numel(), y.device, f"The {' x '.join(map(str, shape))} grid of these points", f"{NO_GRID}."
        )
        rows_on = RowsOnGrid(cells, shape)
        options |= {name: rows_on.moved(options[name]) for name in ("likelihood", "mean") if name in options}
        return cls(axes, rows_on.spread(y), kernel, **options)

    def set_train_data(self, y: Any) -> None:
        """Take new values and gaps on the same axes. The hyperparameters stay, and earlier posteriors do not change.

        After a change to a few cells, the next prediction reuses the set-up of the last one.

        Args:
            y: `(*batch, *grid)`, with NaN on the gaps. It takes the model's device and dtype, and may require a
                gradient.

        Raises:
            ValueError: if `y` does not suit the axes, the likelihood or the mean. The old data are kept.
        """
        if self._sharding is not None:
            raise ValueError("A sharded model cannot take new data. Make a new one with the same modules.")
        values = inputs.floating(y).to(self.y.device, self.y.dtype)
        inputs.check_shape(values, self.axes)
        _check_data(values.detach(), self.axes, self.kernel, self.likelihood, self.mean)
        # A copy, so that a caller who then writes the next value into their own array changes no earlier posterior.
        self.y, self.diagnostics = values.clone(), None

    @property
    def has_gaussian_noise(self) -> bool:
        return not isinstance(self.likelihood, LogConcave)

    def observed_mask(self) -> Tensor:
        """True on the cells that carry information, shaped like `y`."""
        mask = self.y.isnan().logical_not_()
        informative = None if self.has_gaussian_noise else self.likelihood.informative()
        return mask if informative is None else mask.logical_and_(informative)

    def factor_spans(self) -> Spans:
        return on_axes(self.kernel, self.axes)[1]

    def _covariance(self, axes: Sequence[Tensor]) -> tuple[list[Leaf], Spans, Tensor | None]:
        """The compiled kernel, with a term for any noise that is correlated; and the rest of the Gaussian noise."""
        if not is_correlated(self.likelihood):
            noise = noise_variance(self.likelihood, self.y.shape, len(axes)) if self.has_gaussian_noise else None
            return *on_axes(self.kernel, axes), noise
        columns = axis_columns(axes)
        outputs = columns[task_axis(self.likelihood, [len(axis) for axis in axes])]
        if (parts := output_noise(task_covariance(self.likelihood), columns, outputs)) is None:
            raise ValueError("The noise's covariance between the tasks is singular. Keep has_global_noise=True.")
        return *on_axes(self.kernel, axes, [parts[0]]), parts[1].reshape(*parts[1].shape[:-1], *[1] * len(axes))

    def as_problem(self, warm: WarmStart | None = None) -> Problem:
        """The present state as plain numbers. Call this with float64 parameters.

        warm: that of a fit keeps one mask throughout, so that what follows from the gaps is found once.
        """
        check_options(self.solver, self.logdet)
        _check_inference(self.inference, self.likelihood)
        model = self if self._sharding is None else sharded.with_summed_gradients(self, self._sharding)
        kept = {} if warm is None or warm.kept is None else warm.kept
        if "mask" not in kept:
            kept["mask"] = self.observed_mask()
        axes, solver = model.live_axes(), self.solver
        with self.together():
            leaves, spans, noise = model._covariance(axes)
            mean = mean_values(model.mean, axes)
        if spans.joined and isinstance(solver, StateSpace) and solver.axis is not None:
            solver = replace(solver, axis=spans.factor_of(solver.axis))
        problem = Problem(
            leaves=leaves,
            axes=spans.axes(axes),
            spans=spans,
            y=self.y,
            mask=kept["mask"],
            mean=mean,
            likelihood=model.likelihood,
            noise=None if noise is None else spans.values(noise),
            solver=solver,
            logdet=self.logdet,
            inference=self.inference,
            sharding=self._sharding,
            history=self._history if self.has_gaussian_noise and self._sharding is None else None,
        )
        if not isinstance(self.likelihood, Categorical):
            return problem
        if "counts" not in kept:
            kept["counts"] = self.likelihood.indicators(self.y, -len(axes) - 1)
        return by_class(problem, kept["counts"], mean)

    def require_one_field(self, what: str) -> None:
        """Refuse `what` if the model has a field for each class."""
        if isinstance(self.likelihood, Categorical):
            raise ValueError(f"{what} is not available with a Categorical likelihood.")

    @uncompiled
    def log_marginal_likelihood(self) -> Tensor:
        """Evaluate log p(y), with its constants and without the priors. It has first derivatives.

        With `inference="variational"` it is a lower bound. If it is an estimate, `diagnostics.standard_error` says how
        good a one.

        Returns:
            Nats for all the data together, with one value for each batch member.

        Raises:
            ConvergenceError: if no method reached its tolerance.
            MemoryError: if no method fits in memory.
        """
        with in_float64(self) as model:
            found = evidence(model.as_problem(), None if self.has_gaussian_noise else self._warm)
        self.diagnostics = found.diagnostics
        return found.values.to(self.y.dtype)

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set[Any], prefix: str) -> None:
        """Pyro's samples become a first batch dimension, which `y` needs too."""
        self.y = self.y.expand(len(next(iter(samples_dict.values()))), *self.y.shape)
        super().local_load_samples(samples_dict, memo, prefix)

    def snapshot(self, *shared: object) -> Self:
        return super().snapshot(self._warm, self._history, self._sharding)

    def trainable_copy(self) -> Self:
        """A copy that shares nothing that a fit or new data would change. Its free parameters are this model's."""
        other = super().snapshot()
        for own, original in zip(other.parameters(), self.parameters(), strict=True):
            own.data = own.data.to(original.dtype)
            own.requires_grad_(original.requires_grad)
        return other

    def forward(self) -> Tensor:
        return self.log_marginal_likelihood()

    @torch.no_grad()
    def plan(self, tolerance: float | None = None) -> Plan:
        """Say what will run at the present hyperparameters, and why.

        Args:
            tolerance: as for `predict`.

        Returns:
            The plan, which prints as a table. If a batch is solved in parts, it is for the first.
        """
        with self.together(), in_float64(self) as model:
            return plan(replace(model.as_problem(), tolerance=tolerance))

    @torch.no_grad()
    @memory.full_precision()
    def posterior_at(self, where: Locations, tolerance: float | None = None) -> Posterior:
        if (shards := self._sharding) and (
            where.scattered or not torch.equal(where.axes[shards.axis], self.axes[shards.axis])
        ):
            raise ValueError(
                f"A sharded model predicts on grids that keep axes[{shards.axis}]. Add new points to it as gaps."
            )
        if isinstance(self.likelihood, Categorical):
            return ClassPosterior(self.snapshot(), where, tolerance)
        learned = self.mean.learned if isinstance(self.mean, CovariateMean) else ()
        return FieldPosterior(self.snapshot(), where, tolerance=tolerance, learned=learned)

    def _tracked(self, posterior: Any, given: Any) -> Posterior:
        """With gradients to all that this model tracks, and to the `given` axes or points."""
        self.require_one_field("differentiable=True")
        if self._sharding is not None or self.inference != "laplace":
            raise ValueError(
                'differentiable=True is not available for a sharded model, or with inference="variational".'
            )
        if not torch.is_grad_enabled():
            return posterior
        with in_float64(self, snapshot=True) as model:
            return Tracked(posterior, model, self._warm, given)

    @torch.no_grad()
    def condition(self, tolerance: float | None = None) -> tuple[list[Field], int, int]:
        """Each run of members' posterior, and the Newton and CG steps that led to it. It needs float64 parameters."""
        return condition(replace(self.as_problem(), tolerance=tolerance), self._warm)

    def predict(
        self,
        axes: Sequence[Any] | None = None,
        *,
        covariates: Any = None,
        tolerance: float | None = None,
        differentiable: bool = False,
    ) -> Posterior:
        """Predict on a grid.

        Args:
            axes: by default the training axes. None among them keeps that training axis.
            covariates: those of a `CovariateMean` on that grid.
            tolerance: the relative residual at which iterative solves may stop, in place of the solver's 1e-6.
            differentiable: whether the mean, variance and samples carry gradients to the hyperparameters, the prior
                mean, the axes and `y`. The gradient of a variance takes one solve for each cell that it is asked for.

        Returns:
            The posterior of the latent field: a `FieldPosterior`, or with a `Categorical` one that has the classes
                first.

        Raises:
            ValueError: if the axes or the covariates do not match the model's.
        """
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance}.")
        with self.together():
            posterior = self.posterior_at(Locations.grid(self.axes, axes, covariates), tolerance)
        return self._tracked(posterior, axes) if differentiable else posterior

    def predict_at(self, points: Any, *, covariates: Any = None, differentiable: bool = False) -> Posterior:
        """Predict at scattered points.

        Args:
            points: `(n, d)`, with the columns of the axes side by side. If they require gradients, the mean, variance
                and samples are differentiable in them.
            covariates: those of a `CovariateMean` at those points.
            differentiable: as for `predict`.

        Returns:
            The posterior of the latent field, as from `predict`.

        Raises:
            ValueError: if the columns or the covariates do not match the model's.
        """
        posterior = self.posterior_at(Locations.points(self.axes, points, covariates))
        if differentiable:
            return self._tracked(posterior, points)
        if torch.is_tensor(points) and points.requires_grad and torch.is_grad_enabled():
            self.require_one_field("A gradient in the points")
            return Differentiable(cast(FieldPosterior, posterior), points)
        return posterior

    def leave_one_out(self) -> Predictive:
        """Predict each observation from all the others, with the hyperparameters and the mean as they are.

        It costs one pass of variances, and warns if they have to be sampled. With a likelihood that is not Gaussian,
        the other observations enter through their Gaussian approximation.

        Returns:
            The distributions, shaped like `y` and NaN on the gaps.

        Raises:
            ValueError: for a sharded model, or one with a `Categorical` likelihood.
        """
        self.require_one_field("leave_one_out()")
        if self._sharding is not None:
            raise ValueError("leave_one_out() is not available for a sharded model.")
        return leave_one_out(FieldPosterior(self.snapshot(), Locations.grid(self.axes, None)))

    @torch.no_grad()
    def stream(self) -> Stream:
        """Start a Kalman filter on the training data.

        Returns:
            The filter, to update with later steps and to forecast from.

        Raises:
            ValueError: unless the noise is Gaussian, the time kernel has a state-space form, and the grid is not
                sharded.
        """
        if not self.has_gaussian_noise or self._sharding:
            raise ValueError("stream() needs a Gaussian likelihood, and a grid that is not sharded.")
        if self.factor_spans().joined:
            raise ValueError("stream() needs one factor for each axis. Pass the pixels as one (n, 2) axis.")
        return Stream(self.snapshot())


def _check_data(y: Tensor, axes: Sequence[Tensor], kernel: Kernel, likelihood: Any, mean: Mean | None) -> None:
    probe = frozen_copy(likelihood).to(y.device)  # a copy, so that a refusal leaves the caller's modules as they were
    if isinstance(probe, LogConcave):
        probe.check(y)
    else:
        check_noise(probe, y, len(axes))
    learned = getattr(likelihood, "second_noise_covar", getattr(likelihood, "noise_covar", None))
    batches = [
        *batch_shapes(kernel),
        getattr(mean, "batch_shape", ())[: -1 if isinstance(likelihood, Categorical) else None],
        () if learned is None else learned.noise.shape[:-1],
    ]
    for batch in batches:
        check_broadcasts(torch.empty(batch, device="meta"), y.shape[: -len(axes)], "A batch_shape", "y's batch")
    if isinstance(mean, CovariateMean):
        mean.check(y)


def _check_inference(inference: str, likelihood: Any) -> None:
    check_choice("inference", inference, tuple(APPROXIMATIONS))
    if inference != "laplace" and not isinstance(likelihood, LogConcave):
        raise ValueError(
            f"inference={inference!r} is for likelihoods that are not Gaussian. This one is solved exactly."
        )


def _check_tasks(likelihood: MultitaskGaussianLikelihood, axes: Sequence[Tensor], outputs: int | None) -> None:
    """`outputs` is the axis that the kernel takes for them, if any."""
    axis = task_axis(likelihood, [len(points) for points in axes])
    if outputs not in (None, axis) or not inputs.is_numbered(axes[axis]):
        raise ValueError(
            f"The likelihood's tasks lie along axes[{axis}], the last of their length. Its points must be "
            "0, 1, 2, ..., and an IndexKernel must be on that axis."
        )
    if is_correlated(likelihood) and any(len(distinct(points)[0]) < len(points) for points in axes):
        raise ValueError("Noise that is correlated between tasks needs axes whose points do not repeat.")


def _noise_floor(y: Tensor) -> GreaterThan:
    """GPyTorch's floor of 1e-4 on the noise assumes data of unit scale, so it is lowered for smaller data."""
    sample = y.detach().flatten()[:: max(1, y.numel() // 100_003)].double()
    variance = float((sample - sample.nanmean()).square().nanmean())
    return GreaterThan(1e-4 * variance if 1e-30 < variance < 1 else 1e-4)
