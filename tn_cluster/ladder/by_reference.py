"""The rungs straight from the restricted open-shell cMF, by PT2 or by CEPA-0.

H is diagonalised among the couplings of the reference's multiplets. Each such state r then gets the
amplitudes c_r in the first-order interacting space, which give the effective Hamiltonian

    H_eff[r, s] = E_r δ_rs + ½ (c_r·σ_s + c_s·σ_r),    σ_s = ⟨Q|H|s⟩

See Bachhar and Mayhall on restricted open-shell cMF, with PT2 and with linearised coupled cluster.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from tn_cluster.clusters.sigma.fois import FOIS
from tn_cluster.clusters.spin.elements import TupleElements
from tn_cluster.clusters.spin.projected import CoupledMatrix
from tn_cluster.clusters.spin.reduced_hamiltonian import ReducedHamiltonian
from tn_cluster.ladder.by_tpsci import scout_for
from tn_cluster.ladder.doubts import DEGENERATE, SMALLEST_WEIGHT
from tn_cluster.ladder.manifold import Manifold
from tn_cluster.ladder.rung import Rung, Rungs, differences
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.tps.cepa.amplitudes import Amplitudes, iterate_amplitudes
from tn_cluster.tps.problem import ClusterProblem, Solution, TrialVectors
from tn_cluster.tps.pt2.limits import INTRUDER, describe_intruder
from tn_cluster.tps.rungs.common_space import RungSolver, common_fois
from tn_cluster.tps.selection.scouting import LOOSEST_EPS
from tn_cluster.tps.selection.seeding import grown_for_first_order
from tn_cluster.tps.selection.selected_ci import Thresholds

_SCREEN = 1e-9
_LISTED_COUPLING = 1e-5
_MOST_TUPLES = 15_000
"""CEPA solves for so many tuples with a larger |σ|. The others stay at first order."""

_RENORMALISATION = 3.0
"""CEPA-0 misses about a gap's correction times its weight outside the model space, even where it
adds nothing to PT2. The error counts that this many times."""


class _Dressed(NamedTuple):
    """The model states of one spin with their amplitudes, and H_eff between them."""

    states: Solution
    effective_ham: np.ndarray


def reference_rungs(
    manifold: Manifold,
    problem: ClusterProblem,
    method: str,
    executor: Executor | None,
    progress: Progress,
) -> Rungs:
    """Find the rungs by "pt2" or "cepa". An error is mostly what the last order has added."""
    ham = cast(ReducedHamiltonian, problem.clustered_ham)
    problem = grown_for_first_order(problem, manifold.top.fock)
    # 1. First order: H between the couplings of the reference's multiplets.
    spaces = [manifold.model_space(spin) for spin in manifold.spins]
    trials = [TrialVectors(problem.basis, space, np.eye(space.dim)) for space in spaces]
    models = RungSolver(ham).solved(trials, residual=1e-9)
    progress.record("cMF", min(model.energies[0] for model in models))

    # 2. Second order.
    coupling = _LISTED_COUPLING if method == "cepa" else np.inf
    foises = common_fois(ham, models, "mp", screen=_SCREEN, coupling=coupling, executor=executor)
    before = [_Dressed(model, np.diag(model.energies)) for model in models]
    dressed = [
        _Dressed(model, np.diag(model.energies) + fois.effective_hamiltonian)
        for model, fois in zip(models, foises, strict=True)
    ]
    progress.record("PT2", min(map(_lowest_energy, dressed)))
    problems = [] if foises[0].largest < INTRUDER else [_distrust(describe_intruder(foises[0]))]

    # 3. CEPA-0: the listed amplitudes to all orders in H between them.
    if method == "cepa" and len(foises[0].space):
        foises = _weightiest(foises)
        progress.announce(f"H between {len(foises[0].space):,} tuples")
        before = dressed
        dressed, faults = _coupled_pairs(problem, before, foises)
        problems += [_distrust(fault) for fault in faults[:1]]
        progress.record("cepa0", min(map(_lowest_energy, dressed)))

    # 4. Look for other states near the manifold, in its simplest rung.
    progress.announce("checking the reference")
    scout = scout_for(manifold, problem, len(manifold.spins) - 1)
    contenders = scout.contenders(Thresholds.of(LOOSEST_EPS))
    lowest = contenders.solution.of_roots(contenders.ranking.lowest(1))
    reference_weight = (manifold.projections(lowest) ** 2).sum()
    if contenders.headroom < DEGENERATE or reference_weight < SMALLEST_WEIGHT:
        problems.append(_distrust("another state lies near the mean field's, or below it"))

    # 5. The errors.
    rungs = [_rung(manifold, *each) for each in zip(dressed, manifold.nroots, strict=True)]
    energies = np.array([rung.energies[0] for rung in rungs])
    changes = energies - [_lowest_energy(each) for each in before]
    corrections = energies - [model.energies[0] for model in models]
    outer_weights = np.array([1 - (rung.projections[0] ** 2).sum() for rung in rungs])
    renormalisation = _RENORMALISATION * differences(corrections) * differences(outer_weights)
    gap_errors = (differences(changes) + renormalisation).max(axis=1)
    error = float(np.abs(changes).max() + renormalisation.max())
    return Rungs(rungs, gap_errors, error, contenders.headroom, problems)


def _weightiest(foises: Sequence[FOIS]) -> list[FOIS]:
    """Keep the listed tuples that have the largest first-order weight in some root."""
    weights = np.vstack([fois.space.weights(fois.coefficients) for fois in foises]).max(axis=0)
    rows = np.sort(np.argsort(-weights, kind="stable")[:_MOST_TUPLES])
    return [fois.listing(rows) for fois in foises]


def _coupled_pairs(
    problem: ClusterProblem, second_order: Sequence[_Dressed], foises: Sequence[FOIS]
) -> tuple[list[_Dressed], list[str]]:
    """Solve (H − E_r) c_r = −σ_r in the listed tuples, and list what went wrong."""
    ham = cast(ReducedHamiltonian, problem.clustered_ham)
    elements = TupleElements(ham, problem.basis)
    dressed = []
    faults = []
    for (model, effective_ham), fois in zip(second_order, foises, strict=True):
        matrix = CoupledMatrix(elements)
        matrix.extend_to(fois.space)
        coefficients = np.zeros(fois.sigma.shape)
        for root, energy in enumerate(model.energies - ham.table.constant):
            if not fois.sigma[root].any():
                continue
            apply = partial(_shifted, matrix, energy)
            steps = iterate_amplitudes(apply, matrix.diagonal - energy, fois.sigma[root], [0.0])
            amplitudes: Amplitudes = list(steps)[-1][0]
            coefficients[root] = amplitudes.coefficients
            faults += amplitudes.faults(fois.space)
        gain = (coefficients - fois.coefficients) @ fois.sigma.T
        vectors = np.hstack([model.vectors, coefficients])
        states = replace(model, space=model.space.joined(fois.space), vectors=vectors)
        dressed.append(_Dressed(states, effective_ham + (gain + gain.T) / 2))
    return dressed, faults


def _shifted(matrix: CoupledMatrix, energy: float, vector: np.ndarray) -> np.ndarray:
    return matrix @ vector - energy * vector


def _rung(manifold: Manifold, dressed: _Dressed, nroots: int) -> Rung:
    energies, mixing = np.linalg.eigh(dressed.effective_ham)
    vectors = mixing[:, :nroots].T @ dressed.states.vectors
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    states = replace(dressed.states, vectors=vectors, energies=energies[:nroots])
    return Rung(states.energies, manifold.projections(states), states)


def _lowest_energy(dressed: _Dressed) -> float:
    return float(np.linalg.eigvalsh(dressed.effective_ham)[0])


def _distrust(reason: str) -> str:
    return f'The energies cannot be trusted: {reason}. Use method="tpsci"'
