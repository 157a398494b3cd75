import numpy as np
import pytest
from pyscf import ao2mo, gto

from tn_cluster.hamiltonian import Hamiltonian


@pytest.fixture(scope="session")
def random_integrals():
    """Makes (h1, eri) with every allowed element different."""

    def make(norb, seed=0):
        rng = np.random.default_rng(seed)
        npair = norb * (norb + 1) // 2
        h1 = rng.normal(size=(norb, norb))
        return h1 + h1.T, ao2mo.restore(1, rng.normal(size=npair * (npair + 1) // 2), norb)

    return make


@pytest.fixture(scope="session")
def water():
    atoms = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
    return gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0).RHF().run(conv_tol=1e-12)


@pytest.fixture(scope="session")
def water_ham(water):
    return Hamiltonian.from_pyscf(water)
