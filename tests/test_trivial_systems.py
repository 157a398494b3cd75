"""Systems with a single determinant: no electrons, no virtual orbitals, or one orbital."""

import numpy as np
import pytest

import tn_cluster as tnc
from tests.systems import random_hamiltonian

SOLVERS = {
    "tpsci": tnc.tpsci,
    "cepa": lambda ham: tnc.cepa(tnc.cmf(ham)),
    "dmrg": tnc.dmrg,
    "mbe_fci": tnc.mbe_fci,
    "cluster_mbe": tnc.cluster_mbe,
    "mrci": lambda ham: tnc.mrci(ham, min(ham.nelec), max(ham.nelec) - min(ham.nelec)),
    "mrpt": lambda ham: tnc.mrpt(ham, min(ham.nelec), max(ham.nelec) - min(ham.nelec)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("norb", "nelec"), [(3, (0, 0)), (3, (3, 3)), (1, (0, 1)), (1, (1, 1))])
def test_the_energy_is_the_determinants(name, norb, nelec):
    ham = random_hamiltonian(norb, nelec)
    shells = sum(nelec) // norb
    coulomb = np.einsum("ppqq", ham.eri)
    exchange = np.einsum("pqqp", ham.eri)
    exact = ham.ecore + shells * np.trace(ham.h1) + shells * (shells * coulomb - exchange) / 2
    result = SOLVERS[name](ham)
    assert result.converged and result.energy == pytest.approx(exact, abs=1e-10)
    if name == "mrci":
        assert tnc.expectation(ham, result.state) == pytest.approx(exact, abs=1e-10)
