"""The screening protocol of MBE-FCI: which tuples of the next order are solved (eqs. 3 to 5).

A parent [a, b, …, c] of order k gets the child [a, b, …, c, d], with d > c, only if d is
correlated with every part of the parent. That is, each tuple λ made of d and all but one of the
parent's objects (eq. 3) must have |Δε_λ| > T_k (eq. 4). A tuple that is screened away has no
children, so the saving grows with the order.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.mbe.orders import Order, children, has_children

INITIAL_THRESHOLD = 1e-10
"""The paper's T_init, in hartree. Smaller increments are the solvers' noise."""

UNSCREENED_ORDERS = 3
"""Every tuple up to this order is solved."""

_DIPOLE_WEIGHT = 1e-3
"""A dipole increment of one atomic unit counts as an energy increment of this many hartree."""


class MBEScreening(NamedTuple):
    """The two parameters of eq. 5."""

    initial_threshold: float  # T_init, which is `screening=`. Zero keeps every tuple.
    relaxation: float  # a, the factor by which the threshold rises with each order.

    def threshold(self, k: int) -> float:
        """Compute T_k = T_init aᵏ⁻¹ (eq. 5)."""
        return self.initial_threshold * self.relaxation ** (k - 1)


def screened_children(parents: Order, screening: MBEScreening, n_objects: int) -> np.ndarray:
    """List the tuples of the next order that survive the screening, as rows of objects."""
    return children(parents.tuples, _significant(parents, screening), n_objects)  # Eq. 3.


def is_last_order(parents: Order, screening: MBEScreening, n_objects: int) -> bool:
    """Tell whether no tuple of the next order survives."""
    return not has_children(parents.tuples, _significant(parents, screening), n_objects)


def _significant(parents: Order, screening: MBEScreening) -> np.ndarray:
    k = parents.tuples.shape[1]
    if k < UNSCREENED_ORDERS or not screening.initial_threshold:
        return np.ones(len(parents.tuples), bool)
    return _magnitudes(parents.increments) > screening.threshold(k)  # Eq. 4.


def _magnitudes(increments: np.ndarray) -> np.ndarray:
    """Take each tuple's |Δε|, or its largest weighted dipole increment if that is larger."""
    weighted = np.abs(increments)
    weighted[:, 1:] *= _DIPOLE_WEIGHT
    return weighted.max(axis=1)
