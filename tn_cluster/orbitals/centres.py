"""Magnetic centres: the unpaired electrons that Hund's exchange holds together."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations

import numpy as np
from scipy.sparse.csgraph import connected_components

from tn_cluster.hamiltonian import Hamiltonian, blocks
from tn_cluster.hamiltonian.hartree_fock import coulomb_exchange_of
from tn_cluster.orbitals import graph, high_spin, localise

_LEAST_HUND = 0.01
"""In units of (pp|pp). Exchange is 0.03 to 0.06 within an atom, and about 0.001 between two."""

_SHARE_OF_STRONGEST = 0.25
"""Within a centre, no coupling that counts is weaker than this share of an orbital's strongest."""

_BONDING_HOPPING = 0.2
"""In units of the cost of moving an electron. Two centres with more hopping have a bond."""

# So do two centres that both have this share of their Hund's exchange with one filled orbital,
_BOND_EXCHANGE = 0.7
_BOND_NEARNESS = 0.65  # and are both this near it.

_SPREAD_WITHIN_ATOM = 0.25
"""The pairs of one atom's orbitals differ in nearness by less than this."""

_SHARED = 0.1
"""An orbital with this share of its Hund's exchange on a second centre lies on both."""

_MOST_PERMUTED = 6
"""Up to this many centres, every arrangement of their spins is tried."""


@dataclass(frozen=True, eq=False)
class OpenShells:
    """The lowest high-spin determinant, in localised orbitals."""

    ham: Hamiltonian  # In those orbitals.
    rotation: np.ndarray  # Their columns over the given ones.
    electrons: np.ndarray  # 2, 1 or 0 in each.

    @cached_property
    def unpaired(self) -> np.ndarray:
        """The singly filled orbitals."""
        return np.flatnonzero(self.electrons == 1)

    @cached_property
    def fock(self) -> np.ndarray:
        """The Fock matrices of α and β."""
        densities = np.array([np.diag(self.electrons > n) for n in (0, 1)], float)
        return self.ham.h1 + coulomb_exchange_of(self.ham, densities)

    @cached_property
    def repulsion(self) -> np.ndarray:
        """U = (pp|pp) of each orbital."""
        return blocks.self_repulsion(self.ham)

    @cached_property
    def exchange(self) -> np.ndarray:
        """K = (pq|qp) of each two orbitals, with a zero diagonal."""
        return blocks.exchange_integrals(self.ham) * (1 - np.eye(self.ham.norb))

    @cached_property
    def coulomb(self) -> np.ndarray:
        """(pp|qq) of each two orbitals."""
        return blocks.coulomb_integrals(self.ham)

    @cached_property
    def nearness(self) -> np.ndarray:
        """(pp|qq) / √((pp|pp)(qq|qq)): 1 for equal densities, and about 0.9 within an atom."""
        scales = np.sqrt(np.outer(self.repulsion, self.repulsion).clip(min=0))
        return np.divide(self.coulomb, scales, out=np.zeros_like(scales), where=scales > 0)

    @cached_property
    def couplings(self) -> np.ndarray:
        """Anderson's J = K − 2t²/U between the unpaired electrons, and zero for other orbitals."""
        block = np.ix_(self.unpaired, self.unpaired)
        hopping = self.fock.mean(0)[block]
        couplings = np.zeros_like(self.exchange)
        couplings[block] = self.exchange[block] - 2 * hopping**2 / self._pair_repulsion[block]
        np.fill_diagonal(couplings, 0)
        return couplings

    @cached_property
    def centres(self) -> list[list[int]]:
        """The singly filled orbitals of each centre."""
        strongest = self.couplings.max(axis=1)
        is_strong = self.couplings > _SHARE_OF_STRONGEST * np.maximum.outer(strongest, strongest)
        is_hund = is_strong & (self.couplings > _LEAST_HUND * self._pair_repulsion)
        n_centres, centre_of = connected_components(is_hund[np.ix_(self.unpaired, self.unpaired)])
        return [self.unpaired[centre_of == centre].tolist() for centre in range(n_centres)]

    @property
    def obeys_hund(self) -> bool:
        """Whether some centre has several electrons, and bonds to others break up no such one."""
        shells = [centre for centre in self.centres if len(centre) > 1]
        if len(self.centres) == 1 and shells and not self._is_on_one_atom(shells[0]):
            return False  # Hartree–Fock has only unpaired a weak multiple bond, as in C2.
        for shell in shells:
            inside = self.couplings[np.ix_(shell, shell)].sum(axis=1)
            outside = self.couplings[shell].sum(axis=1) - inside
            if (inside + outside < 0).any():
                return False
        return bool(shells) and not any(self._are_bonded(*pair) for pair in combinations(shells, 2))

    def with_trapped_valence(self) -> "OpenShells":
        """Put the electron that two mixed-valent ions share on one, so that they are two centres.

        The shared orbital, mixed with the filled or empty one with which it has the most exchange,
        gives one orbital on each ion.
        """
        others = np.flatnonzero(self.electrons != 1)
        for shared in self._shared_orbitals if len(others) else []:
            pair = [shared, others[self.exchange[shared, others].argmax()]]
            mixing = np.eye(self.ham.norb)
            mixing[:, pair] = localise.edmiston_ruedenberg(self.ham, mixing[:, pair])
            trapped = OpenShells(self.ham.rotated(mixing), self.rotation @ mixing, self.electrons)
            if len(trapped._shared_orbitals) < len(self._shared_orbitals):
                return trapped.with_trapped_valence()
        return self

    def centres_within(self, max_size: int) -> list[list[int]]:
        """List the centres, with those of more than `max_size` orbitals cut up."""
        pieces = []
        for centre in self.centres:
            if len(centre) <= max_size:
                pieces.append(centre)
                continue
            groups = graph.groups(self.exchange[np.ix_(centre, centre)], max_size, 0.0)
            pieces += [[centre[member] for member in group] for group in groups]
        return pieces

    def spin_projections(self, centres: list[list[int]]) -> np.ndarray:
        """Choose each centre's nα − nβ, so that they add up to the Hamiltonian's.

        Each centre is fully up or down, but for one if need be. Of such arrangements, this is the
        one with the lowest Ising energy, −Σ J M M'.
        """
        members = np.array([np.isin(np.arange(self.ham.norb), centre) for centre in centres], int)
        sizes = members.sum(axis=1)
        between = members @ self.couplings @ members.T / np.outer(sizes, sizes)
        np.fill_diagonal(between, 0)
        n_alpha, n_beta = self.ham.nelec
        n_up = (sizes.sum() + n_alpha - n_beta) // 2

        # In each order, the first `n_up` electrons are α.
        if len(centres) <= _MOST_PERMUTED:
            orders = np.array(list(permutations(range(len(centres)))))
        else:
            by_sublattice = np.argsort(np.linalg.eigh(between).eigenvectors[:, -1])
            orders = np.array([by_sublattice, by_sublattice[::-1]])
        arrangements = np.empty_like(orders)
        for arrangement, order in zip(arrangements, orders, strict=True):
            n_earlier = np.cumsum(sizes[order]) - sizes[order]
            arrangement[order] = 2 * np.clip(n_up - n_earlier, 0, sizes[order]) - sizes[order]

        is_lowered = (np.abs(arrangements) < sizes).any(axis=1)
        energies = -np.einsum("ai,ij,aj->a", arrangements, between, arrangements)
        return arrangements[np.lexsort((energies.round(10), is_lowered))[0]]

    @cached_property
    def _shared_orbitals(self) -> list[int]:
        """The most diffuse orbital of each centre that spans two atoms, or reaches into another."""
        shells = [centre for centre in self.centres if len(centre) > 1]
        shared = []
        for shell in shells:
            diffuse = shell[self.repulsion[shell].argmin()]
            couplings = self.couplings[diffuse]
            outside = [couplings[other].mean() for other in shells if other is not shell]
            reaches_out = max(outside, default=0) > _SHARED * couplings.max()
            if reaches_out or not self._is_on_one_atom(shell):
                shared.append(diffuse)
        return shared

    def _is_on_one_atom(self, centre: list[int]) -> bool:
        nearness = self.nearness[np.ix_(centre, centre)][np.triu_indices(len(centre), 1)]
        return bool(np.ptp(nearness) < _SPREAD_WITHIN_ATOM)

    def _are_bonded(self, first: list[int], second: list[int]) -> bool:
        """Tell whether a covalent bond joins two centres, as in a stretched multiple bond."""
        between = np.ix_(first, second)
        transfer_energy = (self._pair_repulsion[between] - self.coulomb[between]).mean()
        if np.linalg.norm(self.fock.mean(0)[between], 2) > _BONDING_HOPPING * transfer_energy:
            return True
        is_bond = self.electrons == 2
        for centre in (first, second):
            hund = mean_within(self.exchange, centre)
            is_bond &= self.exchange[centre].mean(axis=0) > _BOND_EXCHANGE * hund
            is_bond &= self.nearness[centre].mean(axis=0) > _BOND_NEARNESS
        return bool(is_bond.any())

    @property
    def _pair_repulsion(self) -> np.ndarray:
        return np.add.outer(self.repulsion, self.repulsion) / 2


def mean_within(matrix: np.ndarray, centre: list[int]) -> float:
    """Average a matrix over the pairs of different orbitals of a centre."""
    return float(matrix[np.ix_(centre, centre)][np.triu_indices(len(centre), 1)].mean())


def open_shells(
    ham: Hamiltonian, densities: np.ndarray, separate_centres: bool
) -> OpenShells | None:
    """Find the open shells that clusters must respect, given the Hartree–Fock `densities`.

    They count if they have three or more electrons, and Hund's exchange holds some together. With
    `separate_centres`, any two centres count too.
    """
    repulsion = blocks.self_repulsion(ham)
    if repulsion.min() < 0 or not repulsion.any():
        return None  # Only repulsion makes local moments.
    if not separate_centres and not _has_hund_exchange(ham):
        return None
    n_alpha, n_beta = ham.nelec
    if abs(n_alpha - n_beta) < 2 and high_spin.is_firmly_paired(ham, densities):
        return None

    determinant = high_spin.lowest_high_spin(ham)
    if determinant.unpaired.shape[1] < (2 if separate_centres else 3):
        return None
    spaces = (determinant.filled, determinant.unpaired, determinant.empty)
    rotation = np.hstack([localise.on_atoms(ham, columns) for columns in spaces])
    electrons = np.repeat([2, 1, 0], [columns.shape[1] for columns in spaces])
    shells = OpenShells(ham.rotated(rotation), rotation, electrons)
    if shells.repulsion[shells.unpaired].min() <= 0:  # A high Sz has unpaired free electrons.
        return None
    shells = shells.with_trapped_valence()
    if separate_centres and len(shells.centres) > 1:
        return shells
    return shells if len(shells.unpaired) > 2 and shells.obeys_hund else None


def _has_hund_exchange(ham: Hamiltonian) -> bool:
    """Tell whether any exchange integral is large. If none is, each orbital is its own site."""
    exchange = blocks.exchange_integrals(ham)
    repulsion = exchange.diagonal()
    is_large = exchange > _LEAST_HUND * np.add.outer(repulsion, repulsion) / 2
    return bool(np.triu(is_large, 1).any())
