"""`fit`: starting values, the objective and its optimiser."""
