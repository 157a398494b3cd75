"""The lowest multiplets of one cluster, for one number of electrons.

Each spin and irrep is an eigenproblem of its own, over configuration state functions (CSFs) with
S = Sz. The large ones are solved by a block Davidson method. They advance side by side, since only
together do they tell which states are among the lowest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from tn_cluster.clusters.basis import multiplets
from tn_cluster.clusters.basis.cluster_basis import SectorStates
from tn_cluster.clusters.basis.irreps import determinant_irreps, eigh_by_irrep, leading_irreps
from tn_cluster.clusters.basis.local import LocalHamiltonian
from tn_cluster.clusters.basis.many_states import BlockSigma
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import sector_size, string_overlaps
from tn_cluster.hamiltonian import Hamiltonian, hartree_fock
from tn_cluster.runtime.finite import finite

LARGEST_DENSE = 1500
"""A sector with more determinants is solved iteratively, if few of its states are wanted."""

_DEGENERATE = 1e-5
"""States this close in energy are one level, which is kept or dropped as a whole."""

_TIGHTEST_RESIDUAL = 1e-6
_LOOSEST_RESIDUAL = 3e-3
"""Of the lowest state, and of the highest that is kept. The high ones only correlate the low ones.
An energy's error is about the square."""

_RESIDUAL_AT_THE_CUT = 5e-4
_NEAR_THE_CUT = 1e-4
"""States so close to the cut in energy get that residual, to tell whether they are one level."""

_SMALLEST_MODEL = 700
_MAX_ITERATIONS = 200
_SPARE_SHARE = 0.15
_SPARE_ROOTS = 4
_LINEAR_DEPENDENCE = 1e-9


class WorkingOrbitals(NamedTuple):
    """The orbitals that the iterations run in."""

    local: LocalHamiltonian
    orbsym: np.ndarray
    rotation: np.ndarray | None  # From the cluster's own, unless they are those.


def lowest_multiplets(
    local: LocalHamiltonian,
    n_electrons: int,
    count: int | None = None,
    max_energy: float | None = None,
    orbsym: np.ndarray | None = None,
    *,
    spin: int | None = None,
    irrep: int | None = None,
    residual: float = _LOOSEST_RESIDUAL,
    is_rough: bool = False,
) -> dict[Sector, SectorStates]:
    """Find the top members of the lowest eigenstates of `local`, which is alike for both spins.

    They are at most `count`, and at most `max_energy` above the first. No level is cut through, and
    the lowest always stays. With `orbsym`, each state has one irrep. `spin` and `irrep` ask for
    only those. `residual` is that of the highest state, or of all if the result `is_rough`.
    """
    norb = local.norb
    orbitals = WorkingOrbitals(
        local, np.zeros(norb, int) if orbsym is None else np.asarray(orbsym), None
    )
    sectors = [
        ((n_electrons + twos) // 2, (n_electrons - twos) // 2)
        for twos in multiplets.spins(norb, ((n_electrons + 1) // 2, n_electrons // 2))
        if spin in (None, twos)
    ]
    if not sectors:
        return {}
    size = sector_size(norb, sectors[0])
    count = min(count or size, size)
    largest_dense = max(LARGEST_DENSE, 5 * count)
    if size > largest_dense:
        orbitals = better_orbitals(orbitals, sectors[0])
    problems = [
        problem
        for sector in sectors
        for problem in _problems(orbitals, sector, irrep, count, largest_dense)
    ]
    if not problems:
        return {}

    limits = (residual if is_rough else min(_TIGHTEST_RESIDUAL, residual), residual)
    for _ in range(_MAX_ITERATIONS):
        lowest, ceiling = _window(problems, count, max_energy)
        if not any([problem.improved(lowest, ceiling, limits) for problem in problems]):
            break
    _, ceiling = _window(problems, count, max_energy)

    by_sector = {}
    for sector in sectors:
        parts = [problem.below(ceiling) for problem in problems if problem.sector == sector]
        energies = np.concatenate([np.empty(0), *(part.energies for part in parts)])
        if len(energies):
            order = np.argsort(energies, kind="stable")
            vectors = np.hstack([part.vectors for part in parts]).take(order, axis=1)
            vectors = _in_given_orbitals(vectors, sector, orbitals.rotation)
            by_sector[sector] = SectorStates(vectors, energies[order])
    return by_sector


def _window(
    problems: Sequence["_Problem"], count: int, max_energy: float | None
) -> tuple[float, float]:
    """Find the lowest energy so far, and the highest that would be kept."""
    energies = np.sort(np.concatenate([problem.energies for problem in problems]))
    ceiling = energies[count] - _DEGENERATE if count < len(energies) else np.inf
    if max_energy is not None:
        ceiling = min(ceiling, energies[0] + max_energy)
    return energies[0], max(ceiling, energies[0] + _DEGENERATE)


def better_orbitals(given: WorkingOrbitals, sector: Sector) -> WorkingOrbitals:
    """Take the mean-field orbitals, if they have a lower determinant than the given ones."""
    ham = Hamiltonian(given.local.h1.mean(axis=0), given.local.eri, nelec=sector)
    field = hartree_fock.coulomb_exchange_of(ham, hartree_fock.mean_field_densities(ham)).mean(0)
    _, rotation = eigh_by_irrep(ham.h1 + field, given.orbsym)
    local = LocalHamiltonian(rotation.T @ given.local.h1 @ rotation, ham.rotated(rotation).eri)
    if local.diagonal(sector).min() >= given.local.diagonal(sector).min():
        return given
    return WorkingOrbitals(local, leading_irreps(rotation, given.orbsym), rotation)


def _in_given_orbitals(
    columns: np.ndarray, sector: Sector, rotation: np.ndarray | None
) -> np.ndarray:
    if rotation is None:
        return columns
    alpha, beta = (string_overlaps(rotation, count) for count in sector)
    by_strings = (alpha @ columns.reshape(len(alpha), -1)).reshape(len(alpha), len(beta), -1)
    return (beta @ by_strings).reshape(columns.shape)


def _problems(
    orbitals: WorkingOrbitals, sector: Sector, wanted: int | None, count: int, largest_dense: int
) -> list["_Problem"]:
    """Set up the eigenproblem of each irrep of one spin, or of the `wanted` one."""
    local = orbitals.local
    functions = multiplets.top_functions(local.norb, sector)
    irreps = determinant_irreps(orbitals.orbsym, sector)[functions.determinants]
    by_irrep = [
        functions.rows[np.flatnonzero(irreps == irrep)]
        for irrep in np.unique(irreps)
        if wanted in (None, irrep)
    ]
    if sector_size(local.norb, sector) <= largest_dense:
        matrix = finite(local.dense(sector), "A cluster's Hamiltonian")
        return [_Problem(sector, rows, rows @ (rows @ matrix).T) for rows in by_irrep]
    sigma = BlockSigma(local, sector)
    return [_Davidson(local, sector, rows, sigma, count) for rows in by_irrep]


class _Problem:
    """The states of one spin and irrep, from the matrix between their CSFs `rows`."""

    def __init__(self, sector: Sector, rows: scipy.sparse.csr_array, matrix: np.ndarray) -> None:
        self.sector = sector
        self._rows = rows
        self.energies, self._rotation = np.linalg.eigh(matrix)

    def improved(self, lowest: float, ceiling: float, limits: tuple[float, float]) -> bool:
        """Take one step for the states below `ceiling`, and tell whether any needed it."""
        return False

    def below(self, ceiling: float) -> SectorStates:
        """Give the states up to this energy, over the determinants."""
        kept = self.energies <= ceiling
        return SectorStates(self._rows.T @ self._rotation[:, kept], self.energies[kept])


class _Davidson(_Problem):
    """The same by iteration. A *model* space of the lowest CSFs gives the starts, and guides it.

    The subspace is not kept orthogonal, which halves the work beside the products with H.
    """

    def __init__(
        self,
        local: LocalHamiltonian,
        sector: Sector,
        rows: scipy.sparse.csr_array,
        sigma: BlockSigma,
        count: int,
    ) -> None:
        diagonal = finite(local.diagonal(sector), "A cluster's Hamiltonian")
        self._diagonal = rows.power(2) @ diagonal
        self._model = np.argsort(self._diagonal, kind="stable")[: max(_SMALLEST_MODEL, 3 * count)]
        super().__init__(sector, rows, _matrix_between(local, sector, rows[self._model], diagonal))
        self._model_energies = self.energies
        self._model_states = self._rotation
        self._sigma = sigma
        self._columns = rows.T.tocsr()
        self._smallest_gap = max(0.02 * float(np.median(diagonal) - diagonal.min()), 1e-3)
        self._n_roots = 0
        self._subspace = self._images = np.empty((0, len(self._diagonal)))  # With room to spare.
        self._overlaps = self._matrix = np.empty((0, 0))

    def improved(self, lowest: float, ceiling: float, limits: tuple[float, float]) -> bool:
        n_below = np.count_nonzero(self.energies <= ceiling)
        n_roots = min(int(n_below * (1 + _SPARE_SHARE)) + _SPARE_ROOTS, len(self._model))
        if n_roots > self._n_roots:
            starts = np.zeros((n_roots - self._n_roots, len(self._diagonal)))
            starts[:, self._model] = self._model_states[:, self._n_roots : n_roots].T
            self._make_room(len(starts), n_roots)
            self._n_roots = n_roots
            self._add(starts)
            return True

        energies = self.energies[:n_roots]
        rotation = self._rotation[:, :n_roots].T
        size = rotation.shape[1]
        residuals = rotation @ self._images[:size]
        residuals -= (energies[:, None] * rotation) @ self._subspace[:size]
        norms = np.sqrt(np.einsum("rx,rx->r", residuals, residuals))
        could_be_kept = energies - norms < ceiling  # A root falls by less than that norm.
        is_open = could_be_kept & (norms > _wanted_residuals(energies, lowest, ceiling, *limits))
        if not is_open.any():
            return False
        self._make_room(int(is_open.sum()), self._n_roots)
        self._add(self._corrections(residuals[is_open], energies[is_open]))
        return True

    def below(self, ceiling: float) -> SectorStates:
        rotation = self._rotation[:, self.energies <= ceiling].T
        vectors = rotation @ self._subspace[: rotation.shape[1]]
        if not len(vectors):
            return SectorStates(self._columns @ vectors.T, np.empty(0))
        images = rotation @ self._images[: rotation.shape[1]]
        energies, mixing = scipy.linalg.eigh(vectors @ images.T, vectors @ vectors.T)
        return SectorStates(self._columns @ (vectors.T @ mixing), energies)

    def _corrections(self, residuals: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """Divide by H − E, which is taken as exact in the model space and diagonal outside it."""
        in_model = residuals[:, self._model] @ self._model_states
        in_model /= np.maximum(np.abs(self._model_energies - energies[:, None]), self._smallest_gap)
        for residual, energy in zip(residuals, energies, strict=True):
            residual /= np.maximum(self._diagonal - energy, self._smallest_gap)
        residuals[:, self._model] = in_model @ self._model_states.T
        residuals /= np.sqrt(np.einsum("rx,rx->r", residuals, residuals))[:, None]
        return residuals

    def _make_room(self, n_new: int, n_roots: int) -> None:
        """If the subspace is full, restart it from the roots."""
        size = len(self._matrix)
        if size + n_new <= len(self._subspace):
            return
        rotation = self._rotation[:size, : self._n_roots].T
        old = [rotation @ self._subspace[:size], rotation @ self._images[:size]]
        capacity = 3 * n_roots + 4 * _SPARE_ROOTS
        if capacity > len(self._subspace):
            self._subspace, self._images = np.empty((2, capacity, len(self._diagonal)))
        self._subspace[: len(rotation)], self._images[: len(rotation)] = old
        self._overlaps = rotation @ self._overlaps @ rotation.T
        self._matrix = rotation @ self._matrix @ rotation.T

    def _add(self, vectors: np.ndarray) -> None:
        """Enlarge the subspace by these rows, and find its roots."""
        new = slice(len(self._matrix), len(self._matrix) + len(vectors))
        self._subspace[new] = vectors
        self._images[new] = (self._rows @ self._sigma(self._columns @ vectors.T)).T
        subspace = self._subspace[: new.stop]
        self._overlaps = _bordered(self._overlaps, vectors @ subspace.T)
        self._matrix = _bordered(self._matrix, self._images[new] @ subspace.T)

        weights, directions = np.linalg.eigh(self._overlaps)
        is_new = weights > _LINEAR_DEPENDENCE
        orthonormal = directions[:, is_new] / weights[is_new] ** 0.5
        energies, rotation = np.linalg.eigh(orthonormal.T @ self._matrix @ orthonormal)
        self.energies = energies[: self._n_roots]
        self._rotation = orthonormal @ rotation[:, : self._n_roots]


def _wanted_residuals(
    energies: np.ndarray, lowest: float, ceiling: float, tightest: float, loosest: float
) -> np.ndarray:
    heights = np.clip((energies - lowest) / (ceiling - lowest), 0, 1)
    residuals = tightest * (loosest / tightest) ** heights**0.5
    residuals[np.abs(energies - ceiling) < _NEAR_THE_CUT] = np.clip(
        _RESIDUAL_AT_THE_CUT, tightest, loosest
    )
    return np.where(heights > 0, residuals, tightest)


def _bordered(matrix: np.ndarray, last_rows: np.ndarray) -> np.ndarray:
    """Add rows to a symmetric matrix, and their mirror images."""
    larger = np.pad(matrix, (0, len(last_rows)))
    larger[len(matrix) :] = last_rows
    larger[:, len(matrix) :] = last_rows.T
    return larger


def _matrix_between(
    local: LocalHamiltonian, sector: Sector, rows: scipy.sparse.csr_array, diagonal: np.ndarray
) -> np.ndarray:
    """Build H between a few CSFs, through PySCF's matrix between the lowest determinants."""
    from pyscf import lib
    from pyscf.fci import direct_spin1

    needed = np.unique(rows.indices)
    ranks = np.ones(len(diagonal))  # In place of the diagonal, so that it takes just those.
    ranks[needed] = 0
    with lib.with_omp_threads(1):  # Several clusters are solved at once.
        taken, matrix = direct_spin1.pspace(
            local.h1[0], local.eri, local.norb, sector, ranks, len(needed)
        )
    np.fill_diagonal(matrix, diagonal[taken])
    over_taken = rows[:, taken]
    return over_taken @ (over_taken @ matrix).T
