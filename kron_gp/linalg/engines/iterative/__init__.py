"""Conjugate-gradient methods and their preconditioners."""
