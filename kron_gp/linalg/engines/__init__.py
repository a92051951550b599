"""The methods for solving with a `System`. Each states its own cost and memory, as a `Candidate`."""
