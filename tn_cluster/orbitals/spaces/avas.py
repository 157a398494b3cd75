"""The active space of some atomic valence orbitals (AVAS), localised on fragments."""

import warnings
from collections.abc import Iterable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian, checks
from tn_cluster.hamiltonian.pyscf.aliases import Molecule, SCFObject
from tn_cluster.hamiltonian.pyscf.checks import MAX_GRADIENT, require_restricted
from tn_cluster.orbitals.fragments import fragment_of_each_atom
from tn_cluster.orbitals.spaces import bonding, localised, reference
from tn_cluster.orbitals.spaces.localised import Populations, Shell
from tn_cluster.orbitals.spaces.reference import AtomicOrbital
from tn_cluster.runtime.errors import ConvergenceWarning, InputError

_CLEAR_GAP = 0.1
"""The weights on the two sides of the cut should differ by this much."""

_SHOWN_AT_CUT = 3

_LEAST_SECOND_SHELL = 0.2
"""The virtual orbitals must hold this share of each orbital of a second shell."""

_RADICAL = 0.5
"""A fragment with more of a singly filled orbital is a cluster even if no label names it."""


class _Projection(NamedTuple):
    """The SCF's orbitals, rotated so that each is inside or outside the active space."""

    core: np.ndarray
    active: dict[int, np.ndarray]  # By the electrons in each orbital.
    virtual: np.ndarray


def active_space(
    mf: SCFObject,
    labels: str | Iterable[str],
    *,
    threshold: float = 0.2,
    second_shell: bool = False,
    fragments: Iterable[Iterable[int]] | None = None,
) -> Hamiltonian:
    r"""Build the Hamiltonian over the orbitals that AO labels name, localised on fragments.

    PySCF's AVAS diagonalises the projector on the labelled atomic orbitals χ, with overlap σ, among
    the filled orbitals and among the empty ones:

    $$
    P = \sum_{\mu\nu} |\chi_\mu\rangle \, (\sigma^{-1})_{\mu\nu} \, \langle\chi_\nu|
    $$

    The eigenvectors with weights above `threshold` are active, and so is every singly filled
    orbital. They are localised on the metals, ligands and monomers, which `cmf` takes as clusters.

    Parameters
    ----------
    mf : RHF, ROHF, UHF, RKS, ROKS or UKS
        An object that has been run, with or without density fitting, X2C and core potentials. An
        unrestricted one gives its natural orbitals. For coupled metals, high spin is the safest.
    labels : str or list of str
        As in PySCF: "Fe 3d", "C 2pz", or "3 O 2p" for atom 3 alone. Beside "O 2p", the label
        "O 3p" adds its second shell: an empty, correlating orbital for each. One string may hold
        several labels, with commas between them.
    threshold : float
        The least weight of an active orbital, between 0 and 1.
    second_shell : bool
        Add the second shell of every labelled d or f orbital.
    fragments : list of lists of int, optional
        The atoms of each cluster, counted from 0. Other atoms go with the nearest listed one. By
        default each metal atom is one, and so is each molecule that is left without the metals.

    Returns
    -------
    Hamiltonian
        Its orbitals come fragment by fragment, the fullest first. It has the Sz of `mf`.

    Raises
    ------
    InputError
        If a label matches no orbital, or the basis set has no second shell. If `mf` has not been
        run, or is GHF, periodic, solvated or smeared.
    MemoryBudgetError
        If the integrals would not fit. None have been computed then.

    Warns
    -----
    ConvergenceWarning
        If the SCF is not converged, or the weights have no clear gap at `threshold`.

    Examples
    --------
    The 2p shells of two distant nitrogen atoms, each a quartet:

    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> mol = gto.M(atom="N 0 0 0; N 0 0 3", basis="sto-3g", spin=6, verbose=0)
    >>> ham = tnc.active_space(mol.ROHF().run(), ["N 2p"])
    >>> ref = tnc.cmf(ham)
    >>> ref.clusters, ref.occupations
    (((0, 1, 2), (3, 4, 5)), ((3, 0), (3, 0)))
    """
    threshold = checks.real_number(threshold, "threshold")
    if not 0 < threshold < 1:
        raise InputError(f"threshold is {threshold}; give a weight between 0 and 1, such as 0.2.")
    restricted = _restricted(mf)
    mol = restricted.mol
    atomic = reference.reference_molecule(mol)
    chosen, doubled = reference.labelled_orbitals(mol, atomic, labels)
    if second_shell:
        doubled = sorted({*doubled, *_d_and_f(chosen)})
    given = None if fragments is None else fragment_of_each_atom(mol, fragments)
    _warn_if_unconverged(mf)

    # 1. Project the filled and the empty orbitals on the labelled ones.
    projection = _projected(restricted, atomic, chosen, threshold)

    # 2. Localise the active ones on the fragments, and then on atoms.
    populations = Populations(mol)
    fragment_of_atom = given
    if fragment_of_atom is None:
        fragment_of_atom = _fragments(mol, populations, chosen, projection.active[1])
    shells = localised.localised_shells(populations, projection.active, fragment_of_atom)
    shells = [localised.on_atoms(mol, populations, shell) for shell in shells]
    if doubled:
        shells += _second_shells(mol, doubled, projection.virtual, fragment_of_atom)
    empty = set(fragment_of_atom.tolist()) - {shell.fragment for shell in shells}
    if given is not None and empty:
        raise InputError(f"No active orbital lies mainly on fragment {min(empty)}; leave it out.")

    # 3. Transform the integrals.
    return localised.hamiltonian_over(restricted, projection.core, shells)


def _restricted(mf: SCFObject) -> SCFObject:
    """Copy `mf` with one set of orbitals: those with 2 electrons, then with 1, then with 0."""
    from pyscf.scf.uhf import UHF

    is_unrestricted = isinstance(mf, UHF) and not hasattr(mf.mol, "lattice_vectors")
    if not is_unrestricted:
        require_restricted(mf)
    if mf.mo_coeff is None or mf.mo_occ is None:
        raise InputError(f"The {type(mf).__name__} object has not been run; call its run() first.")
    if not mf.mol.natm or np.shape(mf.mo_coeff)[-2] != mf.mol.nao:
        raise InputError("The SCF object's orbitals are not over the AOs of a molecule.")
    if not np.isin(mf.mo_occ, (0, 1, 2)).all():
        raise InputError("The SCF object has fractional occupations; run it without smearing.")

    if is_unrestricted:
        restricted = mf.to_rhf()
        require_restricted(restricted)
        occupations, mo = _natural_orbitals(mf)
    else:
        restricted = mf.copy()
        occupations, mo = np.asarray(mf.mo_occ), np.asarray(mf.mo_coeff)
    order = np.argsort(-occupations, kind="stable")
    restricted.mo_coeff = mo[:, order]
    restricted.mo_occ = occupations[order]
    return restricted


def _natural_orbitals(mf: SCFObject) -> tuple[np.ndarray, np.ndarray]:
    """Find UHF's natural orbitals, and round their occupations.

    A broken-symmetry pair has 1 + s and 1 − s electrons, so rounding keeps their sum.
    """
    alpha, beta = map(np.asarray, mf.mo_coeff)
    overlap = alpha.T @ mf.get_ovlp() @ beta
    density = np.diag(mf.mo_occ[0]) + overlap * mf.mo_occ[1] @ overlap.T
    occupations, rotation = np.linalg.eigh(density)
    return 1 + np.rint((occupations - 1).round(8)), alpha @ rotation


def _warn_if_unconverged(mf: SCFObject) -> None:
    if mf.converged:
        return
    gradient = np.linalg.norm(mf.get_grad(np.asarray(mf.mo_coeff), np.asarray(mf.mo_occ)))
    if not gradient < MAX_GRADIENT:
        warnings.warn(
            f"The {type(mf).__name__} object is not converged: its orbital gradient is "
            f"{gradient:.1e}, so the core and the active space may be poor. Raise its max_cycle, "
            "or use mf.newton().run().",
            ConvergenceWarning,
            stacklevel=3,
        )


def _projected(
    mf: SCFObject, atomic: Molecule, chosen: list[AtomicOrbital], threshold: float
) -> _Projection:
    """Run PySCF's AVAS, with every singly filled orbital kept."""
    from pyscf.mcscf.avas import AVAS

    n_filled = np.count_nonzero(mf.mo_occ == 2)
    n_unpaired = np.count_nonzero(mf.mo_occ == 1)
    mol = mf.mol.copy()
    mol.spin = n_unpaired  # AVAS counts the singly filled orbitals by this.
    mol.copy = atomic.copy  # Its reference is a copy of `mol`, and must not be Cartesian.
    orbitals = SimpleNamespace(
        mol=mol, mo_coeff=mf.mo_coeff, mo_occ=mf.mo_occ, mo_energy=None, stdout=mf.stdout, verbose=0
    )
    numbers = [orbital.number for orbital in chosen]
    avas = AVAS(orbitals, numbers, threshold, atomic.basis, False, 3, canonicalize=False)
    norb, n_electrons, mo = avas.kernel()
    _check_cut(np.concatenate([avas.occ_weights, avas.vir_weights]), threshold, norb)

    n_core = n_filled - (n_electrons - n_unpaired) // 2
    ends = [n_core, n_filled, n_filled + n_unpaired, n_core + norb]
    core, filled, unpaired, empty, virtual = np.split(mo, ends, axis=1)
    return _Projection(core, {2: filled, 1: unpaired, 0: empty}, virtual)


def _check_cut(weights: np.ndarray, threshold: float, norb: int) -> None:
    """Refuse an empty space, and warn if nearly equal weights lie on both sides of the cut."""
    if not norb:
        raise InputError(
            f"No orbital has a weight above threshold={threshold} on these labels; the largest is "
            f"{weights.max():.3f}. Lower the threshold."
        )
    kept = np.sort(weights[weights >= threshold])[:_SHOWN_AT_CUT][::-1]
    dropped = np.sort(weights[weights < threshold])[::-1][:_SHOWN_AT_CUT].clip(min=0)
    if len(dropped) and kept[-1] - dropped[0] < _CLEAR_GAP:
        above, below = (", ".join(f"{weight:.3f}" for weight in side) for side in (kept, dropped))
        warnings.warn(
            f"The projection has no clear gap at threshold={threshold}: the occupations of the "
            f"labelled orbitals at the cut are {above} (active) and {below} (left out). Move the "
            "threshold, or also label the orbitals that these are bonded to.",
            ConvergenceWarning,
            stacklevel=4,
        )


def _fragments(
    mol: Molecule, populations: Populations, chosen: list[AtomicOrbital], unpaired: np.ndarray
) -> np.ndarray:
    """Number each atom's fragment. One with no label and no radical joins the nearest other."""
    fragment_of_atom = bonding.natural_fragments(mol)
    shares = np.linalg.eigvalsh(populations.operators(unpaired, fragment_of_atom))
    is_radical = shares.max(axis=1, initial=0) > _RADICAL
    atoms = [orbital.atom for orbital in chosen]
    atoms += np.flatnonzero(is_radical[fragment_of_atom]).tolist()
    return bonding.merged_into(mol, fragment_of_atom, atoms)


def _d_and_f(chosen: list[AtomicOrbital]) -> list[AtomicOrbital]:
    orbitals = [orbital for orbital in chosen if orbital.shell[-1] in "df"]
    if not orbitals:
        raise InputError(
            'second_shell needs a label of d or f orbitals, such as "Fe 3d". For the second shell '
            'of others, add its label, as in "O 2p" and "O 3p".'
        )
    return orbitals


def _second_shells(
    mol: Molecule, first: list[AtomicOrbital], virtual: np.ndarray, fragment_of_atom: np.ndarray
) -> list[Shell]:
    """Find the virtual orbitals closest to a second shell of each orbital in `first`."""
    overlaps = virtual.T @ reference.second_shell_overlaps(mol, first)
    if len(overlaps) < len(first) or np.linalg.norm(overlaps, -2) ** 2 < _LEAST_SECOND_SHELL:
        names = dict.fromkeys(f"{mol.atom_symbol(ao.atom)} {ao.shell}" for ao in first)
        raise InputError(
            f"The virtual orbitals hold no second shell for each orbital of {', '.join(names)}. "
            "Use a basis set that splits these, such as def2-SVP, or leave the second shell out."
        )
    left, _, right = np.linalg.svd(overlaps, full_matrices=False)
    columns = virtual @ left @ right
    owners = fragment_of_atom[[orbital.atom for orbital in first]]
    return [Shell(owner, 0, columns[:, owners == owner]) for owner in np.unique(owners).tolist()]
