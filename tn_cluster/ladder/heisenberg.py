"""The Heisenberg model H = E₀ − 2 Σ_{I<J} J_IJ S_I·S_J, fitted to a ladder.

Each rung's states are projected on the couplings of the centres' multiplets, and orthonormalised
there. With their energies, they give des Cloizeaux's effective Hamiltonian. The model is fitted to
all its elements by least squares. Two centres have one state of each spin, and the fit is that of
Landé's rule, E(S) = E₀ − J S(S + 1).
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tn_cluster.clusters.spin.spin_products import SpinProducts
from tn_cluster.ladder.manifold import Manifold
from tn_cluster.ladder.rung import WAVENUMBERS_PER_HARTREE, Rung


class HeisenbergFit(NamedTuple):
    """The model that is nearest to a ladder."""

    couplings: dict[tuple[int, int], float]  # In cm⁻¹. NaN if the rungs do not fix them.
    residual: float  # In cm⁻¹: the root mean square over the multiplets.
    levels: tuple[np.ndarray, ...]  # For each rung, the model's energies, in hartree.


def fit_heisenberg(manifold: Manifold, rungs: Sequence[Rung]) -> HeisenbergFit:
    """Fit E₀ and every J to the rungs that were solved whole."""
    pairs = list(combinations(manifold.centres, 2))
    operators = _operators(manifold)

    origin = min(rung.energies[0] for rung in rungs)
    design = []
    elements = []
    for rung, of_rung, is_whole in zip(rungs, operators, manifold.is_whole, strict=True):
        if is_whole:
            orthonormal, _ = scipy.linalg.polar(rung.projections)
            effective_ham = orthonormal.T @ np.diag(rung.energies - origin) @ orthonormal
            design.append(of_rung.reshape(len(of_rung), -1).T)
            elements.append(effective_ham.ravel())
    matrix = np.vstack(design)
    wanted = np.concatenate(elements)
    parameters, _, rank, _ = np.linalg.lstsq(matrix, wanted, rcond=1e-9)
    levels = [np.linalg.eigvalsh(np.tensordot(parameters, of_rung, 1)) for of_rung in operators]

    # The rungs that were left out of the fit test it too.
    misfits = list(matrix @ parameters - wanted)
    for rung, model, is_whole in zip(rungs, levels, manifold.is_whole, strict=True):
        if not is_whole:
            misfits.append(origin + model[0] - rung.energies[0])
    residual = np.linalg.norm(misfits) / sum(manifold.nroots) ** 0.5

    couplings = WAVENUMBERS_PER_HARTREE * parameters[1:]
    if rank < len(parameters):
        couplings[:] = np.nan
    return HeisenbergFit(
        couplings=dict(zip(pairs, couplings.tolist(), strict=True)),
        residual=float(WAVENUMBERS_PER_HARTREE * residual),
        levels=tuple(origin + of_rung for of_rung in levels),
    )


def coupling_errors(manifold: Manifold, gap_errors: np.ndarray) -> dict[tuple[int, int], float]:
    """Find the most that each fitted J changes, in cm⁻¹, if the gaps move within their errors.

    Each rung then lies within half its error of a common shift, which J does not feel.
    """
    fitted = np.flatnonzero(manifold.is_whole)
    by_rung = _operators(manifold)
    operators = [by_rung[rung] for rung in fitted]
    design = np.vstack([of_rung.reshape(len(of_rung), -1).T for of_rung in operators])
    ends = np.cumsum([of_rung[0].size for of_rung in operators])
    slopes = np.split(np.linalg.pinv(design, rcond=1e-9), ends[:-1], axis=1)
    errors = np.zeros(design.shape[1])
    for of_rung, slope, error in zip(operators, slopes, gap_errors[fitted], strict=True):
        errors += np.linalg.norm(slope.reshape(of_rung.shape), "nuc", axis=(1, 2)) * error / 2
    pairs = combinations(manifold.centres, 2)
    return dict(zip(pairs, (WAVENUMBERS_PER_HARTREE * errors[1:]).tolist(), strict=True))


def _operators(manifold: Manifold) -> list[np.ndarray]:
    """For each rung, give the operators that E₀ and each J multiply, as (parameter, path, path)."""
    pairs = list(combinations(manifold.centres, 2))
    products = SpinProducts(manifold.cluster_spins.tolist())
    fock = np.array(manifold.top.fock, np.int8)
    return [
        np.array([np.eye(count), *(-2 * products.matrix(fock, spin, *pair) for pair in pairs)])
        for spin, count in zip(manifold.spins, manifold.counts, strict=True)
    ]
