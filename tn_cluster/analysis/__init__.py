"""Comparison, extrapolation and entanglement."""
