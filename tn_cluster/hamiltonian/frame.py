"""Which orbitals a set of integrals, or a state, is written in."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tn_cluster.hamiltonian.molecule import MolecularOrbitals

_SAME_ROTATION = 1e-8
"""Two sets of orbitals are the same if their overlap is this close to the identity."""


@dataclass(frozen=True, eq=False, repr=False)
class Orbitals:
    """A set of orbitals, named by where they came from and how they have been rotated since.

    Every Hamiltonian and every state has one, as `.orbitals`. It is how a measurement knows
    whether the two are in the same orbitals. `==` is `same_as`.

    Attributes
    ----------
    origin : str
        Identifies the orbitals in which the integrals were first given.
    rotation : ndarray, shape (norb, norb)
        Orthogonal and read-only. Its columns are the present orbitals in those of the origin.

    Examples
    --------
    >>> import tn_cluster as tnc
    >>> sites = tnc.hubbard([(0, 1)], t=1.0, u=4.0, nelec=2)
    >>> swapped = sites.rotated([[0, 1], [1, 0]])
    >>> swapped.orbitals
    Orbitals('sites:2', norb=2, rotated)
    >>> swapped.orbitals == sites.orbitals
    False
    >>> sites.orbitals.rotation_to(swapped.orbitals).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    origin: str
    rotation: np.ndarray
    _source: MolecularOrbitals | None = None  # Those of the origin, if they are a molecule's.

    def __post_init__(self) -> None:
        rotation = np.array(self.rotation, dtype=np.float64, order="C")
        rotation.setflags(write=False)
        object.__setattr__(self, "rotation", rotation)

    def _rotated(self, u: np.ndarray) -> Orbitals:
        """The orbitals that are the columns of `u` in these."""
        return Orbitals(self.origin, self.rotation @ u, self._source)

    def rotation_to(self, other: Orbitals) -> np.ndarray | None:
        """Find the rotation that takes these orbitals to `other`.

        Parameters
        ----------
        other : Orbitals
            The orbitals to rotate to.

        Returns
        -------
        ndarray of shape (norb, norb), or None
            The `u` for which `ham.rotated(u)` is in `other`, if `ham` is in these orbitals. None
            if the two have different origins.
        """
        if self.origin != other.origin or self.rotation.shape != other.rotation.shape:
            return None
        return self.rotation.T @ other.rotation

    def same_as(self, other: Orbitals) -> bool:
        """Tell whether `other` holds the same orbitals, in the same order and with the same signs.

        Parameters
        ----------
        other : Orbitals
            The orbitals to compare with.

        Returns
        -------
        bool
            True if the rotation between the two is the identity, to 1e-8.
        """
        u = self.rotation_to(other)
        return u is not None and bool(np.abs(u - np.eye(len(u))).max() < _SAME_ROTATION)

    def __eq__(self, other: object) -> bool:
        return self.same_as(other) if isinstance(other, Orbitals) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.origin)

    def __reduce__(self) -> tuple[type[Orbitals], tuple[object, ...]]:
        # Through the constructor, since a copied array is writeable again.
        return Orbitals, (self.origin, self.rotation, self._source)

    def __repr__(self) -> str:
        norb = len(self.rotation)
        rotated = "" if np.array_equal(self.rotation, np.eye(norb)) else ", rotated"
        return f"Orbitals({self.origin!r}, norb={norb}{rotated})"


class Dipole(NamedTuple):
    """The dipole operator μ = constant + Σ matrices[:, p, q] p†q, in a.u., about the origin.

    Attributes
    ----------
    matrices : ndarray, shape (3, norb, norb)
        −⟨p|r|q⟩, for x, y and z.
    constant : ndarray, shape (3,)
        The dipole of the nuclei and the frozen core.
    """

    matrices: np.ndarray
    constant: np.ndarray


def fingerprint(*arrays: ArrayLike) -> str:
    """A short hash of the shapes and values of real arrays, the same on every platform."""
    digest = hashlib.sha256()
    for array in arrays:
        values = np.atleast_2d(np.asarray(array, dtype=np.float64))
        digest.update(repr(values.shape).encode())
        for row in values:  # Adding zero turns −0.0 into 0.0.
            digest.update((row + 0.0).astype("<f8", copy=False).tobytes())
    return digest.hexdigest()[:16]
