"""The per-axis matrices of a Kronecker term, one kind a file."""
