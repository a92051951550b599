"""A fitted model's predictions as labelled `xarray` objects."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy
from torch import Tensor

from ...extras import extra
from ..data.cf import BOUNDS
from .directions import Circle, Variables
from .fitted import Fitted
from .placement import Placement, Request
from .recipe import Moments

_DESCRIPTIVE, _MARKERS = ("units", "long_name"), ("_FillValue", "missing_value", BOUNDS)
_DEVIATIONS = {"std": "{} without noise", "predictive_std": "an observation of {}"}

Arrays = dict[Any, Any]  # a `DataArray` for each variable


@dataclass
class Results:
    data: Any
    mask: Any
    placement: Placement
    variables: Variables
    fitted: Fitted
    keep_observed: bool
    description: str

    def arrays(self, values: Sequence[Tensor], request: Request, observed: bool = False) -> Arrays:
        """From each variable's `values`. With `observed`, they hold the observations, if those are to be kept."""
        found, twins = {}, self.placement.twins
        masked = request.axes is None or (request.same_places and self.placement.layout.time not in self.mask.dims)
        for (name, source), part in zip(self.data.data_vars.items(), values, strict=True):
            array = self.placement.to_array(part, request)
            array = array.transpose(*(source.dims if set(source.dims) == set(array.dims) else array.dims))
            array = array.astype(source.dtype if source.dtype == numpy.float32 else float)
            if observed and self.keep_observed:
                for known in (
                    [source] if twins is None or self._circles[name] else [twins.copied(twins.merged(source)), source]
                ):
                    numpy.copyto(array.values, known.values, where=~numpy.isnan(known.values))
            array.encoding, array.attrs = {}, {key: source.attrs[key] for key in _DESCRIPTIVE if key in source.attrs}
            found[name] = array.where(~self.mask) if masked and self.mask.any() else array
        return found

    @property
    def _circles(self) -> dict[Any, Any]:
        return dict(zip(self.data.data_vars, self.variables.circles, strict=True))

    def _dataset(self, statistics: dict[str, Arrays], error: float) -> Any:
        named = {
            f"{name}_{label}" if len(self.data.data_vars) > 1 else label: arrays[name]
            for name in self.data.data_vars
            for label, arrays in statistics.items()
        }
        scores = {f"kron_gp_validation_{key}": x[0] if len(x) == 1 else x for key, x in self.fitted.scores.items()}
        attrs = {"kron_gp_model": self.description, "kron_gp_std_relative_error": error}
        return extra("xarray", "data").Dataset(named, attrs=self.data.attrs | attrs | scores)

    def _stacked(self, layers: Sequence[Arrays], dim: Any) -> Arrays:
        return {name: extra("xarray", "data").concat([layer[name] for layer in layers], dim) for name in layers[0]}

    def moments(self, request: Request, moments: Moments, quantiles: Sequence[float]) -> Any:
        (mean, *variances), on_grid = self.fitted.in_units(moments), request.axes is None
        found = {"mean": self.arrays(self.variables.values(mean), request, on_grid)}
        for name, array in found["mean"].items():
            array.attrs |= {key: value for key, value in self.data[name].attrs.items() if key not in _MARKERS}
        for (label, text), variance in zip(_DEVIATIONS.items(), variances, strict=True):
            found[label] = self.arrays(self.variables.deviations(mean, variance), request)
            for name, array in found[label].items():
                array.attrs["long_name"] = f"standard deviation of {text.format(name)}"
        if quantiles:
            each = (
                self.variables.quantiles(self.fitted.quantile(moments, p), mean, variances[1], p) for p in quantiles
            )
            levels = [self.arrays(values, request, on_grid) for values in each]
            found["quantiles"] = self._stacked(levels, extra("xarray", "data").Variable("quantile", list(quantiles)))
        if on_grid and self.fitted.spikes is not None:
            spikes = self.variables.values(self.fitted.spikes.double())
            found["outlier"] = {name: x > 0 for name, x in self.arrays(spikes, request).items()}
            for name, array in found["outlier"].items():
                array.attrs = {"long_name": f"spike in {name}, left out of the model"}
        return self._dataset(found, moments.error)

    def samples(self, draws: Iterable[Tensor], noise: bool) -> Any:
        request = self.placement.training()
        layers = [self.arrays(self.variables.values(x), request, noise) for x in draws]
        return self._dataset({"samples": self._stacked(layers, "sample")}, 0.0)

    def average(self, moments: Moments, draws: Iterable[Tensor], dims: list[Any], weights: Any) -> Any:
        """`draws` have noise if observations are kept."""
        request = self.placement.training()

        def average(array: Any, circle: Circle | None) -> Any:
            if circle is None:
                return array.astype(float).weighted(weights).mean(dims, keep_attrs=True)
            cosine, sine = (average(x, None) for x in circle.components(array))
            return circle.wrapped(numpy.arctan2(sine, cosine) * (circle.turn / (2 * numpy.pi))).assign_attrs(
                array.attrs
            )

        def averaged(values: Tensor) -> Arrays:
            arrays = self.arrays(self.variables.values(values), request, observed=True).items()
            return {name: average(x, self._circles[name]) for name, x in arrays}

        means, spread = averaged(self.fitted.in_units(moments)[0]), {}
        sampled = list(map(averaged, draws))
        for name, x in self._stacked(sampled, "sample").items():
            centred = x if (circle := self._circles[name]) is None else circle.shortest(x - means[name])
            spread[name] = centred.std("sample", ddof=1).assign_attrs(x.attrs)
        return self._dataset({"mean": means, "std": spread}, (2 * len(sampled)) ** -0.5)
