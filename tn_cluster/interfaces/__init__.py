"""Ways in from outside: the command line (`cli`), PySCF (`pyscf`), scans, and files.

May import: runtime, hamiltonian, orbitals, clusters, network, tps, mps, determinants, mbe,
analysis, ladder, pdft.
"""
