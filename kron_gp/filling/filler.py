"""From a gappy `xarray` object to a filled one, with error bars."""

import copy
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..checks import check_choice, check_count, refuse
from ..data.layout import Layout
from ..data.markers import refuse_sentinels, without
from ..data.steps import completed
from ..extras import extra
from ..linalg import memory
from ..models.posterior import FieldPosterior
from ..training.periodogram import clear_period
from .defaults import Grid
from .recipe import Recipe, fit_recipe

_STACKED = "_variable"
_DESCRIPTIVE = ("units", "long_name")


def as_dataset(data: Any) -> Any:
    """Numeric variables on the same dims. Variables that place the sites become coordinates."""
    xarray = extra("xarray", "data")
    if isinstance(data, xarray.DataArray):
        data = data.to_dataset(name="value" if data.name is None or data.name in data.coords else data.name)
    elif not isinstance(data, xarray.Dataset):
        raise TypeError(
            f"data must be an xarray DataArray or Dataset, not {type(data).__name__}. For a table, use read_table."
        )
    widest = max((variable.ndim for variable in data.data_vars.values()), default=0)
    if not widest:
        raise ValueError("data has no variable with a dimension.")
    data = data.set_coords(
        [name for name, v in data.data_vars.items() if v.ndim < widest or v.dtype.kind not in "biuf"]
    )
    if not data.data_vars or len({frozenset(variable.dims) for variable in data.data_vars.values()}) > 1:
        raise ValueError(
            f"Fill numeric variables that share their dims. Choose among: {', '.join(map(str, data.variables))}."
        )
    return data.load().copy()


class Filler:
    """A model fitted to `data`, a `DataArray` or a `Dataset` of variables to fill jointly. It prints its choices.

    kernel: for the standardised anomalies, with a factor for each axis that the description lists, time last;
        or terms of space*time by name, as in "matern32*matern12 + rbf*matern32".
    counts: model the values as negative binomial counts.
    transform: "log" or "sqrt", to model that function of the values.
    mask: true on cells to leave empty, such as land; or "empty", for the places that are never observed.
    keep_observed: return observed values as they are, rather than smoothed.
    time: the dim that is time, if it is not recognised.
    every: a step such as "day", or "auto", to add and fill the times that the data lack.
    season: "auto", None, or a period in time steps.
    na_values, keep_extremes: values that mark gaps; and whether one like -999, far from all others, is real.
    effort: scales the work spent on fitting and on variances.
    """

    def __init__(
        self,
        data: Any,
        *,
        kernel: Kernel | str | None = None,
        counts: bool = False,
        transform: str | None = None,
        mask: Any = None,
        keep_observed: bool = True,
        time: str | None = None,
        every: Any = None,
        season: float | str | None = "auto",
        na_values: Sequence[float] = (),
        keep_extremes: bool = False,
        effort: float = 1.0,
        device: str | torch.device = "cpu",
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        if transform is not None:
            check_choice("transform", transform, ("log", "sqrt"))
        if counts and transform:
            raise ValueError("counts already have a log link, so they take no transform.")
        if not effort > 0 or not (season in ("auto", None) or (isinstance(season, int | float) and season >= 2)):
            raise ValueError('effort must be positive, and season "auto", None or a period of at least 2 steps.')
        data = as_dataset(data)
        for name, variable in data.data_vars.items():
            markers = [
                variable.attrs[key]
                for key in ("_FillValue", "missing_value")
                if numpy.ndim(variable.attrs.get(key, ())) == 0
            ]
            values = without(variable.values, [*markers, *numpy.atleast_1d(na_values)])
            refuse_sentinels(values, str(name), keep_extremes or counts)
            data[name] = variable.copy(data=values)
        mask = self._masked(data, mask, time)
        if every not in (None, False):
            dim = Layout.of(next(iter(data.data_vars.values())), time).time
            given, data = data, completed(data, dim, every)
            if dim in mask.dims:  # an added time is masked where every other is
                timed = extra("xarray", "data").DataArray(mask, {dim: given[dim]}).reindex({dim: data[dim]})
                mask = timed.fillna(mask.all(dim)).variable.astype(bool)
        self._prepare(
            data,
            mask,
            {"counts": counts, "transform": transform, "keep_observed": keep_observed, "time": time, "season": season},
            device,
        )
        self._recipe, self._posterior = fit_recipe(self._grid, copy.deepcopy(kernel), counts, effort, seed, progress)

    _recipe: Recipe
    _posterior: FieldPosterior | None

    @classmethod
    def restored(cls, data: Any, mask: Any, options: dict[str, Any], recipe: Recipe) -> Self:
        """A filler that was fitted before, from what its properties of these names gave."""
        filler = cls.__new__(cls)
        filler._recipe, filler._posterior = recipe, None
        filler._prepare(data, mask, options, recipe.model.y.device)
        return filler

    @property
    def data(self) -> Any:
        """The input as a `Dataset`, with NaN on its gaps."""
        return self._data

    @property
    def names(self) -> list[Any]:
        return self._names

    @property
    def mask(self) -> Any:
        """A `Variable` that is true on the cells to leave empty."""
        return self._mask

    @property
    def options(self) -> dict[str, Any]:
        return self._options

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def grid(self) -> Grid:
        """The standardised data on the model's axes."""
        return self._grid

    @property
    def recipe(self) -> Recipe:
        return self._recipe

    @staticmethod
    def _masked(data: Any, mask: Any, time: str | None) -> Any:
        """The mask as a `Variable` on some of the data's dims."""
        xarray, first = extra("xarray", "data"), next(iter(data.data_vars.values()))
        if mask is None:
            return xarray.Variable((), False)
        if isinstance(mask, str):
            check_choice("mask", mask, ("empty",))
            return data.to_dataarray(_STACKED).isnull().all([_STACKED, Layout.of(first, time).time]).variable
        if isinstance(mask, xarray.DataArray):
            if not set(mask.dims) <= set(first.dims) or any(
                first.sizes[dim] != size for dim, size in mask.sizes.items()
            ):
                raise ValueError(
                    f"mask has sizes {dict(mask.sizes)}, which are not among the data's {dict(first.sizes)}."
                )
            aligned = mask.astype(float).reindex_like(first)
            if aligned.isnull().sum() > mask.isnull().sum():
                raise ValueError("mask has other coordinate values than the data.")
            return aligned.fillna(0).variable != 0
        across = [dim for dim in first.dims if dim != Layout.of(first, time).time]
        for dims in (first.dims, across):
            if numpy.shape(mask) == tuple(first.sizes[dim] for dim in dims):
                return xarray.Variable(dims, numpy.asarray(mask, bool))
        raise ValueError(f"mask has shape {numpy.shape(mask)}, but the data have {first.shape}, with or without time.")

    def _prepare(self, data: Any, mask: Any, options: dict[str, Any], device: str | torch.device) -> None:
        """Everything that follows from the data without fitting."""
        self._data, self._mask, self._options, self._names = data, mask, options, list(data.data_vars)
        memory.require(
            250 * sum(v.size for v in data.data_vars.values()),
            torch.device(device),
            "Filling these data",
            "Fill them in parts.",
        )
        first = data[self._names[0]]
        self._layout = layout = Layout.of(first, options["time"])
        columns, self._centres, self._scales = [], [], []
        for name in self._names:
            raw = torch.from_numpy(data[name].where(~mask).transpose(*first.dims).values.astype(float))
            self._check(raw, str(name))
            y = torch.as_tensor(layout.to_grid(first.copy(data=raw.numpy())).copy(), device=device)
            y = y.log() if options["transform"] == "log" else y.sqrt() if options["transform"] else y
            centre = 0.0 if options["counts"] else float(y.nanmean())
            scale = 1.0 if options["counts"] else float((y - centre).square().nanmean().sqrt()) or 1.0
            columns.append((y - centre) / scale)
            self._centres.append(centre)
            self._scales.append(scale)
        axes, kinds = [axis.points() for axis in layout.space], [axis.kind for axis in layout.space]
        y = columns[0]
        if len(columns) > 1:
            y, axes, kinds = (
                torch.stack(columns, -2),
                [*axes, numpy.arange(len(columns))[:, None]],
                [*kinds, "category"],
            )
        times = self._tensor(layout.calendar.steps(layout.calendar.values), y)
        self._seasons = self._find_seasons(times, y)
        self._grid = Grid([self._tensor(axis, y) for axis in axes], kinds, times, list(self._seasons.values()), y)

    @staticmethod
    def _tensor(values: Any, like: Tensor) -> Tensor:
        return torch.as_tensor(numpy.array(values, float), device=like.device)

    def _check(self, y: Tensor, name: str) -> None:
        refuse(y.isinf(), y, name, "values must be finite; mark a gap with NaN")
        if y.isnan().all():
            raise ValueError(f"{name} has no observed value: all its cells are empty.")
        if self._options["counts"]:
            refuse((y < 0) | (y.frac().abs() > 0), y, name, "counts must be whole numbers, not negative or fractional")
        elif self._options["transform"] == "log":
            refuse(y <= 0, y, name, 'transform="log" needs positive values; "sqrt" allows zeros')
        elif self._options["transform"]:
            refuse(y < 0, y, name, 'transform="sqrt" needs values that are not negative')

    def _find_seasons(self, times: Tensor, y: Tensor) -> dict[str, tuple[float, int]]:
        season, calendar = self._options["season"], self._layout.calendar
        if season == "auto" and calendar.year is not None:
            return calendar.cycles(float(times.max()) + 1)
        period = (
            (clear_period(times, y.flatten(0, -2).mT) if self._layout.ordered else None) if season == "auto" else season
        )
        return (
            {} if period is None else {"cycle": (period, min(int(period / 2), 6 if times.max() > 10 * period else 3))}
        )

    def __repr__(self) -> str:
        options, y = self._options, self._grid.y
        axes = [str(axis) for axis in self._layout.space if axis.dims] or ["one series"]
        axes += [f"{len(self._names)} variables"] * (len(self._names) > 1) + [
            f"{self._layout.time}: {y.shape[-1]:,} steps"
        ]
        cycles = [
            f"a {name} of {period:.5g} steps ({count} harmonics)" for name, (period, count) in self._seasons.items()
        ]
        rows = {
            "data": (
                f"{', '.join(map(str, self._names))}; {y.numel():,} cells, {float(y.isnan().double().mean()):.1%} empty"
            ),
            "axes": "; ".join(axes),
            "values": "negative binomial counts"
            if options["counts"]
            else f"Gaussian, {options['transform'] or 'no'} transform",
            "trend": f"each site's level and {' and '.join(cycles) or 'no seasonal cycle'}",
            **self._recipe.notes,
            "observed": "kept as they are" if options["keep_observed"] else "smoothed",
        }
        return "\n".join(f"{name:<16} {text}" for name, text in rows.items())

    def _in_units(self, moments: Sequence[Tensor], number: int) -> tuple[Tensor, ...]:
        """The mean of an observation; the variance of that mean; and the variance of an observation."""
        mean, variance, noise = moments
        scale, transform = self._scales[number], self._options["transform"]
        mean, variance, noise = self._centres[number] + scale * mean, scale**2 * variance, scale**2 * noise
        if transform == "sqrt":
            return mean**2 + variance + noise, *(4 * mean**2 * v + 2 * v**2 for v in (variance, variance + noise))
        if not transform and not self._options["counts"]:
            return mean, variance, variance + noise
        level = torch.exp(mean + (variance + noise) / 2)
        if transform == "log":
            return level, level**2 * variance.expm1(), level**2 * (variance + noise).expm1()
        extra_spread = variance.exp() / self._recipe.model.likelihood.dispersion
        return level, level**2 * variance.expm1(), level + level**2 * (variance.expm1() + extra_spread)

    @torch.no_grad()
    def _dataset(self, template: Any, axes: list[Tensor] | None, times: Tensor, posterior: FieldPosterior) -> Any:
        """`template` has the result's coordinates, and its dims in the model's order."""
        moments = torch.broadcast_tensors(*self._recipe.moments(axes, times, posterior))
        result, several = extra("xarray", "data").Dataset(), len(self._names) > 1
        for number, name in enumerate(self._names):
            source = self._data[name]
            mean, latent, observed = self._in_units([x[..., number, :] if several else x for x in moments], number)
            dtype = source.dtype if source.dtype == numpy.float32 else float
            order = source.dims if set(source.dims) == set(template.dims) else template.dims
            kept = {key: value for key, value in source.attrs.items() if key not in ("_FillValue", "missing_value")}
            for label, values, attrs in (
                ("mean", mean, kept),
                ("std", latent.sqrt(), {"long_name": f"standard deviation of {name} without noise"}),
                ("predictive_std", observed.sqrt(), {"long_name": f"standard deviation of an observation of {name}"}),
            ):
                array = template.copy(data=values.cpu().numpy().reshape(template.shape).astype(dtype)).transpose(*order)
                array.encoding, array.attrs = {}, {key: kept[key] for key in _DESCRIPTIVE if key in kept} | attrs
                result[f"{name}_{label}" if several else label] = array
        error = float((posterior.variance_error / posterior.variance.clamp_min(1e-300)).mean()) / 2
        return result.assign_attrs(
            self._data.attrs | {"kron_gp_model": repr(self), "kron_gp_std_relative_error": error}
        )

    def _blank(self, result: Any) -> Any:
        fits = all(result.sizes.get(dim) == size for dim, size in self._mask.sizes.items())
        return result.where(~self._mask) if fits and self._mask.any() else result

    def fill(self) -> Any:
        """A `Dataset` of `mean`, `std` (latent) and `predictive_std`; prefixed by each name if there are several."""
        self._posterior = self._posterior or self._recipe.anomalies(None)
        template = self._data[self._names[0]].transpose(*self._layout.dims)
        result = self._dataset(template, None, self._grid.times, self._posterior)
        for name in self._names if self._options["keep_observed"] else []:
            mean = result[f"{name}_mean" if len(self._names) > 1 else "mean"]
            values = self._data[name].values
            numpy.copyto(mean.values, values, where=~numpy.isnan(values))
        return self._blank(result)

    def forecast(self, steps: int | Sequence[Any]) -> Any:
        """As `fill`, for the next `steps` time steps, or at the times given."""
        layout, calendar = self._layout, self._layout.calendar
        if numpy.ndim(steps) == 0:
            check_count("steps", steps)
        values = (
            calendar.following(steps)
            if isinstance(steps, int | numpy.integer)
            else numpy.asarray(steps, calendar.values.dtype if calendar.values.dtype.kind in "Mm" else None)
        )
        source = self._data[self._names[0]]
        attrs = source[layout.time].attrs
        template = source.isel({layout.time: 0}, drop=True).expand_dims({layout.time: values}).transpose(*layout.dims)
        template[layout.time].attrs.update(attrs)
        times = self._tensor(calendar.steps(values), self._grid.y)
        result = self._dataset(template, None, times, self._recipe.anomalies([None] * len(self._grid.axes) + [times]))
        return result if layout.time in self._mask.dims else self._blank(result)

    def at_sites(self, sites: Mapping[str, Any] | None = None, **coordinates: Any) -> Any:
        """As `fill`, at other places: ``at_sites(lon=[...], lat=[...])``, or a DataFrame with such columns.

        Scattered sites take one value of each coordinate for each site; a large grid takes new axes.
        """
        moved, labels = self._layout.new_sites(dict(sites if sites is not None else {}) | coordinates)
        template, axes = self._data[self._names[0]], list(self._grid.axes)
        for number, values in moved.items():
            axis = self._layout.space[number]
            axes[number] = self._tensor(axis.points(values), self._grid.y)
            dim = axis.dims[0] if len(axis.dims) == 1 else "site"
            template = template.isel(dict.fromkeys(axis.dims, 0), drop=True).expand_dims({dim: len(axes[number])})
            template = template.assign_coords(
                {name: (dim, values[kind], self._data[name].attrs) for kind, name in axis.coordinates.items()}
            )
            if labels is not None and dim not in template.coords:
                template, labels = template.assign_coords({dim: labels}), None
        if labels is not None:
            raise ValueError("These data lie on a grid, so new places take coordinates alone, and no names.")
        order = dict.fromkeys(dim if dim in template.dims else "site" for dim in self._layout.dims)
        return self._dataset(template.transpose(*order), axes, self._grid.times, self._recipe.anomalies([*axes, None]))


def fill(data: Any, **options: Any) -> Any:
    """Fill the gaps of a `DataArray`: a `Dataset` of `mean`, `std` and `predictive_std` on its coordinates.

    The options are `Filler`'s. What was chosen is printed, unless ``progress=False``, and kept in the attributes.
    """
    filler = Filler(data, **options)
    if options.get("progress", True):
        print(filler, file=sys.stderr)
    return filler.fill()
