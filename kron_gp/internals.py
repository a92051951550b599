"""The few facts that GPyTorch and torch offer no public way to read. The bounds on their versions protect them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import gpytorch
import torch
from gpytorch.module import RandomModuleMixin

Function = TypeVar("Function", bound=Callable[..., Any])


def kind_of(module: Any) -> type:
    """Its class, or the one that it `stands_for` exactly.

    Pyro's sampling puts a subclass in its place, which differs only in how parameters are set.
    """
    kind = type(module)
    while kind.__bases__[0] is RandomModuleMixin:
        kind = kind.__bases__[1]
    return (module.stands_for or kind) if "stands_for" in vars(kind) else kind


def make_random(module: torch.nn.Module) -> None:
    """Let Pyro's draws reach the parts within lists too, which `to_random_module` passes over."""
    for part in module.modules():
        if isinstance(part, gpytorch.Module) and not isinstance(part, RandomModuleMixin):
            part.__class__ = type(f"_Random{type(part).__name__}", (RandomModuleMixin, type(part)), {})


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


def set_constraint(module: Any, name: str, constraint: Any) -> None:
    """Put `constraint`, or with None no constraint, on the parameter of that `name`, and leave its value alone."""
    for slot in (module._modules, module._constraints):
        if constraint is None:
            slot.pop(f"{name}_constraint", None)
        else:
            slot[f"{name}_constraint"] = constraint


def noise_covariance(likelihood: Any, prior: Any, inputs: Any) -> Any:
    """What a Gaussian likelihood adds to the `prior`'s covariance."""
    if isinstance(prior, gpytorch.distributions.MultitaskMultivariateNormal):
        return likelihood._shaped_noise_covar(prior.mean.shape, likelihood.has_global_noise, prior._interleaved)
    return likelihood._shaped_noise_covar(prior.mean.shape, inputs)


def is_interleaved(distribution: Any) -> bool:
    """Whether a multitask distribution's covariance has each row's tasks side by side."""
    return distribution._interleaved


def graph_is_kept() -> bool:
    """Whether the backward pass that is running was given `retain_graph`."""
    return getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)()


def own_tensors(module: torch.nn.Module) -> list[torch.Tensor]:
    """Its parameters, buffers and plain tensor attributes, without those of its submodules."""
    held = (*module._parameters.values(), *module._buffers.values(), *vars(module).values())
    return [value for value in held if isinstance(value, torch.Tensor)]


def _shallow(module: Any) -> Any:
    other = object.__new__(type(module))
    vars(other).update(vars(module), _buffers=dict(module._buffers), _modules=dict(module._modules))
    return other


def sharing_parameters(module: Any, replaced: dict[str, Any]) -> Any:
    """A copy of `module` with the same parameters, and with those attributes, buffers or submodules `replaced`."""
    other = _shallow(module)
    for name, value in replaced.items():
        setattr(other, name, value)
    return other


def with_tensors(module: Any, values: Mapping[int, torch.Tensor]) -> Any:
    """A copy of `module` that holds `values` in place of the tensors with those ids. It shares the rest."""
    parts = {name: part if part is None else with_tensors(part, values) for name, part in module._modules.items()}
    same = all(part is module._modules[name] for name, part in parts.items())
    if same and not any(id(tensor) in values for tensor in own_tensors(module)):
        return module
    other = _shallow(module)
    vars(other).update(_parameters=dict(module._parameters), _modules=parts)
    for slot in (other._parameters, other._buffers, vars(other)):
        slot.update({name: values[id(old)] for name, old in slot.items() if id(old) in values})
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
