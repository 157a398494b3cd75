"""Looking at results: `comparison`, `extrapolation`, `entanglement` and `over_aos`.

`sameness` serves the first two. `reduced_densities` and `fock_weights` serve the third.

May import: runtime, hamiltonian, orbitals, clusters, network.
"""
