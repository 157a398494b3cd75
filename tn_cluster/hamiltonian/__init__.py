"""Integrals: from arrays, PySCF objects, FCIDUMP files and lattice models."""

from tn_cluster.hamiltonian.frame import Orbitals
from tn_cluster.hamiltonian.integrals import Hamiltonian
from tn_cluster.hamiltonian.lattice import hubbard

__all__ = ["Hamiltonian", "Orbitals", "hubbard"]
