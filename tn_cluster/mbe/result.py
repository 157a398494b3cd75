"""The result of an MBE-FCI run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tn_cluster.runtime import checks
from tn_cluster.runtime.errors import InputError
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.results.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Increment(NamedTuple):
    """The energy increment of one tuple."""

    energy: float
    objects: np.ndarray


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MBEResult(Result):
    r"""The result of `mbe_fci`: the energy, and how the expansion reached it.

    $$
    E = E_{HF} + E_{corr}, \quad E_{corr} = E_{base} + \sum_k E^{(k)}
    $$

    E⁽ᵏ⁾ is the sum of the increments of order k. Order 0 is the reference space alone.

    Attributes
    ----------
    energy : float
        The total energy in hartree.
    converged : bool
        False if it stopped at `max_order`, or cannot be trusted. It then gave a warning too.
    base : str
        The base model.
    e_hf : float
        The total energy of the reference determinant.
    e_base : float
        The base model's correlation energy.
    e_corr : float
        The final correlation energy.
    order : int
        The last order that was solved.
    orders : ndarray, shape (order,)
        The correlation energy after each order, from the first.
    tuples : ndarray, shape (order,)
        The number of tuples in each order.
    dipole : ndarray of shape (3,), or None
        With `target="dipole"`, the dipole moment in atomic units.
    dipoles : ndarray of shape (order, 3), or None
        Its value after each order.
    rotation : ndarray, shape (norb, norb)
        Its columns are the expansion's orbitals in the given ones.
    objects : tuple of tuple of int
        The virtual orbitals of each object of the expansion.
    solver_error : float or None
        A bound on what the unfinished convergence of the tuples leaves in the energy: the sum of
        each one's estimated error, times its weight in the expansion. It leaves out the error of
        screening and of `max_order`. None in a result from an earlier release.
    """

    base: str
    e_hf: float
    e_base: float
    rotation: np.ndarray
    objects: tuple[tuple[int, ...], ...]
    solver_error: float | None = None
    _members: tuple[np.ndarray, ...]  # `Order.tuples` of each order, from order 0.
    _increments: tuple[np.ndarray, ...]  # `Order.increments`, likewise.
    _dipole_constant: np.ndarray | None  # Of the nuclei and the core.

    _method = "MBE-FCI"
    _shown = ("e_corr", "base", "order")
    _setting = "base"

    @property
    def e_corr(self) -> float:
        """The final correlation energy."""
        return self.energy - self.e_hf

    @property
    def order(self) -> int:
        """The last order that was solved."""
        return len(self._members) - 1

    @property
    def orders(self) -> np.ndarray:
        """The correlation energy after each order, from the first."""
        return self.e_base + self._partial_sums[1:, 0]

    @property
    def tuples(self) -> np.ndarray:
        """The number of tuples in each order, from the first."""
        return np.array([len(tuples) for tuples in self._members[1:]], int)

    @property
    def dipoles(self) -> np.ndarray | None:
        """The dipole moment after each order, if it was expanded."""
        if self._dipole_constant is None:
            return None
        return self._dipole_constant + self._partial_sums[1:, 1:]

    @property
    def dipole(self) -> np.ndarray | None:
        """The final dipole moment in atomic units, if it was expanded."""
        if self._dipole_constant is None:
            return None
        return self._dipole_constant + self._partial_sums[-1, 1:]

    def largest(self, count: int = 10, order: int | None = None) -> Table:
        """List the largest energy increments.

        Parameters
        ----------
        count : int
            How many to list.
        order : int, optional
            List only those of this order.

        Returns
        -------
        Table
            With the columns "orbitals", "order" and "increment". A plus sign joins the orbitals
            of one object.

        Raises
        ------
        InputError
            If the expansion ended before `order`.
        """
        count = checks.count("count", count, 1)
        if order is not None and checks.count("order", order, 1) > self.order:
            raise InputError(f"order is {order}, but the expansion ended at {self.order}.")
        candidates = []
        for k in range(1, self.order + 1) if order is None else [order]:
            energies = self._increments[k][:, 0]
            for row in np.argsort(-np.abs(energies))[:count]:
                candidates.append(_Increment(energies[row], self._members[k][row]))
        largest = sorted(candidates, key=lambda increment: -abs(increment.energy))[:count]
        columns = {
            "orbitals": ([self._tuple_name(increment.objects) for increment in largest], "s"),
            "order": ([len(increment.objects) for increment in largest], "d"),
            "increment": ([increment.energy for increment in largest], "+.3e"),
        }
        return Table("Largest increments", columns, _draw_largest)

    def plot(self, ax: "Axes | None" = None, what: str = "energy") -> "Axes":
        """Plot the expansion against its order.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        what : {"energy", "tuples", "increments"}
            The correlation energy, the number of tuples, or the sizes of the increments.

        Returns
        -------
        matplotlib Axes
        """
        from tn_cluster.runtime.results.plotting import axes

        what = checks.choice("what", what, ("energy", "tuples", "increments"))
        ax = axes(ax)
        k = np.arange(1, self.order + 1)
        if what == "energy":
            ax.plot(k, 1e3 * self.orders, "o-")
            ax.set_ylabel("Correlation energy / mEh")
            ax.set_title(f"MBE-FCI on {self.base.upper()}: {self.e_corr:.6f} Eh")
            ax.ticklabel_format(axis="y", useOffset=False)
        elif what == "tuples":
            ax.bar_label(ax.bar(k, self.tuples))
            ax.set(ylabel="Tuples", title="Tuples in each order")
        else:
            sizes_by_order = [np.abs(increments[:, 0]) for increments in self._increments[1:]]
            for name, statistic in (("largest", np.max), ("mean", np.mean), ("median", np.median)):
                values = np.array([statistic(sizes) for sizes in sizes_by_order])
                ax.semilogy(k, np.where(values > 0, values, np.nan), "o-", label=name)
            ax.set(ylabel="|Increment| / Eh", title="Increments in each order")
            ax.legend(frameon=False)
        ax.set(xlabel="Order", xticks=k)
        ax.grid(alpha=0.25)
        return ax

    @property
    def _partial_sums(self) -> np.ndarray:
        """The sum of all increments up to each order, as (order, quantity), from order 0."""
        return np.cumsum([increments.sum(axis=0) for increments in self._increments], axis=0)

    def _tuple_name(self, objects: np.ndarray) -> str:
        names = ["+".join(map(str, self.objects[number])) for number in objects]
        return " ".join(names)


def _draw_largest(table: Table, ax: "Axes") -> None:
    ax.barh(table["orbitals"], 1e3 * table["increment"])
    ax.invert_yaxis()
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="Increment / mEh", ylabel="Orbitals")
