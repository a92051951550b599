"""Observation models. All but `ScaledNoise` make a `GridGP` use the Laplace approximation."""

from .base import LogConcave
from .counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from .gaussian import ScaledNoise

__all__ = ["Bernoulli", "Binomial", "LogConcave", "NegativeBinomial", "Poisson", "ScaledNoise"]
