"""Uncontracted multireference perturbation theory on an MPS with large sites (Section II C 2)."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.pyscf.cas_state import is_averaged
from tn_cluster.mps.block2 import child
from tn_cluster.mps.multireference import runs
from tn_cluster.mps.multireference.preparation import Method, prepare
from tn_cluster.mps.multireference.references import checked_choice
from tn_cluster.mps.multireference.result import MRPTResult
from tn_cluster.mps.multireference.spaces import checked_spaces, is_cas_object
from tn_cluster.mps.multireference.zeroth_order import MRPT_RANK, mrpt_job, operator_kinds
from tn_cluster.mps.placement import checked_placement
from tn_cluster.runtime.checks import choice, count, threshold
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.progress import Progress

if TYPE_CHECKING:
    from pyscf.mcscf.casci import CASBase


def mrpt(
    ham: Hamiltonian | CASBase,
    inactive: int | None = None,
    active: int | None = None,
    *,
    variant: str = "rept",
    order: int = 2,
    bond_dim: int = 500,
    large_sites: bool = True,
    root: int | None = None,
    frozen: int = 0,
    spin: int | None = None,
    wfnsym: int | str | None = None,
    ref_bond_dim: int | None = None,
    tol: float = 1e-9,
    max_sweeps: int = 40,
    min_occupation: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    launcher: str | Sequence[str] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    progbar: bool = False,
) -> MRPTResult:
    r"""Correct a state of an active space by uncontracted multireference perturbation theory.

    The first-order wavefunction Ψ1 is an MPS like that of `mrci`. With V = H − H0, it solves

    $$
    (H_0 - E_0) |\Psi_1\rangle = -V |\Psi_0\rangle
    $$

    outside the reference space, and gives the energies

    $$
    E_2 = \langle\Psi_0| V |\Psi_1\rangle, \qquad E_3 = \langle\Psi_1| V |\Psi_1\rangle
    $$

    (Larsson et al., J. Chem. Theory Comput. 18, 749, eqs. 12 to 18).

    Parameters
    ----------
    ham : Hamiltonian, or a PySCF CASSCF or CASCI object
        The orbitals come in the order inactive, active, external. A CAS object gives its state
        too: its spin, irrep and root.
    inactive, active : int, optional
        The numbers of those orbitals in a Hamiltonian. A CAS object gives them itself.
    variant : {"rept", "nevpt", "lccm"}
        H0 is Fink's, which keeps each space's electron count; Dyall's; or H itself outside the
        reference space.
    order : {2, 3}
        The order of the energy. LCCM has no third order.
    bond_dim : int
        The most spin multiplets on a bond of Ψ1.
    large_sites : bool
        False uses an ordinary MPS with restricted electron counts, which is slower.
    root : int, optional
        The state of the active space to correct, counted from 0. By default the lowest, or that of
        a CAS object. Of a state average it is the first, with a warning.
    frozen : int
        The number of core orbitals of a CAS object that stay uncorrelated.
    spin : int, optional
        2S. By default that of a CAS object's state, or else |nα − nβ|.
    wfnsym : int or str, optional
        The irrep, by PySCF's name or number, or "any". By default that of a CAS object's state,
        or `ham.wfnsym`, or else that of the lowest reference.
    ref_bond_dim : int, optional
        For Ψ0, which is an MPS too. By default `bond_dim`, and at least 250.
    tol : float
        Stop when the sweeps change the energy by less than this, or than the truncation can show.
    max_sweeps : int
        The most sweeps.
    min_occupation : float, optional
        Turn to the natural external orbitals of NEVPT2, and drop those with a lower occupation,
        such as 1e-5. Their share of the NEVPT2 energy is added, as `e_dropped`.
    checkpoint : path, optional
        Each sweep is saved here. A run resumes from the file if it exists, at any `bond_dim`.
    launcher : str or list of str, optional
        A command such as "mpirun -n 4" or "srun", to spread the operators over MPI ranks. It needs
        block2's MPI build. It is split into words, and never passed to a shell.
    scratch : path, optional
        The folder for block2's files, which all the nodes must share. By default TMPDIR.
    progbar : bool
        Show the memory and disk that the run expects, and then its progress.

    Returns
    -------
    MRPTResult
        The energy by orders, and Ψ1. If the solve diverges or meets an intruder state, there is a
        warning and `converged` is False.

    Raises
    ------
    InputError
        If the orbital spaces do not fit the Hamiltonian, or the active space has no such state.
    SolverError
        If block2 is missing, its process fails, or its files would not fit on the disk.
    MemoryBudgetError
        If the run would not fit in memory, even with operators on disk.

    Examples
    --------
    For a molecule, pass the CASSCF object: `tnc.mrpt(mc, frozen=1)`. Here a Hubbard ring is in its
    Hartree–Fock orbitals, with none of them active, so NEVPT2 is MP2.

    >>> import numpy as np
    >>> import tn_cluster as tnc
    >>> ring = tnc.hubbard([(i, (i + 1) % 6) for i in range(6)], t=1.0, u=2.0, nelec=6)
    >>> ham = ring.rotated(np.linalg.eigh(ring.h1).eigenvectors)
    >>> result = tnc.mrpt(ham, inactive=3, active=0, variant="nevpt")
    >>> round(result.e_ref, 5), round(result.e_pt2, 5)
    (-5.0, -0.40278)
    """
    variant = choice("variant", variant, ("rept", "nevpt", "lccm"))
    order = choice("order", count("order", order), (2,) if variant == "lccm" else (2, 3))
    limits = runs.checked_limits(bond_dim, tol, max_sweeps)
    if root is None and spin is None and wfnsym is None:
        _warn_of_state_average(ham)
    if min_occupation is not None:
        min_occupation = threshold("min_occupation", min_occupation)
    placement = checked_placement(launcher, scratch)
    child.require_block2(placement)

    with threaded(), Progress("MRPT", progbar) as progress:
        # 1. The inactive, active and external orbitals (eq. 2).
        spaces = checked_spaces(ham, inactive, active, frozen)
        wanted = checked_choice(spaces.ham, spin, wfnsym, 1, root)
        settings = {
            "variant": variant,
            "min_occupation": min_occupation,
            "order": order,
            "large_sites": bool(large_sites),
        }
        saved = runs.saved_work(checkpoint, "mrpt", spaces, settings)

        # 2. The reference Ψ0 and its energy E0, and any natural external orbitals.
        method = Method(
            variant=variant,
            operators=operator_kinds(variant, order),
            rank=MRPT_RANK,
            large_sites=large_sites,
            bond_dim=limits.bond_dim,
            ref_bond_dim=ref_bond_dim,
            min_occupation=min_occupation,
            placement=placement,
        )
        prepared = prepare(ham, spaces, wanted, method, saved, progress)
        problem = prepared.problem
        (reference,) = problem.references

        # 3. H0 and V (eqs. 14 to 18).
        job = mrpt_job(problem, reference, variant, order, limits, large_sites)

        # 4. Ψ1 and E2, from the Hylleraas functional (eq. 12), and then E3 (eq. 13).
        answer = prepared.runner.mrpt(job, problem.key_of([reference]))

    doubts = prepared.doubts + runs.first_order_doubts(answer)
    e_dropped = prepared.e_dropped[reference]
    return MRPTResult(
        energy=reference.energy + answer.e_pt2 + answer.e_pt3 + e_dropped,
        e_dropped=e_dropped,
        order=order,
        e_pt2=answer.e_pt2,
        e_pt3=answer.e_pt3,
        _roots=(answer.first_order,),
        **runs.shared_fields(problem, [reference], [answer], variant, limits, progress, doubts),
    )


def _warn_of_state_average(source: object) -> None:
    if is_cas_object(source) and is_averaged(source):
        message = (
            "The CAS object is a state average, but mrpt corrects one state, and takes the "
            "first. Choose one with root=."
        )
        warnings.warn(message, stacklevel=3)
