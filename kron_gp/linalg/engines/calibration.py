"""The one table of fitted constants: by how much each method's measured cost differs from its count of operations.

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
    "Cholesky": Factors(logdet=1.1, variance=1.4),
    "Eigen": Factors(),
    "FillGaps": Factors(steps=0.79, setup=0.83, solve=1.4, logdet=1.3),
    "FillGaps, factored": Factors(setup=0.96, logdet=1.3, variance=1.8),
    "StateSpace": Factors(setup=0.99, solve=0.93, logdet=0.77, variance=0.73),
    "StateSpace, parallel": Factors(setup=0.94, solve=0.97, logdet=0.43, variance=0.56),
    "deflated": Factors(steps=0.82, setup=1.1, solve=1.9),
    "diagonal": Factors(steps=0.42, solve=1.3, logdet=2.5),
    "kalman": Factors(),
    "kronecker": Factors(steps=0.47, solve=2, logdet=2.5),
    "slices": Factors(steps=0.65, setup=0.59, solve=1.2, logdet=1.3),
    "vecchia": Factors(steps=0.65, setup=0.59, solve=1.2, logdet=0.75),
    "whitened": Factors(steps=0.84, setup=0.94, solve=1.6, logdet=1.2),
}
