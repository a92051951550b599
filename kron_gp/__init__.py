"""Exact Gaussian processes on grids with gaps, for PyTorch and GPyTorch."""

from . import interrupts as _interrupts  # noqa: F401  (first, to cover the slow imports)

# isort: split
from . import datasets, kernels, likelihoods, operators, plot, solvers
from . import moved as _moved
from .data.events import bin_events
from .data.tables.table import read_table
from .dropin import install as _install
from .dropin.laplace_gp import LaplaceGP, LaplaceMarginalLogLikelihood
from .dropin.objectives import ExactMarginalLogLikelihood
from .filling.filler import Filler, fill
from .filling.holdout import holdout
from .gpfa.model import GPFA
from .kernels.kronecker import KroneckerKernel
from .linalg.errors import ApproximationWarning, ConvergenceError
from .models.grid_gp import GridGP
from .models.means import CovariateMean
from .sampling.chains import gibbs
from .storage import load, save
from .training import plain_models as _plain_models  # noqa: F401  (it registers with fit)
from .training.fit import fit

__all__ = [
    "GPFA", "ApproximationWarning", "ConvergenceError", "CovariateMean", "ExactMarginalLogLikelihood", "Filler",
    "GridGP", "KroneckerKernel", "LaplaceGP", "LaplaceMarginalLogLikelihood",
    "bin_events", "datasets", "fill", "fit", "gibbs", "holdout", "kernels", "likelihoods", "load", "operators", "plot",
    "read_table", "save", "solvers",
]  # fmt: skip

_install.install()
_moved.install()
