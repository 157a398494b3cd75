"""What kind of excitation of the cluster mean field each root is."""

from typing import TYPE_CHECKING

import numpy as np

from tn_cluster.runtime.results.table import Table
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import Solution, reference_multiplets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EV_PER_HARTREE = 27.211386246

CHARACTERS = ("reference", "local", "charge transfer", "multi-exciton")
"""No cluster is excited; one is; electrons have moved between clusters; anything else."""


def character_weights(ref: CMFResult, solution: Solution) -> np.ndarray:
    """Find each root's weight on each of the `CHARACTERS`, as (root, character)."""
    space = solution.space
    fock = ref.occupations
    reference_states = ref.vectors
    if solution.spin is not None:  # Every coupling of the reference's multiplets counts as it.
        fock, reference_states = reference_multiplets(ref)
    is_charged = (space.occupations.sum(axis=2) != np.sum(fock, axis=1)).any(axis=1)
    charge_transfer = space.weights(solution.vectors)[:, is_charged].sum(axis=1)

    # After a Tucker rotation, a cluster's cMF state is a mixture of its sector's states.
    overlaps = np.zeros(space.states.shape)  # (product state, cluster): ⟨cMF state|cluster state⟩
    for cluster, sector in enumerate(fock):
        in_sector = (space.occupations[:, cluster] == sector).all(axis=1)
        of_each_state = reference_states[cluster] @ solution.basis[cluster, sector].vectors
        overlaps[in_sector, cluster] = of_each_state[space.states[in_sector, cluster]]

    def weight_with(factors: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Project each root by `factors`. Columns with equal labels and paths then add up."""
        keys = space.spread(labels) * space.widths.max() + space.paths()
        projected = solution.vectors * space.spread(factors)
        return np.array([np.square(np.bincount(keys, root)).sum() for root in projected])

    unexcited = weight_with(overlaps.prod(axis=1), np.zeros(len(space), np.int64))
    local = np.zeros(len(solution.vectors))
    for cluster in range(len(fock)):
        of_the_others = np.delete(overlaps, cluster, axis=1).prod(axis=1)
        local += weight_with(of_the_others, space.in_use(cluster).numbers) - unexcited

    multi_exciton = 1 - unexcited - local - charge_transfer
    return np.maximum(np.column_stack([unexcited, local, charge_transfer, multi_exciton]), 0)


def roots_table(
    ref: CMFResult, solution: Solution, energies: np.ndarray, spin_squares: np.ndarray
) -> Table:
    """Tabulate the roots' energies, spins and characters."""
    weights = character_weights(ref, solution)
    columns = {
        "root": (np.arange(len(energies)), "d"),
        "energy": (energies, ".8f"),
        "eV": (EV_PER_HARTREE * (energies - energies[0]), ".3f"),
        "<S^2>": (np.maximum(spin_squares, 0), ".3f"),
    }
    for character, column in zip(CHARACTERS, weights.T, strict=True):
        columns[character] = (column, ".3f")
    columns["character"] = (np.array(CHARACTERS)[weights.argmax(axis=1)], "s")
    return Table("Roots", columns, _draw_stacked_bars)


def _draw_stacked_bars(table: Table, ax: "Axes") -> None:
    labels = [
        f"{excitation:.2f} eV\n⟨S²⟩ {spin_square:.1f}"
        for excitation, spin_square in zip(table["eV"], table["<S^2>"], strict=True)
    ]
    bottom = np.zeros(len(labels))
    for character in CHARACTERS:
        ax.bar(table["root"], table[character], bottom=bottom, tick_label=labels, label=character)
        bottom = bottom + table[character]
    ax.set(ylabel="Weight", ylim=(0, 1.15))
    ax.legend(frameon=False, ncols=4, fontsize=8, loc="upper center")
