"""Transition dipoles between spin-adapted roots."""

import numpy as np

from tn_cluster.clusters.spin.reduced_hamiltonian import reduced_hamiltonian
from tn_cluster.clusters.terms.term_table import term_table
from tn_cluster.hamiltonian.integrals import replaced
from tn_cluster.runtime.errors import InputError
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import Solution
from tn_cluster.tps.selection.squares import ClusteredOperator


def dipole_matrices(ref: CMFResult, dipole: np.ndarray | None) -> np.ndarray:
    """Give the dipole integrals in the orbitals of `ref`: the user's, or else its Hamiltonian's."""
    ham = ref.hamiltonian
    if dipole is None and ham.dipole is not None:
        return ham.dipole.matrices
    if dipole is None or np.shape(dipole) != (3, *ham.h1.shape):
        raise InputError("Give the dipole integrals, with the shape (3, norb, norb).")
    return ref.rotation.T @ dipole @ ref.rotation


class _OneElectron(ClusteredOperator):
    """Σ matrix[p, q] p†q, for a symmetric matrix, between coupled states."""

    def __init__(self, ref: CMFResult, matrix: np.ndarray) -> None:
        ham = ref.hamiltonian
        no_integrals = np.empty((0, 4), int)
        eri = np.zeros((ham.norb,) * 4)
        operator = replaced(ham, h1=matrix, eri=eri, ecore=0.0, _nonzero=no_integrals)
        table = term_table(operator, ref.clusters)
        self.clustered_operator = reduced_hamiltonian(table, sum(ham.nelec))


def transition_dipoles(ref: CMFResult, roots: Solution, matrices: np.ndarray) -> np.ndarray:
    """Compute ⟨root|μ|first root⟩ as (root, axis). The first row is left zero."""
    moments = np.zeros((len(roots.vectors), 3))
    if len(moments) > 1:
        for axis, matrix in enumerate(matrices):
            apply = _OneElectron(ref, matrix).within(roots.basis, roots.space)
            moments[1:, axis] = roots.vectors[1:] @ apply(roots.vectors[:1])[0]
    return moments
