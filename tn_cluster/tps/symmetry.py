"""The symmetry of a product state, which its minimisation must keep.

No gradient breaks a symmetry, but rounding error does, and it grows wherever a broken state lies
lower. The answer would then depend on the machine, and a scan would jump.
"""

from dataclasses import dataclass, replace
from math import isqrt
from typing import Self

import numpy as np

from tn_cluster.clusters.partition import Sector
from tn_cluster.clusters.sectors import strings
from tn_cluster.tps.functional import Frame, Product

_STRAY_ORBITAL, _STRAY_STATE = 1e-6, 1e-3
"""Coefficients, and norms, of the wrong symmetry that count as error."""


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Each part is trivial unless all the clusters have it."""

    labels: np.ndarray  # The irrep of each orbital.
    masks: list[np.ndarray]  # The determinants of each cluster state's irrep.
    parities: list[int]  # Each cluster state's sign when all spins flip, or 0.

    @classmethod
    def of(cls, product: Product) -> Self:
        frame, vectors = product.frame, product.vectors
        labels, masks = _labels(frame), []
        for orbitals, sector, vector in zip(frame.partition, frame.fock, vectors, strict=True):
            irreps = _irreps(labels[list(orbitals)], sector)
            masks.append(irreps == irreps[np.abs(vector).argmax()])
        if any(np.linalg.norm(v[~m]) > _STRAY_STATE for v, m in zip(vectors, masks, strict=True)):
            labels, masks = 0 * labels, list(map(np.ones_like, masks))
        parities = list(map(_parity, vectors, frame.fock))
        return cls(labels, masks, parities if all(parities) else [0] * len(parities))

    def projected(self, cluster: int, vector: np.ndarray) -> np.ndarray:
        """The part of a vector that has the symmetry of the cluster's state."""
        vector, parity = vector * self.masks[cluster], self.parities[cluster]
        return (vector + parity * _flipped(vector)) / 2 if parity else vector

    def cleaned(self, product: Product) -> tuple[Frame, list[np.ndarray]]:
        """Its orbitals and unit vectors, without their rounding error."""
        frame, vectors = product.frame, [self.projected(*own) for own in enumerate(product.vectors)]
        if self.labels.any():
            allowed = np.array(frame.ham.orbsym)[:, None] == self.labels
            frame = replace(frame, rotation=frame.rotation * allowed)
        return frame, [vector / np.linalg.norm(vector) for vector in vectors]


def _labels(frame: Frame) -> np.ndarray:
    given = np.array(frame.ham.orbsym or [0] * frame.ham.norb)
    labels = given[np.abs(frame.rotation).argmax(axis=0)]
    return labels * (np.abs(frame.rotation[given[:, None] != labels]) < _STRAY_ORBITAL).all()


def _irreps(labels: np.ndarray, sector: Sector) -> np.ndarray:
    bits = (strings(len(labels), count)[:, None] >> np.arange(len(labels)) & 1 for count in sector)
    alpha, beta = (np.bitwise_xor.reduce(own * labels, axis=1) for own in bits)
    return (alpha[:, None] ^ beta).ravel()


def _flipped(vector: np.ndarray) -> np.ndarray:
    return vector.reshape(isqrt(len(vector)), -1).T.ravel()


def _parity(vector: np.ndarray, sector: Sector) -> int:
    overlap = vector @ _flipped(vector) if sector[0] == sector[1] else 0.0
    return round(overlap) if 1 - abs(overlap) < 2 * _STRAY_STATE**2 else 0
