"""Clusters around magnetic centres: one for each centre, and others for the ligands."""

import numpy as np

from tn_cluster.hamiltonian import blocks
from tn_cluster.orbitals import graph
from tn_cluster.orbitals.centres import OpenShells, mean_within
from tn_cluster.orbitals.clusters import Clusters

# An orbital is on a centre's atom if it has these shares of the exchange and of the nearness that
# the centre's orbitals have with each other. Covalent ligands have the first but not the second.
_SHARE_OF_EXCHANGE = 0.5
_SHARE_OF_NEARNESS = 0.85

# Typical values within an atom, for a centre of one orbital. Exchange is in units of (pp|pp).
_ATOMIC_EXCHANGE = 0.04
_ATOMIC_NEARNESS = 0.9

_VALENCE = 0.4
"""In units of (pp|pp). Moving an electron within one shell of an atom costs less."""

_LIGAND_PENALTY = 0.004
"""What each pair in a ligand cluster costs, in units of the ligands' mean (pp|pp)."""

_ROUNDING = 1e-6

_SAME_ORBITAL = 0.7
"""The given orbitals are kept if each has this weight in one cluster."""


def shell_clusters(shells: OpenShells, max_size: int) -> Clusters:
    """Give each centre a cluster with its high-spin occupation, and group the rest by exchange."""
    centres = shells.centres_within(max_size)
    partition = _with_their_atoms(shells, centres, max_size)
    ligands = np.setdiff1d(np.arange(shells.ham.norb), np.concatenate(partition))
    partition += _ligand_clusters(shells, ligands, max_size)

    given = _in_given_orbitals(partition, shells.rotation)
    listed = [sorted(orbitals) for orbitals in given or partition]
    order = sorted(range(len(listed)), key=listed.__getitem__)

    # In the final order, so that the first centre is the one that points up.
    magnetic = [cluster for cluster in order if cluster < len(centres)]
    projections = np.zeros(len(partition), int)
    projections[magnetic] = shells.spin_projections([centres[cluster] for cluster in magnetic])
    electrons = np.array([shells.electrons[orbitals].sum() for orbitals in partition])
    n_alpha = (electrons + projections) // 2
    n_beta = electrons - n_alpha

    weights = shells.exchange
    if given:
        weights = blocks.exchange_integrals(shells.ham.rotated(shells.rotation.T))
    clusters = Clusters(
        [listed[cluster] for cluster in order],
        tuple((int(n_alpha[cluster]), int(n_beta[cluster])) for cluster in order),
        None if given else shells.rotation,
        np.abs(weights),
        "exchange",
    )
    clusters._n_unpaired = len(shells.unpaired)
    return clusters


def _with_their_atoms(
    shells: OpenShells, centres: list[list[int]], max_size: int
) -> list[list[int]]:
    """Add to each centre its atom's filled and empty orbitals, or if too many, its shell's."""
    pulls = np.array([shells.exchange[centre].mean(axis=0) for centre in centres])
    partition = []
    for index, centre in enumerate(centres):
        is_closest = pulls.argmax(axis=0) == index
        joining = np.flatnonzero(is_closest & _is_on_atom(shells, centre) & (shells.electrons != 1))
        room = max_size - len(centre)
        if len(joining) > room:
            costs = np.array(
                [_transfer_energy(shells, centre, orbital) for orbital in joining.tolist()]
            )
            n_valence = np.count_nonzero(costs < _VALENCE * shells.repulsion[centre].mean())
            joining = joining[np.argsort(costs)[: min(room, n_valence)]]
        partition.append(centre + joining.tolist())
    return partition


def _is_on_atom(shells: OpenShells, centre: list[int]) -> np.ndarray:
    """Tell which orbitals lie on a centre's atom."""
    if len(centre) == 1:
        exchange_inside = _ATOMIC_EXCHANGE * shells.repulsion[centre[0]]
        nearness_inside = _ATOMIC_NEARNESS
    else:
        exchange_inside = mean_within(shells.exchange, centre)
        nearness_inside = mean_within(shells.nearness, centre)
    has_exchange = shells.exchange[centre].mean(axis=0) > _SHARE_OF_EXCHANGE * exchange_inside
    is_near = (
        shells.nearness[centre].mean(axis=0) > _SHARE_OF_NEARNESS * nearness_inside - _ROUNDING
    )
    return has_exchange & is_near


def _ligand_clusters(shells: OpenShells, ligands: np.ndarray, max_size: int) -> list[list[int]]:
    """Group orbitals by exchange. Those left alone may then join each other by weaker exchange."""

    def grouped(orbitals: np.ndarray, penalty: float) -> list[list[int]]:
        if not len(orbitals):
            return []
        exchange = shells.exchange[np.ix_(orbitals, orbitals)]
        groups = graph.groups(exchange, max_size, penalty * shells.repulsion[ligands].mean())
        return [orbitals[group].tolist() for group in groups]

    groups = grouped(ligands, _LIGAND_PENALTY)
    alone = np.array([group[0] for group in groups if len(group) == 1])
    return [group for group in groups if len(group) > 1] + grouped(alone, _LIGAND_PENALTY / 10)


def _transfer_energy(shells: OpenShells, centre: list[int], orbital: int) -> float:
    """Find the least cost of moving an electron between a centre and a filled or empty orbital."""
    alpha, beta = np.einsum("spp->sp", shells.fock)
    is_filled = shells.electrons[orbital] == 2
    gaps = beta[centre] - beta[orbital] if is_filled else alpha[orbital] - alpha[centre]
    attraction = shells.coulomb[orbital, centre] - shells.exchange[orbital, centre]
    return float((gaps - attraction).min())


def _in_given_orbitals(partition: list[list[int]], rotation: np.ndarray) -> list[list[int]] | None:
    """List the given orbitals that span nearly the same clusters, if any do."""
    weights = np.array([(rotation[:, orbitals] ** 2).sum(axis=1) for orbitals in partition])
    given = [np.flatnonzero(row > _SAME_ORBITAL).tolist() for row in weights]
    return given if list(map(len, given)) == list(map(len, partition)) else None
