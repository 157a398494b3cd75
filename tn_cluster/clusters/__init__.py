"""Clusters of orbitals: their states, their operators, and the Hamiltonian between them."""
