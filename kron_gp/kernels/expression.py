"""The compiler's first half: any kernel expression as a sum of products of kernels, each on some of the columns.

It opens GPyTorch's sums, products, scalings and tasks and our `KroneckerKernel`, and no subclass that may compute
something else. `spans` then puts the result on given axes, and `layout` on a grid that it finds among rows.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

from ..internals import kind_of, sharing_parameters
from ..linalg.recall import constant
from . import evaluation
from .calling import children
from .separable import Separable

Columns = tuple[int, ...]
# From a KroneckerKernel and the columns that reach it, to those that each of its factors is called with.
Division = Callable[[Separable, Columns], list[Columns]]
UNREAD = -1  # stands among a kernel's columns where its `active_dims` skip one


@dataclass(frozen=True)
class Atom:
    """``kernel.forward(x[..., columns])``. It is `declared` if the user made it a factor of a `KroneckerKernel`."""

    kernel: Kernel
    columns: Columns
    declared: bool = False

    @functools.cached_property
    def reads(self) -> Columns:
        """The columns that its value depends on, rising. A declared constant still claims its axis."""
        if parts := _operands(self):
            return tuple(sorted({column for part in parts for column in part.reads}))
        if kind_of(self.kernel) is kernels.ConstantKernel and not self.declared:
            return ()
        return tuple(sorted(set(self.columns)))

    @property
    def is_linear(self) -> bool:
        scaled = kind_of(self.kernel) is kernels.ScaleKernel
        return _operands(self)[0].is_linear if scaled else kind_of(self.kernel) is kernels.LinearKernel

    def on(self, axis: Columns, device: torch.device) -> Kernel:
        """The kernel as called with the columns `axis`. It shares the parameters of `kernel`."""
        replaced: dict[str, Any] = {}
        parts = [part.on(axis, device) for part in _operands(self)]
        if kind_of(self.kernel) is kernels.ScaleKernel:  # which selects on behalf of its base
            replaced["base_kernel"], dims = parts[0], parts[0].active_dims
        elif parts:
            replaced["kernels"], dims = torch.nn.ModuleList(parts), None
        elif self.columns == axis or not self.reads:
            dims = None
        else:
            dims = constant(tuple(map(axis.index, self.columns)), torch.empty(0, dtype=torch.long, device=device))
        if dims is self.kernel.active_dims and all(
            new is old for new, old in zip(parts, children(self.kernel), strict=True)
        ):
            return self.kernel
        return sharing_parameters(self.kernel, replaced | {"active_dims": dims})


def selected(kernel: Kernel, columns: Columns) -> Columns:
    """What reaches `kernel.forward` when the kernel is called with `columns`."""
    if kernel.active_dims is None:
        return columns
    dims = evaluation.active_columns(kernel)
    if not -len(columns) <= min(dims) <= max(dims) < len(columns):
        raise ValueError(f"A {type(kernel).__name__} has active_dims={dims}, but is given {len(columns)} columns.")
    return tuple(columns[dim] for dim in dims)


def _operands(atom: Atom) -> list[Atom]:
    if kind_of(atom.kernel) is kernels.ScaleKernel:  # its own `active_dims` have stood in for those of its base
        return [replace(atom, kernel=atom.kernel.base_kernel)]
    return [Atom(child, selected(child, atom.columns), atom.declared) for child in children(atom.kernel)]


@dataclass(frozen=True)
class Summand:
    """Π scales · Π atoms · Π x[amplitude] x'[amplitude].

    scales: each has the batch's shape.
    scalings: the `ScaleKernel`s that gave scales, the outermost first.
    slopes: the `LinearKernel`s that gave the amplitudes.
    number: which of the user's terms this is, or is part of.
    sources: the `KroneckerKernel`s that it came from.
    noise: whether it is part of the observations, and not of the field.
    """

    atoms: tuple[Atom, ...] = ()
    scales: tuple[Tensor, ...] = ()
    scalings: tuple[kernels.ScaleKernel, ...] = ()
    amplitudes: Columns = ()
    slopes: tuple[kernels.LinearKernel, ...] = ()
    number: int = 0
    sources: tuple[Separable, ...] = ()
    noise: bool = False

    def __mul__(self, other: "Summand") -> "Summand":
        names = ("atoms", "scales", "scalings", "amplitudes", "slopes", "sources")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})

    def moved(self, columns: Sequence[int]) -> "Summand":
        """With what was in column i now in `columns[i]`."""
        atoms = [replace(a, columns=tuple(c if c == UNREAD else columns[c] for c in a.columns)) for a in self.atoms]
        return replace(self, atoms=tuple(atoms), amplitudes=tuple(columns[column] for column in self.amplitudes))

    def split(self, wanted: Callable[[Atom], bool]) -> list["Summand"]:
        """With each linear atom that is `wanted` written out as a sum of amplitudes, one for each of its columns."""
        chosen = [atom.is_linear and wanted(atom) for atom in self.atoms]
        rest = replace(self, atoms=tuple(atom for atom, taken in zip(self.atoms, chosen, strict=True) if not taken))
        return multiplied([[rest], *map(_amplitudes, itertools.compress(self.atoms, chosen))])


def _scaling(kernel: kernels.ScaleKernel) -> Summand:
    return Summand(scales=(kernel.outputscale,), scalings=(kernel,))


def _amplitudes(atom: Atom) -> list[Summand]:
    if kind_of(atom.kernel) is kernels.ScaleKernel:
        return multiplied([[_scaling(atom.kernel)], _amplitudes(_operands(atom)[0])])
    variances = atom.kernel.variance[..., 0, :]
    variances = variances.expand(*variances.shape[:-1], len(atom.columns)).unbind(-1)
    pairs = zip(atom.columns, variances, strict=True)
    return [Summand(scales=(variance,), amplitudes=(column,), slopes=(atom.kernel,)) for column, variance in pairs]


def multiplied(sums: Iterable[Sequence[Summand]]) -> list[Summand]:
    """The product of several sums, as one."""
    return [functools.reduce(Summand.__mul__, choice) for choice in itertools.product(*sums)]


def by_rows(kernel: Separable, columns: Columns) -> list[Columns]:
    """The `Division` in an ordinary GPyTorch model."""
    groups = zip(kernel.factors, kernel.columns(len(columns)), strict=True)
    return [columns if evaluation.columns_read(f) else tuple(columns[c] for c in group) for f, group in groups]


def is_opened(kernel: Kernel) -> bool:
    """Whether it is a `KroneckerKernel`, or a subclass that computes what one does."""
    owner = next(kind for kind in type(kernel).__mro__ if "forward" in vars(kind))
    return isinstance(kernel, Separable) and owner.__bases__ == (Separable,)


@dataclass(frozen=True)
class _Walk:
    divide: Division
    task_column: int | None
    product: Kernel | None  # taken for a plain `KroneckerKernel`, whatever its class

    def terms(self, atom: Atom) -> list[list[Summand]]:
        """The user's terms, each multiplied out."""
        kind = kind_of(atom.kernel)
        if kind is kernels.ScaleKernel:
            return [multiplied([[_scaling(atom.kernel)], term]) for term in self.terms(_operands(atom)[0])]
        if kind is kernels.AdditiveKernel:
            return [term for part in _operands(atom) for term in self.terms(part)]
        if kind is kernels.LCMKernel and self.task_column is not None:
            return [self.opened(Atom(part, atom.columns)) for part in atom.kernel.covar_module_list]
        return [self.opened(atom)]

    def opened(self, atom: Atom) -> list[Summand]:
        kernel, kind = atom.kernel, kind_of(atom.kernel)
        if kernel is self.product or is_opened(kernel):
            factors = zip(kernel.factors, self.divide(kernel, atom.columns), strict=True)
            return [Summand(tuple(Atom(f, selected(f, given), True) for f, given in factors), sources=(kernel,))]
        if kind is kernels.MultitaskKernel and self.task_column is not None:
            tasks = Summand((Atom(kernel.task_covar_module, (self.task_column,), True),))
            data = itertools.chain(*self.terms(Atom(kernel.data_covar_module, atom.columns)))
            return multiplied([list(data), [tasks]])
        if self._is_one_factor(atom):
            return [Summand((atom,))]
        if kind is kernels.ProductKernel:
            return multiplied(map(self.opened, _operands(atom)))
        return list(itertools.chain(*self.terms(atom)))

    def _is_one_factor(self, atom: Atom) -> bool:
        """Parts that all read the same columns stay together, since multiplying them out would only add terms."""
        if kind_of(atom.kernel) is kernels.LCMKernel:
            return self.task_column is None
        parts = _operands(atom)
        alike = len({part.reads for part in parts} - {()}) <= 1
        plain = not any(isinstance(part.kernel, Separable | kernels.MultitaskKernel) for part in parts)
        return alike and plain and all(map(self._is_one_factor, parts))


def expand(
    kernel: Kernel,
    columns: Columns,
    divide: Division = by_rows,
    task_column: int | None = None,
    as_product: bool = False,
) -> list[Summand]:
    """``kernel.forward`` on those `columns`, multiplied out.

    divide: says which columns each factor of a `KroneckerKernel` gets.
    task_column: where the rows hold the task's number, if the kernel has several outputs for each row.
    as_product: whether `kernel` counts as a plain `KroneckerKernel`, even if it is of a subclass.
    """
    terms = _Walk(divide, task_column, kernel if as_product else None).terms(Atom(kernel, columns))
    return [replace(summand, number=number) for number, term in enumerate(terms) for summand in term]


@functools.cache
def unit_kernel(kind: type, device: torch.device) -> Kernel:
    """A `ConstantKernel` or a `LinearKernel` whose parameter is fixed at one."""
    name = "constant" if kind is kernels.ConstantKernel else "variance"
    with torch.inference_mode(False), torch.device("cpu"):
        kernel = kind(**{f"{name}_constraint": Interval(0, 2, transform=None)}).requires_grad_(False)
        getattr(kernel, f"raw_{name}").fill_(1)
        return kernel.to(device, torch.float64)


def factor_on(atoms: Sequence[Atom], axis: Columns, device: torch.device) -> Kernel:
    """The product of `atoms` as one kernel of the columns `axis`. With none, it is a matrix of ones."""
    parts = [atom.on(axis, device) for atom in atoms]
    if not parts:
        return unit_kernel(kernels.ConstantKernel, device)
    return parts[0] if len(parts) == 1 else kernels.ProductKernel(*parts)


def factors_on(summand: Summand, axes: Sequence[Columns], device: torch.device) -> list[Kernel]:
    """One kernel for each of `axes`. Each atom goes to the first axis that holds all its columns."""
    homes = [next(n for n, axis in enumerate(axes) if set(atom.reads) <= set(axis)) for atom in summand.atoms]
    return [
        factor_on([atom for atom, home in zip(summand.atoms, homes, strict=True) if home == number], axis, device)
        for number, axis in enumerate(axes)
    ]
