"""Finding out that an axis's points lie on a lattice whose shifts leave its kernel unchanged."""

import math
import warnings
from dataclasses import dataclass

import torch
from gpytorch import kernels
from torch import Tensor

from ..internals import kind_of
from ..linalg import memory
from ..linalg.errors import ApproximationWarning
from ..linalg.factors.boxes import Boxes
from ..linalg.factors.lattice import FFT_FLOPS, Lattice
from ..linalg.factors.rings import Rings
from ..linalg.factors.tabulated import DENSE_UP_TO, Layout, embedding_period
from ..linalg.recall import recalled
from . import evaluation
from .averaged import centres_and_widths
from .compact import CompactKernel
from .matern import MaternKernel
from .rotated import RotatedKernel
from .rows import distinct
from .sphere import SPHERICAL, SphereKernel
from .white import WhiteKernel

LATTICE_FROM = 1024  # points
_EMPTIEST = 64  # elements of the embedding for each point
_FINER = 16  # times as many for boxes, since a few small ones set the step for all
_SUBDIVISIONS = 8  # the step may be this much finer than any gap, as between two lattices that interleave
_EXACT, _ROUNDED = 1e-9, 5e-3  # how far a point may lie from its place, in steps: on a short axis; on a long one
_SAMPLE = 2**14
_MOST_SIZES, _ALIKE = 6, 1e-7  # of boxes; and how far equal ones may differ, as a share of a step
_PAIRS = 2**12  # at once, since a kernel that ignores `diag` forms their whole matrix
_TABLE_BYTES = 80  # for each entry, with what autograd keeps
_RADIAL = {
    kernels.MaternKernel,
    kernels.RBFKernel,
    kernels.RQKernel,
    kernels.PiecewisePolynomialKernel,
    CompactKernel,
    MaternKernel,
}
_INVARIANT = {WhiteKernel, kernels.ConstantKernel}


@dataclass(frozen=True)
class Ruler:
    """`count` marks from `origin`, and each point's place among them."""

    origin: Tensor
    step: Tensor
    count: int
    places: Tensor
    moved: float  # the farthest that a point lies from its mark, in steps


@dataclass(frozen=True)
class Found:
    layout: Layout
    rulers: dict[int, Ruler]  # by column

    @property
    def moved(self) -> float:
        """How far rounded coordinates lie from the lattice, in steps; zero if they are exact."""
        farthest = max(ruler.moved for ruler in self.rulers.values())
        return farthest if farthest > _EXACT else 0.0

    def snapped(self, x: Tensor) -> Tensor:
        """`x`, with coordinates that are as near a mark as the axis's own moved onto it."""
        if not self.moved:
            return x
        x = x.clone()
        for column, ruler in self.rulers.items():
            steps = (x[:, column] - ruler.origin) / ruler.step
            near = (steps - steps.round()).abs() <= 1.01 * ruler.moved
            x[:, column] = torch.where(near, ruler.origin + steps.round() * ruler.step, x[:, column])
        return x


def _ruler(x: Tensor, tolerance: float) -> Ruler | None:
    """The coarsest even marks that hold all of `x` ``(n,)``. A sample usually shows them, and saves a long sort."""
    origin, span = x.min(), x.max() - x.min()
    if not span > 0:
        return Ruler(origin, torch.ones_like(span), 1, torch.zeros_like(x, dtype=torch.long), 0.0)
    sample = torch.cat([x[:_SAMPLE], x[:: len(x) // _SAMPLE | 1], torch.stack([origin, origin + span])])
    for values in (sample, x) if len(x) > _SAMPLE else (x,):
        marks = values.unique() - origin
        gaps = marks.diff()
        # Two roundings of one coordinate leave a tiny gap, which is no step.
        least = torch.where(gaps > 4 * tolerance * gaps.sort().values[3 * len(gaps) // 4], gaps, span).min()
        units = least / torch.arange(1, _SUBDIVISIONS + 1, device=x.device)[:, None]
        counts = (gaps / units).round().sum(1, keepdim=True)
        fitted = marks / span * counts
        usable = ((fitted - fitted.round()).abs().amax(1) <= tolerance) & (counts[:, 0] <= _EMPTIEST * len(x))
        if usable.any():
            count = int(counts[usable][0])
            steps = (x - origin) * (count / span)
            places = steps.round()
            if (moved := float(steps.sub_(places).abs_().max())) <= tolerance:
                return Ruler(origin, span / count, count + 1, places.long(), moved)
    return None


def _stationary(kernel: kernels.Kernel, trusting: bool) -> bool:
    """With `trusting`, a kernel of unknown type is taken at its word."""
    operands = [kernel.base_kernel] if kind_of(kernel) is RotatedKernel else evaluation.children(kernel)
    if operands:
        return all(_stationary(operand, trusting) for operand in operands)
    known = evaluation.is_stationary(kernel) or kind_of(kernel) in _INVARIANT
    return known or (trusting and kernel.is_stationary and not isinstance(kernel, SphereKernel))


def _radial(kernel: kernels.Kernel) -> bool:
    if operands := evaluation.children(kernel):
        return all(map(_radial, operands))
    isotropic = kind_of(kernel) in _RADIAL and kernel.lengthscale.shape[-1] == 1
    return kernel.active_dims is None and (isotropic or kind_of(kernel) in _INVARIANT)


def _longitudes(kernel: kernels.Kernel, columns: list[int], selected: bool = False) -> set[int | None]:
    """The column that each isotropic `SphereKernel` in `kernel` takes for longitude; None for any other kind.

    columns: those of the axis that reach the kernel, in order, or -1 for the padding between them.
    selected: whether its `active_dims` have been applied, or overridden, by a `ScaleKernel` around it.
    """
    if kernel.active_dims is not None and not selected:
        columns = [columns[number] for number in evaluation.active_columns(kernel)]
    if operands := evaluation.children(kernel):
        scaled = kind_of(kernel) is kernels.ScaleKernel
        return {column for operand in operands for column in _longitudes(operand, columns, scaled)}
    if kind_of(kernel) in SPHERICAL and _radial(kernel.base_kernel) and sorted(columns) == [0, 1]:
        return {columns[0]}
    return set() if kind_of(kernel) in _INVARIANT else {None}


@recalled
def _lattice(x: Tensor, tolerance: float, limit: float) -> Found | None:
    rulers = []
    for column in x.mT:
        if (ruler := _ruler(column.contiguous(), tolerance)) is None:
            return None
        rulers.append(ruler)
    counts = [ruler.count for ruler in rulers]
    if math.prod(map(embedding_period, counts)) > limit:
        return None
    places, steps = torch.stack([r.places for r in rulers], 1), torch.stack([r.step for r in rulers])
    return Found(Lattice(places, counts, steps), dict(enumerate(rulers)))


@recalled
def _rings(x: Tensor, longitude: int, tolerance: float, limit: float, wraps: bool) -> Found | None:
    """Unless the kernel `wraps`, longitudes a whole turn apart stay different points."""
    latitudes, rings = x[:, 1 - longitude].unique(return_inverse=True)
    around = (x[:, longitude] % 360).unique()
    west = around[(around.diff(append=around[:1] + 360).argmax()[None] + 1) % len(around)][0]  # after the widest gap
    wraps = wraps or bool(x[:, longitude].max() - x[:, longitude].min() < 360 - 1e-3)
    ruler = _ruler(west + (x[:, longitude] - west + 1e-3) % 360 - 1e-3 if wraps else x[:, longitude], tolerance)
    if ruler is None:
        return None
    period, circle = embedding_period(ruler.count), float(360 / ruler.step)
    step, places = ruler.step, ruler.places
    if wraps and abs(circle - round(circle)) <= 4 * tolerance and round(circle) <= 2 * period:
        period, step = round(circle), step.new_tensor(360 / round(circle))
        moved = ruler.moved + abs(circle - period) * ruler.count / period
        ruler, places = Ruler(ruler.origin, step, ruler.count, places, moved), places % period
    if len(latitudes) * period > limit or len(latitudes) > len(x) / 4:
        return None
    return Found(Rings(rings, latitudes, places, step, period, longitude), {longitude: ruler})


def _averages_a_stationary_field(kernel: kernels.Kernel, width: int) -> bool:
    if kernel.active_dims is not None:
        columns = evaluation.active_columns(kernel)
        if len(columns) != width or list(columns) != sorted(columns):
            return False
    if operands := evaluation.children(kernel):
        return all(_averages_a_stationary_field(operand, width) for operand in operands)
    return evaluation.is_averaged(kernel) and _stationary(kernel.base_kernel, trusting=False)


@recalled
def _boxes(x: Tensor, tolerance: float, limit: float) -> Found | None:
    """Each column of corners lies on marks of its own, and the centres on a lattice that may be finer."""
    rulers = [_ruler(column.contiguous(), tolerance) for column in x.mT]
    marks = {column: ruler for column, ruler in enumerate(rulers) if ruler is not None}
    if len(marks) < len(rulers):
        return None
    centres, widths = centres_and_widths(torch.stack([r.origin + r.step * r.places for r in marks.values()], 1))
    found = _lattice(centres, tolerance, limit)
    if found is None or not isinstance(lattice := found.layout, Lattice) or (widths < -tolerance * lattice.steps).any():
        return None
    kinds = distinct((widths / lattice.steps / max(tolerance, _ALIKE)).round())[1]
    if (count := int(kinds.max()) + 1) > _MOST_SIZES or count * math.prod(lattice.period) > limit:
        return None
    sizes = widths.new_zeros(count, widths.shape[1]).scatter_reduce_(
        0, kinds[:, None].expand_as(widths), widths, "amax"
    )
    places = torch.stack([ruler.places for ruler in found.rulers.values()], 1)
    return Found(Boxes(places, lattice.counts, lattice.steps, sizes, kinds), marks)


def find(kernel: kernels.Kernel, x: Tensor) -> Found | None:
    """The layout of the axis `x` ``(n, d)``, if it has one that multiplies faster than its matrix would."""
    if len(x) <= LATTICE_FROM or x.requires_grad:
        return None
    long = len(x) > DENSE_UP_TO
    tolerance = _ROUNDED if long else _EXACT
    limit = min(_EMPTIEST * len(x), 2 * len(x) ** 2 / FFT_FLOPS)
    if x.shape[1] in (2, 4, 6) and _averages_a_stationary_field(kernel, x.shape[1]):
        limit = min(_FINER * _EMPTIEST * len(x), 2 * len(x) ** 2 / FFT_FLOPS)
        return _boxes(x, _EXACT if x.shape[1] == 2 else tolerance, limit)
    if x.shape[1] not in (2, 3):
        return None
    if x.shape[1] == 2:
        longitude, *others = _longitudes(kernel, evaluation.reaching(kernel, 2)) or {None}
        if longitude is not None and not others:
            white = any(isinstance(module, WhiteKernel) for module in kernel.modules())
            return _rings(x, longitude, tolerance, limit, not white)
    found = _lattice(x, tolerance, limit) if _stationary(kernel, trusting=long) else None
    if found is not None and not _stationary(kernel, trusting=False) and not _shift_invariant(kernel, x, found):
        return None
    return found


@torch.no_grad()
def _shift_invariant(kernel: kernels.Kernel, x: Tensor, found: Found) -> bool:
    """GPyTorch calls any kernel with a lengthscale stationary, so the claim is checked.

    Some points are compared at all their lags. Since that would miss a local change, every point is also compared
    with itself, and with its next neighbour along each column.
    """
    points = torch.cat([x[:16], x[:: len(x) // 48]])
    lags = (points[:, None] - points).flatten(0, 1)
    by_lag = evaluation.direct(kernel, lags, torch.zeros_like(x[:1])).unflatten(-2, (len(points), -1))[..., 0]
    errors = [(evaluation.direct(kernel, points, points) - by_lag).abs().max()]
    steps = torch.stack([ruler.step for ruler in found.rulers.values()]).diag()
    inner = [x[ruler.places < ruler.count - 1] for ruler in found.rulers.values()]
    for starts, step in zip([x, *inner], [0, *steps], strict=True):
        if len(starts):
            values = torch.cat([evaluation.pairs(kernel, part, part + step) for part in starts.split(_PAIRS)], -1)
            errors.append((values - values[..., :1]).abs().max())
    return bool(torch.stack(errors).max() <= 1e-6 * by_lag.abs().max())


def warn_if_moved(found: Found, x: Tensor) -> None:
    """Coordinates that were stored in float32 are taken to mean the lattice; coarser rounding is announced."""
    if not found.moved:
        return
    for column, ruler in found.rulers.items():
        if ruler.moved * ruler.step > 4 * torch.finfo(torch.float32).eps * x[:, column].abs().max():
            warnings.warn(
                f"Coordinates lie up to {ruler.moved:.1g} of a step from a regular lattice, and are moved onto it. "
                "Pass evenly spaced ones, such as from linspace, to avoid this.",
                ApproximationWarning,
                stacklevel=2,
            )


def table(kernel: kernels.Kernel, layout: Layout, device: torch.device) -> Tensor:
    """The kernel's distinct entries, ``(*batch, entries)``."""
    what = f"The table of a {type(kernel).__name__} on {layout.size:,} lattice points"
    memory.require(_TABLE_BYTES * layout.entries, device, what, "Use a coarser or smaller grid.")
    values = []
    for chunk in memory.chunks(layout.entries, 1, memory.working_set(device) / 4):
        x1, x2 = layout.representatives(chunk)
        if isinstance(layout, Lattice) and not evaluation.by_differences(kernel):
            values.append(evaluation.direct(kernel, x1, x2[:1])[..., 0])
        else:
            values.append(evaluation.pairs(kernel, x1, x2))
    return torch.cat(values, -1)
