"""A likelihood of its own for each output."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from ..checks import check_broadcasts, refuse
from ..internals import kind_of, sharing_parameters
from .averaged import averaged
from .base import LogConcave, possible


class Normal(LogConcave):
    """A `GaussianLikelihood` among others. `dims` is the number of dimensions that follow its batch."""

    def __init__(self, likelihood: GaussianLikelihood, dims: int) -> None:
        super().__init__()
        self.likelihood, self.dims = likelihood, dims

    @property
    def noise(self) -> Tensor:
        noise = self.likelihood.noise[..., 0].double()
        return noise.view(*noise.shape, *[1] * self.dims) if noise.dim() else noise

    @property
    def unit(self) -> float:
        return float(self.noise.detach().min()) ** 0.5

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return -((y - f).square() / self.noise + torch.log(2 * math.pi * self.noise)) / 2

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        slope = (y - f) / self.noise
        return slope, self.noise.reciprocal().expand_as(slope)

    def guess(self, y: Tensor) -> Tensor:
        return y

    def _draw(self, f: Tensor) -> Tensor:
        return f + self.noise.detach().sqrt() * torch.randn_like(f)


class ByOutput(LogConcave):
    """One likelihood for each output, such as Gaussian temperature beside censored rain.

    The outputs share one latent field, usually through an `IndexKernel`. Predictions are each output's own.
    An exposure, trials or limits broadcast to that output's part of `y`, or to all of `y`.

    Args:
        likelihoods: for the outputs 0, 1, 2, ...: a `GaussianLikelihood`, or any from `kron_gp.likelihoods` that
            has one latent value for each observation.
        axis: in a `GridGP`, the axis whose points number the outputs. In a `LaplaceGP`, that column of the inputs.
            With GPyTorch's variational objectives, pass each row's number as the keyword `outputs=`.

    Raises:
        TypeError: for any other kind of likelihood.

    Examples:
        >>> import numpy, kron_gp as kg
        >>> from gpytorch.kernels import IndexKernel, MaternKernel
        >>> from gpytorch.likelihoods import GaussianLikelihood
        >>> y = numpy.array([[20.5, 0], [22.1, 3], [numpy.nan, 4], [19.8, 1]])  # a temperature and a count
        >>> both = kg.likelihoods.ByOutput([GaussianLikelihood(), kg.likelihoods.Poisson()], axis=1)
        >>> model = kg.GridGP([range(4), range(2)], y, kg.KroneckerKernel(MaternKernel(), IndexKernel(2)), both)
        >>> model.predict().predictive().mean.shape
        torch.Size([4, 2])
    """

    outputs: Tensor  # each cell's or row's number, once a model has set it

    def __init__(self, likelihoods: Sequence[Any], axis: int) -> None:
        super().__init__()
        if not len(likelihoods) or not isinstance(axis, int):
            raise ValueError("ByOutput needs a list of likelihoods, and the number of the axis that they lie along.")
        for member in likelihoods:
            single = isinstance(member, LogConcave) and not isinstance(member, ByOutput) and not member.classes
            if not single and kind_of(member) is not GaussianLikelihood:
                raise TypeError(
                    "ByOutput takes a GaussianLikelihood, or one from kron_gp.likelihoods with one latent value for "
                    f"each observation, not {type(member).__name__}."
                )
        self.likelihoods, self.axis = torch.nn.ModuleList(likelihoods), axis
        self.register_buffer("outputs", torch.zeros(0, dtype=torch.long), persistent=False)

    def with_members(self, members: Sequence[Any], outputs: Tensor) -> Self:
        """With those likelihoods, and with cells of those `outputs`."""
        return sharing_parameters(self, {"likelihoods": torch.nn.ModuleList(members), "outputs": outputs.long()})

    def changed(self, change: Callable[[int, LogConcave], LogConcave], outputs: Tensor) -> Self:
        """With `change` applied to each likelihood that is not Gaussian, given its number."""
        members = [change(n, x) if isinstance(x, LogConcave) else x for n, x in enumerate(self.likelihoods)]
        return self.with_members(members, outputs)

    def checked(self, outputs: Tensor) -> Tensor:
        """The numbers `outputs`, if each has a likelihood."""
        known = (outputs >= 0) & (outputs < len(self.likelihoods)) & (outputs == outputs.long())
        refuse(~known, outputs, "An output's number", f"ByOutput has likelihoods for 0 to {len(self.likelihoods) - 1}")
        return outputs

    def on_grid(self, axes: Sequence[Tensor]) -> Self:
        """For a `GridGP` on those `axes`."""
        if not -len(axes) <= self.axis < len(axes) or axes[self.axis].shape[1] != 1:
            raise ValueError(f"ByOutput's axis={self.axis} must be one of the {len(axes)} axes, with one column.")
        axis = self.axis % len(axes)

        def spread(number: int, member: LogConcave) -> LogConcave:
            known = {name: getattr(member, name) for name in member.known_names}
            own = {name: x for name, x in known.items() if len(axes) - axis <= x.dim() < len(axes)}
            return member.with_known(**{name: x.unsqueeze(axis - len(axes)) for name, x in own.items()})

        shape = [-1 if number == axis else 1 for number in range(len(axes))]
        return self.changed(spread, self.checked(axes[axis][:, 0]).view(shape))

    def on_rows(self, rows: Tensor) -> Self:
        """For a model of the `rows` ``(n, d)``."""
        if not -rows.shape[-1] <= self.axis < rows.shape[-1]:
            raise ValueError(f"ByOutput's axis={self.axis} must be one of the inputs' {rows.shape[-1]} columns.")
        outputs = self.checked(rows.reshape(-1, *rows.shape[-2:])[0, :, self.axis].detach())

        def spread(number: int, member: LogConcave) -> LogConcave:
            own, known = outputs == number, {name: getattr(member, name) for name in member.known_names}
            known = {name: x for name, x in known.items() if x.shape == (int(own.sum()),)}
            whole = {name: x.new_full(own.shape, math.nan).masked_scatter(own, x) for name, x in known.items()}
            return member.with_known(**whole)

        return self.changed(spread, outputs)

    def members(self) -> Iterator[tuple[LogConcave, Tensor]]:
        """Each likelihood, and where it applies."""
        if not self.outputs.numel():
            raise ValueError("ByOutput does not know which output each value belongs to. Pass outputs=.")
        for number, member in enumerate(self.likelihoods):
            yield (
                (member if isinstance(member, LogConcave) else Normal(member, self.outputs.dim())),
                self.outputs == number,
            )

    def _joined(self, work: Callable[..., Any], y: Tensor | None, f: Tensor) -> Tensor:
        """Each likelihood's `work` on its own cells. Elsewhere it is given values that keep its gradients finite."""
        total = f.new_zeros(())
        for member, own in self.members():
            at = [torch.where(own, f, 0)] if y is None else [possible(y, own & ~y.isnan()), torch.where(own, f, 0)]
            total = torch.where(own, work(member, *at), total)
        return total

    @property
    def known_names(self) -> tuple[str, ...]:
        return ("outputs",)

    @property
    def unit(self) -> float | None:
        units = [member.unit for member, _ in self.members()]
        return None if None in units else min(unit for unit in units if unit)

    def linked(self) -> Tensor:
        return torch.stack([own & (member.unit is None) for member, own in self.members()]).any(0)

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return self._joined(lambda member, y, f: member.log_prob(y, f), y, f)

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = self._joined(
            lambda m, y, f: torch.stack(torch.broadcast_tensors(*m.derivatives(y, f))), y, f
        )
        return slope, curvature

    def excess(self, y: Tensor, f: Tensor) -> Tensor | None:
        def own(member: LogConcave, y: Tensor, f: Tensor) -> Tensor:
            return f.new_zeros(()) if (excess := member.excess(y, f)) is None else excess

        return excess if (excess := self._joined(own, y, f)).any() else None

    def guess(self, y: Tensor) -> Tensor:
        def own(member: LogConcave, y: Tensor, f: Tensor) -> Tensor:
            return f.new_zeros(()) if (guess := member.guess(y)) is None else guess

        return self._joined(own, y, y) + 0 * y

    def mean(self, f: Tensor) -> Tensor:
        """Behind a link the mean of an observation, and otherwise the field itself."""
        return self._joined(lambda member, f: member.mean(f) if member.unit is None else f, None, f)

    def _draw(self, f: Tensor) -> Tensor:
        return self._joined(lambda member, f: member.draw(f), None, f)

    def distribution(self, f: Tensor) -> torch.distributions.Distribution:
        raise NotImplementedError("Outputs of different kinds have no one distribution. Use draw(f), or log_marginal.")

    def averaged_within(self, variance: Tensor, for_rates: bool) -> LogConcave:
        members = [averaged(member, variance * own, for_rates) for member, own in self.members()]
        return self.with_members(members, self.outputs)

    def check(self, y: Tensor) -> None:
        for member, own in self.members():
            check_broadcasts(own, y.shape, "outputs")
            member.check(torch.where(own, y, math.nan))

    def informative(self) -> Tensor | None:
        usable = None
        for member, own in self.members():
            if (mask := member.informative()) is not None:
                usable = mask | ~own if usable is None else usable & (mask | ~own)
        return usable

    def with_known(self, **known: Any) -> Self:
        """`outputs`, or values that every likelihood with such a name takes."""
        outputs = (
            self.checked(torch.as_tensor(known.pop("outputs"), device=self.outputs.device))
            if "outputs" in known
            else self.outputs
        )
        return self.changed(lambda _, x: x.with_known(**{n: known[n] for n in x.known_names if n in known}), outputs)

    def on_part(self, take: Callable[[Tensor], Tensor]) -> LogConcave:
        return self.changed(lambda _, member: member.on_part(take), take(self.outputs))
