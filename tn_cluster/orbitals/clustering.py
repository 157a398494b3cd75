"""Choosing clusters: automatically, by bond, or by fragment."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from tn_cluster.hamiltonian import Hamiltonian, blocks, hartree_fock
from tn_cluster.hamiltonian.integrals import checked_hamiltonian, with_factors_if_large
from tn_cluster.hamiltonian.pyscf.active_space import active_orbitals
from tn_cluster.orbitals import graph, localise
from tn_cluster.orbitals.centres import open_shells
from tn_cluster.orbitals.clusters import Clusters
from tn_cluster.orbitals.fragments import localised_on_fragments
from tn_cluster.orbitals.known_fragments import known_fragments
from tn_cluster.orbitals.occupations import default_occupations
from tn_cluster.orbitals.shell_clusters import shell_clusters
from tn_cluster.orbitals.weights import (
    OrbitalEntanglement,
    OrbitalWeights,
    measured_weights,
    pair_correlation,
    typical_weight,
)
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.machine.threads import threaded

if TYPE_CHECKING:
    from pyscf.mcscf.casci import CASBase
    from pyscf.scf.hf import SCF

_USUAL_SIZE = 6

# What each pair in a cluster costs, beside a typical weight. It keeps untied orbitals apart.
_PENALTY = 0.025
_PAIR_CORRELATION_PENALTY = 0.01

# Below these cuts the given orbitals are kept, and localised ones are not even tried.
_GOOD_CANONICAL_CUT = 0.02
_GOOD_LOCAL_CUT = 0.3


def find_clusters(
    ham: Hamiltonian,
    max_size: int | None = None,
    *,
    measure: Literal["density", "exchange"] | ArrayLike | OrbitalEntanglement | None = None,
    keep_symmetry: bool = False,
) -> Clusters:
    r"""Group the orbitals into clusters with strong ties inside and weak ones between them.

    With a weight w for each two orbitals and a small penalty λ, it seeks the clusters I with the
    largest

    $$
    \sum_I \sum_{p < q \in I} (w_{pq} - \lambda).
    $$

    Orbitals that are each full or empty in Hartree–Fock, as canonical ones are, are tied by their
    second-order pair correlation. They are tried as they are, and localised into bonds and
    antibonds; the better of the two is kept.

    Open shells come first. Unpaired electrons that Hund's exchange holds together, as on a metal
    ion, get a cluster of their own and its high-spin occupation, whatever Sz `ham` has.

    A Hamiltonian from `active_space`, or from `pi_space` of a stack, knows its metals, ligands and
    monomers. If each fits in a cluster, they are the clusters.

    Parameters
    ----------
    ham : Hamiltonian
    max_size : int, optional
        The most orbitals in a cluster. By default 6, or for such known fragments up to 12.
    measure : {"density", "exchange"}, a matrix, or `entanglement(state)`, optional
        What ties two orbitals: their Hartree–Fock bond order and Fock element (the default for
        local orbitals), their exchange integral, your own weights, or their mutual information.
        With a measure, the orbitals are never localised, and open shells are not looked for.
    keep_symmetry : bool
        Localise only within each irrep, so that the orbitals keep `ham.orbsym`.

    Returns
    -------
    Clusters
        Lists of orbitals, with `.occupations`, `.report()` and `.plot()`.

    Raises
    ------
    InputError
        If `max_size` is not a positive integer, or `measure` does not fit the orbitals.

    Examples
    --------
    Two strong bonds, 0–2 and 1–3, joined by a weak one:

    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 2), (2, 1), (1, 3)], t=[1.0, 0.1, 1.0], u=2.0, nelec=4)
    >>> clusters = tnc.find_clusters(ham, max_size=2)
    >>> clusters
    [[0, 2], [1, 3]]
    >>> clusters.occupations
    ((1, 1), (1, 1))
    """
    ham = checked_hamiltonian(ham, "find_clusters")
    max_size = None if max_size is None else count("max_size", max_size, 1)
    with threaded():
        known = known_fragments(ham, max_size) if measure is None else None
        if known is not None and not (keep_symmetry and _mixes_irreps(known, ham)):
            return known

        max_size = max_size or _USUAL_SIZE
        densities = hartree_fock.mean_field_densities(ham)
        if measure is not None:
            return _by_measure(ham, densities, measure, max_size)

        shells = open_shells(ham, densities, separate_centres=False)
        if shells is not None:
            clusters = shell_clusters(shells, max_size)
            if not (keep_symmetry and _mixes_irreps(clusters, ham)):
                return clusters
        return bonded_clusters(ham, densities, max_size, bool(keep_symmetry))


def _mixes_irreps(clusters: Clusters, ham: Hamiltonian) -> bool:
    return clusters.rotation is not None and len(set(ham.orbsym or ())) > 1


def bonded_clusters(
    ham: Hamiltonian, densities: np.ndarray, max_size: int = 6, keep_symmetry: bool = False
) -> Clusters:
    """Cluster by the bonds of the Hartree–Fock `densities`, with no regard for open shells."""
    if _looks_canonical(ham, densities):
        as_given = _by_pair_correlation(ham, densities, None, max_size)
        is_good = as_given.cut < _GOOD_CANONICAL_CUT
        cut_to_beat = as_given.cut - _GOOD_CANONICAL_CUT
    else:
        as_given = _by_measure(ham, densities, "density", max_size)
        is_good = as_given.cut < _GOOD_LOCAL_CUT
        cut_to_beat = as_given.cut / 3  # The two cuts are of different measures.
    if is_good:
        return as_given

    ham = with_factors_if_large(ham)
    bonds = localise.bonds(ham, densities, keep_symmetry)
    localised = _by_pair_correlation(ham, densities, bonds.rotation, max_size)
    return localised if localised.cut < cut_to_beat else as_given


def bond_clusters(ham: Hamiltonian, virtuals: int = 1, *, max_size: int = 4) -> Clusters:
    r"""Make one cluster of each localised filled orbital and its antibond.

    The filled Hartree–Fock orbitals i are localised after Edmiston and Ruedenberg. The antibond of
    each is the mixture a of empty orbitals with the largest exchange integral:

    $$
    \max \sum_i (ii|ii), \qquad \max_a \, (ia|ia).
    $$

    Parameters
    ----------
    ham : Hamiltonian
    virtuals : int
        The most empty orbitals that join each filled one.
    max_size : int
        The open shells and the other empty orbitals form clusters of up to this size.

    Returns
    -------
    Clusters
        They count the localised orbitals, the filled ones first. `.rotation` leads to those.

    Raises
    ------
    InputError
        If `virtuals` is negative, `max_size` is below one, or either is not an integer.

    Examples
    --------
    Four sites with two strong bonds. Each cluster is a bond and its antibond, with two electrons:

    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], t=[1.0, 0.1, 1.0], u=2.0, nelec=4)
    >>> clusters = tnc.bond_clusters(ham)
    >>> [len(orbitals) for orbitals in clusters]
    [2, 2]
    >>> clusters.occupations
    ((1, 1), (1, 1))
    """
    ham = checked_hamiltonian(ham, "bond_clusters")
    virtuals = count("virtuals", virtuals)
    max_size = count("max_size", max_size, 1)
    with threaded():
        ham = with_factors_if_large(ham)
        densities = hartree_fock.mean_field_densities(ham)
        rotation, bond_of = localise.bonds(ham, densities)
        localised = ham.rotated(rotation)
        densities = rotation.T @ densities @ rotation

        n_filled = min(ham.nelec)
        partition = [np.flatnonzero(bond_of == i)[: 1 + virtuals].tolist() for i in range(n_filled)]
        in_bonds = [orbital for orbitals in partition for orbital in orbitals]
        others = np.setdiff1d(np.arange(ham.norb), in_bonds)
        if len(others):
            exchange = np.abs(blocks.exchange_integrals(localised)[np.ix_(others, others)])
            partition += [others[group].tolist() for group in graph.groups(exchange, max_size, 0.0)]

        weights = pair_correlation(localised, densities)
        occupations = default_occupations(localised, partition, densities)
        return Clusters(partition, occupations, rotation, weights.matrix, weights.name)


def fragment_clusters(
    obj: "SCF | CASBase", fragments: Iterable[Iterable[int]], *, frozen: int = 0
) -> Clusters:
    r"""Make one cluster of each ring or monomer, over `Hamiltonian.from_pyscf(obj, frozen=frozen)`.

    The active orbitals C are localised by their Löwdin populations. Each fragment F has the
    population operator below, where μ counts AOs and S is their overlap. The eigenvectors with the
    largest eigenvalues, over all fragments, are kept and orthogonalised.

    $$
    P^F_{pq} = \sum_{\mu \in F} (S^{1/2} C)_{\mu p} \, (S^{1/2} C)_{\mu q}
    $$

    Parameters
    ----------
    obj : a PySCF SCF, CASCI or CASSCF object
    fragments : list of lists of int
        The atoms of each, counted from 0. Other atoms go with the nearest listed one.
    frozen : int
        The number of lowest orbitals that are left out, as in `Hamiltonian.from_pyscf`.

    Returns
    -------
    Clusters
        They count the localised orbitals, fragment by fragment. `.rotation` leads to those.

    Raises
    ------
    InputError
        If an atom does not exist or is listed twice, or a fragment gets no active orbital.

    Examples
    --------
    Two hydrogen molecules:

    >>> import tn_cluster as tnc
    >>> from pyscf import gto
    >>> mol = gto.M(atom="H 0 0 0; H 0 0 0.74; H 3 0 0; H 3 0 0.74", basis="sto-3g", verbose=0)
    >>> clusters = tnc.fragment_clusters(mol.RHF().run(), [[0, 1], [2, 3]])
    >>> clusters
    [[0, 1], [2, 3]]
    >>> clusters.occupations
    ((1, 1), (1, 1))
    """
    ham = Hamiltonian.from_pyscf(obj, frozen=frozen)
    to_fragments, partition = localised_on_fragments(
        obj.mol, active_orbitals(obj, frozen), fragments
    )
    localised = ham.rotated(to_fragments)
    densities = hartree_fock.mean_field_densities(localised)
    occupations = default_occupations(localised, partition, densities)

    # Within a fragment, natural orbitals are the easiest to read. The fullest come first.
    rotation = to_fragments.copy()
    for orbitals in partition:
        natural = np.linalg.eigh(-densities.sum(0)[np.ix_(orbitals, orbitals)]).eigenvectors
        rotation[:, orbitals] = rotation[:, orbitals] @ natural
    to_natural = to_fragments.T @ rotation
    weights = pair_correlation(ham.rotated(rotation), to_natural.T @ densities @ to_natural)
    return Clusters(partition, occupations, rotation, weights.matrix, weights.name)


def _looks_canonical(ham: Hamiltonian, densities: np.ndarray) -> bool:
    """Tell whether the Hartree–Fock density is nearly diagonal, so that it shows no bonds."""
    squares = (densities**2).sum(0)
    off_diagonal = squares.sum() - squares.trace()
    # A single determinant reaches this limit. An average over a degenerate level stays below it.
    most_off_diagonal = sum(ham.nelec) - squares.trace()
    return bool(off_diagonal < 0.1 * most_off_diagonal + 0.02)


def _by_measure(
    ham: Hamiltonian, densities: np.ndarray, measure: object, max_size: int
) -> Clusters:
    weights = measured_weights(ham, measure, densities)
    return _cut(ham, densities, None, weights, max_size, _PENALTY)


def _by_pair_correlation(
    ham: Hamiltonian, densities: np.ndarray, rotation: np.ndarray | None, max_size: int
) -> Clusters:
    if rotation is not None:
        ham = ham.rotated(rotation)
        densities = rotation.T @ densities @ rotation
    weights = pair_correlation(ham, densities)
    return _cut(ham, densities, rotation, weights, max_size, _PAIR_CORRELATION_PENALTY)


def _cut(
    ham: Hamiltonian,
    densities: np.ndarray,
    rotation: np.ndarray | None,
    weights: OrbitalWeights,
    max_size: int,
    penalty: float,
) -> Clusters:
    """Cut the graph of `weights`. `ham` and `densities` are already in the rotated orbitals."""
    partition = graph.groups(weights.matrix, max_size, penalty * typical_weight(weights.matrix))
    occupations = default_occupations(ham, partition, densities)
    return Clusters(partition, occupations, rotation, weights.matrix, weights.name)
