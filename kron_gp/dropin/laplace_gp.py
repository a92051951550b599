"""The Laplace approximation in an ordinary GPyTorch model."""

import warnings
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..inference.evidence import evidence
from ..inference.laplace import Laplace
from ..inference.problem import Problem, WarmStart
from ..inference.variational import Variational, marginal_variances, too_wide
from ..internals import added_terms, uncompiled
from ..kernels.substitution import in_float64
from ..likelihoods import ByOutput, Categorical, LogConcave
from ..linalg.errors import ApproximationWarning
from .classes import class_posterior
from .lazy import Source
from .prediction import KroneckerPredictionStrategy, forget_if_stale
from .problem import laplace_problem
from .training_data import TrainingData

_UNREFINED = (
    "Under detach_test_caches(False) the posterior is Laplace's own, which overstates these sparse rates. "
    "Its variational refinement has no gradient in the hyperparameters."
)


class LaplaceGP(gpytorch.models.ExactGP):
    """A GPyTorch model for counts, classes and other data whose noise is not Gaussian. Subclass it like `ExactGP`.

    In train mode a call gives the prior, and in eval mode the Laplace approximation to the latent posterior. Where
    counts are so sparse that this would overstate their rates, it gives the variational posterior instead.

    With a `Categorical`, `forward` gives a mean for each class, `(classes, rows)`, and one kernel for all. The
    posterior is then a `MultitaskMultivariateNormal` with the classes last, and has no gradients.

    Args:
        train_x: the rows, `(n, d)`.
        train_y: the observations, `(*batch, n)`.
        likelihood: from `kron_gp.likelihoods`.

    Raises:
        TypeError: for any other likelihood.
        ValueError: if an observation is impossible under it.
    """

    prediction_strategy: Any

    def __init__(self, train_x: Any, train_y: Tensor, likelihood: LogConcave) -> None:
        if not isinstance(likelihood, LogConcave):
            raise TypeError(
                f"LaplaceGP needs a likelihood from kron_gp.likelihoods, not {type(likelihood).__name__}. "
                "For Gaussian noise use gpytorch.models.ExactGP."
            )
        if train_y is not None:
            first = train_x if torch.is_tensor(train_x) else train_x[0]
            bound = (
                likelihood.on_rows(first.view(len(first), -1) if first.dim() == 1 else first)
                if isinstance(likelihood, ByOutput)
                else likelihood
            )
            bound.check(train_y.double())
        with torch.device("cpu"):
            stand_in = gpytorch.likelihoods.GaussianLikelihood()  # ExactGP accepts no other
        super().__init__(train_x, train_y, stand_in)
        self.likelihood = likelihood
        self.warm_start = WarmStart()

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if (
            self.training
            or gpytorch.settings.prior_mode.on()
            or self.train_inputs is None
            or self.train_targets is None
        ):
            return super().__call__(*args, **kwargs)
        if isinstance(self.likelihood, Categorical):
            return class_posterior(self, [x[:, None] if x.dim() == 1 else x for x in args], kwargs)
        forget_if_stale(self)
        if self.prediction_strategy is None:
            prior = self._get_train_prior_distribution(list(self.train_inputs), **kwargs)
            data = _PseudoData(prior, self.train_inputs[0], self.train_targets, self.likelihood, self.warm_start)
            self.prediction_strategy = KroneckerPredictionStrategy(
                self.train_inputs, prior, self.train_targets, self.likelihood, data
            )
        rows = [x[:, None] if x.dim() == 1 else x for x in args]  # ExactGP overlooks a batch that only targets have
        batch = torch.broadcast_shapes(self.train_targets.shape[:-1], rows[0].shape[:-2])
        return super().__call__(*(x.expand(*batch, -1, -1) for x in rows), **kwargs)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Any:
        raise NotImplementedError("A LaplaceGP's mode moves with new data. Use set_train_data(..., strict=False).")


@torch.no_grad()
def _refined(problem: Problem, warm: WarmStart) -> tuple[Any, Tensor] | None:
    """If Laplace's marginals are too wide for rates: the variational posterior's likelihood, and its mean."""
    if problem.likelihood.unit is not None:
        return None
    laplace = Laplace(problem, warm)
    fields = laplace.condition()
    assert warm.mode is not None
    mean, variances = (x.reshape(problem.y.shape) for x in (warm.mode, marginal_variances(fields)[0]))
    if not too_wide(problem, fields, mean, variances).any():
        return None
    variational = Variational(problem, WarmStart(variances=variances.clamp_max(4)), for_rates=True)
    mean = variational.mode()[1]
    return variational.likelihood, mean


class _PseudoData(TrainingData):
    """At the mode the posterior is that of Gaussian observations f + slope / W, with noise 1 / W."""

    def __init__(
        self, prior: MultivariateNormal, rows: Tensor, targets: Tensor, likelihood: LogConcave, warm: WarmStart
    ) -> None:
        source = Source.of(prior.lazy_covariance_matrix)
        if source is None:
            raise ValueError(
                "A LaplaceGP's forward must give MultivariateNormal(mean, kernel(x)), with lazy kernels on."
            )

        # The graph to the hyperparameters is built only if GPyTorch's own caches would keep theirs.
        tracked = torch.is_grad_enabled() and gpytorch.settings.detach_test_caches.off()
        with torch.set_grad_enabled(tracked), in_float64(likelihood) as wide:
            problem = laplace_problem(prior.lazy_covariance_matrix, prior.mean, targets, wide, rows)
            cells, mode = problem.likelihood, Laplace(problem, warm).at_the_mode()[2]
            if (refined := _refined(problem, warm)) is not None:
                if tracked:
                    warnings.warn(_UNREFINED, ApproximationWarning, stacklevel=3)
                else:
                    cells, mode = refined
            values, noise = cells.pseudo_observations(mode)
            residuals = values - prior.mean
        super().__init__(source, DiagLinearOperator(noise), residuals)


class LaplaceMarginalLogLikelihood(gpytorch.mlls.MarginalLogLikelihood):
    """The Laplace approximation to log p(y), plus the log priors, over the number of rows.

    Call it as `objective(model(train_x), train_y)`. The kernel's `solver` and `logdet` choose the method, and
    `diagnostics` says what ran.

    Args:
        likelihood: the model's, from `kron_gp.likelihoods`.
        model: a `LaplaceGP`.

    Raises:
        TypeError: for any other likelihood.
    """

    diagnostics: Any = None

    def __init__(self, likelihood: LogConcave, model: Any) -> None:
        if not isinstance(likelihood, LogConcave):
            raise TypeError(f"likelihood must be from kron_gp.likelihoods, not {type(likelihood).__name__}.")
        super().__init__(likelihood, model)

    @uncompiled
    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        rows = (getattr(self.model, "train_inputs", None) or [None])[0]
        with in_float64(self.likelihood) as likelihood:
            problem = laplace_problem(
                function_dist.lazy_covariance_matrix, function_dist.mean, target, likelihood, rows
            )
            found = evidence(problem, getattr(self.model, "warm_start", None))
        self.diagnostics, value = found.diagnostics, found.values.to(function_dist.mean.dtype)
        return added_terms(self, value, params) / function_dist.event_shape.numel()
