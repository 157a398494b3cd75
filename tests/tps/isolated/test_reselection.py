"""The quick Tucker rotation, against dense linear algebra."""

from functools import cache

import numpy as np
import pytest

import tn_cluster as tnc
from tests.systems import irregular_hydrogens
from tn_cluster.network.blocks.sparse import fci_vector
from tn_cluster.tps.isolated.reselection import reselected
from tn_cluster.tps.problem import Solution, mean_field_problem


@cache
def first_order():
    """An open shell's reference with its first-order correction, and the eigenbasis."""
    ref = tnc.cmf(irregular_hydrogens(7), [[0, 3], [1, 2, 4, 5], [6]])
    clustered_ham, basis = mean_field_problem(ref)
    start = Solution.of_reference(ref, basis)
    return ref, start.joined(start.fois(clustered_ham, "mp", screen=0, select=0)), basis


def over_determinants(ref, trial):
    solution = Solution(*trial, np.zeros(1))
    return fci_vector(solution.tps_vector(ref.clusters, 0), ref.hamiltonian.nelec)


@pytest.mark.parametrize("eps", [1e-3, 1e-6, 1e-12])
def test_the_new_states_are_complete_and_carry_their_operator(eps):
    _, corrected, eigenbasis = first_order()
    once = reselected(corrected, eigenbasis, 1e-8)
    for (cluster, sector), states in reselected(once, eigenbasis, eps).basis.blocks.items():
        vectors = states.vectors
        assert np.allclose(vectors @ vectors.T, np.eye(len(vectors)), atol=1e-12)
        expected = vectors.T @ eigenbasis.local[cluster].dense(sector) @ vectors
        assert np.allclose(states.between(np.arange(len(vectors))), expected, atol=1e-11)


def test_the_vector_is_the_same_and_its_densities_are_diagonal():
    ref, corrected, eigenbasis = first_order()
    rotated = reselected(corrected, eigenbasis, 1e-30)
    assert np.allclose(
        over_determinants(ref, rotated), over_determinants(ref, corrected), atol=1e-6
    )

    space = rotated.space
    rest = np.column_stack([space.occupations.reshape(len(space), -1), space.states[:, [0, 2]]])
    _, columns = np.unique(rest, axis=0, return_inverse=True)
    (rows,) = np.nonzero((space.occupations[:, 1] == ref.occupations[1]).all(axis=1))
    unfolded = np.zeros((space.states.max() + 1, columns.max() + 1))
    unfolded[space.states[rows, 1], columns[rows]] = rotated.vectors[0, rows]
    density = unfolded @ unfolded.T
    assert np.allclose(density, np.diag(np.linalg.eigvalsh(density)[::-1]), atol=1e-12)
