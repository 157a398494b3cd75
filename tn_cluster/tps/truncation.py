"""Cluster bases that keep only some states, in whole spin multiplets.

For each cluster and electron count, candidate states are chosen by their energy, or by their
entanglement with a bath (TPSCI paper, Appendix A). Each multiplet is found as its top member, and
the mean-field operator F_I is diagonalised among the members.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector, SectorStates
from tn_cluster.clusters.basis.embedding import exchange_embedded
from tn_cluster.clusters.basis.irreps import (
    determinant_irreps,
    eigh_by_irrep,
    leading_irreps,
    symmetry_adapted,
)
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.lowest import lowest_multiplets
from tn_cluster.clusters.basis.partition import FockConfiguration, Sector
from tn_cluster.clusters.basis.sectors import in_rotated_orbitals, sector_size
from tn_cluster.clusters.spin.multiplet_basis import MultipletBasis, top_sector
from tn_cluster.clusters.terms import meanfield
from tn_cluster.hamiltonian import Hamiltonian, hartree_fock
from tn_cluster.network.blocks import bridge, regroup
from tn_cluster.runtime import checks
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.machine import memory
from tn_cluster.runtime.machine.threads import parallel_map
from tn_cluster.tps.cmf.result import CMFResult

_DEFAULT_MAX_CHARGE = 3

_EMBEDDED_ORBITALS = 12
"""A cluster and its bath have this many orbitals together, which FCI can still solve."""

_SMALLEST_SCHMIDT_VALUE = 1e-7
"""Below this, a Schmidt vector is the rounding error of the embedded FCI."""

_NEGLIGIBLE_PART = 1e-6
_UNPOLARISED = 1e-12


class _Candidates(NamedTuple):
    """States of one sector, as columns over determinants. A column's length is its importance."""

    sector: Sector
    columns: np.ndarray


@dataclass(frozen=True)
class Truncation:
    """The limits on the cluster bases. `tpsci` documents its arguments of the same names."""

    max_states: int | None
    max_energy: float | None
    max_charge: int | None
    schmidt: float | None
    grown: bool = field(default=False, repr=False)  # Whether `max_states` are of a grown basis.

    @classmethod
    def of(
        cls, max_states: object, max_energy: object, max_charge: object, schmidt: object
    ) -> Self | None:
        """Check the user's limits. Return None if there are none."""
        if all(limit is None for limit in (max_states, max_energy, max_charge, schmidt)):
            return None
        if schmidt is not None and (max_states is not None or max_energy is not None):
            raise InputError(
                "schmidt chooses states by entanglement; give it without max_states or max_energy."
            )
        return cls(
            None if max_states is None else checks.count("max_states", max_states, 1),
            None if max_energy is None else checks.threshold("max_energy", max_energy),
            None if max_charge is None else checks.count("max_charge", max_charge),
            None if schmidt is None else checks.threshold("schmidt", schmidt),
        )

    def basis(
        self,
        ref: CMFResult,
        local_hams: Sequence[LocalHamiltonian],
        focks: Sequence[FockConfiguration],
        orbsym: tuple[np.ndarray, ...] | None,
    ) -> ClusterBasis:
        """Build the basis of the kept states, which must reach the Fock configurations `focks`."""
        tops = self.multiplet_basis(ref, local_hams, focks, orbsym)

        def members(task: tuple[int, int]) -> dict[ClusterSector, SectorStates]:
            return dict(_all_members(tops, local_hams[task[0]], *task))

        kept: dict[ClusterSector, SectorStates] = {}
        for part in parallel_map(members, self._tasks(ref)):
            kept.update(part)
        return ClusterBasis(tuple(local_hams), kept, truncated=True, orbsym=orbsym)

    def multiplet_basis(
        self,
        ref: CMFResult,
        local_hams: Sequence[LocalHamiltonian],
        focks: Sequence[FockConfiguration],
        orbsym: tuple[np.ndarray, ...] | None,
    ) -> MultipletBasis:
        """Do the same for the top members alone, as eigenstates of the spin-averaged F_I."""
        averaged = [LocalHamiltonian(np.array([f.h1.mean(0)] * 2), f.eri) for f in local_hams]
        tasks = self._tasks(ref)
        for cluster, n_electrons in tasks:
            self._require_memory(cluster, averaged[cluster].norb, n_electrons)
        schmidt_vectors = []
        if self.schmidt is not None:
            schmidt_vectors = [_schmidt_vectors(ref, cluster) for cluster in range(len(averaged))]

        def kept_states(task: tuple[int, int]) -> dict[ClusterSector, SectorStates]:
            cluster, n_electrons = task
            local = averaged[cluster]
            irreps = np.zeros(local.norb, int) if orbsym is None else orbsym[cluster]
            if self.schmidt is None:
                limits = (self.max_states, self.max_energy)
                tops = lowest_multiplets(local, n_electrons, *limits, irreps)
            else:
                candidates = schmidt_vectors[cluster].get(n_electrons, [])
                floor = max(self.schmidt, _SMALLEST_SCHMIDT_VALUE)
                tops = {
                    sector: _diagonalised(local, sector, columns, irreps)
                    for sector, columns in _important(local.norb, n_electrons, candidates, floor)
                }
            if n_electrons == sum(ref.occupations[cluster]):
                for sector, columns in _with_reference_state(tops, ref, cluster):
                    tops[sector] = _diagonalised(local, sector, columns, irreps)
            return {(cluster, sector): states for sector, states in tops.items()}

        kept: dict[ClusterSector, SectorStates] = {}
        for part in parallel_map(kept_states, tasks):
            kept.update(part)
        _require_sectors(kept, focks)
        return MultipletBasis(tuple(averaged), kept, truncated=True, orbsym=orbsym)

    def _tasks(self, ref: CMFResult) -> list[tuple[int, int]]:
        """List each cluster with each of its electron counts."""
        return [
            (cluster, n_electrons)
            for cluster, sector in enumerate(ref.occupations)
            for n_electrons in self._electron_counts(len(ref.clusters[cluster]), sector)
        ]

    def _electron_counts(self, norb: int, reference_sector: Sector) -> range:
        max_charge = _DEFAULT_MAX_CHARGE if self.max_charge is None else self.max_charge
        fewest = max(sum(reference_sector) - max_charge, 0)
        most = min(sum(reference_sector) + max_charge, 2 * norb)
        return range(fewest, most + 1)

    def _require_memory(self, cluster: int, norb: int, n_electrons: int) -> None:
        size = sector_size(norb, _lowest_sz_sector(n_electrons))
        if self.schmidt is None and self.max_states is None:
            n_states = size
        else:  # The number of Schmidt vectors is not known yet, so 200 stands for it.
            n_states = min(self.max_states or 200, size)
        copies = 12 if n_states == size else 20  # An iterative solver holds many vectors a state.
        memory.require(
            8 * size * copies * n_states,
            f"Cluster {cluster} is too large: {n_states:,} of its {size:,} states with "
            f"{n_electrons} electrons",
            "Give a lower max_states.",
        )


def _require_sectors(
    kept: Mapping[ClusterSector, SectorStates], focks: Sequence[FockConfiguration]
) -> None:
    for fock in focks:
        for cluster, sector in enumerate(fock):
            twice_sz = abs(sector[0] - sector[1])
            spins = range(twice_sz, sum(sector) + 1, 2)
            if not any((cluster, top_sector(sum(sector), spin)) in kept for spin in spins):
                raise InputError(
                    f"The truncation removes the sector {sector} of cluster {cluster}, which the "
                    "start needs."
                )


def _lowest_sz_sector(n_electrons: int) -> Sector:
    """The sector with Sz = 0 or ½, which has one member of every multiplet."""
    return (n_electrons + 1) // 2, n_electrons // 2


def _fci_ground_state(ham: Hamiltonian) -> np.ndarray:
    """Run PySCF's FCI in the mean-field orbitals, where it converges far sooner."""
    from pyscf.fci import direct_spin1

    field = hartree_fock.coulomb_exchange_of(ham, hartree_fock.mean_field_densities(ham)).mean(0)
    orbitals = np.linalg.eigh(ham.h1 + field).eigenvectors
    canonical = ham.rotated(orbitals)
    solver = direct_spin1.FCI().set(conv_tol=1e-9, max_cycle=300, verbose=0)
    _, vector = solver.kernel(canonical.h1, canonical.eri, ham.norb, ham.nelec)
    return in_rotated_orbitals(np.reshape(vector, (-1, 1)), ham.nelec, orbitals.T)


def _schmidt_vectors(ref: CMFResult, cluster: int) -> dict[int, list[_Candidates]]:
    """Find a cluster's Schmidt vectors in the ground state of itself and its bath.

    They are grouped by electron count, and each is scaled by its singular value.
    """
    norb = len(ref.clusters[cluster])
    densities = meanfield.assembled(ref.clusters, ref.densities)
    n_bath = max(_EMBEDDED_ORBITALS - norb, 2)
    embedded = exchange_embedded(ref.hamiltonian, ref.clusters[cluster], densities, n_bath)
    memory.require(
        300 * sector_size(embedded.norb, embedded.nelec),
        f"Embedding cluster {cluster}",
        "Use max_states instead.",
    )
    ground_state = _fci_ground_state(embedded)
    fragment = tuple(range(norb))
    bath = tuple(range(norb, embedded.norb))
    sites = (fragment, bath) if bath else (fragment,)
    mps = regroup.cut(regroup.from_fci(ground_state, embedded.norb, embedded.nelec), sites)
    by_electron_count: dict[int, list[_Candidates]] = {}
    for (site, sector), (columns, weights) in bridge.natural_states(mps, 1e-16).items():
        if site == 0:
            candidates = _Candidates(sector, columns * weights**0.5)
            by_electron_count.setdefault(sum(sector), []).append(candidates)
    return by_electron_count


def _spin_components(
    norb: int, n_electrons: int, candidates: Sequence[_Candidates], twos: int
) -> np.ndarray:
    """Project the candidates on the spin 2S = `twos`, and ladder them to the top members."""
    top = top_sector(n_electrons, twos)
    components = []
    for sector, columns in candidates:
        if twos in multiplets.spins(norb, sector):
            projected = multiplets.spin_part(norb, sector, columns, twos)
            components.append(multiplets.spin_partners(norb, sector, projected, twos, top))
    no_columns = np.empty((sector_size(norb, top), 0))
    # A multiplet is met once in each sector, so its importance is averaged over them.
    return np.hstack([no_columns, *components]) / max(len(components), 1) ** 0.5


def _important(
    norb: int, n_electrons: int, candidates: Sequence[_Candidates], floor: float
) -> Iterator[_Candidates]:
    """Yield the top members of the multiplets with an importance above `floor`, spin by spin."""
    for twos in multiplets.spins(norb, _lowest_sz_sector(n_electrons)):
        components = _spin_components(norb, n_electrons, candidates, twos)
        columns, importances, _ = np.linalg.svd(components, full_matrices=False)
        if (importances > floor).any():
            yield _Candidates(top_sector(n_electrons, twos), columns[:, importances > floor])


def _with_reference_state(
    tops: Mapping[Sector, SectorStates], ref: CMFResult, cluster: int
) -> list[_Candidates]:
    """Enlarge the multiplets that lack some of the cluster's cMF state, so that it is exact."""
    norb = len(ref.clusters[cluster])
    sector = ref.occupations[cluster]
    reference_state = _Candidates(sector, ref.vectors[cluster][:, None])
    enlarged = []
    kept_weight = 0.0
    for twos in multiplets.spins(norb, sector):
        top = top_sector(sum(sector), twos)
        (component,) = _spin_components(norb, sum(sector), [reference_state], twos).T
        columns = tops[top].vectors if top in tops else np.empty((len(component), 0))
        overlaps = component @ columns
        kept_weight += float(np.linalg.norm(overlaps)) ** 2
        missing = component - columns @ overlaps
        if np.linalg.norm(missing) > _NEGLIGIBLE_PART:
            missing -= columns @ (missing @ columns)  # Again, since it may be short.
            columns = np.column_stack([columns, missing / np.linalg.norm(missing)])
            enlarged.append(_Candidates(top, columns))
    if kept_weight < 0.5:
        raise InputError(
            f"The truncation removes the reference state of cluster {cluster}; keep more states."
        )
    return enlarged


def _all_members(
    tops: MultipletBasis, local: LocalHamiltonian, cluster: int, n_electrons: int
) -> Iterator[tuple[ClusterSector, SectorStates]]:
    """Yield the members of one electron count's multiplets, with `local` diagonal among them."""
    norb = local.norb
    is_polarised = np.abs(local.h1[0] - local.h1[1]).max() > _UNPOLARISED
    irreps = np.zeros(norb, int) if tops.orbsym is None else tops.orbsym[cluster]
    for n_alpha in range(max(n_electrons - norb, 0), min(n_electrons, norb) + 1):
        sector = (n_alpha, n_electrons - n_alpha)
        members = []
        energies = []
        for twos in multiplets.spins(norb, sector):
            top = top_sector(n_electrons, twos)
            if tops.size((cluster, top)):
                states = tops[cluster, top]
                members.append(multiplets.spin_partners(norb, top, states.vectors, twos, sector))
                energies.append(states.energies)
        if members and is_polarised:
            yield (cluster, sector), _diagonalised(local, sector, np.hstack(members), irreps)
        elif members:
            order = np.argsort(np.concatenate(energies), kind="stable")
            vectors = np.hstack(members).take(order, axis=1)
            yield (cluster, sector), SectorStates(vectors, np.concatenate(energies)[order])


def _diagonalised(
    local: LocalHamiltonian, sector: Sector, columns: np.ndarray, orbsym: np.ndarray
) -> SectorStates:
    """Find the eigenstates of F_I within the span of `columns`, each of one irrep."""
    irreps = determinant_irreps(orbsym, sector)
    if irreps.any():
        columns = symmetry_adapted(columns, irreps)
    matrix = np.asarray(SectorStates.spanning(local, sector, columns).matrix)
    energies, rotation = eigh_by_irrep(matrix, leading_irreps(columns, irreps))
    return SectorStates(np.ascontiguousarray(columns @ rotation), energies)
