"""A model's free parameters as one vector, with positive ones on a log scale."""

import contextlib
import itertools
import math
from collections.abc import Container, Iterator, Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan
from torch import Tensor
from torch.nn.functional import softplus

from ..internals import is_softplus, set_constraint, transform_of
from ..linalg.sharding import Sharding
from ..migration import upgraded

_INSIDE = 1e-6  # of a support's width, since its ends may have no density


@contextlib.contextmanager
def widened(module: torch.nn.Module) -> Iterator[None]:
    """Hold the parameters in float64 for a while: float32 is too coarse for the last steps of a fit."""
    original = [(parameter, parameter.dtype) for parameter in module.parameters()]
    try:
        for parameter, _ in original:
            parameter.grad, parameter.data = None, parameter.data.double()
        yield
    finally:
        for parameter, dtype in original:
            parameter.grad, parameter.data = None, parameter.data.to(dtype)


def log_prior(module: gpytorch.Module, batch: Sequence[int] = ()) -> Tensor | None:
    """Of all its priors; for each member, if all their values have that `batch` in front."""
    terms = [prior.log_prob(closure(owner)) for _, owner, prior, closure, _ in module.named_priors()]
    return torch.stack([term.reshape(*batch, -1).sum(-1) for term in terms]).sum(0) if terms else None


def _prior_bounds(module: gpytorch.Module) -> Iterator[tuple[gpytorch.Module, str, Tensor, Tensor]]:
    """Each free parameter whose prior allows less than its constraint does, with the bounds that both allow."""
    for _, owner, prior, closure, _ in module.named_priors():
        with contextlib.suppress(NotImplementedError):  # a prior need not state its support
            support, value = getattr(prior.support, "base_constraint", prior.support), closure(owner)
            for name, raw in owner.named_parameters(recurse=False) if transform_of(prior) is None else ():
                limit = getattr(owner, f"{name}_constraint", None)
                if raw.requires_grad and torch.equal(raw if limit is None else limit.transform(raw), value):
                    sides = (("lower_bound", -math.inf), ("upper_bound", math.inf))
                    (low, high), (least, most) = (
                        [torch.as_tensor(getattr(holder, side, none)).to(raw) for side, none in sides]
                        for holder in (support, limit)
                    )
                    if (low > least).any() or (high < most).any():
                        yield owner, name, low.maximum(least), high.minimum(most)


@contextlib.contextmanager
def bounded_by_priors(module: gpytorch.Module) -> Iterator[None]:
    """For a while, a prior's support is its parameter's constraint. A value that is unset or outside starts in it."""

    def constrain(owner: Any, name: str, old: Interval | None, new: Interval | None, unset: bool) -> None:
        raw = getattr(owner, name)
        value = raw.data if old is None else old.transform(raw.data)
        moved = value if new is None else new.inverse_transform(value)
        raw.data = torch.zeros_like(moved) if unset else moved.nan_to_num(0, 0, 0)
        set_constraint(owner, name, new)

    changed = []
    try:
        with torch.no_grad():
            for owner, name, low, high in list(_prior_bounds(module)):
                margin = (_INSIDE * (high - low)).nan_to_num(posinf=0)
                one_sided = GreaterThan(low) if high.isinf().any() else LessThan(high) if low.isinf().any() else None
                new, old = (
                    one_sided or Interval(low + margin, high - margin),
                    getattr(owner, f"{name}_constraint", None),
                )
                new.lower_bound, new.upper_bound = low + margin, high - margin  # which it had rounded to float32
                constrain(owner, name, old, new, unset=not getattr(owner, name).any())
                changed.append((owner, name, new, old))
        yield
    finally:
        for owner, name, new, old in reversed(changed):
            constrain(owner, name, new, old, unset=False)


def _is_positive(constraint: gpytorch.constraints.Interval | None) -> bool:
    if constraint is None or not constraint.enforced or not constraint.upper_bound.isinf().all():
        return False
    return is_softplus(transform_of(constraint))


class Parameters:
    """GPyTorch's softplus is linear for large values, where likelihoods are far closer to quadratic in the log."""

    def __init__(
        self,
        module: gpytorch.Module,
        excluded: Container[int] = (),
        sharding: Sharding | None = None,
        on_host: bool = False,
        members: int = 1,
    ) -> None:
        """The free parameters of `module`.

        excluded: the ids of parameters to leave alone.
        sharding: with it, the vector holds all ranks' own parameters.
        on_host: whether vectors are on the CPU, wherever the module is. Steering by a few numbers is quicker there.
        members: if over one, every parameter has that batch in front, and vectors have a row for each member.
        """
        every = module.named_parameters_and_constraints()
        free = [entry for entry in every if entry[1].requires_grad and id(entry[1]) not in excluded]
        self.names = [name for name, _, _ in free]
        self.tensors = [tensor for _, tensor, _ in free]
        self.constraints = [constraint for _, _, constraint in free]
        self._sharding, self.batch = sharding, (members,) if members > 1 else ()
        self._box: tuple[Tensor, Tensor] | None = None  # the bounds that no transform enforces, as with BoTorch's
        self.sizes = [tensor.numel() // members for tensor in self._whole(self.tensors)]
        self.size = sum(self.sizes)
        self._empty = next(itertools.chain(module.parameters(), module.buffers()), torch.empty(0)).new_zeros(0).double()
        self._on_host = on_host
        self.logarithmic = self.spread([_is_positive(constraint) for constraint in self.constraints]).bool()
        if any(limit is not None and not limit.enforced for limit in self.constraints):
            self._box = self._bounds("lower_bound", -math.inf), self._bounds("upper_bound", math.inf)
            self.logarithmic = self.logarithmic | self._box[0].isfinite() & self._box[1].isinf()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(self, state))

    def _bounds(self, side: str, none: float) -> Tensor:
        bounds = [
            torch.full_like(x, none) if limit is None or limit.enforced else getattr(limit, side).to(x).expand_as(x)
            for limit, x in zip(self.constraints, self.tensors, strict=True)
        ]
        return self.joined(self._whole(bounds))

    def joined(self, tensors: Sequence[Tensor]) -> Tensor:
        """Tensors on the module's device as one float64 vector, where vectors are kept."""
        vector = torch.cat(
            [self._empty.view(*self.batch, 0), *(x.detach().reshape(*self.batch, -1) for x in tensors)], -1
        )
        return vector.cpu() if self._on_host else vector

    def _room(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """The distance to each unenforced bound, or one if there is none. A value outside counts as just inside."""
        assert self._box is not None
        low, high = self._box
        least = 1e-6 * torch.where(
            (high - low).isfinite(), high - low, torch.where(low.isfinite(), low, high).abs() + 1e-3
        )
        below, above = ((d if (d > 0).all() else torch.where(d > 0, d, 1e4 * least)) for d in (raw - low, high - raw))
        return torch.where(low.isfinite(), below, 1), torch.where(high.isfinite(), above, 1)

    @property
    def _boxed(self) -> Tensor:
        assert self._box is not None
        return self._box[0].isfinite() | self._box[1].isfinite()

    def spread(self, values: list[float] | list[bool]) -> Tensor:
        """One value for each parameter tensor, repeated for its elements."""
        repeated = [float(value) for size, value in zip(self.sizes, values, strict=True) for _ in range(size)]
        return torch.tensor(repeated, dtype=torch.float64, device="cpu" if self._on_host else self._empty.device)

    def _whole(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        sharding, named = self._sharding, zip(self.names, tensors, strict=True)
        return [sharding.whole(x, sharding.own[name]) if sharding and name in sharding.own else x for name, x in named]

    def split(self, vector: Tensor) -> list[Tensor]:
        """Shaped like `tensors`, and on their device."""
        sharding, parts, vector = self._sharding, [], vector.to(self._empty.device)
        for name, values, tensor in zip(self.names, vector.split(self.sizes, -1), self.tensors, strict=True):
            if sharding and name in sharding.own:
                along = sharding.own[name]
                values = sharding.part(values.view(*tensor.shape[:along], -1, *tensor.shape[along:][1:]), along)
            parts.append(values.reshape(tensor.shape))
        return parts

    def get(self) -> Tensor:
        raw = self.joined(self._whole(self.tensors))
        vector = torch.where(self.logarithmic, softplus(raw).clamp_min(1e-300).log(), raw)
        return vector if self._box is None else torch.where(self._boxed, torch.div(*self._room(raw)).log(), vector)

    def _to_raw(self, vector: Tensor) -> Tensor:
        value = vector.clamp(-80, 80).exp()
        raw = torch.where(self.logarithmic, value + torch.log(-torch.expm1(-value)), vector)
        if self._box is not None:
            low, high = self._box
            one_sided = torch.where(low.isfinite(), low + value, high - 1 / value)
            inside = torch.where((high - low).isfinite(), low + (high - low) * torch.sigmoid(vector), one_sided)
            raw = torch.where(self._boxed, inside, raw)
        return raw

    @torch.no_grad()
    def set(self, vector: Tensor) -> None:
        for tensor, values in zip(self.tensors, self.split(self._to_raw(vector)), strict=True):
            tensor.copy_(values)

    def set_each(self, vectors: Tensor) -> Iterator[None]:
        """Set each row of `vectors` in turn, and yield. They go to the module's device together."""
        moved = vectors.diff(dim=0, prepend=torch.full_like(vectors[:1], math.nan)) != 0
        changes = torch.stack([part.flatten(1).any(1) for part in moved.split(self.sizes, -1)], 1).tolist()
        for raw, changed in zip(self._to_raw(vectors).to(self._empty.device), changes, strict=True):
            with torch.no_grad():
                for tensor, values in itertools.compress(zip(self.tensors, self.split(raw), strict=True), changed):
                    tensor.copy_(values)
            yield

    def gradient(self, value: Tensor) -> Tensor:
        """Of `value`, in the vector."""
        if not value.requires_grad:
            return self.spread([0.0] * len(self.tensors)).expand(*self.batch, -1)
        slopes = torch.autograd.grad(value, self.tensors, materialize_grads=True)
        raw, slope = self.joined([*self._whole(self.tensors), *self._whole(slopes)]).chunk(2, -1)
        stretch = torch.where(self.logarithmic, softplus(raw) / torch.sigmoid(raw).clamp_min(1e-300), 1)
        if self._box is not None:
            (below, above), width = self._room(raw), self._box[1] - self._box[0]
            stretch = torch.where(self._boxed, below * above / torch.where(width.isfinite(), width, 1), stretch)
        return slope * stretch

    def values(self) -> dict[str, Tensor]:
        """In the user's units, under the names that they are read by."""
        entries = zip(self.names, self.tensors, self.constraints, strict=True)
        return {
            name.replace("raw_", ""): raw if limit is None else limit.transform(raw) for name, raw, limit in entries
        }

    def slopes(self) -> Tensor:
        """d value / d vector, elementwise."""
        with torch.enable_grad():
            return self.gradient(torch.stack([value.sum() for value in self.values().values()]).sum())
