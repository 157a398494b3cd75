"""What the tests of both kinds of MPS ask of a result."""

import logging
from contextlib import contextmanager

import numpy as np

import tn_cluster as tnc
from tests.systems import fci_roots, hydrogens
from tn_cluster.hamiltonian import hartree_fock


def assert_is_fci(result, nroots=1):
    energies, vectors = fci_roots(result.hamiltonian, nroots)
    assert result.converged
    assert np.allclose(result.energies, energies, atol=1e-7, rtol=0)
    for state, vector in zip(result.states, vectors, strict=True):
        found = tnc.to_fci(state)
        assert np.allclose(found * np.sign(np.vdot(found, vector)), vector, atol=1e-4)


def hartree_fock_hydrogens(count, nelec=None):
    """A crooked chain in its mean field's orbitals, which suit the multireference methods."""
    steps = np.random.default_rng(4).uniform(-0.15, 0.15, (count, 3)) + np.array([0.0, 0.0, 0.9])
    local = hydrogens(np.cumsum(steps, axis=0), nelec)
    field = hartree_fock.coulomb_exchange_of(local, hartree_fock.mean_field_densities(local))
    return local.rotated(np.linalg.eigh(local.h1 + field.mean(0)).eigenvectors)


@contextmanager
def on_step(caplog, stage, action, number=1):
    """Call `action` inside a solver, when it logs its step `number` of this stage."""
    seen = []

    def watch(record):
        if f": {stage}, E =" in record.getMessage():
            seen.append(record)
            if len(seen) == number:
                action()
        return True

    logger = logging.getLogger("tn_cluster")
    caplog.set_level(logging.INFO, logger.name)
    logger.addFilter(watch)
    try:
        yield
    finally:
        logger.removeFilter(watch)
