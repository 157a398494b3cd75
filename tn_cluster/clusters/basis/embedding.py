"""A fragment with its bath, in the Hartree–Fock field of the rest (Knizia and Chan, 2012)."""

from collections.abc import Sequence

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, hartree_fock
from tn_cluster.hamiltonian.blocks import transformed

_UNENTANGLED = 1e-4
"""An orbital that is this close to full or empty is left out of the bath."""

_NO_EXCHANGE = 1e-10
_UNCOUPLED = 1e-8
"""An orbital with a smaller singular value is left out of the bath."""


def embedded(
    ham: Hamiltonian, fragment: Sequence[int], density: np.ndarray, bath: int | None = None
) -> Hamiltonian:
    """Build the Hamiltonian over the `fragment`'s orbitals, in their order, and then its bath.

    The bath is the environment's natural orbitals that the spin-summed `density` leaves partly
    filled, at most `bath` of them. Its other orbitals are frozen, full or empty.
    """
    environment = np.setdiff1d(np.arange(ham.norb), fragment)
    occupations, rotation = np.linalg.eigh(density[np.ix_(environment, environment)])
    natural = np.eye(ham.norb)[:, environment] @ rotation
    entanglement = np.minimum(occupations, 2 - occupations)
    n_entangled = (entanglement > _UNENTANGLED).sum()
    in_bath = np.argsort(-entanglement, kind="stable")[:n_entangled][:bath]
    in_core = np.setdiff1d(np.flatnonzero(occupations > 1), in_bath)

    core_density = natural[:, in_core] @ natural[:, in_core].T
    return _in_frozen_field(ham, fragment, natural[:, in_bath], np.array([core_density] * 2))


def exchange_embedded(
    ham: Hamiltonian, fragment: Sequence[int], densities: np.ndarray, bath: int
) -> Hamiltonian:
    """Build the Hamiltonian over the `fragment` and the orbitals that exchange couples to it.

    This is the embedding of the TPSCI paper's Appendix A, with at most `bath` bath orbitals. The
    density of each spin in the other orbitals is rounded to whole electrons, and frozen.
    """
    environment = np.setdiff1d(np.arange(ham.norb), fragment)
    exchange = np.einsum("prsq,rs->pq", ham.eri[list(fragment)], densities.sum(0))  # Eq. A1.
    coupling = exchange[:, environment]
    if np.abs(coupling).max(initial=0) < _NO_EXCHANGE:  # On a lattice, the hopping stands in.
        coupling = ham.h1[np.ix_(np.array(fragment), environment)]
    _, singular_values, right_vectors = np.linalg.svd(coupling)  # Eq. A2.
    n_bath = min(int((singular_values > _UNCOUPLED).sum()), bath)
    orbitals = np.eye(ham.norb)[:, environment] @ right_vectors.T  # Eq. A3.
    bath_orbitals, frozen = np.hsplit(orbitals, [n_bath])

    core_densities = np.zeros_like(densities)
    for spin, density in enumerate(densities):
        minus_occupations, natural = np.linalg.eigh(-frozen.T @ density @ frozen)  # Fullest first.
        n_electrons = round(-minus_occupations.sum())
        core = frozen @ natural[:, :n_electrons]
        core_densities[spin] = core @ core.T
    return _in_frozen_field(ham, fragment, bath_orbitals, core_densities)


def _in_frozen_field(
    ham: Hamiltonian, fragment: Sequence[int], bath_orbitals: np.ndarray, core_densities: np.ndarray
) -> Hamiltonian:
    """Build H over the fragment and the bath, in the spin-averaged field of the frozen core."""
    u = np.hstack([np.eye(ham.norb)[:, list(fragment)], bath_orbitals])
    h1 = u.T @ (ham.h1 + hartree_fock.coulomb_exchange_of(ham, core_densities).mean(0)) @ u
    n_frozen = np.einsum("spp->s", core_densities).round()
    nelec = np.clip(np.array(ham.nelec) - n_frozen, 0, u.shape[1])
    return Hamiltonian(h1, transformed(ham.eri, u, u, u, u), nelec=nelec.astype(int).tolist())
