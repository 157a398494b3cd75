"""Several roots of any spin, for large closed-shell clusters, by the steps of `spectrum`.

The operators between a large cluster's states are most of such a run. Whole multiplets need only a
part of those that their members do. The roots are written out over the members at the end.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from tn_cluster.clusters.basis.sectors import sector_size
from tn_cluster.clusters.sigma.tps_space import TPSSpace
from tn_cluster.clusters.spin.coupled_space import CoupledSpace
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.clusters.spin.spin_complete import spin_complete
from tn_cluster.runtime.errors import MemoryBudgetError
from tn_cluster.tps.aggregate.converge import FIRST_EPS, RATIO, Tightener
from tn_cluster.tps.aggregate.field import Stage, with_states_in_use
from tn_cluster.tps.aggregate.survey import survey
from tn_cluster.tps.problem import Solution, spin_adapted_problem
from tn_cluster.tps.selection.selected_ci import Thresholds
from tn_cluster.tps.tpsci.estimate import Estimate
from tn_cluster.tps.tpsci.options import TPSCIOptions
from tn_cluster.tps.tpsci.recorder import Recorder
from tn_cluster.tps.tpsci.start import StartingPoint

FEWEST_DETERMINANTS = 10_000
"""Of some cluster in its mean-field sector. That is nine orbitals or more."""

_SMALLEST_EPS = 1e-9
"""Below this the user is after full CI, which a few selections do not reach."""


def is_taken(start: StartingPoint, options: TPSCIOptions) -> bool:
    """Whether the clusters suit this way, and every option that is given has a meaning on it."""
    ref = start.reference
    target = start.target
    sizes = map(sector_size, map(len, ref.clusters), ref.occupations)
    if target.nroots == 1 or max(sizes) < FEWEST_DETERMINANTS:
        return False
    eps = options.thresholds.select
    has_basis = start.grows if start.truncation is None else not start.truncation.grown
    return (
        (target.spin, target.wfnsym, start.earlier, len(start.focks)) == (None, None, None, 1)
        and (options.tolerance, options.pt2_samples, options.n_rotations) == (None, None, 1)
        and eps >= _SMALLEST_EPS
        and options.thresholds == Thresholds.of(eps)
        and has_basis
        and all(spin == 0 for spin in ref.cluster_spins)
    )


def estimate(start: StartingPoint, options: TPSCIOptions, recorder: Recorder) -> Estimate:
    """Solve for the lowest roots, and give their members with Sz = 0."""
    stage, outside = _last_stage(start, options, recorder)
    field = stage.field
    roots = np.sort(field.ranking.lowest(start.target.nroots))
    rungs = [
        rung.of_roots(numbers)
        for rung, numbers in zip(field.rungs, field.by_rung(roots), strict=True)
        if len(numbers)
    ]
    if not all(rung.converged for rung in rungs):
        recorder.problems.append("The eigensolver did not converge")
    recorder.is_rotated = True
    solution = _members(with_states_in_use(rungs) if start.grows else rungs)
    if start.grows:
        solution = replace(solution, basis=replace(solution.basis, grows=True))

    energies = solution.energies
    fois = None
    if options.pt2 is not None:
        corrections = np.concatenate([each.energies for each in field.foises])[roots]
        energies = energies + corrections
        fois = replace(  # Only its energies and its largest coefficient are read.
            field.foises[0],
            energies=corrections,
            variances=np.zeros(len(roots)),
            space=solution.space[:0],
            sigma=np.empty((len(roots), 0)),
            denominators=np.empty((len(roots), 0)),
            between_roots=np.zeros((len(roots), len(roots))),
        )
    unsorted = Estimate(solution, stage.thresholds, fois, energies, outside[roots])
    return unsorted.of_roots(np.arange(len(roots)))


def _last_stage(
    start: StartingPoint, options: TPSCIOptions, recorder: Recorder
) -> tuple[Stage, np.ndarray]:
    """Tighten ε down to the user's. Give those roots, and what grown bases leave out of them."""
    ref = start.reference
    nroots = start.target.nroots
    progress = recorder.progress
    problem = spin_adapted_problem(ref, start.truncation, grows=start.grows)
    n_electrons = sum(ref.hamiltonian.nelec)
    spins = range(0, min(n_electrons, 2 * ref.hamiltonian.norb - n_electrons) + 1, 2)
    stage, _, doubts = survey(problem, ref.occupations, spins, nroots, options.executor, progress)
    recorder.problems += doubts

    ham = cast(ReducedHamiltonian, problem.clustered_ham)
    tightener = Tightener(ham, nroots, options.executor, progress)
    eps = options.thresholds.select
    n_steps = max(round(np.log(FIRST_EPS / eps) / np.log(RATIO)), 0)
    try:
        for looser in np.geomspace(FIRST_EPS, eps, n_steps + 1)[:-1].tolist():
            stage = tightener.tightened(stage, Thresholds.of(looser))
        stage = tightener.tightened(stage, options.thresholds, options.partitioning)
        while not stage.is_closed:  # A state has come down from above those that were carried.
            stage = tightener.tightened(stage, options.thresholds, options.partitioning)
    except MemoryBudgetError as error:
        recorder.problems.append(f"{error} The run stopped there")
        recorder.pt2 = options.pt2 and "en"
    return stage, tightener.outside_energies(stage)


def _members(rungs: list[Solution]) -> Solution:
    """Write the roots of all spins over one list of product states with Sz = 0."""
    parts = []
    basis = None
    for rung in rungs:
        parts.append(
            spin_complete(rung.basis, cast(CoupledSpace, rung.space), rung.vectors, 0, basis)
        )
        basis = parts[-1].basis
    with_repeats = TPSSpace.joined(*(part.space for part in parts))
    groups = with_repeats.equal_states()
    ends = np.cumsum([len(part.space) for part in parts])
    vectors = []
    for part, columns in zip(parts, np.split(groups.labels, ends[:-1]), strict=True):
        vectors.append(np.zeros((len(part.vectors), groups.size)))
        vectors[-1][:, columns] = part.vectors
    energies = np.concatenate([rung.energies for rung in rungs])
    return Solution(parts[0].basis, with_repeats[groups.firsts], np.vstack(vectors), energies)
