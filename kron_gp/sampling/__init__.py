"""Gibbs sampling of hyperparameters and fields (Luttinen and Ilin 2012)."""
