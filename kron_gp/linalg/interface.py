"""What every method provides for a `System`. Nothing above this layer needs to know more of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from .system import System, Term

Gradients = list[Tensor | None]
Form = tuple[Sequence[Tensor], Callable[[Tensor, Tensor], Gradients]]


@dataclass
class LogDet:
    """log|C|, its standard error (zero if exact), and a way to get its gradient in `inputs`.

    There is one value for each member, and the gradient is that of their sum under the weights given.
    """

    value: Tensor
    error: Tensor
    inputs: Sequence[Tensor]
    gradient: Callable[[Tensor], Gradients]


@dataclass(frozen=True)
class Limits:
    rtol: float = 1e-6
    max_iter: int = 5000
    impatient: bool = False  # another method is waiting, so stop once the rate shows max_iter will not do
    steering: bool = False  # the result only steers a fit, so a direct method may work in float32


class Engine(ABC):
    """Set-up is lazy and cached. Nothing here is differentiable: see `autodiff`."""

    name: str
    preconditioner = "none"
    direct = True
    time_axis: int | None = None  # along which `explained` takes only the system's own points
    rough = False  # a direct engine that works in float32
    frugal = False  # `rest` drops what was set up, so a gradient must begin again
    steps = 0  # CG steps taken so far
    residual = 0.0  # the largest true relative residual that an iterative solve has returned

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        """C⁻¹ rhs. Iterative engines begin at `start` and may be given a looser `rtol`."""

    @abstractmethod
    def logdet(self) -> LogDet: ...

    def form(self) -> Form:
        """Some tensors, and a way to get the gradient in them of Σ uᵀ C v, where u is v with each column scaled."""
        return self.system.inputs, self.system.adjoint

    def rest(self) -> None:  # noqa: B027
        """Called when nothing more will be asked for a while."""

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """diag(K* C⁻¹ K*ᵀ) on the grid of `cross`, exactly: the variance that the data remove."""
        raise NotImplementedError

    def on(self, system: System, axis: int) -> "Engine":
        """For an engine with a `time_axis`: the same kind for a `system` with more times along `axis`."""
        raise NotImplementedError
