"""Covariates on the model's grid, and their linear effect, which comes from contrasts between neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...extras import extra
from .baselines import completed
from .fitted import Fitted, effect
from .grid import Grid
from .inputs import aligned
from .neighbours import Neighbours
from .placement import Placement, Request


@dataclass
class Covariates:
    """`given` is a `Dataset` on the data's coordinates. `values` is ``(p, *grid)``, less the `centres`."""

    given: Any
    values: Tensor
    centres: Tensor
    placement: Placement

    @staticmethod
    def of(given: Mapping[str, Any], placement: Placement, grid: Grid) -> "Covariates | None":
        """A covariate's own gaps get the mean of its nearest values."""
        if not given:
            return None
        arrays = {name: aligned(values, placement.first, f"The covariate {name}") for name, values in given.items()}
        near, columns = Neighbours(grid), []
        for name, array in arrays.items():
            values = placement.to_grid(array)
            if values.isinf().any() or values.isnan().all():
                raise ValueError(f"The covariate {name} is infinite somewhere, or missing everywhere.")
            columns.append(completed(grid.holding(values), near))
        values = torch.stack(columns)
        centres = values.mean(list(range(1, values.dim())), keepdim=True)
        stored = extra("xarray", "data").Dataset({name: array.variable for name, array in arrays.items()})
        return Covariates(stored, values - centres, centres, placement)

    def effect(self, fitted: Fitted, grid: Grid, request: Request, given: Mapping[str, Any]) -> Tensor:
        """On the model's scale, where the `request` asks. `grid` is the training grid."""
        assert fitted.effects is not None
        if request.axes is None:
            return effect(fitted.effects, fitted.responses, self.values, grid.times)
        values, times = self._at(request, given), request.axes[-1][:, 0]
        if request.in_time and any(fitted.responses):  # a delayed effect needs the past
            values, times = torch.cat([self.values, values], -1), torch.cat([grid.times, times])
        return effect(fitted.effects, fitted.responses, values, times)[..., -len(request.axes[-1]) :]

    def _at(self, request: Request, given: Mapping[str, Any]) -> Tensor:
        """From the values `given` there, from the request's coordinates, or from those that carry over."""
        time, columns = self.placement.layout.time, []
        if unknown := set(given) - set(self.given.data_vars):
            raise ValueError(f"The model has no covariate {unknown.pop()!r}. It has {', '.join(self.given.data_vars)}.")
        for number, (name, known) in enumerate(self.given.data_vars.items()):
            kept = set(known.dims) <= {time} if not request.in_time else time not in known.dims
            if name in given or (name in request.template.coords and not kept):
                array = aligned(
                    given.get(name, request.template.coords.get(name)), request.template, f"The covariate {name}"
                )
                values = self.placement.to_grid(array, request) - self.centres[number]
                if not values.isfinite().all():
                    raise ValueError(f"The covariate {name} must be finite wherever a prediction is asked for.")
            elif kept:
                values = self.values[number][..., :1] if request.in_time else self.values[number].flatten(0, -2)[0]
            else:
                raise ValueError(f"The model needs {name} there too. Pass covariates={{{name!r}: a DataArray}}.")
            columns.append(values.expand_as(self.placement.to_grid(request.template, request)))
        return torch.stack(columns)

    def describe(self, fitted: Fitted) -> str:
        assert fitted.effects is not None
        slopes = fitted.effects * fitted.effects.new_tensor([scale.size for scale in fitted.scales])
        beyond = dict.fromkeys(response.words for response in fitted.responses if response)
        return "; ".join(
            f"{name}"
            + f", with slope {', '.join(f'{slope:.4g}' for slope in row)}" * (not beyond)
            + f" ({int(values.isnull().sum()):,} gaps interpolated)" * bool(values.isnull().any())
            for (name, values), row in zip(self.given.data_vars.items(), slopes.tolist(), strict=True)
        ) + "".join(f"; their effect is {words}" for words in beyond)


def covariate_weights(y: Tensor, covariates: Tensor, near: Neighbours) -> Tensor:
    """For `covariates` ``(p, *grid)``.

    Plain least squares would credit a covariate with any broad pattern that it happens to share with the data.
    Contrasts with the neighbours in space and in time nearly whiten a field, so this is close to generalised least
    squares. Each group counts by its precision. Plain values, counted lightly, settle what the contrasts cannot.
    """
    both = torch.cat([covariates, y[None]]).masked_fill(y.isnan(), torch.nan)
    contrasts = [torch.stack([x - near.around(x, axes).nanmean(0) for x in both]).flatten(1) for axes in near.groups]
    contrasts.append(both.flatten(1) - both.flatten(1).nanmean(1, keepdim=True))
    grams = torch.stack([x.nan_to_num(0) @ x.nan_to_num(0).mT for x in contrasts])
    worth = torch.stack([x[-1].isfinite().sum() for x in contrasts]).double()
    worth[-1] = 1
    units = grams[-1].diagonal()[:-1].sqrt().clamp_min(1e-150)
    weights = y.new_zeros(len(covariates))
    for _ in range(3):
        residual = torch.cat([-weights, y.new_ones(1)])
        misfit = (grams @ residual @ residual).maximum(1e-12 * grams[-1, -1, -1] + 1e-150)
        gram = (grams * (worth / misfit)[:, None, None]).sum(0)
        weights = (
            torch.linalg.pinv(gram[:-1, :-1] / units / units[:, None], rtol=1e-10) @ (gram[:-1, -1] / units) / units
        )
    return weights
