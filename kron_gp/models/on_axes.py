"""What the models share: data on axes, and frozen copies for posteriors."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from ..internals import make_random
from ..kernels.substitution import frozen_copy
from ..migration import complete_state, upgraded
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
        self._learned: dict[int, Tensor] = {}  # axes that were computed from something that requires a gradient
        inputs.check_shape(y, self.axes)
        if not may_be_empty:
            inputs.check_not_empty(~y.isnan(), len(self.axes))
        self.register_buffer("y", y, persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(self, state))

    def follow(self, axes: Sequence[Any]) -> None:
        """Keep the gradients of the given `axes`. One that is a `Parameter` becomes the model's own, as `axis_i`."""
        for number, axis in enumerate(axes):
            if isinstance(axis, torch.nn.Parameter):
                axis.data = axis.data.to(self.y.device)
                self.register_parameter(f"axis_{number}", axis)
            elif getattr(axis, "requires_grad", False):
                self._learned[number] = axis

    def _own_axes(self) -> dict[int, Tensor]:
        named = self.named_parameters(recurse=False)
        return {int(name.removeprefix("axis_")): axis for name, axis in named if name.startswith("axis_")}

    @property
    def axes(self) -> list[Tensor]:
        axes = self.__dict__["axes"]
        for number, live in (self._learned | self._own_axes()).items():
            if not torch.equal(moved := live.detach().to(axes[number]).reshape_as(axes[number]), axes[number]):
                axes = self.__dict__["axes"] = [*axes[:number], moved.clone(), *axes[number + 1 :]]
        return axes

    @axes.setter
    def axes(self, axes: list[Tensor]) -> None:
        self.__dict__["axes"] = axes

    def live_axes(self) -> list[Tensor]:
        """`axes`, but differentiable where the caller's are."""
        live = {n: x for n, x in (self._learned | self._own_axes()).items() if x.requires_grad}
        live = live if torch.is_grad_enabled() else {}
        return [live[n].to(axis).reshape(axis.shape) if n in live else axis for n, axis in enumerate(self.axes)]

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        uncast = [(axis, axis.data) for axis in self._own_axes().values()]
        super()._apply(fn, *args, **kwargs)
        for axis, values in uncast:
            axis.grad, axis.data = None, values.to(self.y.device)
        self.axes = [axis.to(self.y.device) for axis in self.axes]
        for module in self.modules():
            _move_base_distributions(module, self.y.device)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        complete_state(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *arguments)

    def to_random_module(self) -> Self:
        make_random(other := super().to_random_module())
        return other

    def snapshot(self, *shared: object) -> Self:
        """A float64 copy that later training cannot change. It shares the data."""
        other = frozen_copy(self, self.y, self._learned, *self.axes, *shared)
        other._learned = {}
        return other
