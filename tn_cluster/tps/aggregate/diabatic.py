"""Diabatic states, and the effective Hamiltonian between them.

A diabatic state is a product of the monomers' own eigenstates in the mean field, coupled to a total
spin. For each spin, as many are chosen as it has roots. The roots' projections on them are made
orthonormal by Löwdin's method, U, and des Cloizeaux's effective Hamiltonian is U E Uᵀ. It is
symmetric, and has the roots' energies. All other states are folded into its elements.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector
from tn_cluster.clusters.basis.partition import FockConfiguration
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.sigma.unfolding import Unfolding
from tn_cluster.clusters.spin.coupling import path_spins, spins_of
from tn_cluster.tps.aggregate.character import CHARACTERS
from tn_cluster.tps.problem import Solution

_SMALLEST_CANDIDATE = 1e-5
"""A product with less weight in every root is not considered."""

_LETTERS = ("S", "D", "T", "Q", "Q", "Sx", "Sp", "O", "N")
"""By 2S. A quartet has an odd number of electrons, and a quintet an even one."""


class DiabaticState(NamedTuple):
    """One product of monomer states."""

    label: str
    spin: int
    character: str
    weight: float  # How much of it lies in the roots.


class Model(NamedTuple):
    """The diabatic states of one spin, by rising energy, and its roots over them."""

    states: list[DiabaticState]
    mixing: np.ndarray  # (diabatic state, root), orthogonal.


def diabatic_model(monomers: ClusterBasis, reference: FockConfiguration, roots: Solution) -> Model:
    """Choose the products that span `roots` best. `monomers` holds eigenstates of the F_I."""
    assert roots.spin is not None
    candidates = _candidates(monomers, roots)
    projections = _projections(monomers, candidates, roots)
    n_roots = len(roots.energies)
    projections = np.pad(projections, ((0, 0), (0, n_roots)))  # In case there are too few.
    # Pivoting takes the largest projection first, and then what is largest outside those so far.
    chosen = scipy.linalg.qr(projections.round(9), mode="r", pivoting=True)[1][:n_roots]
    left, _, right = np.linalg.svd(projections[:, chosen].T)
    mixing = left @ right
    order = np.argsort((mixing**2 @ roots.energies).round(9), kind="stable")

    rows = candidates.spread(np.arange(len(candidates)))
    states: list[DiabaticState] = []
    for column in chosen[order]:
        if column >= candidates.dim:
            states.append(DiabaticState(f"other {len(states)}", roots.spin, CHARACTERS[-1], 0.0))
            continue
        fock = tuple(map(tuple, candidates.occupations[rows[column]].tolist()))
        numbers = candidates.states[rows[column]].tolist()
        ranks = [_rank(monomers, *each) for each in zip(enumerate(fock), numbers, strict=True)]
        label = _label(reference, fock, ranks) + _via(fock, roots.spin, candidates.paths()[column])
        weight = float(np.square(projections[:, column]).sum())
        states.append(DiabaticState(label, roots.spin, _character(reference, fock, ranks), weight))
    return Model(states, mixing[order])


def _overlaps(monomers: ClusterBasis, roots: Solution, key: ClusterSector) -> np.ndarray:
    """Find ⟨state of the roots' basis|monomer state⟩ in one sector."""
    if not monomers.size(key):
        return np.zeros((roots.basis.size(key), 1))
    return roots.basis[key].vectors.T @ monomers[key].vectors


def _candidates(monomers: ClusterBasis, roots: Solution) -> TPSSpace:
    """List the tuples of monomer states that have some weight in a root."""
    leading = roots.trimmed(_SMALLEST_CANDIDATE)
    space = leading.space
    vectors = leading.vectors
    for cluster in range(len(monomers.local)):
        unfolding = Unfolding(space, cluster)
        matrices = [
            _overlaps(monomers, roots, (cluster, sector))[used]
            for sector, used in unfolding.sectors.items()
        ]
        space, vectors = unfolding.rotated(vectors, matrices, _SMALLEST_CANDIDATE)
    largest_first = np.argsort(-space.weights(vectors).sum(axis=0).round(9), kind="stable")
    return space[largest_first[: 10 * len(vectors) + 50]]


def _projections(monomers: ClusterBasis, candidates: TPSSpace, roots: Solution) -> np.ndarray:
    """Project the roots on the candidates with nothing dropped, as (root, coupled state)."""
    space = roots.space
    projections = np.zeros((len(roots.vectors), candidates.dim))
    overlaps: dict[ClusterSector, np.ndarray] = {}
    for members in candidates.focks.members():
        fock = candidates.occupations[members[0]]
        (rows,) = np.nonzero((space.occupations == fock).all(axis=(1, 2)))
        factors = np.ones((len(members), len(rows)))
        for cluster, sector in enumerate(map(tuple, fock.tolist())):
            key = (cluster, sector)
            if key not in overlaps:
                overlaps[key] = _overlaps(monomers, roots, key)
            between = np.ix_(space.states[rows, cluster], candidates.states[members, cluster])
            factors *= overlaps[key][between].T
        by_path = roots.vectors[:, space.columns(rows)].reshape(len(projections), len(rows), -1)
        projections[:, candidates.columns(members)] = (factors @ by_path).reshape(len(by_path), -1)
    return projections


def _rank(monomers: ClusterBasis, key: ClusterSector, state: int) -> int:
    """Count the monomer's states of the same electrons and spin that lie below this one."""
    order = np.argsort(monomers[key].energies.round(6), kind="stable")
    return int(np.flatnonzero(order == state)[0])


def _label(reference: FockConfiguration, fock: FockConfiguration, ranks: Sequence[int]) -> str:
    """Name the monomers that are excited, charged or have a spin, like `D0+[0] D1-[2]`."""
    names = []
    for cluster, (own, sector, rank) in enumerate(zip(reference, fock, ranks, strict=True)):
        spin = sector[0] - sector[1]
        if sector == own and rank == spin == 0:
            continue
        charge = sum(own) - sum(sector)
        first_spin = own[0] - own[1] if charge == 0 else sum(sector) % 2
        letter = _LETTERS[spin] if spin < len(_LETTERS) else f"M{spin + 1}_"
        signs = "+" * charge + "-" * -charge
        names.append(f"{letter}{rank + (spin != first_spin)}{signs}[{cluster}]")
    return " ".join(names) or "S0"


def _via(fock: FockConfiguration, spin: int, path: int) -> str:
    """Name the spins on the way, where three or more monomers can couple in several ways."""
    spins = spins_of(np.array(fock))
    paths = path_spins(tuple(spins.tolist()), spin)
    if len(paths) == 1:
        return ""
    on_the_way = paths[path][np.flatnonzero(spins)[1:-1]]
    return " via " + ", ".join(str(Fraction(int(twos), 2)) for twos in on_the_way)


def _character(reference: FockConfiguration, fock: FockConfiguration, ranks: Sequence[int]) -> str:
    unexcited, local, charge_transfer, multi_exciton = CHARACTERS
    if list(map(sum, fock)) != list(map(sum, reference)):
        return charge_transfer
    n_excited = sum(a != b or rank > 0 for a, b, rank in zip(fock, reference, ranks, strict=True))
    return (unexcited, local, multi_exciton)[min(n_excited, 2)]
