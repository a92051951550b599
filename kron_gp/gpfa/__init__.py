"""Gaussian-process factor analysis, with its own variational updates (Luttinen and Ilin 2009)."""

from .model import GPFA
from .variational import fit_factors

__all__ = ["GPFA", "fit_factors"]
