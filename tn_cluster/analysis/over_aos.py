"""States over the atomic orbitals of their molecule: densities, natural orbitals, Molden files."""

import os

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.molecule import MolecularOrbitals
from tn_cluster.network.measure.observables import rdm1
from tn_cluster.network.states import forms
from tn_cluster.network.states.forms import PlainState, StateLike
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.storage.files import replacing, require_writable

_ROUNDING = 1e-12
"""A density with no larger imaginary part is real."""

_HIGHEST_MOLDEN_SHELL = 4


def ao_rdm1s(state: StateLike) -> np.ndarray:
    r"""Compute the α and β densities over the molecule's AOs, with the frozen core included.

    $$
    D^\sigma_\mathrm{AO} = C_\mathrm{core} C_\mathrm{core}^T + C \, D^\sigma C^T
    $$

    C holds the orbitals that the state is written in, and D is the matrix of `rdm1`.

    Parameters
    ----------
    state : state or result
        Of a Hamiltonian that came from a PySCF molecule.

    Returns
    -------
    ndarray, shape (2, nao, nao)
        As PySCF's `mc.make_rdm1s()`, for the normalised state.

    Raises
    ------
    InputError
        If the state has no molecule, or `state` is a result without a wavefunction.

    Examples
    --------
    The Mulliken spin populations of triplet H₂:

    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> mol = gto.M(atom="H 0 0 0; H 0 0 1.5", basis="sto-3g", spin=2, verbose=0)
    >>> ref = tnc.cmf(tnc.Hamiltonian.from_pyscf(mol.ROHF().run()))
    >>> alpha, beta = tnc.ao_rdm1s(ref)
    >>> ((alpha - beta) @ mol.intor("int1e_ovlp")).diagonal().round(6).tolist()
    [1.0, 1.0]
    """
    plain = read_wavefunction(state, "ao_rdm1s")
    source = molecular_source(plain.orbitals, "ao_rdm1s")
    active = source.active @ plain.orbitals.rotation
    densities = _real_if_it_is(rdm1(plain, spin_resolved=True))
    return source.core @ source.core.T + active @ densities @ active.T


def natural_orbitals(state: StateLike, *, core: bool = False) -> tuple[np.ndarray, np.ndarray]:
    r"""Find the natural orbitals of a state, over the molecule's AOs.

    $$
    (D^\alpha + D^\beta) \, u_k = n_k u_k
    $$

    Parameters
    ----------
    state : state or result
        Of a Hamiltonian that came from a PySCF molecule.
    core : bool
        Put the frozen core before the active orbitals, so that together they give the density.

    Returns
    -------
    occupations : ndarray, shape (norb,)
        From 2 to 0, falling.
    mo_coeff : ndarray, shape (nao, norb)
        One orbital in each column.

    Raises
    ------
    InputError
        If the state has no molecule, or `state` is a result without a wavefunction.

    Examples
    --------
    A stretched bond has much of its antibond filled:

    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> mf = gto.M(atom="H 0 0 0; H 0 0 2", basis="sto-3g", verbose=0).RHF().run()
    >>> exact = tnc.cmf(tnc.Hamiltonian.from_pyscf(mf), [[0, 1]])  # One cluster is FCI.
    >>> occupations, mo_coeff = tnc.natural_orbitals(exact)
    >>> occupations.round(2).tolist()
    [1.42, 0.58]
    """
    plain = read_wavefunction(state, "natural_orbitals")
    source = molecular_source(plain.orbitals, "natural_orbitals")
    occupations, mo_coeff = _natural(plain, source)
    return _with_core(occupations, mo_coeff, source) if core else (occupations, mo_coeff)


def to_molden(
    path: str | os.PathLike[str], state_or_ham: StateLike | Hamiltonian, *, core: bool = False
) -> None:
    """Write the natural orbitals of a state, or a Hamiltonian's own orbitals, to a Molden file.

    Such orbitals have no energies, so each is given its number in place of one.

    Parameters
    ----------
    path : str or path
        The file. One that exists is replaced, and stays whole if the writing fails.
    state_or_ham : state, result or Hamiltonian
        A Hamiltonian has no state, so its orbitals are written with the occupation 0.
    core : bool
        Write the frozen core first. A program that builds the density from the file needs it.

    Raises
    ------
    InputError
        If there is no molecule or no wavefunction, or `path` cannot be written. Also if the
        orbitals are complex or the basis set has h functions, which the format cannot hold.

    Examples
    --------
    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> from pyscf.tools import molden
    >>> mf = gto.M(atom="H 0 0 0; H 0 0 2", basis="sto-3g", verbose=0).RHF().run()
    >>> tnc.to_molden("h2.molden", tnc.cmf(tnc.Hamiltonian.from_pyscf(mf), [[0, 1]]))
    >>> molden.load("h2.molden")[3].round(2).tolist()
    [1.42, 0.58]
    """
    from pyscf.tools import molden

    require_writable(path)
    if isinstance(state_or_ham, Hamiltonian):
        source = molecular_source(state_or_ham.orbitals, "to_molden")
        occupations = np.zeros(state_or_ham.norb)
        mo_coeff = source.active @ state_or_ham.orbitals.rotation
    else:
        plain = read_wavefunction(state_or_ham, "to_molden")
        source = molecular_source(plain.orbitals, "to_molden")
        occupations, mo_coeff = _natural(plain, source)
    if core:
        occupations, mo_coeff = _with_core(occupations, mo_coeff, source)

    mol = source.new_mol()
    if np.iscomplexobj(mo_coeff):
        raise InputError(
            "The state's natural orbitals are complex, and a Molden file holds real ones. Take "
            "them from natural_orbitals, and write their real and imaginary parts with PySCF."
        )
    if max(map(mol.bas_angular, range(mol.nbas))) > _HIGHEST_MOLDEN_SHELL:
        raise InputError(
            "The basis set has h functions, and a Molden file ends at g. Write cube files with "
            "pyscf.tools.cubegen, or drop those functions with pyscf.tools.molden.from_mo."
        )
    with replacing(path) as draft:
        molden.from_mo(mol, draft, mo_coeff, occ=occupations)


def read_wavefunction(state: object, caller: str) -> PlainState:
    """Read a state as `forms.read` does, but refuse one that is only a correction."""
    if getattr(state, "_state_is_a_correction", False):
        raise InputError(
            f"{caller} needs a wavefunction, and the state of a {type(state).__name__} is only the "
            "first-order correction to one. Use mrci, or solve the active space with dmrg."
        )
    return forms.read(state, caller)


def molecular_source(orbitals: Orbitals, caller: str) -> MolecularOrbitals:
    """The molecule and AO coefficients behind `orbitals`, or the reason why there are none."""
    if orbitals._source is not None:
        return orbitals._source
    causes = {
        "sites": "these orbitals are the sites of a lattice",
        "integrals": "these integrals came from arrays or an FCIDUMP file, which name none",
        "pyscf": "these orbitals are a PySCF model's, or were saved in a format before 5",
    }
    cause = causes.get(orbitals.origin.partition(":")[0], "a plain quimb MPS names no orbitals")
    raise InputError(
        f"{caller} needs a molecule, but {cause}. Build the Hamiltonian from a molecule, as "
        "Hamiltonian.from_pyscf does."
    )


def _natural(plain: PlainState, source: MolecularOrbitals) -> tuple[np.ndarray, np.ndarray]:
    """The falling occupations, and their orbitals, each with its largest coefficient positive."""
    occupations, rotation = np.linalg.eigh(_real_if_it_is(rdm1(plain)))
    mo_coeff = source.active @ plain.orbitals.rotation @ rotation[:, ::-1]
    largest = mo_coeff[np.abs(mo_coeff).argmax(axis=0), np.arange(plain.norb)]
    return occupations[::-1].clip(0, 2), mo_coeff * (np.abs(largest) / largest)


def _with_core(
    occupations: np.ndarray, mo_coeff: np.ndarray, source: MolecularOrbitals
) -> tuple[np.ndarray, np.ndarray]:
    filled = np.full(source.core.shape[1], 2.0)
    return np.concatenate([filled, occupations]), np.hstack([source.core, mo_coeff])


def _real_if_it_is(density: np.ndarray) -> np.ndarray:
    return density.real if np.abs(density.imag).max() < _ROUNDING else density
