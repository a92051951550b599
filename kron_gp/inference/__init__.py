"""Marginal likelihoods and posteriors, written once against `linalg`'s engines."""
