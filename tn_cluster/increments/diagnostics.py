"""Whether an expansion converges, and what to tell the user if it does not."""

from collections.abc import Iterable
from itertools import combinations

from tn_cluster.increments.expansion import Expansion
from tn_cluster.increments.magnetism import Magnets
from tn_cluster.increments.plan import ClusterTuple

_SHARED_BOND = 0.1
"""Two clusters share a bond if electron transfer has this weight in their first-order state."""

_NOISE = 1e-7
_MOST_NAMED = 3


def shared_bonds(expansion: Expansion) -> list[ClusterTuple]:
    """List the pairs of clusters that share a bond, the strongest first."""
    transfers = {pair: energy.transfer_weight for pair, energy in expansion.pairs.items()}
    bonds = [pair for pair, weight in transfers.items() if weight > _SHARED_BOND]
    return sorted(bonds, key=lambda pair: -round(transfers[pair], 6))


def resonant_pairs(expansion: Expansion, magnets: Magnets) -> list[ClusterTuple]:
    """List the pairs whose close states, not of spins, more than double the second-order energy.

    An electron, a hole or an excitation then moves freely between the two, and may go further.
    """
    return [
        pair
        for pair, second_order in expansion.pairs.items()
        if second_order.has_rivals
        and not magnets.are_coupled_in(pair)
        and abs(expansion.increments[pair]) > 2 * abs(second_order.energy) + _NOISE
    ]


def growing_tuples(expansion: Expansion, tolerance: float) -> list[ClusterTuple]:
    """List the tuples of the last order whose increments have not fallen, the largest first.

    A loop can outweigh the order just below it, so past order 3 the one before that is the measure.
    """
    order = expansion.plan.order
    last = expansion.of_order(order)
    if order < 3 or sum(map(abs, last.values())) < tolerance:
        return []
    earlier = max(map(abs, expansion.of_order(max(order - 2, 2)).values()))
    limit = earlier if order == 3 else earlier / 2
    return [clusters for clusters in largest_tuples(expansion) if abs(last[clusters]) > limit]


def largest_tuples(expansion: Expansion) -> list[ClusterTuple]:
    """List the tuples of the last order, by falling size of their increments."""
    last = expansion.of_order(expansion.plan.order)
    return sorted(last, key=lambda clusters: -round(abs(last[clusters]), 10))


def explanation(expansion: Expansion, magnets: Magnets, tolerance: float) -> str:
    """Say which tuples keep an expansion from converging, and which clusters to merge."""
    if expansion.plan.order < 2:
        return ""
    bonds = shared_bonds(expansion)
    growing = growing_tuples(expansion, tolerance)
    culprits = growing or largest_tuples(expansion)
    sizes = [f"{1e3 * expansion.increments[clusters]:+.3g}" for clusters in culprits[:_MOST_NAMED]]
    named = f"those of the tuples {_listed(culprits)}, with {', '.join(sizes)} mEh"
    if growing:
        sentences = [f"The increments grow with the order: {named}."]
    else:
        sentences = [f"The largest increments of the last order are {named}."]
    if bonds:
        sentences.append(f"The clusters of the pairs {_listed(bonds)} each share a bond.")
    resonant = resonant_pairs(expansion, magnets)
    if resonant:
        sentences.append(f"Charge or energy moves freely within the pairs {_listed(resonant)}.")
    if len(magnets.clusters) > 2:
        spins = _listed(sorted(magnets.clusters))
        sentences.append(f"The spins of the clusters {spins} can couple in many ways.")

    # Each cluster is merged once, with its strongest partner among the culprits.
    among_culprits = {pair for own in culprits[:_MOST_NAMED] for pair in combinations(own, 2)}
    by_size = sorted(
        among_culprits, key=lambda pair: (-round(abs(expansion.increments[pair]), 10), pair)
    )
    merges: list[ClusterTuple] = []
    for pair in bonds + resonant or by_size[:1]:
        if all(set(pair).isdisjoint(merge) for merge in merges):
            merges.append(pair)
    advice = ", ".join(f"{first} with {second}" for first, second in merges)
    sentences.append(f"To converge sooner, merge the clusters {advice}.")
    return " ".join(sentences)


def _listed(tuples: Iterable[ClusterTuple | int]) -> str:
    texts = list(map(str, tuples))
    more = f" and {len(texts) - _MOST_NAMED} more" if len(texts) > _MOST_NAMED else ""
    return ", ".join(texts[:_MOST_NAMED]) + more
