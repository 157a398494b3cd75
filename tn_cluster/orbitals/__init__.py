"""Choosing orbitals: π spaces, and the molecules to try them on."""

from tn_cluster.orbitals.pi import pi_space

__all__ = ["pi_space"]
