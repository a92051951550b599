"""A fitted model's predictions as labelled `xarray` objects."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy
from torch import Tensor

from ...extras import extra
from .fitted import Fitted, by_variable
from .placement import Placement, Request
from .recipe import Moments

_DESCRIPTIVE, _MARKERS = ("units", "long_name"), ("_FillValue", "missing_value")
_DEVIATIONS = {"std": "{} without noise", "predictive_std": "an observation of {}"}

Arrays = dict[Any, Any]  # a `DataArray` for each variable


@dataclass
class Results:
    data: Any
    mask: Any
    placement: Placement
    fitted: Fitted
    keep_observed: bool
    description: str

    def arrays(self, values: Tensor, request: Request, observed: bool = False) -> Arrays:
        """With `observed`, they hold the observations, if those are to be kept."""
        found, twins = {}, self.placement.twins
        masked = request.axes is None or (request.same_places and self.placement.layout.time not in self.mask.dims)
        for (name, source), part in zip(
            self.data.data_vars.items(), by_variable(values, self.placement.count), strict=True
        ):
            array = self.placement.to_array(part, request)
            array = array.transpose(*(source.dims if set(source.dims) == set(array.dims) else array.dims))
            array = array.astype(source.dtype if source.dtype == numpy.float32 else float)
            if observed and self.keep_observed:
                for known in [source] if twins is None else [twins.copied(twins.merged(source)), source]:
                    numpy.copyto(array.values, known.values, where=~numpy.isnan(known.values))
            array.encoding, array.attrs = {}, {key: source.attrs[key] for key in _DESCRIPTIVE if key in source.attrs}
            found[name] = array.where(~self.mask) if masked and self.mask.any() else array
        return found

    def _dataset(self, statistics: dict[str, Arrays], error: float) -> Any:
        named = {
            f"{name}_{label}" if self.placement.count > 1 else label: arrays[name]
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
        found = {"mean": self.arrays(mean, request, on_grid)}
        for name, array in found["mean"].items():
            array.attrs |= {key: value for key, value in self.data[name].attrs.items() if key not in _MARKERS}
        for (label, text), variance in zip(_DEVIATIONS.items(), variances, strict=True):
            found[label] = self.arrays(variance.sqrt(), request)
            for name, array in found[label].items():
                array.attrs["long_name"] = f"standard deviation of {text.format(name)}"
        if quantiles:
            levels = [self.arrays(self.fitted.quantile(moments, level), request, on_grid) for level in quantiles]
            found["quantiles"] = self._stacked(levels, extra("xarray", "data").Variable("quantile", list(quantiles)))
        if on_grid and self.fitted.spikes is not None:
            found["outlier"] = {name: x > 0 for name, x in self.arrays(self.fitted.spikes.double(), request).items()}
            for name, array in found["outlier"].items():
                array.attrs = {"long_name": f"spike in {name}, left out of the model"}
        return self._dataset(found, moments.error)

    def samples(self, draws: Iterable[Tensor], noise: bool) -> Any:
        request = self.placement.training()
        return self._dataset({"samples": self._stacked([self.arrays(x, request, noise) for x in draws], "sample")}, 0.0)

    def average(self, moments: Moments, draws: Iterable[Tensor], dims: list[Any], weights: Any) -> Any:
        """`draws` have noise if observations are kept."""
        request = self.placement.training()

        def averaged(values: Tensor) -> Arrays:
            arrays = self.arrays(values, request, observed=True).items()
            return {name: x.astype(float).weighted(weights).mean(dims, keep_attrs=True) for name, x in arrays}

        means, sampled = averaged(self.fitted.in_units(moments)[0]), list(map(averaged, draws))
        spread = {
            name: x.std("sample", ddof=1, keep_attrs=True) for name, x in self._stacked(sampled, "sample").items()
        }
        return self._dataset({"mean": means, "std": spread}, (2 * len(sampled)) ** -0.5)
