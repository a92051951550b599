"""Engines: each solves with a `System`, gives its log-determinant, and may give exact variances."""
