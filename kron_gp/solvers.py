"""The methods a model can be told to use. `solver=None` chooses."""

from .linalg.planning.solvers import Eigen, FillGaps, IgnoreGaps, PenalizeGaps, StateSpace

__all__ = ["Eigen", "FillGaps", "IgnoreGaps", "PenalizeGaps", "StateSpace"]
