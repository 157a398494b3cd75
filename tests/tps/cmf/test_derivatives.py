"""The compiled pieces of the mean field, against PySCF and finite differences."""

import numpy as np
import pytest
from pyscf import fci

import tn_cluster as tnc
from tests.systems import irregular_hydrogens, random_hamiltonian
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.tps.cmf.cluster_states import SectorProblem
from tn_cluster.tps.cmf.coordinates import ProductCoordinates
from tn_cluster.tps.cmf.start import first_product


def problem_of(ham):
    local = LocalHamiltonian(np.array([ham.h1] * 2), ham.eri)
    return SectorProblem(local, ham.nelec, np.zeros(ham.norb, int), 1e-8)


def test_the_two_spin_flip_blocks_have_the_whole_spectrum():
    ham = random_hamiltonian(4, (2, 2))
    even, odd, _ = problem_of(ham).flip_blocks
    matrix = fci.direct_spin1.pspace(ham.h1, ham.eri, 4, (2, 2), np=36)[1]
    halves = np.append(np.linalg.eigvalsh(even), np.linalg.eigvalsh(odd))
    assert np.allclose(np.sort(halves), np.linalg.eigvalsh(matrix), atol=1e-12)


def test_a_triplet_below_every_singlet_is_seen():
    ring = tnc.hubbard([(0, 1), (1, 2), (2, 0)], -1.0, 4.0, nelec=2)  # Two degenerate orbitals.
    problem = problem_of(ring)
    assert problem.lowest().energy == pytest.approx(-2)
    assert problem.is_surely_above(-2.001) and not problem.is_surely_above(-1.999)


@pytest.mark.parametrize("occupations", [[(2, 2), (1, 1)], [(2, 1), (1, 2)]])
def test_the_gradient_is_the_slope_of_the_energy(occupations):
    clusters = [[0, 2, 3, 4, 6], [1, 5]]
    start = first_product(irregular_hydrogens(7, (3, 3)), clusters, occupations, None, False)
    coordinates = ProductCoordinates(start, move_orbitals=True)
    point, step = 0.02 * np.random.default_rng(0).normal(size=(2, coordinates.size))
    slope = (
        coordinates.energy(point + 1e-3 * step) - coordinates.energy(point - 1e-3 * step)
    ) / 2e-3
    assert coordinates.energy_and_gradient(point)[1] @ step == pytest.approx(slope, abs=1e-8)
