"""How large the increments of the skipped tuples are likely to be.

A tuple has an increment only through the links between its clusters. Let y be a link's strength,
about the weight that it takes from the product state. A link that is crossed there and back gives
a factor y, and one that is crossed once, as part of a loop, √y. So

    |Δ_T| ≈ C_k G_T (Σ_{trees on T} Π y + Σ_{loops through T} Π √y)

where G_T is the energy of the tuple's pairs for each unit of y. The factor C_k is measured on the
solved tuples of order k, and extrapolated to the next two orders. The rest is a geometric series.

Where pairs have nearly degenerate states, as open shells do, no link costs a small factor. A tuple
that such pairs connect is then also given the energy of its weakest link, and one that a free
charge can reach its weakest hopping. No forecast is below what `direct_terms` finds, and
`magnetism` adds that of spins that can turn.
"""

from collections.abc import Mapping

import numpy as np

from tn_cluster.increments.diagnostics import resonant_pairs
from tn_cluster.increments.direct_terms import DirectTerms
from tn_cluster.increments.expansion import Expansion
from tn_cluster.increments.magnetism import Magnets
from tn_cluster.increments.plan import ClusterTuple

_STRENGTH_PER_WEIGHT = 5.0
"""y over the pair's first-order weight. With it, C_k is near 1 for benzene rings."""

_SAFETY = 2.0
_FIRST_FACTOR = 3.0
"""The least C_k of the next orders, until loops of four have been seen."""

_SMALLEST_FACTOR = 0.5
"""The least C_k of a solved order, since its few increments can be small by chance."""

_LARGEST_RATIO = 0.8
"""Of the geometric series. If increments really grow, `diagnostics` ends the run."""

_MOST_BOOST = 100.0
_MOST_PARENTS = 20_000
NEGLIGIBLE = 1e-7
"""A tuple whose forecast is this share of the tolerance has no children worth listing."""

_SMALLEST_GAP = 1e-3
_LARGEST_BLIND_AMPLITUDE = 0.3
"""The most √y that a link gets for its integrals alone."""

_TINY = 1e-300
_MOST_IN_A_LOOP = 10
_VALUES_AT_ONCE = 1 << 21


class _Model:
    """The formula above without C_k, from the solved pairs."""

    def __init__(self, expansion: Expansion, direct: DirectTerms, magnets: Magnets) -> None:
        self._direct = direct
        self._resonant = np.unique(resonant_pairs(expansion, magnets))
        by_pair = np.zeros((3, *direct.hopping.shape))
        for (i, j), second_order in expansion.pairs.items():
            increment = expansion.increments[i, j]
            by_pair[:, i, j] = by_pair[:, j, i] = (
                max(abs(second_order.energy), abs(increment)),  # Either may be small by chance.
                second_order.excited_weight,
                abs(increment - second_order.energy) * second_order.has_rivals,
            )
        self.energies, weights, self._degenerate_energies = by_pair
        gap = self.energies.sum() / weights.sum() if weights.any() else 1.0
        gap = max(gap, _SMALLEST_GAP)
        # Far pairs have coefficients too small to be listed.
        self._pair_strengths = _STRENGTH_PER_WEIGHT * np.maximum(weights, self.energies / gap)
        self._pair_strengths = np.minimum(self._pair_strengths, 1)
        couplings = np.hypot(direct.hopping, direct.exchange)
        by_integrals = np.minimum(couplings / gap, _LARGEST_BLIND_AMPLITUDE) ** 2
        self.strengths = np.maximum(self._pair_strengths, by_integrals)

    def sizes(self, tuples: np.ndarray) -> np.ndarray:
        """Evaluate it for rows of clusters."""
        order = tuples.shape[1]
        per_tuple = order * 2 ** min(order, _MOST_IN_A_LOOP)
        n_chunks = len(tuples) * per_tuple // _VALUES_AT_ONCE + 1
        return np.concatenate([self._sizes(rows) for rows in np.array_split(tuples, n_chunks)])

    def floors(self, tuples: np.ndarray) -> np.ndarray:
        """Look up the energies of their direct terms."""
        return np.array([self._direct.energies.get(tuple(row), 0.0) for row in tuples.tolist()])

    def _sizes(self, tuples: np.ndarray) -> np.ndarray:
        block = tuples[:, :, None], tuples[:, None, :]
        strengths = self.strengths[block]
        graphs = _trees(strengths)
        if tuples.shape[1] <= _MOST_IN_A_LOOP:
            graphs += _loops(np.sqrt(strengths))
        scales = self.energies[block].sum((1, 2)) / (
            self._pair_strengths[block].sum((1, 2)) + _TINY
        )
        sizes = scales * graphs
        if self._degenerate_energies.any():
            sizes += _weakest_links(self._degenerate_energies[block])
        if len(self._resonant):
            is_reached = np.isin(tuples, self._resonant).any(axis=1)
            sizes += is_reached * _weakest_links(self._direct.hopping[block])
        return sizes


def forecast(
    expansion: Expansion, direct: DirectTerms, magnets: Magnets, tolerance: float
) -> dict[ClusterTuple, float]:
    """Estimate |Δ| of the skipped tuples. The highest order that is listed stands for all above."""
    n_clusters = len(direct.hopping)
    top = expansion.plan.order
    if top == n_clusters:
        return {}
    model = _Model(expansion, direct, magnets)
    factors = _factors(expansion, model)
    last = min(top + 2, n_clusters)

    forecasts: dict[ClusterTuple, float] = {}
    tuples = np.argwhere(np.triu(model.energies))
    sizes = model.energies[tuple(tuples.T)]
    boost = 1.0
    for order in range(3, last + 1):
        previous_total = sizes.sum()
        children = _children(tuples, sizes, model.strengths, NEGLIGIBLE * tolerance)
        with_terms = np.array([own for own in direct.energies if len(own) == order], int)
        tuples = np.unique(np.vstack([children, with_terms.reshape(-1, order)]), axis=0)
        sizes = _SAFETY * np.maximum(factors[order] * model.sizes(tuples), model.floors(tuples))
        if order == top + 1:
            boost = _boost_for_rivals(expansion, sizes.sum())
        sizes *= boost
        tail = 1.0
        if order == last:
            ratio = min(float(sizes.sum() / (previous_total + _TINY)), _LARGEST_RATIO)
            tail = sum(ratio**step for step in range(n_clusters - last + 1))
        forecasts.update(zip(map(tuple, tuples.tolist()), (tail * sizes).tolist(), strict=True))

    solved = {own: _SAFETY * abs(expansion.increments[own]) for own in expansion.plan.methods}
    largest = forecasts | {own: max(size, forecasts.get(own, 0)) for own, size in solved.items()}
    for clusters, size in magnets.spread(largest).items():
        forecasts[clusters] = forecasts.get(clusters, 0.0) + size
    skipped = {own: size for own, size in forecasts.items() if size > 0 and own not in solved}
    return skipped if boost > 1 or magnets.clusters else _capped(skipped, expansion)


def widened_for_open_shells(
    forecasts: Mapping[ClusterTuple, float], expansion: Expansion
) -> dict[ClusterTuple, float]:
    """Double the forecasts, and from order 3 on raise the higher orders to twice the last one.

    An odd electron can spread further with each order, though no pair shows a close state.
    """
    top = expansion.plan.order
    last = sum(map(abs, expansion.of_order(top).values())) if top > 2 else 0.0
    higher = sum(size for own, size in forecasts.items() if len(own) > top)
    boost = float(np.clip(last / (higher + _TINY), 1, _MOST_BOOST))
    return {own: 2 * size * (boost if len(own) > top else 1) for own, size in forecasts.items()}


def _capped(
    forecasts: dict[ClusterTuple, float], expansion: Expansion
) -> dict[ClusterTuple, float]:
    """Scale the higher orders down to the size of the last, if the series is seen to fall fast.

    In a large system the model counts ever more loops, whose signs in truth cancel.
    """
    top = expansion.plan.order
    if top < 4:
        return forecasts
    before, last = (sum(map(abs, expansion.of_order(k).values())) for k in (top - 1, top))
    next_order = sum(size for own, size in forecasts.items() if len(own) == top + 1) / _SAFETY
    if last > before / 2 or next_order > 2 * last:
        return forecasts
    higher = sum(size for own, size in forecasts.items() if len(own) > top)
    scale = min(max(last, 1.5 * next_order) / (higher + _TINY), 1.0)
    return {own: size * scale if len(own) > top else size for own, size in forecasts.items()}


def _factors(expansion: Expansion, model: _Model) -> dict[int, float]:
    """Find C_k for the solved orders and the two after them."""
    top = expansion.plan.order
    factors = {2: 1.0}
    for order in range(3, top + 1):
        increments = expansion.of_order(order)
        tuples = np.array(list(increments))
        modelled = np.maximum(model.sizes(tuples), model.floors(tuples)).sum()
        measured = sum(map(abs, increments.values())) / modelled if modelled > 1e-14 else 0.0
        factors[order] = max(measured, _SMALLEST_FACTOR)
    # Trees and loops can cancel in one order and not in the next, so a fall is never extrapolated.
    level = max(factors[top], _FIRST_FACTOR if top < 4 else 1.0)
    growth = max(factors[top] / max(factors.get(top - 1, 1.0), 1.0), 1.0)
    factors[top + 1] = growth * level
    factors[top + 2] = growth**2 * level
    return factors


def _boost_for_rivals(expansion: Expansion, next_total: float) -> float:
    """Raise the next order's forecast to the size of the last, where states lie close.

    Among nearly degenerate states, such as the couplings of open shells, a further link costs no
    small factor. The cap leaves clusters alone that have no links at all.
    """
    rivals = {pair for pair, energy in expansion.pairs.items() if energy.has_rivals}
    in_doubt = sum(
        abs(increment)
        for clusters, increment in expansion.of_order(expansion.plan.order).items()
        if any((first, second) in rivals for first in clusters for second in clusters)
    )
    return float(np.clip(in_doubt / (next_total + _TINY), 1, _MOST_BOOST))


def _children(
    parents: np.ndarray, sizes: np.ndarray, strengths: np.ndarray, floor: float
) -> np.ndarray:
    """List the tuples of the next order: the larger parents, each with one more linked cluster."""
    kept = np.argsort(-sizes, kind="stable")[:_MOST_PARENTS]
    parents = parents[kept]
    attachments = np.sqrt(strengths)[parents].sum(axis=1)  # (parent, cluster)
    np.put_along_axis(attachments, parents, 0, axis=1)
    rows, added = np.nonzero(attachments * sizes[kept, None] > floor)
    return np.sort(np.column_stack([parents[rows], added]), axis=1)


def _trees(strengths: np.ndarray) -> np.ndarray:
    """Sum Π y over the spanning trees of each graph.

    This is Kirchhoff's determinant, by eliminating one vertex at a time, which subtracts nothing.
    """
    product = np.ones(len(strengths))
    while strengths.shape[1] > 1:
        edges = strengths[:, 0, 1:]
        degree = edges.sum(axis=1)
        product *= degree
        shares = edges / (degree[:, None] + _TINY)
        strengths = strengths[:, 1:, 1:] + edges[:, :, None] * shares[:, None, :]
    return product


def _loops(amplitudes: np.ndarray) -> np.ndarray:
    """Sum Π √y over the loops that visit each vertex of a graph once."""
    n_others = amplitudes.shape[1] - 1
    between = amplitudes[:, 1:, 1:]
    # For each set of visited vertices, as bits: the paths from vertex 0, by their last vertex.
    paths = np.zeros((1 << n_others, len(amplitudes), n_others))
    for visited in range(1 << n_others):
        onward = (
            np.einsum("ti,tij->tj", paths[visited], between) if visited else amplitudes[:, 0, 1:]
        )
        for vertex in range(n_others):
            if not visited >> vertex & 1:
                paths[visited | 1 << vertex, :, vertex] = onward[:, vertex]
    return (paths[-1] * amplitudes[:, 0, 1:]).sum(axis=1) / 2


def _weakest_links(energies: np.ndarray) -> np.ndarray:
    """Find the largest energy at which the links above it still connect each graph."""
    for via in range(energies.shape[1]):
        energies = np.maximum(energies, np.minimum(energies[:, :, [via]], energies[:, [via], :]))
    return energies[:, 0, 1:].min(axis=1)
