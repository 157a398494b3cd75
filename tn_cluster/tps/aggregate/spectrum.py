"""The lowest states of an aggregate, of every spin, in one call."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import cast

import numpy as np

from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.hamiltonian.target import state_counts
from tn_cluster.runtime.checks import count, is_integer, threshold
from tn_cluster.runtime.errors import ConvergenceWarning, InputError
from tn_cluster.runtime.machine.executors import checked_executor
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.tps.aggregate.converge import Tightener
from tn_cluster.tps.aggregate.diabatic import diabatic_model
from tn_cluster.tps.aggregate.field import N_IRREPS, with_states_in_use
from tn_cluster.tps.aggregate.result import Spectrum
from tn_cluster.tps.aggregate.survey import survey
from tn_cluster.tps.cmf.open_shell import restricted_open_shell
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.problem import (
    checked_reference,
    has_large_cluster,
    reference_multiplets,
    spin_adapted_problem,
)
from tn_cluster.tps.truncation import Truncation


def spectrum(
    ham_or_ref: Hamiltonian | CMFResult,
    nroots: int = 10,
    *,
    spins: Iterable[int] | None = None,
    tolerance: float = 2e-4,
    max_states: int | None = None,
    max_charge: int | None = None,
    executor: Executor | None = None,
    progbar: bool = False,
) -> Spectrum:
    r"""Find the lowest states of an aggregate, of every spin, and say what each is made of.

    Each cluster is a monomer. The roots come from spin-adapted TPSCI with second order, and
    all share their cluster states and their selected products, so errors cancel between them.

    Each root is then projected on diabatic states, which are products of the monomers' own states.
    With those projections made orthonormal, $U$, the effective Hamiltonian has the roots' energies:

    $$
    H_{ab} = \sum_n U_{an} E_n U_{bn}
    $$

    Parameters
    ----------
    ham_or_ref : Hamiltonian or CMFResult
        A Hamiltonian, of any Sz, gets a restricted cMF. If it comes from `pi_space` or
        `active_space`, each monomer is a cluster. A mean field gives its own orbitals and clusters.
    nroots : int
        The number of states, with the ground state. A multiplet counts once.
    spins : list of int, optional
        The values of 2S that they may have. By default any.
    tolerance : float
        The error of the excitation energies, in hartree. The default is about 5 meV.
    max_states, max_charge : int, optional
        Keep only the lowest cluster states, as for `tpsci`. The errors do not count what that
        removes. Without them, large monomers' bases grow to fit, and the errors count the rest.
    executor : concurrent.futures.Executor or dask Client, optional
        Takes the batches of the second-order energy, instead of the local threads.
    progbar : bool
        Show progress.

    Returns
    -------
    Spectrum
        If the tolerance is not reached, or a root may be missing, a warning says so, and
        `.converged` is False.

    Raises
    ------
    InputError
        For a bad option, or if there are not so many states of these spins.
    MemoryBudgetError
        If the clusters are too large.

    Examples
    --------
    Two Hubbard dimers. Their triplets form a pair of excitons, and then come two triplets at once:

    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], [1.0, 0.2, 0.9], u=6.0, nelec=4)
    >>> result = tnc.spectrum(tnc.cmf(ham, [[0, 1], [2, 3]]), nroots=6)
    >>> result.spins
    (0, 2, 2, 0, 2, 4)
    >>> result.roots()["leading state"].tolist()[:4]
    ['S0', 'T1[1]', 'T1[0]', 'T1[0] T1[1]']
    """
    nroots = count("nroots", nroots, 1)
    if threshold("tolerance", tolerance) == 0:
        raise InputError("tolerance must be above zero.")
    truncation = Truncation.of(max_states, None, max_charge, None)
    executor = checked_executor(executor)
    if isinstance(ham_or_ref, Hamiltonian):
        wanted_spins = _checked_spins(ham_or_ref, spins, nroots)
        reference = restricted_open_shell(ham_or_ref)
    else:
        reference = checked_reference(ham_or_ref, "spectrum")
        wanted_spins = _checked_spins(reference.hamiltonian, spins, nroots)
    start = reference_multiplets(reference).fock

    with threaded(), Progress("Spectrum", progbar) as progress:
        # 1. H in terms of the monomers' multiplets, each in the mean field of the others.
        progress.announce("monomer states")
        grows = truncation is None and has_large_cluster(reference)
        problem = spin_adapted_problem(reference, truncation, grows=grows)

        # 2. A loose search over all spins, for more roots than are wanted.
        stage, monomers, problems = survey(problem, start, wanted_spins, nroots, executor, progress)

        # 3. Tighten ε for those that may be among the lowest, until their spacings are steady.
        ham = cast(ReducedHamiltonian, problem.clustered_ham)
        stage, errors, unmet = Tightener(ham, nroots, executor, progress).within(stage, tolerance)
        problems += unmet
        if not all(rung.converged for rung in stage.field.rungs):
            problems.append("The eigensolver did not converge")

        # 4. The diabatic states of each spin.
        progress.announce("diabatic states")
        ranking = stage.field.ranking
        roots = ranking.lowest(nroots)
        rungs = with_states_in_use(stage.field.mixed(roots))
        models = [diabatic_model(monomers, start, rung) for rung in rungs]

    for problem_text in problems:
        warnings.warn(f"{problem_text}.", ConvergenceWarning, stacklevel=2)
    root_spins = ranking.irreps[roots] // N_IRREPS
    mixing = np.zeros((nroots, nroots))
    for rung, model in zip(rungs, models, strict=True):
        rows = np.sort(root_spins) == rung.spin
        mixing[np.ix_(rows, root_spins == rung.spin)] = model.mixing
    return Spectrum(
        energy=float(ranking.energies[roots[0]]),
        converged=reference.converged and not problems,
        history=progress.history,
        reference=reference,
        energies=ranking.energies[roots],
        errors=errors,
        _spins=tuple(root_spins.tolist()),
        _rungs=tuple(rungs),
        _diabatic=tuple(state for model in models for state in model.states),
        _mixing=mixing,
    )


def _checked_spins(ham: Hamiltonian, spins: Iterable[int] | None, nroots: int) -> list[int]:
    """List the values of 2S that are asked for, if they have enough states."""
    n_electrons = sum(ham.nelec)
    possible = list(range(n_electrons % 2, min(n_electrons, 2 * ham.norb - n_electrons) + 1, 2))
    listed = possible if spins is None else list(spins) if isinstance(spins, Iterable) else [spins]
    if not listed or not all(is_integer(spin) and spin in possible for spin in listed):
        raise InputError(
            f"spins are values of 2S, and for {n_electrons} electrons in {ham.norb} orbitals some "
            f"of {possible}, not {spins!r}."
        )
    distinct = sorted({int(spin) for spin in listed})
    available = 0
    for spin in distinct:
        available += state_counts(ham.nelec, (0,) * ham.norb, spin)[0]
        if available >= nroots:
            return distinct
    raise InputError(
        f"nroots is {nroots}, but these electrons have only {available} multiplets"
        f"{'' if spins is None else ' of these spins'}."
    )
