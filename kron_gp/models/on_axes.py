"""What the models share: data on axes, and frozen copies for posteriors."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from ..kernels.substitution import frozen_copy
from . import inputs


def _move_base_distributions(prior: Any, device: torch.device) -> None:
    """A prior that transforms another distribution, as HalfCauchyPrior does, keeps that one's tensors to itself."""
    while isinstance(prior := vars(prior).get("base_dist"), torch.distributions.Distribution):
        vars(prior).update({name: value.to(device) for name, value in vars(prior).items() if torch.is_tensor(value)})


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
        for module in self.modules():
            _move_base_distributions(module, self.y.device)
        return self

    def snapshot(self) -> Self:
        """A float64 copy that later training cannot change. It shares the data."""
        return frozen_copy(self, self.y, *self.axes)
