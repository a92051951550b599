"""The few facts that GPyTorch and torch offer no public way to read. The bounds on their versions protect them."""

import contextlib
import copy
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import gpytorch
import torch

Function = TypeVar("Function", bound=Callable[..., Any])


_EAGER_LOCK = threading.Lock()
_eager_users: list[object] = []
_eager_setting = contextlib.ExitStack()


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Kernels are evaluated when they are called. The setting is the process's, so the last thread out restores it."""
    with _EAGER_LOCK:
        if not _eager_users:
            _eager_setting.enter_context(gpytorch.settings.lazily_evaluate_kernels(False))
        _eager_users.append(None)
    try:
        yield
    finally:
        with _EAGER_LOCK:
            _eager_users.pop()
            if not _eager_users:
                _eager_setting.close()


def operands(operator: Any) -> tuple[Any, ...]:
    """The tensors and operators that a `LinearOperator` is made of."""
    return getattr(operator, "_args", ())


def transform_of(holder: Any) -> Any:
    """The function that a constraint or a prior applies to its argument, if any."""
    return getattr(holder, "_transform", None)


def is_softplus(transform: Any) -> bool:
    return transform is torch.nn.functional.softplus or isinstance(transform, torch.nn.Softplus)


def priors_of(module: torch.nn.Module) -> dict[str, Any]:
    """(prior, closure, setter) by name. `named_priors` would skip a prior that is used twice."""
    return getattr(module, "_priors", {})


def noise_covariance(likelihood: Any, prior: Any, inputs: Any) -> Any:
    """What a Gaussian likelihood adds to the `prior`'s covariance."""
    if isinstance(prior, gpytorch.distributions.MultitaskMultivariateNormal):
        return likelihood._shaped_noise_covar(prior.mean.shape, likelihood.has_global_noise, prior._interleaved)
    return likelihood._shaped_noise_covar(prior.mean.shape, inputs)


def graph_is_kept() -> bool:
    """Whether the backward pass that is running was given `retain_graph`."""
    return getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)()


def tensor_slots(module: torch.nn.Module) -> list[dict[str, Any]]:
    """The dictionaries in which it and its submodules keep their parameters and buffers."""
    return [slot for child in module.modules() for slot in (child._parameters, child._buffers)]


def sharing_parameters(module: Any, replaced: dict[str, Any]) -> Any:
    """A copy of `module` with the same parameters, and with those attributes, buffers or submodules `replaced`."""
    other = copy.copy(module)
    vars(other).update(_buffers=dict(module._buffers), _modules=dict(module._modules))
    for name, value in replaced.items():
        setattr(other, name, value)
    return other


def uncompiled(function: Function) -> Function:
    """Left alone by `torch.compile`. `torch.compiler.disable` itself would import the compiler with this library."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*arguments, **options)

    return cast(Function, wrapper)


def added_terms(objective: Any, value: torch.Tensor, params: Any) -> torch.Tensor:
    """`value` plus the model's log priors and added losses, shared out over its batch as GPyTorch does."""
    return gpytorch.mlls.ExactMarginalLogLikelihood._add_other_terms(objective, value.clone(), params)


def refuse_transforms(*tensors: Any) -> None:
    """Our backward passes run autograd themselves, which torch.func and vectorised Jacobians do not allow."""
    if torch._C._are_functorch_transforms_active() or any(map(torch._C._functorch.is_legacy_batchedtensor, tensors)):
        raise NotImplementedError("kron_gp does not support torch.func or vectorize=True. Use plain torch.autograd.")


def standard_gamma(shape: torch.Tensor, source: torch.Generator) -> torch.Tensor:
    """Gamma draws of unit scale. The public distribution takes no generator."""
    return torch._standard_gamma(shape, source)


def version_of(tensor: torch.Tensor) -> int | None:
    """How often it has been written to in place. None where torch keeps no count, or no storage of its own."""
    return None if tensor.is_inference() or torch._C._are_functorch_transforms_active() else tensor._version
