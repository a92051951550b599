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


def _is_live(axis: Any) -> bool:
    return isinstance(axis, torch.nn.Parameter) or getattr(axis, "requires_grad", False)


class OnAxes(gpytorch.Module):
    """A model of `y` on `axes`. The axes follow the model's device, but stay float64."""

    y: Tensor
    _learned: dict[int, Tensor] = {}  # axes that the caller differentiates in

    def __init__(self, axes: Sequence[Any], y: Any, may_be_empty: bool = False) -> None:
        super().__init__()
        y = inputs.floating(y)
        self.axes = inputs.check_axes(axes, y.device)
        self._learned = {n: axis for n, axis in enumerate(axes) if _is_live(axis)}
        inputs.check_shape(y, self.axes)
        if not may_be_empty:
            inputs.check_not_empty(~y.isnan(), len(self.axes))
        self.register_buffer("y", y, persistent=False)

    @property
    def axes(self) -> list[Tensor]:
        axes = self.__dict__["axes"]
        for number, parameter in self._learned.items():
            if not torch.equal(moved := parameter.detach().to(axes[number]).reshape_as(axes[number]), axes[number]):
                axes = self.__dict__["axes"] = [*axes[:number], moved.clone(), *axes[number + 1 :]]
        return axes

    @axes.setter
    def axes(self, axes: list[Tensor]) -> None:
        self.__dict__["axes"] = axes

    def live_axes(self) -> list[Tensor]:
        """`axes`, but differentiable where the caller's are."""
        learned = {n: x for n, x in self._learned.items() if x.requires_grad and torch.is_grad_enabled()}
        return [learned[n].to(axis).reshape(axis.shape) if n in learned else axis for n, axis in enumerate(self.axes)]

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        super()._apply(fn, *args, **kwargs)
        self.axes = [axis.to(self.y.device) for axis in self.axes]
        for module in self.modules():
            _move_base_distributions(module, self.y.device)
        return self

    def snapshot(self, *shared: object) -> Self:
        """A float64 copy that later training cannot change. It shares the data."""
        other = frozen_copy(self, self.y, self._learned, *self.axes, *shared)
        other._learned = {}
        return other
