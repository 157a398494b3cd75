"""Which atoms are bonded, and the metals, ligands and monomers that they form."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse.csgraph import connected_components

from tn_cluster.hamiltonian.pyscf.aliases import Molecule

_BOND_SLACK = 0.4
"""A bond is at most this much longer than the sum of the covalent radii, in Å."""

# H, He, B–Ne, Si–Ar, Ge–Kr, Sb–Xe, At and Rn.
_NONMETALS = (1, 2, *range(5, 11), *range(14, 19), *range(32, 37), *range(51, 55), 85, 86)


def atomic_numbers(mol: Molecule) -> np.ndarray:
    """Give each atom's Z, whatever its core potential. A ghost has 0."""
    from pyscf import gto

    return np.array([gto.charge(mol.atom_symbol(atom)) for atom in range(mol.natm)], int)


def distances(mol: Molecule) -> np.ndarray:
    """Give the distance between each two atoms, in Å."""
    positions = mol.atom_coords(unit="Angstrom")
    return np.linalg.norm(positions[:, None] - positions, axis=2)


def bonds(mol: Molecule) -> np.ndarray:
    """Tell which pairs of atoms are within a covalent bond's length."""
    from pyscf.data import nist, radii

    numbers = atomic_numbers(mol)
    radius = nist.BOHR * radii.COVALENT[numbers.clip(max=len(radii.COVALENT) - 1)]
    is_near = distances(mol) < np.add.outer(radius, radius) + _BOND_SLACK
    np.fill_diagonal(is_near, False)
    return is_near & np.outer(numbers > 0, numbers > 0)


def natural_fragments(mol: Molecule) -> np.ndarray:
    """Number each atom's fragment. A metal atom is one, and so is each molecule that is left."""
    is_nonmetal = np.isin(atomic_numbers(mol), _NONMETALS)
    return connected_components(bonds(mol) & np.outer(is_nonmetal, is_nonmetal))[1]


def merged_into(mol: Molecule, fragment_of_atom: np.ndarray, atoms: Iterable[int]) -> np.ndarray:
    """Join each fragment that has none of `atoms` to the nearest that has, and number them anew."""
    anchors = np.array(sorted(set(atoms)))
    to_anchors = distances(mol)[:, anchors]
    merged = fragment_of_atom.copy()
    for fragment in np.setdiff1d(fragment_of_atom, fragment_of_atom[anchors]):
        members = fragment_of_atom == fragment
        nearest = anchors[to_anchors[members].min(axis=0).round(6).argmin()]
        merged[members] = fragment_of_atom[nearest]
    return np.unique(merged, return_inverse=True)[1]
