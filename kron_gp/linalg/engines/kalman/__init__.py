"""Kalman filtering and smoothing along a Markov axis."""
