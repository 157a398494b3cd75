"""The short way to a tolerance, for a ground state that lies far below all others.

Nothing then needs a search: each step applies H once, which gives its correction, the next Tucker
basis and the next space. Start at `series.py`. `reselection` makes that basis and space, and
`singlet` shows that a closed-shell reference is isolated, so that the run can be spin-adapted.

May import: runtime, hamiltonian, orbitals, clusters, network, tps.cmf, tps.truncation, tps.problem,
tps.selection, tps.tucker, tps.rungs.
"""
