"""The two-electron integrals of an expansion, and the few of them that a tuple needs.

They are held as one matrix for each irrep, over the pairs of orbitals p ≥ q that have it. In C2v
that is a sixteenth of all n⁴. Only the caller holds them: a batch carries its tuples' own.
"""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.runtime.machine import memory

_WORK_NUMBERS = 1_000_000  # In a slab of the rotation.


class OrbitalPairs(NamedTuple):
    """The pairs p ≥ q of some orbitals, by irrep."""

    by_irrep: list[tuple[np.ndarray, np.ndarray]]  # p and q, for each irrep that has pairs.
    irreps: np.ndarray  # (p, q)
    offsets: np.ndarray  # (p, q): the pair's place among those of its irrep.
    row_starts: np.ndarray  # (p, q): where its row starts, in all the matrices laid end to end.
    n_integrals: int  # In all the matrices.

    def address(self, p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Find (pq|rs) in the matrices laid end to end. Symmetry must allow it."""
        return self.row_starts[p, q] + self.offsets[r, s]

    def unpacked(self, flat: np.ndarray) -> np.ndarray:
        """Write out the matrices, which lie end to end in `flat`, with four indices."""
        is_allowed = np.equal.outer(self.irreps, self.irreps)
        return is_allowed * flat[is_allowed * np.add.outer(self.row_starts, self.offsets)]


@lru_cache(maxsize=64)
def orbital_pairs(orbsym: tuple[int, ...]) -> OrbitalPairs:
    """Sort the pairs of orbitals with these irreps."""
    labels = np.array(orbsym, np.int64)
    irreps = labels[:, None] ^ labels
    offsets = np.zeros_like(irreps)
    row_starts = np.zeros_like(irreps)
    by_irrep = []
    n_integrals = 0
    for irrep in np.unique(irreps):
        p, q = np.nonzero(np.tril(irreps == irrep))
        offsets[p, q] = offsets[q, p] = np.arange(len(p))
        row_starts[p, q] = row_starts[q, p] = n_integrals + len(p) * np.arange(len(p))
        by_irrep.append((p, q))
        n_integrals += len(p) ** 2
    return OrbitalPairs(by_irrep, irreps, offsets, row_starts, n_integrals)


class PairIntegrals(NamedTuple):
    """(pq|rs) in all the expansion's orbitals."""

    orbsym: tuple[int, ...]
    flat: np.ndarray  # The matrices of `orbital_pairs(orbsym)`, end to end.

    @classmethod
    def of(cls, ham: Hamiltonian, rotation: np.ndarray, orbsym: tuple[int, ...]) -> Self:
        """Rotate the integrals to the columns of `rotation`, whose irreps are `orbsym`.

        The rotation mixes no irreps, so each matrix turns by itself.
        """
        given_orbsym = np.array(orbsym)[np.abs(rotation).argmax(axis=1)]
        given_pairs = orbital_pairs(tuple(given_orbsym.tolist()))
        pairs = orbital_pairs(orbsym)
        memory.require(
            8.0 * pairs.n_integrals,
            f"Sorting the integrals of {ham.norb} orbitals",
            "Freeze more orbitals, or use point-group symmetry.",
        )
        flat = np.empty(pairs.n_integrals)
        for given, (p, q) in zip(given_pairs.by_irrep, pairs.by_irrep, strict=True):
            start = pairs.row_starts[p[0], q[0]]
            matrix = flat[start : start + len(p) ** 2].reshape(len(p), -1)
            _read_matrix(ham, *given, matrix)
            if not np.array_equal(rotation, np.eye(ham.norb)):
                _rotate_rows(matrix, given, (p, q), rotation)
                _rotate_rows(matrix.T, given, (p, q), rotation)
        return cls(orbsym, flat)

    def of_tuples(self, orbitals: np.ndarray) -> np.ndarray:
        """Cut out the integrals among each row of `orbitals`, as (tuple, integral).

        The rows must have the same irreps, whose `orbital_pairs` give the layout.
        """
        all_pairs = orbital_pairs(self.orbsym)
        matrices = [np.empty((len(orbitals), 0))]
        for p, q in orbital_pairs(tuple(self.orbsym[p] for p in orbitals[0])).by_irrep:
            pair = orbitals[:, p], orbitals[:, q]
            addresses = all_pairs.row_starts[pair][:, :, None] + all_pairs.offsets[pair][:, None]
            matrices.append(self.flat.take(addresses.reshape(len(orbitals), -1)))
        return np.hstack(matrices)

    def among(self, orbitals: list[int]) -> np.ndarray:
        """Give (pq|rs) among some orbitals, with four indices."""
        pairs = orbital_pairs(tuple(self.orbsym[p] for p in orbitals))
        return pairs.unpacked(self.of_tuples(np.array([orbitals]))[0])


def _read_matrix(ham: Hamiltonian, p: np.ndarray, q: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` the Hamiltonian's integrals between the pairs (p, q)."""
    if ham._factors is not None:
        factors = ham._factors[p, q]
        np.matmul(factors, factors.T, out=out)
        return
    columns = p * ham.norb + q
    for row, first, second in zip(out, p, q, strict=True):
        row[:] = ham.eri[first, second].take(columns)


def _rotate_rows(
    matrix: np.ndarray,
    given: tuple[np.ndarray, np.ndarray],
    new: tuple[np.ndarray, np.ndarray],
    rotation: np.ndarray,
) -> None:
    """Rotate in place each row of `matrix`, from the `given` pairs to the `new` ones."""
    norb = len(rotation)
    thickness = _WORK_NUMBERS // norb**2 + 1
    for first in range(0, len(matrix), thickness):
        rows = matrix[first : first + thickness]
        squares = np.zeros((len(rows), norb, norb))
        squares[:, given[0], given[1]] = squares[:, given[1], given[0]] = rows
        rows[:] = (rotation.T @ squares @ rotation)[:, new[0], new[1]]
