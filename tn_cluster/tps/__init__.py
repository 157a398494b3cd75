"""Tensor product states: cluster mean field, selected CI and perturbation theory."""
