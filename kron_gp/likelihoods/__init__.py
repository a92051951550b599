"""Observation models. All but `ScaledNoise` make a `GridGP` use the Laplace or the variational approximation."""

from .base import LogConcave
from .by_output import ByOutput
from .categorical import Categorical
from .continuous import Censored, Gamma, StudentT
from .counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from .gaussian import ScaledNoise

__all__ = [
    "Bernoulli",
    "Binomial",
    "ByOutput",
    "Categorical",
    "Censored",
    "Gamma",
    "LogConcave",
    "NegativeBinomial",
    "Poisson",
    "ScaledNoise",
    "StudentT",
]
