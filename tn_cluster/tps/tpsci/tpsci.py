"""Tensor product selected configuration interaction (TPSCI), as the steps of its paper.

`tpsci` checks its arguments and does step 1, and `_solve` puts the other steps in order. The loop
of steps 3 to 5 is `grow`, and the selection criterion is `select`, both in
`tps/selection/selected_ci.py`. The Tucker rotation is `hosvd` in `tps/tucker.py`.

A *run* is one pass of that loop to its end, at fixed thresholds and in one cluster basis.
"""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from itertools import pairwise

from tn_cluster.clusters.basis.cluster_basis import ClusterBasis
from tn_cluster.hamiltonian import Hamiltonian
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.runtime.machine.threads import threaded
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.tps.cmf.result import CMFResult
from tn_cluster.tps.tpsci import endings, short_way, spin_by_spin
from tn_cluster.tps.tpsci.estimate import Estimate
from tn_cluster.tps.tpsci.options import TPSCIOptions, checked_growth
from tn_cluster.tps.tpsci.recorder import Recorder
from tn_cluster.tps.tpsci.reference import checked_target
from tn_cluster.tps.tpsci.result import TPSCIResult
from tn_cluster.tps.tpsci.schedule import Schedule
from tn_cluster.tps.tpsci.start import starting_point
from tn_cluster.tps.truncation import Truncation


def tpsci(
    ref: CMFResult | Hamiltonian,
    eps: float | None = None,
    *,
    tolerance: float | None = None,
    eps_search: float | None = None,
    eps_screen: float | None = None,
    pt2: str | None = "mp",
    tucker: int | str = 1,
    bootstrap: float = 100.0,
    nroots: int = 1,
    spin: int | None = None,
    wfnsym: int | str | None = None,
    max_states: int | None = None,
    max_energy: float | None = None,
    max_charge: int | None = None,
    schmidt: float | None = None,
    grow: bool | None = None,
    pt2_samples: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    guess: TPSCIResult | Sequence[Sequence[Sequence[int]]] | None = None,
    progbar: bool = False,
) -> TPSCIResult:
    r"""Run selected CI in tensor products of cluster states, and add a second-order correction.

    H is diagonalised in a space P of product states, which gives Ψ. A product state Q joins P if
    its first-order coefficient is large enough, and this is repeated until little more is gained:

    $$
    c_Q = \frac{\langle Q|H|\Psi \rangle}{E_0 - E_Q}, \qquad |c_Q|^2 > \epsilon
    $$

    A Tucker rotation (HOSVD) of the cluster states then makes Ψ more compact, and P is selected
    again. The product states that are left outside give the correction

    $$
    E_2 = \sum_Q c_Q \langle \Psi|H|Q \rangle
    $$

    See Abraham and Mayhall, J. Chem. Theory Comput. 16, 6098, eq. 15 to 25.

    Parameters
    ----------
    ref : CMFResult or Hamiltonian
        Gives the orbitals, the clusters and their mean field. A Hamiltonian gets `cmf(ham)`.
    eps : float, optional
        ε, by default 1e-6. As it goes to zero, so do the other thresholds' defaults, and the result
        is full CI.
    tolerance : float, optional
        Tighten ε, from `eps` or 2e-5, until the extrapolated energy has this estimated error, in
        hartree. If it cannot get there, it warns. This overrides `bootstrap`, and takes
        `tucker="converge"` as 1. An isolated state of over 12 orbitals goes a shorter way, with no
        search, and is spin-adapted if all its clusters are singlets.
    eps_search : float, optional
        εc: the search starts from the states of P with |c| above this. By default 10 √ε.
    eps_screen : float, optional
        εs: a term's contribution |⟨Q|term|P⟩ c| counts if it is above this. By default √ε / 30
        in the search and √ε / 100 in the second-order energy.
    pt2 : {"mp", "en", None}
        Møller–Plesset or Epstein–Nesbet denominators, in the selection and in the correction. With
        None there is no correction, and the selection uses Møller–Plesset's.
    tucker : int or "converge"
        How many times to rotate the cluster states to the natural ones of a run (HOSVD), and run
        again. "converge" repeats this, with DIIS, until the energy is steady.
    bootstrap : float
        The first run has ε larger by this factor. With several rotations, ε falls evenly from
        there; with "converge", it stays there until the last run. 1 keeps ε throughout.
    nroots : int
        The number of states. They are the lowest, whichever state `ref` is in. For the excited
        states of an aggregate, see also `spectrum`.
    spin : int, optional
        2S of the wanted states, whatever Sz the Hamiltonian has. The run is then spin-adapted: it
        selects whole tuples of multiplets, and a Hamiltonian gets a restricted open-shell cMF. By
        default the states may have any spin.
    wfnsym : str or int, optional
        Their irrep, by PySCF's name or number. By default the Hamiltonian's own `wfnsym`, if it has
        one, and otherwise any, as with "any".
    max_states : int, optional
        Truncate each cluster's basis to this many spin multiplets for each electron count.
    max_energy : float, optional
        Truncate it to this energy above the lowest state of each electron count.
    max_charge : int, optional
        Truncate it to this many electrons more or fewer than in `ref`. It is 3 if another limit is
        given.
    schmidt : float, optional
        Truncate it to the embedded Schmidt vectors above this singular value.
    grow : bool, optional
        Whether each cluster's basis starts small, and grows by the states that H asks for. By
        default it does if a cluster is too large to keep whole, from about eight orbitals, and no
        limit above is given. What stays outside is in `.error`. With `max_states`, the most
        important of the grown states are kept, in place of the lowest.
    pt2_samples : int, optional
        Make the correction semistochastic, over about this many Fock configurations. At least
        500, since fewer give error bars that are too small.
    seed : int, optional
        Makes those samples repeatable.
    executor : concurrent.futures.Executor or dask Client, optional
        Takes the correction's batches, instead of the local threads.
    checkpoint : path, optional
        Each better step is saved here, and a run resumes from the file if it exists.
    guess : TPSCIResult or list of Fock configurations, optional
        An earlier result with the same clusters, whose cluster states and space are the start.
        Or Fock configurations, each one (nα, nβ) per cluster, to start from beside that of `ref`.
    progbar : bool
        Show progress.

    Returns
    -------
    TPSCIResult
        At the memory budget, the best step so far, with a warning and `.converged` False.

    Raises
    ------
    InputError
        For a bad threshold, option or guess, or a state that does not exist.
    MemoryBudgetError
        If the clusters are too large.

    Examples
    --------
    Two weakly coupled Hubbard dimers, whose FCI energy is −2.4876:

    >>> import tn_cluster as tnc
    >>> ham = tnc.hubbard([(0, 1), (1, 2), (2, 3)], [1.0, 0.2, 1.0], u=2.0, nelec=4)
    >>> ref = tnc.cmf(ham, [[0, 1], [2, 3]])
    >>> result = tnc.tpsci(ref, eps=1e-8)
    >>> print(f"{result.energy:.4f}", result.spin)
    -2.4876 0
    """
    options = TPSCIOptions.checked(
        eps=eps,
        eps_search=eps_search,
        eps_screen=eps_screen,
        tolerance=tolerance,
        pt2=pt2,
        tucker=tucker,
        bootstrap=bootstrap,
        pt2_samples=pt2_samples,
        seed=seed,
        executor=executor,
    )
    truncation = Truncation.of(max_states, max_energy, max_charge, schmidt)
    grow, truncation = checked_growth(grow, options, truncation)
    target = checked_target(ref, spin, wfnsym, nroots)
    start = starting_point(ref, target, truncation, guess, checkpoint, grow)
    if start.resumes_in_tucker_basis:
        options = options.without_rotations()

    with threaded(), Progress("TPSCI", progbar) as progress:
        # Step 1: the cluster states, and H in terms of the clusters' operators.
        progress.announce("cluster operators")
        if checkpoint is None and spin_by_spin.is_taken(start, options):
            recorder = Recorder(start, options, progress)
            return recorder.finish(spin_by_spin.estimate(start, options, recorder))
        problem = short_way.singlet_problem(start, options)
        is_isolated = problem is not None
        if problem is not None:
            start = start.as_singlet()
        else:
            problem = start.problem()
        recorder = Recorder(start, options, progress)
        schedule = Schedule(problem.clustered_ham, start, options, recorder, is_isolated)
        try:
            estimate = _solve(schedule, problem.basis, options)
        except MemoryBudgetError as error:
            estimate = recorder.stopped_by(error)
        endings.check_roots(schedule, estimate.solution)
    return recorder.finish(estimate)


def _solve(schedule: Schedule, basis: ClusterBasis, options: TPSCIOptions) -> Estimate:
    """Run steps 2 to 5 in ever better cluster bases, and add the PT2 correction."""
    # Each run has its thresholds. They tighten from run to run, down to the user's.
    runs = options.thresholds_of_runs()
    if basis.grows:
        runs = options.thresholds_of_growth(is_cut=schedule.start.truncation is not None)

    # Step 2: start the variational space P from the lowest product states.
    trial = schedule.initial_space(basis)
    # An isolated state needs no search: it is selected anew from each step's PT2 pass.
    if options.tolerance is not None and short_way.is_taken(schedule):
        estimates = short_way.estimates(schedule, basis, trial, options.tolerance)
        return endings.first_within(schedule, estimates, options.tolerance)

    # Steps 3 to 5: diagonalise H in P, add each Q with |c1|² > ε, and repeat.
    solution = schedule.selected_ci(trial, runs[0], schedule.first_stage)

    # Section II D: rotate the cluster states to the Tucker basis (HOSVD), and select again.
    if basis.grows:  # Not in the paper: the bases grow in each rotation.
        solution = schedule.in_grown_bases(solution, runs)
    elif options.n_rotations is None:  # tucker="converge"
        solution = schedule.self_consistent_tucker(solution, runs[0])
        solution = schedule.selected_ci(solution.as_trial(), runs[-1], "final run")
    else:
        for number, (looser, tighter) in enumerate(pairwise(runs), start=1):
            trial = schedule.in_tucker_basis(solution, looser, tighter)
            solution = schedule.selected_ci(trial, tighter, f"Tucker basis {number}")

    # Eq. 20: add the second-order energy. For a tolerance, go on tightening ε, and extrapolate.
    if options.tolerance is None:
        return endings.at_threshold(schedule, solution)
    return endings.at_tolerance(schedule, solution, options.tolerance, runs[-1])
