"""Scalar parameters with a lower bound, kept as GPyTorch keeps its own: a `raw_` value and its constraint."""

from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.priors import Prior
from torch import Tensor

from .checks import refuse


def learned(name: str) -> Any:
    """A property for the constrained value of the parameter `raw_<name>`."""

    def read(module: Any) -> Tensor:
        return getattr(module, f"raw_{name}_constraint").transform(getattr(module, f"raw_{name}"))

    def write(module: Any, value: float | Tensor) -> None:
        raw, limit = getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint")
        value, least = torch.as_tensor(value, dtype=raw.dtype, device=raw.device), float(limit.lower_bound)
        refuse(~(value > least), value, name, f"it must exceed {least:g}" if least else "it must be positive")
        module.initialize(**{f"raw_{name}": limit.inverse_transform(value)})

    return property(read, write)


def _read(attribute: str, module: gpytorch.Module) -> Tensor:
    return getattr(module, attribute)


def _write(attribute: str, module: gpytorch.Module, value: Tensor) -> None:
    module.initialize(**{attribute: value})


def put_prior(module: gpytorch.Module, name: str, prior: Prior, attribute: str) -> None:
    """Register `prior` under `name`, on that `attribute` of `module`. GPyTorch's own closures cannot be pickled."""
    module.register_prior(name, prior, partial(_read, attribute), partial(_write, attribute))


def learn(
    module: gpytorch.Module, name: str, value: float | None, prior: Prior | None = None, least: float = 0
) -> None:
    """Register the scalar behind `learned(name)`."""
    module.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(())))
    module.register_constraint(f"raw_{name}", GreaterThan(least) if least else Positive())
    if value is not None:
        setattr(module, name, value)
    if prior is not None:
        put_prior(module, f"{name}_prior", prior, name)
