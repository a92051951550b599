"""How a method offers itself to the planner."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .cost import Method
from .traits import Traits


@dataclass(frozen=True)
class Request:
    """How many columns will be solved together, and the options of the user's solver."""

    columns: int = 1
    rank: int | None = None
    penalty: float | None = None
    axis: int | None = None
    memory: float | None = None
    kept: dict[str, Any] | None = None  # where a method may leave something for the next request, as within a fit


@dataclass(frozen=True)
class Candidate:
    """`method` raises a ValueError that says why, if it is asked for where it does not apply."""

    name: str | None  # the solver class or preconditioner that asks for it; None if only the planner can
    method: Callable[[Traits, Request], Method | list[Method]]  # several, if there is a choice of axis
    automatic: Callable[[Traits], bool] = lambda traits: False  # whether the planner weighs it unasked

    def methods(self, traits: Traits, request: Request) -> list[Method]:
        found = self.method(traits, request)
        methods = found if isinstance(found, list) else [found]
        return [replace(method, family=method.family or self.name or method.name).calibrated() for method in methods]
