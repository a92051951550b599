"""By how much each method's measured cost differs from its count of operations.

`benchmarks/planner.py refit` measures them on a CPU, and rewrites the table. A method without a row is as counted.
"""

from typing import NamedTuple


class Factors(NamedTuple):
    """Times the counted value. An iterative method's `steps` also scale its solves and its log-determinant."""

    steps: float = 1
    setup: float = 1
    solve: float = 1
    logdet: float = 1
    variance: float = 1


# By `Method.family`.
FACTORS: dict[str, Factors] = {
    "Cholesky": Factors(variance=1.4),
    "Eigen": Factors(),
    "FillGaps": Factors(steps=0.82, setup=0.79, solve=1.5, logdet=1.3),
    "FillGaps, factored": Factors(logdet=1.3, variance=2.1),
    "StateSpace": Factors(solve=1.1, logdet=0.8, variance=0.76),
    "StateSpace, parallel": Factors(logdet=0.48, variance=0.59),
    "deflated": Factors(steps=0.75, setup=1.2, solve=1.5, logdet=1.1),
    "diagonal": Factors(steps=0.63, solve=1.1, logdet=0.94),
    "kalman": Factors(),
    "kronecker": Factors(steps=0.41, setup=1.5, solve=2.1, logdet=2.6),
    "peeled": Factors(setup=1.2, solve=0.83, logdet=1.2, variance=1.1),
    "slices": Factors(steps=0.69, setup=0.76, solve=1.3, logdet=1.5),
    "vecchia": Factors(steps=0.59, setup=0.58, solve=1.2, logdet=1.1),
    "whitened": Factors(steps=0.9, setup=0.99, solve=1.8, logdet=1.2),
}
