"""What a model says of its methods."""

from dataclasses import dataclass

from .. import memory


@dataclass(frozen=True)
class Plan:
    """What will run, and why. It prints as a table.

    Attributes:
        grid: its shape, gaps, terms and kinds of factor, in words.
        solver: the method for solves.
        preconditioner: that method's.
        reason: why it was chosen.
        fallbacks: the methods that take over if it stalls.
        logdet: how the log-determinant is found, in words.
        exact: whether the likelihood is exact.
        variance: how variances are found, in words.
        memory: the expected peak in bytes, of a likelihood or a posterior, whichever is larger.
        likelihood_memory: that of a likelihood alone.
        seconds: what a likelihood and its gradient are expected to cost. It comes from counts of operations, and not
            from a clock.
        setup_seconds: the same for preparing the solver.
        solve_seconds: the same for each solve after that.
        approximations: any that apply, in words.
        steps: of conjugate gradients that the log-determinant's method is expected to take.
    """

    grid: str
    solver: str
    preconditioner: str
    reason: str
    fallbacks: tuple[str, ...]
    logdet: str
    exact: bool  # neither the likelihood nor the model is estimated or approximated
    variance: str
    memory: float  # bytes, roughly: the peak of the likelihood and its gradient, or of the mean and the variances
    likelihood_memory: float  # of the former alone
    seconds: float  # for the likelihood and its gradient, very roughly, on two CPU cores or on the GPU
    setup_seconds: float = 0.0  # before the first solve
    solve_seconds: float = 0.0  # for each
    approximations: tuple[str, ...] = ()
    steps: float = 0  # of CG, as guessed for `seconds`

    def __str__(self) -> str:
        rows = [
            ("grid", self.grid),
            ("solver", f"{self.solver}: {self.reason}"),
            ("preconditioner", self.preconditioner),
            *([("if it stalls", ", then ".join(self.fallbacks))] if self.fallbacks else []),
            ("log-determinant", self.logdet),
            ("variance", self.variance),
            *(("approximation", note) for note in self.approximations),
            ("memory", f"about {memory.readable(self.memory)}"),
        ]
        return "\n".join(f"{name:<16} {text}" for name, text in rows)

    __repr__ = __str__


@dataclass(frozen=True)
class Diagnostics:
    """What did run.

    Attributes:
        solver: the method for solves.
        preconditioner: that method's.
        steps: of conjugate gradients, in all.
        residual: the largest true relative residual that an iterative solve left.
        logdet: "exact", or the name of the estimate or bound.
        standard_error: of the log likelihood, in nats, if it is an estimate.
        newton_steps: to the mode of a Laplace approximation.
        seconds: the plan's cost for the steps that were taken.
    """

    solver: str
    preconditioner: str
    steps: int  # CG steps
    residual: float  # the largest true relative residual of an iterative solve
    logdet: str | None = None
    standard_error: float = 0.0  # of the log marginal likelihood, in nats
    newton_steps: int = 0
    seconds: float = 0.0  # what the planner prices the set-up and one solve at, given the steps that were taken
