"""Active orbitals localised on fragments, and the Hamiltonian that knows those fragments.

The filled, the singly filled and the empty orbitals are localised apart, so the SCF determinant is
one product of fragment states. Only orbitals that fragments share, such as a metal–metal bond and
its antibond, are mixed across these spaces.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.integrals import replaced
from tn_cluster.hamiltonian.molecule import Fragment
from tn_cluster.hamiltonian.pyscf.aliases import Molecule, SCFObject
from tn_cluster.orbitals.occupations import apportioned

_OWNED = 0.6
"""An orbital with a smaller Löwdin population on every fragment is shared."""


class Shell(NamedTuple):
    """Orbitals of one fragment that have the same number of electrons."""

    fragment: int
    electrons: int  # In each orbital.
    columns: np.ndarray  # Over the AOs.
    was_shared: bool = False


class Populations:
    """Löwdin populations of orbitals on the atoms of a molecule."""

    def __init__(self, mol: Molecule) -> None:
        values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
        self._overlap_root = (vectors * values.clip(min=0) ** 0.5) @ vectors.T
        aos_per_atom = np.diff(mol.aoslice_by_atom()[:, 2:]).ravel()
        self._atom_of_ao = np.repeat(np.arange(mol.natm), aos_per_atom)

    def operators(self, columns: np.ndarray, fragment_of_atom: np.ndarray) -> np.ndarray:
        """Give each fragment's population operator between the orbitals, as (fragment, p, q)."""
        lowdin = self._overlap_root @ columns
        fragment_of_ao = fragment_of_atom[self._atom_of_ao]
        parts = [lowdin[fragment_of_ao == index] for index in range(fragment_of_atom.max() + 1)]
        return np.array([part.T @ part for part in parts])


def localised_shells(
    populations: Populations, spaces: dict[int, np.ndarray], fragment_of_atom: np.ndarray
) -> list[Shell]:
    """Share out `spaces`, the orbitals with 2, 1 and 0 electrons, among the fragments."""
    shells = []
    shared = []
    shared_electrons: list[int] = []
    for electrons, columns in spaces.items():
        values, vectors = np.linalg.eigh(populations.operators(columns, fragment_of_atom))
        owners, numbers = np.nonzero(values > _OWNED)
        local, rest = _orthonormalised(vectors[owners, :, numbers].T)
        for fragment in np.unique(owners).tolist():
            shells.append(Shell(fragment, electrons, columns @ local[:, owners == fragment]))
        shared.append(columns @ rest)
        shared_electrons += [electrons] * rest.shape[1]
    if shared_electrons:
        operators = populations.operators(np.hstack(shared), fragment_of_atom)
        shells += _shared_out(np.hstack(shared), np.array(shared_electrons), operators)
    return shells


def _shared_out(columns: np.ndarray, electrons: np.ndarray, operators: np.ndarray) -> list[Shell]:
    """Localise shared orbitals together, and round their occupations to whole electrons."""
    norb = len(electrons)
    values, vectors = np.linalg.eigh(operators)
    most_local = np.sort(np.argsort(-values.ravel().round(8), kind="stable")[:norb])
    owners, numbers = np.divmod(most_local, norb)
    local, _ = _orthonormalised(vectors[owners, :, numbers].T)

    occupations = np.empty(norb)
    for fragment in np.unique(owners):
        own = owners == fragment
        occupations[own], natural = np.linalg.eigh(local[:, own].T * electrons @ local[:, own])
        local[:, own] = local[:, own] @ natural
    counts = apportioned(occupations, electrons.sum(), np.full(norb, 2))
    return [
        Shell(fragment, count, columns @ local[:, (owners == fragment) & (counts == count)], True)
        for fragment, count in sorted(set(zip(owners.tolist(), counts.tolist(), strict=True)))
    ]


def _orthonormalised(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the orthonormal columns closest to `vectors`, and those that complete the space."""
    size, count = vectors.shape
    if not count:
        return vectors, np.eye(size)
    left, _, right = np.linalg.svd(vectors)
    return left[:, :count] @ right, left[:, count:]


def on_atoms(mol: Molecule, populations: Populations, shell: Shell) -> Shell:
    """Localise a shell within its fragment, by PySCF's Pipek–Mezey."""
    from pyscf import lo

    if shell.columns.shape[1] < 2:
        return shell
    start = lo.cholesky_mos(shell.columns)  # Each is then near one AO, which suits a lone atom.
    by_atom = np.einsum("app->ap", populations.operators(start, np.arange(mol.natm)))
    if len(set(by_atom.argmax(axis=0))) == 1:
        return shell._replace(columns=start)
    localiser = lo.PM(mol, start, pop_method="mulliken")
    localiser.verbose = 0
    return shell._replace(columns=np.asarray(localiser.kernel(start)))


def hamiltonian_over(mf: SCFObject, core: np.ndarray, shells: list[Shell]) -> Hamiltonian:
    """Build the Hamiltonian over the shells, fragment by fragment, with the fullest first."""
    shells = sorted(shells, key=lambda shell: (shell.fragment, -shell.electrons))
    active = np.hstack([shell.columns for shell in shells])
    active = active * np.sign(active[np.abs(active).argmax(axis=0), np.arange(active.shape[1])])
    sizes = [shell.columns.shape[1] for shell in shells]
    owners = np.repeat([shell.fragment for shell in shells], sizes)
    electrons = np.repeat([shell.electrons for shell in shells], sizes)

    fragments = []
    for fragment in np.unique(owners):
        orbitals = np.flatnonzero(owners == fragment)
        own = electrons[orbitals]
        fragments.append(Fragment(tuple(orbitals.tolist()), int(own.sum()), int(sum(own == 1))))
    ham = Hamiltonian.from_pyscf(mf, np.hstack([core, active]), frozen=core.shape[1])
    return with_fragments(ham, fragments)


def with_fragments(ham: Hamiltonian, fragments: list[Fragment]) -> Hamiltonian:
    """A copy of a molecule's unrotated Hamiltonian, whose default clusters are `fragments`."""
    if ham.orbitals._source is None:
        return ham
    source = replace(ham.orbitals._source, fragments=tuple(fragments))
    return replaced(ham, orbitals=replace(ham.orbitals, _source=source))
