"""The Gaussian process on a grid with gaps."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Self

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from ..checks import as_tensor, check_broadcasts, check_choice
from ..inference import sharded
from ..inference.field import Field
from ..inference.gaussian import Gaussian
from ..inference.laplace import Laplace
from ..inference.problem import Problem, WarmStart
from ..inference.variational import Variational
from ..internals import uncompiled
from ..kernels.axis import batch_shapes
from ..kernels.kronecker import KroneckerKernel
from ..kernels.rows import distinct, flat_index
from ..kernels.spans import Spans
from ..kernels.substitution import frozen_copy, in_float64
from ..likelihoods import LogConcave
from ..likelihoods.gaussian import GAUSSIAN, OutputNoise, check_noise
from ..linalg import memory
from ..linalg.planning.planner import check_options, joint_options
from ..linalg.planning.reports import Diagnostics, Plan
from ..linalg.planning.solvers import Eigen, FillGaps, Solver, StateSpace
from ..linalg.ranks import Ranks
from ..linalg.sharding import Sharding
from . import inputs
from .differentiable import Differentiable
from .locations import Locations
from .means import CovariateMean, OutputMean, mean_values
from .on_axes import OnAxes
from .posterior import FieldPosterior, Posterior
from .rows import RowsOnGrid
from .stream import Stream

_APPROXIMATIONS = {
    "laplace": "Laplace, with one solve for each Newton step",
    "variational": "variational, with Newton steps and the marginal variances in each round",
}


class GridGP(OnAxes):
    """A Gaussian process on the product of `axes`, observed where `y` is not NaN.

    axes: for each axis its coordinates, ``(n_i,)`` or ``(n_i, d_i)``, in any order and spacing. The likelihood is
        differentiable in an axis that requires a gradient.
    y: ``(*batch, n_1, ..., n_k)``. The model takes its device and floating dtype, and does not rescale it.
    kernel: `KroneckerKernel`s, scaled and summed. A factor whose `active_dims` or `ard_num_dims` cover several
        neighbouring line axes spans them.
    likelihood: Gaussian by default; one from `kron_gp.likelihoods` needs an approximation.
    solver: from `kron_gp.solvers`, or None to choose.
    logdet: "auto" (exact where affordable), "lanczos", "nystrom" or "fiedler".
    inference: that approximation, "laplace" or "variational". The latter costs more, and suits sparse counts.
    shard: under `torch.distributed`, the axis along which each rank passes only its own block of `axes` and `y`.
    group: the process group of those ranks, if not the default one.
    """

    inference = "laplace"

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
            super().__init__(axes, y, may_be_empty=shard is not None)
            self._take(kernel, likelihood, mean, solver, logdet, inference)
            self._sharding = None if shard is None else self._shard(shard, group)
        self.synchronise()

    def _take(
        self, kernel: Kernel, likelihood: Any, mean: Mean | None, solver: Solver | None, logdet: str, inference: str
    ) -> None:
        Spans(kernel, self.axes)  # which refuses a kernel that does not fit the axes
        check_options(solver, logdet)
        _check_inference(inference, likelihood)
        ours = [module.options for module in kernel.modules() if isinstance(module, KroneckerKernel)]
        options = joint_options([{"solver": solver, "logdet": logdet}, *ours])
        solver, logdet, outputs = options["solver"], options["logdet"], inputs.output_axis(kernel, self.axes)
        shape = [len(points) if axis == outputs else 1 for axis, points in enumerate(self.axes)]
        if likelihood is None:
            floor = _noise_floor(self.y)
            own = outputs is not None and not isinstance(solver, Eigen | FillGaps)  # which need one noise
            likelihood = (
                OutputNoise(shape, noise_constraint=floor) if own else GaussianLikelihood(noise_constraint=floor)
            )
        if mean is None and outputs is not None:
            mean = OutputMean(shape, sum(points.shape[1] for points in self.axes[:outputs]))
        if not isinstance(likelihood, (*GAUSSIAN, LogConcave)):
            raise TypeError(
                "likelihood must be a GaussianLikelihood, a FixedNoiseGaussianLikelihood, or from kron_gp.likelihoods "
                f"(subclass LogConcave for your own), not {type(likelihood).__name__}."
            )
        if mean is not None and not isinstance(mean, torch.nn.Module):
            raise TypeError(f"mean must be a gpytorch.means.Mean, not {type(mean).__name__}.")
        # Checked on a copy, so that a refusal leaves the caller's modules as they were.
        probe = frozen_copy(likelihood).to(self.y.device)
        if isinstance(probe, LogConcave):
            probe.check(self.y)
        else:
            check_noise(probe, self.y, len(self.axes))
        learned = getattr(likelihood, "second_noise_covar", getattr(likelihood, "noise_covar", None))
        batches = [*batch_shapes(kernel), getattr(mean, "batch_shape", ())]
        for batch in [*batches, () if learned is None else learned.noise.shape[:-1]]:
            check_broadcasts(
                torch.empty(batch, device="meta"), self.y.shape[: -len(self.axes)], "A batch_shape", "y's batch"
            )
        if isinstance(mean, CovariateMean):
            mean.check(self.y)
        self.kernel, self.likelihood = kernel, likelihood
        self.mean: Any = ConstantMean() if mean is None else mean
        self.solver, self.logdet, self.inference = solver, logdet, inference
        self.diagnostics: Diagnostics | None = None  # of the latest log_marginal_likelihood()
        self._warm = WarmStart()
        self.to(self.y.device, self.y.dtype)
        if isinstance(likelihood, LogConcave):
            inputs.check_not_empty(self.observed_mask(), len(self.axes))

    def _shard(self, axis: int, group: Any) -> Sharding:
        if self.factor_spans().joined:
            raise ValueError("A sharded model needs one factor for each axis. Pass the pixels as one (n, 2) axis.")
        if not -len(self.axes) <= axis < len(self.axes):
            raise ValueError(f"shard={axis} is out of range for {len(self.axes)} axes.")
        if not self.has_gaussian_noise or self.y.dim() > len(self.axes):
            raise ValueError("shard needs a Gaussian likelihood, and y without batch dimensions.")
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
        """A model of values at ``n x d`` rows. Axis i takes the next `widths[i]` columns; by default (x..., t).

        An exposure, trials, limits, noise or covariates may have a value for each row. They are unknown on the gaps.
        """
        y, rows = inputs.floating(y), as_tensor(points, "points")
        if rows.dim() != 2 or y.shape != rows.shape[:1]:
            raise ValueError(
                f"points must be (n, d) and y (n,), but they are {tuple(rows.shape)} and {tuple(y.shape)}."
            )
        widths = widths or [width for width in (rows.shape[1] - 1, 1) if width]
        columns = inputs.check_points(rows, [y.new_empty(0, width) for width in widths])
        axes, places = zip(*map(distinct, columns), strict=True)
        shape = torch.Size(map(len, axes))
        memory.require(64 * shape.numel(), y.device, f"The {' x '.join(map(str, shape))} grid of these points")
        cells = flat_index(places, shape)
        repeated = torch.bincount(cells)[cells] > 1
        if repeated.any():
            raise ValueError(f"points[{int(repeated.nonzero()[0])}] occurs more than once; average its values first.")
        rows_on = RowsOnGrid(cells, shape)
        options |= {name: rows_on.moved(options[name]) for name in ("likelihood", "mean") if name in options}
        return cls(axes, rows_on.spread(y), kernel, **options)

    @property
    def has_gaussian_noise(self) -> bool:
        return not isinstance(self.likelihood, LogConcave)

    def observed_mask(self) -> Tensor:
        """True on the cells that carry information, shaped like `y`."""
        mask = self.y.isnan().logical_not_()
        informative = None if self.has_gaussian_noise else self.likelihood.informative()
        return mask if informative is None else mask.logical_and_(informative)

    def factor_spans(self) -> Spans:
        return Spans(self.kernel, self.axes)

    def as_problem(self, warm: WarmStart | None = None) -> Problem:
        """The present state as plain numbers. Call this with float64 parameters.

        warm: that of a fit keeps one mask throughout, so that what follows from the gaps is found once.
        """
        check_options(self.solver, self.logdet)
        kept = {} if warm is None or warm.kept is None else warm.kept
        if "mask" not in kept:
            kept["mask"] = self.observed_mask()
        axes = self.live_axes()
        spans, solver = self.factor_spans(), self.solver
        if spans.joined and isinstance(solver, StateSpace) and solver.axis is not None:
            solver = replace(solver, axis=spans.factor_of(solver.axis))
        return Problem(
            axes=spans.axes(axes),
            y=self.y,
            mask=kept["mask"],
            mean=mean_values(self.mean, axes),
            kernel=self.kernel,
            likelihood=self.likelihood,
            solver=solver,
            logdet=self.logdet,
            spans=spans,
            sharding=self._sharding,
        )

    def approximation(self, problem: Problem, warm: WarmStart) -> Laplace:
        _check_inference(self.inference, self.likelihood)
        return (Variational if self.inference == "variational" else Laplace)(problem, warm)

    def evidence(self, warm: WarmStart | None = None) -> tuple[Tensor, list[Field]]:
        """The log marginal likelihood, and the posteriors that its solves gave. Call this with float64 parameters."""
        if self._sharding is None:
            return self._local_evidence(warm)
        with self._sharding.together():
            return sharded.with_summed_gradients(self, self._sharding, lambda: self._local_evidence(warm))

    def _local_evidence(self, warm: WarmStart | None) -> tuple[Tensor, list[Field]]:
        problem = self.as_problem(warm)
        if self.has_gaussian_noise:
            values, fields, reports = Gaussian(problem, warm).evidence()
        else:
            values, fields, reports = self.approximation(problem, warm or self._warm).evidence()
        self.diagnostics = max(reports, key=lambda report: (report.standard_error, report.steps))
        return values.view(problem.batch), fields

    @uncompiled
    def log_marginal_likelihood(self) -> Tensor:
        """log p(y) in nats, constants included and priors excluded; one value for each batch member.

        With `inference="variational"` it is a lower bound. Differentiable once. If it is an estimate,
        `diagnostics.standard_error` says how good a one.
        """
        return in_float64(self, lambda: self.evidence()[0]).to(self.y.dtype)

    def snapshot(self, *shared: object) -> Self:
        return super().snapshot(self._warm, self._sharding)

    def forward(self) -> Tensor:
        return self.log_marginal_likelihood()

    @torch.no_grad()
    def plan(self) -> Plan:
        """What will run at the present hyperparameters, and why. For a batch, it is for the first run of members."""

        def work() -> Plan:
            problem = self.as_problem()
            if self.has_gaussian_noise:
                _, prior, planned = next(Gaussian(problem).groups(likelihood=True, posterior=False))
                return planned.choice.plan(planned.system, prior.covariance.approximations)
            notes = problem.prior().covariance.approximations
            planned = Laplace(problem, WarmStart()).rough_systems()[0]
            return planned.choice.plan(planned.system, [*notes, _APPROXIMATIONS[self.inference]], vectors=4)

        with self.together():
            return in_float64(self, work)

    @torch.no_grad()
    @memory.full_precision()
    def posterior_at(self, where: Locations) -> Posterior:
        if (shards := self._sharding) and (
            where.scattered or not torch.equal(where.axes[shards.axis], self.axes[shards.axis])
        ):
            raise ValueError(
                f"A sharded model predicts on grids that keep axes[{shards.axis}]. Add new points to it as gaps."
            )
        return FieldPosterior(self.snapshot(), where)

    @torch.no_grad()
    def condition(self) -> tuple[list[Field], int, int]:
        """Each run of members' posterior, and the Newton and CG steps that led to it. It needs float64 parameters."""
        if self.has_gaussian_noise:
            return Gaussian(self.as_problem()).condition(), 0, 0
        laplace = self.approximation(self.as_problem(), self._warm)
        return laplace.condition(), laplace.newton_steps, laplace.cg_steps

    def predict(self, axes: Sequence[Any] | None = None, *, covariates: Any = None) -> Posterior:
        """The latent posterior on the training grid, or on `axes`, where None keeps that training axis."""
        with self.together():
            return self.posterior_at(Locations.grid(self.axes, axes, covariates))

    def predict_at(self, points: Any, *, covariates: Any = None) -> Posterior:
        """The latent posterior at ``n x d`` rows, whose columns are those of the axes side by side.

        If `points` require gradients, its mean, variance and samples are differentiable in them.
        """
        posterior = self.posterior_at(Locations.points(self.axes, points, covariates))
        if torch.is_tensor(points) and points.requires_grad and torch.is_grad_enabled():
            assert isinstance(posterior, FieldPosterior)
            return Differentiable(posterior, points)
        return posterior

    @torch.no_grad()
    def stream(self) -> Stream:
        """A Kalman filter that has seen the training data, to update with later steps and to forecast from."""
        if not self.has_gaussian_noise or self._sharding:
            raise ValueError("stream() needs a Gaussian likelihood, and a grid that is not sharded.")
        if self.factor_spans().joined:
            raise ValueError("stream() needs one factor for each axis. Pass the pixels as one (n, 2) axis.")
        return Stream(self.snapshot())


def _check_inference(inference: str, likelihood: Any) -> None:
    check_choice("inference", inference, tuple(_APPROXIMATIONS))
    if inference != "laplace" and not isinstance(likelihood, LogConcave):
        raise ValueError(
            f"inference={inference!r} is for likelihoods that are not Gaussian. This one is solved exactly."
        )


def _noise_floor(y: Tensor) -> GreaterThan:
    """GPyTorch's floor of 1e-4 on the noise assumes data of unit scale, so it is lowered for smaller data."""
    sample = y.detach().flatten()[:: max(1, y.numel() // 100_003)].double()
    variance = float((sample - sample.nanmean()).square().nanmean())
    return GreaterThan(1e-4 * variance if 1e-30 < variance < 1 else 1e-4)
