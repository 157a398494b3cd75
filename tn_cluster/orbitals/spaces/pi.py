"""The valence π space of a planar molecule."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.pyscf.checks import require_converged_scf
from tn_cluster.runtime.errors import InputError

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.scf.hf import SCF

# How far, in Å, an atom may lie from the plane. Optimised geometries are flat to about 1e-3.
_FLATNESS = 0.02
# Atomic numbers of the elements whose valence shell is p: B–Ne, Al–Ar, Ga–Kr and In–Xe.
_P_BLOCK = frozenset((*range(5, 11), *range(13, 19), *range(31, 37), *range(49, 55)))
# An orbital with more than this weight in the span of the p orbitals is a π orbital.
_MOSTLY_PI = 0.5
# The π space misses a p orbital if their overlap has a smaller singular value.
_LEAST_OVERLAP = 0.1


class _SortedOrbitals(NamedTuple):
    """Orbitals as columns over AOs, by falling weight in the span of the p orbitals."""

    columns: np.ndarray
    pi_weights: np.ndarray


def pi_space(mf: "SCF") -> Hamiltonian:
    r"""Build the Hamiltonian over the localised π orbitals of a planar molecule, σ core frozen.

    Each atom beyond helium brings its valence p orbital along the normal to the plane. The
    space is the occupied orbitals that these span, and the virtual ones that overlap them most,
    up to one orbital for each atom. So it holds the SCF determinant exactly. The p orbitals are
    projected on it and Löwdin-orthogonalised; in a minimal basis that gives the Löwdin p_z.

    With C the orbitals of that space and M their overlap with the p orbitals, the result is

    $$
    C_\pi = C \, M \, (M^T M)^{-1/2}.
    $$

    Parameters
    ----------
    mf : pyscf.scf.hf.RHF
        A converged RHF or ROHF object, in any orientation and basis.

    Returns
    -------
    Hamiltonian
        One orbital for each π atom, in the order of the atoms, all with the same phase.

    Raises
    ------
    InputError
        If the molecule is linear or not planar, holds a metal, or has an unpaired σ electron.

    Examples
    --------
    Ethylene has two π electrons in two orbitals:

    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> atoms = "C 0 0 .67; C 0 0 -.67; H 0 .9 1.2; H 0 -.9 1.2; H 0 .9 -1.2; H 0 -.9 -1.2"
    >>> ham = tnc.pi_space(gto.M(atom=atoms, basis="sto-3g", verbose=0).RHF().run())
    >>> ham.norb, ham.nelec
    (2, (1, 1))
    """
    require_converged_scf(mf)
    if not np.isin(mf.mo_occ, (0, 1, 2)).all():
        raise InputError("The SCF object has fractional occupations; run it without smearing.")
    normal = _normal(mf.mol)
    atoms = _pi_atoms(mf.mol)
    ao_with_p, p_with_p = _p_overlaps(mf.mol, atoms, normal)
    ao_with_orthonormal_p = ao_with_p @ np.linalg.inv(np.linalg.cholesky(p_with_p)).T

    closed = _sorted_by_pi_weight(mf.mo_coeff[:, mf.mo_occ == 2], ao_with_orthonormal_p)
    unpaired = _sorted_by_pi_weight(mf.mo_coeff[:, mf.mo_occ == 1], ao_with_orthonormal_p)
    virtual = _sorted_by_pi_weight(mf.mo_coeff[:, mf.mo_occ == 0], ao_with_orthonormal_p)
    if (unpaired.pi_weights < _MOSTLY_PI).any():
        raise InputError(
            "An unpaired electron is not in a valence π orbital, so the σ core cannot be frozen. "
            "Converge a π state, or choose the orbitals with Hamiltonian.from_pyscf."
        )
    n_pairs = np.count_nonzero(closed.pi_weights > _MOSTLY_PI)
    n_virtual = len(atoms) - n_pairs - len(unpaired.pi_weights)
    core = closed.columns[:, n_pairs:]
    valence = np.hstack(
        [closed.columns[:, :n_pairs], unpaired.columns, virtual.columns[:, :n_virtual]]
    )

    left, overlaps, right = np.linalg.svd(valence.T @ ao_with_p)
    if len(overlaps) != len(atoms) or overlaps.min() < _LEAST_OVERLAP:
        raise InputError(
            "The orbitals do not span a valence p orbital on every π atom. Use a basis with p "
            "functions on each atom beyond helium."
        )
    localised = valence @ left @ right
    return Hamiltonian.from_pyscf(mf, np.hstack([core, localised]), frozen=core.shape[1])


def _normal(mol: "Mole") -> np.ndarray:
    """Find the unit normal to the plane of the molecule."""
    if mol.natm < 3:
        raise InputError(
            "A molecule of fewer than three atoms is linear, so it has no one π direction. "
            "Choose the orbitals with Hamiltonian.from_pyscf."
        )
    positions = mol.atom_coords(unit="Angstrom")
    positions = positions - positions.mean(axis=0)
    axes = np.linalg.svd(positions).Vh  # Along the molecule, across it, and out of its plane.
    _, width, height = np.abs(axes @ positions.T)
    if width.max() < _FLATNESS:
        raise InputError(
            "The molecule is linear, so it has no one π direction. Choose the orbitals with "
            "Hamiltonian.from_pyscf."
        )
    if height.max() > _FLATNESS:
        atom = int(height.argmax())
        raise InputError(
            f"The molecule is not planar: atom {atom} ({mol.atom_symbol(atom)}) lies "
            f"{height[atom]:.3f} Å from the best plane, and the limit is {_FLATNESS} Å. Flatten "
            "it, or choose the orbitals with Hamiltonian.from_pyscf."
        )
    normal = axes[2]
    return normal * np.sign(normal[np.abs(normal).argmax()])


def _pi_atoms(mol: "Mole") -> list[int]:
    """List the atoms beyond helium, if each has a valence p orbital."""
    from pyscf import gto

    numbers = [gto.charge(mol.atom_symbol(atom)) for atom in range(mol.natm)]  # Ghosts have 0.
    atoms = [atom for atom, number in enumerate(numbers) if number > 2]
    for atom in atoms:
        if numbers[atom] not in _P_BLOCK:
            raise InputError(
                f"Atom {atom} ({mol.atom_symbol(atom)}) is not a p-block element up to xenon, so "
                "it has no valence p orbital. Choose the orbitals with Hamiltonian.from_pyscf."
            )
    if not atoms:
        raise InputError(
            "The molecule has no atom beyond helium, so it has no π orbitals. Use "
            "Hamiltonian.from_pyscf."
        )
    return atoms


def _p_overlaps(mol: "Mole", atoms: list[int], normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute ⟨AO|p⟩ and ⟨p|p⟩, for the valence p orbital of each atom along `normal`."""
    from pyscf import gto

    reference = gto.M(
        atom=[(mol.atom_pure_symbol(atom), mol.atom_coord(atom)) for atom in atoms],
        unit="Bohr",
        basis="minao",
        cart=mol.cart,
        spin=None,
        verbose=0,
    )
    functions = _p_functions(reference)
    given_by_atom = _p_functions(mol)
    given = [given_by_atom[atom] for atom in atoms]
    is_minimal = list(map(len, given)) == list(map(len, functions))
    # A minimal basis is its own reference. Under a core potential, the same count is a split one.
    if is_minimal and not any(map(mol.atom_nelec_core, atoms)):
        reference = mol
        functions = given
    p = np.zeros((reference.nao, len(atoms)))
    for column, rows in enumerate(functions):
        p[rows[-3:], column] = normal  # The outermost shell's x, y and z.
    ao_with_p = gto.intor_cross("int1e_ovlp", mol, reference) @ p
    return ao_with_p, p.T @ reference.intor("int1e_ovlp") @ p


def _p_functions(mol: "Mole") -> list[list[int]]:
    """List the indices of the p functions on each atom."""
    functions: list[list[int]] = [[] for _ in range(mol.natm)]
    for index, (atom, _, shell, _) in enumerate(mol.ao_labels(fmt=False)):
        if shell.endswith("p"):
            functions[atom].append(index)
    return functions


def _sorted_by_pi_weight(mo: np.ndarray, ao_with_orthonormal_p: np.ndarray) -> _SortedOrbitals:
    """Rotate the orbitals `mo` among themselves, so that each is as purely π or σ as can be."""
    mo = np.asarray(mo)
    overlap = mo.T @ ao_with_orthonormal_p
    weights, rotation = np.linalg.eigh(overlap @ overlap.T)
    return _SortedOrbitals(mo @ rotation[:, ::-1], weights[::-1])
