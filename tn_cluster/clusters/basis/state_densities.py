"""The one-particle densities of many cluster states at once."""

import numpy as np

from tn_cluster.clusters.basis.kinds import DENSITY
from tn_cluster.clusters.basis.links import links
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.kernels.ladders import add_diagonal_elements


def state_densities(norb: int, sector: Sector, vectors: np.ndarray) -> np.ndarray:
    """Compute ⟨p†q⟩ in every column of `vectors`, as (state, spin × p × q)."""
    densities = np.zeros((1 + 2 * norb**2, vectors.shape[1]))  # Product 0 is the identity.
    states = np.require(vectors, float, ["C", "W"])
    add_diagonal_elements(links(norb, sector, DENSITY), states, densities)
    return densities[1:].T
