"""The density matrix renormalisation group (DMRG), on orbital sites or cluster sites."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TypeGuard

from tn_cluster.clusters.basis.partition import Partition
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.integrals import checked_hamiltonian, checksum
from tn_cluster.hamiltonian.target import Target, with_room_for_spin
from tn_cluster.mps.block2.orbital import orbital_dmrg
from tn_cluster.mps.cluster.schedule import cluster_dmrg
from tn_cluster.mps.cluster.sites import ClusterSites
from tn_cluster.mps.guess import Guess, read_guess
from tn_cluster.mps.monitor import SweepMonitor
from tn_cluster.mps.placement import checked_placement
from tn_cluster.mps.result import DMRGOutcome, DMRGResult
from tn_cluster.mps.settings import DEFAULT_BOND_DIM, checked_settings
from tn_cluster.mps.target import checked_target, require_irrep
from tn_cluster.network.operators.bases import SiteBasis
from tn_cluster.network.operators.mpo import sites_of
from tn_cluster.network.states.forms import ResultWithState, StateLike, in_orbitals
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.runtime.results.result import Result
from tn_cluster.runtime.storage.checkpoint import Checkpoint

_MOST_DISCARDED_WEIGHT = 5e-4
"""With more, the energy may be millihartrees too high, so the default bond dimension warns."""


def dmrg(
    ham_or_ref: Hamiltonian | Result,
    bond_dim: int | None = None,
    *,
    clusters: Iterable[Iterable[int]] | None = None,
    nroots: int = 1,
    basis: SiteBasis | StateLike | None = None,
    order: str | Iterable[int] | None = None,
    spin: int | str | None = None,
    wfnsym: int | str | None = None,
    guess: StateLike | None = None,
    tol: float = 1e-9,
    max_sweeps: int = 40,
    cutoff: float = 1e-10,
    callback: Callable[[DMRGResult], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    launcher: str | Sequence[str] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    progbar: bool = False,
) -> DMRGResult:
    r"""Find the matrix product state (MPS) of lowest energy, by DMRG.

    The energy ⟨Ψ|H|Ψ⟩ / ⟨Ψ|Ψ⟩ is minimised over the states

    $$
    |\Psi\rangle = \sum_{n} A^{n_1} A^{n_2} \cdots A^{n_K} |n_1 n_2 \ldots n_K\rangle
    $$

    whose matrices A have at most `bond_dim` rows and columns (White, Phys. Rev. Lett. 69, 2863).
    By default each site is one orbital, and the sweeps run in block2, in a child process. With
    `clusters` or `basis` each site is a cluster of orbitals (Larsson et al., J. Chem. Theory
    Comput. 18, 749), and block2 is not needed.

    Parameters
    ----------
    ham_or_ref : Hamiltonian, CMFResult or TPSCIResult
        A result gives its orbitals, and each of its clusters stays together. On orbital sites, a
        TPSCI result is also the default `guess`.
    bond_dim : int, optional
        The most states on a bond. A spin-adapted run counts multiplets. By default 200, with a
        warning if that is too few.
    clusters : list of lists of int, optional
        The orbitals of each site of a cluster MPS, in order.
    nroots : int
        The number of states, in one state-averaged basis.
    basis : SiteBasis, result or state, optional
        For a cluster MPS: the states of each site, from `site_basis`. By default all of them.
    order : "fiedler" or list of int, optional
        For orbital sites: their order. By default one that keeps strong couplings short.
    spin : int or "any", optional
        For orbital sites: 2S of the states; by default the spin that a TPSCI result was asked for,
        or else |nα − nβ|. Below that, the states have |Sz| = S. "any" conserves only Sz, as a
        cluster MPS and full CI do.
    wfnsym : int, str or "any", optional
        For orbital sites: the irrep, by PySCF's name or number. By default the Hamiltonian's, as
        from a file's ISYM, or else any. Where the sweeps cannot keep to it, in a cluster MPS or in
        orbitals that mix irreps, lowest states of another irrep are refused.
    guess : result or state, optional
        Any state to start from. A guess speeds the run, but does not choose its state. Orbital
        sites take its part of the wanted spin, whatever its Sz, and keep its clusters together.
        If it is in rotated orbitals, as after cMF, they run in those: see the result's
        `hamiltonian`.
    tol : float
        Stop when a sweep changes the energy by less than this, or than the discarded weight.
    max_sweeps : int
        The most sweeps at the full bond dimension.
    cutoff : float
        Smaller integrals, or combinations of them, are left out of the MPO.
    callback : callable, optional
        Called after each sweep with the result so far.
    checkpoint : path, optional
        The state is saved here between sweeps, and a run resumes from the file if it exists.
    launcher : str or list of str, optional
        For orbital sites: a command such as "mpirun -n 4" or "srun", to spread the operators over
        MPI ranks. It needs block2's MPI build. It is split into words, and never passed to a shell.
    scratch : path, optional
        The folder for block2's files, which all the nodes must share. By default TMPDIR.
    progbar : bool
        Show progress.

    Returns
    -------
    DMRGResult
        The energies and states. If the sweeps did not converge, there is a warning too.

    Raises
    ------
    InputError
        If no state has the spin and irrep, or the run cannot be held to them.
    SolverError
        If block2 is missing, or its process fails.
    MemoryBudgetError
        If the sites or the bonds do not fit in memory.

    Examples
    --------
    These bonds hold the whole state of four Hubbard sites, so the energy is that of full CI.

    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], t=1.0, u=4.0, nelec=4)
    >>> result = tnc.dmrg(ham, bond_dim=16)
    >>> round(result.energy, 6), result.spin
    (-1.953145, 0)
    >>> round(tnc.dmrg(ham, bond_dim=16, clusters=[[0, 1], [2, 3]]).energy, 6)
    -1.953145
    """
    # 1. Check what is asked for.
    ham, ref_clusters = _hamiltonian_and_clusters(ham_or_ref)
    has_cluster_sites = clusters is not None or basis is not None
    if has_cluster_sites and launcher is not None:
        raise InputError("launcher is for one orbital a site; a cluster MPS runs in this process.")
    placement = checked_placement(launcher, scratch)
    settings = checked_settings(ham, bond_dim, nroots, tol, max_sweeps, cutoff, placement)
    if has_cluster_sites:
        _refuse_for_cluster_sites(order=order, spin=spin, wfnsym=wfnsym)
    elif _is_tpsci_result(ham_or_ref):
        spin = _inherited_spin(ham_or_ref, ham) if spin is None else spin
        guess = ham_or_ref if guess is None else guess
    if spin is not None and not isinstance(spin, str):
        ham = with_room_for_spin(ham, spin)
    target = checked_target(ham, "any" if has_cluster_sites else spin, wfnsym, settings.nroots)

    # 2. Resume, if there is a checkpoint.
    problem = {"Hamiltonian": checksum(ham), "site": has_cluster_sites, "root": settings.nroots}
    store = Checkpoint(checkpoint, "dmrg", problem)
    saved = store.read()
    sweep_store = store if checkpoint else None

    # 3. Sweep.
    with threaded(), Progress("DMRG", progbar) as progress:
        if has_cluster_sites:
            ham, partition, site_basis = sites_of(ham, clusters, basis)
            start = saved or guess
            if start is None and ref_clusters == partition and settings.nroots == 1:
                start = ham_or_ref
            monitor = SweepMonitor(ham, settings.bond_dim, progress, sweep_store, callback)
            sites = ClusterSites(partition, site_basis)
            outcome = cluster_dmrg(ham, sites, start, settings, monitor)
            require_irrep(ham, target, outcome.states, "a cluster MPS cannot keep to one")
        else:
            given = ham
            ham, first = _orbital_start(given, target, guess, saved)
            has_moved = ham is not given or getattr(guess, "_has_guess_orbitals", False)
            monitor = SweepMonitor(
                ham, settings.bond_dim, progress, sweep_store, callback, has_moved
            )
            outcome = orbital_dmrg(ham, ref_clusters, order, target, first, settings, monitor)

    # 4. Say if the energy cannot be trusted, and save the result.
    doubt = _doubt(outcome, settings.max_sweeps, is_default_bond=bond_dim is None)
    if doubt is not None:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        outcome = outcome._replace(converged=False)
    result = monitor.result(outcome)
    store.write(lambda: result, always=True)
    return result


def _hamiltonian_and_clusters(ham_or_ref: object) -> tuple[Hamiltonian, Partition | None]:
    """A result's Hamiltonian and clusters, or a Hamiltonian and None."""
    if isinstance(ham_or_ref, Result) and hasattr(ham_or_ref, "clusters"):
        ham = getattr(ham_or_ref, "hamiltonian", ham_or_ref)
        return checked_hamiltonian(ham, "dmrg"), ham_or_ref.clusters
    return checked_hamiltonian(ham_or_ref, "dmrg"), None


def _is_tpsci_result(ham_or_ref: object) -> TypeGuard[ResultWithState]:
    return isinstance(ham_or_ref, Result) and ham_or_ref._method == "TPSCI"


def _inherited_spin(tpsci_result: object, ham: Hamiltonian) -> int | None:
    """The default `spin` after TPSCI: the one that it was asked for, if any."""
    asked: int | None = getattr(tpsci_result, "_asked_spin", None)
    lowest = abs(ham.nelec[0] - ham.nelec[1])
    if asked != lowest + 2:
        return asked
    # Released programs can make this one call, and they get S = |Sz| from it.
    warnings.warn(
        f"The TPSCI result has spin={asked}, but dmrg solves for spin={lowest} by default. Pass "
        f"spin={asked} or spin={lowest} to choose.",
        stacklevel=3,
    )
    return None


def _orbital_start(
    ham: Hamiltonian, target: Target, guess: object, saved: DMRGResult | None
) -> tuple[Hamiltonian, Guess | None]:
    """H in the orbitals that the sweeps run in, and what they start from.

    Integrals are cheap to rotate and a state is not, so H goes to the orbitals of the guess.
    """
    if saved is not None:
        start = read_guess(saved, ham, target.nroots)._replace(is_checkpoint=True)
        return saved.hamiltonian if saved._has_guess_orbitals else ham, start
    if guess is None:
        return ham, None
    start = read_guess(guess, ham, target.nroots)
    rotated = ham if start.orbitals is None else in_orbitals(ham, start.orbitals)
    if target.wfnsym is not None and ham.orbsym is not None and rotated.orbsym is None:
        raise InputError(
            f"The irrep {target.wfnsym} is asked for, but the guess is in orbitals that mix "
            'irreps, where DMRG cannot keep to one. Leave the guess out, or pass wfnsym="any".'
        )
    if target.momentum is not None and rotated is not ham:
        Target.of(rotated, target.spin, target.wfnsym)  # Λ needs the degenerate pairs intact.
    return rotated, start


def _refuse_for_cluster_sites(**options: object) -> None:
    """Refuse the options that only orbital sites have, unless they ask for nothing."""
    for name, value in options.items():
        is_any = isinstance(value, str) and value == "any"
        if value is not None and not is_any:
            raise InputError(
                f"{name} is for one orbital a site; a cluster MPS conserves Nα and Nβ only."
            )


def _doubt(outcome: DMRGOutcome, max_sweeps: int, *, is_default_bond: bool) -> str | None:
    """Why the run does not count as converged, or None if it does."""
    if not outcome.converged:
        return f"DMRG did not converge in {max_sweeps} sweeps; raise max_sweeps or tol."
    if is_default_bond and outcome.discarded_weight > _MOST_DISCARDED_WEIGHT:
        return (
            f"The default bond_dim={DEFAULT_BOND_DIM} discards a weight of "
            f"{outcome.discarded_weight:.1e}, so the energy may be millihartrees too high. Raise "
            "bond_dim, or localise the orbitals."
        )
    return None
