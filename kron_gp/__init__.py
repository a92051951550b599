"""Exact Gaussian processes on grids with gaps, for PyTorch and GPyTorch."""

from . import datasets, kernels, likelihoods, operators, plot, solvers
from .data.events import bin_events
from .data.table import read_table
from .fill import Filler, fill
from .holdout import holdout
from .kernels.kronecker import KroneckerKernel
from .linalg.errors import ApproximationWarning, ConvergenceError
from .models import exact_gp as _exact_gp
from .models.gpfa import GPFA
from .models.grid_gp import GridGP
from .models.means import CovariateMean
from .storage import load, save
from .training.fit import fit
from .training.gibbs import gibbs

__all__ = [
    "GPFA", "ApproximationWarning", "ConvergenceError", "CovariateMean", "Filler", "GridGP", "KroneckerKernel",
    "bin_events", "datasets", "fill", "fit", "gibbs", "holdout", "kernels", "likelihoods", "load", "operators", "plot",
    "read_table", "save", "solvers",
]  # fmt: skip

_exact_gp.install()
