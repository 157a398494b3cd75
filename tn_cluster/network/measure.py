"""Numbers from any state. A solver's result stands for its state, and needs no network."""

from typing import Any

import numpy as np

from tn_cluster.clusters.expansion import Expansion
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.integrals import checked_hamiltonian
from tn_cluster.network import reading, sparse
from tn_cluster.network.sites import ElectronicState
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.threads import threaded


def to_fci(state: Any) -> np.ndarray:
    """The dense vector, in the Hamiltonian's orbital order and PySCF's layout and signs.

    Parameters
    ----------
    state : a state, or a result that has one
        With one number of α and of β electrons. It is not normalised.

    Returns
    -------
    ndarray, shape (α strings, β strings)
        Over the state's own orbitals: after an optimised cMF, those of `ref.hamiltonian`.
    """
    with threaded():
        expansion, _ = _read(state, "to_fci")
        counts = np.unique(expansion.space.occupations.sum(axis=1, dtype=int), axis=0).tolist()
        if len(counts) > 1:
            raise InputError(
                f"The state mixes the electron counts {counts}; an FCI vector has one."
            )
        return sparse.fci_vector(expansion, tuple(counts[0]))


def expectation(ham: Hamiltonian, state: Any) -> float:
    """⟨Ψ|H|Ψ⟩ / ⟨Ψ|Ψ⟩, with `ecore`.

    Parameters
    ----------
    ham : Hamiltonian
        If the state's orbitals were rotated from its own, it is rotated too. Integrals from any
        other source are taken to be in the state's orbitals.
    state : a state, or a result that has one
    """
    ham = checked_hamiltonian(ham, "expectation")
    with threaded():
        expansion, orbitals = _read(state, "expectation")
        if ham.norb != len(orbitals.rotation):
            raise InputError(
                f"The Hamiltonian has {ham.norb} orbitals, but the state {len(orbitals.rotation)}."
            )
        u = ham.orbitals.rotation_to(orbitals)
        if u is not None and not ham.orbitals.same_as(orbitals):
            ham = ham.rotated(u)
        return sparse.energy(ham, expansion)


def _read(state: Any, caller: str) -> tuple[Expansion, Orbitals]:
    if isinstance(state, ElectronicState):
        expansion, orbitals = reading.expansion_of(state), state.orbitals
    elif "state" in getattr(state, "__dict__", ()):  # Already built, and perhaps changed since.
        return _read(state.state, caller)
    elif hasattr(type(state), "_expansion"):
        expansion, orbitals = state._expansion, state.hamiltonian.orbitals
    else:
        raise InputError(f"{caller} needs a state from this package, not a {type(state).__name__}.")
    if not expansion.coefficients.any():
        raise InputError("The state is zero.")
    return expansion, orbitals
