"""How a computation says that it failed, or that it is not exact."""


class ConvergenceError(RuntimeError):
    """A method did not reach the accuracy asked of it."""

    row: int | None = None  # the column or batch member at fault, as the code that raised counts them
    member: int | None = None  # its flat position in the user's batch, where that is known

    def at(self, row: int) -> "ConvergenceError":
        self.row = row
        return self


class ApproximationWarning(UserWarning):
    """A result is approximate, or a slower path ran, and the caller did not ask for that."""
