"""Exact Gaussian processes on grids with gaps, for PyTorch and GPyTorch."""

from . import datasets, kernels, likelihoods, operators, plot, solvers
from . import library as _library
from . import migration as _migration
from .app.data.events import bin_events
from .app.data.tables.table import read_table
from .app.filling.filler import Filler, fill
from .app.filling.holdout import holdout
from .library import *  # noqa: F403
from .storage import load, save

__all__ = [
    "Filler", "bin_events", "datasets", "fill", "holdout", "kernels", "likelihoods", "load", "operators", "plot",
    "read_table", "save", "solvers",
]  # fmt: skip
__all__ += _library.__all__

_migration.alias_old_names()
