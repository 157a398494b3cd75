"""The molecule that a set of orbitals belongs to, as plain numbers that a file can hold.

PySCF evaluates the text of a dumped molecule, of a geometry and of a basis set as Python. So only
numbers, atom labels and known names are kept here, and no text reaches those parsers.
"""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tn_cluster.hamiltonian.pyscf.aliases import Molecule
from tn_cluster.runtime.errors import InputError

_ORTHONORMALITY = 1e-6
"""Orbitals whose CᵀSC is further from the identity are not over this molecule's AOs."""


@dataclass(frozen=True, eq=False, repr=False)
class StoredMolecule:
    """A PySCF molecule. `shells`, `ecp` and `pseudo` are by atom label, in PySCF's nested lists."""

    labels: tuple[str, ...]
    positions: np.ndarray  # (atom, axis), in bohr.
    nuclear_exponents: np.ndarray  # Of Gaussian nuclei. A point has zero.
    shells: dict[str, list]
    ecp: dict[str, list]
    pseudo: dict[str, list]
    basis_name: str | None
    cart: bool
    charge: int
    spin: int
    groupname: str | None

    def __post_init__(self) -> None:
        checked = {
            "labels": tuple(map(str, self.labels)),
            "positions": _read_only(self.positions),
            "nuclear_exponents": _read_only(self.nuclear_exponents),
            "charge": _only_numbers(self.charge),
            "spin": _only_numbers(self.spin),
        }
        for name in ("shells", "ecp", "pseudo"):
            by_label = getattr(self, name)
            checked[name] = {str(label): _only_numbers(by_label[label]) for label in by_label}
        vars(self).update(checked)

    @classmethod
    def of(cls, mol: Molecule) -> StoredMolecule:
        """Copy a molecule, so that later changes to it do not reach the copy."""
        from pyscf import gto

        return cls(
            labels=tuple(mol.atom_symbol(atom) for atom in range(mol.natm)),
            positions=mol.atom_coords(),
            nuclear_exponents=mol._env[mol._atm[:, gto.PTR_ZETA]],
            shells=mol._basis,
            ecp=mol._ecp,
            pseudo=mol._pseudo,
            basis_name=mol.basis if _is_known_basis(mol.basis) else None,
            cart=bool(mol.cart),
            charge=mol.atom_charges().sum() - mol.nelectron,
            spin=mol.spin,
            groupname=mol.groupname if mol.symmetry else None,
        )

    def built(self) -> Molecule:
        """Build a new, silent PySCF molecule."""
        from pyscf import gto

        mol = gto.Mole()
        mol.atom = list(zip(self.labels, self.positions.tolist(), strict=True))
        mol.unit = "Bohr"
        mol.basis = {}  # PySCF then takes `_basis` as it is, without sorting the shells.
        mol._basis = _copied(self.shells)
        mol.ecp = _copied(self.ecp)
        mol.pseudo = _copied(self.pseudo) or None
        mol.cart = bool(self.cart)
        mol.charge = self.charge
        mol.spin = self.spin
        mol.symmetry = str(self.groupname) if self.groupname else False
        mol.verbose = 0
        mol.build(dump_input=False, parse_arg=False)
        # PySCF chooses the auxiliary basis by this name.
        mol.basis = self.basis_name if _is_known_basis(self.basis_name) else mol._basis
        for atom in np.flatnonzero(self.nuclear_exponents):
            mol.set_nuc_mod(atom, self.nuclear_exponents[atom])
        return mol


class Fragment(NamedTuple):
    """A metal, ligand or monomer: its active orbitals, and their electrons in the SCF."""

    orbitals: tuple[int, ...]
    electrons: int
    unpaired: int


@dataclass(frozen=True, eq=False, repr=False)
class OriginIntegrals:
    """What MC-PDFT needs of the integrals, over the orbitals in which they were first given.

    The two-electron integrals are too many to go with every state, so only their recipe is here.
    """

    ecore: float
    h1: np.ndarray
    ecore_exchange: float  # The part of `ecore` that is the frozen core's exchange,
    h1_exchange: np.ndarray  # and the part of `h1`.
    auxiliary_shells: dict[str, list] | None  # By atom label, if (pq|rs) is fitted.
    first_integral: float  # (00|00), which shows whether the recipe is right.

    def __post_init__(self) -> None:
        vars(self).update(h1=_read_only(self.h1), h1_exchange=_read_only(self.h1_exchange))
        if self.auxiliary_shells is not None:
            vars(self).update(auxiliary_shells=_copied(self.auxiliary_shells))


@dataclass(frozen=True, eq=False, repr=False)
class MolecularOrbitals:
    """The orbitals in which a molecule's integrals were first given, as columns over its AOs."""

    molecule: StoredMolecule
    core: np.ndarray  # Doubly occupied, and outside the Hamiltonian.
    active: np.ndarray
    fragments: tuple[Fragment, ...] = ()  # If the active orbitals were localised on some.
    integrals: OriginIntegrals | None = None  # Format 5 lacks them.

    def __post_init__(self) -> None:
        vars(self).update(core=_read_only(self.core), active=_read_only(self.active))

    @classmethod
    def of(cls, mol: Molecule, core: np.ndarray, active: np.ndarray) -> MolecularOrbitals | None:
        """Keep orbitals with their molecule. Those of a model are over no AOs, and give None."""
        if not mol.natm or not _are_orthonormal(mol, active):
            return None
        return cls(StoredMolecule.of(mol), core, active)

    @cached_property
    def mol(self) -> Molecule:
        """The molecule that users are given. It is built when first read."""
        return self.new_mol()

    def new_mol(self) -> Molecule:
        """Build the molecule afresh, and check that the orbitals are over its AOs."""
        mol = self.molecule.built()
        if not _are_orthonormal(mol, self.active):
            raise InputError(
                "The molecule cannot be built again from its atoms and basis set, as when its "
                "shells were edited after mol.build(). Give the edited shells as mol.basis."
            )
        return mol

    def __reduce__(self) -> tuple[type[MolecularOrbitals], tuple[object, ...]]:
        # Without the built molecule, which PySCF would pickle as text.
        return MolecularOrbitals, tuple(getattr(self, field.name) for field in fields(self))


def _are_orthonormal(mol: Molecule, orbitals: np.ndarray) -> bool:
    if mol.nao != len(orbitals):
        return False
    overlap = orbitals.T @ mol.intor_symmetric("int1e_ovlp") @ orbitals
    return bool(np.abs(overlap - np.eye(len(overlap))).max() < _ORTHONORMALITY)


def _is_known_basis(name: object) -> bool:
    """Whether this is the name of a basis set that comes with PySCF."""
    from pyscf.gto.basis import ALIAS

    return isinstance(name, str) and re.sub("[-_ ]", "", name.lower()) in ALIAS


def _only_numbers(value: object) -> Any:
    """Copy a number, or nested lists of numbers. Anything else is refused."""
    if isinstance(value, list | tuple | np.ndarray):
        return [_only_numbers(item) for item in value]
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    raise ValueError(f"a molecule has a {type(value).__name__} in place of a number")


def _copied(by_label: dict[str, list]) -> dict[str, list]:
    return {label: _only_numbers(nested) for label, nested in by_label.items()}


def _read_only(values: np.ndarray) -> np.ndarray:
    array = np.array(values, dtype=np.float64, order="C")
    array.setflags(write=False)
    return array
