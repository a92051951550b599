"""The models that `fill` tries, the likeliest first, and their kernels."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import IndexKernel, Kernel, MaternKernel, PeriodicKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.priors import NormalPrior
from torch import Tensor

from ...kernels import CompactKernel, RotatedKernel, WhiteKernel, ZonalKernel
from ...library import KroneckerKernel
from ...linalg import lapack
from .grid import Grid
from .neighbours import persistence
from .trend import columns

_THREE_TERMS_UP_TO, _THREE_TERMS_FROM = 160, 5000  # sites, and observations at more than one
_LEARNED_UP_TO = 1000  # points of an axis
_REPLICATES = 10  # series for each point, before a line or time gets a free covariance
_FOR_A_COEFFICIENT = 20  # observations at a place of a table, for it to get cycles of its own
_SMOOTHER = 0.85  # the ratio of squared errors, of two terms to one rough term, that suggests a smooth field
_LASTING = 0.3  # a correlation between scenes
_NAMED: dict[str, Callable[..., Kernel]] = {
    "matern12": partial(MaternKernel, 0.5),
    "matern32": partial(MaternKernel, 1.5),
    "matern52": partial(MaternKernel, 2.5),
    "rbf": RBFKernel,
    "rq": RQKernel,
    "periodic": PeriodicKernel,
    "compact": CompactKernel,
    "white": WhiteKernel,
}
_ISOTROPIC = {"matern12", "matern32", "matern52", "rbf", "rq", "compact"}


@dataclass(frozen=True)
class Candidate:
    """`terms` names each term's kernel in space and in time, from broad and fast to local and slow."""

    terms: Sequence[tuple[str, str]]
    own_levels: bool = True  # whether each place has a level and cycles, or the grid only a tilt
    cycles: bool = True  # in those levels
    as_map: bool = False  # one rotated or spherical kernel over the map
    nugget: bool = False  # whether the later terms have a part that no two sites share
    learned: Sequence[int] = ()  # the axes whose covariance the data correct
    memory: float | None = None  # the first term's lengthscale in time, where it is not left to the likelihood
    local_noise: bool = False
    local_spread: bool = False  # whether each site's anomalies have their own size
    given: Kernel | None = None

    def describe(self, grid: Grid) -> str:
        if self.given is not None:
            return "as given"
        timed = not (self.as_map and grid.plane and len(grid.axes) in grid.plane.axes and len(grid.axes) == 1)
        words = [
            " + ".join(f"{space}*{time}" if timed and len(grid.times) > 1 else space for space, time in self.terms)
        ]
        words += ["on the sphere" if grid.plane and grid.plane.spherical else "rotated"] * self.as_map
        words += ["with the scenes' own memory"] * bool(self.memory)
        words += ["with noise that varies over the map"] * self.local_noise
        words += ["with one level for all places"] * (grid.long and not self.own_levels)
        return ", ".join(words)

    def kernel(self, axes: Sequence[Tensor], kinds: Sequence[str], anomalies: Tensor) -> Kernel:
        """For a model on `axes`, whose `kinds` may also be "time", "pixels" or "globe"."""
        if self.given is not None:
            return self.given
        terms = []
        for number, (space, time) in enumerate(self.terms):
            factors = []
            for axis, (points, kind) in enumerate(zip(axes, kinds, strict=True)):
                kind = "pixels" if self.as_map and kind == "sites" else kind
                factor = _factor(time if kind == "time" else space, points, kind, anomalies.movedim(axis, 0))
                if self.memory and kind == "time" and not number:
                    factor.lengthscale = self.memory
                    factor.requires_grad_(False)
                if self.nugget and number and kind == "time" and kinds[0] == "sites" and len(points) > 1:
                    # Without memory, what no two sites share would be noise, and yet count as signal.
                    factor.register_constraint("raw_lengthscale", GreaterThan(1.0))
                lone = kind == "unplaced" or (kind == "sites" and number > 0)
                factors.append(factor + ScaleKernel(WhiteKernel()) if self.nugget and lone else factor)
            terms.append(ScaleKernel(KroneckerKernel(*factors)))
        return sum(terms[1:], terms[0])


def _loadings(kernel: IndexKernel) -> Tensor:
    return kernel.covar_factor


def _index_kernel(series: Tensor) -> IndexKernel:
    """Started at the rows' own correlations, since its default is random and signs are hard to change later."""
    rows = series.nan_to_num(0)
    rows = rows / rows.norm(dim=1, keepdim=True).clamp_min(1e-300)
    values, vectors = lapack.eigh(rows @ rows.mT)
    rank = min(len(rows) - 1, 2)
    with torch.random.fork_rng([]):
        kernel = IndexKernel(len(rows), rank=rank).to(rows)
    kernel.covar_factor.data = 0.95 * vectors[:, -rank:] * values[-rank:].clamp_min(1e-4).sqrt()
    kernel.var = (1 - kernel.covar_factor.detach().square().sum(1)).clamp_min(0.05)
    if series.isnan().all(1).any():  # the prior holds an empty row's loadings at zero, so that it borrows nothing
        kernel.register_prior("covar_factor_prior", NormalPrior(0.0, 1.0).to(rows), _loadings)
    return kernel


def _factor(name: str, points: Tensor, kind: str, values: Tensor) -> Kernel:
    if len(points) == 1:
        return MaternKernel(1.5).requires_grad_(False)
    if kind == "category":
        return _index_kernel(values.reshape(len(points), -1))
    if kind == "globe":
        return ZonalKernel(_NAMED[name]())
    kernel = _NAMED[name]() if kind == "time" else _NAMED[name](ard_num_dims=points.shape[1])
    return RotatedKernel(kernel) if kind == "pixels" else kernel


def space_kernels(grid: Grid, values: Tensor) -> list[Kernel]:
    """A Matérn-3/2 for each space axis."""
    return [
        _factor("matern32", points, kind, values.movedim(axis, 0))
        for axis, (points, kind) in enumerate(zip(grid.axes, grid.kinds, strict=True))
    ]


def named_terms(text: str) -> list[tuple[str, str]]:
    """From terms of the form space*time, joined by +."""
    terms = []
    for term in text.split("+"):
        names = [name.strip().lower() for name in term.split("*")]
        if len(names) != 2 or not set(names) <= set(_NAMED):
            raise ValueError(
                f"kernel must be terms like matern32*matern12 joined by +, from {', '.join(_NAMED)}; not {term!r}."
            )
        terms.append((names[0], names[1]))
    return terms


def suits_a_map(kernel: Kernel | str | None) -> bool:
    """Whether the user's choice leaves room for one kernel over both of a map's axes."""
    return kernel is None or (isinstance(kernel, str) and {space for space, _ in named_terms(kernel)} <= _ISOTROPIC)


def _persistent(grid: Grid, anomalies: Tensor) -> bool:
    return persistence(anomalies[..., grid.times.argsort()]) > 0.9


def _for_maps(grid: Grid, anomalies: Tensor, scores: Sequence[float], varied: bool = False) -> Iterator[Candidate]:
    first, mapped = len(scores), grid.plane is not None and len(grid.axes) in grid.plane.axes
    time = "matern32" if not mapped and _persistent(grid, anomalies) else "matern12"
    broad, local = ("matern32", "matern12") if time == "matern32" else ("matern12", "matern32")
    two = Candidate([(broad, time), (local, "matern12")], own_levels=grid.long and bool(grid.map_axes), as_map=True)
    one = replace(two, terms=[("matern12", time)])
    yield two
    # Likelihood is ruled by the shortest lags, and may deny the broad patterns the memory that fills a cloud.
    ordered = anomalies[..., grid.times.argsort()]
    lasting = math.nan if mapped else persistence(ordered - ordered.flatten(0, -2).nanmean(0))
    if time == "matern12" and lasting > _LASTING:
        yield replace(two, memory=-1 / math.log(min(lasting, 0.9)))
    yield one
    rough = scores[-1]
    # A smooth kernel is slow to solve on rough data, so it waits for a sign that the field is smooth.
    if scores[first] < _SMOOTHER * rough:
        yield replace(two, terms=[("matern52", "matern32")])
    if varied:
        yield replace(two if scores[first] < rough else one, local_noise=True)


def _for_series(grid: Grid, anomalies: Tensor) -> list[Candidate]:
    shape, last = grid.y.shape, len(grid.axes)
    places = shape[:-1].numel()
    times = ["matern32" if _persistent(grid, anomalies) else "matern12", "matern12"]
    if places <= _THREE_TERMS_UP_TO and (shape[0] == 1 or (~grid.y.isnan()).sum() >= _THREE_TERMS_FROM):
        times = ["matern12", "matern32", "matern12"]
    sites = [0] * (grid.kinds[0] in ("sites", "unplaced", "line") and 1 < shape[0] <= _LEARNED_UP_TO)
    lines = [
        axis for axis in range(1, last + 1) if shape[axis] > 1 and grid.y.numel() >= _REPLICATES * shape[axis] ** 2
    ]
    lines = [axis for axis in lines if sites and last > 1 and (axis == last or grid.kinds[axis] == "line")]
    usual = Candidate([("matern32", time) for time in times], nugget=True, learned=[*sites, *lines])
    if lines:  # a table, such as stations by days by hours
        terms = [("matern32", "matern12")] * (2 if last in lines else 3)
        # Each hour of each station gets its own cycles, whose errors would make a smooth day ragged.
        coefficients = columns(grid.times[:1], grid.seasons, grid.ramp).shape[1]
        known = (~grid.y.isnan()).sum() >= _FOR_A_COEFFICIENT * coefficients * places
        return [replace(usual, terms=terms, local_spread=True, cycles=last not in lines and bool(known))]
    return [usual]


def candidates(
    grid: Grid, anomalies: Tensor, kernel: Kernel | str | None, scores: Sequence[float], varied: bool = False
) -> Iterator[Candidate]:
    """The caller adds each one's validation error to `scores` before asking for the next.

    `varied` says that the data are much noisier in some places than in others.
    """
    mapped = bool(grid.map_axes)
    if isinstance(kernel, Kernel):
        yield Candidate([], given=kernel)
    elif kernel is not None:
        yield Candidate(
            named_terms(kernel), own_levels=grid.long or not (mapped or len(grid.times) == 1), as_map=mapped
        )
    elif mapped or grid.along_tracks:
        yield from _for_maps(grid, anomalies, scores, varied)
    elif len(grid.times) == 1:
        yield from (replace(each, as_map=grid.axes[0].shape[1] > 1) for each in _for_maps(grid, anomalies, scores))
    elif grid.kinds[0] == "sites" and grid.axes[0].shape[1] > 1 and not grid.long:
        yield from _for_maps(grid, anomalies, scores)
        yield from _for_series(grid, anomalies)
    else:
        yield from _for_series(grid, anomalies)
        yield from _for_maps(grid, anomalies, scores) if grid.plane else ()
