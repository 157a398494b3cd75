"""Spin-adapted TPSCI for exchange-coupled ions: several spins at once, tightened to a tolerance.

A *rung* is the roots of one total spin. All rungs have the same orbitals, multiplets and tuples, so
their errors cancel in the gaps. Start at `tightening.py`. Bases that grow take the same steps, with
one rung that need not be spin-adapted.

May import: runtime, hamiltonian, orbitals, clusters, network, tps.cmf, tps.truncation, tps.problem,
tps.selection, tps.tucker.
"""
