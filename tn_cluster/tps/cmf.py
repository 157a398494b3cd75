"""The cluster mean field: the best single tensor product state."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import TYPE_CHECKING, Any

import numpy as np

from tn_cluster.clusters.expansion import Expansion
from tn_cluster.clusters.partition import (
    FockConfiguration,
    Partition,
    checked_occupations,
    checked_partition,
)
from tn_cluster.clusters.sectors import sector_size
from tn_cluster.hamiltonian import Hamiltonian, Orbitals
from tn_cluster.hamiltonian.integrals import checked_hamiltonian
from tn_cluster.network.labels import measured_label
from tn_cluster.orbitals.clustering import find_clusters
from tn_cluster.orbitals.occupations import default_occupations
from tn_cluster.runtime import memory
from tn_cluster.runtime.checks import count
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.labels import StateLabel
from tn_cluster.runtime.progress import Progress
from tn_cluster.runtime.result import Result
from tn_cluster.runtime.threads import thread_count, threaded
from tn_cluster.tps import relax
from tn_cluster.tps.functional import Frame, Product

if TYPE_CHECKING:
    from tn_cluster.network.tucker import TuckerState

CONVERGED = 1e-6
"""The scaled gradient that counts as converged. Rounding can stop a search short of its aim."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CMFResult(Result):
    """The result of `cmf`, and the reference of the methods that build on it.

    Attributes
    ----------
    hamiltonian : Hamiltonian
        In the final orbitals.
    rotation : ndarray, shape (norb, norb)
        Its columns are the final orbitals in the given ones.
    clusters : tuple of tuple of int
    occupations : tuple of (int, int)
    vectors : tuple of ndarray
        Each cluster's state over its determinants, in PySCF's layout, flattened.
    densities : tuple of ndarray, each of shape (2, n, n)
        The α and β density matrices that make the mean field.
    state : TuckerState
        Built when first read.
    """

    hamiltonian: Hamiltonian
    rotation: np.ndarray
    clusters: Partition
    occupations: FockConfiguration
    vectors: tuple[np.ndarray, ...]
    densities: tuple[np.ndarray, ...]

    _method = "cMF"
    _shown = ("occupations",)

    @property
    def _orbitals(self) -> Orbitals:
        return self.hamiltonian.orbitals

    @property
    def _form(self) -> Expansion:
        return Expansion.product(self.clusters, self.occupations, self.vectors)

    def _measured_labels(self) -> tuple[StateLabel, ...]:
        return (measured_label(self._form, self.hamiltonian),)

    @cached_property
    def state(self) -> "TuckerState":
        from tn_cluster.network.tucker import tucker_state

        return tucker_state(self._form, self.hamiltonian.orbitals)


def cmf(
    ham: Hamiltonian,
    clusters: Iterable[Iterable[int]] | None = None,
    occupations: Iterable[Sequence[int]] | None = None,
    *,
    optimize_orbitals: bool = True,
    spin_averaged: bool = False,
    guess: CMFResult | None = None,
    max_steps: int = 2000,
    progbar: bool = False,
) -> CMFResult:
    """The product of one many-electron state per cluster that has the lowest energy.

    Each cluster is in the ground state of F_I = H_I + Σ_{J≠I} ⟨0_J|H_IJ|0_J⟩
    (Jiménez-Hoyos and Scuseria, Phys. Rev. B 92, 085101). As in Hartree–Fock, the result is the
    stationary point that the given orbitals lead down to, and it keeps their symmetry.

    Parameters
    ----------
    ham : Hamiltonian
    clusters : list of lists of int, optional
        Every orbital in exactly one. By default those of `find_clusters`, whose result also
        brings its occupations and its localised orbitals.
    occupations : list of (int, int), optional
        (nα, nβ) of each cluster. By default, their rounded Hartree–Fock populations.
    optimize_orbitals : bool
        Also rotate orbitals between clusters.
    spin_averaged : bool
        Give both spins the same field, so that cluster states are eigenstates of S².
        `.energy` is still the expectation value of H.
    guess : CMFResult, optional
        Start from its clusters, occupations, rotation and cluster states.
    max_steps : int
        The most quasi-Newton steps.
    progbar : bool
        Show progress.

    Returns
    -------
    CMFResult

    Raises
    ------
    InputError
        If the clusters are no partition of the orbitals, or the occupations do not fit.
    MemoryBudgetError
        If a cluster is too large.
    """
    ham = checked_hamiltonian(ham, "cmf")
    max_steps = count("max_steps", max_steps, 1)
    if guess is not None and not (
        isinstance(guess, CMFResult) and guess.hamiltonian.norb == ham.norb
    ):
        raise InputError("guess must be a cMF result with as many orbitals as the Hamiltonian.")
    with threaded(), Progress("cMF", progbar) as progress:
        source: Any = guess or find_clusters(ham) if clusters is None else clusters
        partition = checked_partition(getattr(source, "clusters", source), ham.norb)
        start = getattr(guess or source, "rotation", None)
        if occupations is None:
            occupations = getattr(source, "occupations", None)
        if occupations is None:
            occupations = default_occupations(
                ham if start is None else ham.rotated(start), partition
            )
        fock = checked_occupations(occupations, partition, ham.nelec)
        _require_room(partition, fock)
        frame = Frame(
            ham, partition, fock, bool(spin_averaged), np.eye(ham.norb) if start is None else start
        )
        if guess is not None and (guess.clusters, guess.occupations) == (partition, fock):
            product = Product(frame, guess.vectors)
        else:
            product = relax.first_product(frame)
        move = bool(optimize_orbitals) and len(partition) > 1
        product, converged = _relaxed(product, move, max_steps, progress)
        energy = product.energy
        if spin_averaged:
            energy = Product(replace(product.frame, spin_averaged=False), product.vectors).energy
        rotation = product.frame.rotation if move else frame.rotation
        final = ham if np.array_equal(rotation, np.eye(ham.norb)) else ham.rotated(rotation)
    if not converged:
        message = f"cMF did not converge in {len(progress.history) - 1} steps; raise max_steps."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return CMFResult(
        energy=energy + ham.ecore,
        converged=converged,
        history=progress.history,
        hamiltonian=final,
        rotation=rotation,
        clusters=partition,
        occupations=fock,
        vectors=tuple(v * np.sign(v[np.abs(v).argmax()]) for v in product.vectors),
        densities=tuple(product.densities),
    )


def _relaxed(
    product: Product, move_orbitals: bool, max_steps: int, progress: Progress
) -> tuple[Product, bool]:
    """Minimise in rounds, each with fresh curvatures, until no cluster has a lower state."""
    stage = "orbitals and cluster states" if move_orbitals else "cluster states"

    def report(energy: float) -> None:
        progress.record(stage, energy + product.frame.ham.ecore)

    report(product.energy)
    length = 8
    while (left := max_steps + 1 - len(progress.history)) > 0:
        before = product.energy
        product, gradient = relax.minimised(product, move_orbitals, min(length, left), report)
        length = min(5 * length, 200)
        stalled = product.energy > before - 1e-14 * abs(before)
        if gradient < CONVERGED or stalled:
            lower = relax.reseated(product)
            if lower is None:
                # In large units, the energy's last digit hides a larger gradient.
                return product, gradient < max(CONVERGED, 1e-6 * abs(before) ** 0.5)
            product = lower
            report(product.energy)
    return product, False


def _require_room(partition: Partition, fock: FockConfiguration) -> None:
    def need(cluster: int) -> int:
        norb, sector = len(partition[cluster]), fock[cluster]
        return 8 * (
            (norb**2 + 30) * sector_size(norb, sector) + max(comb(norb, n) for n in sector) ** 2
        )

    # Three products live at once, and each thread applies F_I to one vector.
    worst = max(range(len(partition)), key=need)
    norb, sector = len(partition[worst]), fock[worst]
    memory.require(
        3 * sum(map(need, range(len(partition)))) + 4 * thread_count() * need(worst),
        f"Cluster {worst} is too large: {sector} electrons in its {norb} orbitals make "
        f"{sector_size(norb, sector):,} determinants, and the mean field",
        "Split it into smaller clusters.",
    )
