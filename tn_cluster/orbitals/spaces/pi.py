"""The valence π space of a molecule or an aggregate."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.pyscf.checks import require_converged_scf
from tn_cluster.orbitals.spaces import localised, monomers
from tn_cluster.orbitals.spaces.p_orbitals import POrbitals, p_orbitals
from tn_cluster.runtime.errors import InputError

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.scf.hf import SCF

# An orbital with more than this weight in the span of the p orbitals is a π orbital.
_MOSTLY_PI = 0.5
# The π space misses a p orbital if their overlap has a smaller singular value.
_LEAST_OVERLAP = 0.1


class _SortedOrbitals(NamedTuple):
    """Orbitals as columns over AOs, by falling weight in the span of the p orbitals."""

    columns: np.ndarray
    pi_weights: np.ndarray


def pi_space(
    mf: "SCF",
    *,
    per_monomer: int | Sequence[int] | None = None,
    fragments: Iterable[Iterable[int]] | None = None,
) -> Hamiltonian:
    r"""Build the Hamiltonian over the localised π orbitals of a molecule, with the σ core frozen.

    In a flat molecule, each atom beyond helium brings its valence p orbital along the normal. In
    any other, each unsaturated atom brings the one across its own bonds, and so does each atom
    beside it that has a lone pair.

    The space is the occupied orbitals that these span, and the virtual ones that overlap them most,
    up to one for each p orbital. So it holds the SCF determinant exactly. The p orbitals are
    projected on it and Löwdin-orthogonalised; in a minimal basis that gives the Löwdin p_z.

    With C the orbitals of that space and M their overlap with the p orbitals, the result is

    $$
    C_\pi = C \, M \, (M^T M)^{-1/2}.
    $$

    Parameters
    ----------
    mf : pyscf.scf.hf.RHF
        A converged RHF or ROHF object, in any orientation and basis.
    per_monomer : int or list of int, optional
        How many orbitals each monomer keeps: its singly filled ones, and then evenly its highest
        filled and its lowest empty ones. By default it keeps all.
    fragments : list of lists of int, optional
        The atoms of each monomer, counted from 0. Other atoms go with the nearest listed one. By
        default each separate molecule is one.

    Returns
    -------
    Hamiltonian
        One orbital for each π atom, in the order of the atoms, with neighbours in phase. With
        `per_monomer`, each monomer's own orbitals by rising energy. The monomers of a stack are
        the clusters that `cmf` takes.

    Raises
    ------
    InputError
        If the molecule is linear or saturated, holds a metal, or has an unpaired σ electron. If a
        monomer cannot keep `per_monomer` orbitals.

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
    p = p_orbitals(mf.mol)
    monomer_of_atom = monomers.monomer_of_each_atom(mf.mol, p.atoms, fragments)
    n_monomers = monomer_of_atom.max() + 1
    counts = None if per_monomer is None else monomers.checked_counts(per_monomer, n_monomers)
    ao_with_p, p_with_p = _p_overlaps(mf.mol, p)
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
    n_virtual = max(len(p.atoms) - n_pairs - len(unpaired.pi_weights), 0)
    core = closed.columns[:, n_pairs:]
    spaces = {
        2: closed.columns[:, :n_pairs],
        1: unpaired.columns,
        0: virtual.columns[:, :n_virtual],
    }
    valence = np.hstack(list(spaces.values()))

    left, overlaps, right = np.linalg.svd(valence.T @ ao_with_p)
    if valence.shape[1] != len(p.atoms) or overlaps.min() < _LEAST_OVERLAP:
        raise InputError(
            "The orbitals do not span a valence p orbital on every π atom. Use a basis with p "
            "functions on each atom beyond helium."
        )
    if counts is not None:
        shells = localised.localised_shells(localised.Populations(mf.mol), spaces, monomer_of_atom)
        frozen, kept = monomers.frontier_shells(mf, shells, counts)
        return localised.hamiltonian_over(mf, np.hstack([core, *frozen]), kept)

    atomic = valence @ left @ right
    ham = Hamiltonian.from_pyscf(mf, np.hstack([core, atomic]), frozen=core.shape[1])
    if fragments is None and (p.is_flat or n_monomers == 1):
        return ham
    electrons = np.repeat(list(spaces), [columns.shape[1] for columns in spaces.values()])
    weights = (left @ right).T ** 2
    owners = monomer_of_atom[p.atoms]
    known = monomers.atomic_fragments(owners, weights @ electrons, weights @ (electrons == 1))
    return localised.with_fragments(ham, known)


def _p_overlaps(mol: "Mole", orbitals: POrbitals) -> tuple[np.ndarray, np.ndarray]:
    """Compute ⟨AO|p⟩ and ⟨p|p⟩, for these valence p orbitals."""
    from pyscf import gto

    atoms = sorted(set(orbitals.atoms))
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
    p = np.zeros((reference.nao, len(orbitals.atoms)))
    for column, atom in enumerate(orbitals.atoms):
        rows = functions[atoms.index(atom)][-3:]  # The outermost shell's x, y and z.
        p[rows, column] = orbitals.directions[column]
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
