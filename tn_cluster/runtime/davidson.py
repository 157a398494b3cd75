"""Lowest eigenpairs of a symmetric operator, through PySCF's Davidson solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tn_cluster.runtime.finite import finite


class Roots(NamedTuple):
    """Eigenvalues in rising order, with one eigenvector per row."""

    energies: np.ndarray
    vectors: np.ndarray
    converged: bool


def lowest_roots(
    apply: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    guesses: np.ndarray,
    residual: float,
    max_cycle: int = 1000,
    blocks: bool = False,
) -> Roots:
    """One root for each row of `guesses`, each with a residual norm below `residual`.

    With `blocks`, `apply` takes all the trial vectors of a step as the rows of one array.
    A NaN in the diagonal, a guess or a product is a `SolverError`.
    """
    from pyscf.lib import davidson1

    finite(diagonal, "The diagonal of the eigenproblem")
    finite(np.asarray(guesses), "The eigensolver's start")
    floor = max(1e-2 * float(np.median(diagonal) - diagonal.min()), 1e-3)

    def precondition(vector: np.ndarray, energy: float, _: np.ndarray) -> np.ndarray:
        # Positive definite, so that the new direction never lies in the present subspace.
        return vector / np.maximum(diagonal - energy, floor)

    def products(trials: list[np.ndarray]) -> list[np.ndarray]:
        images = apply(np.array(trials)) if blocks else map(apply, trials)
        return [finite(image, "H times a vector") for image in images]

    converged, energies, vectors = davidson1(
        products,
        list(guesses),
        precondition,
        tol=np.inf,
        tol_residual=residual,
        nroots=len(guesses),
        max_cycle=max_cycle,
        max_space=24,
        lindep=min(1e-14, 1e-2 * residual**2),
        max_memory=np.inf,
        verbose=0,
    )
    return Roots(np.asarray(energies), np.array(vectors), bool(np.all(converged)))


def guided_roots(
    exact: Callable[[np.ndarray], np.ndarray],
    rough: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    guesses: np.ndarray,
    residual: float,
    max_cycle: int = 200,
) -> Roots:
    """The roots of an operator that is dear to apply, through a cheap one that is near it.

    The cheap one is made exact on every vector so far, and its roots are the next vectors (Shepard,
    Wagner, Tilson and Minkoff, J. Comput. Phys. 172, 472). Both act on rows.

    The energies are exact expectation values, whose error is of second order in the residual. So a
    residual up to 100 times that asked for is accepted, which often saves every second product.
    """
    accepted = max(residual, min(100 * residual, 5e-4))
    known = defects = np.empty((0, len(diagonal)))

    def corrected(rows: np.ndarray) -> np.ndarray:
        inside = rows @ known.T
        return rough(rows) + inside @ defects + (rows - inside @ known) @ defects.T @ known

    for _ in range(max_cycle):
        guesses = lowest_roots(corrected, diagonal, guesses, residual, blocks=True).vectors
        _, sizes, fresh = np.linalg.svd(guesses - guesses @ known.T @ known, full_matrices=False)
        fresh = fresh[sizes > 1e-12]
        if len(fresh):
            fresh = np.linalg.qr((fresh - fresh @ known.T @ known).T).Q.T
            known = np.vstack([known, fresh])
            defects = np.vstack([defects, finite(exact(fresh), "H times a vector") - rough(fresh)])
        images = corrected(guesses)
        energies, turn = np.linalg.eigh(guesses @ images.T)
        guesses, images = turn.T @ guesses, turn.T @ images
        converged = np.linalg.norm(images - energies[:, None] * guesses, axis=1).max() < accepted
        if converged or not len(fresh):
            break
    return Roots(energies, guesses, bool(converged))


def generic_vector(diagonal: np.ndarray) -> np.ndarray:
    """A fixed unit vector of no symmetry, weighted towards the low diagonal elements."""
    gaps = diagonal - diagonal.min()
    width = max(0.1 * float(np.median(gaps)), 1e-3)
    vector = np.random.default_rng(0).standard_normal(len(gaps)) / (gaps + width) ** 2
    return vector / np.linalg.norm(vector)
