"""Linear algebra for "sum of Kronecker products + diagonal, on the observed cells", in torch alone.

Vectors are grid-shaped, ``(columns, n_1, ..., n_k)``, float64, and zero on the gaps.
"""
