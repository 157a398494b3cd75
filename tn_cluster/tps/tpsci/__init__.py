"""Tensor product selected CI (TPSCI). Start at `tpsci.py`, which reads as the paper's steps.

Before a run: `options`, `reference`, `start` and `restart`. During it: `schedule` and `recorder`.
At its end: `endings`, with `tolerance` and `basis_error` for an `estimate` of the FCI energy, or
the `short_way` to it for an isolated state. Several roots of large closed-shell clusters go
`spin_by_spin`. After it: `result` and `factors`.

May import: runtime, hamiltonian, orbitals, clusters, network, tps.cmf, tps.truncation, tps.problem,
tps.selection, tps.tucker, tps.pt2, tps.rungs, tps.isolated, tps.aggregate.
"""
