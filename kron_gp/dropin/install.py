"""The few places where GPyTorch is taught about this library. Models without a `KroneckerKernel` behave as before."""

import functools
import threading
from typing import Any

from gpytorch.kernels import GridKernel, InducingPointKernel, Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from gpytorch.models import ExactGP

from ..kernels.separable import separable_parts
from ..operators.composed import keep_compositions_exact
from .lazy import LazyKernel
from .objectives import leave_one_out
from .prediction import KroneckerPredictionStrategy, forget_if_stale, note_parameters

_LOCK = threading.Lock()


def _approximated(kernel: Any) -> bool:
    """Whether ours is the base of a kernel that has a structure and a way to predict of its own."""
    return any(isinstance(m, InducingPointKernel | GridKernel) and separable_parts(m) for m in kernel.modules())


def _new_lazy_kernel(cls: type, *arguments: Any, **options: Any) -> Any:
    kernel = options.get("kernel", arguments[2] if len(arguments) > 2 else None)
    ours = cls is LazyEvaluatedKernelTensor and not options.get("last_dim_is_batch") and separable_parts(kernel)
    return object.__new__(LazyKernel if ours and not _approximated(kernel) else cls)


def _refreshing(call: Any) -> Any:
    """`ExactGP.__call__`, which forgets our cached solves once a parameter has been set in eval mode."""

    @functools.wraps(call)
    def refreshing(self: ExactGP, *arguments: Any, **options: Any) -> Any:
        forget_if_stale(self)
        result = call(self, *arguments, **options)
        note_parameters(self)
        return result

    return refreshing


def install() -> None:
    """Called for each `KroneckerKernel`. It acts for the first."""
    keep_compositions_exact()
    with _LOCK:
        _wrap_methods()


@functools.cache
def _wrap_methods() -> None:
    """Sums and tasks never ask their parts how to evaluate, solve or predict; leave-one-out insists on Cholesky."""
    ExactGP.__call__ = _refreshing(ExactGP.__call__)
    strategy, forward = Kernel.prediction_strategy, LeaveOneOutPseudoLikelihood.forward

    def prediction_strategy(
        self: Kernel, train_inputs: Any, train_prior_dist: Any, *arguments: Any, **options: Any
    ) -> Any:
        if isinstance(train_prior_dist.lazy_covariance_matrix, LazyKernel):
            return KroneckerPredictionStrategy(train_inputs, train_prior_dist, *arguments, **options)
        return strategy(self, train_inputs, train_prior_dist, *arguments, **options)

    def structured_forward(self: Any, function_dist: Any, target: Any, *params: Any) -> Any:
        ours = isinstance(function_dist.lazy_covariance_matrix, LazyKernel)
        return (leave_one_out if ours else forward)(self, function_dist, target, *params)

    LazyEvaluatedKernelTensor.__new__ = staticmethod(_new_lazy_kernel)
    Kernel.prediction_strategy = prediction_strategy
    LeaveOneOutPseudoLikelihood.forward = structured_forward
