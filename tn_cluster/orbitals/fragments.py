"""Active orbitals localised on fragments of a molecule, by their Löwdin populations."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.runtime.checks import is_integer
from tn_cluster.runtime.errors import InputError

if TYPE_CHECKING:
    from pyscf.gto import Mole


class FragmentOrbitals(NamedTuple):
    """Orbitals that each lie on one fragment."""

    rotation: np.ndarray  # Their columns over the active orbitals.
    partition: list[list[int]]  # Those of each fragment.


def localised_on_fragments(
    mol: "Mole", active: np.ndarray, fragments: Iterable[Iterable[int]]
) -> FragmentOrbitals:
    """Localise the orbitals `active`, given over AOs, on `fragments`, which are lists of atoms."""
    norb = active.shape[1]
    fragment_of_atom = fragment_of_each_atom(mol, fragments)
    n_fragments = fragment_of_atom.max() + 1
    aos_per_atom = np.diff(mol.aoslice_by_atom()[:, 2:]).ravel()
    fragment_of_ao = np.repeat(fragment_of_atom, aos_per_atom)
    overlap_values, overlap_vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    lowdin = (overlap_vectors * overlap_values**0.5) @ overlap_vectors.T @ active

    # Each fragment offers `norb` candidates: the eigenvectors of its population operator.
    populations = []
    candidates = []
    for fragment in range(n_fragments):
        on_fragment = fragment_of_ao == fragment
        values, vectors = np.linalg.eigh(lowdin[on_fragment].T @ lowdin[on_fragment])
        populations.append(values)
        candidates.append(vectors)

    # The `norb` most local of them all are kept, and orthogonalised symmetrically.
    kept = np.sort(np.argsort(-np.concatenate(populations), kind="stable")[:norb])
    left, _, right = np.linalg.svd(np.hstack(candidates)[:, kept])
    partition = [np.flatnonzero(kept // norb == i).tolist() for i in range(n_fragments)]
    if [] in partition:
        raise InputError(
            f"No active orbital lies mainly on fragment {partition.index([])}; leave it out."
        )
    return FragmentOrbitals(left @ right, partition)


def fragment_of_each_atom(mol: "Mole", fragments: Iterable[Iterable[int]]) -> np.ndarray:
    """Check the fragments, and give each atom that of the nearest listed atom."""
    try:
        listed = [(atom, fragment) for fragment, atoms in enumerate(fragments) for atom in atoms]
    except TypeError:
        listed = []
    atoms = [atom for atom, _ in listed]
    all_exist = all(is_integer(atom) and 0 <= atom < mol.natm for atom in atoms)
    if not atoms or not all_exist or len(set(atoms)) < len(atoms):
        raise InputError(
            f"fragments must be lists of atoms from 0 to {mol.natm - 1}, each at most once."
        )
    positions = mol.atom_coords()
    nearest = np.linalg.norm(positions[:, None] - positions[atoms], axis=2).argmin(axis=1)
    return np.array([fragment for _, fragment in listed])[nearest]
