"""Second-order perturbation theory on the cluster mean field."""

import warnings
from dataclasses import dataclass

from tn_cluster.clusters.action import FirstOrder
from tn_cluster.clusters.levels import PARTITIONINGS
from tn_cluster.runtime.checks import choice, threshold
from tn_cluster.runtime.errors import ConvergenceWarning
from tn_cluster.runtime.progress import Progress
from tn_cluster.runtime.result import Result
from tn_cluster.runtime.threads import threaded
from tn_cluster.tps.cmf import CMFResult
from tn_cluster.tps.problem import Solution, checked_reference, mean_field_problem

INTRUDER = 1.0
"""A first-order coefficient as large as the whole zeroth-order state is no perturbation."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PT2Result(Result):
    """The result of `tps_pt2`.

    Attributes
    ----------
    energy : float
        `e_ref + e_pt2`.
    e_ref, e_pt2 : float
        The mean-field energy and the second-order correction.
    partitioning : str
    """

    e_ref: float
    e_pt2: float
    partitioning: str

    _method = "TPS-PT2"
    _setting = "partitioning"
    _shown = ("e_ref", "e_pt2", "partitioning")


def tps_pt2(
    ref: CMFResult, partitioning: str = "mp", *, eps_screen: float = 1e-8, progbar: bool = False
) -> PT2Result:
    """Second-order perturbation theory on the bare cluster mean field state |0⟩.

    E2 = Σ_Q |⟨Q|H|0⟩|² / (E_0 − E_Q), over all other tensor product states Q
    (Jiménez-Hoyos and Scuseria, Phys. Rev. B 92, 085101).

    Parameters
    ----------
    ref : CMFResult
    partitioning : {"mp", "en"}
        E_Q is the sum of the clusters' mean-field energies (Møller–Plesset), or ⟨Q|H|Q⟩
        (Epstein–Nesbet).
    eps_screen : float
        Contributions to ⟨Q|H|0⟩ below this are left out.
    progbar : bool
        Show progress.

    Returns
    -------
    PT2Result
        An intruder state gives a warning that names it, and `.converged` is False.
    """
    ref = checked_reference(ref, "tps_pt2")
    partitioning = choice("partitioning", partitioning, PARTITIONINGS)
    screen = threshold("eps_screen", eps_screen)
    with threaded(), Progress("TPS-PT2", progbar) as progress:
        progress.record("cMF", ref.energy)
        terms, basis = mean_field_problem(ref)
        found = Solution.of_reference(ref, basis).perturbed(terms, partitioning, screen=screen)
        correction = float(found.energies[0])
        progress.record("PT2", ref.energy + correction)
    fix = "Use tpsci, which takes such states into its variational space, or other clusters."
    return PT2Result(
        energy=ref.energy + correction,
        converged=is_sound(found, fix) and ref.converged,
        history=progress.history,
        e_ref=ref.energy,
        e_pt2=correction,
        partitioning=partitioning,
    )


def is_sound(found: FirstOrder, fix: str) -> bool:
    """Whether the expansion is free of intruder states. Warns the solver's caller if not."""
    if found.largest < INTRUDER:
        return True
    warnings.warn(
        f"The second-order energy cannot be trusted: an intruder state in the Fock configuration "
        f"{list(found.largest_at)} has a first-order coefficient of {found.largest:.3g}. {fix}",
        ConvergenceWarning,
        stacklevel=3,
    )
    return False
