"""The library's public names. `app` and `cli` are built on these alone, as any user's program would be."""

from .dropin.kernel import KroneckerKernel
from .dropin.laplace_gp import LaplaceGP, LaplaceMarginalLogLikelihood
from .dropin.objectives import ExactMarginalLogLikelihood
from .gpfa.model import GPFA
from .linalg.errors import ApproximationWarning, ConvergenceError
from .models.field_posterior import FieldPosterior
from .models.grid_gp import GridGP
from .models.means import CovariateMean
from .models.predictive import predictive_of
from .sampling.chains import gibbs
from .training.fit import fit
from .training.free_form import CovarianceLearner
from .training.initial import initialise
from .training.periodogram import periodogram
from .training.validation import cross_validate

__all__ = [
    "GPFA", "ApproximationWarning", "ConvergenceError", "CovarianceLearner", "CovariateMean",
    "ExactMarginalLogLikelihood", "FieldPosterior", "GridGP", "KroneckerKernel", "LaplaceGP",
    "LaplaceMarginalLogLikelihood", "cross_validate", "fit", "gibbs", "initialise", "periodogram", "predictive_of",
]  # fmt: skip
