"""Methods that factor a matrix."""
