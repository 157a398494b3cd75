"""Tuples solved eight at a time, in the lanes of vector registers. Start at `solver.py`.

A *pack* is eight tuples whose orbitals have the same irreps. `integrals` cuts theirs out of the
whole system's, `layout` makes the indices that they share, and `hamiltonian` builds their H.

May import: runtime, hamiltonian, clusters, mbe.kernels, mbe.strings.
"""
