"""What the models share: data on axes, and frozen copies for posteriors."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import gpytorch
import torch
from torch import Tensor

from . import inputs

Module = TypeVar("Module", bound=torch.nn.Module)


class OnAxes(gpytorch.Module):
    """A model of `y` on `axes`. The axes follow the model's device, but stay float64."""

    y: Tensor

    def __init__(self, axes: Sequence[Any], y: Any, may_be_empty: bool = False) -> None:
        super().__init__()
        y = inputs.floating(y)
        self.axes = inputs.check_axes(axes, y.device)
        inputs.check_shape(y, self.axes)
        if not may_be_empty:
            inputs.check_not_empty(~y.isnan(), len(self.axes))
        self.register_buffer("y", y, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        super()._apply(fn, *args, **kwargs)
        self.axes = [axis.to(self.y.device) for axis in self.axes]
        return self

    def _snapshot(self) -> Self:
        """A float64 copy that later training cannot change. It shares the data."""
        return frozen_copy(self, self.y, *self.axes, vars(self).get("_warm"), vars(self).get("_sharding"))


def frozen_copy(module: Module, *shared: object) -> Module:
    """A copy with constant float64 parameters, which holds the `shared` objects themselves."""
    other = copy.deepcopy(module, {id(item): item for item in shared}).requires_grad_(False)
    for parameter in other.parameters():
        parameter.data = parameter.data.double()
    return other
