"""What H makes of the states in use, in one sector and outside its basis.

The first-order density there is Σ λ_k (Q A_a|k⟩)(Q A_a|k⟩)†, over the natural states k and the
drive's operators A_a, with F_I among them. Q projects out of the basis. Those are too many to apply
one by one. An *image* is a random mixture of the operators on a random mixture of the states, and
the mean of the images' outer products is that density.
"""

from typing import NamedTuple

import numpy as np

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis, ClusterSector
from tn_cluster.clusters.basis.kinds import IDENTITY, KINDS
from tn_cluster.clusters.basis.many_states import add_images
from tn_cluster.clusters.basis.partition import Sector
from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.clusters.growth.addition import Addition
from tn_cluster.clusters.growth.drive import Drive
from tn_cluster.clusters.growth.sources import Source, Sources
from tn_cluster.clusters.spin.multiplet_basis import MultipletBasis


class Route(NamedTuple):
    """One kind of operator, from the natural states of one sector."""

    kind: int
    sector: Sector
    source: Source
    operators: np.ndarray  # (product, component). Empty for F_I.


def routes_into(
    basis: ClusterBasis, cluster_sector: ClusterSector, drive: Drive, sources: Sources
) -> list[Route]:
    """List the ways in which H leads to a sector."""
    cluster, (nalpha, nbeta) = cluster_sector
    routes = []
    for kind, operators in ({IDENTITY: np.empty((0, 0))} | drive).items():
        alpha, beta = KINDS[kind].change
        sector = (nalpha - alpha, nbeta - beta)
        if (cluster, sector) not in sources:
            continue
        if isinstance(basis, MultipletBasis) and alpha > beta:
            # A top member stands for its multiplet, and a higher spin has more members.
            operators = operators * ((nalpha - nbeta + 1) / (sector[0] - sector[1] + 1)) ** 0.5
        routes.append(Route(kind, sector, sources[cluster, sector], operators))
    return routes


def sampled_images(
    basis: ClusterBasis,
    cluster_sector: ClusterSector,
    addition: Addition,
    routes: list[Route],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw `count` images, as columns over the functions."""
    cluster, target = cluster_sector
    norb = basis.local[cluster].norb
    total = np.zeros((sector_size(norb, target), count))
    in_pairs = np.column_stack([np.arange(count)] * 2)
    for kind, sector, source, operators in routes:
        vectors = basis[cluster, sector].vectors
        mixtures = np.zeros((vectors.shape[1], count))
        mixtures[source.states] = _mixed(source.amplitudes, count, rng)
        kets = vectors @ mixtures
        if kind == IDENTITY:
            total += addition.sigma(kets)
        else:
            add_images(norb, sector, kind, _mixed(operators, count, rng), kets, in_pairs, total)
    return addition.outside(addition.over_functions(total))


def _mixed(columns: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Add up the columns with random signs, `count` times."""
    return columns @ rng.choice([-1.0, 1.0], (columns.shape[1], count))
