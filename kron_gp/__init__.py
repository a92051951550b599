"""Exact Gaussian processes on grids with gaps, for PyTorch and GPyTorch."""

from . import datasets, kernels, likelihoods, operators, solvers
from .kernels.kronecker import KroneckerKernel
from .linalg.errors import ApproximationWarning, ConvergenceError
from .models import exact_gp as _exact_gp
from .models.grid_gp import GridGP
from .models.means import CovariateMean
from .models.gpfa import GPFA
from .training.fit import fit
from .training.gibbs import gibbs

_exact_gp.install()
