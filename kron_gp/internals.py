"""The few facts that GPyTorch and torch offer no public way to read. The bounds on their versions protect them."""

from typing import Any

import torch


def transform_of(holder: Any) -> Any:
    """The function that a constraint or a prior applies to its argument, if any."""
    return getattr(holder, "_transform", None)


def is_softplus(transform: Any) -> bool:
    return transform is torch.nn.functional.softplus or isinstance(transform, torch.nn.Softplus)


def priors_of(module: torch.nn.Module) -> dict[str, Any]:
    """(prior, closure, setter) by name. `named_priors` would skip a prior that is used twice."""
    return getattr(module, "_priors", {})


def noise_covariance(likelihood: Any, shape: torch.Size, inputs: Any) -> Any:
    """What a Gaussian likelihood adds to the covariance of values of that shape."""
    return likelihood._shaped_noise_covar(shape, inputs)


def graph_is_kept() -> bool:
    """Whether the backward pass that is running was given `retain_graph`."""
    return getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)()
