"""The result of a many-body expansion over clusters."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tn_cluster.clusters.basis.partition import Partition
from tn_cluster.increments.plan import ClusterTuple
from tn_cluster.runtime import checks
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.results.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHOD_NAMES = ("pt2", "ccsd(t)", "fci", "ccsd")
"""By the numbers of `Method`. The last is coupled cluster in the higher orders."""

_MOST_ANNOTATED = 8  # With more clusters, numbers do not fit in the cells of the pair plot.


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClusterMBEResult(Result):
    r"""The result of `cluster_mbe`: the energy, its error, and the increments that make it.

    $$
    E = E_\mathrm{cMF} + \sum_T \Delta_T
    $$

    Like every result, it also has `history`, `spin` and `wfnsym`. It holds no wavefunction.

    Attributes
    ----------
    energy : float
        The total energy in hartree.
    error : float
        The estimate of its distance from the FCI energy. It is no bound.
    converged : bool
        Whether that is within the tolerance. If not, the run gave a warning too.
    error_sources : dict
        The parts of `error`: "tpsci", "symmetry", "cheap methods" and "skipped". The first is
        added in quadrature to the sum of the others.
    tolerance : float
        As it was asked for.
    e_ref : float
        The energy of the cluster mean field.
    order : int
        The highest order that was solved.
    orders : ndarray, shape (order,)
        The total energy after each order, from the first.
    tuples : ndarray, shape (order,)
        The number of tuples in each order, equivalent ones included.
    increments : dict
        The increment of each tuple, such as (0, 2). If the whole system follows on orders that
        were skipped, its increment holds theirs.
    methods : dict
        What gave each increment: "fci" (diagonalisation or TPSCI), "ccsd(t)", "ccsd" or "pt2".
    pair_increments : ndarray, shape (n, n)
        Those of the pairs, as a symmetric matrix over the clusters.
    n_solved : int
        The number of tuples that were solved. The others are equivalent to one of these.
    clusters : tuple of tuple of int
        The orbitals of each cluster.
    rotation : ndarray, shape (norb, norb)
        Its columns are the mean field's orbitals in the given ones.
    """

    error: float
    tolerance: float
    e_ref: float
    error_sources: dict[str, float]
    n_solved: int
    clusters: Partition
    rotation: np.ndarray
    _members: tuple[np.ndarray, ...]  # For each order from the first: (tuple, cluster).
    _increments: tuple[np.ndarray, ...]  # Likewise, (tuple,).
    _methods: tuple[np.ndarray, ...]

    _method = "Cluster MBE"
    _shown = ("error", "e_ref", "order")
    _setting = "tolerance"

    @property
    def order(self) -> int:
        """The highest order that was solved."""
        return len(self._members)

    @property
    def orders(self) -> np.ndarray:
        """The total energy after each order, from the first."""
        return self.e_ref + np.cumsum([increments.sum() for increments in self._increments])

    @property
    def tuples(self) -> np.ndarray:
        """The number of tuples in each order, from the first."""
        return np.array([len(members) for members in self._members], int)

    @property
    def increments(self) -> dict[ClusterTuple, float]:
        """The increment of each tuple, by order."""
        return dict(zip(self._keys, np.concatenate(self._increments).tolist(), strict=True))

    @property
    def methods(self) -> dict[ClusterTuple, str]:
        """The method that gave each increment."""
        names = [_METHOD_NAMES[number] for number in np.concatenate(self._methods)]
        return dict(zip(self._keys, names, strict=True))

    @property
    def pair_increments(self) -> np.ndarray:
        """The increments of the pairs, as a symmetric matrix."""
        matrix = np.zeros((len(self.clusters),) * 2)
        if self.order > 1:
            matrix[tuple(self._members[1].T)] = self._increments[1]
        return matrix + matrix.T

    def largest(self, count: int = 10, order: int | None = None) -> Table:
        """List the largest increments.

        Parameters
        ----------
        count : int
            How many to list.
        order : int, optional
            List only those of this order.

        Returns
        -------
        Table
            With the columns "clusters", "order", "increment" and "method".

        Raises
        ------
        InputError
            If the expansion ended before `order`.
        """
        count = checks.count("count", count, 1)
        if order is not None and checks.count("order", order, 1) > self.order:
            raise InputError(f"order is {order}, but the expansion ended at {self.order}.")
        increments = self.increments
        methods = self.methods
        tuples = [clusters for clusters in increments if order in (None, len(clusters))]
        tuples = sorted(tuples, key=lambda clusters: -abs(increments[clusters]))[:count]
        columns = {
            "clusters": ([" ".join(map(str, clusters)) for clusters in tuples], "s"),
            "order": ([len(clusters) for clusters in tuples], "d"),
            "increment": ([increments[clusters] for clusters in tuples], "+.3e"),
            "method": ([methods[clusters] for clusters in tuples], "s"),
        }
        return Table("Largest increments", columns, _draw_largest)

    def plot(self, ax: "Axes | None" = None, what: str = "orders") -> "Axes":
        """Plot the expansion.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        what : {"orders", "pairs", "increments"}
            The energy after each order, a map of the pair increments, or the size and the method
            of every increment.

        Returns
        -------
        matplotlib Axes
        """
        from tn_cluster.runtime.results.plotting import axes

        drawings = {
            "orders": self._draw_orders,
            "pairs": self._draw_pairs,
            "increments": self._draw_increments,
        }
        draw = drawings[checks.choice("what", what, tuple(drawings))]
        ax = axes(ax)
        draw(ax)
        return ax

    @cached_property
    def _keys(self) -> list[ClusterTuple]:
        return [tuple(row) for members in self._members for row in members.tolist()]

    @property
    def _solved_orders(self) -> np.ndarray:
        return 1 + np.flatnonzero(self.tuples)

    def _draw_orders(self, ax: "Axes") -> None:
        orders = self._solved_orders
        heights = 1e3 * (self.orders[orders - 1] - self.e_ref)
        places = np.arange(len(orders))
        ax.plot(places, heights, "o-")
        for place, height in zip(places[1:], heights[1:], strict=True):
            ax.annotate(f"{height:.3f}", (place, height), (4, 7), textcoords="offset points")
        if np.isfinite(self.error):
            band = heights[-1] + 1e3 * self.error * np.array([-1, 1])
            ax.axhspan(*band, color="C1", alpha=0.3, linewidth=0, label="estimated error")
            ax.legend(frameon=False)
        counts = self.tuples[orders - 1]
        ax.set_xticks(places, [f"{k}\n({n:,})" for k, n in zip(orders, counts, strict=True)])
        ax.set(xlabel="Order (tuples)", ylabel="Energy above cMF / mEh")
        ax.set_title(f"{self._method}: {self.energy:.6f} ± {self.error:.2g} Eh")
        ax.set_xlim(-0.3, len(orders) - 0.1)
        ax.margins(y=0.08)
        ax.grid(alpha=0.25)

    def _draw_pairs(self, ax: "Axes") -> None:
        from matplotlib.colors import LogNorm
        from matplotlib.ticker import MaxNLocator

        increments = 1e3 * self.pair_increments
        largest = np.abs(increments).max() or 1.0
        sizes = np.maximum(np.abs(increments), 1e-5 * largest)
        np.fill_diagonal(sizes, np.nan)
        image = ax.imshow(sizes, cmap="Blues", norm=LogNorm(1e-5 * largest, largest))
        ax.figure.colorbar(image, ax=ax, label="|Increment| / mEh")
        if len(sizes) <= _MOST_ANNOTATED:
            for i, j in np.argwhere(~np.isnan(sizes)):
                colour = "white" if sizes[i, j] > 0.02 * largest else "black"
                text = f"{increments[i, j]:.2g}"
                ax.text(j, i, text, ha="center", va="center", fontsize=7, color=colour)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set(xlabel="Cluster", ylabel="Cluster", title="Pair increments / mEh")

    def _draw_increments(self, ax: "Axes") -> None:
        orders = self._solved_orders[1:]
        for number, name in enumerate(_METHOD_NAMES):
            places = []
            sizes = []
            for place, order in enumerate(orders):
                own = np.abs(self._increments[order - 1][self._methods[order - 1] == number])
                sizes += own[own > 0].tolist()
                places += [place + 0.1 * (number - 1.5)] * np.count_nonzero(own)
            if sizes:
                ax.semilogy(places, 1e3 * np.array(sizes), "o", c=f"C{number}", ms=4, label=name)
                ax.legend(frameon=False)
        ax.set_xticks(range(len(orders)), map(str, orders))
        ax.set(xlabel="Order", ylabel="|Increment| / mEh", title="Increments in each order")
        ax.grid(alpha=0.25)


def _draw_largest(table: Table, ax: "Axes") -> None:
    ax.barh(table["clusters"], 1e3 * table["increment"])
    ax.invert_yaxis()
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="Increment / mEh", ylabel="Clusters")
