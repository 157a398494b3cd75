"""Which tuples an expansion takes, by which method, and how accurately."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import combinations
from typing import Self

ClusterTuple = tuple[int, ...]
"""The numbers of some clusters, rising."""

LAST_ORDER_WITH_TRIPLES = 3
"""Above it, coupled cluster is CCSD. (T) overshoots there: the four-ring increment of dibenzopyrene
is −0.35 mEh by CCSD, −0.50 by CCSD(T), and −0.27 by FCI."""


class Method(IntEnum):
    """The ways to find an increment, from the cheapest. A tuple and its subsets get the same."""

    PT2 = 0  # Second order in the cluster states, for pairs.
    COUPLED_CLUSTER = 1
    FCI = 2  # By diagonalisation, or as the limit of TPSCI.


@dataclass(frozen=True)
class Plan:
    """Some tuples with all their subsets. No subset has a cheaper method than its tuple."""

    methods: Mapping[ClusterTuple, Method]
    accuracies: Mapping[ClusterTuple, float] = field(default_factory=dict)
    """The error that is asked of each FCI solve, by the first of its equivalent tuples."""
    closure: Method | None = None
    """If set, the whole system is solved too. Its increment holds all the skipped tuples."""
    uses_coupled_cluster: bool = False

    @property
    def order(self) -> int:
        """The highest order, apart from a closure."""
        return max(map(len, self.methods))

    def taken_by(self, method: Method) -> list[ClusterTuple]:
        """List the tuples whose increments come from `method`, by order."""
        return in_order(clusters for clusters, own in self.methods.items() if own == method)

    def raised(self, tuples: Iterable[ClusterTuple], method: Method) -> Self:
        """Take these tuples and their subsets by `method`, unless they have a better one."""
        methods = dict(self.methods)
        waiting = list(tuples)
        while waiting:
            clusters = waiting.pop()
            if clusters and methods.get(clusters, -1) < method:
                methods[clusters] = method
                waiting += combinations(clusters, len(clusters) - 1)
        return replace(self, methods=methods)

    def up_to(self, order: int) -> Self:
        """Drop the tuples of higher orders."""
        methods = {own: method for own, method in self.methods.items() if len(own) <= order}
        return replace(self, methods=methods)

    def without_coupled_cluster(self) -> Self:
        """Go back to PT2 for the pairs that had coupled cluster, and drop the larger tuples."""
        methods = {
            clusters: Method.FCI if method == Method.FCI else Method.PT2
            for clusters, method in self.methods.items()
            if method == Method.FCI or len(clusters) == 2
        }
        return type(self)(methods, self.accuracies)


def in_order(tuples: Iterable[ClusterTuple]) -> list[ClusterTuple]:
    """Sort tuples by their order, and then as words."""
    return sorted(tuples, key=lambda clusters: (len(clusters), clusters))


def subsets(clusters: ClusterTuple) -> Iterator[ClusterTuple]:
    """Yield the subsets of a tuple, itself included, but not the empty one."""
    for order in range(1, len(clusters) + 1):
        yield from combinations(clusters, order)


def weights(tuples: Iterable[ClusterTuple]) -> dict[ClusterTuple, int]:
    """Count how often each ε enters the sum of these tuples' increments, with its sign."""
    counts: dict[ClusterTuple, int] = {}
    for clusters in tuples:
        for subset in subsets(clusters):
            counts[subset] = counts.get(subset, 0) + (-1) ** (len(clusters) - len(subset))
    return counts
