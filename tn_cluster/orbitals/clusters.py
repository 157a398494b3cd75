"""Clusters that were found for a Hamiltonian, with what shows how good they are."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tn_cluster.runtime.results.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOUR_RANGE = 1e-3
"""The weakest weight that a plot tells from zero, beside the strongest."""


class Clusters(list[list[int]]):
    r"""The orbitals of each cluster, as a list of lists that `cmf` takes with its attributes.

    `find_clusters`, `bond_clusters` and `fragment_clusters` return one. Its quality is the share
    of the weights w that joins orbitals of different clusters I:

    $$
    \mathrm{cut} = 1 - \frac{\sum_I \sum_{p, q \in I} w_{pq}}{\sum_{p, q} w_{pq}}
    $$

    Attributes
    ----------
    occupations : tuple of (int, int)
        The electrons (nα, nβ) of each cluster: the Fock configuration that `cmf` starts from.
    rotation : ndarray or None
        If the orbitals were localised first, their columns in the given ones. The lists then
        count those orbitals, and `cmf` starts from them.
    weights : ndarray, shape (norb, norb)
        How strongly each two orbitals are tied. The diagonal is zero.
    """

    _n_unpaired = 0  # The electrons of the magnetic centres, if the clusters were made for those.
    _are_fragments = False  # Whether they are the fragments that the active space was built on.

    def __init__(
        self,
        lists: Sequence[Sequence[int]],
        occupations: tuple[tuple[int, int], ...],
        rotation: np.ndarray | None,
        weights: np.ndarray,
        measure: str,
    ) -> None:
        super().__init__([int(orbital) for orbital in orbitals] for orbitals in lists)
        self.occupations = occupations
        self.rotation = rotation
        self.weights = weights * (1 - np.eye(len(weights)))
        self._measure = measure  # What the weights are, in words.

    @property
    def cut(self) -> float:
        """The share of the weight that lies between clusters. The lower, the more clusterable."""
        if not self.weights.any():
            return 0.0
        inside = sum(self._weight_inside(orbitals) for orbitals in self)
        return max(1 - float(inside / self.weights.sum()), 0.0)

    def report(self) -> Table:
        """Tabulate the clusters.

        Returns
        -------
        Table
            Each cluster's orbitals, its electrons, and the share of its weight that leads outside.
        """
        columns = {
            "cluster": (range(len(self)), "d"),
            "orbitals": ([" ".join(map(str, orbitals)) for orbitals in self], "s"),
            "electrons": (list(map(str, self.occupations)), "s"),
            "weight outside": (np.array(list(map(self._share_outside, self))), ".1%"),
        }
        localised = "" if self.rotation is None else ", in localised orbitals"
        return Table(
            f"{self.cut:.1%} of the {self._measure} lies between clusters{localised}", columns
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the weights, with the orbitals in cluster order and a box around each cluster.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from matplotlib.colors import LogNorm
        from matplotlib.patches import Rectangle

        from tn_cluster.runtime.results.plotting import axes

        ax = axes(ax)
        order = [orbital for orbitals in self for orbital in orbitals]
        strongest = self.weights.max() or 1.0
        weakest = _COLOUR_RANGE * strongest
        shown = np.maximum(self.weights[np.ix_(order, order)], weakest)
        image = ax.imshow(shown, cmap="Blues", norm=LogNorm(weakest, strongest))
        ax.figure.colorbar(image, ax=ax, label=self._measure)

        corner = -0.5
        for size in map(len, self):
            box = Rectangle((corner, corner), size, size, fill=False, color="C1", linewidth=1.5)
            ax.add_patch(box)
            corner += size
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_ticks(range(len(order)), map(str, order), fontsize=min(9, 170 / len(order)))
            axis.set_label_text("Orbital")
        ax.set_title(f"{self.cut:.1%} between clusters")
        return ax

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()

    def _weight_inside(self, orbitals: list[int]) -> float:
        return self.weights[np.ix_(orbitals, orbitals)].sum()

    def _share_outside(self, orbitals: list[int]) -> float:
        total = self.weights[orbitals].sum()
        return max(1 - self._weight_inside(orbitals) / total, 0.0) if total else 0.0
