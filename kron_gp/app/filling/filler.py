"""From a gappy `xarray` object to a filled one, with error bars."""

import contextlib
import copy
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...checks import check_count
from ...linalg import memory
from ...migration import upgraded
from ..data.cf import Meaning
from ..data.layout import Layout
from ..data.maps import Map, Twins
from . import inputs
from .candidates import suits_a_map
from .covariates import Covariates
from .cycles import choose_seasons
from .description import describe
from .directions import Circle, Variables
from .draws import generator
from .fitted import Fitted
from .grid import Grid, joined
from .placement import Placement, Request
from .quantities import bounds_of, circle_of
from .recipe import Moments, Recipe
from .results import Results
from .scales import UNBOUNDED, Scale
from .schedule import Schedule
from .selection import Choices, select
from .transforms import standardised
from .trend import Trend

_CELL_BYTES = 400


def variables_of(data: Any, options: dict[str, Any]) -> Variables:
    return Variables(list(map(str, data.data_vars)), [circle and Circle(*circle) for circle in options["circles"]])


def placed(data: Any, mask: Any, options: dict[str, Any], device: torch.device) -> tuple[Placement, Grid]:
    """How a `Dataset` goes onto the model's axes, and its values there. The arguments are a `Filler`'s properties."""
    cells, names = sum(variable.size for variable in data.data_vars.values()), list(data.data_vars)
    memory.require(_CELL_BYTES * cells, device, "Filling these data", "Fill them in parts.")
    first = data[names[0]]
    layout, twins = Layout.of(first, options["time"]), Twins.of(first) if options["twins"] else None
    found = Map.of(first, layout, options["needs_time"]) if options["maps"] else None
    variables = variables_of(data, options)
    placement, layers = Placement(first, sum(variables.widths), layout, found, twins, device), []
    for name, circle in zip(names, variables.circles, strict=True):
        values = data[name].where(~mask).transpose(*first.dims)
        inputs.check_values(values.values, str(name), options["counts"], options["transform"])
        for shown in [values] if circle is None else circle.components(values):
            shown = shown if twins is None else twins.merged(shown)
            layers.append(placement.to_grid(shown.round() if options["counts"] else shown))
    grid = placement.grid(joined(layers), mask, variables.sines)
    grid.seasons = list(options["seasons"])
    return placement, grid


class Filler:
    """A model fitted to gappy data, which fills them, forecasts, and predicts at other places.

    Args:
        data: an xarray `DataArray`, or a `Dataset` of variables on the same dims. NaN marks a gap.
        kernel: None to choose one. Or terms of `space*time` by name, as in `"matern32*matern12 + rbf*matern32"`. Or a
            GPyTorch kernel for the standardised anomalies, with a factor for each axis that the description lists, time
            last.
        counts: whether to model the values as negative binomial counts.
        transform: "log" or "sqrt", to model that function of the values; None; or "auto", to choose.
        covariates: what drives the values: `DataArray`s on some of the data's dims, or names of coordinates. They may
            have gaps.
        mask: true on cells to leave empty, such as land; or "empty", for the places that are never observed.
        keep_observed: whether observed values are returned as they are, and not smoothed.
        robust: whether to leave spikes out of the model, and flag them.
        time: the dim that is time, if it is not recognised.
        every: a step such as "day", or "auto", to add and fill the times that the data lack.
        season: "auto", None, or a period in time steps.
        linear_trend: whether each place gets a long-term slope, or "auto".
        na_values: values that mark gaps.
        keep_extremes: whether a value like -999, far from all others, is real.
        good_flags: the quality flags to keep, as values or meanings, or "all". By default their meanings decide.
        scale_factor: what the stored numbers are multiplied by, in place of the attribute.
        effort: scales the work spent on fitting and on variances.
        max_time: seconds for the fit and the fill together. The model is made simpler to keep within them.
        device: where to compute, such as "cuda".
        seed: for the choice of validation cells.
        progress: whether to show a progress bar.

    Raises:
        TypeError: if `data` is no xarray object.
        ValueError: if the data or an option cannot be used. The message names the cause.
        MemoryError: if the data would not fit in memory.

    Examples:
        >>> import numpy, xarray, kron_gp as kg
        >>> wave = xarray.DataArray(numpy.sin(numpy.arange(40) / 3), dims="time")
        >>> filler = kg.Filler(wave.where(wave < 0.9), progress=False)
        >>> filler.forecast(3)["mean"].shape
        (3,)
    """

    _placement: Placement
    _covariates: Covariates | None
    _found: tuple[Moments, Tensor] | None

    def __init__(
        self,
        data: Any,
        *,
        kernel: Kernel | str | None = None,
        counts: bool = False,
        transform: str | None = "auto",
        covariates: Any = None,
        mask: Any = None,
        keep_observed: bool = True,
        robust: bool = True,
        time: str | None = None,
        every: Any = None,
        season: float | str | None = "auto",
        linear_trend: bool | str = "auto",
        na_values: Sequence[float] = (),
        keep_extremes: bool = False,
        good_flags: Any = None,
        scale_factor: float | None = None,
        effort: float = 1.0,
        max_time: float | None = None,
        device: str | torch.device = "cpu",
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        inputs.check_options(transform, counts, season, linear_trend, effort, max_time)
        data = inputs.prepared(data, Meaning(good_flags, scale_factor, na_values), keep_extremes)
        mask = inputs.as_mask(data, mask, time)
        if every not in (None, False):
            data, mask = inputs.with_every_step(data, mask, time, every)
        options: dict[str, Any] = {
            "counts": counts,
            "transform": transform,
            "keep_observed": keep_observed,
            "time": time,
        }
        needs_time = time is not None or kernel is not None or season not in ("auto", None) or linear_trend is True
        options |= {"season": season, "maps": suits_a_map(kernel), "needs_time": needs_time, "twins": True}
        circles = [None if counts or transform in ("log", "sqrt") else circle_of(x) for x in data.data_vars.values()]
        if any(circles) and isinstance(kernel, Kernel):
            raise ValueError(
                'A direction is modelled as two variables. Give its kernel by name, as "matern32*matern12".'
            )
        options |= {"circles": [circle and list(circle) for circle in circles], "seasons": []}
        raw = self._prepare(data, mask, options, device)
        given = {} if covariates is None else inputs.as_covariates(covariates, data, na_values, keep_extremes)
        bounds = []
        for circle, values in zip(circles, data.data_vars.values(), strict=True):
            bounds += [UNBOUNDED] * 2 if circle else [bounds_of(values.where(~mask))]
        choices = Choices(copy.deepcopy(kernel), counts, transform, linear_trend, robust, seed, bounds)
        with contextlib.closing(Schedule(effort, max_time, progress)) as schedule:
            plain = standardised(raw.y, [Scale.of(layer.y, None) for layer in raw.each_layer()])
            seasons = choose_seasons(self.layout, raw.times, plain, season) if raw.timed else {}
            raw.seasons = options["seasons"] = list(seasons.values())
            options["cycles"] = list(seasons)
            self._covariates = Covariates.of(given, self._placement, raw)
            values = self._covariates.values if self._covariates else None
            self._adopt(select(raw, self.variables, values, choices, schedule), raw)
            schedule.at(0.8, "mean and variance")
            self._on_grid()
        schedule.warn_if_overdue()

    def _prepare(self, data: Any, mask: Any, options: dict[str, Any], device: str | torch.device) -> Grid:
        """Everything that follows from the data without fitting. Returns them in their own units."""
        self._data, self._mask, self._options = data, mask, options
        self._covariates = self._found = None
        self._placement, raw = placed(data, mask, options, torch.device(device))
        return raw

    def _adopt(self, fitted: Fitted, raw: Grid) -> None:
        self._fitted, self._grid = fitted, raw.holding(standardised(raw.y, fitted.scales))
        for trend in (member.trend for member in fitted.members if isinstance(member.trend, Trend)):
            self._grid.seasons, self._grid.ramp = trend.seasons, trend.ramp

    @classmethod
    def restored(cls, data: Any, mask: Any, options: dict[str, Any], fitted: Fitted, covariates: Any = None) -> Self:
        """A filler that was fitted before, from what its properties of these names gave."""
        filler = cls.__new__(cls)
        raw = filler._prepare(data, mask, options, fitted.leader.model.y.device)
        if covariates is not None:
            filler._covariates = Covariates.of(dict(covariates.data_vars), filler._placement, raw)
        filler._adopt(fitted, raw)
        return filler

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state))

    @property
    def data(self) -> Any:
        """The input as a `Dataset`, with NaN on its gaps."""
        return self._data

    @property
    def names(self) -> list[Any]:
        return list(self._data.data_vars)

    @property
    def variables(self) -> Variables:
        """How the variables make the model's layers."""
        return variables_of(self._data, self._options)

    @property
    def mask(self) -> Any:
        """A `Variable` that is true on the cells to leave empty."""
        return self._mask

    @property
    def options(self) -> dict[str, Any]:
        return self._options

    @property
    def covariates(self) -> Any:
        """A `Dataset`, or None."""
        return self._covariates and self._covariates.given

    @property
    def layout(self) -> Layout:
        return self._placement.layout

    @property
    def grid(self) -> Grid:
        """The standardised data on the model's axes."""
        return self._grid

    @property
    def fitted(self) -> Fitted:
        return self._fitted

    @property
    def recipe(self) -> Recipe:
        """The model with the largest share."""
        return self._fitted.leader

    def __repr__(self) -> str:
        covariates = self._covariates.describe(self._fitted) if self._covariates else None
        return describe(self.variables, self._placement, self._grid, self._fitted, self._options, covariates)

    def _moments(self, request: Request, covariates: Any = None) -> tuple[Moments, Tensor]:
        if self._covariates is None and covariates is not None:
            raise ValueError("This model was fitted without covariates.")
        given = {} if covariates is None else inputs.as_covariates(covariates, request.template)
        offset = self._covariates.effect(self._fitted, self._grid, request, given) if self._covariates else None
        return self._fitted.moments(self._grid, request.axes, offset)

    def _on_grid(self) -> tuple[Moments, Tensor]:
        self._found = self._found or self._moments(self._placement.training())
        return self._found

    def fill(self, *, quantiles: Sequence[float] = ()) -> Any:
        """Fill the gaps.

        Args:
            quantiles: levels between 0 and 1, for quantiles of an observation.

        Returns:
            A `Dataset` of `mean`, `std` (without noise) and `predictive_std` (with it), each prefixed by the variable's
                name if there are several. It also has `outlier` if a spike was found, and any `quantiles`.
        """
        return self._results.moments(self._placement.training(), self._on_grid()[0], inputs.check_quantiles(quantiles))

    def forecast(self, steps: int | Sequence[Any], *, covariates: Any = None, quantiles: Sequence[float] = ()) -> Any:
        """Predict at other times.

        Args:
            steps: how many steps to go on for, or the times themselves.
            covariates: their values at those times, if they change in time.
            quantiles: as for `fill`.

        Returns:
            A `Dataset` like that of `fill`.

        Raises:
            ValueError: if the data have no time, or a covariate is not known then.
        """
        if numpy.ndim(steps) == 0:
            check_count("steps", steps)
        request, levels = self._placement.at_times(steps), inputs.check_quantiles(quantiles)
        return self._results.moments(request, self._moments(request, covariates)[0], levels)

    def at_sites(
        self,
        sites: Mapping[str, Any] | None = None,
        *,
        covariates: Any = None,
        quantiles: Sequence[float] = (),
        **coordinates: Any,
    ) -> Any:
        """Predict at other places, as in `at_sites(lon=[...], lat=[...])`.

        Scattered sites take one value of each coordinate for each site. A large grid takes new axes.

        Args:
            sites: a mapping or a DataFrame of coordinates, and perhaps of names.
            covariates: their values at those places, unless they are among the coordinates.
            quantiles: as for `fill`.
            **coordinates: the same as `sites`, by keyword.

        Returns:
            A `Dataset` like that of `fill`.

        Raises:
            ValueError: if a coordinate or a covariate of the new places is missing.
        """
        request, levels = (
            self._placement.at_sites(dict(sites if sites is not None else {}) | coordinates),
            inputs.check_quantiles(quantiles),
        )
        return self._results.moments(request, self._moments(request, covariates)[0], levels)

    def _draws(self, count: int, noise: bool, seed: int) -> Iterator[Tensor]:
        for draws in self._fitted.samples(*self._on_grid(), count, noise, generator(self._placement.device, seed)):
            yield from draws

    @property
    def _results(self) -> Results:
        return Results(
            self._data,
            self._mask,
            self._placement,
            self.variables,
            self._fitted,
            self._options["keep_observed"],
            repr(self),
        )

    def sample(self, n: int = 1, *, noise: bool = True, seed: int = 0) -> Any:
        """Draw the whole array jointly.

        Args:
            n: how many draws.
            noise: true for what might have been observed, which keeps what was; false for the field behind it.
            seed: for the random numbers.

        Returns:
            A `Dataset` with `samples`, along the dim `sample`.
        """
        check_count("n", n)
        memory.require(24 * n * self._grid.y.numel(), torch.device("cpu"), f"{n:,} samples of these data")
        return self._results.samples(self._draws(n, noise, seed), noise)

    def average(self, dim: Any = None, *, weights: Any = None, samples: int = 100, seed: int = 0) -> Any:
        """Average the filled data, with an error that allows for how the gaps' errors go together.

        Args:
            dim: the dim or dims to average over; by default all.
            weights: a `DataArray` of areas, or one that is true on a region or a period. With a dim of its own, it
                gives several averages at once.
            samples: how many joint draws the error comes from.
            seed: for those draws.

        Returns:
            A `Dataset` of the `mean` and its `std`.
        """
        check_count("samples", samples, 2)
        dims, weights = inputs.averaging(self._placement.first, dim, weights)
        draws = self._draws(samples, self._options["keep_observed"], seed)
        return self._results.average(self._on_grid()[0], draws, dims, weights)


def fill(data: Any, *, quantiles: Sequence[float] = (), **options: Any) -> Any:
    """Fill the gaps of an xarray object, with a model that is chosen and checked on held-back cells.

    What was chosen is printed, unless `progress=False`, and is kept in the attribute `kron_gp_model`.

    Args:
        data: a `DataArray`, or a `Dataset` of variables on the same dims. NaN marks a gap.
        quantiles: levels between 0 and 1, for quantiles of an observation.
        **options: those of `Filler`.

    Returns:
        A `Dataset` of `mean`, `std` and `predictive_std` on the same coordinates, as from `Filler.fill`.

    Raises:
        ValueError: if the data or an option cannot be used. The message names the cause.

    Examples:
        >>> import numpy, xarray, kron_gp as kg
        >>> wave = xarray.DataArray(numpy.sin(numpy.arange(40) / 3), dims="time")
        >>> filled = kg.fill(wave.where(numpy.arange(40) != 20), progress=False)
        >>> bool(abs(filled["mean"] - wave).max() < 0.05)
        True
    """
    inputs.check_quantiles(quantiles)
    filler = Filler(data, **options)
    if options.get("progress", True):
        print(filler, file=sys.stderr)
    return filler.fill(quantiles=quantiles)
