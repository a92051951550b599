"""How a method states its cost and memory, and the one table of constants that all such statements use.

Costs are floating-point operations at the rate of a matrix product, measured on a CPU. They steer the choice only;
no result depends on them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..interface import Engine, Limits
from ..system import System

SECOND = 8e10
CALL = 4e5  # one torch call
PASS = 40  # one elementwise pass, for each element
READ = 60  # streaming one stored matrix entry through a triangular solve
NARROWEST = 20  # a narrower matrix product waits for memory, and costs as much as this width
DOUBLE = 8  # bytes
MATRIX = 4 * DOUBLE  # bytes for each entry of a dense matrix that is kept with its copies or its factorisation
LONGEST_EIGEN = 12_000  # the longest axis that is ever decomposed


def eigendecomposition(size: int) -> float:
    """Tridiagonalisation waits for memory, so the square term rules up to a few hundred."""
    return 10 * size**3 + 3e3 * size**2


def factorisation(size: int) -> float:
    """Cholesky's n³ / 3, at two thirds of the full rate."""
    return size**3 / 2


@dataclass(frozen=True)
class Method:
    """One way to solve one system: how to build its engine, and what that will cost."""

    name: str
    preconditioner: str
    build: Callable[[System, Limits], Engine]
    reason: str
    setup: float
    column: float  # one more right-hand side
    memory: float  # bytes
    fixed: float = 0  # a solve's cost that does not grow with its columns
    logdet: float = 0  # value and gradient, beyond set-up
    variance: float = math.inf  # exact, on the training grid, beyond set-up
    steps: float = 0  # expected; none for a direct method
    probes: int = 0

    @property
    def label(self) -> str:
        return self.name if self.preconditioner.startswith("none") else f"{self.name} ({self.preconditioner})"

    def solve(self, columns: int = 1) -> float:
        return self.setup + self.fixed + columns * self.column

    @property
    def likelihood(self) -> float:
        return self.solve() + self.logdet
