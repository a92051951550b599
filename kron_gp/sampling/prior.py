"""The prior of the hyperparameters, on the sampler's scale."""

import torch
from torch import Tensor

from ..models.grid_gp import GridGP
from ..training.parameters import Parameters, log_prior

_BROAD = 3.0  # the default prior's standard deviation on the log scale
_NUDGE = 1e-4


class HyperPrior:
    """The density of the parameter vector: the user's priors where there are any, else broad ones around the start."""

    def __init__(self, model: GridGP, parameters: Parameters) -> None:
        self.model, self.parameters = model, parameters
        self.centre = parameters.get()
        with torch.enable_grad():
            given = log_prior(model)
            used = [None] * len(parameters.tensors)
            if given is not None and given.requires_grad:
                used = list(torch.autograd.grad(given, parameters.tensors, allow_unused=True))  # type: ignore[arg-type]
        has_prior = parameters.spread([slope is not None for slope in used]).bool()
        self._warped = (
            parameters.spread([limit is not None for limit in parameters.constraints]).bool() & ~parameters.logarithmic
        )
        self._needs_jacobian = has_prior & parameters.logarithmic
        self._default = ~has_prior & ~self._warped  # a bounded parameter is uniform by default
        size = max(float((model.y - model.y.nanmean()).square().nanmean().sqrt()), 1.0)
        self.widths = torch.where(parameters.logarithmic, _BROAD, 10 * self.centre.abs().clamp_min(size))

    def _additions(self, vector: Tensor) -> Tensor:
        terms = vector * self._needs_jacobian - self._default * ((vector - self.centre) / self.widths) ** 2 / 2
        return terms + torch.where(self._warped, self.parameters.slopes().log(), 0) if self._warped.any() else terms

    def added(self, vector: Tensor) -> Tensor:
        """Beyond the user's priors: the default ones, and Jacobians. Call it with the parameters set to `vector`."""
        return self._additions(vector).sum()

    def added_slope(self, vector: Tensor) -> Tensor:
        """Each addition depends on one entry alone, so two evaluations give all the differences."""
        ends = []
        for moved in (vector + _NUDGE, vector - _NUDGE):
            self.parameters.set(moved)
            ends.append(self._additions(moved))
        self.parameters.set(vector)
        return (ends[0] - ends[1]) / (2 * _NUDGE)

    @property
    def added_curvature(self) -> Tensor:
        """Roughly, and never zero."""
        return torch.where(self._warped, 0.3, self.widths**-2)

    def __call__(self, vector: Tensor) -> Tensor:
        """Call it with the parameters set to `vector`."""
        given = log_prior(self.model)
        return self.added(vector) if given is None else self.added(vector) + given
