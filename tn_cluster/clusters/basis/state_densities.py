"""The one-particle densities of many cluster states at once."""

import numpy as np

from tn_cluster.clusters.basis.kinds import DENSITY
from tn_cluster.clusters.basis.links import links
from tn_cluster.clusters.basis.many_states import FEWEST_WITHOUT_LINKS
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import strings
from tn_cluster.clusters.kernels.ladders import add_diagonal_elements

_STRINGS_AT_A_TIME = 4


def state_densities(norb: int, sector: Sector, vectors: np.ndarray) -> np.ndarray:
    """Compute ⟨p†q⟩ in every column of `vectors`, as (state, spin × p × q)."""
    if len(vectors) >= FEWEST_WITHOUT_LINKS:
        by_strings = vectors.reshape(len(strings(norb, sector[0])), -1, vectors.shape[1])
        alpha = _of_one_spin(norb, sector[0], by_strings)
        beta = _of_one_spin(norb, sector[1], by_strings.swapaxes(0, 1))
        return np.vstack([alpha, beta]).T
    return _diagonal_elements(norb, sector, vectors).T


def _diagonal_elements(norb: int, sector: Sector, vectors: np.ndarray) -> np.ndarray:
    densities = np.zeros((1 + 2 * norb**2, vectors.shape[1]))  # Product 0 is the identity.
    states = np.require(vectors, float, ["C", "W"])
    add_diagonal_elements(links(norb, sector, DENSITY), states, densities)
    return densities[1:]


def _of_one_spin(norb: int, count: int, states: np.ndarray) -> np.ndarray:
    """Do it for the spin of the first axis of `states`, (string, other string, state)."""
    densities = np.zeros((norb**2, states.shape[2]))
    for first in range(0, states.shape[1], _STRINGS_AT_A_TIME):
        part = states[:, first : first + _STRINGS_AT_A_TIME]
        elements = _diagonal_elements(norb, (count, 0), part.reshape(len(part), -1))
        densities += elements[: norb**2].reshape(norb**2, *part.shape[1:]).sum(axis=1)
    return densities
