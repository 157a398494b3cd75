"""Compiled loops of the cluster mean field. They take plain arrays.

`determinants` works on one cluster's state, and `pairs` on integrals. In both, a *pair* is two
orbitals p ≥ q, with the index p (p + 1) / 2 + q.

May import: runtime.
"""
