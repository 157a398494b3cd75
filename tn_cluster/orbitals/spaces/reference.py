"""The free atoms' orbitals that AO labels name."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian.pyscf.aliases import Molecule
from tn_cluster.orbitals.spaces.bonding import atomic_numbers
from tn_cluster.runtime.errors import InputError

# For the elements that MINAO lacks, by Z: how many s, p, d and f shells are taken from ANO-RCC.
_ANO_SHELLS = {
    range(19, 20): (4, 2),
    range(37, 39): (5, 3, 1),
    range(55, 57): (6, 4, 2),
    range(57, 72): (6, 4, 3, 1),
    range(87, 89): (7, 5, 3, 1),
    range(89, 97): (7, 5, 4, 2),
}
# Past strontium MINAO has no core. These many s, p and d shells lie below its first.
_MISSING_CORE = {range(39, 55): (3, 2, 1), range(72, 87): (4, 3, 2)}
_HEAVIEST = 96

_ANGULAR = "spdf"

_BREATHING = 1.2
"""A second shell is the change of the first, when its exponents are scaled up and down by this."""


class AtomicOrbital(NamedTuple):
    """One function of the reference basis, named as in PySCF."""

    number: int  # In the reference molecule.
    atom: int
    shell: str  # Such as "3d".
    component: str  # Such as "xy".


class Labelled(NamedTuple):
    """The reference orbitals that labels name, and those of them whose second shell is named."""

    orbitals: list[AtomicOrbital]
    doubled: list[AtomicOrbital]


def reference_molecule(mol: Molecule, scale: float = 1.0) -> Molecule:
    """Put each atom's own spherical orbitals on it, with their exponents multiplied by `scale`."""
    from pyscf import gto

    labels = [mol.atom_symbol(atom) for atom in range(mol.natm)]
    basis = {}
    for label, number in dict(zip(labels, atomic_numbers(mol).tolist(), strict=True)).items():
        basis[label] = [
            [angular, *([scale * exponent, *weights] for exponent, *weights in primitives)]
            for angular, *primitives in _atomic_shells(number)
        ]
    atoms = list(zip(labels, mol.atom_coords().tolist(), strict=True))
    return gto.M(atom=atoms, unit="Bohr", basis=basis, spin=None, verbose=0, parse_arg=False)


def _atomic_shells(number: int) -> list[list]:
    """The occupied and valence shells of an element, in PySCF's nested lists."""
    from pyscf import gto
    from pyscf.data.elements import ELEMENTS

    if not 0 < number <= _HEAVIEST:
        return [[0, [1.0, 1.0]]]  # PySCF needs a function on every atom. No label names this one.
    for numbers, counts in _ANO_SHELLS.items():
        if number in numbers:
            kept = "".join(map("{}{}".format, counts, _ANGULAR))
            return gto.basis.load(f"ano@{kept}", ELEMENTS[number])
    return gto.basis.load("minao", ELEMENTS[number])


def labelled_orbitals(mol: Molecule, reference: Molecule, labels: str | Iterable[str]) -> Labelled:
    """Find the orbitals that `labels` name. Each label must match one, or the second shell of one.

    A second shell has the next principal number, which the free atom lacks: O 3p for O 2p.
    """
    existing = _atomic_orbitals(mol, reference)
    if isinstance(labels, str):  # As on the command line. A comma in braces is a pattern's.
        labels = re.split(r",(?!\d*\})", labels)
    listed = list(labels) if np.iterable(labels) else [labels]
    if not listed or not all(isinstance(label, str) and label.strip() for label in listed):
        raise InputError(
            f'labels is {labels!r:.60}; give AO labels, such as ["Fe 3d", "O 2p"]. '
            f"{_listing(mol, existing)}"
        )
    matches = {str(label): _matching(mol, existing, str(label)) for label in listed}
    chosen = sorted(set().union(*matches.values()))
    first_of = {_in_next_shell(orbital): orbital for orbital in chosen}
    doubled: set[AtomicOrbital] = set()
    for label in (label for label in matches if not matches[label]):
        second = _matching(mol, list(first_of), label)
        if not second:
            raise InputError(
                f"The label {label!r} matches no orbital. {_listing(mol, existing)} A second shell "
                'needs its first among the labels, as in "O 2p" and "O 3p".'
            )
        doubled.update(first_of[orbital] for orbital in second)
    return Labelled(chosen, sorted(doubled))


def _in_next_shell(orbital: AtomicOrbital) -> AtomicOrbital:
    return orbital._replace(shell=f"{int(orbital.shell[:-1]) + 1}{orbital.shell[-1]}")


def _atomic_orbitals(mol: Molecule, reference: Molecule) -> list[AtomicOrbital]:
    """List the reference orbitals, but for those that `mol` lacks, as inside a core potential."""
    numbers = atomic_numbers(mol).tolist()
    present = {(atom, shell) for atom, _, shell, _ in mol.ao_labels(fmt=False)}
    orbitals = []
    for index, (atom, _, shell, component) in enumerate(reference.ao_labels(fmt=False)):
        principal = int(shell[:-1])
        for heavy, missing in _MISSING_CORE.items():
            if numbers[atom] in heavy:
                principal += missing[_ANGULAR.index(shell[-1])]
        name = f"{principal}{shell[-1]}"
        if 0 < numbers[atom] <= _HEAVIEST and (atom, name) in present:
            orbitals.append(AtomicOrbital(index, atom, name, component))
    return orbitals


def _matching(mol: Molecule, orbitals: list[AtomicOrbital], label: str) -> list[AtomicOrbital]:
    """Search as PySCF's `search_ao_label` does, but so that "1 Fe" is not also atom 11."""
    text = " ".join(label.split())
    try:
        pattern = re.compile(f"^{text}" if re.match(r"\d+ ", text) else text)
    except re.error:
        return []
    return [
        orbital
        for orbital in orbitals
        if any(
            pattern.search(f"{orbital.atom} {symbol} {orbital.shell}{orbital.component}")
            for symbol in (mol.atom_symbol(orbital.atom), mol.atom_pure_symbol(orbital.atom))
        )
    ]


def _listing(mol: Molecule, orbitals: list[AtomicOrbital]) -> str:
    names = dict.fromkeys(f"{mol.atom_symbol(ao.atom)} {ao.shell}" for ao in orbitals)
    return (
        f"The labels that exist are {', '.join(names)}. An atom's number may come first and a "
        'component last, as in "0 C 2pz".'
    )


def second_shell_overlaps(mol: Molecule, first: list[AtomicOrbital]) -> np.ndarray:
    """Compute ⟨AO|χ′⟩, where χ′ is the normalised change of each orbital χ as it contracts.

    χ′ has one more radial node in the same region, so it holds the radial correlation of χ.
    """
    from pyscf import gto

    numbers = [orbital.number for orbital in first]
    tight = reference_molecule(mol, _BREATHING)
    loose = reference_molecule(mol, 1 / _BREATHING)
    overlaps = gto.intor_cross("int1e_ovlp", mol, tight) - gto.intor_cross("int1e_ovlp", mol, loose)
    square_norms = 2 - 2 * gto.intor_cross("int1e_ovlp", tight, loose).diagonal()
    return overlaps[:, numbers] / np.sqrt(square_norms[numbers])
