"""The spin ladder of exchange-coupled clusters: every spin in one call, and J."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor

from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.ladder.by_reference import reference_rungs
from tn_cluster.ladder.by_tpsci import target_of, tpsci_rungs
from tn_cluster.ladder.doubts import doubts
from tn_cluster.ladder.heisenberg import fit_heisenberg
from tn_cluster.ladder.manifold import Manifold
from tn_cluster.ladder.result import SpinLadder
from tn_cluster.runtime.checks import choice, threshold
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.machine.executors import checked_executor
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.tps.cmf.open_shell import restricted_open_shell
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import checked_reference, has_large_cluster, spin_adapted_problem
from tn_cluster.tps.selection.seeding import seeded
from tn_cluster.tps.truncation import Truncation

METHODS = ("tpsci", "pt2", "cepa", "dmrg")


def spin_ladder(
    ham_or_ref: Hamiltonian | CMFResult,
    *,
    spins: Iterable[int] | None = None,
    tolerance: float | None = None,
    method: str = "tpsci",
    max_states: int | None = None,
    max_charge: int | None = None,
    executor: Executor | None = None,
    progbar: bool = False,
) -> SpinLadder:
    r"""Find the lowest state of each spin that the open-shell clusters can couple to, and fit J.

    All the spins have the same orbitals, cluster multiplets and selected tuples of them, so errors
    cancel in the gaps. The couplings are those of the Heisenberg model

    $$
    H = E_0 - 2 \sum_{I < J} J_{IJ} \, \mathbf{S}_I \cdot \mathbf{S}_J
    $$

    Two centres follow Landé's rule. For more, the model is fitted to the effective Hamiltonian of
    the low states, of which there are several for each spin.

    Parameters
    ----------
    ham_or_ref : Hamiltonian or CMFResult
        A Hamiltonian, of any Sz, gets a restricted open-shell cMF with a cluster for each magnetic
        centre. A mean field gives its own orbitals, clusters and cluster spins.
    spins : list of int, optional
        Two or more values of 2S. By default all.
    tolerance : float, optional
        The error of the gaps, in hartree. Up to 12 orbitals, also of TPSCI's total energies.
        By default 1e-5, which is about 2 cm⁻¹. A run that passes 300,000 coupled states, or bond
        400, then settles for 2% of the ladder's span.
    method : {"tpsci", "pt2", "cepa", "dmrg"}
        PT2 and CEPA-0 correct the mean field once, and take no tolerance. DMRG starts from a loose
        TPSCI, and doubles its bond dimension from 100.
    max_states, max_charge : int, optional
        Truncate the cluster bases, as for `tpsci`. The errors do not count what that removes.
        Without them, the bases of clusters too large to keep whole grow, and the errors count
        what stays outside.
    executor : concurrent.futures.Executor or dask Client, optional
        Takes the batches of the second-order energy, instead of the local threads.
    progbar : bool
        Show progress.

    Returns
    -------
    SpinLadder
        If the ladder is not Heisenberg-like, a warning says why J is not to be trusted. If the
        tolerance is not reached, a warning says so, and `.converged` is False.

    Raises
    ------
    InputError
        If there are not two open-shell clusters, or they cannot couple to these spins.
    MemoryBudgetError
        If the clusters are too large.

    Examples
    --------
    Two Hubbard sites. Their singlet lies √17 − 4 below the triplet, which is −2J:

    >>> import tn_cluster as tnc
    >>> ladder = tnc.spin_ladder(tnc.hubbard([(0, 1)], t=0.5, u=8.0, nelec=2))
    >>> ladder.spins, ladder.gaps.round(5).tolist()
    ((0, 2), [0.0, 0.12311])
    >>> round(ladder.couplings[0, 1])
    -13509
    """
    method = choice("method", method, METHODS)
    tolerance = _checked_tolerance(tolerance, method)
    truncation = Truncation.of(max_states, None, max_charge, None)
    executor = checked_executor(executor)

    # 1. The mean field, with a multiplet on each centre, and the spins that those couple to.
    if isinstance(ham_or_ref, Hamiltonian):
        ham_or_ref = restricted_open_shell(ham_or_ref, separate_centres=True)
    reference = checked_reference(ham_or_ref, "spin_ladder")
    manifold = Manifold.of(reference, spins)

    # 2. The lowest states of each spin.
    with threaded(), Progress("Spin ladder", progbar) as progress:
        progress.announce("cluster operators")
        grows = truncation is None and has_large_cluster(reference)
        problem = spin_adapted_problem(reference, truncation, grows=grows)
        targets = [target_of(manifold, rung) for rung in range(len(manifold.spins))]
        problem = seeded(problem, [manifold.top.fock], targets)
        if method == "tpsci":
            ladder = tpsci_rungs(manifold, problem, tolerance, executor, progress)
        elif method == "dmrg":
            from tn_cluster.ladder.by_dmrg import dmrg_rungs  # It loads quimb.

            ladder = dmrg_rungs(manifold, problem, tolerance, executor, progress)
        else:
            ladder = reference_rungs(manifold, problem, method, executor, progress)

        # 3. The Heisenberg model, and whether it holds.
        fit = fit_heisenberg(manifold, ladder.rungs)
        reasons = doubts(manifold, ladder, fit)

    for problem_text in ladder.problems:
        warnings.warn(f"{problem_text}.", ConvergenceWarning, stacklevel=2)
    if reasons:
        message = f"J is not to be trusted, since {'; and '.join(reasons)}."
        if method in ("tpsci", "dmrg") and not ladder.problems:
            message += " The energies stand."
        warnings.warn(message, UserWarning, stacklevel=2)
    return SpinLadder(
        energy=float(min(rung.energies[0] for rung in ladder.rungs)),
        converged=reference.converged and not ladder.problems,
        history=progress.history,
        reference=reference,
        method=method,
        levels=tuple(rung.energies for rung in ladder.rungs),
        errors=ladder.gap_errors,
        error=ladder.error,
        _spins=manifold.spins,
        _wavefunctions=tuple(rung.wavefunction for rung in ladder.rungs),
        _couplings=fit.couplings,
        _residual=fit.residual,
        _model_levels=fit.levels,
        _projections=tuple(rung.projections for rung in ladder.rungs),
    )


def _checked_tolerance(tolerance: object, method: str) -> float | None:
    if tolerance is None:
        return None
    largest_error = threshold("tolerance", tolerance)
    if largest_error == 0:
        raise InputError("tolerance must be above zero.")
    if method in ("pt2", "cepa"):
        raise InputError(
            f'method="{method}" cannot be tightened to a tolerance. Leave it out, or use "tpsci".'
        )
    return largest_error
