"""What solving one system teaches about the next, which has the same gaps and nearby hyperparameters."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..engines.amended import Solved


@dataclass
class History:
    """It changes how soon an answer comes, and the answer only within its tolerance or standard error.

    weights: the latest C⁻¹ residuals of each run of batch members.
    stalled: the labels of methods that gave up.
    steps: by label, the CG steps of methods that took far more than was planned.
    solved: the direct engine behind the latest costly posterior, which serves the next if little has changed.
    kept: for the methods' own use, such as Vecchia's neighbours. None where they must start afresh.
    """

    weights: dict[Hashable, Tensor] = field(default_factory=dict)
    stalled: set[str] = field(default_factory=set)
    steps: dict[str, float] = field(default_factory=dict)
    kept: dict[str, Any] | None = None
    solved: Solved | None = None

    def for_call(self, training: bool) -> "History":
        """All of it for a step of `training`. Other calls choose their neighbours and methods afresh."""
        return self if training else History(self.weights, steps=self.steps)

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts afresh."""
        return {"kept": None if self.kept is None else {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(type(self)(kept=None if state.get("kept") is None else {})))
