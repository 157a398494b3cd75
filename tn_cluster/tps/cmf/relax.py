"""Minimising the energy of one tensor product state, over its cluster states and orbitals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

from tn_cluster.runtime.machine.threads import parallel_map
from tn_cluster.runtime.results.progress import Progress
from tn_cluster.tps.cmf.cluster_states import SectorProblem
from tn_cluster.tps.cmf.coordinates import ProductCoordinates
from tn_cluster.tps.cmf.functional import ProductState
from tn_cluster.tps.cmf.stability import SMALLEST_GAIN, downhill_from_saddle

TARGET_GRADIENT = 1e-7
"""In scaled coordinates, where the energy is half the gradient's square above the minimum."""

CONVERGED_GRADIENT = 1e-6
"""The scaled gradient that counts as converged. Rounding can stop a search short of its target."""

# In steps. The first round is short, since the curvatures change most at the start.
_FIRST_ROUND = 8
_LONGEST_ROUND = 200

_NEARLY_THERE = 1e-4
"""While the gradient is below this, a round may take a few more steps, to spare a restart."""

_LONGEST_FIRST_STEP = 0.3


class Minimum(NamedTuple):
    """Where a minimisation ended, and whether that is a minimum."""

    product: ProductState
    converged: bool


@dataclass(frozen=True)
class Minimiser:
    """Minimises product states, in at most `max_steps` each, and records the steps."""

    move_orbitals: bool
    max_steps: int
    progress: Progress

    def record(self, product: ProductState, energy: float) -> None:
        """Add a step near `product` to the history. Its `energy` lacks `ecore`."""
        stage = "orbitals and cluster states" if self.move_orbitals else "cluster states"
        self.progress.record(stage, energy + product.frame.ham.ecore)

    def relaxed(self, product: ProductState) -> Minimum:
        """Minimise in rounds, each with fresh curvatures, until no state nearby is lower."""
        n_steps = 0

        def on_step(energy: float) -> None:
            nonlocal n_steps
            n_steps += 1
            self.record(product, energy)

        round_length = _FIRST_ROUND
        for _ in range(self.max_steps):
            if n_steps >= self.max_steps:
                break
            # Take quasi-Newton steps in all the cluster states and orbital rotations at once.
            energy_before = product.energy
            coordinates = ProductCoordinates(product, self.move_orbitals)
            point, gradient = _lbfgs(coordinates, round_length, self.max_steps - n_steps, on_step)
            if point.any() or product.frame.spin_averaged:  # The coordinates purify its spins.
                product = coordinates.product_at(point)
            round_length = min(5 * round_length, _LONGEST_ROUND)

            largest_gradient = float(np.abs(gradient).max())
            has_stalled = product.energy > energy_before - 1e-14 * abs(energy_before)
            if not (largest_gradient < CONVERGED_GRADIENT or has_stalled):
                continue

            # The point is stationary, but a cluster may be excited, or it may be a saddle.
            lower = _with_ground_states(product)
            if lower is None and len(product.vectors) > 1:
                lower = downhill_from_saddle(coordinates, point, gradient, product.energy)
            if lower is None:
                # In large units, the energy's last digit hides a larger gradient.
                allowed_gradient = max(CONVERGED_GRADIENT, 1e-6 * abs(energy_before) ** 0.5)
                return Minimum(product, converged=largest_gradient < allowed_gradient)
            product = lower
            on_step(product.energy)
        return Minimum(product, converged=False)


def _with_ground_states(start: ProductState) -> ProductState | None:
    """Put each cluster in turn in the ground state of its F_I. Return None if all are in it.

    No gradient leads from a cluster state to a lower one of another spin or symmetry.
    """
    lower_states = parallel_map(partial(_lower_state, start), range(len(start.vectors)))
    product = start
    for cluster, vector in enumerate(lower_states):
        if vector is not None and product is not start:  # The field has changed since.
            vector = _lower_state(product, cluster)
        if vector is not None:
            vectors = list(product.vectors)
            vectors[cluster] = vector
            product = ProductState(product.frame, vectors)
    return None if product is start else product


def _lower_state(product: ProductState, cluster: int) -> np.ndarray | None:
    """Return the ground state of a cluster's F_I, if that is below the cluster's present state."""
    frame = product.frame
    local = product.mean_field_operator(cluster)
    problem = SectorProblem.of_cluster(frame, cluster, local, residual=1e-5)
    energy_to_beat = product.residual(cluster).energy - SMALLEST_GAIN
    if problem.is_surely_above(energy_to_beat):
        return None
    ground = problem.lowest(frame.held_irrep(cluster), frame.held_spin(cluster))
    return ground.vector if ground.energy < energy_to_beat else None


def _lbfgs(
    coordinates: ProductCoordinates,
    round_length: int,
    max_steps: int,
    on_step: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Run L-BFGS from the origin. Return the last point, and the gradient there."""
    origin = np.zeros(coordinates.size)
    first_energy, first_gradient = coordinates.energy_and_gradient(origin)
    if np.abs(first_gradient).max() < TARGET_GRADIENT:
        return origin, first_gradient

    # L-BFGS-B's first step has unit length; this unit makes it the Newton step, or a safe one.
    unit = min(float(np.linalg.norm(first_gradient)), _LONGEST_FIRST_STEP)
    gradient = first_gradient
    n_steps = 0

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal gradient
        if not point.any():
            return 0.0, first_gradient / unit
        energy, gradient = coordinates.energy_and_gradient(unit * point)
        return (energy - first_energy) / unit**2, gradient / unit

    def callback(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        # SciPy passes a result, and not a bare point, only to an argument of this name.
        nonlocal n_steps
        n_steps += 1
        on_step(first_energy + unit**2 * intermediate_result.fun)
        if n_steps >= round_length and np.abs(gradient).max() > _NEARLY_THERE:
            raise StopIteration

    options = {
        "maxiter": min(max_steps, round_length + _FIRST_ROUND),
        "maxcor": 20,
        "gtol": TARGET_GRADIENT / unit,
        "ftol": 0.0,
        "maxls": 8,
    }
    last = scipy.optimize.minimize(
        objective, origin, jac=True, method="L-BFGS-B", callback=callback, options=options
    )
    return unit * last.x, unit * last.jac
