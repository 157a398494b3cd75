"""Which atoms bring a p orbital to the π space, and which way each one points.

A flat molecule has one on every atom beyond helium. In any other, the bonds of each atom decide.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, depth_first_order

from tn_cluster.hamiltonian.pyscf.aliases import Molecule
from tn_cluster.orbitals.spaces import bonding
from tn_cluster.runtime.errors import InputError

_FLATNESS = 0.02
"""How far, in Å, an atom may lie from the plane. Optimised geometries are flat to about 1e-3."""

_SATURATED_NEIGHBOURS = {
    first + column: neighbours
    for first in (5, 13, 31, 49)
    for column, neighbours in enumerate((4, 4, 3, 2, 1, 0))
}
"""By Z, for B–Ne, Al–Ar, Ga–Kr and In–Xe: with fewer neighbours, an atom is unsaturated."""

_STRAIGHT = np.sin(np.radians(20))
"""Two bonds within this angle of a line define no plane."""

_PARALLEL = np.cos(np.radians(45))

_BY_HAND = "Choose the orbitals with active_space or Hamiltonian.from_pyscf."


class POrbitals(NamedTuple):
    """Valence p orbitals, in the order of their atoms. An sp atom may have two."""

    atoms: list[int]
    directions: np.ndarray  # (orbital, axis), of unit length.
    is_flat: bool


def p_orbitals(mol: Molecule) -> POrbitals:
    """Choose the p orbitals of a molecule's π space."""
    heights, normal = _best_plane(mol)
    heavy = _heavy_atoms(mol)
    if heights.max() <= _FLATNESS:
        return POrbitals(heavy, np.tile(normal, (len(heavy), 1)), is_flat=True)

    bonds = bonding.bonds(mol)
    atoms = _conjugated_atoms(mol, bonds, heavy)
    if not atoms:
        atom = int(heights.argmax())
        raise InputError(
            f"The molecule is not planar: atom {atom} ({mol.atom_symbol(atom)}) lies "
            f"{heights[atom]:.3f} Å from the best plane. It has no multiple bond either, so it "
            f"has no π orbitals. {_BY_HAND}"
        )
    directions = _directions(mol.atom_coords(), bonds, atoms)
    return POrbitals(
        [atom for atom in atoms for _ in directions[atom]],
        np.vstack([directions[atom] for atom in atoms]),
        is_flat=False,
    )


def _best_plane(mol: Molecule) -> tuple[np.ndarray, np.ndarray]:
    """Give each atom's distance from the best plane, in Å, and that plane's unit normal."""
    if mol.natm < 3:
        raise InputError(
            "A molecule of fewer than three atoms is linear, so it has no one π direction. "
            + _BY_HAND
        )
    positions = mol.atom_coords(unit="Angstrom")
    positions = positions - positions.mean(axis=0)
    axes = np.linalg.svd(positions).Vh  # Along the molecule, across it, and out of its plane.
    _, width, height = np.abs(axes @ positions.T)
    if width.max() < _FLATNESS:
        raise InputError(f"The molecule is linear, so it has no one π direction. {_BY_HAND}")
    return height, _upwards(axes[2])


def _upwards(direction: np.ndarray) -> np.ndarray:
    return direction * np.sign(direction[np.abs(direction).argmax()])


def _heavy_atoms(mol: Molecule) -> list[int]:
    """List the atoms beyond helium, if each has a valence p orbital."""
    numbers = bonding.atomic_numbers(mol)
    atoms = np.flatnonzero(numbers > 2).tolist()
    for atom in atoms:
        if numbers[atom] not in _SATURATED_NEIGHBOURS:
            raise InputError(
                f"Atom {atom} ({mol.atom_symbol(atom)}) is not a p-block element up to xenon, so "
                f"it has no valence p orbital. {_BY_HAND}"
            )
    if not atoms:
        raise InputError(
            f"The molecule has no atom beyond helium, so it has no π orbitals. {_BY_HAND}"
        )
    return atoms


def _conjugated_atoms(mol: Molecule, bonds: np.ndarray, heavy: list[int]) -> list[int]:
    """List the unsaturated atoms, and those beside them that have a lone pair."""
    n_neighbours = bonds.sum(axis=1)
    saturated = np.array([_SATURATED_NEIGHBOURS.get(z, 0) for z in bonding.atomic_numbers(mol)])
    is_unsaturated = n_neighbours < saturated
    has_lone_pair = np.isin(np.arange(mol.natm), heavy) & (n_neighbours == saturated)
    has_lone_pair &= saturated < 4
    is_donor = has_lone_pair & (bonds @ is_unsaturated)
    has_partner = bonds @ (is_unsaturated | is_donor)
    is_trigonal = n_neighbours == 3  # A carbon radical or cation counts even alone.
    return np.flatnonzero(is_donor | (is_unsaturated & (has_partner | is_trigonal))).tolist()


def _directions(
    positions: np.ndarray, bonds: np.ndarray, atoms: list[int]
) -> dict[int, np.ndarray]:
    """Give the direction of each atom's p orbitals as rows, with bonded neighbours in phase."""
    normals = {atom: _local_normal(positions, bonds, atom) for atom in atoms}
    directions = {atom: normal[None] for atom, normal in normals.items() if normal is not None}

    # Terminal and sp atoms have no plane of their own. Each straight run follows its neighbours.
    straight = np.array([atom for atom in atoms if normals[atom] is None], int)
    n_runs, run_of = connected_components(bonds[np.ix_(straight, straight)])
    for run in (straight[run_of == number] for number in range(n_runs)):
        axis = _unit(positions[bonds[run[0]].argmax()] - positions[run[0]])
        beside = [normals.get(atom) for atom in np.flatnonzero(bonds[run].any(axis=0)).tolist()]
        across = _across(axis, [normal for normal in beside if normal is not None])
        directions.update(dict.fromkeys(run.tolist(), across))

    conjugation = bonds[np.ix_(atoms, atoms)]
    system_of = connected_components(conjugation)[1]
    for first in np.unique(system_of, return_index=True)[1]:
        order, parents = depth_first_order(conjugation, first)
        for index in order[1:]:
            own = directions[atoms[index]]
            overlaps = own @ directions[atoms[parents[index]]].T
            largest = overlaps[np.arange(len(own)), np.abs(overlaps).argmax(axis=1)]
            directions[atoms[index]] = own * np.where(largest < 0, -1, 1)[:, None]
    return directions


def _local_normal(positions: np.ndarray, bonds: np.ndarray, atom: int) -> np.ndarray | None:
    """Find the direction that makes equal angles with an atom's three bonds, or right with two."""
    rays = np.array([_unit(position - positions[atom]) for position in positions[bonds[atom]]])
    if len(rays) == 1:
        return None
    normal = np.cross(*rays) if len(rays) == 2 else np.cross(*(rays[1:] - rays[0]))
    if len(rays) == 2 and np.linalg.norm(normal) < _STRAIGHT:
        return None
    return _upwards(_unit(normal))


def _across(axis: np.ndarray, normals: list[np.ndarray]) -> np.ndarray:
    """Choose the p orbitals of a straight run: one if its neighbours agree on it, or else both."""
    if not normals:
        return np.linalg.svd(axis[None]).Vh[1:]
    first = _unit(normals[0] - axis * (axis @ normals[0]))
    overlaps = np.array(normals) @ first
    if np.abs(overlaps).min() < _PARALLEL:
        return np.array([first, np.cross(axis, first)])
    mean = np.sign(overlaps) @ normals
    return _unit(mean - axis * (axis @ mean))[None]


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
