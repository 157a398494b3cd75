"""The orbitals' irrep labels: check those that are given, and find those that are not.

Labels are in PySCF's convention: the irreps 0 to 7 of D2h or a subgroup, whose product is their
XOR. An integral is allowed if the product of its orbitals' labels is 0.
"""

import numpy as np

from tn_cluster.hamiltonian import factorised
from tn_cluster.hamiltonian.checks import ROUNDING, whole_number
from tn_cluster.runtime.errors import InputError

Labels = tuple[int, ...]
"""One label for each orbital."""

N_LABELS = 8
"""D2h, the largest group that labels describe, has this many irreps."""

HIDDEN_SYMMETRY_ZERO = 1e-5
"""In the search for a symmetry that nobody declared, smaller integrals count as zero."""

_MAX_PARITIES = 63
"""The bits of a signed 64-bit integer."""

_MAX_MIXING = 1e-12
"""The largest coefficient that a rotated orbital may have outside its irrep."""


def checked_labels(orbsym: object, h1: np.ndarray, eri: np.ndarray) -> Labels:
    """A user's `orbsym` as labels. It must be well formed, and obeyed by the integrals."""
    given = [_label_of(irrep) for irrep in orbsym] if np.iterable(orbsym) else [None]
    labels = tuple(label for label in given if label is not None)
    if len(labels) != len(given):
        raise InputError(
            f"orbsym is {orbsym!r}; give one of PySCF's irrep numbers, 0 to 7, for each orbital."
        )
    if len(labels) != len(h1):
        raise InputError(
            f"orbsym has {len(labels)} labels; give one for each of {len(h1)} orbitals."
        )
    if not obeyed(labels, h1, eri):
        raise InputError(
            "The integrals do not obey orbsym: some that it forbids are not zero. Use PySCF's "
            "irrep numbers (subtract 1 from Molpro's), or leave orbsym out."
        )
    return labels


def obeyed(labels: Labels, h1: np.ndarray, eri: np.ndarray) -> bool:
    """Whether every integral that the labels forbid is zero, to rounding.

    `eri` has four indices, or is the three-index factors.
    """
    pair_labels = _pair_labels(labels)
    if (np.abs(h1[pair_labels != 0]) > ROUNDING).any():
        return False
    if eri.ndim == 3:
        return factorised.obeys(eri, pair_labels)
    for p, block in enumerate(eri):  # One p at a time, to save memory.
        is_forbidden = pair_labels[p, :, None, None] != pair_labels
        if (np.abs(block[is_forbidden]) > ROUNDING).any():
            return False
    return True


def without_forbidden(
    labels: Labels, h1: np.ndarray, eri: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Copies of `h1` and `eri`, with zero for the integrals that the labels forbid."""
    pair_labels = _pair_labels(labels)
    allowed_h1 = h1 * (pair_labels == 0)
    allowed_eri = eri * (pair_labels[:, :, None, None] == pair_labels)
    return allowed_h1, allowed_eri


def rotated_labels(labels: Labels, u: np.ndarray) -> Labels | None:
    """The labels of the columns of `u`, or None if one of them mixes irreps."""
    old = np.array(labels)
    new = old[np.abs(u).argmax(axis=0)]
    between_irreps = u[old[:, None] != new]
    if (np.abs(between_irreps) > _MAX_MIXING).any():
        return None
    return tuple(new.tolist())


def conserved_parities(
    h1: np.ndarray, eri: np.ndarray, zero: float = HIDDEN_SYMMETRY_ZERO
) -> np.ndarray:
    """Find the sets of orbitals whose number of electrons H keeps even or odd.

    Each such parity is one bit. The result has an integer for each orbital, with the bits of the
    sets that hold it. Integrals up to `zero` are ignored.
    """
    from scipy.sparse.csgraph import connected_components

    # h1 conserves the parity of each set of orbitals that it connects.
    _, components = connected_components(np.abs(h1) > zero)
    parities = 1 << np.minimum(components, _MAX_PARITIES - 1).astype(np.int64)
    for p, block in enumerate(eri):
        if (parities == parities[0]).all():
            break
        q, r, s = np.nonzero(np.abs(block) > zero)
        for _ in range(_MAX_PARITIES):  # Each integral that breaks a parity removes one bit.
            broken = parities[p] ^ parities[q] ^ parities[r] ^ parities[s]
            if not broken.any():
                break
            parities = surviving_parities(parities, broken[broken != 0][0])
    return parities


def surviving_parities(parities: np.ndarray, broken: int) -> np.ndarray:
    """The parities that survive a term which flips the bits `broken`.

    The lowest of those bits is dropped. Each of the others becomes its product with the lowest,
    which the term conserves.
    """
    lowest_bit = broken & -broken
    return np.where(parities & lowest_bit, parities ^ broken, parities)


def hidden_labels(
    h1: np.ndarray, eri: np.ndarray, zero: float = HIDDEN_SYMMETRY_ZERO
) -> Labels | None:
    """Labels that every integral above `zero` obeys, or None if there is no such symmetry."""
    parities = conserved_parities(h1, eri, zero)
    if (parities == parities[0]).all():
        return None
    parities ^= parities[0]  # The first orbital becomes totally symmetric.
    bits = (parities[:, None] >> np.arange(_MAX_PARITIES)) & 1  # [orbital, parity]
    distinct_parities = np.unique(bits, axis=1)[:, ::-1]

    # A label has room for three parities. Take those that tell more orbitals apart.
    labels = np.zeros(len(parities), np.int64)
    for parity in distinct_parities.T:
        refined = 2 * labels + parity
        if refined.max() < N_LABELS and len(set(refined)) > len(set(labels)):
            labels = refined
    return tuple(labels.tolist())


def _label_of(irrep: object) -> int | None:
    """The label of one of PySCF's irrep numbers, or None if it is no such number."""
    number = whole_number(irrep)
    if number is None or number < 0:
        return None
    label = number % 10  # For atoms and linear molecules, the last digit is the irrep of D2h.
    return label if label < N_LABELS else None


def _pair_labels(labels: Labels) -> np.ndarray:
    """The label of the product of each two orbitals."""
    orbital_labels = np.array(labels, dtype=np.uint8)
    return orbital_labels[:, None] ^ orbital_labels
