"""Between xarray objects and the tensors that `fill` models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy
import torch
from torch import Tensor

from ..data.layout import Layout
from ..data.maps import Map, Twins, coordinate, is_even
from .grid import Grid, Plane


@dataclass
class Request:
    """Where results are wanted. `template` has their coordinates, and its dims in the model's order."""

    template: Any
    axes: list[Tensor] | None = None  # all of them, time last; None for the training grid
    in_time: bool = False  # whether it is the last axis that differs
    same_places: bool = True


@dataclass
class Placement:
    """`first` is the first variable, and `count` the number of layers that all of them make."""

    first: Any
    count: int
    layout: Layout
    map: Map | None
    twins: Twins | None
    device: torch.device

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(numpy.array(values, float), device=self.device)

    def _points(self, number: int, given: Mapping[str, Any] | None = None) -> Tensor:
        if self.map is None or number not in self.map.axes:
            return self.tensor(self.layout.space[number].points(given))
        values = coordinate(self.layout, number) if given is None else next(iter(given.values()))
        return self.tensor(self.map.positions(number, values))[:, None]

    def _times(self, values: Any) -> Tensor:
        last = len(self.layout.space)
        if self.map is None or last not in self.map.axes:
            return self.tensor(self.layout.calendar.steps(values))
        return self.tensor(self.map.positions(last, values))

    @property
    def _variables(self) -> list[Tensor]:
        return [self.tensor(numpy.arange(self.count)[:, None])] * (self.count > 1)

    def to_grid(self, values: Any, request: Request | None = None) -> Tensor:
        """An array on some of the dims, as ``(*space, time)``; among several variables, ``(*space, 1, time)``."""
        template = (request or self.training()).template
        sizes = (
            [len(points) for points in self._axes()]
            if request is None or request.axes is None
            else list(map(len, request.axes))
        )
        sizes[-2] = 1 if self.count > 1 else sizes[-2]
        variable = getattr(values, "variable", values)
        return self.tensor(variable.set_dims(dict(template.sizes)).transpose(*template.dims).values).reshape(sizes)

    def _axes(self) -> list[Tensor]:
        space = [self._points(number) for number in range(len(self.layout.space))]
        return [*space, *self._variables, self._times(self.layout.calendar.values)[:, None]]

    def grid(self, y: Tensor, mask: Any, sines: Sequence[int]) -> Grid:
        """Without cycles, which are chosen later."""
        *axes, times = self._axes()
        kinds = ["unplaced" if axis.kind == "sites" and not axis.known else axis.kind for axis in self.layout.space]
        plane = None
        if self.map is not None:
            north, east = (len(axes) if axis == len(kinds) else axis for axis in self.map.axes)
            plane = Plane((north, east), self.map.spherical, self.map.certain)
        elif kinds == ["line"] and all(len(x) > 1 and is_even(x[:, 0].cpu().numpy()) for x in (axes[0], times)):
            plane = Plane((0, len(axes)), certain=False)  # a pattern may travel along the line
        wanted = (self.to_grid(mask) == 0).expand_as(y) if mask.any() else None
        kinds += ["category"] * (self.count > 1)
        return Grid(axes, kinds, times[:, 0], [], y, plane=plane, wanted=wanted, layers=self.count, sines=sines)

    def training(self) -> Request:
        return Request(self.first.transpose(*self.layout.dims))

    def at_times(self, steps: Any) -> Request:
        layout, calendar = self.layout, self.layout.calendar
        if layout.time is None:
            raise ValueError("These sites have no time to forecast in. For other places, use at_sites.")
        if isinstance(steps, int | numpy.integer):
            values = calendar.following(int(steps))
        else:
            values = numpy.asarray(steps, calendar.values.dtype if calendar.values.dtype.kind in "Mm" else None)
        template = (
            self.first.isel({layout.time: 0}, drop=True).expand_dims({layout.time: values}).transpose(*layout.dims)
        )
        template[layout.time].attrs.update(self.first[layout.time].attrs)
        along_map = self.map is not None and len(layout.space) in self.map.axes
        along_twins = self.twins is not None and layout.time in self.twins.dims
        return Request(
            template, [*self._axes()[:-1], self._times(values)[:, None]], True, not (along_map or along_twins)
        )

    def at_sites(self, given: Mapping[str, Any]) -> Request:
        moved, labels = self.layout.new_sites(given)
        template, axes = self.first, self._axes()
        for number, values in moved.items():
            axis, axes[number] = self.layout.space[number], self._points(number, values)
            dim = axis.dims[0] if len(axis.dims) == 1 else "site"
            template = template.isel(dict.fromkeys(axis.dims, 0), drop=True).expand_dims({dim: len(axes[number])})
            template = template.assign_coords(
                {name: (dim, values[kind], self.first[name].attrs) for kind, name in axis.coordinates.items()}
            )
            if labels is not None and dim not in template.coords:
                template, labels = template.assign_coords({dim: labels}), None
        if labels is not None:
            raise ValueError("These data lie on a grid, so new places take coordinates alone, and no names.")
        order = dict.fromkeys(dim if dim in template.dims else "site" for dim in self.layout.dims)
        return Request(template.transpose(*order), axes, same_places=False)

    def to_array(self, values: Tensor, request: Request) -> Any:
        """One variable's values, as a `DataArray` with the model's order of dims."""
        array = request.template.copy(data=values.cpu().numpy().reshape(request.template.shape))
        return self.twins.copied(array) if self.twins is not None and request.same_places else array
