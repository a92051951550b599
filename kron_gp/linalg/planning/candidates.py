"""Every method that the planner knows. Among equal costs the earlier wins."""

from collections.abc import Sequence

from ..engines.candidate import Candidate, Request
from ..engines.cost import Method
from ..engines.direct import cholesky, eigen
from ..engines.direct import fill_gaps as direct_fill_gaps
from ..engines.iterative import (
    deflated,
    diagonal,
    fill_gaps,
    joint_basis,
    lapped,
    penalize_gaps,
    slices,
    smoother,
    top_modes,
    vecchia,
    whitened,
)
from ..engines.kalman import method as kalman
from ..engines.traits import Traits

DIRECT = [cholesky.CANDIDATE, eigen.CANDIDATE, direct_fill_gaps.CANDIDATE, kalman.CANDIDATE]
ITERATIVE = [fill_gaps.CANDIDATE, penalize_gaps.CANDIDATE]
# Those of `IgnoreGaps`.
PRECONDITIONERS = [
    diagonal.UNPRECONDITIONED,
    diagonal.CANDIDATE,
    top_modes.CANDIDATE,
    whitened.CANDIDATE,
    deflated.CANDIDATE,
    joint_basis.CANDIDATE,
    lapped.CANDIDATE,
    slices.CANDIDATE,
    smoother.CANDIDATE,
    vecchia.CANDIDATE,
]


def named(name: str) -> Candidate:
    return next(candidate for candidate in DIRECT + ITERATIVE + PRECONDITIONERS if candidate.name == name)


def automatic(candidates: Sequence[Candidate], traits: Traits, request: Request) -> list[Method]:
    """The methods that offer themselves for this system."""
    offered = [candidate for candidate in candidates if candidate.automatic(traits)]
    return [method for candidate in offered for method in candidate.methods(traits, request)]
